"""Real operators on pairs. A pair is a complex array's real and imaginary parts, on a new first axis."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, Numbers, Shape, is_sparse, spread
from vsmodel.operators.algebra import Adjoint, Scale
from vsmodel.operators.base import Operator
from vsmodel.operators.selection import Broadcast, Index, Selection
from vsmodel.operators.stencil import Stencil, stack_stencils


class Pairwise(Operator):
    """A real operator on a complex array: it acts on each part."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.label = operator, operator.label
        self.in_shape, self.out_shape = (2, *operator.in_shape), (2, *operator.out_shape)
        self.orthogonal, self.sparse, self.remote = operator.orthogonal, operator.sparse, operator.remote
        self.has_columns, self.holds_data = operator.has_columns, operator.holds_data

    def apply(self, x: Array) -> Array:
        return _on_each(self.operator.apply, x, self.operator.out_shape)

    def adjoint(self, y: Array) -> Array:
        return _on_each(self.operator.adjoint, y, self.operator.in_shape)

    def squared_apply(self, x: Array) -> Array:
        return _on_each(self.operator.squared_apply, spread(x, self.in_shape), self.operator.out_shape)

    def squared_adjoint(self, y: Array) -> Array:
        return _on_each(self.operator.squared_adjoint, spread(y, self.out_shape), self.operator.in_shape)

    def bound_norm(self) -> float:
        return self.operator.norm

    @property
    def entries(self) -> float:
        return 2 * self.operator.entries if self.sparse or self.remote else 4 * self.operator.entries

    def matrix(self) -> DenseOrSparse:
        matrix = self.operator.matrix()
        if isinstance(matrix, np.ndarray):
            return np.kron(np.eye(2), matrix)
        import scipy.sparse as sp

        return sp.csr_array(sp.block_diag([matrix, matrix], "csr"))

    def columns(self, index: Array) -> DenseOrSparse:
        part, place = np.divmod(index, self.operator.in_size)
        if self.sparse or is_sparse(block := self.operator.columns(place)):
            return self._by_column[:, index]
        return np.vstack([block * (part == 0), block * (part == 1)])

    @cached_property
    def column_squares(self) -> Numbers:
        return self.operator.column_squares

    def gram_spectrum(self, basis: str) -> Numbers | None:
        return self.operator.gram_spectrum("fft" if basis == "complex fft" else basis)

    def stencil(self, x: Stencil) -> Stencil:
        return stack_stencils([self.operator.stencil(x.indexed(part)) for part in (0, 1)])

    def adjoint_stencil(self, y: Stencil) -> Stencil:
        return stack_stencils([self.operator.adjoint_stencil(y.indexed(part)) for part in (0, 1)])


def _on_each(product: Callable[[Array], Array], pair: Array, shape: Shape) -> Array:
    return np.stack([spread(product(part), shape) for part in pair])


class PairwiseSelection(Pairwise, Selection):
    """It stays a selection, so that a term behind it can be direct."""


def pairwise(operator: Operator) -> Operator:
    if operator.diagonal is not None:
        return Scale(operator.diagonal, (2, *operator.in_shape), operator.label)
    return PairwiseSelection(operator) if isinstance(operator, Selection) else Pairwise(operator)


class Part(Index):
    """A pair's real part (0) or imaginary part (1)."""

    def __init__(self, part: int, shape: Shape) -> None:
        super().__init__((part,), (2, *shape), shape)
        self.part = part


class Placed(Adjoint):
    """The pair that has a real array as its real part (0) or imaginary part (1), and zero as the other."""

    def __init__(self, part: int, shape: Shape) -> None:
        super().__init__(Part(part, shape))
        self.part = part

    def gram_spectrum(self, basis: str) -> Numbers | None:
        return 1.0


class Repeated(Broadcast):
    """A real array twice, so that it can multiply a pair."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape, (2, *shape))


class Conjugate(Scale):
    def __init__(self, shape: Shape) -> None:
        super().__init__(np.reshape([1.0, -1.0], (2, *[1] * len(shape))), (2, *shape))
        self.orthogonal = True

    def gram_spectrum(self, basis: str) -> Numbers | None:
        return 1.0


class RealForm(Operator):
    """[[A, -B], [B, A]] / √2 for the pair (A, B), over the last two axes. It keeps lengths."""

    def __init__(self, shape: Shape) -> None:
        self.in_shape, self.out_shape = (2, *shape), (*shape[:-2], 2 * shape[-2], 2 * shape[-1])

    def apply(self, x: Array) -> Array:
        real, imaginary = x * math.sqrt(0.5)
        return np.block([[real, -imaginary], [imaginary, real]])

    def adjoint(self, y: Array) -> Array:
        (first, minus), (plus, last) = self._quarters(y)
        return np.array([first + last, plus - minus]) * math.sqrt(0.5)

    def squared_apply(self, x: Array) -> Array:
        real, imaginary = spread(x / 2, self.in_shape)
        return np.block([[real, imaginary], [imaginary, real]])

    def squared_adjoint(self, y: Array) -> Array:
        (first, minus), (plus, last) = self._quarters(spread(y / 2, self.out_shape))
        return np.array([first + last, plus + minus])

    def _quarters(self, y: Array) -> list[list[Array]]:
        return [np.split(half, 2, -1) for half in np.split(y, 2, -2)]

    def bound_norm(self) -> float:
        return 1.0

    def gram_spectrum(self, basis: str) -> Numbers | None:
        return 1.0
