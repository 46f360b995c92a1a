"""Far out or next to a pole, rounding and stale scales must not pass for a minimum."""

import time

import numpy as np
import pytest

import vsmodel
from vsmodel.solvers.certificate.evidence import Examiner
from vsmodel.solvers.certificate.residual import certify
from vsmodel.solvers.protocol import Iterate, Run

pytestmark = pytest.mark.filterwarnings("ignore::vsmodel.ConvergenceWarning")


@pytest.mark.parametrize(
    "model, words",
    [
        ("var T[2, 2] symmetric\nminimize sum(T) - log_det(T)", "grew"),
        ("data X = randn(2, 3)\nvar T[3, 3] symmetric\nmaximize log_det(T) - trace(X.T @ X @ T)", "grew"),
        ("var x[2] init 1\nminimize (x[0] - x[1])^2 - log(x[0])", "grew"),
        ("var T[2, 2] symmetric\nminimize trace([[2, 1], [1, 2]] @ T) + log_det(T)", "domain"),
        ("var x\nminimize x + log(x)", "domain"),
    ],
)
def test_a_logarithm_without_a_floor_never_converges(model, words):
    result = vsmodel.solve(model, max_iter=400)
    assert result.evidence in ("none", "unbounded")
    assert words in result.advice


@pytest.mark.parametrize("model", ["huber(X @ w - y, 1) + abs(s)", "s\nsubject to sum(exp(X @ w - y)) <= s"])
@pytest.mark.parametrize("size", [1e20, 1e30])
def test_a_far_point_is_not_optimal(model, size, rng):
    data = {"X": rng.standard_normal((12, 4)), "y": rng.standard_normal(12)}
    compiled = vsmodel.compile(f"data X\ndata y\nvar w[4]\nvar s\nminimize {model}", data)._compiled
    problem = compiled.plan.problem
    for _ in range(3):
        multipliers = [size**0.5 * rng.standard_normal(term.affine.shape) for term in problem.composite]
        point = Iterate(np.append(rng.standard_normal(4), size), multipliers, final=True)
        examiner = Examiner(problem, compiled.start, Run(1e-6, time.perf_counter() + 60), may_move=True)
        with np.errstate(all="ignore"):
            certificate = certify(problem, point.x, multipliers)
            finding = examiner.examine(point, certificate, 1)
        # At w = 0, both objectives are below a hundred.
        assert finding.evidence == "none" or (finding.polished or (point, certificate))[1].objective < 100


def test_a_quotient_stays_smooth_for_the_named_methods(rng):
    y = rng.standard_normal(20)
    text = "data y\nvar c\nvar s init 1\nminimize 20 * s + sum_squares(y - c) / s\nsubject to s >= 0"
    solver = vsmodel.compile(text, {"y": y})
    for method in ("auto", "palm"):
        assert solver.solve(method=method)["s"] == pytest.approx(y.std(), rel=1e-4)
