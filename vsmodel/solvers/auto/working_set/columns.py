"""A growing set of lines, with their columns and Gram matrices."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property

import numpy as np

from vsmodel.arrays import (
    FLAT,
    Array,
    Numbers,
    Sparse,
    add_up,
    average,
    highest,
    inner,
    lowest,
    magnitude,
    nonzeros,
    ratio,
    varies,
)
from vsmodel.operators.algebra import Chain, Scale
from vsmodel.operators.base import Operator
from vsmodel.operators.matrix import MatrixProduct
from vsmodel.operators.selection import Broadcast
from vsmodel.problem.design import Design
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.working_set.factor import Factor
from vsmodel.solvers.auto.working_set.stores import DenseStore, SparseStore, Store, StreamedStore
from vsmodel.solvers.certificate.tolerances import WELL_CONDITIONED

# Gram matrices are kept in single precision from this many entries of data on.
SINGLE_FROM = 1e6
# Numbers within this factor of one, and their squares, are far from the limits of single precision.
SINGLE_RANGE = 1e12
# Up to this many lines, the whole Gram matrix costs about as much as the passes that would select from it.
MOST_STREAMED = 128
# From this many lines for each row on, sweeps through the columns beat those through the Gram matrix.
WIDE = 1.5
# The multiply-adds of one band of a Gram matrix: a fraction of a second.
BAND_WORK = 5e9
# Centring takes this share of a mean's square, which leaves more than the Gram matrix's rounding.
CENTRED_SHARE: dict[type, float] = {np.float32: 1 - 1e-4, np.float64: 1 - 1e-12}
# A step's overhead costs about this many of the multiply-adds in a Gram matrix.
STEP_WORK = 1e7
# A product in a pass waits for memory, and costs about this many of those in a Gram matrix.
PASS_SLOWDOWN = 50
# The Hessian is at least a share of the one with old curvatures. The certificate uses shares down to this.
LEAST_SHARE = 0.005
# A rounded copy shortens a pass if the matrix is too large for the processor's cache. It must have so few
# rows that the bound on the error is of use.
ROUGH_FROM, MOST_ROUGH_ROWS = 1.5e6, 10_000

# Each loss's, by its place among the smooth terms.
Curvatures = Sequence[Numbers] | Mapping[int, Numbers]


class WorkingSet:
    """Keeps the columns that it has fetched, so the big matrix is read once per column."""

    def __init__(self, problem: Problem, design: Design, may_stream: bool = True) -> None:
        self.design, self.signature = design, _signature(problem)
        terms = design.terms
        # Coupled tasks take so many products that copying the columns repays itself.
        is_narrow = design.lines <= MOST_STREAMED and not (design.is_coupled and design.tasks > 1)
        self.is_whole = may_stream and is_narrow and design.has_row_blocks
        self.is_sparse = all(term.is_sparse for term in terms.values())
        self.lines = np.arange(design.lines if self.is_whole else 0)
        self.outside = np.full(design.lines, not self.is_whole)
        # The positions in x of the lines' entries, task by task.
        self.index = design.entries_of(self.lines)
        # Single precision halves the cost of the Gram matrix and its sweeps. Gradients stay in double,
        # so each step corrects the last one's rounding.
        operators = [operator for term in terms.values() for operator in term.parts.values()]
        scales = [
            *(problem.smooth[k].weight for k in terms),
            *(magnitude(term.gain) for term in terms.values()),
        ]
        is_single = (
            sum(operator.entries for operator in operators if not operator.sparse) >= SINGLE_FROM
            and not (self.is_whole and all(problem.smooth[k].is_least_squares for k in terms))
            and all(
                1 / SINGLE_RANGE < highest(scale) < SINGLE_RANGE
                for scale in (*scales, *(operator.column_squares for operator in operators))
            )
        )
        self.precision: type = np.float32 if is_single else np.float64
        self.stores: dict[int, Store] = {}
        for k, term in terms.items():
            if self.is_whole:
                self.stores[k] = StreamedStore(term)
            else:
                self.stores[k] = (
                    SparseStore(term.rows)
                    if term.is_sparse
                    else DenseStore(term.rows, design.lines, self.precision)
                )
        self.factor, self.is_sampled = Factor(), False
        # The losses' curvatures that the Gram matrices are formed with, by term.
        self.curvatures: dict[int, Numbers] = {}
        # One for each task, until their weights are known to agree.
        is_shared = all(
            problem.smooth[k].is_least_squares and not varies(problem.smooth[k].weight) and not varies(t.gain)
            for k, t in terms.items()
        )
        self.gram_count = 1 if is_shared else design.tasks
        self._weights: dict[int, Numbers] = {}
        self._centred: Collection[int] = ()
        self._grams, self._formed = np.zeros((1, 0, 0)), 0

    def serves(self, problem: Problem) -> bool:
        """Whether the problem has the same columns, as when only a penalty's parameter changed."""
        if problem.design is self.design:
            return True
        other = _signature(problem)
        same = (
            a is b or (isinstance(a, float | tuple) and isinstance(b, float | tuple) and a == b)
            for a, b in zip(self.signature, other, strict=False)
        )
        return len(other) == len(self.signature) and all(same)

    def add(self, lines: Array) -> None:
        lines = np.sort(lines)
        for k, store in self.stores.items():
            for columns, count in self.design.terms[k].pieces(lines):
                store.append(columns, count)
        self.lines = np.concatenate([self.lines, lines])
        self.index, self.outside[lines] = self.design.entries_of(self.lines), False

    def keep(self, kept: Array) -> Array:
        """Shrinks the set to where `kept` is true, and returns each line's old place.

        The last lines fill the holes, so little is copied.
        """
        size, count = kept.size, nonzeros(kept)
        holes, fillers = np.flatnonzero(~kept[:count]), count + np.flatnonzero(kept[count:])
        self.outside[self.lines[~kept]] = True
        order = np.arange(count)
        order[holes] = fillers
        self.lines = self.lines[order]
        self.index = self.design.entries_of(self.lines)
        for store in self.stores.values():
            store.rearrange(order)
        if self._formed != size:
            self._forget()
            return order
        self._grams[:, holes, :size] = self._grams[:, fillers, :size]
        self._grams[:, :count, holes] = self._grams[:, :count, fillers]
        places = np.where(kept, np.arange(size), -1)
        places[fillers], self._formed = holes, count
        self.factor.renumber(places)
        return order

    def places_of(self, lines: Array) -> Array:
        if self.is_whole:
            return lines
        places = np.empty(self.design.lines, np.intp)
        places[self.lines] = np.arange(self.lines.size)
        return places[lines]

    def use_double_precision(self) -> None:
        if self.precision is not np.float64:
            self.precision = np.float64
            self._forget()

    def _forget(self) -> None:
        self._formed = 0
        self.factor.clear()

    def arguments(self, problem: Problem, x: Array) -> list[Array]:
        """Each smooth term's affine map at x, which is zero outside the set."""
        found = []
        for k, term in enumerate(problem.smooth):
            if k in self.stores and not self.is_whole:
                images = self.stores[k].images(x[self.index].reshape(self.design.tasks, -1))
                found.append(self.design.terms[k].shaped(images) + term.maps[0].offset)
            else:
                found.append(term.maps[0](problem.split(x)))
        return found

    def gradient(self, slopes: list[Array], first: int) -> Array:
        """Of the terms with columns, on the set's lines from the `first` on."""
        terms = self.design.terms
        return add_up(
            store.sums(terms[k].by_task(terms[k].gained(slopes[k])), first)
            for k, store in self.stores.items()
        ).ravel()

    def weigh(self, curvatures: Curvatures, may_sample: bool = False, centred: Collection[int] = ()) -> None:
        """From now on, the Gram matrices are formed with these curvatures of the smooth terms.

        The columns of the `centred` terms lose their weighted means.
        """
        self._forget()
        self._centred = centred
        self.is_sampled = sum(store.sample(may_sample) for store in self.stores.values()) > 0
        self.curvatures = {k: curvatures[k] for k in self.stores}
        self._weights = {k: term.row_weights(curvatures[k]) for k, term in self.design.terms.items()}
        self.gram_count = max(
            (len(weights) for weights in self._weights.values() if varies(weights)), default=1
        )

    def drift(self, curvatures: Curvatures) -> float:
        """By what share, in root mean square, these differ from those of the Gram matrices."""
        held, worst = self.curvatures, 0.0
        for k in self.stores:
            if k not in held:
                return math.inf
            if held[k] is not curvatures[k]:
                total, change = held[k] + curvatures[k] + FLAT, held[k] - curvatures[k]
                worst = max(worst, 2 * math.sqrt(average(change * change / total) / average(total)))
        return worst

    @property
    def gram_price(self) -> float:
        """What new Gram matrices cost, in proximal Newton steps."""
        size, rows = self.lines.size, sum(term.rows for term in self.design.terms.values())
        return rows * size**2 / (STEP_WORK + PASS_SLOWDOWN * rows * size)

    @cached_property
    def suits_rough_passes(self) -> bool:
        design = self.design
        if design.entries < ROUGH_FROM or design.tasks > 1 or self.is_sparse or self.is_whole:
            return False
        return all(term.rows <= MOST_ROUGH_ROWS for term in design.terms.values())

    def exact_grams(self, exact: Curvatures) -> Array:
        held = self.curvatures
        if self.is_sampled or not all(k in held and np.array_equal(held[k], exact[k]) for k in self.stores):
            self.weigh(exact)
        return self.grams()

    def decrement(self, shifts: Array, gradient: Array, exact: Curvatures) -> float | None:
        """gᵀH⁻¹g or more where `shifts`, the rest of H's diagonal, are finite.

        None unless H is safely definite. If each curvature is at least a share of the one in the Gram matrix,
        and no shift is negative, H is at least that share of the matrix whose factor is kept.
        """
        held, share = self.curvatures, 0.0
        if held and not self.is_sampled:
            share = min(
                1.0, *(1.0 if w is exact[k] else lowest(ratio(exact[k], w, 1.0)) for k, w in held.items())
            )
        is_bounded = share == 1 or (share >= LEAST_SHARE and shifts.min() >= 0)
        grams, share = (self.grams(), share) if is_bounded else (self.exact_grams(exact), 1.0)
        if not self.factor.fit(grams[0], shifts) > WELL_CONDITIONED:
            return None
        return inner(gradient, self.factor.solve(gradient)) / share

    def grams(self) -> Array:
        """The sum of BᵀWB over the terms, in the top left corners: one for each task, or one for all."""
        if self._formed != self.lines.size:
            self.form_grams(lambda: False)
        return self._grams

    def form_grams(self, expired: Callable[[], bool]) -> bool:
        """In bands of rows, so that Ctrl-C and time limits act. False if the time ran out first."""
        size, done, old = self.lines.size, self._formed, self._grams
        if size == done:
            return True
        if size > old.shape[1] or len(old) != self.gram_count or old.dtype != self.precision:
            room = min(size + size // 2, self.design.lines)
            grams: Array = np.empty((self.gram_count, room, room), self.precision)
            if done:
                grams[:, :done, :done] = old[:, :done, :done]
            self._grams = grams
        means = [self._means(k) for k in self._centred]
        work = 0 if self.is_whole else sum(store.matrix.size for store in self.stores.values())
        height = math.ceil(BAND_WORK / (1 + work))
        for first in range(done, size, height):
            last = min(first + height, size)
            for task, gram in enumerate(self._grams):
                if (first > done or task) and expired():
                    return False
                band = add_up(
                    self.stores[k].products(w[task % len(w)] if varies(w) else w, first, last, self.precision)
                    for k, w in self._weights.items()
                )
                for mean in means:
                    band -= np.outer(mean[first:last], mean[:last])
                gram[first:last, :last], gram[:first, first:last] = band, band[:, :first].T
            self._formed = last
        return True

    def short_root(self) -> Array | None:
        """R such that RRᵀ is the one Gram matrix, if the set has far more lines than the data has rows."""
        rows = sum(term.rows for term in self.design.terms.values())
        if self.lines.size < WIDE * rows or self.design.tasks > 1 or self._centred or self.is_whole:
            return None
        roots = [self.stores[k].root(weights, self.precision) for k, weights in self._weights.items()]
        return roots[0] if len(roots) == 1 else np.hstack(roots)

    def _means(self, k: int) -> Array:
        """Of a term's columns, scaled so that centring takes their outer product off its Gram matrix."""
        weights = self._weights[k]
        assert varies(weights)
        return self.stores[k].sums(weights)[0] * math.sqrt(CENTRED_SHARE[self.precision] / weights.sum())

    def stacked(self) -> Sparse:
        """All terms' columns as one sparse matrix."""
        import scipy.sparse as sp

        matrices = [store.matrix for store in self.stores.values()]
        return matrices[0] if len(matrices) == 1 else sp.vstack(matrices, "csc")


def _signature(problem: Problem) -> list[object]:
    """What the columns depend on. Data counts by identity, numbers by value."""
    parts: list[object] = [tuple(block.shape for block in problem.blocks)]
    for term in problem.smooth:
        parts.append((term.is_entrywise, term.is_least_squares, bool(term.affine)))
        for i, operator in term.maps[0].parts.items() if not term.is_entrywise else ():
            parts += [(i,), *map(_identity, operator.factors if isinstance(operator, Chain) else [operator])]
    return parts


def _identity(operator: Operator) -> object:
    if isinstance(operator, Broadcast):
        return operator.in_shape, operator.out_shape
    if isinstance(operator, MatrixProduct):
        return operator.factor, operator.axis
    return operator.diagonal if isinstance(operator, Scale) else operator
