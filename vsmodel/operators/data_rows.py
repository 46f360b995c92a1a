"""The data that a product of two thin matrices is fitted to, where that product is never formed."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from vsmodel.arrays import Array, inner

# So many entries of a residual are formed at once, within the cache.
RESIDUAL_PIECE = 25_000


class DataRows:
    """A dense matrix. `SparseRows` is the other kind."""

    # The share of `squares` that `residual_squares` may lose to cancellation.
    cancellation = 0.0

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self._last: tuple[Array, Array] | None = None

    @cached_property
    def transposed(self) -> DataRows:
        return DataRows(self.matrix.T)

    @property
    def entries(self) -> Array:
        """Those that are stored."""
        return self.matrix.ravel("K")

    @cached_property
    def squares(self) -> float:
        return inner(self.entries, self.entries)

    def times(self, other: Array) -> Array:
        """matrix @ other."""
        return self.matrix @ other

    def remembered_times(self, other: Array) -> Array:
        """Its transpose in C's order, not to be written to. Each test of a point asks for it again."""
        last = self._last
        if last is None or not np.array_equal(last[0], other):
            last = self._last = other.copy("K"), np.ascontiguousarray(self.times(other).T)
        return last[1]

    def residual_squares(self, own: Array, other: Array) -> Array:
        """Of own.T @ other - matrix, summed over each row."""
        by_rows = self.matrix.flags.c_contiguous
        matrix, left, right = (self.matrix, own, other) if by_rows else (self.matrix.T, other, own)
        out, step = np.zeros(len(self.matrix)), max(RESIDUAL_PIECE // matrix.shape[1], len(own) // 2, 1)
        right = np.ascontiguousarray(right)
        for piece in (slice(first, first + step) for first in range(0, len(matrix), step)):
            residual = left[:, piece].T @ right
            residual -= matrix[piece]
            if by_rows:
                out[piece] = np.einsum("ij,ij->i", residual, residual)
            else:
                out += np.einsum("ij,ij->j", residual, residual)
        return out
