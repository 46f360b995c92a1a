"""Multiplication by data: a dense or sparse matrix, or a user's LinearOperator."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np

from vsmodel.arrays import (
    Array,
    DenseOrSparse,
    Numbers,
    Shape,
    Sparse,
    add_up,
    dense,
    is_sparse,
    spread,
    squared_modulus,
)
from vsmodel.errors import fault
from vsmodel.kernels.cache import can_compile
from vsmodel.operators.base import Operator, Pick, Slicewise, along_axis
from vsmodel.operators.column_powers import column_powers
from vsmodel.operators.rounded import Rounded

CHUNK_ENTRIES = 1 << 18
# Up to this many entries, a dense matrix's products are quicker than the calls that a sparse one needs.
SMALL_MATRIX = 20_000
# A dense matrix of up to 8 MB keeps a squared copy once that has been needed.
KEPT_SQUARES = 1 << 20
# Below this, a column's squares may have underflowed.
LEAST_SQUARES = 1e-250


class Matrix(Operator):
    """A dense or sparse matrix acting on vectors. Only `rough_adjoint` keeps a copy, in 16 bits."""

    has_columns = has_entries = holds_data = True

    def __init__(self, values: DenseOrSparse, label: str = "") -> None:
        self.values, self.label = values, label
        self.out_shape, self.in_shape = (values.shape[0],), (values.shape[1],)
        self.sparse = is_sparse(values)
        self.has_row_blocks = not self.sparse

    def apply(self, x: Array) -> Array:
        if not x.any():
            return np.zeros(self.out_shape + x.shape[1:])
        return self._quickest @ x

    def adjoint(self, y: Array) -> Array:
        # As for an intercept's column, and for many losses at zero.
        if y.ndim == 1 and self.entries >= CHUNK_ENTRIES and y[0] == y[-1] and (y == y[0]).all():
            return y[0] * self._column_sums
        # BLAS is several times quicker with the long matrix on the right.
        return self._transposed @ y if self.sparse or y.ndim == 1 else (y.T @ self.values).T

    def rough_adjoint(self, y: Array) -> tuple[Array, Numbers]:
        return self._rounded.adjoint(y) if self._rounded else super().rough_adjoint(y)

    @cached_property
    def _rounded(self) -> Rounded | None:
        squares = self.column_squares
        is_in_range = np.all(((squares > LEAST_SQUARES) & (squares < math.inf)) | (squares == 0))
        fits = (
            is_in_range
            and self._suits_loops
            and (self.values.flags.c_contiguous or self.values.flags.f_contiguous)
        )
        return Rounded(self.values, np.sqrt(squares)) if fits else None

    @property
    def _suits_loops(self) -> bool:
        """The compiled loops are quicker than NumPy, but not worth loading Numba for."""
        return (
            not (self.sparse or self.is_complex)
            and self.entries >= CHUNK_ENTRIES
            and "numba" in sys.modules
            and can_compile()
        )

    @cached_property
    def _quickest(self) -> DenseOrSparse:
        return dense(self.values) if self.in_size * self.out_size <= SMALL_MATRIX else self.values

    @cached_property
    def _transposed(self) -> DenseOrSparse:
        return self._quickest.T

    @property
    def entries(self) -> float:
        # The size of a sparse matrix is its number of stored entries.
        return self.values.size

    def matrix(self) -> DenseOrSparse:
        return self.values

    def columns(self, index: Array) -> DenseOrSparse:
        if self.sparse:
            return super().columns(index)
        return self.values[:, index]

    def row_block(self, span: slice) -> Array:
        return self.values[span]

    def picks(self, source: Pick) -> list[Pick] | None:
        if not (self.sparse and self.entries == 2 * self.out_size):
            return None
        rows = self.values.tocsr().sorted_indices()  # type: ignore[union-attr]
        if np.any(np.diff(rows.indptr) != 2):
            return None
        return [source.moved(itemgetter(rows.indices[k::2]), rows.data[k::2]) for k in (0, 1)]

    @cached_property
    def column_squares(self) -> Array:
        values = self.values
        if self.sparse:
            return self._squares.T @ np.ones(self.out_shape)
        if self.entries < CHUNK_ENTRIES or not values.flags.c_contiguous:
            return np.einsum("ij,ij->j", values, values)
        self._column_sums, squares = column_powers(values, self._suits_loops)
        return squares

    @cached_property
    def _column_sums(self) -> Array:
        return self._transposed @ np.ones(self.out_size) if self.sparse else self.values.sum(axis=0)

    @cached_property
    def _squares(self) -> Sparse:
        """The squared entries. A sparse matrix's share its index arrays."""
        if not is_sparse(self._quickest):
            return squared_modulus(self._quickest)
        values: Sparse = self.values
        return type(values)((squared_modulus(values.data), values.indices, values.indptr), values.shape)

    def _squared_chunks(self) -> Iterator[tuple[slice, Array]]:
        rows = max(1, CHUNK_ENTRIES // self.in_size)
        for start in range(0, self.out_size, rows):
            yield slice(start, start + rows), squared_modulus(self.values[start : start + rows])

    @cached_property
    def _transposed_squares(self) -> Sparse:
        return self._squares.T

    def squared_apply(self, x: Array) -> Array:
        if self.sparse or self.entries <= KEPT_SQUARES:
            return self._squares @ x
        return np.concatenate([squares @ x for _, squares in self._squared_chunks()])

    def squared_adjoint(self, y: Array) -> Array:
        if y.ndim == 1 and np.ptp(y) == 0:
            return y[0] * self.column_squares
        if self.sparse or self.entries <= KEPT_SQUARES:
            return self._transposed_squares @ y
        return add_up(squares.T @ y[rows] for rows, squares in self._squared_chunks())


class External(Operator):
    """A SciPy or PyLops LinearOperator. Its adjoint is checked once, by the dot test."""

    holds_data = True
    dtype: type = float

    def __init__(self, operator: Any, label: str = "") -> None:
        self.operator, self.label = operator, label
        self.out_shape, self.in_shape = (int(operator.shape[0]),), (int(operator.shape[1]),)
        shapes = [tuple(getattr(operator, side, None) or ()) for side in ("dims", "dimsd")]
        if tuple(map(math.prod, shapes)) == (self.in_size, self.out_size) and all(shapes):
            self.array_shapes = tuple(map(int, shapes[0])), tuple(map(int, shapes[1]))
        generator = np.random.default_rng(0)
        x: Array
        y: Array
        x, y = (
            generator.standard_normal(size * (1 + self.is_complex)).view(self.dtype)
            for size in (self.in_size, self.out_size)
        )
        try:
            image, back = np.ravel(operator.matvec(x.copy())), np.ravel(operator.rmatvec(y.copy()))
            forward, backward = float(np.vdot(image, y).real), float(np.vdot(x, back).real)
        except Exception as error:
            message = f"the operator `{label}` failed on a test vector: {type(error).__name__}: {error}"
            raise fault(message, "it needs both `matvec` and its adjoint `rmatvec`") from None
        self.gives_complex = np.iscomplexobj(image) or np.iscomplexobj(back)
        if self.gives_complex and not self.is_complex:
            return
        if not abs(forward - backward) <= 1e-5 * (np.linalg.norm(image) + np.linalg.norm(back)):
            raise fault(
                f"the operator `{label}` fails the dot test: <Ax, y> = "
                f"{forward:.6g}, <x, A.{'H' if self.is_complex else 'T'} y> = {backward:.6g}",
                "`rmatvec` must be the exact adjoint of `matvec`" + ", conjugated" * self.is_complex,
            )

    def apply(self, x: Array) -> Array:
        return _by_column(self.operator.matvec, x, self.dtype)

    def adjoint(self, y: Array) -> Array:
        return _by_column(self.operator.rmatvec, y, self.dtype)


def _by_column(product: Any, x: Array, dtype: type) -> Array:
    # Copies on both sides: the user's code may work in place or reuse its output.
    if x.ndim == 1:
        return np.array(product(np.array(x, dtype)), dtype).ravel()
    return np.column_stack([_by_column(product, column, dtype) for column in x.T])


class MatrixProduct(Operator):
    """A matrix operator applied along one axis of a matrix of unknowns: `A @ X`, or `X @ A.T`."""

    holds_data = True

    def __init__(self, factor: Operator, shape: Shape, axis: int) -> None:
        self.factor, self.axis, self.in_shape = factor, axis, shape
        self.out_shape = (factor.out_size, shape[1]) if axis == 0 else (shape[0], factor.out_size)
        self.sparse, self.remote = not factor.remote, factor.remote
        self.is_complex, self.has_entries = factor.is_complex, factor.is_complex and factor.has_entries

    def _along(self, product: Any, x: Array) -> Array:
        return product(x) if self.axis == 0 else product(x.T).T

    def apply(self, x: Array) -> Array:
        return self._along(self.factor.apply, x)

    def adjoint(self, y: Array) -> Array:
        return self._along(self.factor.adjoint, y)

    def bound_norm(self) -> float:
        return self.factor.norm

    @property
    def entries(self) -> float:
        return self.factor.entries * self.in_shape[1 - self.axis]

    def matrix(self) -> DenseOrSparse:
        return along_axis(self.factor.matrix(), self.in_shape, self.axis)

    def slicewise(self, axis: int) -> Slicewise | None:
        return Slicewise(self.factor, axis) if axis == self.axis else None

    def squared_apply(self, x: Array) -> Array:
        return self._along(lambda v: self._each(self.factor.squared_apply, v), x)

    def squared_adjoint(self, y: Array) -> Array:
        return self._along(lambda v: self._each(self.factor.squared_adjoint, v), y)

    def _each(self, product: Any, x: Array) -> Array:
        if isinstance(self.factor, Matrix):
            return product(x)
        return np.outer(product(x.mean(axis=1)), np.ones(x.shape[1]))

    @cached_property
    def column_squares(self) -> Numbers:
        return np.expand_dims(spread(self.factor.column_squares, self.factor.in_shape), 1 - self.axis)
