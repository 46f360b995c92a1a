"""Turns an expression of the tree into a node, given what each name stands for."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from vsmodel.analysis import arithmetic, contraction, folding, matrices, pairing, pairs, suspicions
from vsmodel.analysis.functions import FUNCTIONS, Function
from vsmodel.analysis.functions.penalties import penalise
from vsmodel.analysis.graph import Constant, Node, Opaque, not_real
from vsmodel.atoms.registry import ATOMS
from vsmodel.errors import ModelError, fault, place, suggest
from vsmodel.syntax import tree
from vsmodel.syntax.other_names import hint_for_name

BUILT_IN_VALUES = {"pi": math.pi, "inf": math.inf, "true": True, "false": False}
_BINARY: dict[str, Callable[[Node, Node], Node]] = {
    "*": arithmetic.multiply,
    "/": arithmetic.divide,
    "^": arithmetic.power,
}
_TESTS: dict[str, Any] = {
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "!=": np.not_equal},
    **{"and": np.logical_and, "or": np.logical_or, "not": np.logical_not},
}
# A function is suggested if its name is this similar, or has the same letters.
LIKELY = 0.8
# So many positions are kept in half the memory, though NumPy indexes a little more slowly by them.
MANY_POSITIONS = 1_000_000


class Evaluator:
    """`names` maps a name to its node, or to None if its declaration failed and was reported."""

    def __init__(self, names: Mapping[str, Node | None], read_file: Callable[..., Node]) -> None:
        self.names, self.read_file = names, read_file
        self.penalties: dict[str, Function | None] = {}
        # Evaluates the argument of `prev`. Only `stop when` has one.
        self.previous: Callable[[tree.Expr], Node] | None = None
        # Every declaration, to tell a name used too early from an unknown one.
        self.later: dict[str, tree.Statement] = {}

    def __call__(self, expr: tree.Expr) -> Node:
        try:
            node = self._build(expr)
        except ModelError as error:
            raise place(error, expr.span) from None
        except MemoryError:
            raise fault("there is not enough memory for this array", None, expr.span) from None
        node.place(expr.span)
        return node

    def each(self, exprs: tuple[tree.Expr, ...], evaluate: Callable[[Any], Any] | None = None) -> list[Any]:
        """Evaluates them all, so that independent faults are reported together."""
        results, errors = [], []
        for expr in exprs:
            try:
                results.append((evaluate or self)(expr))
            except ModelError as error:
                errors.append(error)
                if len(errors) >= 20:
                    break
        if errors:
            raise ModelError(diagnostic for error in errors for diagnostic in error.diagnostics)
        return results

    def _build(self, expr: tree.Expr) -> Node:
        match expr:
            case tree.Number() | tree.Imaginary():
                return Constant(expr.value, finite=True)
            case tree.Name():
                return self._look_up(expr.name)
            case tree.Sum():
                nodes = list(map(_signed, self.each(expr.operands), expr.signs, expr.operands))
                return _entrywise(arithmetic.add, nodes)
            case tree.Operation():
                return _operate(expr.symbol, self.each(expr.operands))
            case tree.Comparison():
                nodes = self.each(expr.operands)
                tests = [_operate(symbol, nodes[i : i + 2]) for i, symbol in enumerate(expr.relations)]
                return _operate("and", tests) if len(tests) > 1 else tests[0]
            case tree.Array() if expr.operands and all(isinstance(e, tree.Number) for e in expr.operands):
                return Constant([e.value for e in expr.operands if isinstance(e, tree.Number)], finite=True)
            case tree.Array():
                return _entrywise(matrices.stack, self.each(expr.operands))
            case tree.Index():
                node = self(expr.operands[0])
                label = expr.operands[1].span.through(expr.operands[-1].span).text
                return _index(node, self.each(expr.operands[1:], self._subscript), label)
            case tree.Call():
                return self._call(expr)
        raise fault("text in quotes cannot be used as a number", 'to read a file, write load("name.csv")')

    def _look_up(self, name: str) -> Node:
        if name in self.names:
            node = self.names[name]
            if node is None:
                raise ModelError([])
            return node
        if name in BUILT_IN_VALUES:
            constant = Constant(BUILT_IN_VALUES[name])
            constant.is_mask = isinstance(BUILT_IN_VALUES[name], bool)
            return constant
        if name in self.later:
            hint = f"move its declaration, now on line {self.later[name].span.line}, above this line"
            raise fault(f"`{name}` is used before it is declared", hint)
        if name in FUNCTIONS or name in self.penalties:
            raise fault(f"`{name}` is a function, not a value", f"call it: {name}(...)")
        hint = (
            suggest(name, [*self.names, *BUILT_IN_VALUES])
            or "declare it with `data`, `param`, `var` or `let`"
        )
        raise fault(f"unknown name `{name[:60]}`", "write powers with `^`" if name[-1] in "²³" else hint)

    def _subscript(self, expr: tree.Expr) -> Any:
        if isinstance(expr, tree.Name) and expr.name in ("...", "None") and expr.name not in self.names:
            return Ellipsis if expr.name == "..." else None
        if isinstance(expr, tree.Number) and expr.value.is_integer() and abs(expr.value) < 2**62:
            return int(expr.value)
        if isinstance(expr, tree.Slice):
            given = iter(folding.integer(self(part), "a slice bound") for part in expr.operands)
            return slice(*(next(given) if present else None for present in expr.present))
        node = self(expr)
        if isinstance(node, Constant) and node.is_mask:
            node.require_finite()
            return node
        positions = folding.integers(node, "an index")
        if positions.size >= MANY_POSITIONS and max(positions.max(), -positions.min()) < 2**31:
            return positions.astype(np.int32)
        return positions if positions.ndim else int(positions)

    def _call(self, call: tree.Call) -> Node:
        name = call.function.name
        if name == "prev" and name not in self.penalties:
            if self.previous is None or len(call.operands) != 1:
                raise fault("`prev` takes one expression, and only in `stop when`", None, call.function.span)
            return self.previous(call.operands[0])
        function = self._function(call)
        with folding.lenient() if function.takes_gaps else nullcontext():
            listed = call.operands[:1] if function.takes_list else ()
            values = self.each(listed, self._list) + self.each(call.operands[len(listed) :], self._argument)
        keywords: dict[str, Any] = {}
        for keyword, value, operand in zip(call.keywords, values, call.operands, strict=True):
            if keyword is None and keywords:
                raise fault("an argument without a name follows a named one", "name it too", operand.span)
            if keyword is not None and keyword.name in keywords:
                raise fault(f"`{name}` is given `{keyword.name}` twice", None, keyword.span)
            if keyword is not None:
                keywords[keyword.name] = value
        context = [self.read_file] if function.reads_files else []
        if function.takes_margin:
            for value in values:
                if isinstance(value, Node) and value.variables:
                    suspicions.check_margin(value, call.span.text)
        return function.call(values[: len(values) - len(keywords)], keywords, *context)

    def _function(self, call: tree.Call) -> Function:
        name = call.function
        function = self.penalties.get(name.name, FUNCTIONS.get(name.name))
        if function is not None:
            return function
        if name.name in self.penalties:
            raise ModelError([])
        given = zip(call.keywords, call.operands, strict=True)
        arguments = [(keyword.span.through(own.span) if keyword else own.span).text for keyword, own in given]
        known = [*FUNCTIONS, *self.penalties]
        hint = hint_for_name(name.name, arguments) or suggest(name.name, known, LIKELY)
        hint = hint or suggest(name.name, (own for own in known if sorted(own) == sorted(name.name)))
        if name.name in self.names:
            hint = f"`{name.name}` is a value: index it with [...], or multiply with `*`"
        raise fault(
            f"unknown function `{name.name[:60]}`", hint or "`vsmodel functions` lists them", name.span
        )

    def _list(self, expr: tree.Expr) -> Any:
        is_list = isinstance(expr, tree.Array) and expr.operands
        return tuple(self.each(expr.operands, self)) if is_list else self._argument(expr)

    def _argument(self, expr: tree.Expr) -> Any:
        if isinstance(expr, tree.String):
            return expr.value
        if isinstance(expr, tree.Array):
            texts = [e.value for e in expr.operands if isinstance(e, tree.String)]
            if texts and len(texts) == len(expr.operands):
                return texts
        return self(expr)


def _signed(node: Node, sign: float, expr: tree.Expr) -> Node:
    if sign > 0:
        return node
    negated = arithmetic.negate(node)
    negated.span = expr.span
    return negated


def _entrywise(build: Callable[[list[Node]], Node], nodes: list[Node]) -> Node:
    for node in nodes:
        if node.axes:
            nodes = pairing.entrywise(nodes)
            result = build(nodes)
            return pairing.give(result, pairing.common(nodes, result.shape))
    return build(nodes)


def _index(node: Node, subscripts: list[Any], label: str) -> Node:
    """The subscripts that are still constants are masks."""
    key = [
        folding.values(part, beside_unknowns=True) != 0 if isinstance(part, Constant) else part
        for part in subscripts
    ]
    for slot, start in enumerate(matrices.first_axes(key, len(node.shape)) if node.axes else ()):
        if isinstance(mask := subscripts[slot], Constant) and mask.axes and start >= 0:
            for offset in range(min(len(mask.shape), len(node.shape) - start)):
                mask = pairing.following(mask, offset, node, start + offset)
            key[slot] = folding.values(mask, beside_unknowns=True) != 0
    picked = matrices.index(node, tuple(key), label)
    suspicions.check_positions(node.shape, tuple(key), label)
    return pairing.give(picked, pairing.indexed(node.axes, tuple(key)))


def _operate(symbol: str, nodes: list[Node]) -> Node:
    if symbol == "@":
        is_stack = any(len(node.shape) > 2 for node in nodes) and not matrices.takes_arrays(nodes[0])
        return contraction.stacked_matmul(*nodes) if is_stack else pairing.product(*nodes)
    if symbol in _BINARY:
        return _entrywise(lambda pair: _BINARY[symbol](*pair), nodes)
    if symbol in _TESTS:
        return _entrywise(lambda paired: _test(symbol, paired), nodes)
    if symbol in (".T", ".H"):
        flip = matrices.transpose if symbol == ".T" else matrices.conjugate_transpose
        return pairing.give(flip(nodes[0]), nodes[0].axes[::-1])
    return arithmetic.negate(nodes[0]) if symbol == "-" else nodes[0]


def require_order(relation: str, nodes: Sequence[Node]) -> None:
    for node in nodes if relation[0] in "<>" else ():
        if node.is_complex:
            raise not_real(node, f"`{relation}` compares real values")


def _test(symbol: str, nodes: list[Node]) -> Node:
    """A comparison or a logical operation: 1 where it holds, 0 where not."""
    while len(nodes) > 2:
        nodes = [*nodes[:-2], _test(symbol, nodes[-2:])]
    shape = arithmetic.common_shape(nodes[0].shape, nodes[-1].shape)
    require_order(symbol, nodes)
    constants = [node for node in nodes if isinstance(node, Constant)]
    if len(constants) < len(nodes):
        if symbol == "!=" and constants and constants[0].equals(0):
            return penalise(ATOMS["l0"], pairs.modulus(nodes[nodes[0] is constants[0]]), ())
        hint = "a condition on unknowns belongs in `subject to`, `stop when` or a formula of one expression"
        return Opaque(shape, nodes, hint, symbol)
    result = folding.test_stored(_TESTS[symbol], constants) or folding.fold(_TESTS[symbol], *constants)
    result.is_mask = True
    return result
