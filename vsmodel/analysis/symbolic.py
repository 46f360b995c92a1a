"""SymPy's derivatives of an entrywise formula, evaluated on arrays.

A formula is a nested tuple: ("input", k), ("constant", k), ("number", value) or (function, *operands).
It holds no model text and no data, so it is also the cache key. Importing this module imports SymPy.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy

from vsmodel.arrays import Array, sigmoid, softplus

NUMERIC: dict[Any, Callable[..., Array]] = {
    sympy.Add: lambda *terms: reduce(operator.add, terms),
    sympy.Mul: lambda *factors: reduce(operator.mul, factors),
    sympy.Pow: operator.pow,
    **{sympy.exp: np.exp, sympy.log: np.log, sympy.sin: np.sin, sympy.cos: np.cos},
    **{sympy.tanh: np.tanh, sympy.atan: np.arctan},
}


def _function(name: str, numeric: Callable[..., Array], derivative: Callable[..., Any]) -> Any:
    """A SymPy function that keeps a stable numerical form. Only its first argument may vary."""
    created = type(name, (sympy.Function,), {"fdiff": lambda self, argindex=1: derivative(*self.args)})
    NUMERIC[created] = numeric
    return created


Log1p = _function("log1p", np.log1p, lambda t: 1 / (1 + t))
Softplus = _function("softplus", softplus, lambda t: Sigmoid(t))
Sigmoid: Any = _function("sigmoid", sigmoid, lambda t: Sigmoid(t) * Sigmoid(-t))
Huber = _function(
    "huber", lambda t, d: (m := np.minimum(abs(t), d)) * (abs(t) - m / 2), lambda t, d: Clip(t, d)
)
Clip: Any = _function("clip", lambda t, d: np.clip(t, -d, d), lambda t, d: Within(t, d))
Within: Any = _function("within", lambda t, d: 1.0 * (abs(t) <= d), lambda t, d: sympy.S.Zero)
AbsPower = _function("abs_power", lambda t, p: abs(t) ** p, lambda t, p: p * SignedPower(t, p - 1))
SignedPower: Any = _function(
    "signed_power", lambda t, p: np.sign(t) * abs(t) ** p, lambda t, p: p * AbsPower(t, p - 1)
)
PositivePower: Any = _function(
    "positive_power", lambda t, p: np.where(t > 0, abs(t) ** p, 0.0), lambda t, p: p * PositivePower(t, p - 1)
)
# Zero where its argument is at least zero, and else NaN.
Domain = _function("domain", lambda t: np.where(t >= 0, 0.0, math.nan), lambda t: sympy.S.Zero)

SYMBOLIC: dict[str, Callable[..., Any]] = {
    **{"add": sympy.Add, "multiply": sympy.Mul, "power": sympy.Pow, "one_sided_power": sympy.Pow},
    "rel_entr": lambda a, b, evaluate=True: a * (sympy.log(a) - sympy.log(b)),
    **{f.__name__: f for f in (sympy.exp, sympy.log, sympy.sin, sympy.cos, sympy.tanh, sympy.atan)},
    **{f.__name__: f for f in (Log1p, Softplus, Sigmoid, Huber, AbsPower, PositivePower)},
}


class Program:
    """SymPy expressions as a list of NumPy calls, each shared subexpression computed once."""

    def __init__(self, expressions: Sequence[Any], arguments: Sequence[Any]) -> None:
        self.slots = {symbol: position for position, symbol in enumerate(arguments)}
        self.calls: list[tuple[Callable[..., Any], list[int]]] = []
        self.outputs = [self._slot(expression) for expression in expressions]

    def _slot(self, expression: Any) -> int:
        if expression not in self.slots:
            call: tuple[Callable[..., Any], list[int]]
            if expression.args:
                call = NUMERIC[expression.func], [self._slot(operand) for operand in expression.args]
            else:
                number = np.float64(expression if expression.is_extended_real else math.nan)
                call = (lambda: number), []
            self.slots[expression] = len(self.slots)
            self.calls.append(call)
        return self.slots[expression]

    def __call__(self, *arguments: Array) -> list[Array]:
        results = list(arguments)
        for call, operands in self.calls:
            results.append(call(*(results[slot] for slot in operands)))
        return [results[slot] for slot in self.outputs]


class Derivatives:
    """A formula with its gradient and Hessian in its inputs. Programs take the inputs, then the constants."""

    def __init__(self, formula: tuple[Any, ...], inputs: int, constants: int) -> None:
        self.inputs = [sympy.Symbol(f"t{k}") for k in range(inputs)]
        self.constants = [sympy.Symbol(f"c{k}") for k in range(constants)]
        # The arguments of roots and logarithms.
        self._nonnegative: set[Any] = set()
        self.expression = self._build(formula)
        self.gradient = [self.expression.diff(t) for t in self.inputs]
        self.hessian = [partial.diff(t) for partial in self.gradient for t in self.inputs]
        arguments = [*self.inputs, *self.constants]
        # SymPy cancels sqrt(t)^2 and exp(log(t)), which must stay undefined below zero.
        value = sympy.Add(
            self.expression, *map(Domain, self._nonnegative - nonnegative_parts(self.expression))
        )
        self.value = Program([value], arguments)
        self.value_and_gradient = Program([value, *self.gradient], arguments)
        self.first = Program(self.gradient, arguments)
        self.second = Program(self.hessian, arguments)

    def _build(self, formula: tuple[Any, ...]) -> Any:
        kind, *operands = formula
        if kind == "input":
            return self.inputs[operands[0]]
        if kind == "constant":
            return self.constants[operands[0]]
        if kind == "number":
            return sympy.Rational(operands[0])
        built = [self._build(operand) for operand in operands]
        if kind == "one_sided_power":
            self._nonnegative.add(built[0])
        self._nonnegative |= nonnegative_parts(SYMBOLIC[kind](*built, evaluate=False))
        return SYMBOLIC[kind](*built)


def nonnegative_parts(expression: Any) -> set[Any]:
    """What must not be negative for the expression to be defined."""
    roots = {power.base for power in expression.atoms(sympy.Pow) if power.exp.is_integer is False}
    return roots | {logarithm.args[0] for logarithm in expression.atoms(sympy.log)}


@lru_cache(maxsize=512)
def derivatives(formula: tuple[Any, ...], inputs: int, constants: int) -> Derivatives:
    return Derivatives(formula, inputs, constants)
