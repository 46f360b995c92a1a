"""Finite differences."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, Sparse, add_up
from vsmodel.operators.algebra import Scale, Sum, chain, split_number
from vsmodel.operators.base import Operator, Pick, along_axis
from vsmodel.operators.selection import Index
from vsmodel.operators.stencil import Band, Stencil, stack_stencils

# Along an axis longer than this, the two ends hardly count in any scale.
LONG_AXIS = 1000


def _ends(axis: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Keys for all but the last, and all but the first, entry along an axis."""
    before = (slice(None),) * axis
    return (*before, slice(None, -1)), (*before, slice(1, None))


def _difference_matrix(size: int) -> Sparse:
    """Square, with a last row of zeros."""
    import scipy.sparse as sp

    main = np.append(-np.ones(size - 1), 0.0)
    return sp.csr_array(sp.diags_array(main) + sp.eye_array(size, k=1))


def _laplacian_spectrum(shape: Shape, axis: int) -> Array:
    values = 4 * np.sin(np.pi * np.arange(shape[axis]) / (2 * shape[axis])) ** 2
    return values.reshape([-1 if a == axis else 1 for a in range(len(shape))])


def _differenced(x: Stencil, axis: int, length: int) -> Stencil:
    last = x.shape[axis] - 1
    return x.along(axis, [Band(1, 0, last), Band(0, 0, last, -1.0)], length)


class Gradient(Operator):
    """Forward differences along `axes`, zero at the far edge, stacked on a new first axis."""

    sparse = True

    def __init__(self, shape: Shape, axes: tuple[int, ...]) -> None:
        self.in_shape, self.out_shape, self.axes = shape, (len(axes), *shape), axes

    def apply(self, x: Array, combine: np.ufunc = np.subtract) -> Array:
        out = np.empty(self.out_shape)
        for part, axis in zip(out, self.axes, strict=True):
            head, tail = _ends(axis)
            combine(x[tail], x[head], out=part[head])
            part[(*head[:-1], -1)] = 0.0
        return out

    def adjoint(self, y: Array, combine: np.ufunc = np.subtract) -> Array:
        out = np.zeros(self.in_shape)
        for part, axis in zip(y, self.axes, strict=True):
            head, tail = _ends(axis)
            combine(out[head], part[head], out=out[head])
            out[tail] += part[head]
        return out

    def bound_norm(self) -> float:
        return math.sqrt(sum(_laplacian_spectrum(self.in_shape, axis).max() for axis in self.axes))

    @property
    def entries(self) -> float:
        return 2 * self.out_size

    def matrix(self) -> Sparse:
        import scipy.sparse as sp

        shape = self.in_shape
        return sp.vstack([along_axis(_difference_matrix(shape[a]), shape, a) for a in self.axes], "csr")

    def squared_apply(self, x: Array) -> Array:
        return self.apply(x, np.add)

    def squared_adjoint(self, y: Array) -> Array:
        return self.adjoint(y, np.add)

    @cached_property
    def column_squares(self) -> Numbers:
        # The interior value, also at the edges: one number in place of an image.
        return 2.0 * sum(self.in_shape[axis] > 1 for axis in self.axes)

    def picks(self, source: Pick) -> list[Pick] | None:
        if len(self.axes) > 1:
            return None
        (axis,), shape = self.axes, self.in_shape
        inside = np.ones([size if a == axis else 1 for a, size in enumerate(shape)])
        inside.flat[-1] = 0.0
        ahead = source.moved(lambda x: np.roll(x, -1, axis)[None], inside)
        return [source.moved(lambda x: x[None], -inside), ahead]

    def gram_spectrum(self, basis: str) -> Numbers | None:
        return add_up(_laplacian_spectrum(self.in_shape, a) for a in self.axes) if basis == "dct" else None

    def stencil(self, x: Stencil) -> Stencil:
        return stack_stencils([_differenced(x, axis, x.shape[axis]) for axis in self.axes])


class Difference(Operator):
    """`numpy.diff`."""

    sparse = has_columns = True

    def __init__(self, shape: Shape, order: int, axis: int) -> None:
        self.in_shape, self.order, self.axis = shape, order, axis
        self.out_shape = tuple(size - order * (a == axis) for a, size in enumerate(shape))

    def apply(self, x: Array) -> Array:
        return np.diff(x, self.order, self.axis)

    def adjoint(self, y: Array, combine: np.ufunc = np.subtract) -> Array:
        for _ in range(self.order):
            out = np.empty([size + (a == self.axis) for a, size in enumerate(y.shape)])
            new, old = out.swapaxes(0, self.axis), y.swapaxes(0, self.axis)
            combine(old[:-1], old[1:], out=new[1:-1])
            new[0], new[-1], y = combine(0.0, old[0]), old[-1], out
        return y

    def bound_norm(self) -> float:
        return 2.0**self.order

    @property
    def entries(self) -> float:
        return (self.order + 1) * self.out_size

    def matrix(self) -> Sparse:
        return self._matrix

    @cached_property
    def _matrix(self) -> Sparse:
        import scipy.sparse as sp

        kind = np.int32 if self.entries + self.in_size < 2**31 else np.intp
        count, taps = self.out_size, np.arange(self.order + 1, dtype=kind)
        entries = [(-1.0) ** (self.order - k) * math.comb(self.order, k) for k in range(taps.size)]
        positions = np.arange(self.in_size, dtype=kind).reshape(self.in_shape)[
            tuple(map(slice, self.out_shape))
        ]
        columns = np.add.outer(positions, taps * math.prod(self.in_shape[self.axis + 1 :]))
        rows = np.tile(entries, count), columns.ravel(), np.arange(0, columns.size + 1, taps.size, dtype=kind)
        return sp.csr_array(rows, (count, self.in_size))

    def picks(self, source: Pick) -> list[Pick] | None:
        head, tail = _ends(self.axis)
        ends = [source.moved(lambda x: x[head], -1.0), source.moved(lambda x: x[tail])]
        return ends if self.order == 1 else None

    def squared_apply(self, x: Array) -> Array:
        if self.order == 1:
            head, tail = _ends(self.axis)
            return x[head] + x[tail]
        return (self._matrix.power(2) @ np.ravel(x)).reshape(self.out_shape)

    def squared_adjoint(self, y: Array) -> Array:
        if self.order == 1:
            return self.adjoint(y, np.add)
        return (self._matrix.power(2).T @ np.ravel(y)).reshape(self.in_shape)

    @cached_property
    def column_squares(self) -> Numbers:
        # On a long axis the interior value stands for the ends too, as in `Gradient`.
        is_long = self.in_shape[self.axis] > LONG_AXIS
        return float(math.comb(2 * self.order, self.order)) if is_long else super().column_squares

    def gram_spectrum(self, basis: str) -> Numbers | None:
        return _laplacian_spectrum(self.in_shape, self.axis) if (basis, self.order) == ("dct", 1) else None

    def stencil(self, x: Stencil) -> Stencil:
        for _ in range(self.order):
            x = _differenced(x, self.axis, x.shape[self.axis] - 1)
        return x


def recognised(operator: Operator) -> Operator:
    """`x[1:] - x[:-1]` and its multiples as a `Difference`, along any axis. Any other stays as it is."""
    if not (isinstance(operator, Sum) and len(operator.parts) == 2):
        return operator
    (number, first), (other, second), shape = *map(split_number, operator.parts), operator.in_shape
    if number != -other or not (isinstance(first, Index) and isinstance(second, Index)):
        return operator
    found = [_ranges(first.key, shape), _ranges(second.key, shape)]
    for axis in range(len(shape)):
        head, tail = (_ranges(end, shape) for end in _ends(axis))
        if found in ([tail, head], [head, tail]):
            gain = Scale(number if found[0] == tail else other, operator.out_shape)
            return chain(Difference(shape, 1, axis), gain)
    return operator


def _ranges(key: object, shape: Shape) -> list[range] | None:
    """What a key of slices takes along each axis."""
    if not (isinstance(key, tuple) and all(isinstance(part, slice) for part in key)):
        return None
    return [range(length)[key[axis] if axis < len(key) else slice(None)] for axis, length in enumerate(shape)]
