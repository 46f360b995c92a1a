"""An affine node as operators on the blocks of unknowns."""

from __future__ import annotations

from vsmodel.analysis.graph import Add, Constant, Linear, Node, Variable
from vsmodel.arrays import collapse
from vsmodel.operators.affine import Affine, add_affine
from vsmodel.operators.algebra import Scale


def affine_of(node: Node) -> Affine:
    if isinstance(node, Variable):
        return Affine({node.index: Scale(1.0, node.shape)}, 0.0, node.shape)
    if isinstance(node, Constant):
        return Affine({}, collapse(node.array), node.shape)
    if isinstance(node, Linear):
        node.require_formable()
        return affine_of(node.operands[0]).then(node.operator)
    assert isinstance(node, Add)
    return add_affine([affine_of(operand) for operand in node.operands], node.shape)
