"""The Newton system of rows that read only neighbours, but for a few long rows and columns."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Sparse
from vsmodel.deadline import heed
from vsmodel.kernels import band_loops
from vsmodel.kernels.cache import kernel
from vsmodel.problem.costs import WIDEST_SPARSE_ROW
from vsmodel.solvers.auto.barrier.row_matrix import RowMatrix
from vsmodel.solvers.auto.barrier.systems import (
    JITTER,
    Expired,
    Sizes,
    Solve,
    System,
    WideSystem,
    pivoted,
)

# What LAPACK loses on one column, in interpreted loop steps.
STEPS_PER_COLUMN = 0.05
# The operations of one call to the kernel, which takes some 50 ms and cannot be interrupted. Each column
# counts for so many besides its arithmetic.
OPERATIONS_PER_CALL, OPERATIONS_PER_COLUMN = 5e7, 20
# From so many right-hand sides on, they are solved for together.
FEWEST_TOGETHER = 4


class BandedSystem(System):
    """An ordering makes it banded. Eliminating x or p would square the condition number, which differences of
    a high order cannot afford. So the whole is factored, with pivoting.

    What meets too many others, as an intercept or a row of data does, forms a border that is eliminated last.
    """

    ridge = 1e-20

    def __init__(self, rows: RowMatrix, expired: Expired = lambda: False) -> None:
        import scipy.sparse as sp

        super().__init__(rows, expired)
        coupling = rows.sparse[self._kept]
        heed(expired)
        above, count = coupling.T.tocsr(), self.size + self.kept.size
        entries = np.append(above.data, coupling.data), np.append(above.indices + self.size, coupling.indices)
        whole = sp.csr_array(
            (*entries, np.append(above.indptr, coupling.indptr[1:] + above.nnz)), (count, count)
        )
        heed(expired)
        is_border = np.diff(whole.indptr) > WIDEST_SPARSE_ROW
        is_border[self.size + np.searchsorted(self.kept, rows.full)] = True
        self.border, inside = np.flatnonzero(is_border), np.flatnonzero(~is_border)
        self._whole, band = whole, whole[inside][:, inside] if self.border.size else whole
        self.width, order, self._rows, columns = _narrowest(band, expired)
        # LAPACK's layout: each column of the band in turn, below spare room for the pivoting.
        self._places = np.multiply(columns, 3 * self.width, dtype=np.intp)
        self._places += self._rows
        self._places += 2 * self.width
        heed(expired)
        self.order, self._entries = inside[order], band.data
        self._magnitudes = sp.csr_array((np.abs(whole.data), whole.indices, whole.indptr), whole.shape)
        if self.border.size:
            # Without its border, the band may be as nearly singular as a wide system's diagonal.
            self.ridge = WideSystem.ridge

    @cached_property
    def _band(self) -> Array:
        """Each factorisation overwrites the last, since fresh memory costs more than the arithmetic."""
        return np.empty((self.order.size, 3 * self.width + 1))

    @cached_property
    def _edges(self) -> tuple[Array, Array]:
        """The border's columns: beside the band, and in the corner."""
        columns = self._whole[self.border].toarray().T
        full = self.size + np.searchsorted(self.kept, self.rows.full)
        columns[: self.size, np.searchsorted(self.border, full)] = self.rows.dense.T
        hubs = self.border[self.border < self.size]
        columns[full, : hubs.size] = self.rows.dense[:, hubs]
        return columns[self.order], columns[self.border]

    def _factor(self, curvature: Array, softness: Array, sizes: Sizes, expired: Expired) -> Solve | None:
        width, order, border = self.width, self.order, self.border
        diagonal, usual = np.concatenate([curvature, -softness]), np.concatenate([sizes.x, sizes.p])
        scaling = 1 / (self._magnitudes @ usual + np.abs(diagonal) * usual)[order]
        if expired():
            return None
        (band := self._band).fill(0.0)
        if expired():
            return None
        entries = scaling[self._rows]
        band.ravel()[self._places] = np.multiply(entries, self._entries, out=entries)
        band[:, 2 * width] = diagonal[order] * scaling
        if (inside := factored(band, width, expired)) is None:
            return None
        if border.size:
            edge, corner = self._edges
            responses = inside(edge * scaling[:, None])
            schur = corner + np.diag(diagonal[border]) - edge.T @ responses
            np.fill_diagonal(schur, (1 + JITTER) * schur.diagonal())
            small = pivoted(schur, usual[border])

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            found = np.concatenate([a, b])
            own = inside(found[order] * scaling)
            if border.size:
                found[border] = small(found[border] - own @ edge)
                own -= responses @ found[border]
            found[order] = own
            return found[: self.size], found[self.size :]

        return solve


class _Ordering(NamedTuple):
    width: int
    order: Array
    # Where each entry comes to lie.
    rows: Array
    columns: Array


def _narrowest(matrix: Sparse, expired: Expired) -> _Ordering:
    """Cuthill and McKee's search may start in the middle of a chain, which doubles the band."""
    from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

    degrees = np.diff(matrix.indptr)

    def in_order(order: Array) -> _Ordering:
        heed(expired)
        rank = np.empty_like(order)
        rank[order] = np.arange(order.size, dtype=order.dtype)
        rows, columns = np.repeat(rank, degrees), rank[matrix.indices]
        heed(expired)
        return _Ordering(int(np.max(rows - columns, initial=1)), order, rows, columns)

    found = in_order(reverse_cuthill_mckee(matrix, symmetric_mode=True) if degrees.size else degrees)
    if not degrees.size or 2 * found.width <= degrees.max() + 1:
        return found
    from_end = breadth_first_order(matrix, found.order[0], return_predecessors=False)
    return (
        min(found, in_order(from_end), key=lambda own: own.width) if from_end.size == degrees.size else found
    )


def factored(band: Array, width: int, expired: Expired) -> Callable[[Array], Array] | None:
    """The band is overwritten, and so is each right-hand side: a vector, or the columns of a matrix."""
    loops, size = kernel(band_loops), len(band)
    if 2 * size * width**2 <= OPERATIONS_PER_CALL and not loops.repays(STEPS_PER_COLUMN * size):
        return _by_lapack(band, width)
    entries, pivots, reach = band.ravel(), np.empty(size, np.intp), 0
    for first, last in _calls(size, 2 * width**2):
        reach = loops.run("factor", math.inf, entries, pivots, width, first, last, reach)
        if reach < 0 or expired():
            return None

    def solve(right: Array) -> Array:
        if right.ndim > 1 and right.shape[1] < FEWEST_TOGETHER:
            return np.array([solve(column) for column in right.T.copy()]).T
        calls, kind = _calls(size, 2 * width * (right.size // size)), "_rows" * (right.ndim > 1)
        for name, spans in (("forward", calls), ("backward", calls[::-1])):
            for span in spans:
                loops.run(name + kind, math.inf, entries, pivots, width, right, *span)
        return right

    return solve


def _calls(size: int, operations: int) -> list[tuple[int, int]]:
    """Ranges of columns, given the operations for each."""
    count = math.ceil(OPERATIONS_PER_CALL / (operations + OPERATIONS_PER_COLUMN))
    return [(first, min(first + count, size)) for first in range(0, size, count)]


def _by_lapack(band: Array, width: int) -> Callable[[Array], Array] | None:
    from scipy.linalg.lapack import dgbtrf, dgbtrs

    factors, pivots, failed = dgbtrf(band.T, width, width, overwrite_ab=True)
    return None if failed else lambda right: dgbtrs(factors, width, width, right, pivots, overwrite_b=True)[0]
