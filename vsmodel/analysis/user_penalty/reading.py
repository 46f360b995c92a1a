"""Reads the formula of a `penalty` statement from the syntax tree."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce

from vsmodel.analysis import folding
from vsmodel.analysis.evaluate import Evaluator
from vsmodel.analysis.functions import FUNCTIONS, Function
from vsmodel.analysis.graph import Constant
from vsmodel.analysis.user_penalty.formula import Formula, T, stable, substitute, within_limit
from vsmodel.errors import ModelError, Source, fault, located, suggest
from vsmodel.syntax import tree
from vsmodel.syntax.parser import parse

UNARY = ("abs", "sign", "exp", "log", "log1p", "sqrt", "tanh", "atan", "sin", "cos", "sigmoid", "softplus")
ARGUMENTS = {**dict.fromkeys(UNARY, 1), "min": 2, "max": 2, "where": 3}
_BUILT_IN = """
penalty sum_squares(z) = z^2
penalty norm1(z) = abs(z)
penalty huber(z, d) = where(abs(z) <= d, z^2 / 2, d * (abs(z) - d / 2))
penalty hinge(z) = max(0, 1 - z)
penalty pinball(z, q) = where(z < 0, q - 1, q) * z
penalty mcp(z, lam, gamma) = where(abs(z) <= gamma * lam, lam * abs(z) - z^2 / (2 * gamma), gamma * lam^2 / 2)
penalty scad(z, lam, a) = where(
    abs(z) <= a * lam, lam * abs(z) - max(abs(z) - lam, 0)^2 / (2 * (a - 1)), (a + 1) * lam^2 / 2)
penalty logsum(z, lam, eps) = lam * log1p(abs(z) / eps)
penalty l0(z) = where(z == 0, 0, 1)
penalty lhalf(z) = sqrt(abs(z))
penalty capped_l1(z, cap) = min(abs(z), cap)
"""


@dataclass(frozen=True)
class Written:
    """A penalty as written. Its parameters are those after t in `names`, and then the `captured` ones."""

    name: str
    names: tuple[str, ...]
    formula: Formula
    # The values of the model's constants that the formula mentions.
    captured: tuple[float, ...]
    text: str


def read_penalty(statement: tree.Statement, evaluate: Evaluator) -> Written:
    signature, body = statement.items[0], statement.value
    assert isinstance(signature, tree.Call) and body is not None
    reader = _Reader(_argument_names(signature), evaluate)
    formula = reader.read(body)
    return Written(signature.function.name, reader.names, formula, tuple(reader.captured), body.span.text)


def _argument_names(signature: tree.Call) -> tuple[str, ...]:
    hint = "the form is: penalty geman(t, a) = abs(t) / (abs(t) + a)"
    if not signature.operands:
        raise fault("a penalty needs at least one argument, its variable", hint, signature.span)
    names: list[str] = []
    for keyword, operand in zip(signature.keywords, signature.operands, strict=True):
        if keyword is not None or not isinstance(operand, tree.Name):
            raise fault("a penalty's arguments must be plain names, without defaults", hint, operand.span)
        if operand.name in names:
            raise fault(f"the argument `{operand.name}` is named twice", None, operand.span)
        names.append(operand.name)
    return tuple(names)


@cache
def built_in() -> dict[str, Written]:
    evaluate = Evaluator({}, lambda *_: Constant(0.0))
    return {w.name: w for w in (read_penalty(s, evaluate) for s in parse(Source(_BUILT_IN)))}


class _Reader:
    def __init__(self, names: tuple[str, ...], evaluate: Evaluator) -> None:
        self.names, self.evaluate = names, evaluate
        self.captured: list[float] = []
        self.slots: dict[object, Formula] = {}

    def read(self, expr: tree.Expr) -> Formula:
        with located(expr.span):
            mentioned = {node.name for node in expr.walk() if isinstance(node, tree.Name)}
            if mentioned.isdisjoint(self.names):
                return self._constant(expr, is_literal=mentioned.isdisjoint(self.evaluate.names))
            return within_limit(stable(self._operation(expr)))

    def _constant(self, expr: tree.Expr, is_literal: bool) -> Formula:
        node = self.evaluate(expr)
        if not isinstance(node, Constant):
            hint = f"its formula may use `{self.names[0]}`, its parameters and the model's constants"
            raise fault(f"a penalty cannot use `{expr.span.text}`, which depends on an unknown", hint)
        if node.size != 1:
            hint = "make it a parameter of the penalty, and pass the array where the penalty is used"
            raise fault(f"`{expr.span.text}` is an array, but a penalty's formula is about one number", hint)
        with folding.lenient():
            value = folding.number(node, "a constant")
        if not math.isfinite(value):
            raise fault(
                "a penalty's formula must be finite", "to forbid values, write bounds in `subject to`"
            )
        return ("number", value) if is_literal else self._capture(expr.span.text, value)

    def _capture(self, key: object, value: float) -> Formula:
        if key not in self.slots:
            self.slots[key] = "parameter", len(self.names) - 1 + len(self.captured)
            self.captured.append(value)
        return self.slots[key]

    def _operation(self, expr: tree.Expr) -> Formula:
        match expr:
            case tree.Name():
                return ("parameter", k - 1) if (k := self.names.index(expr.name)) else T
            case tree.Call():
                return self._call(expr)
            case tree.Sum():
                total = self.read(expr.operands[0])
                total = total if expr.signs[0] > 0 else ("negate", total)
                for operand, sign in zip(expr.operands[1:], expr.signs[1:], strict=True):
                    total = within_limit(stable(("+" if sign > 0 else "-", total, self.read(operand))))
                return total
            case tree.Comparison():
                sides = [self.read(operand) for operand in expr.operands]
                return _chain("and", list(zip(expr.relations, sides, sides[1:], strict=False)))
            case tree.Operation(symbol="+"):
                return self.read(expr.operands[0])
            case tree.Operation(symbol="-" | "not"):
                return "negate" if expr.symbol == "-" else "not", self.read(expr.operands[0])
            case tree.Operation(symbol="*" | "/" | "^" | "and" | "or"):
                return _chain(expr.symbol, [self.read(operand) for operand in expr.operands])
        raise fault(
            "a penalty's formula is about one number, so it cannot use arrays, indices, `@` or `.T`",
            "apply the penalty to the array expression instead: name(A @ x)",
        )

    def _call(self, call: tree.Call) -> Formula:
        name = call.function.name
        if name in self.evaluate.penalties:
            function = self.evaluate.penalties[name]
            if function is None:
                raise ModelError([])
            return self._inline(function, function.build.written, call)  # type: ignore[attr-defined]
        if name in ARGUMENTS:
            if len(call.operands) != ARGUMENTS[name] or any(call.keywords):
                raise fault(f"in a penalty, `{name}` takes {ARGUMENTS[name]} argument(s), without names")
            return (name, *map(self.read, call.operands))
        if name in built_in():
            return self._inline(FUNCTIONS[name], built_in()[name], call)
        known = [*ARGUMENTS, *built_in(), *self.evaluate.penalties]
        hint = suggest(name, known) or f"it may use {', '.join(ARGUMENTS)}, and penalties defined above it"
        problem = "is not a function of one number" if name in FUNCTIONS else "is an unknown function"
        raise fault(f"`{name[:60]}` {problem}, so a penalty cannot use it", hint, call.function.span)

    def _inline(self, function: Function, written: Written, call: tree.Call) -> Formula:
        given: dict[str, Formula] = {}
        for position, (keyword, operand) in enumerate(zip(call.keywords, call.operands, strict=True)):
            name = keyword.name if keyword else "".join(written.names[position : position + 1])
            given[name] = self.read(operand)
        if len(given) != len(call.operands) or set(given) != set(written.names):
            raise fault(f"these are not the arguments of `{function.name}`", f"the form is {function.usage}")
        t, *parameters = (given[name] for name in written.names)
        captured = [self._capture((written.name, k), value) for k, value in enumerate(written.captured)]
        return substitute(written.formula, t, parameters + captured)


def _chain(symbol: str, operands: Sequence[Formula]) -> Formula:
    return reduce(lambda left, right: within_limit((symbol, left, right)), operands)
