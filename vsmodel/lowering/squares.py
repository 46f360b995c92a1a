"""Recognises a square that is spelled as a product, such as (x - v) * (x - v) or dot(r, w * r)."""

from __future__ import annotations

import numpy as np

from vsmodel.analysis import arithmetic
from vsmodel.analysis.affine import affine_of
from vsmodel.analysis.graph import Constant, Entrywise, Linear, Node
from vsmodel.analysis.terms import SmoothPart
from vsmodel.arrays import Numbers, collapse


def as_square(part: SmoothPart) -> SmoothPart:
    """The term as a weighted square if it is one, else as it is."""
    node = part.node
    if not (isinstance(node, Entrywise) and node.function == "multiply"):
        return part
    (left_weight, left), (right_weight, right) = map(unweighted, node.operands)
    if not _are_equal(left, right):
        return part
    square = arithmetic.power(left, Constant(2.0))
    square.span = node.span
    return SmoothPart(square, collapse(part.weight * left_weight * right_weight), part.role)


def unweighted(node: Node) -> tuple[Numbers, Node]:
    weight: Numbers = 1.0
    while isinstance(node, Linear) and node.operator.diagonal is not None:
        weight, node = weight * node.operator.diagonal, node.operands[0]
    return weight, node


def _are_equal(left: Node, right: Node) -> bool:
    """Affine maps that agree to the last bit at zero and at a random point are the same map."""
    if left is right:
        return True
    if not (left.affine and right.affine and left.variables == right.variables):
        return False
    first, second = affine_of(left), affine_of(right)
    generator = np.random.default_rng(0)
    point = {i: generator.standard_normal(operator.in_shape) for i, operator in first.parts.items()}
    return bool(np.all(first.offset == second.offset) and np.all(first.linear(point) == second.linear(point)))
