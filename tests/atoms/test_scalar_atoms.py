"""Every registered atom inherits these tests."""

import math

import numpy as np
import pytest

from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.separable import Separable
from vsmodel.kernels import cache, coordinate_loops

GRID = np.unique(np.concatenate([np.linspace(-9, 9, 36001), [0.0, 1.0]]))
POINTS = np.random.default_rng(0).uniform(-6, 6, 120)
STEPS = [0.01, 0.4, 1.0, 2.7, 3.0, 4.0, 15.0]


@pytest.fixture(params=ATOMS.values(), ids=ATOMS)
def atom(request):
    return request.param


def excess_over_brute_force(function, found, step, grid=GRID):
    def cost(x, v):
        inside = np.round(function.scale * x + function.shift, 13)
        return step * function.weight * function.atom.value(inside, *function.params) + (x - v) ** 2 / 2

    return np.max(cost(found, POINTS) - cost(grid[:, None], POINTS).min(axis=0))


@pytest.mark.parametrize("step", STEPS)
def test_prox_is_the_global_minimiser(atom, step):
    function = Separable(atom, atom.example)
    assert excess_over_brute_force(function, function.prox(POINTS, step), step) <= 1e-10


@pytest.mark.parametrize("step", [0.1, 2.0, 9.0])
@pytest.mark.parametrize(("lower", "upper"), [(0, math.inf), (-0.5, 1.5), (0.3, 4), (-5, -2)])
def test_prox_with_weight_shift_and_bounds(atom, step, lower, upper):
    function = Separable(atom, atom.example, 1.3, -0.8, 0.4, lower, upper)
    found = function.prox(POINTS, step)
    assert lower <= found.min() and found.max() <= upper
    assert excess_over_brute_force(function, found, step, np.clip(GRID, lower, upper)) <= 1e-10


@pytest.mark.parametrize("compiled", [False, True])
def test_kernel_uses_the_same_prox(atom, compiled):
    function = Separable(atom, atom.example, 1.3, -0.8, 0.4, -2.0, 3.0)
    code, numbers = function.prox_code(), function.kernel_numbers(POINTS.shape)
    kernel = cache.Kernel(cache.kernel(coordinate_loops, prox=code).source)
    steps = np.resize(STEPS, POINTS.size)
    state = np.array([0 * steps, -POINTS / steps, 1 / steps, 0 * steps, 0 * steps])
    kernel.run(
        "gram_sweeps",
        math.inf if compiled else 1,
        (np.diag(1 / steps), np.empty(steps.size + 1)),
        state,
        np.arange(steps.size),
        numbers,
        (1, 0.0, 0),
    )
    assert kernel.is_ready("gram_sweeps") == compiled
    assert state[0] == pytest.approx(function.prox(POINTS, steps), abs=1e-9)


def test_rho_is_the_least_that_makes_it_convex(atom):
    rho, grid = atom.rho(*atom.example), np.linspace(-6, 6, 12001)
    least_curvature = np.diff(atom.value(grid, *atom.example), 2).min() / (grid[1] - grid[0]) ** 2
    if rho == math.inf:
        assert least_curvature < -100
    else:
        assert min(least_curvature, 0) == pytest.approx(-rho, rel=0.01, abs=1e-6)


def test_slope_is_the_lipschitz_constant(atom):
    steepest = np.abs(np.diff(atom.value(GRID, *atom.example)) / np.maximum(np.diff(GRID), 1e-9)).max()
    slope = atom.slope(*atom.example)
    assert steepest > 15 if slope == math.inf else steepest == pytest.approx(slope, rel=0.01)


def test_derivatives_match_finite_differences(atom):
    def difference(formula):
        return (formula(POINTS + 1e-6, *atom.example) - formula(POINTS - 1e-6, *atom.example)) / 2e-6

    assert atom.derivative(POINTS, *atom.example) == pytest.approx(difference(atom.value), rel=1e-5, abs=1e-6)
    assert atom.curvature(POINTS, *atom.example) + 0 * POINTS == pytest.approx(
        difference(atom.derivative), rel=1e-5, abs=1e-5
    )


def test_envelope_gradient(atom):
    function = Separable(atom, atom.example)
    step = min(0.3, function.largest_safe_step())
    for v in POINTS[:25]:
        slope = (function.envelope(v + 1e-6, step)[0] - function.envelope(v - 1e-6, step)[0]) / 2e-6
        assert function.envelope(v, step)[1] == pytest.approx(slope, abs=1e-6)


def test_evenness_is_as_claimed(atom):
    values = atom.value(np.linspace(-5, 5, 101), *atom.example)
    assert atom.even == (np.allclose(values, values[::-1]) and np.all(np.diff(values[50:]) >= -1e-12))


def test_values_by_hand():
    t = np.array([-4.0, -0.5, 0.0, 2.0])
    assert ATOMS["mcp"].value(t, 1, 3) == pytest.approx([1.5, 0.5 - 0.25 / 6, 0, 2 - 4 / 6])
    assert ATOMS["scad"].value(t, 1, 3.7) == pytest.approx([2.35, 0.5, 0, (14.8 - 4 - 1) / 5.4])
    assert ATOMS["huber"].value(t, 1) == pytest.approx([3.5, 0.125, 0, 1.5])
    assert ATOMS["pinball"].value(t, 0.8) == pytest.approx([0.8, 0.1, 0, 1.6])
    assert ATOMS["capped_l1"].value(t, 1) == pytest.approx([1, 0.5, 0, 1])
