"""A penalty's formula as an ordinary expression, for an argument that has no prox."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from vsmodel.analysis import arithmetic
from vsmodel.analysis.functions import entrywise
from vsmodel.analysis.graph import Constant, Node
from vsmodel.analysis.terms import is_smooth
from vsmodel.analysis.user_penalty.formula import Formula, T, varies, walk
from vsmodel.analysis.user_penalty.printing import compute
from vsmodel.arrays import Numbers, collapse

_BUILDERS: dict[str, Callable[..., Node]] = {
    "+": lambda left, right: arithmetic.add([left, right]),
    "-": arithmetic.subtract,
    "*": arithmetic.multiply,
    "/": arithmetic.divide,
    "^": arithmetic.power,
    "negate": arithmetic.negate,
    "expm1": lambda z: arithmetic.add([entrywise.smooth("exp", z), Constant(-1.0)]),
    "sqrt": entrywise.sqrt,
    "abs": entrywise.absolute,
    "min": entrywise.minimum,
    "max": entrywise.maximum,
}


def smooth_expansion(name: str, formula: Formula, z: Node, values: Sequence[Numbers]) -> Node | None:
    """The formula of each entry of z, if that is smooth in the language."""
    operations = {part[0] for part in walk(formula) if part != T and varies(part)}
    if not varies(formula) or not operations <= {*_BUILDERS, *entrywise.SMOOTH}:
        return None

    def build(part: Formula) -> Node:
        if part == T:
            return z
        if not varies(part):
            constant = Constant(collapse(compute(part, 0.0, values)))
            constant.name = "" if constant.finite else f"a constant of {name}"
            return constant
        operands = [build(operand) for operand in part[1:]]
        return _BUILDERS[part[0]](*operands) if part[0] in _BUILDERS else entrywise.smooth(part[0], *operands)

    node = build(formula)
    return node if is_smooth(node) else None
