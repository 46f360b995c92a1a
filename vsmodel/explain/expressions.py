"""Array expressions for display, tidied as they are built. Equal expressions are one object."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from vsmodel.arrays import Shape


@dataclass(frozen=True, eq=False)
class Expr:
    """`head` is a name, text, a relation's signs or a product's coefficient. A number has no factors."""

    kind: str
    head: Any
    operands: tuple[Expr, ...]
    shape: Shape


_BUILT: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()


def make(kind: str, head: Any = "", operands: Iterable[Expr] = (), shape: Shape = ()) -> Expr:
    key = kind, head, tuple(operands), shape
    return _BUILT.setdefault(key, Expr(*key))


def number(value: complex | Fraction) -> Expr:
    if isinstance(value, complex):
        return add(number(value.real), product(number(value.imag), make("name", "1j")))
    if not isinstance(value, Fraction):
        if not np.isfinite(value):
            return make("name", str(float(value)))
        simple = Fraction(float(value)).limit_denominator(10**6)
        value = simple if float(simple) == value else Fraction(repr(float(value)))
    return make("product", value)


ZERO, ONE, MINUS_ONE = map(number, (0, 1, -1))


def value_of(expr: Expr) -> Fraction | None:
    return expr.head if expr.kind == "product" and not expr.operands else None


def call(name: str, *operands: Expr, shape: Shape | None = None, **keywords: Expr) -> Expr:
    named = (make("keyword", key, [value]) for key, value in keywords.items())
    return make("call", name, (*operands, *named), operands[0].shape if shape is None else shape)


def integers(values: Sequence[int]) -> Expr:
    return number(values[0]) if len(values) == 1 else make("array", "", map(number, values))


def _ones(shape: Shape) -> Expr:
    return call("ones", *map(number, shape), shape=shape)


def _common_shape(parts: Sequence[Expr]) -> tuple[Shape, bool]:
    """The broadcast shape, and whether some pair would make an outer product, which the language refuses."""
    shapes = {part.shape for part in parts}
    outer = any(np.broadcast_shapes(*pair) not in pair for pair in combinations(shapes, 2))
    return np.broadcast_shapes(*shapes), outer


def factors_of(expr: Expr) -> tuple[Fraction, tuple[Expr, ...]]:
    return (expr.head, expr.operands) if expr.kind == "product" else (Fraction(1), (expr,))


def base_and_exponent(expr: Expr) -> tuple[Expr, Fraction]:
    exponent = value_of(expr.operands[1]) if expr.kind == "power" else None
    return (expr, Fraction(1)) if exponent is None else (expr.operands[0], exponent)


def product(*parts: Expr, shape: Shape = ()) -> Expr:
    """The entrywise product, spread to at least `shape`."""
    coefficient = Fraction(1)
    exponents: dict[Expr, Fraction] = {}
    for own, factors in map(factors_of, parts):
        coefficient *= own
        for base, exponent in map(base_and_exponent, factors):
            if base.kind == "call" and base.head == "ones":
                shape = np.broadcast_shapes(shape, base.shape)
            else:
                exponents[base] = exponents.get(base, 0) + exponent
    kept = [b if e == 1 else make("power", "", [b, number(e)], b.shape) for b, e in exponents.items() if e]
    kept.sort(key=lambda factor: bool(factor.shape))
    reached, outer = _common_shape(kept)
    shape = np.broadcast_shapes(shape, reached)
    if outer or shape != reached:
        kept.insert(sum(not factor.shape for factor in kept), _ones(shape))
    return kept[0] if coefficient == 1 and len(kept) == 1 else make("product", coefficient, kept, shape)


def power(base: Expr, exponent: Expr) -> Expr:
    degree = value_of(exponent)
    coefficient, factors = factors_of(base)
    if degree == -1 and coefficient:
        inverses = (make("power", "", [b, number(-e)], b.shape) for b, e in map(base_and_exponent, factors))
        return product(number(1 / coefficient), *inverses)
    raised = make("power", "", [base, exponent], np.broadcast_shapes(base.shape, exponent.shape))
    return base if degree == 1 else raised


def add(*parts: Expr) -> Expr:
    coefficients: dict[tuple[Expr, ...], Fraction] = {}
    for term in (term for part in parts for term in (part.operands if part.kind == "sum" else [part])):
        coefficient, factors = factors_of(term)
        coefficients[factors] = coefficients.get(factors, 0) + coefficient
    terms = [product(number(c), *factors) for factors, c in coefficients.items() if c]
    shape, outer = _common_shape(terms)
    if outer:
        terms[0] = product(terms[0], shape=shape)
    return make("sum", "", terms, shape) if len(terms) > 1 else terms[0] if terms else ZERO


def peel(expr: Expr) -> tuple[Expr, Expr]:
    """The scalar factors, which pass through any linear map, and the rest."""
    coefficient, factors = factors_of(expr)
    scalars = product(number(coefficient), *(factor for factor in factors if not factor.shape))
    return scalars, product(*(factor for factor in factors if factor.shape))


def matmul(left: Expr, right: Expr) -> Expr:
    (first, left), (second, right) = peel(left), peel(right)
    return product(first, second, make("matmul", "", [left, right], left.shape[:-1] + right.shape[1:]))


def transpose(expr: Expr) -> Expr:
    if len(expr.shape) < 2:
        return expr
    scalars, rest = peel(expr)
    if rest.kind == "transpose" and not rest.head:
        return product(scalars, rest.operands[0])
    if rest.kind == "matmul" and rest.operands[1].kind == "transpose" and not rest.operands[1].head:
        return product(scalars, matmul(rest.operands[1].operands[0], transpose(rest.operands[0])))
    return product(scalars, make("transpose", "", [rest], rest.shape[::-1]))


def conjugate_transpose(expr: Expr) -> Expr:
    return make("transpose", "H", [expr], expr.shape[::-1])


def reshape(expr: Expr, shape: Shape) -> Expr:
    scalars, rest = peel(expr)
    if rest.kind == "call" and rest.head == "reshape":
        rest = rest.operands[0]
    if rest.kind == "matmul" and rest.shape == (*shape, 1) and rest.operands[1].head == "reshape":
        # A matrix of unknowns times a vector of them is compiled as a product with a column.
        rest = matmul(rest.operands[0], reshape(rest.operands[1], rest.operands[1].shape[:1]))
    if rest.shape != shape:
        rest = call("reshape", rest, *map(number, shape), shape=shape) if shape else total(rest)
    return product(scalars, rest)


def total(expr: Expr, axes: Sequence[int] | None = None) -> Expr:
    if not expr.shape or axes == ():
        return expr
    if axes is not None and len(axes) < len(expr.shape):
        kept = tuple(size for axis, size in enumerate(expr.shape) if axis not in axes)
        return call("sum", expr, axis=integers(axes), shape=kept)
    if expr.kind == "entries":
        return call(expr.head, *expr.operands, shape=())
    if expr.kind == "call" and expr.head == "abs":
        return call("norm1", *expr.operands, shape=())
    base, exponent = base_and_exponent(expr)
    base = base.operands[0] if base.kind == "call" and base.head == "abs" else base
    return call("sum_squares", base, shape=()) if exponent == 2 else call("sum", expr, shape=())
