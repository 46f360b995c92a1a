"""A penalty's formula as nested tuples, which hold no model text and so serve as cache keys.

The leaves are ("t",), ("parameter", k) and ("number", value). All else is (operation, *operands).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from vsmodel.arrays import Numbers
from vsmodel.errors import ModelError, fault

Formula = tuple[Any, ...]
# Values by the k of ("parameter", k).
Parameters = Sequence[Numbers] | Mapping[int, Numbers]
T: Formula = ("t",)
ZERO: Formula = ("number", 0.0)
ONE: Formula = ("number", 1.0)
LEAVES = ("t", "parameter", "number")
MOST_NODES = 250


def too_complex(what: str) -> ModelError:
    return fault(
        f"this penalty is too complex: {what}", "split it into several penalties, or simplify the formula"
    )


def walk(formula: Formula) -> Iterator[Formula]:
    pending = [formula]
    while pending:
        node = pending.pop()
        yield node
        if node[0] not in LEAVES:
            pending += node[1:]


def within_limit(formula: Formula) -> Formula:
    if next(islice(walk(formula), MOST_NODES, None), None):
        raise too_complex(f"written out, its formula has over {MOST_NODES} numbers, names and operations")
    return formula


def varies(formula: Formula) -> bool:
    return T in walk(formula)


def parameters_in(formula: Formula) -> list[int]:
    return sorted({node[1] for node in walk(formula) if node[0] == "parameter"})


def substitute(formula: Formula, t: Formula, parameters: Sequence[Formula] | dict[int, Formula]) -> Formula:
    if formula[0] in LEAVES:
        return t if formula == T else parameters[formula[1]] if formula[0] == "parameter" else formula
    return (formula[0], *(substitute(operand, t, parameters) for operand in formula[1:]))


def stable(formula: Formula) -> Formula:
    """The same operation, in a form that does not cancel or overflow if there is one."""
    match formula:
        case ("log", ("+", ("number", 1.0), rest) | ("+", rest, ("number", 1.0))):
            return stable(("log1p", rest))
        case ("log1p", ("exp", inner)):
            return "softplus", inner
        case ("-", ("exp", inner), ("number", 1.0)):
            return "expm1", inner
        case ("-", ("number", 1.0), ("exp", inner)):
            return "negate", ("expm1", inner)
    return formula


def split_weight(formula: Formula) -> tuple[Formula, Formula]:
    """Two formulas whose product is this one. The first does not depend on t."""
    if not varies(formula):
        return formula, ONE
    if formula[0] not in ("*", "/"):
        return ONE, formula
    weight, shape = (
        left if right == ONE else right if left == ONE and formula[0] == "*" else (formula[0], left, right)
        for left, right in zip(split_weight(formula[1]), split_weight(formula[2]), strict=True)
    )
    return weight, shape
