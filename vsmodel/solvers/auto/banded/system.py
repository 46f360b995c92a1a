"""Solves Rᵀp + ridge x = a and R x - softness p = b, where an ordering makes that system banded.

Eliminating x or p would square the condition number, which differences of a high order cannot afford. So the
whole is factored, with pivoting. Only rows that read a single unknown are eliminated.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from vsmodel.arrays import Array, Sparse
from vsmodel.kernels import band_loops
from vsmodel.kernels.cache import kernel

Solve = Callable[[Array, Array], tuple[Array, Array]]
# What LAPACK loses on one column, in interpreted loop steps.
STEPS_PER_COLUMN = 0.05


class BandedSystem:
    def __init__(self, rows: Sparse) -> None:
        import scipy.sparse as sp
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        self.height, self.size = rows.shape
        lengths = np.diff(rows.indptr)
        self.single, self.kept = np.flatnonzero(lengths == 1), np.flatnonzero(lengths > 1)
        firsts = rows.indptr[self.single]
        self.readers, self.gains = rows.indices[firsts].astype(np.intp), rows.data[firsts]
        coupling = rows[self.kept]
        whole = sp.block_array([[None, coupling.T], [coupling, None]], format="csr")
        self.order = reverse_cuthill_mckee(whole, symmetric_mode=True).astype(np.intp)
        self.rank = np.empty_like(self.order)
        self.rank[self.order] = np.arange(self.order.size)
        self._rows, columns = np.repeat(self.rank, np.diff(whole.indptr)), self.rank[whole.indices]
        self.width = width = int(np.max(self._rows - columns))
        # LAPACK's layout: each column of the band in turn, below spare room for the pivoting.
        self._places = columns.astype(np.intp) * 3 * width + 2 * width + self._rows
        self._entries, self._magnitudes = whole.data, abs(whole)

    def factor(self, softness: Array, ridge: Array, x_sizes: Array, p_sizes: Array) -> Solve | None:
        """The sizes are those that x and p usually have. They decide on the pivots."""
        width, stiffness = self.width, self.gains / softness[self.single]
        curvature = ridge + np.bincount(self.readers, self.gains * stiffness, self.size)
        diagonal = np.concatenate([curvature, -softness[self.kept]])
        sizes = np.concatenate([x_sizes, p_sizes[self.kept]])
        scaling = 1 / (self._magnitudes @ sizes + np.abs(diagonal) * sizes)[self.order]
        band = np.zeros((diagonal.size, 3 * width + 1))
        band.ravel()[self._places] = self._entries * scaling[self._rows]
        band[:, 2 * width] = diagonal[self.order] * scaling
        if (whole := _factored(band, width)) is None:
            return None

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            own = b[self.single]
            right = np.concatenate([a + np.bincount(self.readers, stiffness * own, self.size), b[self.kept]])
            found = whole(right[self.order] * scaling)[self.rank]
            x, p = found[: self.size], np.zeros(self.height)
            p[self.kept] = found[self.size :]
            p[self.single] = (self.gains * x[self.readers] - own) / softness[self.single]
            return x, p

        return solve


def _factored(band: Array, width: int) -> Callable[[Array], Array] | None:
    """The band is overwritten, and so is each right-hand side."""
    loops = kernel(band_loops)
    if not loops.repays(STEPS_PER_COLUMN * len(band)):
        from scipy.linalg.lapack import dgbtrf, dgbtrs

        factors, pivots, failed = dgbtrf(band.T, width, width, overwrite_ab=True)
        return (
            None
            if failed
            else lambda right: dgbtrs(factors, width, width, right, pivots, overwrite_b=True)[0]
        )
    pivots = np.empty(len(band), np.intp)

    def solve(right: Array) -> Array:
        loops.run("solve", math.inf, band.ravel(), pivots, width, right)
        return right

    return None if loops.run("factor", math.inf, band.ravel(), pivots, width) else solve
