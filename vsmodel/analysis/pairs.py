"""Complex expressions of unknowns, as real nodes on their pairs of parts, so that solvers stay real."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vsmodel.analysis import folding
from vsmodel.analysis.graph import Add, Complex, Constant, Entrywise, Linear, Node, Norms, Variable
from vsmodel.arrays import Array, Shape, as_pair, collapse, is_sparse
from vsmodel.atoms.lifts import Groups
from vsmodel.operators.algebra import Scale
from vsmodel.operators.base import Operator
from vsmodel.operators.complex_data import ComplexScale, conjugated
from vsmodel.operators.complex_map import ComplexMap
from vsmodel.operators.pairs import Conjugate, Pairwise, Part, Placed, RealForm, Repeated, pairwise


def pair_of(node: Node, shape: Shape) -> Node:
    """Of a real or complex node of that shape, or of a constant that broadcasts to it."""
    if isinstance(node, Complex):
        return node.pair
    if not isinstance(node, Constant):
        return Linear(Placed(0, shape), node)
    values = folding.values(node, beside_unknowns=True)
    pair = Constant(as_pair(values.reshape((1,) * (len(shape) - values.ndim) + values.shape)), node.finite)
    pair.name, pair.is_pair = node.label, True
    return pair


def holds_pair(node: Node) -> bool:
    """Whether a real node's first axis is that of the two parts."""
    if isinstance(node, Constant | Variable):
        return node.is_pair
    if isinstance(node, Linear) and node.operator.diagonal is None:
        operator = node.operator
        is_map = isinstance(operator, ComplexMap) and not operator.real_out
        return is_map or isinstance(operator, Pairwise | Placed | Repeated)
    return isinstance(node, Linear | Add | Entrywise) and holds_pair(node.operands[0])


def part(node: Node, which: int) -> Node:
    """The real part (0) or the imaginary part (1)."""
    if isinstance(node, Complex):
        return node.parts[which] if node.parts else Linear(Part(which, node.shape), node.pair)
    if not node.is_complex:
        return Constant(np.zeros(node.shape), finite=True) if which else node
    assert isinstance(node, Constant)
    taken = folding.fold(lambda z: (z.imag if which else z.real).copy(), node, keep_sparse=True)
    taken.name = f"{('real', 'imag')[which]}({node.label})"
    return taken


def joined(real: Node, imaginary: Node) -> Complex:
    """From two real nodes of one shape that depend on unknowns."""
    placed = [Linear(Placed(which, real.shape), node) for which, node in enumerate((real, imaginary))]
    return Complex(Add((2, *real.shape), placed), (real, imaginary))


def conjugate(node: Node) -> Node:
    if isinstance(node, Complex):
        return Complex(Linear(Conjugate(node.shape), node.pair))
    if not (node.is_complex and isinstance(node, Constant)):
        return node
    value = node.value
    flipped = folding.rearranged(node, conjugated(value) if isinstance(value, Operator) else value.conj())
    flipped.name = f"conj({node.label})"
    return flipped


def modulus(node: Node) -> Node:
    """That of a complex node. A real one stays as it is, for an even function to be taken of it."""
    if isinstance(node, Complex):
        return Norms(Groups(node.pair.shape, (0,)), node.pair)
    if not (node.is_complex and isinstance(node, Constant)):
        return node
    return folding.fold(abs, node, keep_sparse=is_sparse(node.value))


def real_form(matrix: Node) -> Node:
    """[[A, -B], [B, A]] for the complex A + iB."""
    form, pair = RealForm(matrix.shape), pair_of(matrix, matrix.shape)
    if isinstance(pair, Constant):
        return folding.fold(lambda parts: math.sqrt(2) * form.apply(parts), pair)
    return Linear(Scale(math.sqrt(2), form.out_shape, "sqrt(2)"), Linear(form, pair))


def mapped(operator: Operator, node: Node) -> Complex:
    """One of the two is complex, and the node depends on unknowns."""
    inside = node.pair if isinstance(node, Complex) else node
    lifted = ComplexMap([operator], real_in=inside is node) if operator.is_complex else pairwise(operator)
    return Complex(Linear(lifted, inside))


def scaled(factor: Array | complex, node: Node, label: str = "") -> Complex:
    """One of the two is complex, and the node depends on unknowns."""
    if not np.iscomplexobj(factor):
        return mapped(Scale(collapse(np.asarray(factor)), node.shape, label), node)
    product = mapped(ComplexScale(factor, node.shape, label), node)
    if not node.is_complex and not np.asarray(factor).real.any():
        # So that exp(1j * phase) is its cosine and sine, and no more.
        name = f"imag({label})" if np.ndim(factor) else ""
        imaginary = Linear(Scale(collapse(np.array(np.imag(factor))), node.shape, name), node)
        product.parts = Constant(np.broadcast_to(0.0, node.shape), finite=True), imaginary
    return product


def added(nodes: Sequence[Node], shape: Shape) -> Complex:
    """Those that depend on unknowns have that shape."""
    return Complex(Add((2, *shape), [pair_of(node, shape) for node in nodes]))


def product(left: Node, right: Node) -> Complex:
    """Entry by entry. Both depend on unknowns and have one shape, and at least one is complex."""
    if not isinstance(left, Complex):
        return product(right, left)
    if isinstance(right, Complex):
        turned = scaled(1j, left, "1j")
        terms = [product(z, p) for k, z in enumerate((left, turned)) if (p := part(right, k)).variables]
        return added(terms, left.shape)
    return Complex(Entrywise("multiply", left.pair.shape, [left.pair, Linear(Repeated(right.shape), right)]))


def exponential(z: Complex) -> Complex:
    growth, phase = part(z, 0), part(z, 1)
    turn = joined(*(Entrywise(name, z.shape, [phase]) for name in ("cos", "sin")))
    return product(turn, Entrywise("exp", z.shape, [growth])) if growth.variables else turn
