"""Reads an entrywise expression of one affine argument as the formula of a `penalty`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from vsmodel.analysis.graph import (
    Add,
    Constant,
    Entrywise,
    Linear,
    Node,
    Norms,
    Opaque,
    Penalty,
    SingularValues,
)
from vsmodel.analysis.multiples import as_multiple
from vsmodel.analysis.user_penalty.formula import ONE, ZERO, Formula, T, stable, substitute, within_limit
from vsmodel.analysis.user_penalty.reading import UNARY, Written, built_in
from vsmodel.arrays import Numbers, collapse, dense, is_number, varies
from vsmodel.atoms.registry import ATOMS

CASES = ("where", "sign", "<", "<=", ">", ">=", "==", "!=", "and", "or", "not")
# The atoms that `abs`, `max`, `min`, `sqrt` and `!=` make.
SPELT = ("norm1", "pinball", "capped_l1", "lhalf", "l0")
# Of an expression's arguments, so many are tried as the one that the others are multiples of.
MOST_CANDIDATES = 4


class _Unreadable(Exception):
    pass


def _is_operation(node: Node) -> bool:
    """Whether each entry comes from the same entry of its operands, by a word that a formula has."""
    match node:
        case _ if node.affine:
            return False
        case Linear():
            return node.operator.diagonal is not None
        case Entrywise():
            return node.function in (*UNARY, "multiply", "power", "abs_power", "positive_power")
        case Penalty():
            is_built_in, inner = node.atom is ATOMS.get(node.atom.name), node.operands[0]
            # A penalty that is called by its name keeps its own rules for what it takes.
            fits = inner.affine or (node.atom.even and isinstance(inner, Norms | SingularValues))
            return (is_built_in and node.atom.name in SPELT) or (fits and (is_built_in or bool(node.written)))
        case Opaque():
            return node.operation in CASES
    return isinstance(node, Add)


def _arguments(node: Node, at_kink: bool = False) -> Iterator[tuple[Node, bool]]:
    """What the operations end in, and whether its magnitude is taken."""
    if not _is_operation(node):
        yield node, at_kink
        return
    for operand in node.operands:
        if operand.variables:
            yield from _arguments(operand, isinstance(node, Penalty) and node.atom.even)


class Formulas:
    """Of one base, which is affine, or the `norms` or `svals` of what is. They share their parameters."""

    def __init__(self, base: Node) -> None:
        self.base = base
        self.values: list[Numbers] = []
        self._read: dict[Node, Formula] = {}

    @staticmethod
    def of(node: Node) -> Formulas | None:
        """On a base that the whole node is a formula of. That of a magnitude makes an even penalty."""
        found = dict.fromkeys(own for own, _ in sorted(_arguments(node), key=lambda pair: not pair[1]))
        for base in list(found)[:MOST_CANDIDATES] if _is_operation(node) else ():
            is_lift = isinstance(base, Norms | SingularValues)
            if (base.affine or is_lift) and base.shape == node.shape and (own := Formulas(base)).read(node):
                return own
        return None

    def read(self, node: Node) -> Formula | None:
        try:
            return self._formula(node)
        except _Unreadable:
            return None

    def needs_arrays(self, node: Node) -> bool:
        """Whether it has array parameters beyond those met so far, each of which slows the analysis."""
        trial = Formulas(self.base)
        trial.values = list(self.values)
        return not trial.read(node) or any(map(varies, trial.values[len(self.values) :]))

    def penalty(self, nodes: Sequence[Node], negated: bool) -> Penalty:
        from vsmodel.analysis.user_penalty.atom import derive

        formula = within_limit(_sum(list(map(self._formula, nodes))))
        written = Written("formula", ("t",), ("negate", formula) if negated else formula, (), "")
        atom, params = derive(written, self.values)
        return Penalty(atom, self.base, params)

    def _number(self, value: Numbers) -> Formula:
        value = collapse(value)
        if not varies(value) and value in (0, 1):
            return ONE if value else ZERO
        known = (k for k, other in enumerate(self.values) if np.array_equal(other, value))
        if (k := next(known, len(self.values))) == len(self.values):
            self.values.append(value)
        return "parameter", k

    def _times(self, factor: Numbers, formula: Formula) -> Formula:
        if is_number(factor, 1) or is_number(factor, -1):
            return formula if factor == 1 else ("negate", formula)
        return "*", self._number(factor), formula

    def _formula(self, node: Node) -> Formula:
        if node not in self._read:
            self._read[node] = within_limit(stable(self._operation(node)))
        return self._read[node]

    def _argument(self, node: Node) -> Formula:
        base = self.base
        if not base.affine:
            if not _is_same_lift(node, base):
                raise _Unreadable
            return "abs", T
        if not (found := as_multiple(node, base)):
            raise _Unreadable
        multiple = self._times(found[0], T)
        return multiple if is_number(found[1], 0) else ("+", multiple, self._number(found[1]))

    def _operation(self, node: Node) -> Formula:
        if isinstance(node, Constant):
            node.require_finite()
            return self._number(dense(node.value))
        if not _is_operation(node):
            return self._argument(node)
        if isinstance(node, Entrywise) and node.function.endswith("power"):
            return self._power(node)
        operands = list(map(self._formula, node.operands))
        match node:
            case Linear():
                assert node.operator.diagonal is not None
                return self._times(node.operator.diagonal, operands[0])
            case Entrywise():
                return ("*" if node.function == "multiply" else node.function, *operands)
            case Penalty() if node.atom is ATOMS["pinball"] and is_number(node.params[0], 1):
                return "max", operands[0], ZERO
            case Penalty():
                formula, values = node.written or (built_in()[node.atom.name].formula, node.params)
                return substitute(formula, operands[0], list(map(self._number, values)))
            case Opaque():
                return (node.operation, *operands)
        return _sum(operands)

    def _power(self, node: Entrywise) -> Formula:
        base, exponent = self._formula(node.operands[0]), node.operands[1]
        base = {"abs_power": ("abs", base), "positive_power": ("max", base, ZERO)}.get(node.function, base)
        if not isinstance(exponent, Constant) or exponent.shape:
            return "^", base, self._formula(exponent)
        return ("/", ONE, base) if exponent.equals(-1) else ("^", base, ("number", float(exponent.array)))


def _sum(formulas: Sequence[Formula]) -> Formula:
    return reduce(lambda left, right: stable(("+", left, right)), formulas)


def _is_same_lift(node: Node, base: Node) -> bool:
    found = as_multiple(node.operands[0], base.operands[0]) if type(node) is type(base) else None
    if not (found and is_number(found[0], 1) and is_number(found[1], 0)):
        return node is base
    if isinstance(node, Norms) and isinstance(base, Norms):
        return node.groups.axes == base.groups.axes and np.array_equal(node.groups.labels, base.groups.labels)
    return True
