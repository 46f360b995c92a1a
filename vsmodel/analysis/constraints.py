"""Matches each constraint to a set with a projection."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from vsmodel.analysis import arithmetic, folding, matrices, pairing, pairs
from vsmodel.analysis.evaluate import Evaluator, require_order
from vsmodel.analysis.graph import (
    Add,
    AxisMaximum,
    Constant,
    Extreme,
    Linear,
    Membership,
    Node,
    Norms,
    Penalty,
    Product,
    SingularValues,
    Variable,
)
from vsmodel.analysis.multiples import as_multiple
from vsmodel.analysis.terms import AtomPart, lifted, require_affine
from vsmodel.arrays import Numbers, collapse, lowest, spread, varies
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.lifts import Groups
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.separable import Separable, box
from vsmodel.atoms.sets.cardinality import Cardinality
from vsmodel.atoms.sets.extremes import L1Ball
from vsmodel.atoms.sets.manifolds import Orthonormal, Sphere
from vsmodel.atoms.sets.symmetric import Symmetric
from vsmodel.errors import ModelError, Span, fault, located
from vsmodel.operators.selection import Total
from vsmodel.syntax import tree

ALLOWED = (
    "a constraint is a bound, an affine ==, <= or >=, a convex expression <= an affine one, "
    "`norm2(x) == r`, `psd(S)`, `orthonormal(Q)`, `l0(x) <= k` or `rank(X) <= k`; "
    "anything else can go into the objective as a penalty"
)
DISCRETE = (
    "it leaves each entry two values, and unknowns are continuous: relax it to `-1 <= x <= 1`, and round"
)
# So that a count such as 0.29 * 100 is not rounded down.
ROUNDED_COUNT = 1e-9


class ConvexBound(NamedTuple):
    """excess <= 0, which is proved convex once the bounds on the unknowns are known."""

    excess: Node
    span: Span


def constraint_parts(expr: tree.Expr, evaluate: Evaluator) -> list[AtomPart | ConvexBound]:
    expr = tree.unbracketed(expr)
    if isinstance(expr, tree.Call) and isinstance(member := evaluate(expr), Membership):
        return [AtomPart(member.function, require_affine(member.operands[0], member), "", expr.span)]
    if not isinstance(expr, tree.Comparison):
        raise fault("a constraint needs `<=`, `>=` or `==`", "separate constraints with commas", expr.span)
    sides = pairing.entrywise(evaluate.each(expr.operands))
    parts: list[AtomPart] = []
    bounds: list[ConvexBound] = []
    with located(expr.span):
        for relation, left, right in zip(expr.relations, sides, sides[1:], strict=False):
            if relation not in ("<=", ">=", "=="):
                hint = f"write `{relation}=`, with a small margin if need be" if relation != "!=" else ALLOWED
                raise fault(f"`{relation}` makes an open set, in which a minimum may not exist", hint)
            require_order(relation, (left, right))
            low, high = (right, left) if relation == ">=" else (left, right)
            part = _relate(low, high, relation == "==", expr.span)
            if isinstance(part, ConvexBound):
                bounds.append(part)
            elif part:
                _append(parts, part)
    return [*parts, *bounds]


def _append(parts: list[AtomPart], part: AtomPart) -> None:
    """The two ends of `a <= z <= b` make one box."""
    last = parts[-1].function if parts and parts[-1].argument is part.argument else None
    if isinstance(last, Separable) and isinstance(part.function, Separable):
        parts[-1].function = last.with_bounds(part.function.lower, part.function.upper)
    else:
        parts.append(part)
    require_room(parts[-1].function)


def require_room(function: Proximable) -> None:
    if not (isinstance(function, Separable) and function.bounded):
        return
    lower, upper = np.broadcast_arrays(function.lower, function.upper)
    empty = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    if empty.any():
        index = np.unravel_index(np.argmax(empty), empty.shape)
        where = f" at index [{', '.join(map(str, index))}]" if index else ""
        message = (
            f"the lower bound {lower[index]:g} and the upper bound {upper[index]:g} leave no room{where}"
        )
        raise fault(message, "these constraints are infeasible")


def _relate(low: Node, high: Node, equal: bool, span: Span) -> AtomPart | ConvexBound | None:
    shape = arithmetic.common_shape(low.shape, high.shape)
    if isinstance(low, Constant) and isinstance(high, Constant):
        if not np.all(folding.fold(np.equal if equal else np.less_equal, low, high).array):
            raise fault("this constraint has no unknown in it, and is false")
        return None
    if low.is_complex or high.is_complex:
        low, high = (pairs.pair_of(arithmetic.fitted(side, shape), shape) for side in (low, high))
        shape = (2, *shape)
        for side in (low, high):
            side.place(span)
    if equal and (named := _named_set(low, high) or _named_set(high, low)):
        return AtomPart(*named, "", span)
    curved = high if low.affine else low
    if not isinstance(low, Constant) and not isinstance(high, Constant):
        low, high = arithmetic.subtract(low, high), Constant(0.0)
    node, limit = (high, low) if isinstance(low, Constant) else (low, high)
    assert isinstance(limit, Constant)
    limit.require_finite(allow_infinity=True)
    bound = collapse(folding.values(limit, beside_unknowns=True))
    if node.affine:
        lower = bound if equal or node is high else -math.inf
        upper = bound if equal or node is low else math.inf
        return AtomPart(box(lower, upper), arithmetic.fitted(node, shape), "", span)
    if equal:
        if sphere := node.shape == shape and _sphere(*_unwrapped(node, 1.0, bound)):
            return AtomPart(*sphere, "", span)
        message = (
            f"this constraint is outside the language: `{curved.label}` is not affine, and stands in `==`"
        )
        inner = _unwrapped(node, 1.0, bound)[0]
        is_size = arithmetic.squared_operand(inner) or (isinstance(inner, Penalty) and inner.atom.even)
        raise fault(message, DISCRETE if is_size else ALLOWED)
    sign = 1.0 if node is low else -1.0
    if np.all(sign * bound == math.inf):
        return None
    found = _sublevel_set(*_unwrapped(node, sign, sign * bound)) if node.shape == shape else None
    if found is None:
        limit.require_finite()
        return ConvexBound(arithmetic.scale(sign, arithmetic.subtract(node, Constant(bound))), span)
    return AtomPart(*found, "", span)


def _transposes(first: Node, second: Node) -> bool:
    is_matrix = first.affine and second.affine and len(first.shape) == 2 and first.shape[::-1] == second.shape
    return is_matrix and as_multiple(matrices.transpose(first), second) == (1.0, 0.0)


def _named_set(left: Node, right: Node) -> tuple[Proximable, Node] | None:
    """`S == S.T` and `Q.T @ Q == eye(k)`."""
    if isinstance(left, Variable) and isinstance(right, Linear) and _transposes(left, right):
        return Symmetric(), left
    if not (isinstance(left, Product) and isinstance(right, Constant) and _transposes(*left.operands)):
        return None
    matrix = left.operands[1]
    if matrix.shape[0] < matrix.shape[1] or not np.array_equal(folding.values(right), np.eye(left.shape[0])):
        return None
    return Orthonormal(matrix.shape), matrix


def _unwrapped(node: Node, factor: Numbers, bound: Numbers) -> tuple[Node, Numbers, Numbers]:
    """factor * node against the bound, with the node's own factors and constants moved into those."""
    while True:
        varying = [operand for operand in node.operands if operand.variables]
        if isinstance(node, Add) and len(varying) == 1 and not node.has_sparse_constant:
            bound = bound - factor * sum(c.array for c in node.operands if isinstance(c, Constant))
        elif isinstance(node, Linear) and node.operator.diagonal is not None:
            factor = factor * node.operator.diagonal
        else:
            return node, factor, bound
        node = varying[0]


def _sphere(node: Node, factor: Numbers, bound: Numbers) -> tuple[Proximable, Node] | None:
    """The set factor * node == bound, if the node is a Euclidean norm or its square."""
    is_sum = isinstance(node, Linear) and isinstance(node.operator, Total)
    root = arithmetic.squared_operand(node.operands[0]) if is_sum else None
    norms = arithmetic.power(node, Constant(0.5)) if root else node
    if not isinstance(norms, Norms) or not np.all(factor):
        return None
    level, argument = collapse(bound / factor), require_affine(norms.operands[0], node)
    if lowest(level) < 0 or not np.isfinite(level).all():
        raise fault(f"`{node.label}` is finite and never negative, so this constraint is infeasible")
    if not np.any(level):
        return box(0.0, 0.0), argument
    return Sphere(norms.groups, np.sqrt(level) if root else level), argument


def _sublevel_set(node: Node, factor: Numbers, bound: Numbers) -> tuple[Proximable, Node] | None:
    """The set factor * node <= bound, if its projection has a formula."""
    if lowest(factor) <= 0:
        return None
    radius = collapse(bound / factor)
    inner = node.operands[0]
    if isinstance(node, AxisMaximum) and inner.affine and (lowest(radius) >= 0 or not node.absolute):
        radius = collapse(np.expand_dims(spread(radius, node.shape), node.along))
        return box(-radius if node.absolute else -math.inf, radius), inner
    if isinstance(node, Extreme) and not node.absolute:
        return (box(-math.inf, radius), inner) if inner.affine else None
    try:
        found = _ball(node, np.maximum(radius, 0.0))
    except ModelError:
        # Its argument is not affine, which a bound of its own may mend.
        return None
    if found and lowest(radius) < 0:
        raise fault(f"`{node.label}` is never negative, so the bound {lowest(radius):g} is infeasible")
    return found


def _ball(node: Node, radius: Numbers) -> tuple[Proximable, Node] | None:
    inner = node.operands[0]
    if isinstance(node, Norms) or (isinstance(node, SingularValues) and not varies(radius)):
        return lifted(box(-radius, radius), node, True, node)
    if isinstance(node, Extreme) or (isinstance(node, Penalty) and node.atom is ATOMS["norm1"]):
        return lifted(box(-radius, radius), inner, True, node)
    if root := arithmetic.squared_operand(node):
        return _ball(Penalty(ATOMS["norm1"], root), np.sqrt(radius)) if root.affine else None
    if not (isinstance(node, Linear) and isinstance(node.operator, Total)):
        return None
    if root := arithmetic.squared_operand(inner):
        return (
            _ball(Norms(Groups(root.shape, node.operator.axes), root), np.sqrt(radius))
            if root.affine
            else None
        )
    if node.shape:
        if not (isinstance(inner, Penalty) and inner.atom is ATOMS["l0"]):
            return None
        if isinstance(inner.operands[0], SingularValues) and len(inner.shape) - 1 not in node.operator.axes:
            return None
        counts = Cardinality(radius + ROUNDED_COUNT, groups=Groups(inner.shape, node.operator.axes))
        return lifted(counts, inner.operands[0], True, node)
    weights = None
    if (
        isinstance(inner, Linear)
        and inner.operator.diagonal is not None
        and lowest(inner.operator.diagonal) >= 0
    ):
        weights, inner = spread(inner.operator.diagonal, inner.shape), inner.operands[0]
    atom, operand = (inner.atom, inner.operands[0]) if isinstance(inner, Penalty) else (None, inner)
    if atom is ATOMS["l0"] and weights is None:
        return lifted(Cardinality(radius + ROUNDED_COUNT), operand, True, node)
    if atom is ATOMS["norm1"] or isinstance(inner, Norms | SingularValues):
        weighted = operand if weights is None else arithmetic.scale(weights, operand)
        return (
            lifted(L1Ball(float(radius)), weighted, True, node)
            if weighted.affine or weights is None
            else None
        )
    return None
