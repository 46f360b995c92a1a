"""Running sums."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, Shape, dense, spread
from vsmodel.operators.base import Operator


class Cumulative(Operator):
    """`numpy.cumsum` along one axis. Its entries are 0 and 1, so it is its own square."""

    def __init__(self, shape: Shape, axis: int) -> None:
        self.in_shape = self.out_shape = shape
        self.axis, self.axes = axis, (axis,)

    def apply(self, x: Array) -> Array:
        return np.cumsum(x, self.axis)

    def adjoint(self, y: Array) -> Array:
        return np.flip(np.cumsum(np.flip(y, self.axis), self.axis), self.axis)

    def times(self, columns: DenseOrSparse, transposed: bool = False) -> Array:
        stacked = dense(columns).reshape(*self.in_shape, -1)
        return (self.adjoint if transposed else self.apply)(stacked).reshape(columns.shape)

    def squared_apply(self, x: Array) -> Array:
        return self.apply(spread(x, self.in_shape))

    def squared_adjoint(self, y: Array) -> Array:
        return self.adjoint(spread(y, self.out_shape))

    def bound_norm(self) -> float:
        # The reciprocal of the least singular value of its inverse, a difference; and room for rounding.
        return (1 + 1e-12) / (2 * math.sin(math.pi / (4 * self.in_shape[self.axis] + 2)))
