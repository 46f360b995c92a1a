"""The Hessian of a factorisation's misfit, laid out in single precision for many products in a row."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import Array, ratio, varies
from vsmodel.kernels import misfit_loops
from vsmodel.kernels.cache import kernel
from vsmodel.kernels.threads import Crew, available_cores
from vsmodel.operators.data_rows import DataRows
from vsmodel.operators.sparse_rows import PRODUCTS_PER_STEP, PRODUCTS_PER_THREAD, spans
from vsmodel.operators.thin import padded, padded_width, tall_inner
from vsmodel.problem.factor_layout import Layout, layouts_of
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import Trace

# So many rows are summed before their total passes to double precision.
TILE = 128
# The product with the data cancels against the fit's. While the data, scaled as the Hessian is, has a norm
# below the first number, the error stays below the second share of the Hessian's norm.
LARGEST_NORM, ERROR = 16.0, 1e-6
# Directions that overlap an eigenvector by no more than this take a hundredth of its weight with them.
OVERLAP = 0.1


def _packed(tall: Array) -> Array:
    return padded(tall, np.float32).ravel()


def _by_copies(layout: Layout, factor: Array, power: float) -> Array:
    """In place. A vector holds a repeated number over the root of its copies, which keeps its length."""
    for band in layout.tied:
        factor[band.rows] *= band.copies**power
    return factor


def _by_component(first: Array, second: Array) -> Array:
    return tall_inner(first, second).diagonal()


def _single(target: DataRows, gain: float) -> Array:
    values = target.matrix if varies(target.matrix) else target.entries
    return np.multiply(values, gain, out=np.empty_like(values, np.float32))


class _Side:
    """One factor with the shared axis last. Its moves are held in `units`, one for each component."""

    def __init__(
        self, factor: Array, scales: Array, units: Array, diagonal: Array, target: DataRows, entries: Array
    ) -> None:
        """`entries` replace the target's own."""
        rank, matrix = len(units), target.matrix
        self.gram, self.units, self.overlap = tall_inner(factor, factor), units, np.zeros((rank, rank))
        self.norms, self.shape = np.sqrt(self.gram.diagonal()), (rank, padded_width(rank, np.float32))
        self.factor = _packed(factor / np.where(self.norms > 0, self.norms, 1.0))
        self.scales, self.diagonal = _packed(scales / units), _packed(diagonal)
        self.move = _packed(np.broadcast_to(0.0, factor.shape))
        # BLAS multiplies dense data, and the kernel then gets a sparse matrix with no entries.
        self.dense = entries if varies(matrix) else None
        nothing = np.zeros(len(factor) + 1, np.int32), np.zeros(0, np.int32), np.zeros(0, np.float32)
        self.matrix = nothing if varies(matrix) else (matrix.indptr, matrix.indices, entries)
        self.ranges = spans(self.matrix[0] * float(rank), 2.0 * rank**2)

    def take(self, vector: Array) -> None:
        """Notes the move, and its products with the factor."""
        sums, overlap = np.empty(math.prod(self.shape), np.float32), np.zeros(self.shape)
        arrays = vector, self.scales, self.factor, self.move, sums, overlap
        kernel(misfit_loops).run("take_move", math.inf, *arrays, TILE)
        self.overlap = overlap[:, : len(overlap)] * np.outer(self.units, self.norms)

    def calls(self, other: _Side, gain: float, vector: Array, out: Array) -> list[tuple[object, ...]]:
        """The kernel's arguments for each range of rows."""
        own = gain * other.gram * np.outer(self.units, self.units)
        across = gain * (other.overlap + other.overlap.T) * np.outer(self.norms, self.units)
        dense = other.move, self.move, _packed(own), self.factor, _packed(across)
        entrywise = self.scales, self.diagonal, vector
        return [(out, self.matrix, dense, entrywise, self.shape, *ends) for ends in self.ranges]


class MisfitHessian:
    """S (H + D) S, for diagonal S and D. It acts on vectors of its own, whose entries are x's and padding.

    Each factor has a thread, until `close`.
    """

    error = ERROR

    def __init__(
        self, problem: Problem, layouts: Sequence[Layout], sides: Sequence[_Side], gain: float, scales: Array
    ) -> None:
        self.problem, self.layouts, self.sides, self.gain, self.scales = problem, layouts, sides, gain, scales
        products = sides[0].matrix[2].size * sides[0].shape[0]
        self._crew = Crew(available_cores() if products > PRODUCTS_PER_THREAD else 1)

    def close(self) -> None:
        self._crew.close()

    def _halves(self, vector: Array) -> list[Array]:
        return np.split(vector, [self.sides[0].move.size])

    def packed(self, values: Array) -> Array:
        """A vector of its own with these entries."""
        parts = self.problem.split(values)
        return _packed(np.hstack([_by_copies(own, own.laid(parts, 0), -0.5) for own in self.layouts]).T)

    def _trades(self) -> Array:
        """Each component's unit move that raises one factor as it lowers the other. Zero if that is held."""
        sizes = np.zeros((2, self.sides[0].shape[1]))
        sizes[:, : self.sides[0].shape[0]] = [side.norms / side.units for side in self.sides]
        shares = (ratio(sizes, sizes.max(axis=0)) * [[1], [-1]]).astype(np.float32)
        halves, is_held = [], np.zeros(shares.shape[1], bool)
        for side, own in zip(self.sides, shares, strict=True):
            is_fixed = side.scales == 0
            is_held[np.flatnonzero(is_fixed & (side.factor != 0)) % own.size] = True
            halves.append((side.factor / (side.scales + is_fixed)).reshape(-1, own.size) * own)
        trades = np.vstack(halves)
        trades *= ratio(~is_held, np.sqrt(_by_component(trades, trades)))
        return trades

    def without_trades(self, start: Array, harmless: float) -> Array:
        """Less its part along the flat trades of size, on which Lanczos would spend half its steps."""
        trades = self._trades()
        # Each changes the gradient in its own component alone, so one product serves all.
        image = self.product(trades.ravel()).reshape(trades.shape)
        bends = _by_component(trades, image)
        image -= bends * trades
        # This bounds the overlap with any eigenvector whose value is below -harmless.
        is_apart = np.sqrt(_by_component(image, image)) < OVERLAP * (harmless + bends)
        return start - np.ravel(trades * (is_apart * _by_component(trades, start.reshape(trades.shape))))

    def direction(self, vector: Array) -> Array:
        """S times the vector, as a move of x."""
        out = np.zeros(self.problem.size)
        for layout, half in zip(self.layouts, self._halves(vector), strict=True):
            factor = half.reshape(layout.shape[1], -1).T[: layout.shape[0]].astype(float)
            layout.write(_by_copies(layout, factor, 0.5), self.problem.split(out), 0)
        return out * self.scales

    def product(self, vector: Array) -> Array:
        out, sides = np.empty_like(vector), self.sides
        given, images = self._halves(vector), self._halves(out)
        for side, half in zip(sides, given, strict=True):
            side.take(half)
        calls = [own for k in (0, 1) for own in sides[k].calls(sides[1 - k], self.gain, given[k], images[k])]
        self._crew.each(lambda k: kernel(misfit_loops).run("respond", math.inf, *calls[k]), len(calls), False)
        for side, other, image in zip(sides, sides[::-1], images, strict=True):
            if side.dense is not None:
                image += side.scales * np.ravel(side.dense @ other.move.reshape(-1, side.shape[1]))
        for layout, image in zip(self.layouts, images, strict=True):
            for band in layout.tied:
                copies = image.reshape(band.copies, -1)[:, band.rows]
                copies[:] = copies.mean(dtype=float)
        return out


def misfit_hessian(problem: Problem, trace: Trace, diagonal: Array, scales: Array) -> MisfitHessian | None:
    """None unless the term is the misfit of a product of all the unknowns that repays the kernel, and single
    precision is enough for it.
    """
    last = trace.steps[-1]
    if not ((target := last.target) and len(last.blocks) == len(problem.blocks)):
        return None
    steps = target.entries.size * trace.inputs[0].shape[1] / PRODUCTS_PER_STEP
    if not (kernel(misfit_loops).repays(steps) and (found := layouts_of(trace.term, last))):
        return None
    (layouts, number), gain, size = found, 2 * float(trace.slope), math.sqrt(target.squares)
    laid = [_by_copies(layout, layout.laid(problem.split(scales)), 0.5).T for layout in layouts]
    laid[0] *= number
    (left, right), weight = (np.max(np.abs(own), axis=0) for own in laid), gain * size
    if not 0 < weight * np.max(left * right) <= LARGEST_NORM:
        return None
    # In these units the data enters with a norm of one, so that no number is far from that.
    unit = np.where(left > 0, left, ratio(1 / weight, right, 1 / math.sqrt(weight)))
    units, factors = (unit, 1 / (weight * unit)), (trace.inputs[0], trace.inputs[1].T)
    diagonals = [layout.laid(problem.split(diagonal * scales**2), 0).T for layout in layouts]
    targets = target, target.transposed
    entries = [_single(target, -1 / size)]
    entries.append(entries[0].T if varies(target.matrix) else _single(targets[1], -1 / size))
    sides = list(map(_Side, factors, laid, units, diagonals, targets, entries))
    return MisfitHessian(problem, layouts, sides, gain, scales)
