"""Smooth parts of the model as tapes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vsmodel.analysis.affine import affine_of
from vsmodel.analysis.fusion import PRODUCT, SQUARE, Fused, is_entrywise, log_sum_exp_parts
from vsmodel.analysis.graph import (
    Add,
    Constant,
    Convolved,
    Entrywise,
    Linear,
    LogDet,
    Node,
    Product,
    StackedProduct,
)
from vsmodel.analysis.roles import is_convex_by_rules
from vsmodel.analysis.smooth_functions import traits_of
from vsmodel.analysis.terms import SmoothPart
from vsmodel.arrays import Numbers, add_up, dense, varies
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.scalar.barrier import BARRIER
from vsmodel.atoms.scalar.half_square import HALF_SQUARE
from vsmodel.atoms.separable import Separable
from vsmodel.lowering.products import Misfit, Sampled, sampled_form
from vsmodel.problem.convolution_step import ConvolutionStep
from vsmodel.problem.determinant import LogDetStep
from vsmodel.problem.product_steps import MisfitStep, SampledStep
from vsmodel.problem.stack_step import StackProductStep
from vsmodel.problem.tape import SmoothTerm
from vsmodel.problem.tape_steps import (
    PRODUCT_PROGRAMS,
    SQUARE_PROGRAMS,
    AffineStep,
    FormulaStep,
    LinearStep,
    LogSumExpStep,
    ProductStep,
    Program,
    Programs,
    Step,
    SumStep,
)

# The operations of a loss that is looked for around a product.
LONGEST_LOSS = 8

_BY_HAND: dict[object, Programs] = {SQUARE: SQUARE_PROGRAMS, PRODUCT: PRODUCT_PROGRAMS}
_INPUT = ("input", 0)
_ATOMS: dict[object, Separable] = {
    SQUARE: Separable(ATOMS["sum_squares"]),
    ("positive_power", _INPUT, SQUARE[2]): Separable(HALF_SQUARE),
    ("log", _INPUT): Separable(BARRIER, weight=-1.0),
    ("log1p", _INPUT): Separable(BARRIER, weight=-1.0, shift=1.0),
}


def smooth_term(part: SmoothPart) -> SmoothTerm:
    builder = _TapeBuilder()
    outer = outer_formula(part.node)
    builder.add(part.node, outer)
    is_square = outer is not None and outer.is_square
    nodes = [] if is_square and part.node.operands[0].affine else list(part.node.walk())
    return SmoothTerm(
        builder.steps,
        part.weight,
        outer.curvature if outer else (-math.inf, math.inf),
        part.role,
        part.node.span.text if part.node.span else "",
        is_square=is_square,
        is_convex=part.role == "convex" or is_convex_by_rules(part),
        saturates=any(traits_of(node).saturates for node in nodes),
        has_root=any(map(_is_root, nodes)),
        unit=_as_atom(outer) if outer else None,
    )


def _as_atom(outer: Fused) -> Separable | None:
    name, argument, *rest = outer.formula
    if name in ATOMS and argument == _INPUT:
        params = (outer.constants[k] if kind == "constant" else k for kind, k in rest)
        return Separable(ATOMS[name], tuple(params))
    return _ATOMS.get(outer.formula)


def _is_root(node: Node) -> bool:
    exponent = node.operands[-1] if isinstance(node, Entrywise) and node.function == "power" else None
    return isinstance(exponent, Constant) and bool(np.any((exponent.array > 0) & (exponent.array < 1)))


def outer_formula(node: Node) -> Fused | None:
    """The whole formula if it reads one affine map; else a loss or the last operation, for Gauss-Newton."""
    if not is_entrywise(node) or log_sum_exp_parts(node):
        return None
    whole = Fused(node)
    if len(whole.inputs) == 1 and whole.inputs[0].affine:
        return whole
    last = Fused(node, most_operations=1)
    loss = None if last.is_square else _loss_of_product(node)
    return loss or (last if len(last.inputs) == 1 else whole)


def _loss_of_product(node: Node) -> Fused | None:
    """All that is done to a product's residual, as in Cauchy's loss, if it is alike for all entries."""
    for operations in range(1, LONGEST_LOSS + 1):
        loss = Fused(node, operations)
        if len(loss.inputs) == 1 and _is_residual(loss.inputs[0]):
            return None if any(map(varies, loss.constants)) else loss
    return None


def _is_residual(node: Node) -> bool:
    if isinstance(node, Add) or (isinstance(node, Linear) and node.operator.diagonal is not None):
        inner = [operand for operand in node.operands if operand.variables and not operand.affine]
        return len(inner) == 1 and _is_residual(inner[0])
    return isinstance(node, Product | Sampled) or sampled_form(node) is not None


class _TapeBuilder:
    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.positions: dict[Node, int] = {}

    def add(self, node: Node, fused: Fused | None = None) -> int:
        if node not in self.positions and (sampled := sampled_form(node)):
            self.positions[node] = self.add(sampled)
        if node not in self.positions:
            node.require_formable()
            self.steps.append(self._step(node, fused))
            self.positions[node] = len(self.steps) - 1
        return self.positions[node]

    def _step(self, node: Node, fused: Fused | None) -> Step:
        if node.affine:
            return AffineStep((), node.shape, node.variables, affine_of(node))
        if parts := log_sum_exp_parts(node):
            return LogSumExpStep((self.add(parts[1]),), node.shape, node.variables, parts[0])
        fused = fused or (Fused(node) if is_entrywise(node) else None)
        inputs = fused.inputs if fused else [operand for operand in node.operands if operand.variables]
        common = tuple(map(self.add, inputs)), node.shape, node.variables
        if fused:
            value, value_and_gradient, gradient, hessian = _programs(fused)
            return FormulaStep(*common, value, value_and_gradient, gradient, hessian, fused.degree)
        match node:
            case Linear():
                return LinearStep(*common, node.operator)
            case Add():
                return SumStep(*common, _offset(node))
            case LogDet():
                return LogDetStep(*common, node.operands[0].shape[0])
            case Product():
                return ProductStep(*common, node.operands[0].shape[1])
            case StackedProduct():
                return StackProductStep(*common, node.operands[0].shape[-1])
            case Convolved():
                return ConvolutionStep(*common, node.filtering)
            case Sampled():
                return SampledStep(*common, node.operands[0].shape[1], entries=node.entries)
            case Misfit():
                return MisfitStep(*common, node.operands[0].shape[1], target=node.target)
        raise TypeError(f"a {type(node).__name__} has no step on a tape")


def _offset(node: Add) -> Numbers:
    constants = [dense(operand.value) for operand in node.operands if isinstance(operand, Constant)]
    return add_up(constants) if constants else 0.0


def _programs(fused: Fused) -> Sequence[Program]:
    if fused.formula in _BY_HAND:
        return _BY_HAND[fused.formula]
    derived, constants = fused.derived, fused.constants
    programs = derived.value, derived.value_and_gradient, derived.first, derived.second
    return [lambda *inputs, run=program: run(*inputs, *constants) for program in programs]  # type: ignore[misc]
