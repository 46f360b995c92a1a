"""The search for negative curvature where the Hessian is known by its products alone."""

from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp

import vsmodel
from vsmodel.analysis import graph
from vsmodel.compiler import Compiler
from vsmodel.problem.misfit_hessian import misfit_hessian
from vsmodel.solvers.certificate import tolerances
from vsmodel.solvers.certificate.factorisation import shows_no_saddle
from vsmodel.solvers.certificate.lanczos import Pencil, bends_down, lowest_direction
from vsmodel.solvers.certificate.residual import certify
from vsmodel.solvers.protocol import Run

SIZE, HARMLESS = 30_000, 1e-4
HEAD = "data X[m, n]\nvar W[m, 3]\nvar H[3, n]\nminimize sum_squares(W @ H - X)"
SIGNS = "\nsubject to W >= 0, H >= 0"


def diagonal_pencil(values, products):
    return Pencil(lambda v: products.append(1) or values * v, None, lambda noise: noise, error=1e-9)


def clustered(rng, unit=1.0):
    """Beside some flat directions, as a factorisation has."""
    return unit * rng.permutation(np.r_[np.zeros(10), rng.uniform(0.6, 2, SIZE - 10)])


def test_lanczos_ends_early_on_a_clustered_spectrum(rng):
    products = []
    assert not bends_down(diagonal_pencil(clustered(rng), products), SIZE, lambda: False, HARMLESS)
    assert 8 < len(products) < tolerances.LANCZOS_STEPS - 5


@pytest.mark.parametrize("unit", [1e-6, 1])
@pytest.mark.parametrize("least", [-2 * HARMLESS, -1e-2, -1])
def test_ending_early_hides_no_harmful_curvature(least, unit, rng):
    for _ in range(5):
        values, place = clustered(rng, unit), rng.integers(SIZE)
        values[place] = unit * least
        (direction,) = lowest_direction(diagonal_pencil(values, []), SIZE, lambda: False, HARMLESS)
        assert direction @ (values * direction) < 0


def test_a_few_stiff_directions_do_not_end_it(rng):
    values = clustered(rng)
    values[:3] = -0.5, 1e6, 1e7
    assert bends_down(diagonal_pencil(values, []), SIZE, lambda: False, HARMLESS)


@pytest.fixture
def blocks(rng, monkeypatch):
    """The orthonormal factors of four blocks of rank one."""
    monkeypatch.setattr(graph, "LARGEST_PRODUCT_ALWAYS_FORMED", 0)
    monkeypatch.setattr("vsmodel.kernels.cache.Kernel.is_worth_compiling", lambda self, steps: True)
    sides = [np.kron(np.eye(4), rng.uniform(0.5, 1, n)) for n in (40, 30)]
    return [side / np.linalg.norm(side, axis=1, keepdims=True) for side in sides]


def passes(text, X, W, H):
    problem = Compiler(text).lowered({"X": X}, {})[1]
    x = problem.join([W, H])
    certificate = certify(problem, x, [])
    assert certificate.residual < 1e-6
    with np.errstate(all="ignore"):
        return shows_no_saddle(problem, x, certificate, Run(1e-6))


@pytest.mark.parametrize("unit", [1e-10, 1, 1e10])
@pytest.mark.parametrize(
    "kept, shares, ridge, signs, is_minimum",
    [
        ([0, 1, 2], [1, 1, 1], 0, "", True),
        ([0, 1, 2], [1, 1, 1], 0, SIGNS, True),
        ([0, 1, 3], [1, 1, 1], 0, "", False),
        ([0, 1, 0], [0.5, 1, 0.5], 0, SIGNS, False),
        ([0, 1, 2], [1, 1, 0], 0, SIGNS, False),
        # A ridge shrinks each singular value, and rightly kills a component that is below it.
        ([0, 1, 2], [1, 1, 0], 3.5, "", True),
        ([0, 1, 2], [1, 1, 0], 2.5, "", False),
    ],
)
def test_stationary_factorisations_are_told_apart(kept, shares, ridge, signs, is_minimum, unit, blocks):
    (rows, columns), values = blocks, unit * np.array([5, 4, 3, 0.5])
    sizes = np.sqrt(np.maximum(values[kept] - unit * ridge, 0) * shares)
    text = HEAD + f" + {unit * ridge} * (sum_squares(W) + sum_squares(H))" * bool(ridge) + signs
    X = sp.csr_array(rows.T * values @ columns)
    assert passes(text, X, rows[kept].T * sizes, columns[kept] * sizes[:, None]) == is_minimum


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_only_flat_trades_of_size_leave_the_start(unit, blocks):
    """The last component is too small for its block, so trading its size changes the gradient."""
    (rows, columns), values = blocks, unit * np.array([5, 4, 3, 0.5])
    problem = Compiler(HEAD).lowered({"X": sp.csr_array(rows.T * values @ columns)}, {})[1]
    sizes = np.sqrt(values[:3] * [1, 1, 0.5])
    W, H = rows[:3].T * sizes, columns[:3] * sizes[:, None]
    H[2] *= np.linspace(0, 2, 120)
    scales = np.full(problem.size, 0.3 / unit**0.5)
    with closing(misfit_hessian(problem, problem.smooth[0].at([W, H]), 0 * scales, scales)) as hessian:
        start = hessian.packed(problem.join([W, -H]) / unit**0.5)
        left = hessian.direction(hessian.without_trades(start, HARMLESS)) / scales
    expected = problem.join([W * [0, 0, 1], -H * [[0], [0], [1]]]) / unit**0.5
    assert np.allclose(left, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("size, is_minimum", [(0.9, True), (0.999, False)])
def test_a_trade_of_size_that_bends_down_is_seen(size, is_minimum, blocks):
    """mcp(t, lam, 1) has the slope lam - t, and is concave in log(t) once that is below t."""
    W, lam = np.kron(np.eye(4, 3), np.ones((40, 1))), size + 80 * (1 - size**2) * size
    text = HEAD + f" + mcp(W, {lam}, 1) + mcp(H, {lam}, 1)"
    assert passes(text, sp.csr_array(W @ W.T), size * W, size * W.T) == is_minimum


def test_a_faint_component_behind_parallel_ones_is_seen(blocks):
    """Two components share a column of W, and the one that is missing is all that is left to fit."""
    rows, columns = blocks
    X = sp.csr_array(rows.T * [5, 4, 0.05, 0] @ columns)
    halves = 5 * columns[0] * np.array([np.arange(120) < 15, np.arange(120) >= 15])
    assert not passes(HEAD, X, rows[[0, 0, 1]].T, np.vstack([halves, 4 * columns[1]]))


def test_a_dead_component_that_a_light_penalty_holds_is_revived(blocks, monkeypatch):
    monkeypatch.setattr("vsmodel.problem.problem.Problem.affords", lambda self, work: False)
    (rows, columns), sizes = blocks, np.sqrt([5, 4, 0])
    X = sp.csr_array(rows.T * [5, 4, 3, 0.5] @ columns)
    start = {"W": rows[:3].T * sizes, "H": columns[:3] * sizes[:, None]}
    result = vsmodel.solve(HEAD + " + 1e-3 * (norm1(W) + norm1(H))", {"X": X}, init=start)
    assert result.status == "converged"
    assert np.linalg.norm(result["W"] @ result["H"] - X) == pytest.approx(0.5, rel=1e-2)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_array])
def test_unsorted_and_repeated_entries_are_read_and_left_alone(kind, blocks, rng):
    rows, columns = blocks
    tidy = kind(rows.T * [5, 4, 3, 0.5] @ columns)
    order = np.concatenate(
        [rng.permutation(np.tile(own, 2)) for own in np.split(np.arange(tidy.nnz), tidy.indptr[1:-1])]
    )
    X = kind((tidy.data[order] / 2, tidy.indices[order], 2 * tidy.indptr), tidy.shape)
    assert vsmodel.solve(HEAD, {"X": X}).objective == pytest.approx(0.25, rel=1e-6)
    assert np.array_equal(X.indices, tidy.indices[order])
