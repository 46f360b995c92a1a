"""A product that is only sampled, or compared with sparse data, is never formed, and nothing else changes."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import vsmodel
from vsmodel.analysis import graph
from vsmodel.compiler import Compiler
from vsmodel.operators import sampling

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
]
OTHERS = [
    "huber(M * (P - X), 0.1)",
    "sum(softplus(P[i, j]) - w * P[i, j])",
    "sum_squares(P + a[:, None] + b - c + 0.1 - X)",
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


@pytest.mark.parametrize("loss", [*SWEPT[1::2], SWEPT[-2], OTHERS[2]])
def test_the_answer_is_a_minimum_of_the_formed_model(loss, monkeypatch):
    text = text_of(loss) + " + 0.01 * norm1(V)\nsubject to U >= 0"
    with monkeypatch.context() as patch:
        patch.setattr(graph, "LARGEST_PRODUCT_ALWAYS_FORMED", 0)
        solver = vsmodel.compile(text, DATA)
        assert ("factor sweeps" in str(solver.explain())) == (loss in SWEPT)
        result = solver.solve()
    monkeypatch.setattr("vsmodel.lowering.smooth.sampled_form", lambda node: None)
    plain = vsmodel.solve(text, DATA, init=result, fast=False)
    assert result.status == plain.status == "converged"
    assert result.objective == pytest.approx(plain.objective, rel=1e-6)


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
    monkeypatch.setattr(sampling, "PRODUCTS_PER_CALL", 3e4)
    size, (i, j), r = 20_000, rng.integers(20_000, size=(2, 50_000)), 3 + rng.random(50_000)
    data = {"i": i, "j": j, "r": r, "X": scipy.sparse.csr_array((r, (i, j)), (size, size))}
    text = "".join(f"data {name}\n" for name in data) + f"var U[{size}, 2]\nvar V[{size}, 2]\n"
    text += f"minimize sum_squares({loss}){RIDGE}\nreport error = norm2((U @ V.T)[i, j] - r)"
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
