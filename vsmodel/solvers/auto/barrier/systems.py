"""Solves Rᵀp + ridge x = a and R x - softness p = b. Rows that read a single unknown are eliminated."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from vsmodel.arrays import Array, Sparse
from vsmodel.kernels import band_loops
from vsmodel.kernels.cache import kernel
from vsmodel.operators.systems import cholesky

Solve = Callable[[Array, Array], tuple[Array, Array]]
# What LAPACK loses on one column, in interpreted loop steps.
STEPS_PER_COLUMN = 0.05
# The share of a Gram matrix's diagonal that outweighs its rounding, where rows repeat each other.
JITTER = 1e-14


class System:
    # The share of the natural metric that keeps it regular.
    RIDGE: float

    def __init__(self, rows: Sparse) -> None:
        self.height, self.size = rows.shape
        lengths = np.diff(rows.indptr)
        self.single, self.kept = np.flatnonzero(lengths == 1), np.flatnonzero(lengths > 1)
        firsts = rows.indptr[self.single]
        self.readers, self.gains = rows.indices[firsts].astype(np.intp), rows.data[firsts]
        self.coupling = rows[self.kept]

    def factor(self, softness: Array, ridge: Array, x_sizes: Array, p_sizes: Array) -> Solve | None:
        """The sizes are those that x and p usually have."""
        stiffness = self.gains / softness[self.single]
        curvature = ridge + np.bincount(self.readers, self.gains * stiffness, self.size)
        reduced = self._factor(curvature, softness[self.kept], np.concatenate([x_sizes, p_sizes[self.kept]]))
        if reduced is None:
            return None

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            own, p = b[self.single], np.zeros(self.height)
            x, p[self.kept] = reduced(a + np.bincount(self.readers, stiffness * own, self.size), b[self.kept])
            p[self.single] = (self.gains * x[self.readers] - own) / softness[self.single]
            return x, p

        return solve

    def _factor(self, curvature: Array, softness: Array, sizes: Array) -> Solve | None:
        """The same for the rows that are kept."""
        raise NotImplementedError


class WideSystem(System):
    """Few rows are left, as in a factor model, so x is eliminated too."""

    RIDGE = 1e-9

    @cached_property
    def _rows(self) -> Array:
        return self.coupling.toarray()

    def _factor(self, curvature: Array, softness: Array, sizes: Array) -> Solve | None:
        rows, scaled = self._rows, self._rows / np.sqrt(curvature)
        gram = scaled @ scaled.T
        small = cholesky(gram + np.diag(softness + JITTER * gram.diagonal()))
        if small is None:
            return None

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            p = small(rows @ (a / curvature) - b)
            return (a - p @ rows) / curvature, p

        return solve


class BandedSystem(System):
    """An ordering makes it banded. Eliminating x or p would square the condition number, which differences of
    a high order cannot afford. So the whole is factored, with pivoting.
    """

    RIDGE = 1e-20

    def __init__(self, rows: Sparse) -> None:
        import scipy.sparse as sp
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        super().__init__(rows)
        whole = sp.block_array([[None, self.coupling.T], [self.coupling, None]], format="csr")
        self.order = reverse_cuthill_mckee(whole, symmetric_mode=True).astype(np.intp)
        self.rank = np.empty_like(self.order)
        self.rank[self.order] = np.arange(self.order.size)
        self._rows, columns = np.repeat(self.rank, np.diff(whole.indptr)), self.rank[whole.indices]
        self.width = width = int(np.max(self._rows - columns))
        # LAPACK's layout: each column of the band in turn, below spare room for the pivoting.
        self._places = columns * 3 * width + 2 * width + self._rows
        self._entries, self._magnitudes = whole.data, abs(whole)

    def _factor(self, curvature: Array, softness: Array, sizes: Array) -> Solve | None:
        width, diagonal = self.width, np.concatenate([curvature, -softness])
        scaling = 1 / (self._magnitudes @ sizes + np.abs(diagonal) * sizes)[self.order]
        band = np.zeros((diagonal.size, 3 * width + 1))
        band.ravel()[self._places] = self._entries * scaling[self._rows]
        band[:, 2 * width] = diagonal[self.order] * scaling
        if (whole := _factored(band, width)) is None:
            return None

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            found = whole(np.concatenate([a, b])[self.order] * scaling)[self.rank]
            return found[: self.size], found[self.size :]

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
