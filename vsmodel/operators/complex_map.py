"""Complex operators as the solvers see them: one real operator on pairs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np

from vsmodel.arrays import (
    Array,
    DenseOrSparse,
    Numbers,
    Shape,
    as_complex,
    as_pair,
    collapse,
    compact,
    spread,
    varies,
)
from vsmodel.operators import complex_gram
from vsmodel.operators.algebra import Chain, Scale
from vsmodel.operators.base import Operator
from vsmodel.operators.complex_data import ComplexScale, for_complex
from vsmodel.operators.pairs import PairwiseSelection, Part
from vsmodel.operators.stencil import NotAStencil, Stencil, add_stencils, stack_stencils


class ComplexMap(Operator):
    """`factors` applied first to last, in complex arithmetic.

    It takes a pair, or with `real_in` a real array. It gives a pair, or with `real_out` the real part. In a
    product it takes in its neighbours, so that nothing between them is converted.
    """

    fuses = True

    def __init__(self, factors: Sequence[Operator], real_in: bool = False, real_out: bool = False) -> None:
        self.product = product = Chain(factors)
        self.factors, self.real_in, self.real_out = product.factors, real_in, real_out
        self.in_shape = product.in_shape if real_in else (2, *product.in_shape)
        self.out_shape = product.out_shape if real_out else (2, *product.out_shape)
        self.orthogonal = product.orthogonal and not (real_in or real_out)
        self.remote, self.holds_data = product.remote, product.holds_data
        # Only entries that are at hand are known to make it linear over the complex numbers.
        self._is_explicit = all(f.has_entries or f.copies_entries for f in factors)
        self.sparse = product.sparse and self._is_explicit
        self.has_columns = product.has_columns and self._is_explicit

    def apply(self, x: Array) -> Array:
        if not np.any(x):
            return np.zeros(self.out_shape)
        return _real_form(self.product.apply(x if self.real_in else as_complex(x)), self.real_out)

    def adjoint(self, y: Array) -> Array:
        return _real_form(self.product.adjoint(y if self.real_out else as_complex(y)), self.real_in)

    def after(self, first: Operator) -> Operator | None:
        if isinstance(first, ComplexMap):
            fits = not (first.real_out or self.real_in)
            return ComplexMap(first.factors + self.factors, first.real_in, self.real_out) if fits else None
        taken = first if self.real_in else _on_complex(first)
        if not (taken and taken.copies_entries and taken.takes_complex):
            return None
        return ComplexMap((taken, *self.factors), self.real_in, self.real_out)

    def before(self, second: Operator) -> Operator | None:
        if self.real_out:
            return None
        if isinstance(second, Part) and second.part == 0:
            return ComplexMap(self.factors, self.real_in, True)
        taken = _on_complex(second)
        return taken and ComplexMap((*self.factors, taken), self.real_in)

    def bound_norm(self) -> float:
        if not all(factor.copies_entries or factor.orthogonal for factor in self.factors):
            return super().bound_norm()
        # A run of copies and scalings has a diagonal Gram matrix, whose largest entry is exact.
        norm, run = 1.0, []
        for factor in self.factors:
            if factor.copies_entries:
                run.append(factor)
            else:
                norm, run = norm * _norm_of_copies(run), []
        return norm * _norm_of_copies(run)

    @property
    def entries(self) -> float:
        return self.product.entries * (2 - self.real_in) * (2 - self.real_out)

    @property
    def reads(self) -> float:
        return min(2 * sum(factor.reads for factor in self.factors), self.entries)

    def matrix(self) -> DenseOrSparse:
        if not self._is_explicit:
            return super().matrix()
        matrix = reduce(lambda product, f: f.matrix() @ product, self.factors[1:], self.factors[0].matrix())
        rows = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
        rows = [row[: 2 - self.real_in] for row in rows[: 2 - self.real_out]]
        if isinstance(matrix, np.ndarray):
            return np.block(rows)
        import scipy.sparse as sp

        # The parts of a sparse matrix are views of its entries.
        joined = sp.block_array([[part.copy() for part in row] for row in rows], format="csr")
        joined.eliminate_zeros()
        return joined

    def columns(self, index: Array) -> DenseOrSparse:
        if self.sparse or not self.has_columns:
            return super().columns(index)
        part, place = np.divmod(index, self.product.in_size)
        block = self.product.columns(place) * np.where(part, 1j, 1)
        return block.real if self.real_out else np.vstack([block.real, block.imag])

    def squared_apply(self, x: Array) -> Array:
        x = spread(x, self.in_shape)
        squares = self.product.squared_apply(x if self.real_in else x[0] + x[1])
        return np.broadcast_to(squares / 2, self.out_shape)

    def squared_adjoint(self, y: Array) -> Array:
        y = spread(y, self.out_shape)
        squares = self.product.squared_adjoint(y if self.real_out else y[0] + y[1])
        return np.broadcast_to(squares / 2, self.in_shape)

    @cached_property
    def column_squares(self) -> Numbers:
        ones = spread(1 / (1 + self.real_out), self.product.out_shape)
        return collapse(compact(spread(self.product.squared_adjoint(ones), self.product.in_shape)))

    def gram_spectrum(self, basis: str) -> Numbers | None:
        if not self.real_out and (gain := self.product.gram_spectrum("")) is not None:
            return gain
        if basis != ("fft" if self.real_in else "complex fft"):
            return None
        return complex_gram.spectrum(self.factors, self.real_in, self.real_out)

    def rough_gram(self, weight: Numbers) -> Callable[[Array], Array] | None:
        if self.real_out or not _spares_first_axis(weight, self.out_shape):
            return None
        found = complex_gram.rough_product(self.factors, _of_one_part(weight, self.out_shape), self.real_in)
        if not (found and found[0]):
            return found and found[1]
        first, gram = ComplexMap(self.factors[: found[0]], self.real_in), found[1]
        return lambda x: first.adjoint(gram(first.apply(x)))

    def stencil(self, x: Stencil) -> Stencil:
        parts = [x, x.scaled(0.0)] if self.real_in else [x.indexed(0), x.indexed(1)]
        for factor in self.factors:
            if isinstance(factor, ComplexScale):
                a, b = np.array(factor.factor.real), np.array(factor.factor.imag)
                parts = [add_stencils([parts[0].scaled(p), parts[1].scaled(q)]) for p, q in ((a, -b), (b, a))]
            elif factor.is_complex:
                raise NotAStencil
            else:
                parts = list(map(factor.stencil, parts))
        return parts[0] if self.real_out else stack_stencils(parts)


def _real_form(z: Array, real_part: bool) -> Array:
    return np.array(np.real(z)) if real_part else as_pair(z)


def _norm_of_copies(factors: Sequence[Operator]) -> float:
    if not factors:
        return 1.0
    product = Chain(factors)
    return math.sqrt(np.max(product.squared_adjoint(spread(1.0, product.out_shape))))


def _spares_first_axis(weight: Numbers, shape: Shape) -> bool:
    """Whether both parts of a pair of that shape have the same weight."""
    return not varies(weight) or weight.ndim < len(shape) or np.array_equal(weight[0], weight[-1])


def _of_one_part(weight: Numbers, shape: Shape) -> Numbers:
    return weight[0] if varies(weight) and weight.ndim == len(shape) else weight


def _on_complex(operator: Operator) -> Operator | None:
    """What an operator on pairs does to the complex array, if it copies or weights its entries."""
    if isinstance(operator, PairwiseSelection):
        return for_complex(operator.operator)
    weight, shape = operator.diagonal, operator.in_shape
    if weight is None or not _spares_first_axis(weight, shape):
        return None
    return Scale(_of_one_part(weight, shape), shape[1:], operator.label)
