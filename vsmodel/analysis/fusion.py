"""Gathers neighbouring entrywise operations into one formula for SymPy."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from vsmodel.analysis.graph import Add, Constant, Entrywise, Linear, Node, Penalty
from vsmodel.arrays import Numbers, collapse, varies
from vsmodel.operators.cumulative import Cumulative
from vsmodel.operators.selection import Total

if TYPE_CHECKING:
    from vsmodel.analysis.symbolic import Derivatives

# Symbolic work grows fast with a formula's size, so larger ones are cut and joined by the chain rule.
MOST_OPERATIONS = 12
MOST_TERMS = 4
SQUARE = ("power", ("input", 0), ("number", 2.0))
PRODUCT = ("multiply", ("input", 0), ("input", 1))


def is_entrywise(node: Node) -> bool:
    return isinstance(node, Entrywise) or (isinstance(node, Penalty) and node.atom.smooth)


def log_sum_exp_parts(node: Node) -> tuple[Total | Cumulative, Node] | None:
    """The sum and z, if the node is log(sum(exp(z))). Taken apart, that would overflow."""
    if not (isinstance(node, Entrywise) and node.function == "log"):
        return None
    total = node.operands[0]
    if not (isinstance(total, Linear) and isinstance(total.operator, Total | Cumulative)):
        return None
    power = total.operands[0]
    is_exponential = isinstance(power, Entrywise) and power.function == "exp"
    return (total.operator, power.operands[0]) if is_exponential else None


class Fused:
    """A formula rooted at an entrywise node, with the nodes and constants that it reads."""

    def __init__(self, root: Node, most_operations: int = MOST_OPERATIONS) -> None:
        self.inputs: list[Node] = []
        self.constants: list[Numbers] = []
        self.labels: list[str] = []
        self._root, self._room = root, most_operations
        self.formula = self._absorb(root)

    @property
    def is_square(self) -> bool:
        return self.formula == SQUARE

    @cached_property
    def derived(self) -> Derivatives:
        from vsmodel.analysis.symbolic import derivatives

        return derivatives(self.formula, len(self.inputs), len(self.constants))

    @cached_property
    def curvature(self) -> tuple[float, float]:
        """Bounds on the second derivative, for a formula of one input."""
        if self.is_square:
            return 2.0, 2.0
        if len(self.inputs) > 1:
            return -math.inf, math.inf
        from vsmodel.analysis.intervals import curvature_range

        return curvature_range(
            self.derived, tuple((float(np.min(c)), float(np.max(c))) for c in self.constants)
        )

    def degree(self, degrees: Sequence[float]) -> float:
        """As a polynomial, given the inputs' degrees; inf if it is none."""

        def of(formula: tuple[Any, ...]) -> float:
            kind, *operands = formula
            if kind in ("input", "constant", "number"):
                return degrees[operands[0]] if kind == "input" else 0
            if kind == "power" and operands[1][0] == "number" and operands[1][1] in range(65):
                return of(operands[0]) * operands[1][1]
            parts = [of(operand) for operand in operands]
            return max(parts) if kind == "add" else sum(parts) if kind == "multiply" else math.inf

        return of(self.formula)

    def _absorb(self, node: Node) -> tuple[Any, ...]:
        if isinstance(node, Constant):
            return self._constant(node.array, node.label)
        if self._room > 0 and not node.affine and (node is self._root or not log_sum_exp_parts(node)):
            self._room -= 1
            if isinstance(node, Entrywise):
                return self._entrywise(node)
            if isinstance(node, Penalty) and node.atom.smooth:
                return (
                    node.atom.name,
                    self._absorb(node.operands[0]),
                    *(self._constant(p, "") for p in node.params),
                )
            if isinstance(node, Add) and len(node.operands) <= MOST_TERMS and not node.has_sparse_constant:
                return ("add", *map(self._absorb, node.operands))
            if isinstance(node, Linear) and node.operator.diagonal is not None:
                factor = self._constant(node.operator.diagonal, node.operator.label)
                return "multiply", factor, self._absorb(node.operands[0])
        if node not in self.inputs:
            self.inputs.append(node)
        return "input", self.inputs.index(node)

    def _entrywise(self, node: Entrywise) -> tuple[Any, ...]:
        exponent = node.operands[-1]
        if node.function.endswith("power") and isinstance(exponent, Constant) and not exponent.shape:
            degree = float(exponent.array)
            if abs(degree) <= 64 and (4 * degree).is_integer():
                return node.function, self._absorb(node.operands[0]), ("number", degree)
        return (node.function, *map(self._absorb, node.operands))

    def _constant(self, value: Numbers, label: str) -> tuple[Any, ...]:
        value = collapse(value)
        if not varies(value) and value in (-1, 1):
            return "number", value
        self.constants.append(np.float64(value) if not varies(value) else value)
        self.labels.append(label)
        return "constant", len(self.constants) - 1
