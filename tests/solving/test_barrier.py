"""The structured interior-point engine, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import vsmodel
from vsmodel.atoms.corners import corners
from vsmodel.solvers.auto import schedule
from vsmodel.solvers.auto.barrier import bands
from vsmodel.solvers.auto.barrier.bands import BandedSystem
from vsmodel.solvers.auto.barrier.central_path import CentralPath
from vsmodel.solvers.auto.barrier.engine import BARRIER
from vsmodel.solvers.auto.barrier.row_matrix import RowMatrix
from vsmodel.solvers.auto.barrier.systems import Sizes, TallSystem, WideSystem

RNG, N = np.random.default_rng(3), 120
WAVE = np.sin(np.linspace(0, 7, N))
y, w, k = WAVE + 0.3 * RNG.standard_normal(N), RNG.uniform(0, 2, N), 1.0 * RNG.poisson(np.exp(2 + WAVE))


@pytest.fixture
def solve(monkeypatch):
    monkeypatch.setattr(schedule, "ENGINES", (BARRIER,))
    head = "data y\ndata w\ndata k\nvar x like y\nminimize "
    return lambda model, **data: vsmodel.solve(head + model, {"y": y, "w": w, "k": k} | data)


def bends(x, order=2):
    return cp.norm1(cp.diff(x, order))


@pytest.mark.parametrize(
    "model, peer",
    [
        ("sum(w * (x - y)^2) + 9 * norm1(diff(x, 2))", lambda x: [w @ (x - y) ** 2 + 9 * bends(x)]),
        (
            "sum(w * max(abs(x - y) - 0.2, 0)) + sum(max(abs(diff(x)), 9 * abs(diff(x)) - 0.3))",
            lambda x: [
                w @ cp.pos(cp.abs(x - y) - 0.2)
                + cp.sum(cp.maximum(cp.abs(cp.diff(x)), 9 * cp.abs(cp.diff(x)) - 0.3))
            ],
        ),
        (
            "huber(x - y, 0.2) + 30 * norm1(diff(x, 3))",
            lambda x: [cp.sum(cp.huber(x - y, 0.2)) / 2 + 30 * bends(x, 3)],
        ),
        (
            "sum_squares(x - y) + 4e4 * huber(w[1:] * diff(x), 1e-4)",
            lambda x: [cp.sum_squares(x - y) + 2e4 * cp.sum(cp.huber(cp.multiply(w[1:], cp.diff(x)), 1e-4))],
        ),
        (
            "norm2(w * (x - y)) + 3 * norm1(diff(x, 2)) + 0.1 * norm2(diff(x))",
            lambda x: [cp.norm(cp.multiply(w, x - y)) + 3 * bends(x) + 0.1 * cp.norm(cp.diff(x))],
        ),
        ("norm1(diff(x, 2))\nsubject to norm2(x - y) <= 3", lambda x: [bends(x), cp.norm(x - y) <= 3]),
        (
            "pinball(y - x, 0.8) + 5 * norm1(x[2:] - 2 * x[1:-1] + x[:-2])",
            lambda x: [cp.sum(cp.maximum(0.8 * (y - x), 0.2 * (x - y))) + 5 * bends(x)],
        ),
        (
            "sum(x - k * log(x)) + 3 * norm1(diff(x, 2))\nsubject to x >= 0.001",
            lambda x: [cp.sum(x) - k @ cp.log(x) + 3 * bends(x), x >= 0.001],
        ),
        (
            "norm1(x - y)\nsubject to diff(x, 2) >= 0, -0.01 <= diff(x) <= 0.02, x[1] == x[0]",
            lambda x: [
                cp.norm1(x - y),
                cp.diff(x, 2) >= 0,
                cp.abs(cp.diff(x) - 0.005) <= 0.015,
                x[1] == x[0],
            ],
        ),
        (
            "sum_squares(x - y) + dot(w, x) + 7 * sum_squares(diff(x)) + hinge(50 * diff(x, 2) + 1)",
            lambda x: [
                cp.sum_squares(x - y)
                + w @ x
                + 7 * cp.sum_squares(cp.diff(x))
                + cp.sum(cp.pos(-50 * cp.diff(x, 2)))
            ],
        ),
    ],
)
def test_it_agrees_with_cvxpy(model, peer, solve):
    objective, *constraints = peer(cp.Variable(N))
    best = cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")
    result = solve(model)
    assert result.evidence == "optimal"
    assert result.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    "limits, peer",
    [
        ("x >= 0", lambda x: [x >= 0]),
        ("norm1(x) <= 1.5", lambda x: [cp.norm1(x) <= 1.5]),
        ("norm1(x) <= 1000", lambda x: []),
        ("norm1(x) <= 1.5, norm2(x) <= 0.2", lambda x: [cp.norm1(x) <= 1.5, cp.norm(x) <= 0.2]),
        ("x >= 0, norm2(x) <= 1000", lambda x: [x >= 0]),
        (
            "x >= 0, 9 * sum(x[:40])^2 + sum(w * (x - 0.01)^2) <= 0.01",
            lambda x: [x >= 0, 9 * cp.sum(x[:40]) ** 2 + w @ (x - 0.01) ** 2 <= 0.01],
        ),
        (
            "norm1(x) <= 1.5, sum(abs(w * (x - 0.01))) <= 0.9, x <= 0.1",
            lambda x: [cp.norm1(x) <= 1.5, w @ cp.abs(x - 0.01) <= 0.9, x <= 0.1],
        ),
    ],
)
def test_factor_models_agree_with_cvxpy(limits, peer, solve, rng):
    F, x = rng.standard_normal((6, N)), cp.Variable(N)
    risk = cp.sum_squares(F @ x) + w @ x**2 - y @ x
    best = cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1, *peer(x)]).solve(solver="CLARABEL")
    result = solve(
        f"sum_squares(F @ x) + dot(w, x^2) - dot(y, x)\nsubject to sum(x) == 1, {limits}\ndata F", F=F
    )
    assert result.evidence == "optimal"
    assert result.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    "model, peer",
    [
        # Few columns.
        (
            "pinball(y - Z @ b - c, 0.8) + norm1(b)\nsubject to sum(b) == 1\nvar b[4]\nvar c",
            lambda x, b, c, Z, F: [
                cp.sum(cp.maximum(0.8 * (r := y - Z @ b - c), -0.2 * r)) + cp.norm1(b),
                cp.sum(b) == 1,
            ],
        ),
        # A band with a border of columns, and one with a border of rows.
        (
            "sum_squares(x + Z @ b - y) + 9 * norm1(diff(x, 2))\nvar b[4]\nvar x like y",
            lambda x, b, c, Z, F: [cp.sum_squares(x + Z @ b - y) + 9 * bends(x)],
        ),
        (
            "norm1(F @ (x - y)) + 9 * norm1(diff(x, 2)) + 0.1 * norm1(x)\nvar x like y",
            lambda x, b, c, Z, F: [cp.norm1(F @ (x - y)) + 9 * bends(x) + 0.1 * cp.norm1(x)],
        ),
    ],
)
def test_matrices_of_data_agree_with_cvxpy(model, peer, monkeypatch, rng):
    monkeypatch.setattr(schedule, "ENGINES", (BARRIER,))
    monkeypatch.setattr(bands, "WIDEST_SPARSE_ROW", 30)
    monkeypatch.setattr("vsmodel.solvers.auto.barrier.engine.FEWEST_TALL_ROWS", 0)
    data = {"y": y, "Z": rng.standard_normal((N, 4)), "F": rng.standard_normal((20, N))}
    objective, *constraints = peer(cp.Variable(N), cp.Variable(4), cp.Variable(), data["Z"], data["F"])
    best = cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")
    result = vsmodel.solve("data y\ndata Z\ndata F\nminimize " + model, data)
    assert result.evidence == "optimal"
    assert result.objective == pytest.approx(best, rel=1e-6)


def test_steps_that_overflow_leave_the_point_to_the_polish(monkeypatch):
    directions = CentralPath._directions

    def spoilt(*given):
        direction = directions(*given)
        return lambda wanted, bends: (move := direction(wanted, bends))._replace(parts=np.nan * move.parts)

    monkeypatch.setattr(schedule, "ENGINES", (BARRIER,))
    monkeypatch.setattr(CentralPath, "_directions", spoilt)
    result = vsmodel.solve("data y\nvar x like y\nminimize sum_squares(x - y) + norm1(diff(x, 2))", {"y": y})
    x = cp.Variable(N)
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + cp.norm1(cp.diff(x, 2)))).solve(solver="CLARABEL")
    assert result.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_steps_get_past_the_bend_of_a_loss_that_is_straight_far_out(seed, solve):
    rng, x = np.random.default_rng(seed), cp.Variable(N)
    F, b = rng.standard_normal((5, N)), 10 * rng.standard_normal(5)
    goal = cp.sum(cp.huber(F @ x - b, 0.05)) / 2 + 0.01 * cp.norm1(x)
    best = cp.Problem(cp.Minimize(goal), [cp.sum(x) == 1, cp.abs(x) <= 1]).solve(solver="CLARABEL")
    model = "huber(F @ x - b, 0.05) + 0.01 * norm1(x)\nsubject to sum(x) == 1, -1 <= x <= 1\ndata F\ndata b"
    result = solve(model, F=F, b=b)
    assert result.evidence == "optimal"
    assert result.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    "formula, expected",
    [
        ("max(abs(x), 3 * abs(x) - 1)", [(-0.5, -3, -1), (0, 0, 2), (0.5, 0, 2)]),
        ("max(abs(x) - 1e-7, 0)", [(-1e-7, -1, 0), (1e-7, 0, 1)]),
        ("max(abs(x), x^2)", []),
        ("where(abs(x) < 1, x^2 + abs(x), 3 * abs(x) - 1)", []),
    ],
)
def test_the_corners_of_a_formula_are_found(formula, expected):
    (block,) = vsmodel.compile(f"var x[2]\nminimize sum({formula})")._compiled.problem.blocks
    assert corners(block.direct) == [pytest.approx(kink, abs=1e-15) for kink in expected]


def test_direct_terms_are_met_exactly(solve):
    x = solve("sum_squares(x - y) + 3 * norm1(diff(x, 2)) + 0.8 * norm1(x)\nsubject to x <= 0.3")["x"]
    assert x.max() == 0.3
    assert np.sum(x == 0) > 3


def test_units_and_offsets_do_not_matter(solve):
    plain = solve("sum_squares(x - y) + 9 * norm1(diff(x, 2))")["x"]
    scaled = solve("sum_squares(x - y) + 9e6 * norm1(diff(x, 2))", y=1e6 * y + 1e9)["x"]
    assert np.allclose((scaled - 1e9) / 1e6, plain, atol=1e-6)


def test_mcp_leaves_a_clear_corner_unshrunk(solve):
    roof = np.abs(np.arange(N) - 50.0)
    result = solve("sum_squares(x - y) + mcp(diff(x, 2), 100, 0.005)", y=roof)
    assert result.status == "converged"
    assert np.allclose(result["x"], roof, atol=1e-6)


def test_third_differences_of_a_long_signal_under_a_heavy_weight(rng):
    t = np.linspace(-1, 1, 3000)
    noisy = t**2 + 0.1 * rng.standard_normal(t.size)
    result = vsmodel.solve(
        "data y\nvar x like y\nminimize sum_squares(x - y) + 1e7 * norm1(diff(x, 3))", {"y": noisy}
    )
    assert result.evidence == "optimal"
    assert np.allclose(result["x"], np.polyval(np.polyfit(t, noisy, 2), t), atol=1e-6)


@pytest.mark.parametrize("long_rows", [0, 3])
@pytest.mark.parametrize("system", [BandedSystem, WideSystem, TallSystem])
def test_the_system_is_solved(system, long_rows, rng):
    band = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(18, 20))
    blocks = [band.tocsr(), rng.random((long_rows, 20)), 2 * scipy.sparse.eye_array(20, format="csr")]
    rows, height = scipy.sparse.vstack(list(map(scipy.sparse.csr_array, blocks))), 38 + long_rows
    softness, ridge, a, b = rng.random(height), rng.random(20), rng.random(20), rng.random(height)
    softness[:2] = 1e-30
    sizes = Sizes(np.ones(20), np.ones(height), np.ones(height))
    x, p = system(RowMatrix(blocks)).factor(softness, ridge, sizes, lambda: False)(a, b)
    assert np.allclose(rows.T @ p + ridge * x, a)
    assert np.allclose(rows @ x - softness * p, b)


def test_a_band_is_ordered_from_one_end():
    links = scipy.sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(98, 99), format="csr")
    twig = scipy.sparse.csr_array(([1.0, 1.0], ([0, 0], [49, 99])))
    chain = scipy.sparse.hstack([links, scipy.sparse.csr_array((98, 1))], "csr")
    # The twig's tip is the one entry with a single neighbour, since the chain's ends are linked twice.
    assert BandedSystem(RowMatrix([chain, chain, twig])).width <= 3


@pytest.mark.parametrize("shape", [(15,), (15, 2), (15, 5)])
@pytest.mark.parametrize("width", [1, 3])
def test_the_loops_solve_a_band_that_needs_pivoting_in_several_calls(width, shape, monkeypatch, rng):
    monkeypatch.setattr(bands, "OPERATIONS_PER_CALL", 29)
    i, j = np.indices((15, 15))
    matrix = rng.standard_normal((15, 15)) * (np.abs(i - j) <= width) * np.where(i == j, 1e-9, 1)
    band, right = np.zeros((15, 3 * width + 1)), rng.random(shape)
    band.flat[(3 * width * j + 2 * width + i)[matrix != 0]] = matrix[matrix != 0]
    x = bands.factored(band, width, lambda: False)(right.copy())
    assert np.allclose(x, np.linalg.solve(matrix, right))
