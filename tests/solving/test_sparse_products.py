"""A product that is only sampled, or compared with sparse data, is never formed, and nothing else changes."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import vsmodel
from vsmodel.analysis import graph
from vsmodel.compiler import Compiler
from vsmodel.operators import sampling, sparse_rows
from vsmodel.problem import costs
from vsmodel.solvers.certificate.residual import certify

RNG = np.random.default_rng(8)
TRUTH = RNG.random((24, 2)) @ RNG.random((2, 30))
KNOWN = RNG.random(TRUTH.shape) < 0.22
ROWS, COLUMNS = (np.append(index, index[:5]) for index in np.nonzero(KNOWN))
DATA = {
    "X": scipy.sparse.csr_array(TRUTH * KNOWN),
    "M": scipy.sparse.csc_array(KNOWN * RNG.uniform(0.5, 2, TRUTH.shape)),
    "K": 1.0 * KNOWN,
    "T": TRUTH,
    "i": ROWS,
    "j": COLUMNS,
    "r": TRUTH[ROWS, COLUMNS] + 0.1 * RNG.standard_normal(ROWS.size),
    "w": RNG.uniform(0, 2, ROWS.size),
    "u": RNG.uniform(0.5, 2, 24),
}
HEAD = "".join(f"data {name}\n" for name in DATA) + "var U[24, 2]\nvar V[30, 2]\nlet P = U @ V.T\n"
BIASES = "var a[24]\nvar b[30]\nvar c\n"
RIDGE = " + 0.3 * sum_squares(U) + 0.3 * sum_squares(V)"
LASSO = " + 0.01 * norm1(U) + 0.01 * norm1(V)"
SWEPT = [
    "sum_squares(P - X)",
    "sum_squares(X - 2 * P) / 3",
    "sum_squares(M * (P - X))",
    "sum(M * (T - P)^2)",
    "sum_squares(K * P - X)",
    "sum_squares(P[i, j] - r)",
    "sum_squares((P - T)[K == 1])",
    "sum(w * (r - sum(U[i] * V[j, :], 1))^2)",
    "mean((P.T[j, i - 24] + a[i] + b[j] + c - r)^2) * 90",
    "sum_squares(M * (P + a[:, None] + b + c - X))",
    "sum_squares(P + a[:, None] + b - c + 0.1 - X)",
]
OTHERS = [
    "huber(M * (P - X), 0.1)",
    "sum(softplus(P[i, j]) - w * P[i, j])",
    "sum_squares(u[:, None] * (P - X))",
    "sum(u[:, None] * (P - X)^2)",
]


def text_of(loss):
    biased = "a[" in loss
    ridges = RIDGE + " + sum_squares(a) + sum_squares(b)" * biased
    return f"{HEAD}{BIASES * biased}minimize {loss}{ridges}"


def lowered(loss, largest, monkeypatch):
    monkeypatch.setattr(graph, "LARGEST_PRODUCT_ALWAYS_FORMED", largest)
    return Compiler(text_of(loss)).lowered(DATA, {})[1]


@pytest.mark.parametrize("loss", SWEPT + OTHERS)
def test_derivatives_without_the_product(loss, rng, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("vsmodel.lowering.smooth.sampled_form", lambda node: None)
        formed = lowered(loss, math.inf, patch)
    problem = lowered(loss, 0, monkeypatch)
    assert all(math.prod(step.shape) < TRUTH.size for term in problem.smooth for step in term.steps)
    x, direction, image = *rng.standard_normal((2, problem.size)), np.zeros(problem.size)
    for own, plain in zip(problem.smooth_gradient(x), formed.smooth_gradient(x), strict=True):
        assert np.allclose(own, plain, rtol=1e-11)
    for term in problem.smooth:
        term.at(problem.split(x)).add_hessian_product(problem.split(direction), problem.split(image))
    ahead, behind = (formed.smooth_gradient(x + side * direction)[1] for side in (1e-6, -1e-6))
    assert np.allclose(image, (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("loss", [*SWEPT[1::2], SWEPT[-3], SWEPT[-1]])
def test_the_answer_is_stationary_in_the_formed_model(loss, monkeypatch):
    text = text_of(loss) + LASSO
    with monkeypatch.context() as patch:
        patch.setattr(graph, "LARGEST_PRODUCT_ALWAYS_FORMED", 0)
        solver = vsmodel.compile(text, DATA)
        assert ("factor sweeps" in str(solver.explain())) == (loss in SWEPT)
        result = solver.solve()
    monkeypatch.setattr("vsmodel.lowering.smooth.sampled_form", lambda node: None)
    formed = Compiler(text).lowered(DATA, {})[1]
    plain = certify(formed, formed.join(list(result.variables.values())), [])
    assert result.status == "converged"
    assert result.objective == pytest.approx(plain.objective, rel=1e-12)
    assert plain.residual < 1e-5


def test_an_exact_sparse_fit_converges(monkeypatch):
    monkeypatch.setattr(graph, "LARGEST_PRODUCT_ALWAYS_FORMED", 0)
    blocks = scipy.sparse.block_diag(
        [np.outer(DATA["u"][:6], DATA["w"][:7]), np.ones((5, 4)), np.zeros((13, 19))]
    )
    result = vsmodel.solve(
        HEAD + "minimize sum_squares(P - X)\nsubject to U >= 0, V >= 0", DATA | {"X": blocks}
    )
    assert result.status == "converged"
    assert np.allclose(result["U"] @ result["V"].T, blocks.toarray(), atol=1e-6)


@pytest.mark.filterwarnings("ignore::vsmodel.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["(U @ V.T)[i, j] - r", "(X != 0) * (U @ V.T - X)", "U @ V.T - X"])
def test_memory_follows_the_stored_entries(loss, rng, monkeypatch):
    for module in sampling, sparse_rows:
        monkeypatch.setattr(module, "PRODUCTS_PER_CALL", 3e4)
    size, (i, j), r = 20_000, rng.integers(20_000, size=(2, 50_000)), 3 + rng.random(50_000)
    data = {"i": i, "j": j, "r": r, "X": scipy.sparse.csr_array((r, (i, j)), (size, size))}
    text = "".join(f"data {name}\n" for name in data) + f"var U[{size}, 2]\nvar V[{size}, 2]\n"
    text += f"minimize sum_squares({loss}){RIDGE}{LASSO}\nreport error = norm2((U @ V.T)[i, j] - r)"
    vsmodel.solve(text, data, max_iter=1)
    tracemalloc.start()
    result = vsmodel.solve(text, data, max_iter=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert result["error"] == pytest.approx(np.linalg.norm(np.sum(result["U"][i] * result["V"][j], 1) - r))
    assert result["error"] < np.linalg.norm(r)


@pytest.mark.parametrize("loss", ["sum(exp(U @ V.T))", "sum(exp(U @ V.T - X))", "norm1(U @ V.T - X)"])
def test_a_product_that_must_be_formed_is_still_refused(loss):
    text = f"data X\nvar U[20000, 2]\nvar V[20000, 2]\nminimize {loss}"
    with pytest.raises(vsmodel.ModelError, match="too large|must be affine"):
        vsmodel.solve(text, {"X": scipy.sparse.eye_array(20_000)})


def test_scattered_entries_are_too_costly_to_factor(rng):
    i, j = rng.integers(5000, size=(2, 20_000))
    text = "data i\ndata j\nvar U[5000, 2]\nvar V[5000, 2]\nminimize sum_squares((U @ V.T)[i, j] - 1)"
    assert not Compiler(text).lowered({"i": i, "j": j}, {})[1].affords(costs.AFFORDABLE)


def test_biases_take_no_more_than_a_few_dozen_sweeps(rng):
    i, j = rng.integers(60, size=(2, 3000))
    U, V, offsets = rng.standard_normal((3, 60, 2))
    r = 3 + offsets[i, 0] + offsets[j, 1] + np.sum(U[i] * V[j], 1) + 0.1 * rng.standard_normal(3000)
    text = "data i\ndata j\ndata r\nvar U[60, 2]\nvar V[60, 2]\nvar a[60]\nvar b[60]\nvar c\n"
    text += f"minimize sum_squares((U @ V.T)[i, j] + a[i] + b[j] + c - r){RIDGE} + sum(a^2 + b^2)"
    result = vsmodel.solve(text, {"i": i, "j": j, "r": r})
    assert result.status == "converged"
    assert result.iterations < 150
    # The mean is free, so the ridge centres the biases.
    assert result["a"].mean() == pytest.approx(0, abs=1e-6)
