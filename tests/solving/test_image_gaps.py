"""Images too large for a cheap factorisation end on a duality gap, which bounds their true error."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp

import vsmodel
from vsmodel.atoms.scalar.barrier import BARRIER
from vsmodel.solvers.certificate import tolerances

SIDE = 20
RAMP = np.maximum(np.add.outer(np.arange(SIDE), 6.0 * (np.arange(SIDE) > 11)) - 9, 0)
KERNEL = np.outer([1, 2, 1], [1, 2, 1]) / 16
STEP = sp.diags_array([np.append(-np.ones(SIDE - 1), 0), np.ones(SIDE - 1)], offsets=[0, 1])
DOWN, ACROSS = sp.kron(STEP, sp.eye_array(SIDE)), sp.kron(sp.eye_array(SIDE), STEP)
SMEAR = sp.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
BLUR = sp.kron(SMEAR, SMEAR)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(tolerances, "CHEAP", 0.0)
    monkeypatch.setattr("vsmodel.solvers.auto.primal_dual.engine.LOADING", 0.0)


def lengths(*components):
    return cp.sum(cp.norm(cp.vstack(components), axis=0))


def assert_bounded(text, data, objective, constraints=()):
    least = cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")
    for tol in 1e-2, 1e-4, 1e-6:
        result = vsmodel.solve(text, data, tol=tol)
        assert (result.status, result.evidence) == ("converged", "optimal") and result.iterations < 3000
        assert -1e-7 * abs(least) <= result.objective - least <= result.gap + 1e-8 * abs(least)
        assert result.gap <= tol * abs(result.objective)


def test_total_generalised_variation(rng):
    f = RAMP + rng.standard_normal(RAMP.shape)
    u, a, b = (cp.Variable(f.size) for _ in range(3))
    shear = (ACROSS @ a + DOWN @ b) / 2
    penalty = lengths(DOWN @ u - a, ACROSS @ u - b) + 2 * lengths(DOWN @ a, shear, shear, ACROSS @ b)
    text = (
        "data f[m, n]\nvar u like f\nvar w[2, m, n]\nlet J = grad(w, axes = [1, 2])\n"
        "let s = (J[0, 1] + J[1, 0]) / 2\nminimize sum_squares(u - f) + sum(norms(grad(u) - w, axis = 0))"
        " + 2 * sum(norms([J[0, 0], s, s, J[1, 1]], axis = 0))"
    )
    assert_bounded(text, {"f": f}, cp.sum_squares(u - f.ravel()) + penalty)


@pytest.mark.parametrize("background", [0, 2])
def test_poisson_deblurring_with_dark_regions(background, rng):
    f = 1.0 * rng.poisson(scipy.signal.convolve(RAMP, KERNEL, "same", "direct") + background)
    u, seen = cp.Variable(f.size), np.flatnonzero(f)
    mean = BLUR @ u + background
    objective = cp.sum(mean) - f.flat[seen] @ cp.log(mean[seen]) + 0.1 * lengths(DOWN @ u, ACROSS @ u)
    text = (
        f"data f\ndata k\nvar u like f\nlet z = conv(u, k) + {background}\n"
        "minimize sum(z - f * log(z)) + 0.1 * tv(u)\nsubject to u >= 0"
    )
    assert_bounded(text, {"f": f, "k": KERNEL}, objective, [u >= 0])


def test_barrier_prox_solves_its_equation(rng):
    v, step = rng.standard_normal(50) * 10.0 ** rng.integers(-6, 7, 50), rng.uniform(0.1, 2, 50)
    t = BARRIER.prox(v, step)
    assert np.all(t > 0) and np.all(np.abs(t - step / t - v) <= 1e-14 * (t + step / t))
    assert np.array_equal(BARRIER.prox(v, 0 * step), v)
