"""Penalties written by hand, against brute force, the built-in atoms and hand calculation."""

import sys

import numpy as np
import pytest

from vsmodel.analysis.evaluate import Evaluator
from vsmodel.analysis.graph import Constant, Penalty, Variable
from vsmodel.analysis.user_penalty import define_penalty
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.separable import Separable
from vsmodel.errors import Source
from vsmodel.kernels.cache import Kernel
from vsmodel.kernels.codegen import kernel_source
from vsmodel.syntax.parser import parse

INF = np.inf
# Each formula in t, lam and g; then the same in NumPy with u = |t|; ρ and the Lipschitz constant; evenness.
CASES = {
    "laplace": (
        "lam * (1 - exp(-abs(t) / g))",
        lambda t, u, w, g: -w * np.expm1(-u / g),
        lambda w, g: (w / g**2, w / g),
        True,
    ),
    "arctangent": (
        "lam * atan(abs(t) / g)",
        lambda t, u, w, g: w * np.arctan(u / g),
        lambda w, g: (w * 27**0.5 / 8 / g**2, w / g),
        True,
    ),
    "geman": (
        "lam * abs(t) / (abs(t) + g)",
        lambda t, u, w, g: w * u / (u + g),
        lambda w, g: (2 * w / g**2, w / g),
        True,
    ),
    "logsum": (
        "lam * log(1 + abs(t) / g)",
        lambda t, u, w, g: w * np.log1p(u / g),
        lambda w, g: (w / g**2, w / g),
        True,
    ),
    "scad": (
        "where(abs(t) <= g, g * abs(t), "
        "where(abs(t) <= 3.7 * g, (7.4 * g * abs(t) - t^2 - g^2) / 5.4, 2.35 * g^2))",
        lambda t, u, w, g: ATOMS["scad"].value(t, g, 3.7),
        lambda w, g: (1 / 2.7, g),
        True,
    ),
    "mcp": (
        "where(abs(t) <= g * lam, lam * abs(t) - t^2 / (2 * g), g * lam^2 / 2)",
        lambda t, u, w, g: ATOMS["mcp"].value(t, w, g),
        lambda w, g: (1 / g, w),
        True,
    ),
    "huber": (
        "lam * where(t < -g or t > g, g * abs(t) - g^2 / 2, t^2 / 2)",
        lambda t, u, w, g: w * ATOMS["huber"].value(t, g),
        lambda w, g: (0, w * g),
        True,
    ),
    "cauchy": (
        "lam * log(1 + (t / g)^2)",
        lambda t, u, w, g: w * np.log1p((t / g) ** 2),
        lambda w, g: (w / 4 / g**2, w / g),
        True,
    ),
    "welsch": (
        "lam * (1 - exp(-t^2 / (2 * g^2)))",
        lambda t, u, w, g: -w * np.expm1(-((t / g) ** 2) / 2),
        lambda w, g: (2 * w * np.exp(-1.5) / g**2, w * np.exp(-0.5) / g),
        True,
    ),
    "tukey": (
        "lam * where(abs(t) <= g, 1 - (1 - (t / g)^2)^3, 1)",
        lambda t, u, w, g: w * (1 - (1 - np.minimum(u / g, 1) ** 2) ** 3),
        lambda w, g: (4.8 * w / g**2, 96 * w / 5**2.5 / g),
        True,
    ),
    "asymmetric": (
        "lam * where(t < 0, -2 * t / g, log1p(t / g))",
        lambda t, u, w, g: w * np.where(t < 0, 2 * u / g, np.log1p(u / g)),
        lambda w, g: (w / g**2, 2 * w / g),
        False,
    ),
    "power": ("lam * abs(t)^1.5", lambda t, u, w, g: w * u**1.5, lambda w, g: (0, INF), True),
    "dead zone": (
        "lam * max(abs(t) - g, 0)",
        lambda t, u, w, g: w * np.maximum(u - g, 0),
        lambda w, g: (0, w),
        True,
    ),
    "pseudo-huber": (
        "lam * sqrt(t^2 + g^2)",
        lambda t, u, w, g: w * np.hypot(t, g),
        lambda w, g: (0, w),
        True,
    ),
    "logistic": (
        "lam * log(1 + exp(-t / g))",
        lambda t, u, w, g: w * np.logaddexp(0, -t / g),
        lambda w, g: (0, w / g),
        False,
    ),
    "tanh": (
        "lam * tanh(abs(t) / g)",
        lambda t, u, w, g: w * np.tanh(u / g),
        lambda w, g: (4 * w / 27**0.5 / g**2, w / g),
        True,
    ),
    "andrews": (
        "lam * where(abs(t) <= pi * g, 1 - cos(t / g), 2)",
        lambda t, u, w, g: w * (1 - np.cos(np.minimum(u / g, np.pi))),
        lambda w, g: (w / g**2, w / g),
        True,
    ),
    "double well": (
        "lam * ((t / g)^2 - 1)^2",
        lambda t, u, w, g: w * ((t / g) ** 2 - 1) ** 2,
        lambda w, g: (4 * w / g**2, INF),
        False,
    ),
    "capped": ("lam * min(abs(t), g)", lambda t, u, w, g: w * np.minimum(u, g), lambda w, g: (INF, w), True),
    "root": ("lam * sqrt(abs(t))", lambda t, u, w, g: w * u**0.5, lambda w, g: (INF, INF), True),
    "count": ("lam * (t != 0)", lambda t, u, w, g: w * (t != 0), lambda w, g: (INF, INF), True),
    "step": ("lam * where(t < g, 0, 1)", lambda t, u, w, g: w * (t >= g), lambda w, g: (INF, INF), False),
    "nested": (
        "mcp(t, lam, g) + norm1(t) * lam",
        lambda t, u, w, g: ATOMS["mcp"].value(t, w, g) + w * u,
        lambda w, g: (1 / g, 2 * w),
        True,
    ),
}
SCALES = [(0.8, 1.7), (1e-6, 1e-6), (1e6, 1e-6), (1e-6, 1e6), (1e6, 1e6)]


def apply_prox(out, v, step, numbers):
    for j in range(v.size):
        out[j] = shrink(v[j], step[j], numbers, j)  # noqa: F821


def by_hand(formula, *values, size=1, **frame):
    (statement,) = parse(Source(f"penalty p(t, lam, g) = {formula}"))
    function = define_penalty(statement, Evaluator({}, None))
    node = function.build(Variable("x", 0, (size,)), *map(Constant, values))
    penalty = next(part for part in node.walk() if isinstance(part, Penalty))
    return Separable(penalty.atom, penalty.params, **frame)


def in_kernel(function, v, step, compiled):
    loops = type(sys)(__name__)
    loops.apply_prox = apply_prox
    code, numbers = function.prox_code(), function.kernel_numbers(v.shape)
    out = np.empty_like(v)
    kernel = Kernel(kernel_source(loops, {"shrink": code}))
    kernel.run("apply_prox", 1e9 if compiled else -1e9, out, v, step, numbers)
    return out


def problems(scale, height, count=60):
    """Points around the penalty's scale, and steps from far below 1/ρ to far above it."""
    rng = np.random.default_rng(0)
    v = scale * rng.choice([-1, 1], count) * 10 ** rng.uniform(-1.5, 1.5, count)
    return v, scale**2 / height * 10 ** rng.uniform(-3, 3, count)


def assert_no_better_point(x, v, step, value, scale, lower=-INF, upper=INF):
    def cost(t):
        return step * value(t) + (t - v) ** 2 / 2

    outward = np.geomspace(1e-7, 1e4, 700)[:, None] * scale + 0 * v
    grid = np.sort(np.vstack([outward, -outward, np.linspace(0, 1.5, 301)[:, None] * v]), axis=0)
    for _ in range(5):
        grid = np.clip(grid, lower, upper)
        best, columns = np.argmin(cost(grid), axis=0), np.arange(v.size)
        least = cost(grid[best, columns])
        assert np.all(cost(x) <= least + 1e-11 * np.abs(least) + 1e-15 * step * np.abs(value(scale + 0 * v)))
        grid = np.linspace(
            grid[np.maximum(best - 2, 0), columns], grid[np.minimum(best + 2, len(grid) - 1), columns], 41
        )
    assert np.all((lower <= x) & (x <= upper))


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("name", CASES)
def test_prox_and_constants_at_every_scale(name):
    formula, reference, constants, even = CASES[name]
    for lam, g in SCALES:

        def value(t, lam=lam, g=g):
            return reference(t, np.abs(t), lam, g)

        scale = lam * g if name in ("mcp", "nested") else g
        v, step = problems(scale, value(np.array([-2 * scale, 2 * scale])).max())
        function = by_hand(formula, lam, g)
        atom, params = function.atom, function.params
        np.testing.assert_allclose((atom.rho(*params), atom.slope(*params)), constants(lam, g), rtol=1e-9)
        np.testing.assert_allclose(atom.value(v, *params), value(v), rtol=1e-9)
        assert atom.even == even
        assert_no_better_point(function.prox(v, step), v, step, value, scale)
        assert_no_better_point(in_kernel(function, v, step, False), v, step, value, scale)
        short = np.minimum(step, function.largest_safe_step())
        assert_no_better_point(function.prox(v, short), v, short, value, scale)
        for bounds in (0.3 * scale, 4 * scale), (-2 * scale, 0.5 * scale):
            bounded = function.with_bounds(*bounds)
            assert_no_better_point(bounded.prox(v, step), v, step, value, scale, *bounds)


@pytest.mark.parametrize("name", CASES)
def test_derivatives_and_short_steps(name):
    formula, reference, *_ = CASES[name]
    function, t = by_hand(formula, 0.8, 1.7), problems(1.0, 1.0)[0]
    below, here, above = (reference(s, np.abs(s), 0.8, 1.7) for s in (t - 1e-4, t, t + 1e-4))
    slope = function.derivative(t)
    np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(function.curvature(t), (above - 2 * here + below) / 1e-8, rtol=1e-3, atol=1e-4)
    step = np.minimum(1e-4 * np.abs(t) / (np.abs(slope) + 1e-9), 1e-4)
    np.testing.assert_allclose(function.prox(t + step * slope, step), t, rtol=4e-15)
    np.testing.assert_array_equal(function.prox(t, 0.0), t)


@pytest.mark.parametrize(
    "name", ["laplace", "arctangent", "geman", "logsum", "mcp", "scad", "capped", "asymmetric"]
)
@pytest.mark.parametrize("step", [1e-3, 1e-60, 1e-300])
def test_the_threshold_at_zero_is_exact(name, step):
    function = by_hand(CASES[name][0], 1.0, 1.0)
    v = step * np.array([0.0, 0.5, 0.999, 1.5])
    for x in function.prox(v, step), in_kernel(function, v, np.full(4, step), False):
        np.testing.assert_allclose(x, step * np.array([0, 0, 0, 0.5]), rtol=1e-2 if step > 1e-9 else 1e-14)
    assert function.curvature(np.zeros(1)) == INF


@pytest.mark.parametrize("name", ["mcp", "geman", "welsch", "tanh", "dead zone", "root", "nested"])
def test_parameters_by_entry_with_zeros(name):
    formula, reference, *_ = CASES[name]
    rng = np.random.default_rng(1)
    v, step = problems(1.0, 1.0)
    lam, g = rng.uniform(0.1, 3, v.size) * (rng.random(v.size) < 0.7), rng.uniform(0.3, 3, v.size)
    function = by_hand(formula, lam, g, size=v.size)
    for x in function.prox(v, step), in_kernel(function, v, step, False):
        assert_no_better_point(x, v, step, lambda t: reference(t, np.abs(t), lam, g), 1.0)
        np.testing.assert_array_equal(x[lam == 0], v[lam == 0])


def test_an_image_of_weights():
    rng = np.random.default_rng(3)
    v, lam = rng.normal(size=30_000), np.maximum(rng.normal(size=30_000), 0)
    function = by_hand(CASES["mcp"][0], lam, 3.0, size=v.size)
    for step in 0.5, 7.0:
        np.testing.assert_allclose(function.prox(v, step), ATOMS["mcp"].prox(v, step, lam, 3.0), atol=1e-14)


def test_many_bumps_far_from_zero():
    function = by_hand(" + ".join(f"1 / (1 + (t - {k})^2)" for k in range(6)), 1, 1)
    v, step = np.linspace(-1, 7, 60), np.geomspace(5, 0.5, 60)
    x = function.prox(v, step)
    assert_no_better_point(x, v, step, lambda t: sum(1 / (1 + (t - k) ** 2) for k in range(6)), 1.0)


def test_cases_whose_order_differs_by_entry():
    rng = np.random.default_rng(2)
    v, step = problems(1.0, 1.0)
    a, b = rng.integers(-2, 3, (2, v.size)) / 2
    function = by_hand("abs(t - lam) + min(abs(t - g), 1)", a, b, size=v.size)
    assert_no_better_point(
        function.prox(v, step), v, step, lambda t: abs(t - a) + np.minimum(abs(t - b), 1), 1.0
    )


@pytest.mark.parametrize(("name", "lower"), [("mcp", -INF), ("arctangent", -INF), ("asymmetric", -0.5)])
def test_compiled(name, lower, tmp_path, monkeypatch):
    monkeypatch.setenv("VSMODEL_CACHE_DIR", str(tmp_path))
    formula, reference, *_ = CASES[name]
    v, step = problems(1.0, 1.0, 200)
    x = in_kernel(by_hand(formula, 0.8, 1.7, lower=lower), v, step, True)
    assert_no_better_point(x, v, step, lambda t: reference(t, np.abs(t), 0.8, 1.7), 1.0, lower)


@pytest.mark.parametrize("name", CASES)
def test_the_source_depends_on_structure_only(name):
    assert len({by_hand(CASES[name][0], lam, g).atom.source() for lam, g in SCALES}) == 1


@pytest.mark.parametrize("name", ATOMS)
def test_built_in_penalties_inside_a_formula(name):
    atom, (v, step) = ATOMS[name], problems(1.0, 1.0)
    function = by_hand(
        f"{name}({', '.join(['t', 'lam', 'g'][: 1 + len(atom.example)])})", *(*atom.example, 1, 1)[:2]
    )
    np.testing.assert_allclose(function.prox(v, step), atom.prox(v, step, *atom.example), atol=1e-11)
    assert function.rho == pytest.approx(atom.rho(*atom.example))
    assert function.atom.even == atom.even


def test_the_derivation_says_what_was_proved():
    firm = " ".join(by_hand(CASES["mcp"][0], 2, 4).atom.derivation)
    for fact in "convex kink at |t| = 0", "from 0 to 8 it is quadratic", "ρ = 0.25 (proved", "constant is 2.":
        assert fact in firm
    assert "estimated" in " ".join(by_hand(CASES["tanh"][0], 2, 4).atom.derivation)
