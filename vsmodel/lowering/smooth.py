"""Smooth parts of the model as tapes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from vsmodel.analysis.affine import affine_of
from vsmodel.analysis.fusion import Fused, is_entrywise
from vsmodel.analysis.graph import Add, Constant, Linear, Node
from vsmodel.analysis.roles import least_curvature
from vsmodel.analysis.terms import SmoothPart
from vsmodel.arrays import Array
from vsmodel.problem.tape import AffineStep, FormulaStep, LinearStep, ProductStep, SmoothTerm, Step, SumStep

SATURATING = ("exp", "softplus", "sigmoid", "tanh", "atan")


def smooth_term(part: SmoothPart) -> SmoothTerm:
    builder = _TapeBuilder()
    outer = outer_formula(part.node)
    builder.add(part.node, outer)
    curvature = outer.curvature if outer else (-math.inf, math.inf)
    term = SmoothTerm(
        builder.steps, part.weight, curvature, part.role, part.node.span.text if part.node.span else ""
    )
    term.is_square = outer is not None and outer.is_square
    term.is_convex = least_curvature(part) >= 0
    term.saturates = any(getattr(node, "function", "") in SATURATING for node in part.node.walk())
    term.has_root = not term.is_quadratic and any(map(_is_root, part.node.walk()))
    return term


def _is_root(node: Node) -> bool:
    exponent = node.operands[-1] if getattr(node, "function", "") == "power" else None
    return isinstance(exponent, Constant) and bool(np.any((exponent.value > 0) & (exponent.value < 1)))


def outer_formula(node: Node) -> Fused | None:
    """The whole formula if it reads one affine map; else the last operation alone, for Gauss-Newton."""
    if not is_entrywise(node):
        return None
    whole = Fused(node)
    if len(whole.inputs) == 1 and whole.inputs[0].affine:
        return whole
    last = Fused(node, most_operations=1)
    return last if len(last.inputs) == 1 else whole


class _TapeBuilder:
    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.positions: dict[Node, int] = {}

    def add(self, node: Node, fused: Fused | None = None) -> int:
        if node not in self.positions:
            self.steps.append(self._step(node, fused))
            self.positions[node] = len(self.steps) - 1
        return self.positions[node]

    def _step(self, node: Node, fused: Fused | None) -> Step:
        if node.affine:
            return AffineStep((), node.shape, node.variables, affine_of(node))
        fused = fused or (Fused(node) if is_entrywise(node) else None)
        inputs = fused.inputs if fused else [operand for operand in node.operands if operand.variables]
        common = tuple(map(self.add, inputs)), node.shape, node.variables
        if fused:
            return FormulaStep(*common, *_programs(fused))
        if isinstance(node, Linear):
            return LinearStep(*common, node.operator)
        if isinstance(node, Add):
            return SumStep(*common, sum(c.value for c in node.operands if isinstance(c, Constant)))
        return ProductStep(*common)


def _programs(fused: Fused) -> list[Callable[..., list[Array]]]:
    # Least squares is most models' only smooth term, and should not wait for SymPy's import.
    if fused.is_square:
        return [lambda z: [z * z], lambda z: [z * z, 2 * z], lambda z: [2.0]]
    derived, constants = fused.derived, fused.constants
    programs = derived.value, derived.value_and_gradient, derived.second
    return [lambda *inputs, run=program: run(*inputs, *constants) for program in programs]  # type: ignore[misc]
