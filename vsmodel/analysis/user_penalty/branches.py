"""The smooth branches of a formula and their derivatives. Importing this module imports SymPy.

SymPy sees only rational functions of t, the parameters and functions that it knows by their derivatives
alone. So it never rewrites a stable form, and never starts a search of its own.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache, reduce
from itertools import islice
from typing import Any, NamedTuple

import sympy

from vsmodel.analysis.user_penalty.formula import ONE, Formula, T, too_complex

Expression = Any
Signs = tuple[tuple[Expression, int], ...]
t = sympy.Symbol("t")
HIGHEST_DEGREE = 32
LARGEST_TO_TIDY = 150
LARGEST_TO_DIFFERENTIATE = 2000


def _function(name: str, slope: Callable[..., Expression]) -> Any:
    return type(f"penalty_{name}", (sympy.Function,), {"word": name, "slope": staticmethod(slope)})


_SLOPES: dict[str, Callable[..., Expression]] = {
    "exp": lambda x: _CALL["exp"](x),
    "expm1": lambda x: _CALL["exp"](x),
    "log": lambda x: 1 / x,
    "log1p": lambda x: 1 / (1 + x),
    "sin": lambda x: _CALL["cos"](x),
    "cos": lambda x: -_CALL["sin"](x),
    "tanh": lambda x: 4 * _CALL["sigmoid"](2 * x) * _CALL["sigmoid"](-2 * x),
    "atan": lambda x: 1 / (1 + x**2),
    "sigmoid": lambda x: _CALL["sigmoid"](x) * _CALL["sigmoid"](-x),
    "softplus": lambda x: _CALL["sigmoid"](x),
    "^": lambda x, power: power * _CALL["^"](x, power - 1),
}
_CALL: dict[str, Any] = {name: _function(name, slope) for name, slope in _SLOPES.items()}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "negate": operator.neg}
_RELATIONS = {
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"==": operator.eq, "!=": operator.ne},
}


class _Undecided(Exception):
    """The branch depends on the sign of this expression."""


class Outcome(NamedTuple):
    expression: Expression
    # If so, `expression` is not yet the branch, but the next thing whose sign must be settled.
    is_switch: bool


@lru_cache(maxsize=4096)
def specialise(formula: Formula, signs: Signs) -> Outcome:
    """The formula where its switches have these signs."""
    try:
        return Outcome(_Specialiser(dict(signs)).build(formula), False)
    except _Undecided as undecided:
        return Outcome(undecided.args[0], True)


class _Specialiser:
    def __init__(self, signs: dict[Expression, int]) -> None:
        self.signs = signs

    def sign(self, switch: Expression) -> int:
        if switch.is_Rational:
            return int(sympy.sign(switch))
        if switch not in self.signs:
            raise _Undecided(switch)
        return self.signs[switch]

    def cut_at_zeros(self, expression: Expression) -> Expression:
        if expression.has(t):
            self.sign(expression)
        if degree(expression) == 2:
            # A quadratic without zeros still marks a bump, at its vertex.
            self.sign(derivative(expression))
        return expression

    def holds(self, formula: Formula) -> bool:
        return self.sign(self.build(formula)) != 0

    def build(self, formula: Formula) -> Expression:
        kind, *operands = formula
        match kind:
            case "t":
                return t
            case "parameter":
                return sympy.Symbol(f"p{operands[0]}")
            case "number":
                return sympy.Rational(*Fraction(repr(operands[0])).as_integer_ratio())
            case "where":
                return self.build(operands[1 if self.holds(operands[0]) else 2])
            case "and" | "or":
                return sympy.Integer(int((all if kind == "and" else any)(map(self.holds, operands))))
            case "not":
                return sympy.Integer(int(not self.holds(operands[0])))
        return self.apply(kind, *map(self.build, operands))

    def apply(self, kind: str, *values: Expression) -> Expression:
        first, last = values[0], values[-1]
        if kind in _ARITHMETIC:
            return _ARITHMETIC[kind](*values)  # type: ignore[operator]
        if kind in _RELATIONS:
            return sympy.Integer(int(_RELATIONS[kind](self.sign(first - last), 0)))
        match kind:
            case "/":
                return first / self.cut_at_zeros(last)
            case "abs":
                return self.sign(first) * first
            case "sign":
                return sympy.Integer(self.sign(first))
            case "min" | "max":
                return first if (self.sign(first - last) > 0) == (kind == "max") else last
            case "sqrt" | "^":
                return self.power(first, last if kind == "^" else sympy.S.Half)
        if kind in ("log", "log1p"):
            self.cut_at_zeros(first + 1 if kind == "log1p" else first)
        elif degree(first) <= 2:
            # A narrow bump or ramp sits where its argument is zero, and searches look closely near cuts.
            self.cut_at_zeros(first)
        return _CALL[kind](first)

    def power(self, base: Expression, exponent: Expression) -> Expression:
        if exponent.has(t):
            return self.apply("exp", exponent * self.apply("log", base))
        if exponent.is_Integer and abs(exponent) * _growth(base) <= HIGHEST_DEGREE:
            return (base if exponent >= 0 else self.cut_at_zeros(base)) ** exponent
        return base if base == 0 and exponent.is_positive else _CALL["^"](self.cut_at_zeros(base), exponent)


def _growth(expression: Expression) -> int:
    """How far nested whole powers have already multiplied degrees and digits."""
    if expression.is_Rational:
        return 1 + max(abs(expression.p), expression.q).bit_length() // 128
    inner = max(map(_growth, expression.args), default=1)
    return inner * abs(int(expression.exp)) if expression.is_Pow else inner


@lru_cache(maxsize=16384)
def degree(expression: Expression) -> float:
    """A bound on the degree in t, or inf if this is not written as a polynomial."""
    if not expression.has(t):
        return 0
    if expression.is_Add or expression.is_Mul:
        degrees = [degree(operand) for operand in expression.args]
        return max(degrees) if expression.is_Add else sum(degrees)
    if expression.is_Pow and expression.exp > 0:
        return degree(expression.base) * int(expression.exp)
    return 1 if expression == t else math.inf


@lru_cache(maxsize=4096)
def size(expression: Expression) -> int:
    return sum(1 for _ in islice(sympy.preorder_traversal(expression), 10 * LARGEST_TO_DIFFERENTIATE))


@lru_cache(maxsize=4096)
def derivative(expression: Expression, order: int = 1) -> Expression:
    if order != 1:
        return derivative(derivative(expression, order - 1)) if order else expression
    if size(expression) > LARGEST_TO_DIFFERENTIATE:
        raise too_complex("its derivatives grow too large")
    result = _differentiate(expression)
    if size(result) > LARGEST_TO_TIDY or degree(result) <= 2:
        return result
    # A common denominator removes cancellation, and lays bare the factors that can be zero.
    tidy = sympy.factor_terms(sympy.together(result))
    return tidy if size(tidy) <= 1.5 * size(result) else result


@lru_cache(maxsize=16384)
def _differentiate(expression: Expression) -> Expression:
    if expression == t or not expression.has(t):
        return sympy.Integer(int(expression == t))
    parts = expression.args
    if expression.is_Add:
        return sympy.Add(*map(_differentiate, parts))
    if expression.is_Mul:
        return sympy.Add(
            *(sympy.Mul(*parts[:k], _differentiate(part), *parts[k + 1 :]) for k, part in enumerate(parts))
        )
    outer = parts[1] * parts[0] ** (parts[1] - 1) if expression.is_Pow else expression.slope(*parts)
    return outer * _differentiate(parts[0])


def coefficients(polynomial: Expression, count: int) -> list[Expression]:
    """From the constant term up."""
    return [derivative(polynomial, k).xreplace({t: sympy.S.Zero}) / math.factorial(k) for k in range(count)]


@lru_cache(maxsize=4096)
def rational_slope(branch: Expression) -> list[Expression]:
    """If the slope is a quadratic over a line, their coefficients: the prox then solves a quadratic."""
    top, bottom = sympy.fraction(derivative(branch))
    return [*coefficients(top, 3), *coefficients(bottom, 2)] if degree(top) < 3 and degree(bottom) < 2 else []


@lru_cache(maxsize=4096)
def vanishing_factors(expression: Expression) -> tuple[Expression, ...]:
    """Simpler expressions that between them have all of its zeros. Poles are cuts already."""
    word = getattr(expression, "word", "")
    if not expression.has(t) or word in ("exp", "sigmoid", "softplus", "^"):
        return ()
    if expression.is_Mul:
        return tuple(factor for part in expression.args for factor in vanishing_factors(part))
    if expression.is_Pow:
        return vanishing_factors(expression.base) if expression.exp > 0 else ()
    if word in ("expm1", "log1p", "tanh", "atan"):
        return vanishing_factors(expression.args[0])
    return (expression,)


@lru_cache(maxsize=16384)
def as_formula(expression: Expression) -> Formula:
    if expression.is_Symbol:
        return T if expression == t else ("parameter", int(expression.name[1:]))
    if not expression.args:
        return "number", float(expression) if expression.is_Rational else math.nan
    if expression.is_Pow and expression.exp < 0:
        return "/", ONE, as_formula(1 / expression)
    if expression.is_Add or expression.is_Mul:
        # Constants go first, so that they are combined before they meet an array.
        parts = [as_formula(part) for part in sorted(expression.args, key=lambda part: part.has(t))]
        return _joined("+" if expression.is_Add else "*", parts)
    return ("^" if expression.is_Pow else expression.word, *map(as_formula, expression.args))


def _joined(symbol: str, parts: list[Formula]) -> Formula:
    if len(parts) > 8:
        parts = [_joined(symbol, parts[: len(parts) // 2]), _joined(symbol, parts[len(parts) // 2 :])]
    return reduce(lambda left, right: (symbol, left, right), parts)
