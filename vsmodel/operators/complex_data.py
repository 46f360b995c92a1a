"""Multiplication by complex data. These operators act on complex arrays, and `adjoint` conjugates."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from vsmodel.arrays import (
    EPSILON,
    Array,
    DenseOrSparse,
    Numbers,
    Shape,
    Sparse,
    add_up,
    flat,
    squared_modulus,
)
from vsmodel.operators import algebra
from vsmodel.operators.base import Operator, diagonal_matrix
from vsmodel.operators.matrix import External, Matrix


class ComplexScale(Operator):
    """Entrywise multiplication. `label` is the factor as typed."""

    is_complex = takes_complex = copies_entries = sparse = has_columns = has_entries = True

    def __init__(self, factor: Array | complex, shape: Shape, label: str = "") -> None:
        self.factor, self.label = np.asarray(factor), label
        self.in_shape = self.out_shape = shape
        # The first entry alone rules out most factors.
        tried = self.factor.flat[0], self.factor
        self.orthogonal = all(np.all(np.abs(squared_modulus(own) - 1) <= 4 * EPSILON) for own in tried)

    def apply(self, x: Array) -> Array:
        return self.factor * x

    def adjoint(self, y: Array) -> Array:
        return np.conj(self.factor) * y

    def bound_norm(self) -> float:
        return float(np.max(np.abs(self.factor)))

    @property
    def entries(self) -> float:
        return self.in_size

    def matrix(self) -> Sparse:
        return diagonal_matrix(np.array(flat(self.factor, self.in_shape)))

    def squared_apply(self, x: Array) -> Array:
        return squared_modulus(self.factor) * x

    def squared_adjoint(self, y: Array) -> Array:
        return self.squared_apply(y)

    def gram_spectrum(self, basis: str) -> Numbers | None:
        return 1.0 if self.orthogonal else None if self.factor.ndim else self.norm**2


class ComplexMatrix(Matrix):
    is_complex = takes_complex = True

    def __init__(self, values: DenseOrSparse, label: str = "") -> None:
        super().__init__(values, label)
        self.has_row_blocks = False

    def apply(self, x: Array) -> Array:
        return self.values @ x

    def adjoint(self, y: Array) -> Array:
        return np.conj(super().adjoint(np.conj(y)))

    @cached_property
    def column_squares(self) -> Array:
        if self.sparse:
            return self._squares.T @ np.ones(self.out_shape)
        return add_up(np.einsum("ij,ij->j", part, part) for part in (self.values.real, self.values.imag))


class ComplexExternal(External):
    """It need only be linear over the reals, as PyLops's transforms of real data are."""

    is_complex = takes_complex = True
    dtype = complex


def external(operator: Any, label: str) -> Operator:
    """Complex if the LinearOperator says so, or if it turns out to be."""
    if np.dtype(getattr(operator, "dtype", None)).kind != "c":
        real = External(operator, label)
        if not real.gives_complex:
            return real
    return ComplexExternal(operator, label)


class _Wrapper(Operator):
    """It has the norm and the pattern of the operator that it holds."""

    takes_complex = True

    def __init__(self, operator: Operator) -> None:
        self.operator, self.label = operator, operator.label
        self.in_shape, self.out_shape = operator.in_shape, operator.out_shape
        self.orthogonal, self.sparse, self.remote = operator.orthogonal, operator.sparse, operator.remote
        self.has_entries, self.holds_data = operator.has_entries, operator.holds_data
        self.is_complex, self.copies_entries = operator.is_complex, operator.copies_entries
        self.array_shapes = operator.array_shapes

    def bound_norm(self) -> float:
        return self.operator.norm

    @property
    def entries(self) -> float:
        return self.operator.entries

    def squared_apply(self, x: Array) -> Array:
        return self.operator.squared_apply(x)

    def squared_adjoint(self, y: Array) -> Array:
        return self.operator.squared_adjoint(y)


class ByParts(_Wrapper):
    """A real operator, whose own arithmetic may be real."""

    def apply(self, x: Array) -> Array:
        return by_parts(self.operator.apply, x)

    def adjoint(self, y: Array) -> Array:
        return by_parts(self.operator.adjoint, y)

    def matrix(self) -> DenseOrSparse:
        return self.operator.matrix()


def by_parts(product: Callable[[Array], Array], z: Array) -> Array:
    if not np.iscomplexobj(z):
        return product(z)
    out = np.array(product(np.array(z.real)), complex)
    out.imag = product(np.array(z.imag))
    return out


class Conjugated(_Wrapper):
    """The operator with conjugate entries."""

    def apply(self, x: Array) -> Array:
        return np.conj(self.operator.apply(np.conj(x)))

    def adjoint(self, y: Array) -> Array:
        return np.conj(self.operator.adjoint(np.conj(y)))

    def matrix(self) -> DenseOrSparse:
        return self.operator.matrix().conj()


def conjugated(operator: Operator) -> Operator:
    if isinstance(operator, Conjugated):
        return operator.operator
    return Conjugated(operator) if operator.is_complex else operator


def for_complex(operator: Operator) -> Operator:
    return operator if operator.takes_complex or operator.is_complex else ByParts(operator)


def composed(first: Operator, second: Operator) -> Operator:
    """The product of two operators of data, either of which may be complex."""
    if first.is_complex or second.is_complex:
        first, second = for_complex(first), for_complex(second)
    return algebra.chain(first, second)
