"""A sparse matrix, for its products with thin dense ones."""

from __future__ import annotations

import math
from contextlib import closing
from functools import cached_property
from itertools import pairwise

import numpy as np

from vsmodel.arrays import EPSILON, Array, Sparse
from vsmodel.kernels import sparse_loops
from vsmodel.kernels.cache import kernel
from vsmodel.kernels.threads import Crew, available_cores
from vsmodel.operators.data_rows import DataRows
from vsmodel.operators.thin import padded, padded_zeros, tall_inner, tall_times

# The multiplications of one call to a kernel, which cannot be interrupted, and those that repay a thread.
PRODUCTS_PER_CALL, PRODUCTS_PER_THREAD = 1e8, 1e6
# One that is started for a single product takes more.
PRODUCTS_PER_NEW_THREAD = 2.5e6
# SciPy takes as long as one interpreted loop step for so many multiplications.
PRODUCTS_PER_STEP = 500


def spans(products: Array, per_row: float = 0.0, threads: int = 1) -> list[tuple[int, int]]:
    """Ranges of rows with equal work, each for one call.

    `products` counts the multiplications with the data before each row, and each row takes `per_row` more.
    """
    total, rows = float(products[-1]) + per_row * (len(products) - 1), len(products) - 1
    threads = max(1, min(threads, int(total / PRODUCTS_PER_THREAD)))
    count = threads * math.ceil(total / (threads * PRODUCTS_PER_CALL))
    if count <= 1:
        return [(0, rows)]
    work = products + per_row * np.arange(rows + 1)
    return list(pairwise([0, *np.searchsorted(work, total / count * np.arange(1, count)).tolist(), rows]))


class SparseRows(DataRows):
    cancellation = 16 * EPSILON

    def __init__(self, matrix: Sparse) -> None:
        # Stored by columns, it is its transpose by rows.
        self._by_columns = matrix if matrix.format == "csc" else None
        matrix = matrix.tocsr()
        if matrix.indices.dtype != np.int32 and max(matrix.nnz, *matrix.shape) < 2**31:
            # Short indices are less to read, and need no second kernel.
            arrays = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
            matrix = type(matrix)(arrays, matrix.shape)
        super().__init__(matrix)

    @cached_property
    def transposed(self) -> SparseRows:
        return SparseRows((self.matrix.tocsc() if self._by_columns is None else self._by_columns).T)

    @property
    def entries(self) -> Array:
        return self.matrix.data

    @cached_property
    def row_squares(self) -> Array:
        matrix, out = self.matrix, np.zeros(self.matrix.shape[0])
        if kernel(sparse_loops).repays(matrix.nnz / PRODUCTS_PER_STEP):
            kernel(sparse_loops).run("row_squares", math.inf, matrix.indptr, matrix.data, out)
        else:
            filled = np.flatnonzero(np.diff(matrix.indptr))
            out[filled] = np.add.reduceat(matrix.data**2, matrix.indptr[filled])
        return out

    def write_times(self, other: Array, out: Array, first: int, last: int) -> None:
        """Those rows of matrix @ other. Both arrays are `padded`."""
        matrix, loops = self.matrix, kernel(sparse_loops)
        work = int(matrix.indptr[last] - matrix.indptr[first]) * other.shape[1]
        if loops.repays(work / PRODUCTS_PER_STEP):
            arrays = (matrix.indptr, matrix.indices, matrix.data), other.ravel(), out.ravel()
            loops.run("sparse_times", math.inf, *arrays, other.shape[1], first, last)
        else:
            out[first:last] = (matrix if last - first == len(out) else matrix[first:last]) @ other

    def times(self, other: Array) -> Array:
        rank, rows = other.shape[1], padded(other)
        out = padded_zeros(self.matrix.shape[0], rank)
        work = self.matrix.nnz * rank
        if work < min(2 * PRODUCTS_PER_NEW_THREAD, PRODUCTS_PER_CALL):
            self.write_times(rows, out, 0, len(out))
            return out[:, :rank]
        threads = min(int(work / PRODUCTS_PER_NEW_THREAD), available_cores())
        ranges = spans(self.matrix.indptr * float(rank), threads=threads)
        with closing(Crew(threads)) as crew:
            crew.each(lambda k: self.write_times(rows, out, *ranges[k]), len(ranges), alternate=False)
        return out[:, :rank]

    def residual_squares(self, own: Array, other: Array) -> Array:
        fitted = tall_times(own.T, tall_inner(other.T, other.T)).T
        fitted -= 2 * self.remembered_times(other.T)
        return np.einsum("ri,ri->i", own, fitted) + self.row_squares
