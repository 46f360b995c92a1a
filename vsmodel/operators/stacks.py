"""Operators on arrays with more than two axes: reordering those, and products of stacks of matrices."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, Shape, Sparse
from vsmodel.operators.base import Operator
from vsmodel.operators.selection import Selection

LEFT, RIGHT = 0, 1


class Permutation(Selection):
    """The axes in that order."""

    orthogonal = True

    def __init__(self, shape: Shape, order: tuple[int, ...]) -> None:
        self.order, self.inverse = order, tuple(np.argsort(order).tolist())
        self.in_shape, self.out_shape = shape, tuple(shape[axis] for axis in order)

    def apply(self, x: Array) -> Array:
        return np.transpose(x, self.order)

    def adjoint(self, y: Array) -> Array:
        return np.transpose(y, self.inverse)


class StackProduct(Operator):
    """`values @ X` or `X @ values`, by the side that they stand on. Both have the same leading axes."""

    sparse = holds_data = True

    def __init__(self, values: Array, shape: Shape, side: int, label: str = "") -> None:
        self.values, self.in_shape, self.side, self.label = values, shape, side, label
        left, right = (values.shape, shape) if side == LEFT else (shape, values.shape)
        self.out_shape, self.rank = (*left[:-1], right[-1]), left[-1]

    def _times(self, values: Array, x: Array) -> Array:
        return values @ x if self.side == LEFT else x @ values

    def apply(self, x: Array) -> Array:
        return self._times(self.values, x)

    def adjoint(self, y: Array) -> Array:
        return self._times(self.values.swapaxes(-1, -2), y)

    def squared_apply(self, x: Array) -> Array:
        return self._times(self.values**2, x)

    def squared_adjoint(self, y: Array) -> Array:
        return self._times(self.values.swapaxes(-1, -2) ** 2, y)

    def bound_norm(self) -> float:
        return float(np.linalg.norm(self.values, 2, axis=(-2, -1)).max()) * (1 + 1e-12)

    @property
    def entries(self) -> float:
        return self.out_size * self.rank

    def matrix(self) -> Sparse:
        import scipy.sparse as sp

        places = np.arange(math.prod(self.in_shape)).reshape(self.in_shape)
        left, right = (self.values, places) if self.side == LEFT else (places, self.values)
        # Each has the output's axes, and then the shared one.
        both = np.broadcast_arrays(left[..., None, :], right.swapaxes(-1, -2)[..., None, :, :])
        entries, columns = both if self.side == LEFT else both[::-1]
        starts = self.rank * np.arange(self.out_size + 1)
        return sp.csr_array((entries.flatten(), columns.flatten(), starts), (self.out_size, self.in_size))
