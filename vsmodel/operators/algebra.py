"""Scalings, and the products, sums and adjoints of operators."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from operator import mul

import numpy as np

from vsmodel.arrays import (
    Array,
    DenseOrSparse,
    Numbers,
    Shape,
    add_up,
    collapse,
    dense,
    flat,
    is_number,
    is_sparse,
    magnitude,
    spread,
    varies,
)
from vsmodel.operators.base import Operator, Pick, Slicewise, diagonal_matrix, scale_rows
from vsmodel.operators.stencil import Stencil, add_stencils

# Longer sums are not worth listing, and repeated differences would double them each time.
MOST_PICKS = 4


class Scale(Operator):
    """Entrywise multiplication by a number, by weights or by a mask. `label` is the factor as typed."""

    sparse = True
    has_columns = True
    has_entries = True
    copies_entries = takes_complex = True
    diagonal: Numbers

    def __init__(self, factor: Numbers, shape: Shape, label: str = "") -> None:
        self.diagonal = float(factor) if not varies(factor) else factor
        self.in_shape = self.out_shape = shape
        self.label = label
        self.is_identity = is_number(factor, 1)
        self.orthogonal = self.is_identity or is_number(factor, -1)

    def apply(self, x: Array) -> Array:
        return x if self.is_identity else self.diagonal * x

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def bound_norm(self) -> float:
        return float(np.max(np.abs(self.diagonal)))

    @property
    def entries(self) -> float:
        return self.in_size

    def matrix(self) -> DenseOrSparse:
        return diagonal_matrix(np.array(flat(self.diagonal, self.in_shape), float))

    def slicewise(self, axis: int) -> Slicewise | None:
        if len(self.in_shape) != 2:
            return None
        gain, length = spread(self.diagonal, self.in_shape), (self.in_shape[axis],)
        first = gain.take([0], 1 - axis)
        if not varies(self.diagonal) or (gain == first).all():
            return Slicewise(Scale(collapse(first.ravel()), length), axis)
        return Slicewise(Scale(1.0, length), axis, gain)

    def squared_apply(self, x: Array) -> Array:
        return x if self.orthogonal else np.square(self.diagonal) * x

    def squared_adjoint(self, y: Array) -> Array:
        return self.squared_apply(y)

    @cached_property
    def column_squares(self) -> Numbers:
        return self.diagonal**2

    def picks(self, source: Pick) -> list[Pick] | None:
        return [Pick(source.positions, self.diagonal * source.gain)]

    def gram_spectrum(self, basis: str) -> Numbers | None:
        return self.diagonal**2 if not varies(self.diagonal) else None

    def stencil(self, x: Stencil) -> Stencil:
        return x.scaled(self.diagonal)


class Adjoint(Operator):
    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.in_shape, self.out_shape = operator.out_shape, operator.in_shape
        self.orthogonal, self.sparse = operator.orthogonal, operator.sparse
        self.has_columns, self.remote = operator.sparse, operator.remote
        self.has_entries = operator.has_entries
        self.holds_data, self.is_complex = operator.holds_data, operator.is_complex
        self.array_shapes = operator.array_shapes and operator.array_shapes[::-1]

    def apply(self, x: Array) -> Array:
        return self.operator.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.apply(y)

    def bound_norm(self) -> float:
        return self.operator.norm

    @property
    def entries(self) -> float:
        return self.operator.entries

    def matrix(self) -> DenseOrSparse:
        flipped = self.operator.matrix().T
        return flipped.conj() if self.is_complex else flipped

    def times(self, columns: DenseOrSparse, transposed: bool = False) -> DenseOrSparse:
        return self.operator.times(columns, not transposed)

    def squared_apply(self, x: Array) -> Array:
        return self.operator.squared_adjoint(x)

    def squared_adjoint(self, y: Array) -> Array:
        return self.operator.squared_apply(y)

    def stencil(self, x: Stencil) -> Stencil:
        return self.operator.adjoint_stencil(x)


class Chain(Operator):
    """`factors` applied first to last."""

    def __init__(self, factors: Sequence[Operator]) -> None:
        self.factors = tuple(factors)
        self.in_shape, self.out_shape = factors[0].in_shape, factors[-1].out_shape
        self.orthogonal = all(f.orthogonal for f in factors)
        self.sparse = all(f.sparse for f in factors)
        self.remote = any(f.remote for f in factors)
        self.has_entries = all(f.has_entries for f in factors)
        self.holds_data = any(f.holds_data for f in factors)
        self.mixing = [f for f in factors if f.diagonal is None]
        # Picking or reordering the rows of a product leaves its columns at hand.
        self.has_columns = all(f.has_columns for f in factors) and all(f.sparse for f in self.mixing[1:])
        self.has_row_blocks = len(self.mixing) == 1 and self.mixing[0].has_row_blocks
        self.is_complex = any(f.is_complex for f in self.mixing)
        if shaped := [f.array_shapes for f in self.mixing if f.array_shapes]:
            self.array_shapes = shaped[0][0], shaped[-1][1]

    def apply(self, x: Array) -> Array:
        return reduce(lambda value, f: f.apply(value), self.factors, x)

    def adjoint(self, y: Array) -> Array:
        return reduce(lambda value, f: f.adjoint(value), reversed(self.factors), y)

    def rough_adjoint(self, y: Array) -> tuple[Array, Numbers]:
        if len(self.mixing) != 1:
            return super().rough_adjoint(y)
        error: Numbers = 0.0
        for factor in reversed(self.factors):
            if factor.diagonal is None:
                y, error = factor.rough_adjoint(y)
            else:
                y, error = factor.adjoint(y), error * magnitude(factor.diagonal) if varies(error) else 0.0
        return y, error

    def rough_gram(self, weight: Numbers) -> Callable[[Array], Array] | None:
        *earlier, last = self.factors
        if last.diagonal is not None:
            return chain(*earlier).rough_gram(weight * last.diagonal**2) if earlier else None
        gram = last.rough_gram(weight)
        if not (gram and earlier):
            return gram
        first = Chain(earlier)
        return lambda x: first.adjoint(gram(first.apply(x)))

    def bound_norm(self) -> float:
        stretching = [f for f in self.factors if f.gram_spectrum("") is None]
        if len(stretching) > 1 and self.in_size <= 10_000:
            return super().bound_norm()
        return math.prod(f.norm for f in self.factors)

    @property
    def entries(self) -> float:
        if not self.sparse:
            return super().entries
        per_row = math.prod(max(1.0, f.entries / f.out_size) for f in self.factors)
        return min(per_row * self.out_size, super().entries)

    @property
    def reads(self) -> float:
        is_fast = any(f.reads < f.entries for f in self.mixing)
        return min(sum(f.reads for f in self.factors), self.entries) if is_fast else self.entries

    def matrix(self) -> DenseOrSparse:
        if not self.sparse and any(f.entries > 4 * self.entries for f in self.factors):
            return super().matrix()
        product = self.factors[0].matrix()
        for factor in self.factors[1:]:
            product = factor.times(product) if factor.diagonal is not None else factor.matrix() @ product
        return product

    def columns(self, index: Array) -> DenseOrSparse:
        if len(self.mixing) != 1 and (self.sparse or not self.has_columns):
            return super().columns(index)
        block = self.mixing[0].columns(index)
        for factor in self.factors[self.factors.index(self.mixing[0]) + 1 :]:
            block = factor.times(block)
        if (first := self.factors[0].diagonal) is not None:
            block = scale_rows(flat(first, self.in_shape)[index], block.T).T
        return block

    def times(self, columns: DenseOrSparse, transposed: bool = False) -> DenseOrSparse:
        factors = reversed(self.factors) if transposed else self.factors
        return reduce(lambda product, f: f.times(product, transposed), factors, columns)

    def row_block(self, span: slice) -> Array:
        block = self.mixing[0].row_block(span)
        if (last := self.factors[-1].diagonal) is not None:
            block = block * flat(last, self.out_shape)[span, None]
        first = self.factors[0].diagonal
        return block if first is None else block * flat(first, self.in_shape)

    def slicewise(self, axis: int) -> Slicewise | None:
        forms: list[Slicewise] = []
        for factor in reversed(self.factors):
            form = factor.slicewise(forms[-1].axis if forms else axis)
            if form is None or (forms and varies(form.gain)):
                return None
            forms.append(form)
        return Slicewise(chain(*(form.factor for form in reversed(forms))), forms[-1].axis, forms[0].gain)

    def squared_apply(self, x: Array) -> Array:
        return reduce(lambda value, f: f.squared_apply(value), self.factors, x)

    def squared_adjoint(self, y: Array) -> Array:
        return reduce(lambda value, f: f.squared_adjoint(value), reversed(self.factors), y)

    @cached_property
    def column_squares(self) -> Numbers:
        *earlier, last = self.factors
        if last.diagonal is not None and np.ptp(np.abs(last.diagonal)) == 0:
            return last.norm**2 * chain(*earlier).column_squares
        return chain(*earlier).squared_adjoint(spread(last.column_squares, last.in_shape))

    def picks(self, source: Pick) -> list[Pick] | None:
        found: list[Pick] | None = [source]
        for factor in self.factors:
            found = found and _joined([factor.picks(pick) for pick in found])
        return found

    def gram_spectrum(self, basis: str) -> Numbers | None:
        # With an empty basis, only multiples of orthogonal maps have a spectrum.
        spectra = [self.factors[0].gram_spectrum(basis), *(f.gram_spectrum("") for f in self.factors[1:])]
        known = [spectrum for spectrum in spectra if spectrum is not None]
        return reduce(mul, known) if len(known) == len(spectra) else None

    def stencil(self, x: Stencil) -> Stencil:
        return reduce(lambda value, f: f.stencil(value), self.factors, x)


class Sum(Operator):
    def __init__(self, parts: Sequence[Operator]) -> None:
        self.parts = tuple(parts)
        self.in_shape, self.out_shape = parts[0].in_shape, parts[0].out_shape
        self.sparse = all(part.sparse for part in parts)
        self.remote = any(part.remote for part in parts)
        self.holds_data = any(part.holds_data for part in parts)
        self.has_columns = self.sparse and all(part.has_columns for part in parts)

    @cached_property
    def _factored(self) -> Operator | None:
        """As a product, if all parts start with one operator, as components of one gradient do."""
        first: Operator = self
        while isinstance(first, Sum | Chain):
            first = first.parts[0] if isinstance(first, Sum) else first.factors[0]
        rest = _after(self, first)
        return rest and Chain([first, rest])

    def apply(self, x: Array) -> Array:
        return self._factored.apply(x) if self._factored else add_up(part.apply(x) for part in self.parts)

    def adjoint(self, y: Array) -> Array:
        return self._factored.adjoint(y) if self._factored else add_up(part.adjoint(y) for part in self.parts)

    def bound_norm(self) -> float:
        return super().bound_norm() if self.in_size <= 10_000 else sum(part.norm for part in self.parts)

    @property
    def entries(self) -> float:
        return min(sum(part.entries for part in self.parts), super().entries)

    def matrix(self) -> DenseOrSparse:
        return matrix_sum([part.matrix() for part in self.parts])

    def times(self, columns: DenseOrSparse, transposed: bool = False) -> DenseOrSparse:
        return matrix_sum([part.times(columns, transposed) for part in self.parts])

    def squared_apply(self, x: Array) -> Array:
        return add_up(part.squared_apply(x) for part in self.parts)

    def squared_adjoint(self, y: Array) -> Array:
        return add_up(part.squared_adjoint(y) for part in self.parts)

    def stencil(self, x: Stencil) -> Stencil:
        return add_stencils([part.stencil(x) for part in self.parts])

    def picks(self, source: Pick) -> list[Pick] | None:
        return _joined([part.picks(source) for part in self.parts])


def matrix_sum(matrices: Sequence[DenseOrSparse]) -> DenseOrSparse:
    return add_up(matrices if all(map(is_sparse, matrices)) else map(dense, matrices))


def _after(operator: Operator, first: Operator) -> Operator | None:
    """What the operator does after `first`; None unless it starts with that."""
    if isinstance(operator, Sum):
        parts = [rest for part in operator.parts if (rest := _after(part, first))]
        return Sum(parts) if len(parts) == len(operator.parts) else None
    if isinstance(operator, Chain):
        rest = _after(operator.factors[0], first)
        return rest and chain(rest, *operator.factors[1:])
    return Scale(1.0, first.out_shape) if operator is first and first.diagonal is None else None


def _joined(sums: Sequence[list[Pick] | None]) -> list[Pick] | None:
    picks = [pick for found in sums for pick in found or ()]
    return picks if all(sums) and len(picks) <= MOST_PICKS else None


def chain(*operators: Operator) -> Operator:
    """The product of operators applied first to last. Scalings merge, and numbers move to the end."""
    factors: list[Operator] = []
    number = 1.0
    for factor in (f for op in operators for f in (op.factors if isinstance(op, Chain) else (op,))):
        if factor.diagonal is not None and not varies(factor.diagonal):
            number *= factor.diagonal
        elif factors and isinstance(factor, Scale) and isinstance(last := factors[-1], Scale):
            factors[-1] = _merge(last, factor)
        else:
            while factors and (factor.fuses or factors[-1].fuses):
                if not (fused := factor.after(factors[-1]) or factors[-1].before(factor)):
                    break
                factor = fused
                factors.pop()
            factors.append(factor)
    if number != 1 or not factors:
        scale = Scale(number, operators[-1].out_shape)
        if factors and isinstance(last := factors[-1], Scale):
            factors[-1] = _merge(last, scale)
        else:
            factors.append(scale)
    return factors[0] if len(factors) == 1 else Chain(factors)


def _merge(first: Scale, second: Scale) -> Scale:
    label = (
        f"{second.label or format(second.diagonal, 'g')} * {first.label}"
        if not varies(second.diagonal) or second.label
        else ""
    )
    return Scale(first.diagonal * second.diagonal, first.in_shape, label[:200])


def add(operators: Sequence[Operator]) -> Operator:
    parts = [part for op in operators for part in (op.parts if isinstance(op, Sum) else (op,))]
    diagonals = [part.diagonal for part in parts if part.diagonal is not None]
    if len(diagonals) > 1:
        merged = Scale(sum(diagonals), parts[0].in_shape)
        parts = [merged, *(part for part in parts if part.diagonal is None)]
    return parts[0] if len(parts) == 1 else Sum(parts)


def split_number(operator: Operator) -> tuple[float, Operator]:
    """The operator as a number times the rest."""
    *earlier, last = operator.factors if isinstance(operator, Chain) else (operator,)
    if last.diagonal is None or varies(last.diagonal):
        return 1.0, operator
    return last.diagonal, chain(*earlier) if earlier else Scale(1.0, operator.in_shape)
