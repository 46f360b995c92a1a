"""Each compiled engine is chosen by structure, and agrees with the plain path."""

import numpy as np
import pytest
import scipy.sparse

import vsmodel
from vsmodel.solvers.auto.primal_dual import wavefront

RNG = np.random.default_rng(3)
A = RNG.standard_normal((60, 150))
IMAGE = np.kron(RNG.random((4, 4)), np.ones((7, 7))) + 0.1 * RNG.standard_normal((28, 28))
DATA = {
    "A": A,
    "b": A[:, :6] @ (2 + RNG.random(6)) + 0.1 * RNG.standard_normal(60),
    "v": RNG.uniform(0, 2, 60),
    "w": RNG.uniform(0, 2, 150) * (RNG.random(150) < 0.95),
    "S": scipy.sparse.random_array((700, 1500), density=0.02, random_state=RNG, format="csr"),
    "t": np.sign(RNG.standard_normal(700)),
    "f": IMAGE,
    "M": 1.0 * (RNG.random((28, 28)) < 0.7),
    "rgb": np.dstack([IMAGE[:16, :16], IMAGE[8:24, :16], IMAGE[:16, 8:24]]),
    "X": RNG.random((20, 2)) @ RNG.random((2, 28)) + 0.01 * RNG.random((20, 28)),
}
HEAD = "".join(f"data {name}\n" for name in DATA)
VECTOR, PICTURE, FACTORS = (
    "var x[150]\nminimize ",
    "var u like f\nminimize ",
    "var W[20, 2]\nvar H[2, 28]\nminimize ",
)
MODELS = {
    "working sets": [
        VECTOR + "sum_squares(A @ x - b) + 5 * norm1(x)",
        VECTOR + "sum_squares(A @ x - b) / 2 + mcp(x, 4, 3)",
        VECTOR + "sum(v * (A @ x - b)^2) + sum(w * abs(x - 0.01)) + sum_squares(x) + sum(x)\n"
        "subject to -1 <= x <= 2",
        "var c\n" + VECTOR + "sum(softplus(-sign(b) * (A @ x + c))) + norm1(x)",
        "var c\n" + VECTOR + "huber(v * (A @ x + c - b), 0.1) + 0.3 * norm1(x)\nsubject to x >= 0",
        VECTOR + "sum_squares(A @ x - b) + 3 * sum_squares(x[1:] - x[:-1]) + norm1(x)",
        "var x[1500]\nvar c\nminimize sum_squares(S @ x + c - t) + 1.5 * norm1(x)",
        "var x[1500]\nminimize sum(softplus(-t * (S @ x))) + 0.2 * norm1(x) + 0.1 * sum_squares(x)",
    ],
    "fused primal-dual": [
        PICTURE + "sum_squares(u - f) + 0.2 * tv(u)",
        PICTURE + "sum_squares(u - f) / 2 + mcp(grad(u), 0.07, 10)\nsubject to 0.2 <= u <= 0.8",
        PICTURE + "sum_squares(M * (u - f)) + 0.1 * norm1(norms((1 + M) * grad(u)))",
        PICTURE + "norm1(u - f) + 0.3 * norm1((1 + M) * grad(u - 0.5 * f))",
        PICTURE + "sum_squares(conv(u, gaussian_kernel(3, 0.7)) - f) + 0.05 * tv(u) + 0.01 * norm1(dct(u))\n"
        "subject to u >= 0",
        PICTURE + "huber(u - f, 0.05) + 0.02 * norm1(grad(u))",
        PICTURE + "tv(u)\nsubject to norm2(u - f) <= 2.8",
        "var u like rgb\nminimize sum_squares(u - rgb) + 0.3 * "
        "norm1(norms(grad(u, axes = [0, 1]), axis = [0, 3]))",
        "var u like rgb\nminimize sum_squares(u - rgb) + 0.1 * tv(u)",
    ],
    "factor sweeps": [
        FACTORS + "sum_squares(W @ H - X)\nsubject to W >= 0, H >= 0",
        FACTORS + "sum_squares(M[:20] * (X - W @ H)) + 0.1 * sum_squares(W) + 0.1 * sum_squares(H)",
        "var U[20, 1]\nvar V[28, 1]\n"
        "minimize sum_squares(U @ V.T - X) + 0.2 * norm1(V) + sum_squares(U - 0.1)\n"
        "subject to U >= 0, V >= 0",
    ],
}


@pytest.mark.parametrize(
    ("engine", "model"), [(engine, model) for engine in MODELS for model in MODELS[engine]]
)
def test_fast_path_agrees_with_plain_path(engine, model):
    solver = vsmodel.compile(HEAD + model, DATA)
    assert solver._compiled.plan.constants["engines"][0] == engine
    fast, plain = solver.solve(), solver.solve(fast=False)
    assert fast.status == plain.status == "converged"
    assert fast.objective == pytest.approx(plain.objective, rel=2e-6)


def test_threads_do_not_change_the_result(monkeypatch):
    image, results = np.kron(IMAGE, np.ones((9, 8))), []
    for cores in (1, 3):
        monkeypatch.setattr(wavefront, "available_cores", lambda cores=cores: cores)
        results.append(
            vsmodel.solve("data f\n" + PICTURE + "sum_squares(u - f) + 0.2 * tv(u)", {"f": image}, tol=1e-3)
        )
    assert np.array_equal(results[0]["u"], results[1]["u"])


def test_continuation_finds_the_sparse_signal():
    rng = np.random.default_rng(0)
    C, truth = rng.standard_normal((128, 512)), np.zeros(512)
    C /= np.linalg.norm(C, axis=0)
    truth[:15] = rng.standard_normal(15)
    data = {"C": C, "b": C @ truth + 0.03 * rng.standard_normal(128)}
    text = (
        "data C\ndata b\nvar x[512]\nminimize sum_squares(C @ x - b) / 2 + mcp(x, 0.01 * norminf(C.T @ b), 3)"
    )
    for fast in (True, False):
        assert np.linalg.norm(vsmodel.solve(text, data, fast=fast)["x"] - truth) < 0.25 * np.linalg.norm(
            truth
        )


def test_data_is_not_modified_and_a_solver_can_be_reused():
    data = {name: value.copy() for name, value in DATA.items()}
    solver = vsmodel.compile(
        HEAD + "param lam = 5\n" + VECTOR + "sum_squares(A @ x - b) + lam * norm1(x)", data
    )
    first, other = solver.solve(), solver.solve(params={"lam": 1})
    warm, again = solver.solve(init=other), solver.solve()
    assert np.array_equal(first["x"], again["x"]) and warm["x"] == pytest.approx(first["x"], abs=1e-6)
    assert other.params == {"lam": 1.0} and other.objective < first.objective
    assert np.array_equal(data["A"], A) and np.array_equal(data["b"], DATA["b"])


@pytest.mark.parametrize("shared", [1, 3])
def test_strongly_correlated_columns(shared, rng):
    X = rng.standard_normal((500, 200)) + shared * rng.standard_normal((500, 1))
    data = {"X": X, "y": rng.standard_normal(500)}
    result = vsmodel.solve(
        "data X\ndata y\nvar w[200]\nminimize sum_squares(X @ w - y) / 2 + 0.3 * norm1(w)", data
    )
    slope, w = X.T @ (data["y"] - X @ result["w"]), result["w"]
    assert result.status == "converged" and result.iterations < 30
    assert np.abs(slope).max() <= 0.3001 and slope[w != 0] == pytest.approx(
        0.3 * np.sign(w[w != 0]), abs=1e-4
    )
