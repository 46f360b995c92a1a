"""Operators that only copy entries: indexing, broadcasting, reshaping and transposing; and sums."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, Numbers, Shape, Sparse
from vsmodel.operators.algebra import Adjoint, Chain, Scale, chain
from vsmodel.operators.base import Operator, Pick, Slicewise
from vsmodel.operators.stencil import Stencil


class Selection(Operator):
    """Each output entry is one input entry."""

    sparse = True
    has_columns = True
    copies_entries = True

    @cached_property
    def positions(self) -> Array:
        """The flat input position of each output entry."""
        return np.ravel(self.apply(np.arange(self.in_size).reshape(self.in_shape)))

    def adjoint(self, y: Array) -> Array:
        return np.bincount(self.positions, np.ravel(y), self.in_size).reshape(self.in_shape)

    def bound_norm(self) -> float:
        return 1.0 if self.orthogonal else math.sqrt(np.max(self.column_squares))

    @property
    def entries(self) -> float:
        return self.out_size

    def matrix(self) -> Sparse:
        import scipy.sparse as sp

        rows = self.out_size
        return sp.csr_array((np.ones(rows), self.positions, np.arange(rows + 1)), (rows, self.in_size))

    def squared_apply(self, x: Array) -> Array:
        return self.apply(x)

    def squared_adjoint(self, y: Array) -> Array:
        return self.adjoint(y)

    def picks(self, source: Pick) -> list[Pick] | None:
        return [source.moved(self.apply)]


class Index(Selection):
    """`x[key]`. `label` is the subscript as typed."""

    def __init__(self, key: Any, in_shape: Shape, out_shape: Shape, label: str = "") -> None:
        self.key, self.in_shape, self.out_shape, self.label = key, in_shape, out_shape, label

    def apply(self, x: Array) -> Array:
        return np.asarray(x)[self.key]

    def stencil(self, x: Stencil) -> Stencil:
        return x.indexed(self.key)

    def adjoint_stencil(self, y: Stencil) -> Stencil:
        return y.placed(self.key, self.in_shape)

    def adjoint(self, y: Array) -> Array:
        if not (isinstance(self.key, tuple) and all(isinstance(part, slice | int) for part in self.key)):
            return super().adjoint(y)
        out = np.zeros(self.in_shape)
        out[self.key] = y
        return out


class Broadcast(Selection):
    """NumPy's broadcasting. Its adjoint sums over axes."""

    takes_complex = True

    def __init__(self, in_shape: Shape, out_shape: Shape) -> None:
        self.in_shape, self.out_shape = in_shape, out_shape
        padded = (1,) * (len(out_shape) - len(in_shape)) + in_shape
        self.axes = tuple(axis for axis, size in enumerate(padded) if size != out_shape[axis])
        self.orthogonal = not self.axes
        self.has_row_blocks = self.in_size == 1

    def apply(self, x: Array) -> Array:
        return np.broadcast_to(x, self.out_shape)

    def adjoint(self, y: Array) -> Array:
        return np.sum(y, axis=self.axes).reshape(self.in_shape)

    def columns(self, index: Array) -> DenseOrSparse:
        return np.ones((self.out_size, len(index))) if self.in_size == 1 else super().columns(index)

    def row_block(self, span: slice) -> Array:
        return np.ones((len(range(self.out_size)[span]), 1))

    def slicewise(self, axis: int) -> Slicewise | None:
        if len(self.out_shape) != 2 or self.axes != (axis,):
            return None
        return Slicewise(Broadcast((1,), (self.out_shape[axis],)), axis)

    @cached_property
    def column_squares(self) -> Numbers:
        return self.out_size / self.in_size

    def stencil(self, x: Stencil) -> Stencil:
        return x.broadcast(self.out_shape)


class Reshape(Selection):
    orthogonal = takes_complex = True

    def __init__(self, in_shape: Shape, out_shape: Shape) -> None:
        self.in_shape, self.out_shape = in_shape, out_shape

    def apply(self, x: Array) -> Array:
        return np.reshape(x, self.out_shape)

    def adjoint(self, y: Array) -> Array:
        return np.reshape(y, self.in_shape)

    def stencil(self, x: Stencil) -> Stencil:
        return x.reshaped(self.out_shape)


class Transpose(Selection):
    orthogonal = takes_complex = True

    def __init__(self, shape: Shape) -> None:
        self.in_shape, self.out_shape = shape, shape[::-1]

    def apply(self, x: Array) -> Array:
        return np.transpose(x)

    def adjoint(self, y: Array) -> Array:
        return np.transpose(y)

    def stencil(self, x: Stencil) -> Stencil:
        return x.transposed()

    def slicewise(self, axis: int) -> Slicewise | None:
        return Slicewise(Scale(1.0, (self.out_shape[axis],)), 1 - axis) if len(self.in_shape) == 2 else None


class Total(Adjoint):
    """The sum over some axes."""

    def __init__(self, shape: Shape, axes: tuple[int, ...]) -> None:
        self.axes = axes
        super().__init__(Broadcast(tuple(1 if a in axes else size for a, size in enumerate(shape)), shape))
        self.out_shape = tuple(size for a, size in enumerate(shape) if a not in axes)

    def apply(self, x: Array) -> Array:
        return np.sum(x, axis=self.axes)

    def adjoint(self, y: Array) -> Array:
        return np.broadcast_to(np.reshape(y, self.operator.in_shape), self.in_shape)

    def squared_apply(self, x: Array) -> Array:
        return self.apply(x)

    def squared_adjoint(self, y: Array) -> Array:
        return self.adjoint(y)

    def stencil(self, x: Stencil) -> Stencil:
        return x.summed(self.axes).reshaped(self.out_shape)


def summed_axes(operator: Operator) -> tuple[int, ...] | None:
    """The input's axes, if all that it does is to sum over them, perhaps after a transpose."""
    first, *rest = operator.factors if isinstance(operator, Chain) else (operator,)
    if isinstance(first, Transpose) and rest and (axes := summed_axes(chain(*rest))):
        return tuple(len(first.in_shape) - 1 - axis for axis in axes)
    return first.axes if isinstance(first, Total) and all(isinstance(f, Reshape) for f in rest) else None
