"""A loss of some entries of a matrix, biases, ridges, and a penalty of its singular values: accelerated
soft-impute (Mazumder, Hastie and Tibshirani, 2010). The iterate stays in factors, and its gradient step is
sparse plus low rank, so an iteration never touches the whole matrix.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from vsmodel.arrays import EPSILON, Array, inner, is_number, weighted_squares
from vsmodel.atoms import partial_svd
from vsmodel.atoms.partial_svd import Subspace, Triplets
from vsmodel.operators.sampling import Entries
from vsmodel.operators.sparse_rows import SparseRows
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.factors.parts import Bias
from vsmodel.solvers.auto.factors.shifts import find_shifts
from vsmodel.solvers.auto.prox_gradient import EASY_STEPS, RELAX_EVERY, RELAXED
from vsmodel.solvers.auto.soft_impute.sample import find_sample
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
# The first steps favour the entries that are read, so the loss curves so many times its average along them.
FIRST_BEND = 2.0
# An error of so many times the move comes from a singular value that the steps have missed.
UNEXPLAINED = 30.0


def _cost(problem: Problem, measured: bool) -> Cost | None:
    sample = problem.remembered(find_sample)
    return sample and Cost(
        costs.OVERHEAD + costs.READ * partial_svd.FIRST_WIDTH * sample.entries.size, EASY_STEPS
    )


class _SparsePlusLowRank:
    """What a subspace iteration asks of a matrix."""

    # NumPy then leaves `dense @ self` to this class.
    __array_ufunc__ = None

    def __init__(self, entries: Entries, sparse: SparseRows, left: Array, right: Array) -> None:
        self.entries, self.sparse, self.shape = entries, sparse, entries.shape
        self.left, self.right = left, right

    def __matmul__(self, other: Array) -> Array:
        return self.sparse.times(other) + self.left @ (self.right @ other)

    def __rmatmul__(self, other: Array) -> Array:
        own = self.entries.transposed.times(self.sparse.matrix.data, other.T)
        return own.T + (other @ self.left) @ self.right

    def __array__(self, *_: object, **__: object) -> Array:
        return self.sparse.matrix + self.left @ self.right


class _Point(NamedTuple):
    """left @ right, and the loss's argument there without the biases."""

    left: Array
    right: Array
    argument: Array

    def beyond(self, earlier: _Point, weight: float) -> _Point:
        if not weight:
            return self
        left = np.hstack([(1 + weight) * self.left, -weight * earlier.left])
        argument = self.argument + weight * (self.argument - earlier.argument)
        return _Point(left, np.vstack([self.right, earlier.right]), argument)


def _moves(new: _Point, ahead: _Point, last: Array) -> tuple[float, float]:
    """The squared step from `ahead`, and the overshoot. `last` is the left factor that leads that of `ahead`.

    The rows of `new` are orthonormal, and the older ones are split along and across them. Differences of Gram
    products would lose half the digits.
    """
    along = ahead.right @ new.right.T
    across, count = ahead.right - along @ new.right, last.shape[1]
    weighted, back = ahead.left @ (across @ across.T), ahead.left @ along - new.left
    move = inner(back, back) + max(inner(weighted, ahead.left), 0.0)
    return move, inner(back, new.left - last @ along[:count]) - inner(weighted[:, :count], last)


class _Steps:
    def __init__(self, problem: Problem, x: Array) -> None:
        import scipy.sparse as sp

        sample = problem.remembered(find_sample)
        assert sample is not None
        self.problem, self.sample, self.penalty = problem, sample, sample.penalty
        start = problem.split(x)[sample.block]
        self.subspace, self.momentum = Subspace(start), Momentum()
        rows, columns = sample.entries.along
        pointers = np.searchsorted(rows, np.arange(len(start) + 1)).astype(columns.dtype)
        self.pattern = SparseRows(sp.csr_array((np.zeros(columns.size), columns, pointers), start.shape))
        self.biases = [Bias(problem, i, own, sample.loss.steepest, x) for i, own in sample.biases.items()]
        self.biases.sort(key=lambda bias: bias.value.size)
        self.shifts, self.lift = list(find_shifts(self.biases)), sum(b.effect(b.value) for b in self.biases)
        found = Triplets(start[:, :0], np.zeros(0), start[:0])
        if start.any():
            found = partial_svd.surviving_triplets(start, lambda v: v * (v > ROUNDING * v[0]))
        self.point = self.previous = self._point(
            found, found.values * (found.values > ROUNDING * found.values[:1])
        )
        curvature = np.sum(sample.gain**2 * sample.loss.curvature(self._biased(self.point))) / start.size
        self.constant = sample.ridge + FIRST_BEND * float(curvature) if 0 < curvature < math.inf else 1.0
        self.count, self.squares = 0, 0.0

    def _point(self, found: Triplets, values: Array) -> _Point:
        kept, sample = np.flatnonzero(values[: found.values.size]), self.sample
        left, right = found.left[:, kept] * values[kept], found.right[kept]
        own = sample.entries.sample(left, right.T)
        return _Point(left, right, (own if is_number(sample.gain, 1) else sample.gain * own) + sample.offset)

    def _biased(self, point: _Point) -> Array:
        return point.argument + self.lift if self.biases else point.argument

    def _fit_biases(self, point: _Point) -> float:
        """Each in turn minimises a parabola above the loss. Returns the squared move, as the matrix's."""
        loss = self.sample.loss
        for shift in self.shifts:
            shift.make()
        before = loss.derivative(self._biased(point)) / loss.steepest
        residual = before.copy()
        for bias in self.biases:
            bias.update(residual, 0.0)
        self.lift = sum(bias.effect(bias.value) for bias in self.biases)
        return weighted_squares(loss.steepest, residual - before) / self.constant

    def _descended(self, point: _Point, slopes: Array) -> Any:
        self.pattern.matrix.data = slopes * (self.sample.gain / -self.constant)
        left = (1 - self.sample.ridge / self.constant) * point.left
        return _SparsePlusLowRank(self.sample.entries, self.pattern, left, point.right)

    def first_factor(self) -> float:
        if not self.sample.penalty.rho or self.point.left.size:
            return 1.0
        if self.biases:
            self._fit_biases(self.point)
        matrix = self._descended(self.point, self.sample.loss.derivative(self._biased(self.point)))
        values = partial_svd.leading_values(matrix)
        return continuation.first_factor(self.sample.penalty, -self.constant * values, 1 / self.constant)

    def restart(self, factor: float) -> None:
        """With the penalty dilated by that factor."""
        self.penalty = self.sample.penalty.dilated(factor)
        self.momentum.restart()

    def step(self) -> float:
        """Returns the squared length of the move."""
        loss, ridge, penalty, self.count = self.sample.loss, self.sample.ridge, self.penalty, self.count + 1
        ahead = self.point.beyond(self.previous, self.momentum.weight)
        of_biases = self._fit_biases(ahead) if self.biases else 0.0
        slopes = loss.derivative(self._biased(ahead))
        self.constant *= RELAXED if self.count % RELAX_EVERY == 0 else 1.0

        def shrink(values: Array) -> Array:
            return penalty.prox(values, 1 / self.constant)

        for _ in range(MOST_RAISES):
            matrix = self._descended(ahead, slopes)
            found = self.subspace.triplets(matrix, shrink)
            values = shrink(partial_svd.padded(found.values, matrix))
            point = self._point(found, values)
            (move, overshoot), self.squares = _moves(point, ahead, self.point.left), inner(values, values)
            bend = inner(loss.derivative(self._biased(point)) - slopes, point.argument - ahead.argument)
            excess, allowed = bend + ridge * move, self.constant * move
            if excess <= allowed or move <= (partial_svd.EXACT**2) * self.squares:
                break
            self.constant = raised(self.constant, excess, allowed)
        value = -math.inf
        if penalty.rho:
            value = loss.value(self._biased(point)) + ridge * self.squares / 2 + penalty.value(values)
            value += sum(bias.own_terms(bias.value) for bias in self.biases)
        if not self.momentum.advance(overshoot, value):
            return self.step()
        self.previous, self.point = self.point, point
        return move + of_biases

    def size(self) -> float:
        """The squared length of the point, in the measure of its moves."""
        lifted = weighted_squares(self.sample.loss.steepest, self.lift) if self.biases else 0.0
        return self.squares + lifted / self.constant

    def whole(self) -> Array:
        x = np.empty(self.problem.size)
        parts = self.problem.split(x)
        np.matmul(self.point.left, self.point.right, out=parts[self.sample.block])
        for bias in self.biases:
            bias.write(bias.value, parts)
        return x


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    steps = _Steps(problem, start.x)
    for _ in continuation.relax(1.0 if run.warm else steps.first_factor(), steps.restart, steps.step):
        yield Iterate(steps.whole(), [], check=False, settled=False)
    checks = Checks(run.tol, AIM, steps.count + FIRST_CHECK, GROWTH)
    while True:
        taken, is_due = 0, False
        while not (is_due or (taken and (taken >= min(run.stride, BATCH) or run.expired()))):
            move, taken = math.sqrt(steps.step() / (steps.size() or 1.0)), taken + 1
            is_due = checks.is_due(move, steps.count)
        certificate = yield Iterate(steps.whole(), [], taken, check=is_due)
        if is_due and certificate:
            steps.subspace.is_doubted = certificate.error > UNEXPLAINED * move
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
