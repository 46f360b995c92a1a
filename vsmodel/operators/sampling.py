"""Sparse data beside a product of two thin matrices, which is never formed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from vsmodel.arrays import Array, Shape, Sparse, aligned_zeros, dense
from vsmodel.kernels import product_loops, sparse_loops
from vsmodel.kernels.cache import kernel
from vsmodel.kernels.threads import share
from vsmodel.operators.base import Operator, diagonal_matrix

# The multiplications of one call to a kernel, which cannot be interrupted, and those that repay a thread.
PRODUCTS_PER_CALL, PRODUCTS_PER_THREAD = 1e8, 1e6
# A sparse product takes more, since BLAS has just run and its threads still spin.
SPARSE_PRODUCTS_PER_THREAD = 1e7
# The columns that `sparse_times` takes at once.
LANES = 12
# SciPy takes as long as one interpreted loop step for so many multiplications.
PRODUCTS_PER_STEP = 500


def for_kernel(values: Array) -> Array:
    return np.require(values, float, ["C", "W"])


def spans(pointers: Array, products_per_entry: float) -> Iterator[tuple[int, int]]:
    """Ranges of a sparse matrix's rows, each with the work of one call."""
    count = math.ceil(int(pointers[-1]) * products_per_entry / PRODUCTS_PER_CALL)
    if count <= 1:
        return iter([(0, len(pointers) - 1)])
    inner = np.searchsorted(pointers, np.linspace(0, pointers[-1], count + 1)[1:-1]).tolist()
    return zip([0, *inner], [*inner, len(pointers) - 1], strict=True)


class Entries:
    """Positions in a matrix, in any order and perhaps repeated."""

    def __init__(self, rows: Array, columns: Array, shape: Shape) -> None:
        self.shape, self.size = shape, rows.size
        self.along = tuple(np.require(index, np.int32, ["C", "W"]) for index in (rows, columns))

    @property
    def transposed(self) -> Entries:
        return Entries(self.along[1], self.along[0], self.shape[::-1])

    def _pieces(self, rank: int) -> Iterator[slice]:
        count = math.ceil(PRODUCTS_PER_CALL / max(rank, 1))
        return (slice(first, first + count) for first in range(0, self.size, count))

    def sample(self, left: Array, right: Array) -> Array:
        """Of left @ right.T."""
        left, right, out, loops = (
            for_kernel(left),
            for_kernel(right),
            np.empty(self.size),
            kernel(product_loops),
        )
        for piece in self._pieces(left.shape[1]):
            rows, columns = (index[piece] for index in self.along)
            loops.run("sample", rows.size * left.shape[1], left, right, rows, columns, out[piece])
        return out

    def times(self, values: Array, other: Array) -> Array:
        """The matrix with these values at the entries, times `other`."""
        values, other, loops = for_kernel(values), for_kernel(other), kernel(product_loops)
        out = np.zeros((self.shape[0], other.shape[1]))
        for piece in self._pieces(other.shape[1]):
            rows, columns = (index[piece] for index in self.along)
            loops.run("accumulate", rows.size * other.shape[1], out, other, rows, columns, values[piece])
        return out

    def by_row(self) -> tuple[Array, Array]:
        """Where each row begins once the entries are sorted by row, and that order."""
        rows, order = self.along[0], np.empty(self.size, np.int32)
        pointers = np.append(0, np.cumsum(np.bincount(rows, minlength=self.shape[0])))
        kernel(product_loops).run("group", self.size, rows, pointers.copy(), order)
        return pointers, order


class SparseRows:
    """A sparse matrix, for its products with thin dense ones."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix.tocsr()
        self._last: tuple[Array, Array] | None = None

    @cached_property
    def transposed(self) -> SparseRows:
        return SparseRows(self.matrix.T)

    @cached_property
    def row_squares(self) -> Array:
        matrix = self.matrix
        return type(matrix)((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape) @ np.ones(
            matrix.shape[1]
        )

    def times(self, other: Array) -> Array:
        """(matrix @ other).T, in C's order."""
        return np.ascontiguousarray(sparse_times(self.matrix, other).T)

    def remembered_times(self, other: Array) -> Array:
        """The same, not to be written to. Each test of a point asks for it again."""
        last = self._last
        if last is None or not np.array_equal(last[0], other):
            last = self._last = other.copy("K"), self.times(other)
        return last[1]


def sparse_times(matrix: Sparse, other: Array) -> Array:
    """matrix @ other, for a matrix that is stored by rows."""
    rank, loops = other.shape[1], kernel(sparse_loops)
    work = matrix.nnz * rank
    if not loops.repays(work / PRODUCTS_PER_STEP):
        return matrix @ other
    width = rank + -rank % LANES
    padded, out = aligned_zeros(len(other) * width), aligned_zeros(matrix.shape[0] * width)
    padded.reshape(-1, width)[:, :rank] = other
    arrays = matrix.indptr, matrix.indices, matrix.data, padded, out
    threads = int(work / SPARSE_PRODUCTS_PER_THREAD) if loops.is_ready("sparse_times") else 1

    def multiply(start: int, first: int, last: int) -> None:
        loops.run("sparse_times", math.inf, *arrays, width, start + first, start + last)

    for start, end in spans(matrix.indptr, rank):
        share(partial(multiply, start), end - start, threads)
    return out.reshape(-1, width)[:, :rank]


class Factored(Operator):
    """left @ right, for constants whose product is too large to form."""

    has_entries = remote = holds_data = True

    def __init__(self, left: Array, right: Array) -> None:
        self.left, self.right = left, right
        self.out_shape, self.in_shape = left.shape[:1], right.shape[1:]

    def apply(self, x: Array) -> Array:
        return self.left @ (self.right @ x)

    def adjoint(self, y: Array) -> Array:
        return self.right.T @ (self.left.T @ y)

    def at(self, rows: Array, columns: Array) -> Array:
        shape = self.out_size, self.in_size
        entries = Entries(np.ravel(rows % shape[0]), np.ravel(columns % shape[1]), shape)
        return entries.sample(self.left, self.right.T).reshape(rows.shape)


class Mask(Operator):
    """Entrywise multiplication by a sparse matrix, which is filled in only if it meets a dense one."""

    sparse = True

    def __init__(self, values: Sparse, label: str = "") -> None:
        self.values, self.label = values, label
        self.in_shape = self.out_shape = values.shape

    @cached_property
    def _filled(self) -> Array:
        return dense(self.values)

    def apply(self, x: Array) -> Array:
        return self._filled * x

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    @property
    def entries(self) -> float:
        return self.in_size

    def matrix(self) -> Sparse:
        return diagonal_matrix(self._filled.ravel())

    def squared_apply(self, x: Array) -> Array:
        return self._filled**2 * x

    def squared_adjoint(self, y: Array) -> Array:
        return self.squared_apply(y)
