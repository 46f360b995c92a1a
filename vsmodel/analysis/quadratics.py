"""Writes a positive semidefinite quadratic form as a sum of squares."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vsmodel.analysis import arithmetic, matrices
from vsmodel.analysis.affine import affine_of
from vsmodel.analysis.functions.arrays import concatenate
from vsmodel.analysis.graph import Add, Constant, Entrywise, Linear, Node, Norms, Variable
from vsmodel.analysis.roles import LARGEST_QUADRATIC_FORM
from vsmodel.analysis.signs import degree_of
from vsmodel.analysis.terms import is_smooth, split_terms
from vsmodel.arrays import EPSILON, Array, Numbers, dense, flat, inner, norm
from vsmodel.atoms.lifts import Groups
from vsmodel.errors import fault
from vsmodel.operators.base import scale_rows
from vsmodel.operators.stacked import Stacked

# An eigenvalue down to this share of the largest, below zero, is the rounding of a covariance matrix.
ROUNDED = 1e-9


def is_product(node: Node) -> bool:
    """Of two affine expressions, entry by entry."""
    return (
        isinstance(node, Entrywise) and node.function == "multiply" and all(o.affine for o in node.operands)
    )


def as_squares(products: Sequence[tuple[Node, Numbers]]) -> tuple[Node, Node] | None:
    """Affine z and r such that the weighted products add up to sum(z^2) + r. None if there are none."""
    found = {n.index: n for product, _ in products for n in product.walk() if isinstance(n, Variable)}
    unknowns = [found[index] for index in sorted(found)]
    shapes, size = {v.index: v.shape for v in unknowns}, sum(v.size for v in unknowns)
    if size > LARGEST_QUADRATIC_FORM:
        message = (
            f"a quadratic form in a constraint may have {LARGEST_QUADRATIC_FORM:,} unknowns, not {size:,}"
        )
        raise fault(message, "write it with a factor of its matrix: sum_squares(F @ x)")
    form, slope, constant = np.zeros((size, size)), np.zeros(size), 0.0
    for product, weight in products:
        maps = [affine_of(operand) for operand in product.operands]
        left, right = (Stacked([affine], shapes).matrix() for affine in maps)
        weights, (a, b) = flat(weight, product.shape), (flat(m.offset, product.shape) for m in maps)
        form += dense(left.T @ scale_rows(weights, right))
        slope += left.T @ (weights * b) + right.T @ (weights * a)
        constant += inner(weights * a, b)
    # In these units the diagonal is one, so that a small unknown's curvature is not taken for rounding.
    units = np.sqrt(np.where(form.diagonal() != 0, np.abs(form.diagonal()), np.abs(form).max() or 1.0))
    values, vectors = np.linalg.eigh((form + form.T) / 2 / units / units[:, None])
    if values[0] < -ROUNDED * values[-1]:
        return None
    kept = values > size * EPSILON * values[-1]
    if not kept.any():
        return _times(np.zeros((1, size)), unknowns), arithmetic.add(
            [_dot(slope, unknowns), Constant(constant)]
        )
    roots, axes = np.sqrt(values[kept]), vectors[:, kept].T
    factor, centre = roots[:, None] * axes * units, axes @ (slope / units) / (2 * roots)
    rest: Node = Constant(constant - inner(centre, centre))
    if norm((left_over := slope - 2 * centre @ factor) / units) > ROUNDED * norm(slope / units):
        rest = arithmetic.add([rest, _dot(left_over, unknowns)])
    return arithmetic.add([_times(factor, unknowns), Constant(centre)]), rest


def root_of_form(node: Node) -> Node | None:
    """The root of a semidefinite quadratic form, as a Euclidean norm."""
    form = node.operands[0]
    if node.shape or degree_of(node) != 0.5 or not isinstance(form, Linear | Add):
        return None
    terms = split_terms(form) if is_smooth(form) else None
    if not terms or terms.linear or not all(is_product(part.node) for part in terms.smooth):
        return None
    found = as_squares([(part.node, part.weight) for part in terms.smooth])
    if not (found and isinstance(found[1], Constant)):
        return None
    squares, rest = found[0], terms.constant + float(found[1].array)
    if rest < -ROUNDED * norm(affine_of(squares).offset) ** 2:
        return None
    legs = concatenate((squares, Constant([math.sqrt(max(rest, 0.0))])), None)
    return Norms(Groups(legs.shape, (0,)), legs)


def _dot(row: Array, unknowns: Sequence[Variable]) -> Node:
    return arithmetic.total(_times(row[None], unknowns))


def _times(matrix: Array, unknowns: Sequence[Variable]) -> Node:
    """The matrix times the unknowns laid end to end."""
    parts = np.split(matrix, np.cumsum([v.size for v in unknowns])[:-1], axis=1)
    return arithmetic.add(
        [
            matrices.matmul(Constant(np.ascontiguousarray(part)), matrices.reshape(v, (v.size,)))
            for part, v in zip(parts, unknowns, strict=True)
        ]
    )
