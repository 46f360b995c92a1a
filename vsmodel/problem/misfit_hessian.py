"""The Hessian of a sparse factorisation, laid out for many products in a row."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from vsmodel.arrays import Array, ratio
from vsmodel.kernels import misfit_loops
from vsmodel.kernels.cache import kernel
from vsmodel.kernels.threads import Crew, available_cores
from vsmodel.operators.sparse_rows import PRODUCTS_PER_STEP, PRODUCTS_PER_THREAD, SparseRows, spans
from vsmodel.operators.thin import padded, padded_width, tall_inner
from vsmodel.problem.factor_layout import Layout, layouts_of
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import Trace

# So many rows are summed before their total passes to double precision.
TILE = 128
# The product with the data cancels against the fit's. Single precision serves while the data, scaled as the
# Hessian is, has a norm below this, and leaves an error of that share of the Hessian's norm.
LARGEST_SINGLE_NORM, SINGLE_ERROR = 16.0, 1e-6


class _Side:
    """One factor with the shared axis last. Its moves are held in `units`, one for each component."""

    def __init__(self, factor: Array, scales: Array, units: Array, diagonal: Array, kind: DTypeLike) -> None:
        self.gram, self.units = tall_inner(factor, factor), units
        self.norms, self.shape = np.sqrt(self.gram.diagonal()), (len(units), padded_width(len(units), kind))
        arrays = factor / np.where(self.norms > 0, self.norms, 1.0), scales / units, diagonal
        self.factor, self.scales, self.diagonal = (padded(own, kind).ravel() for own in arrays)
        self.move, self.overlap = padded(diagonal, kind).ravel(), np.zeros(self.gram.shape)

    def aim_at(self, target: SparseRows, gain: float) -> None:
        matrix, entries = target.matrix, np.empty(target.matrix.nnz, self.move.dtype)
        self.matrix = matrix.indptr, matrix.indices, np.multiply(matrix.data, gain, out=entries)
        self.ranges = spans(matrix.indptr * float(self.shape[0]), 2.0 * self.shape[0] ** 2)

    def take(self, vector: Array) -> None:
        """Notes the move, and its products with the factor."""
        sums, overlap = np.empty(math.prod(self.shape), vector.dtype), np.zeros(self.shape)
        arrays = vector, self.scales, self.factor, self.move, sums, overlap
        kernel(misfit_loops).run("take_move", math.inf, *arrays, TILE)
        self.overlap = overlap[:, : len(overlap)] * np.outer(self.units, self.norms)

    def calls(self, other: _Side, gain: float, vector: Array, out: Array) -> list[tuple[object, ...]]:
        """The kernel's arguments for each range of rows."""
        own = gain * other.gram * np.outer(self.units, self.units)
        across = gain * (other.overlap + other.overlap.T) * np.outer(self.norms, self.units)
        dense = (
            other.move,
            self.move,
            padded(own, out.dtype).ravel(),
            self.factor,
            padded(across, out.dtype).ravel(),
        )
        entrywise = self.scales, self.diagonal, vector
        return [(out, self.matrix, dense, entrywise, self.shape, *ends) for ends in self.ranges]


class MisfitHessian:
    """S (H + D) S, for diagonal S and D. It acts on vectors of its own, whose entries are x's and padding.

    Each factor has a thread, until `close`.
    """

    def __init__(
        self,
        problem: Problem,
        trace: Trace,
        layouts: Sequence[Layout],
        number: float,
        diagonal: Array,
        scales: Array,
    ) -> None:
        target, parts = trace.steps[-1].target, problem.split(scales)
        assert target is not None
        self.problem, self.layouts, self.scales = problem, layouts, scales
        self.gain = 2 * float(trace.slope)
        left, right = (layout.laid(parts).T for layout in layouts)
        left *= number
        size = math.sqrt(target.squares) or 1.0
        largest, weight = [np.max(np.abs(own), axis=0) for own in (left, right)], abs(self.gain) * size
        is_single = weight * np.max(largest[0] * largest[1]) <= LARGEST_SINGLE_NORM
        self.kind: DTypeLike = np.float32 if is_single else np.float64
        self.error = SINGLE_ERROR if is_single else 0.0
        # In these units the data enters with a norm of one, so that no number is far from that.
        unit = np.where(largest[0] > 0, largest[0], ratio(1 / weight, largest[1], 1 / math.sqrt(weight)))
        units = unit, 1 / (weight * unit)
        factors, diagonals = (trace.inputs[0], trace.inputs[1].T), problem.split(diagonal * scales**2)
        self.sides = [
            _Side(factors[k], own, units[k], layouts[k].laid(diagonals, 0).T, self.kind)
            for k, own in enumerate((left, right))
        ]
        for side, data in zip(self.sides, (target, target.transposed), strict=True):
            side.aim_at(data, -math.copysign(1 / size, self.gain))
        rank = layouts[0].shape[0]
        self._crew = Crew(min(available_cores(), 2) if target.matrix.nnz * rank > PRODUCTS_PER_THREAD else 1)

    def close(self) -> None:
        self._crew.close()

    def _halves(self, vector: Array) -> list[Array]:
        return np.split(vector, [self.sides[0].move.size])

    def packed(self, values: Array) -> Array:
        """A vector of its own with these entries."""
        parts = self.problem.split(values)
        return padded(np.hstack([layout.laid(parts, 0) for layout in self.layouts]).T, self.kind).ravel()

    def direction(self, vector: Array) -> Array:
        """S times the vector, as a move of x."""
        out = np.zeros(self.problem.size)
        for layout, half in zip(self.layouts, self._halves(vector), strict=True):
            layout.write(half.reshape(layout.shape[1], -1).T[: layout.shape[0]], self.problem.split(out), 0)
        return out * self.scales

    def product(self, vector: Array) -> Array:
        out, sides = np.empty_like(vector), self.sides
        given, images = self._halves(vector), self._halves(out)
        for side, half in zip(sides, given, strict=True):
            side.take(half)
        calls = [
            call for k in (0, 1) for call in sides[k].calls(sides[1 - k], self.gain, given[k], images[k])
        ]
        self._crew.each(lambda k: kernel(misfit_loops).run("respond", math.inf, *calls[k]), len(calls), False)
        return out


def misfit_layouts(problem: Problem, trace: Trace) -> tuple[list[Layout], float] | None:
    """If the term is a sparse factorisation of all the unknowns, and large enough to repay the kernel."""
    last = trace.term.steps[-1]
    if not (last.target and len(last.blocks) == len(problem.blocks) and float(trace.slope)):
        return None
    steps = last.target.matrix.nnz * trace.inputs[0].shape[1] / PRODUCTS_PER_STEP
    return layouts_of(trace.term, last) if kernel(misfit_loops).repays(steps) else None
