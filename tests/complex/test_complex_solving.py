"""Complex models against CVXPY and against closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from complex_models import declared, noise, solve
from scipy.sparse.linalg import aslinearoperator

import vsmodel

pytestmark = pytest.mark.usefixtures("interpreted")

A, b, V = noise(8, 12), noise(8), noise(4, 3)
DATA = {"A": A, "b": b, "V": V, "F": np.fft.fft(np.eye(12))}
LASSO = "var x[12] complex\nminimize 0.5 * sum_squares(A @ x - b) + 2 * norm1(x)"
x, w, X = cp.Variable(12, complex=True), cp.Variable(12), cp.Variable((4, 3), complex=True)
FIT = cp.sum_squares(A @ x - b)


def least(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve("CLARABEL")


def shrunk(values, by):
    return values * np.maximum(1 - by / abs(values), 0)


CONVEX = {
    "norm1(x)\nsubject to A @ x == b": (cp.norm1(x), A @ x == b),
    "sum_squares(A @ x - b) + sum(abs(x)^1.5)": (FIT + cp.sum(cp.abs(x) ** 1.5),),
    "sum_squares(A @ x - b) + sum(max(abs(x) - 0.1, 0))": (FIT + cp.sum(cp.pos(cp.abs(x) - 0.1)),),
    "sum(max(abs(x) - 0.1, 0) + abs(x - A[0]))": (cp.sum(cp.pos(cp.abs(x) - 0.1) + cp.abs(x - A[0])),),
    "sum_squares(A @ x - b) + sum(abs(x)^2.5)": (FIT + cp.sum(cp.abs(x) ** 2.5),),
    "norminf(x) + norm2(A @ x - b)": (cp.max(cp.abs(x)) + cp.norm2(A @ x - b),),
    "sum_squares(A @ x - b) + tv(x) + norm1(fft(x))": (
        FIT + cp.norm1(x[1:] - x[:-1]) + cp.norm1(DATA["F"] @ x),
    ),
    "sum_squares(A @ x - b)\nsubject to abs(x) <= 0.2, real(x) >= 0, x[0] == 0.1j": (
        *(FIT, cp.abs(x) <= 0.2, cp.real(x) >= 0, x[0] == 0.1j),
    ),
    "sum_squares(A @ x - b)\nsubject to norm1(x) <= 1, imag(sum(x)) == 0": (
        *(FIT, cp.norm1(x) <= 1, cp.imag(cp.sum(x)) == 0),
    ),
    "real(dot(F[1], x))\nsubject to norm2(A @ x - b) + norm1(x) <= 5 - real(x[0])": (
        *(cp.real(DATA["F"][1] @ x), cp.norm2(A @ x - b) + cp.norm1(x) <= 5 - cp.real(x[0])),
    ),
    "sum_squares(A @ (x + w) - b) + 5 * norm1(x) + norm1(w)": (
        cp.sum_squares(A @ (x + w) - b) + 5 * cp.norm1(x) + cp.norm1(w),
    ),
    "huber(A @ x - b, 0.5) + sum(norms(reshape(x, 3, 4), axis = 1))": (
        cp.sum(cp.huber(cp.abs(A @ x - b), 0.5)) / 2 + sum(cp.norm2(x[k : k + 4]) for k in (0, 4, 8)),
    ),
    "real(x.H @ (A.H @ A + eye(12)) @ x) - real(x[0])": (
        cp.sum_squares(A @ x) + cp.sum_squares(x) - cp.real(x[0]),
    ),
    "sum_squares(A[:, :4] @ reshape(x, 4, 3) - A[:, 4:7]) + 5 * nuclear(reshape(x, 4, 3)) + norm1(x)": (
        cp.sum_squares(A[:, :4] @ X - A[:, 4:7]) + 5 * cp.normNuc(X) + cp.sum(cp.abs(X)),
    ),
}


@pytest.mark.parametrize(("text", "program"), CONVEX.items(), ids=CONVEX)
def test_convex_models(text, program):
    result = solve("var x[12] complex\n" + "var w[12]\n" * ("+ w" in text) + f"minimize {text}", DATA)
    assert (result.status, result.evidence) == ("converged", "optimal")
    assert result.objective == pytest.approx(least(*program), rel=1e-5)
    assert result["x"].dtype == complex and result["x"].shape == (12,)


@pytest.mark.parametrize(
    ("matrix", "method"),
    [(A, "vsapg"), (A, "palm"), (scipy.sparse.csc_array(A), "auto"), (aslinearoperator(A), "auto")],
)
def test_each_method_and_kind_of_matrix(matrix, method):
    result = solve(LASSO, {"A": matrix, "b": b}, method=method, tol=1e-5)
    assert result.objective == pytest.approx(least(FIT / 2 + 2 * cp.norm1(x)), rel=1e-4)


@pytest.mark.parametrize(
    "penalty",
    [
        *("mcp({}, 1, 3)", "scad({}, 0.5, 3.7)", "l0({})", "own({})", "sum(sqrt(abs({})))"),
        *("sum(min(abs({}), 1))", "sum(log(1 + abs({})))", "slope({}, reshape(abs(V), -1))"),
    ],
)
def test_a_penalty_shrinks_the_modulus_and_keeps_the_phase(penalty):
    text = "penalty own(t) = abs(t) / (1 + abs(t))\nvar x like v\nminimize sum_squares(x - v) / 2 + "
    moved, sizes = (solve(text + penalty.format("x"), {"v": v, "V": V})["x"] for v in (A[0], abs(A[0])))
    assert moved == pytest.approx(sizes * A[0] / abs(A[0]), abs=1e-7) and sizes.dtype == float


@pytest.mark.parametrize(
    ("term", "change"),
    [
        ("+ 1.5 * nuclear(X)", lambda s: shrunk(s, 1.5)),
        ("+ mcp(svals(X), 1.5, 2)", lambda s: np.minimum(s, 2 * shrunk(s, 1.5))),
        ("+ dot([0, 0.5, 9], svals(X))", lambda s: shrunk(s, np.array([0, 0.5, 9]))),
        ("\nsubject to rank(X) <= 1", lambda s: s * [1, 0, 0]),
        ("\nsubject to orthonormal(X)", np.ones_like),
    ],
)
def test_singular_values(term, change):
    left, values, right = np.linalg.svd(V, full_matrices=False)
    result = solve(f"var X like V\nminimize 0.5 * sum_squares(X - V) {term}", DATA)
    assert result["X"] == pytest.approx(left * change(values) @ right, abs=1e-7)


def test_a_stack_of_singular_values():
    left, values, right = np.linalg.svd(stack := noise(5, 2, 3), full_matrices=False)
    result = solve("var X like V\nminimize 0.5 * sum_squares(X - V) + nuclear(X)", {"V": stack})
    assert result["X"] == pytest.approx(left * shrunk(values, 1)[:, None] @ right, abs=1e-7)


def test_hermitian_matrices():
    values, vectors = np.linalg.eigh(V[:3] + V[:3].conj().T)
    nearest = solve("var S[3, 3] complex\nminimize sum_squares(S - 2 * V[:3])\nsubject to psd(S)", DATA)
    assert nearest["S"] == pytest.approx(vectors * np.maximum(values, 0) @ vectors.conj().T, abs=1e-7)
    text = "var S[3, 3] complex\nminimize real(trace(V.H @ V @ S)) - log_det(S)\nsubject to S == S.H"
    assert solve(text, DATA)["S"] == pytest.approx(np.linalg.inv(V.conj().T @ V), abs=1e-5)


@pytest.mark.parametrize("method", ["auto", "palm"])
def test_a_product_of_unknowns(method):
    text = "var p[4, 1] complex\nvar q[3, 1] complex\nminimize sum_squares(p @ q.H - V)"
    rest = np.linalg.svd(V, compute_uv=False)[1:]
    assert solve(text, DATA, method=method).objective == pytest.approx(rest @ rest, rel=1e-5)


def test_phase_retrieval():
    truth, sensing = noise(6), noise(60, 6)
    data = {"A": sensing, "y": abs(sensing @ truth) ** 2}
    found = solve("var x[6] complex\nminimize sum_squares(abs(A @ x)^2 - y)", data, starts=2)["x"]
    assert found * truth[0] / found[0] == pytest.approx(truth, abs=1e-5)


def test_unit_modulus_and_a_real_phase():
    on_circle = solve("var x like b\nminimize sum_squares(x - b)\nsubject to abs(x) == 1", DATA)
    assert on_circle["x"] == pytest.approx(b / abs(b))
    phases = solve("var p like real(b)\nminimize sum_squares(exp(1j * p) - b)", DATA)["p"]
    assert np.exp(1j * phases) == pytest.approx(b / abs(b), abs=1e-5) and phases.dtype == float


def test_scalars_parameters_and_callbacks():
    seen = []
    text = "param a = 1\nvar c complex init 1j\nminimize abs(c - a)^2\nreport half = c / 2"
    result = solve(text, {}, params={"a": 3 - 4j}, callback=lambda state: seen.append(state["c"]))
    assert type(result["c"]) is type(seen[-1]) is type(result.params["a"]) is complex
    assert (result["c"], result["half"]) == pytest.approx((3 - 4j, 1.5 - 2j))


def test_multipliers_are_complex_and_warm_starts_use_them():
    text = "var x[12] complex\nminimize 0.5 * sum_squares(x)\nsubject to A @ x == b"
    first = solve(text, DATA)
    assert first["x"] == pytest.approx(-A.conj().T @ first.multipliers["A @ x == b"], abs=1e-6)
    again = solve(text, DATA, method="vsapg", multipliers=True, init=first)
    assert again.iterations <= 2 and again["x"] == pytest.approx(first["x"], abs=1e-6)
    with pytest.raises(vsmodel.ModelError, match="is complex, but `x` is real"):
        solve(text.replace(" complex", ""), DATA, init=first)


def test_a_path_with_folds_and_a_prediction():
    rows, truth = noise(30, 5), np.array([1j, 0, 2, 0, 0])
    text = "data X[m, n]\ndata y[m]\nparam lam = 1\nvar w[n] complex\n"
    solver = vsmodel.compile(
        text + "minimize sum_squares(X @ w - y) / 2 + lam * norm1(w)", {"X": rows, "y": rows @ truth}
    )
    path = solver.path("lam", count=4, ratio=1e-3, folds=2)
    assert path.values[0] == pytest.approx(abs(rows.conj().T @ rows @ truth).max(), rel=1e-2)
    assert not path.results[0]["w"].any() and path.best["w"] == pytest.approx(truth, abs=1e-2)
    assert path.best.predict({"X": rows[:3]}) == pytest.approx(rows[:3] @ path.best["w"])
    with pytest.raises(vsmodel.ModelError, match="must be real"):
        solver.path("lam", [1j])


def test_a_report_counts_the_zeros_of_a_transform():
    text = "var x like b\nminimize sum_squares(x - b) / 2 + 0.5 * norm1(fft(x))\nreport kept = l0(fft(x))"
    assert solve(text, DATA)["kept"] == np.sum(abs(np.fft.fft(b)) > 4) < 8


def test_an_adjoint_that_forgets_to_conjugate_is_refused():
    wrong = scipy.sparse.linalg.LinearOperator(A.shape, A.dot, A.T.dot, dtype=complex)
    with pytest.raises(vsmodel.ModelError, match="dot test"):
        vsmodel.compile(declared(LASSO, "Ab"), {"A": wrong, "b": b})


def test_estimators_refuse_complex_values():
    text = "data X[m, n]\ndata y[m]\nvar w[n] complex\nminimize sum_squares(X @ w - y) + norm1(w)"
    for features, target in ((A, b.real), (A.real, b)):
        with pytest.raises(ValueError, match="Complex data"):
            vsmodel.ModelRegressor(text).fit(features, target)
    with pytest.raises(vsmodel.ModelError, match="prediction is complex"):
        vsmodel.ModelRegressor(text).fit(A.real, b.real).predict(A.real)
