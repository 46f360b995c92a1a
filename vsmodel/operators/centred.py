"""A sparse matrix less a row, which is how it is centred without filling it in."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from vsmodel.arrays import Array, Sparse, dense
from vsmodel.limits import LARGEST_SPARSE_MADE_DENSE
from vsmodel.operators.base import Operator
from vsmodel.operators.matrix import Matrix


class Centred(Operator):
    """`values - shift`, with one shift for each column."""

    has_columns = True
    has_entries = holds_data = True

    def __init__(self, values: Sparse, shift: Array, label: str = "") -> None:
        self.stored, self.shift, self.label = Matrix(values), shift, label
        self.in_shape, self.out_shape = self.stored.in_shape, self.stored.out_shape
        self.remote = self.entries > LARGEST_SPARSE_MADE_DENSE

    def apply(self, x: Array) -> Array:
        return self.stored.apply(x) - self.shift @ x

    def adjoint(self, y: Array) -> Array:
        return self.stored.adjoint(y) - np.multiply.outer(self.shift, y.sum(axis=0))

    def matrix(self) -> Array:
        return dense(self.stored.values) - self.shift

    def columns(self, index: Array) -> Array:
        return dense(self.stored.columns(index)) - self.shift[index]

    def rows(self, index: Array | slice) -> Centred:
        return Centred(self.stored.values[index], self.shift, self.label)

    def squared_apply(self, x: Array) -> Array:
        cross = self.stored.apply(self.shift * x)
        return np.maximum(self.stored.squared_apply(x) - 2 * cross + self.shift**2 @ x, 0.0)

    def squared_adjoint(self, y: Array) -> Array:
        cross = self.shift * self.stored.adjoint(y)
        return np.maximum(self.stored.squared_adjoint(y) - 2 * cross + self.shift**2 * y.sum(), 0.0)

    @cached_property
    def column_squares(self) -> Array:
        return self.squared_adjoint(np.ones(self.out_shape))
