"""A factor's update against the other one, for each kind of data."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from vsmodel.arrays import FLAT, Array, Numbers, Shape, flat, inner, is_number, spread, varies, weighted_sum
from vsmodel.kernels import factor_loops
from vsmodel.kernels.cache import kernel
from vsmodel.kernels.threads import Crew
from vsmodel.operators.sampling import for_kernel
from vsmodel.operators.sparse_rows import SparseRows, spans
from vsmodel.operators.thin import padded_zeros
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.factors.fit import Fit
from vsmodel.solvers.auto.factors.parts import Part
from vsmodel.solvers.protocol import Run

# The products cost far more than a sweep when each column meets this many times the rank in entries, so they
# serve one more sweep for each such length, up to so many.
LENGTH_PER_SWEEP, MOST_SWEEPS = 10, 6
# Dense factors overlap more, and then need more sweeps.
DENSE_LENGTH_PER_SWEEP, MOST_DENSE_SWEEPS = 3, 20
# They end sooner once the squared change is this share of the first one's (Gillis and Glineur, 2012).
SETTLED = 1e-3
# A sampled column's Gram matrix costs a sweep for every few entries.
SAMPLED_SWEEPS = 4
# So many columns are swept together, within the first-level cache.
TILE = 128


class Factor(Part):
    """One side, stored with the shared axis first."""

    tile = 1

    def __init__(self, problem: Problem, fit: Fit, side: int, x: Array, run: Run, crew: Crew) -> None:
        super().__init__(problem, fit.layouts[side], x)
        self.side, self.fit, self.run, self.crew = side, fit, run, crew
        linear, ridge = (np.ravel(own) if varies(own) else own for own in (self.linear_target, self.ridge))
        self.own = linear, ridge, self.penalty.kernel_numbers(self.value.shape)
        self.kernel = kernel(factor_loops, prox=self.penalty.prox_code(plain=True))
        self.ranges = [(0, self.value.shape[1])]
        self._prepare()
        self.weigh(fit.weights)
        self.aim_at(-fit.offset)

    def _prepare(self) -> None:
        """Lays the data out for this side, and divides its columns into `ranges`."""

    def aim_at(self, target: Numbers) -> None:
        """Sets what the product should be. It must follow each change of the weights."""

    def update(self, other: Factor, momentum: float) -> None:
        """Sweeps against the other factor, where it is ahead."""
        raise NotImplementedError

    def loss(self) -> float:
        """At the last update, less its constant."""
        raise NotImplementedError

    def _divide(self, products: Array, products_per_column: float, threads: int = 1) -> None:
        """`products` counts the multiplications with the data before each column."""
        width, ranges = len(products) - 1, spans(products, products_per_column, threads)
        # Whole tiles make the answer the same on any number of threads.
        edges = sorted({first - first % self.tile for first, _ in ranges})
        self.ranges = list(pairwise([*edges, width]))

    def _in_ranges(self, name: str, sweep: Callable[[int, int], None]) -> None:
        """Those that the time limit cuts off stay as they are."""

        def unless_expired(k: int) -> None:
            if not self.run.expired():
                sweep(*self.ranges[k])

        crew = self.crew if self.kernel.is_ready(name) else Crew()
        crew.each(unless_expired, len(self.ranges), alternate=False)

    def _sweeps_for(self, length: float) -> int:
        """If each column meets so many entries of dense data."""
        return int(min(1 + length / (LENGTH_PER_SWEEP * len(self.value)), MOST_SWEEPS))


class _SharedGram(Factor):
    """All columns have the same Gram matrix. `rows` has one for each: its right-hand side, then itself."""

    tile = TILE
    rows: Array
    sweeps: int
    # The point whose columns `rows` holds.
    _laid: Array | None = None

    @cached_property
    def swept(self) -> Array:
        """The rows with an unknown for each column."""
        bands = (band.rows for band in self.layout.bands if band.copies == 1)
        return np.array([r for rows in bands for r in range(rows.start, rows.stop)], int)

    def _with_numbers_fitted(self, other: Part) -> Array:
        """`ahead`, with the best value in each row that repeats one number, as an intercept's does."""
        start, shape = self.ahead.copy() if self.layout.tied else self.ahead, self.ahead.shape
        for r in (band.rows.start for band in self.layout.tied):
            ridge, linear = (spread(own, shape)[r, 0] for own in (self.ridge, self.linear_target))
            wanted = self.fit.weights / self.fit.gain * inner(self._mean_data, other.ahead[r]) + linear
            step = 1 / (self.gram[r, r] + ridge + FLAT)
            slope = inner(self.gram[r], start.mean(axis=1)) + ridge * start[r, 0] - wanted
            penalty = self.penalty.rearranged(partial(_entry, shape=shape, row=r))
            start[r] = penalty.prox(start[r, :1] - step * slope, step)
        return start

    @cached_property
    def _mean_data(self) -> Array:
        """What the columns are fitted to, on average."""
        target = self.fit.product.target
        assert target is not None
        return target.matrix.sum(axis=self.side) / self.value.shape[1]

    def ahead_by_column(self) -> Array:
        if self._laid is not self.ahead:
            self._laid, self.rows[:, : len(self.ahead)] = self.ahead, self.ahead.T
        return self.rows

    def _sweep(
        self, other: Part, momentum: float, multiply: Callable[[int, int], None] | None = None
    ) -> None:
        """`multiply` fills some of `rows` with the data's products."""
        new, (rank, width), self._laid = np.empty_like(self.value), self.value.shape, None
        further, figures = np.empty_like(new) if momentum else new, np.zeros((-(-width // TILE), 3))
        self.gram = self.fit.weights * other.gram_of(other.ahead)
        diagonal, couplings = self.gram.diagonal().copy(), np.zeros((rank, rank + 3))
        couplings[:, :rank] = np.diag(diagonal) - self.gram
        points, data = (
            (self.value, self._with_numbers_fitted(other), new, further),
            (self.rows, self.fit.weights / self.fit.gain),
        )
        arguments, effort = (
            (points, (couplings, diagonal, self.swept), data, self.own),
            (self.sweeps, SETTLED, momentum),
        )

        def sweep(first: int, last: int) -> None:
            if multiply:
                multiply(first, last)
            scratch, steps = padded_zeros(2 * rank + 4, TILE), 2 * self.sweeps * rank * (last - first)
            self.kernel.run("shared_gram_sweeps", steps, *arguments, scratch, effort, figures, first, last)

        self._in_ranges("shared_gram_sweeps", sweep)
        self.squared_move, lead, self.linear_terms = figures.sum(axis=0).tolist()
        self.overshoot = (lead - self.squared_move) * float(np.mean(diagonal))
        if not self.run.expired():
            self.value, self.ahead, self._laid = new, further, further

    def loss(self) -> float:
        own = 0.0 if is_number(self.linear_target, 0) else weighted_sum(self.linear_target, self.value)
        return inner(self.gram, self.gram_of(self.value)) / 2 + self.linear_terms + own


def _entry(values: Numbers, shape: Shape, row: int) -> Array:
    return spread(values, shape)[row, :1]


def _by_column(values: Numbers, fit: Fit, side: int) -> Array:
    """One number for each entry of the product, with a row for each of this side's columns."""
    full = spread(values, fit.product.shape)
    return full.T if side else full


class DenseFactor(_SharedGram):
    def _prepare(self) -> None:
        (rank, width), length = self.value.shape, self.fit.layouts[1 - self.side].shape[1]
        self.sweeps = min(1 + length // (DENSE_LENGTH_PER_SWEEP * rank), MOST_DENSE_SWEEPS)
        # BLAS has the threads.
        self._divide(np.zeros(width + 1), self.sweeps * rank**2)

    def aim_at(self, target: Numbers) -> None:
        if held := self.fit.product.target:
            self.target = held.matrix.T if self.side else held.matrix
        else:
            self.target = _by_column(target, self.fit, self.side)

    def update(self, other: Factor, momentum: float) -> None:
        self.rows = self.target @ other.ahead.T
        self._sweep(other, momentum)


class SparseFactor(_SharedGram):
    """Against a sparse matrix whose zeros count too."""

    def _prepare(self) -> None:
        target, (rank, width) = self.fit.product.target, self.value.shape
        assert isinstance(target, SparseRows)
        self.target = target.transposed if self.side else target
        # A sparse product takes several times as long for each entry.
        self.sweeps = self._sweeps_for(LENGTH_PER_SWEEP * target.matrix.nnz / width)
        self.rows = padded_zeros(width, rank)
        self._divide(self.target.matrix.indptr * float(rank), self.sweeps * rank**2 / 2, self.crew.size)

    def update(self, other: Factor, momentum: float) -> None:
        assert isinstance(other, SparseFactor)
        self._sweep(other, momentum, partial(self.target.write_times, other.ahead_by_column(), self.rows))


class WeightedFactor(Factor):
    """Dense weights give each column a Gram matrix of its own."""

    def _prepare(self) -> None:
        rank, width = self.value.shape
        self.sweeps = self._sweeps_for(self.fit.product.shape[1 - self.side] * rank)
        self._divide(np.zeros(width + 1), self.sweeps * rank**2)
        self.pairs, self.places = np.triu_indices(rank), np.zeros((rank, rank), int)
        self.places[self.pairs] = self.places.T[self.pairs] = np.arange(self.pairs[0].size)

    def weigh(self, weights: Numbers) -> None:
        self.weights = _by_column(weights, self.fit, self.side)

    def aim_at(self, target: Numbers) -> None:
        self.target = _by_column(target, self.fit, self.side) * self.weights

    def update(self, other: Factor, momentum: float) -> None:
        halves = self.weights @ (other.ahead[self.pairs[0]] * other.ahead[self.pairs[1]]).T
        self.grams, self.products = halves.take(self.places, axis=1), self.target @ other.ahead.T
        new = self.ahead.copy()
        arguments = new, self.grams, self.products, self.own

        def sweep(first: int, last: int) -> None:
            steps, scratch = 2 * self.sweeps * len(new) * (last - first), np.zeros(len(new))
            self.kernel.run("own_gram_sweeps", steps, *arguments, scratch, self.sweeps, first, last)

        self._in_ranges("own_gram_sweeps", sweep)
        self._advance(new, momentum, float(np.mean(halves[:, self.places.diagonal()])))

    def loss(self) -> float:
        value = self.value.T
        return inner(np.einsum("jab,jb->ja", self.grams, value) / 2 - self.products, value)


class SampledFactor(Factor):
    """Against some entries only."""

    def _prepare(self) -> None:
        entries, (rank, width) = self.fit.product.entries, self.value.shape
        assert entries is not None
        own = entries.transposed if self.side else entries
        self.pointers, self.order = own.by_row()
        self.partners = own.along[1][self.order]
        self.figures = np.zeros((2, width))
        self._divide(self.pointers * float(rank**2), SAMPLED_SWEEPS * rank**2, self.crew.size)

    def weigh(self, weights: Numbers) -> None:
        self.weights = flat(weights, self.order.shape)[self.order] if varies(weights) else float(weights)

    def aim_at(self, target: Numbers) -> None:
        self.target = flat(target, self.order.shape)[self.order]
        if not (self.fit.biases or self.fit.robust):
            # It is never aimed again.
            del self.order

    def update(self, other: Factor, momentum: float) -> None:
        new, rows, rank = self.ahead.copy(), for_kernel(other.ahead.T), len(self.ahead)
        data, work = (self.pointers, self.partners, self.weights, self.target), self.partners.size * rank**2

        def sweep(first: int, last: int) -> None:
            arguments = new, rows, data, self.own, np.zeros((rank + 2, rank)), self.figures, SAMPLED_SWEEPS
            self.kernel.run("sampled_sweeps", work, *arguments, first, last)

        self._in_ranges("sampled_sweeps", sweep)
        self._advance(new, momentum, float(np.mean(self.figures[1])))

    def loss(self) -> float:
        return float(np.sum(self.figures[0]))
