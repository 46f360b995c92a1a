"""The signs of expressions, and the direction in which a function grows with its argument."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from vsmodel.analysis.graph import (
    Add,
    AxisMaximum,
    Constant,
    Entrywise,
    Extreme,
    Linear,
    Node,
    Norms,
    Penalty,
    SingularValues,
    SortedSum,
    Variable,
)
from vsmodel.analysis.multiples import as_multiple
from vsmodel.analysis.smooth_functions import traits_of
from vsmodel.analysis.terms import AtomPart, SmoothPart
from vsmodel.arrays import Numbers, highest, is_number, lowest
from vsmodel.atoms.registry import ATOMS
from vsmodel.operators.base import Operator
from vsmodel.operators.cumulative import Cumulative
from vsmodel.operators.selection import Selection, Total

# An operator with more entries is not searched for a negative one.
MOST_ENTRIES_READ = 5e7


def sign_of(values: Numbers) -> int:
    """1 or -1 if no entry has the other sign, else 0."""
    return 1 if lowest(values) >= 0 else -1 if highest(values) <= 0 else 0


def sign_of_entries(operator: Operator) -> int:
    if isinstance(operator, Total | Selection | Cumulative):
        return 1
    if operator.diagonal is not None:
        return sign_of(operator.diagonal)
    if operator.remote or operator.entries > MOST_ENTRIES_READ:
        return 0
    matrix = operator.matrix()
    return sign_of(np.array([matrix.min(), matrix.max()]))


def degree_of(node: Node) -> float | None:
    """The exponent, if the node is a power with one number for that."""
    is_power = isinstance(node, Entrywise) and node.function.endswith("power")
    exponent = node.operands[-1] if is_power else None
    return float(exponent.array) if isinstance(exponent, Constant) and not exponent.shape else None


class Signs:
    """Within the bounds among these constraints."""

    def __init__(self, constraints: Sequence[AtomPart]) -> None:
        self.constraints = constraints

    @cached_property
    def floors(self) -> list[tuple[Node, Numbers]]:
        boxes = ((part.argument, part.function.entrywise) for part in self.constraints)
        return [(node, box.lower) for node, box in boxes if box and lowest(box.lower) > -np.inf]

    def is_nonnegative(self, node: Node) -> bool:
        for bounded, floor in self.floors if node.affine and node.variables else ():
            if (found := as_multiple(node, bounded)) and min(
                lowest(found[0]), lowest(found[0] * floor + found[1])
            ) >= 0:
                return True
        match node:
            case Constant():
                return bool(np.all(node.stored >= 0))
            case Linear():
                return sign_of_entries(node.operator) > 0 and self.is_nonnegative(node.operands[0])
            case Add() | Entrywise(function="multiply"):
                return all(map(self.is_nonnegative, node.operands))
            case Penalty():
                return node.atom.is_nonnegative
            case Extreme() | SortedSum() | AxisMaximum():
                return node.absolute or self.is_nonnegative(node.operands[0])
            case Entrywise(function="power") if (degree := degree_of(node)) is not None:
                return degree % 2 != 1 or self.is_nonnegative(node.operands[0])
        return isinstance(node, Norms | SingularValues) or traits_of(node).nonnegative

    def direction(self, node: Node, sign: int) -> int:
        """1 or -1 if sign * node is convex in its argument and rises or falls with it; else 0."""
        inner, degree = node.operands[0], degree_of(node)
        if sign < 0:
            return -int(traits_of(node).increasing_curvature < 0 or 0 < (degree or 0) < 1)
        match node:
            case Penalty() if node.atom is ATOMS["hinge"]:
                return -1
            case Penalty() if node.atom is ATOMS["pinball"] and is_number(node.params[0], 1):
                return 1
            case Penalty():
                is_convex = highest(node.atom.rho(*node.params)) == 0
                return int(node.atom.even and is_convex and self.is_nonnegative(inner))
            case Extreme() | SortedSum():
                return int(not node.absolute or self.is_nonnegative(inner))
            case Norms():
                return int(self.is_nonnegative(inner))
        if traits_of(node).increasing_curvature > 0:
            return 1
        if degree is None or 0 <= degree < 1 or not self.is_nonnegative(inner):
            return 0
        return 1 if degree > 0 else -1


def close_poles(parts: Sequence[SmoothPart], constraints: Sequence[AtomPart]) -> None:
    """Makes a term 1 / z undefined below zero, where bounds on the unknowns keep z from there.

    It is then convex, and a method that enforces the bounds only in the limit cannot step over the pole.
    """
    for node in (part.node for part in parts):
        if isinstance(node, Entrywise) and (degree_of(node) or 0) < 0 and node.operands[0].affine:
            bounds = [part for part in constraints if isinstance(part.argument, Variable)]
            node.function = (
                "one_sided_power" if Signs(bounds).is_nonnegative(node.operands[0]) else node.function
            )
