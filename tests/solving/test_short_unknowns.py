"""An intercept or a few gains beside an image keep the fused kernel."""

import cvxpy as cp
import numpy as np
import pytest

import vsmodel
from vsmodel.solvers.auto import schedule
from vsmodel.solvers.auto.primal_dual.engine import FUSED

RNG, SHAPE = np.random.default_rng(7), (16, 20)
f = np.kron(RNG.random((2, 2)), np.ones((8, 10))) + 0.1 * RNG.standard_normal(SHAPE)
mask, ramp = 1.0 * (RNG.random(SHAPE) < 0.7), np.linspace(0, 1, 20) * np.ones(SHAPE)
DATA = {"f": f, "mask": mask, "ramp": ramp}
HEAD = "".join(f"data {name}\n" for name in DATA) + "var u like f\nvar c\nvar a\n"
IMAGES = {
    "sum_squares(mask * (u + c - f)) + 0.01 * sum_squares(u) + (a - c)^2": lambda u, c, a: [
        cp.sum_squares(cp.multiply(mask, u + c - f)) + 0.01 * cp.sum_squares(u) + (a - c) ** 2
    ],
    "huber(u + c - a * ramp - f, 0.1) + a\nsubject to 0 <= u <= 0.3, a >= 0.1": lambda u, c, a: [
        cp.sum(cp.huber(u + c - a * ramp - f, 0.1)) / 2 + a,
        u >= 0,
        u <= 0.3,
        a >= 0.1,
    ],
}


def optimum(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")


@pytest.mark.parametrize("model", IMAGES)
def test_images_agree_with_cvxpy(model, monkeypatch):
    monkeypatch.setattr(schedule, "ENGINES", (FUSED,))
    goal, *constraints = IMAGES[model](u := cp.Variable(SHAPE), cp.Variable(), cp.Variable())
    goal += 0.1 * sum(cp.sum(cp.abs(cp.diff(u, axis=axis))) for axis in (0, 1))
    result = vsmodel.solve(f"{HEAD}minimize 0.1 * norm1(grad(u)) + {model}", DATA)
    assert result.evidence == "optimal" and result.iterations < 3000
    assert result.objective == pytest.approx(optimum(goal, *constraints), rel=2e-6)


def test_an_intercept_under_a_weak_ridge_takes_the_mean_in_few_iterations(monkeypatch):
    monkeypatch.setattr(schedule, "ENGINES", (FUSED,))
    model = "sum_squares(mask * (u + c - f)) + 0.1 * norm1(grad(u)) + 1e-3 * sum_squares(u) + a^2"
    result = vsmodel.solve(f"{HEAD}minimize {model}", DATA | {"f": f + 10})
    assert result.evidence == "optimal" and result.iterations < 1000
    # Any mean of u would be cheaper in c.
    assert abs(result["u"].mean()) < 1e-3 and result["c"] == pytest.approx(f.mean() + 10, abs=0.05)
