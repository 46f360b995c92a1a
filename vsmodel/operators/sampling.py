"""Sparse data beside a product of two thin matrices, which is never formed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from vsmodel.arrays import Array, Shape, Sparse, dense
from vsmodel.kernels import product_loops, sparse_loops
from vsmodel.kernels.cache import kernel
from vsmodel.operators.base import Operator, diagonal_matrix
from vsmodel.operators.sparse_rows import PRODUCTS_PER_CALL
from vsmodel.operators.thin import padded, padded_zeros

# NumPy takes as long as one interpreted loop step to gather and multiply so many numbers.
GATHERS_PER_STEP = 100


def for_kernel(values: Array) -> Array:
    return np.require(values, float, ["C", "W"])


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
        rank, loops = left.shape[1], kernel(sparse_loops)
        if not loops.repays(self.size * rank / GATHERS_PER_STEP):
            rows, columns = self.along
            return sum(
                (a[rows] * b[columns] for a, b in zip(left.T, right.T, strict=True)), np.zeros(self.size)
            )
        out, left, right = np.empty(self.size), padded(left), padded(right)
        for piece in self._pieces(rank):
            arrays = *(index[piece] for index in self.along), left.ravel(), right.ravel(), out[piece]
            loops.run("sample", math.inf, *arrays, left.shape[1])
        return out

    def times(self, values: Array, other: Array) -> Array:
        """The matrix with these values at the entries, times `other`."""
        values, rank, loops = for_kernel(values), other.shape[1], kernel(sparse_loops)
        if not loops.repays(self.size * rank / GATHERS_PER_STEP):
            rows, columns = self.along
            return np.stack([np.bincount(rows, values * own[columns], self.shape[0]) for own in other.T], 1)
        out, other = padded_zeros(self.shape[0], rank), padded(other)
        for piece in self._pieces(rank):
            arrays = *(index[piece] for index in self.along), values[piece], other.ravel(), out.ravel()
            loops.run("scattered_times", math.inf, *arrays, other.shape[1])
        return out[:, :rank]

    def by_row(self) -> tuple[Array, Array]:
        """Where each row begins once the entries are sorted by row, and that order."""
        rows, order = self.along[0], np.empty(self.size, np.int32)
        pointers = np.append(0, np.cumsum(np.bincount(rows, minlength=self.shape[0])))
        kernel(product_loops).run("group", self.size, rows, pointers.copy(), order)
        return pointers, order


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
