"""A loss of some entries of a matrix, a ridge, and a penalty of its singular values: accelerated soft-impute
(Mazumder, Hastie and Tibshirani, 2010). The iterate stays in factors, and its gradient step is sparse plus
low rank, so an iteration never touches the whole matrix.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from vsmodel.arrays import EPSILON, Array, Numbers, Sparse, flat, inner, is_number, spread, varies
from vsmodel.atoms import partial_svd
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.partial_svd import Subspace, Triplets
from vsmodel.atoms.separable import Separable
from vsmodel.operators.base import Pick
from vsmodel.operators.sampling import Entries
from vsmodel.operators.sparse_rows import SparseRows
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import SmoothTerm
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.prox_gradient import EASY_STEPS, RELAX_EVERY, RELAXED
from vsmodel.solvers.protocol import Iterate, Iterates, Run
from vsmodel.solvers.steps import continuation
from vsmodel.solvers.steps.checks import Checks
from vsmodel.solvers.steps.line_search import MOST_RAISES, raised
from vsmodel.solvers.steps.momentum import Momentum

# The whole matrix is formed once in so many steps, unless the caller watches each.
BATCH = 25
# For `Checks`: a certificate costs dozens of steps.
AIM, FIRST_CHECK, GROWTH = 0.5, 200, 2.0
# Singular values of the start below this share of the largest are rounding.
ROUNDING = 1e-12


class _Sample(NamedTuple):
    """loss(gain * X[entries] + offset) + ridge * sum_squares(X) / 2. The entries are sorted by row."""

    entries: Entries
    gain: Numbers
    offset: Numbers
    loss: Separable
    ridge: float


def _ridge(term: SmoothTerm) -> float | None:
    found = term.squared_distance
    is_uniform = found and term.affine and not varies(found[1]) and is_number(term.affine.offset, 0)
    return float(found[1]) if found and is_uniform else None


def _sample_of(problem: Problem) -> _Sample | None:
    losses, shape = [term for term in problem.smooth if _ridge(term) is None], problem.blocks[0].shape
    if len(losses) != 1 or not ((affine := losses[0].affine) and (loss := losses[0].function)):
        return None
    picks = affine.parts[0].picks(Pick.every_entry(shape))
    if picks is None or len(picks) != 1 or loss.bounded:
        return None
    positions, gain = picks[0]
    kept = np.flatnonzero(spread((gain != 0) & (loss.weight != 0), affine.shape))
    if np.any(np.diff(places := flat(positions, affine.shape)[kept]) < 0):
        order = np.argsort(places, kind="stable")
        kept, places = kept[order], places[order]
    gain, offset = (flat(v, affine.shape)[kept] if varies(v) else v for v in (gain, affine.offset))
    ridge = sum(_ridge(term) or 0.0 for term in problem.smooth)
    return _Sample(
        Entries(*np.divmod(places, shape[1]), shape), gain, offset, loss.take(kept, affine.shape), ridge
    )


def _fitting_sample(problem: Problem) -> _Sample | None:
    direct = problem.blocks[0].direct
    if len(problem.blocks) > 1 or problem.composite or problem.linear is not None:
        return None
    if not (direct and direct.of_singular_values and direct.tracking(spread(0.0, problem.blocks[0].shape))):
        return None
    sample = _sample_of(problem)
    return sample if sample and sample.entries.size else None


def _cost(problem: Problem, measured: bool) -> Cost | None:
    sample = problem.remembered(_fitting_sample)
    return sample and Cost(
        costs.OVERHEAD + costs.READ * partial_svd.FIRST_WIDTH * sample.entries.size, EASY_STEPS
    )


class _SparsePlusLowRank:
    """What a subspace iteration asks of a matrix."""

    # NumPy then leaves `dense @ self` to this class.
    __array_ufunc__ = None

    def __init__(self, sparse: Sparse, transposed: Sparse, left: Array, right: Array) -> None:
        self.sparse, self.transposed, self.shape = sparse, transposed, sparse.shape
        self.left, self.right = left, right

    def __matmul__(self, other: Array) -> Array:
        return SparseRows(self.sparse).times(other) + self.left @ (self.right @ other)

    def __rmatmul__(self, other: Array) -> Array:
        return SparseRows(self.transposed).times(other.T).T + (other @ self.left) @ self.right

    def __array__(self, *_: object, **__: object) -> Array:
        return self.sparse + self.left @ self.right


class _Point(NamedTuple):
    """left @ right, and the loss's argument there."""

    left: Array
    right: Array
    argument: Array

    def beyond(self, earlier: _Point, weight: float) -> _Point:
        if not weight:
            return self
        left = np.hstack([(1 + weight) * self.left, -weight * earlier.left])
        argument = self.argument + weight * (self.argument - earlier.argument)
        return _Point(left, np.vstack([self.right, earlier.right]), argument)


def _coordinates(new: _Point, ahead: _Point, last: Array) -> tuple[Array, Array, Array]:
    """In one orthonormal basis of their rows. Differences of Gram products would lose half the digits.

    `last` is the left factor of a point whose right one leads that of `ahead`.
    """
    triangle = np.transpose(np.linalg.qr(np.vstack([new.right, ahead.right]).T, mode="r"))
    own, older = triangle[: len(new.right)], triangle[len(new.right) :]
    return new.left @ own, ahead.left @ older, last @ older[: last.shape[1]]


class _Steps:
    def __init__(self, sample: _Sample, penalty: Proximable, start: Array) -> None:
        import scipy.sparse as sp

        self.written = self.penalty = penalty
        self.sample, self.subspace, self.momentum = sample, Subspace(start), Momentum()
        rows, columns = sample.entries.along
        pointers = np.searchsorted(rows, np.arange(len(start) + 1)).astype(columns.dtype)
        self.pattern = sp.csr_array((np.arange(columns.size), columns, pointers), start.shape)
        self.transposed = self.pattern.T.tocsr()
        self.by_column = self.transposed.data
        found = Triplets(start[:, :0], np.zeros(0), start[:0])
        if start.any():
            found = partial_svd.surviving_triplets(start, lambda v: v * (v > ROUNDING * v[0]))
        self.point = self.previous = self._point(
            found, found.values * (found.values > ROUNDING * found.values[:1])
        )
        # On matrices of low rank the loss curves about as it does on average.
        curvature = np.sum(sample.gain**2 * sample.loss.curvature(self.point.argument)) / start.size
        self.constant = sample.ridge + float(curvature) if 0 < curvature < math.inf else 1.0
        self.count, self.squares = 0, 0.0

    def _point(self, found: Triplets, values: Array) -> _Point:
        kept, sample = np.flatnonzero(values[: found.values.size]), self.sample
        left, right = found.left[:, kept] * values[kept], found.right[kept]
        return _Point(left, right, sample.gain * sample.entries.sample(left, right.T) + sample.offset)

    def _descended(self, point: _Point, slopes: Array) -> Any:
        self.pattern.data = slopes * (self.sample.gain / -self.constant)
        self.transposed.data = self.pattern.data[self.by_column]
        left = (1 - self.sample.ridge / self.constant) * point.left
        return _SparsePlusLowRank(self.pattern, self.transposed, left, point.right)

    def first_factor(self) -> float:
        if not self.written.rho or self.point.left.size:
            return 1.0
        matrix = self._descended(self.point, self.sample.loss.derivative(self.point.argument))
        values = partial_svd.leading_values(matrix)
        return continuation.first_factor(self.written, -self.constant * values, 1 / self.constant)

    def restart(self, factor: float) -> None:
        """With the penalty dilated by that factor."""
        self.penalty = self.written.dilated(factor)
        self.momentum.restart()

    def step(self) -> float:
        """Returns the squared length of the move."""
        loss, ridge, penalty, self.count = self.sample.loss, self.sample.ridge, self.penalty, self.count + 1
        ahead = self.point.beyond(self.previous, self.momentum.weight)
        slopes = loss.derivative(ahead.argument)
        self.constant *= RELAXED if self.count % RELAX_EVERY == 0 else 1.0

        def shrink(values: Array) -> Array:
            return penalty.prox(values, 1 / self.constant)

        for _ in range(MOST_RAISES):
            matrix = self._descended(ahead, slopes)
            found = self.subspace.triplets(matrix, shrink)
            values = shrink(partial_svd.padded(found.values, matrix))
            point = self._point(found, values)
            new, origin, last = _coordinates(point, ahead, self.point.left)
            move, self.squares = inner(new - origin, new - origin), inner(values, values)
            bend = inner(loss.derivative(point.argument) - slopes, point.argument - ahead.argument)
            excess, allowed = bend + ridge * move, self.constant * move
            if excess <= allowed or move <= (partial_svd.EXACT**2) * self.squares:
                break
            self.constant = raised(self.constant, excess, allowed)
        value = -math.inf
        if penalty.rho:
            value = loss.value(point.argument) + ridge * self.squares / 2 + penalty.value(values)
        if not self.momentum.advance(inner(origin - new, new - last), value):
            return self.step()
        self.previous, self.point = self.point, point
        return move

    def whole(self) -> Array:
        return np.ravel(self.point.left @ self.point.right)


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    sample, direct = problem.remembered(_fitting_sample), problem.blocks[0].direct
    assert sample and direct and (penalty := direct.of_singular_values)
    steps = _Steps(sample, penalty, problem.split(start.x)[0])
    for _ in continuation.relax(1.0 if run.warm else steps.first_factor(), steps.restart, steps.step):
        yield Iterate(steps.whole(), [], check=False, settled=False)
    checks = Checks(run.tol, AIM, steps.count + FIRST_CHECK, GROWTH)
    while True:
        taken, is_due = 0, False
        while not (is_due or (taken and (taken >= min(run.stride, BATCH) or run.expired()))):
            move, taken = math.sqrt(steps.step() / (steps.squares or 1.0)), taken + 1
            is_due = checks.is_due(move, steps.count)
        certificate = yield Iterate(steps.whole(), [], taken, check=is_due)
        if is_due and certificate:
            if not move > EPSILON * math.sqrt(problem.size):
                return
            checks.record(move, steps.count, certificate.error)


SOFT_IMPUTE = Engine(
    "soft-impute",
    "the loss reads some entries and a penalty of singular values keeps few, so the matrix stays in factors",
    _cost,
    _iterate,
    compiled=True,
)
