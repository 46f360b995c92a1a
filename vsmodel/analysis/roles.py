"""Proves or rejects `convex`, `weakly convex` and `smooth`."""

from __future__ import annotations

import math

from vsmodel.analysis.affine import affine_of
from vsmodel.analysis.arithmetic import squared_operand
from vsmodel.analysis.fusion import Fused, is_entrywise
from vsmodel.analysis.graph import Add, Constant, Entrywise, Linear, LogDet, Node, Penalty
from vsmodel.analysis.smooth_functions import traits_of
from vsmodel.analysis.terms import AtomPart, SmoothPart, require_smooth, split_terms
from vsmodel.arrays import Numbers, flat, highest, lowest
from vsmodel.atoms.base import not_weakly_convex
from vsmodel.errors import fault
from vsmodel.operators.base import scale_rows
from vsmodel.operators.cumulative import Cumulative
from vsmodel.operators.selection import Selection, Total
from vsmodel.operators.stacked import Stacked
from vsmodel.operators.systems import is_semidefinite

LARGEST_QUADRATIC_FORM = 3000
# The operators whose entries are never negative.
_SUMS = Total, Selection, Cumulative


def prove_role(role: str, node: Node) -> None:
    if role == "smooth":
        require_smooth(node, "so it cannot be part of a `smooth` term")
        return
    terms = split_terms(node)
    for atom in terms.atoms:
        _check_atom(role, atom)
    for part in terms.smooth:
        least = least_curvature(part)
        if least >= 0 or (role != "convex" and least > -math.inf):
            continue
        what = "negative" if role == "convex" else "unbounded below"
        message = f"`{part.node.label}` cannot be proved {role}: its curvature may be {what}"
        raise fault(message, "declare it `smooth`, which allows any curvature", part.node.span)


def _check_atom(role: str, atom: AtomPart) -> None:
    rho, text = atom.function.rho, atom.span.text if atom.span else "this term"
    if rho == math.inf:
        raise not_weakly_convex(atom.function, atom.span, f"so it cannot be declared `{role}`")
    if rho > 0 and role == "convex":
        message = f"`{text}` is weakly convex (ρ = {rho:.4g}), not convex"
        raise fault(message, "declare it `weakly convex`, or use `norm1`", atom.span)


def least_curvature(part: SmoothPart) -> float:
    """Zero or more if the term is convex, finite if it is weakly convex, else -inf."""
    node = part.node
    if isinstance(node, Entrywise) and node.function == "multiply" and all(o.affine for o in node.operands):
        return 0.0 if _is_semidefinite_form(node, part.weight) else -1.0
    return _least_curvature_by_rules(part)


def is_convex_by_rules(part: SmoothPart) -> bool:
    """Without looking into a quadratic form's matrix."""
    return _least_curvature_by_rules(part) >= 0


def _least_curvature_by_rules(part: SmoothPart) -> float:
    node = part.node
    signs = {sign for sign, end in ((1, highest(part.weight)), (-1, lowest(part.weight))) if sign * end > 0}
    if all(_bends(node, sign) for sign in signs):
        return 0.0
    if is_entrywise(node) and len((fused := Fused(node)).inputs) == 1 and fused.inputs[0].affine:
        low, high = fused.curvature
        return min(low if sign > 0 else -high for sign in signs)
    return -math.inf


def _bends(node: Node, sign: int) -> bool:
    """Whether sign * node is convex in every entry, by the composition rules."""
    if node.affine:
        return True
    inner = node.operands[0]
    if isinstance(node, Add):
        return all(_bends(operand, sign) for operand in node.operands)
    if isinstance(node, Linear):
        factor = 1.0 if isinstance(node.operator, _SUMS) else node.operator.diagonal
        if factor is None:
            return False
        return _bends(inner, sign) if lowest(factor) >= 0 else highest(factor) <= 0 and _bends(inner, -sign)
    if isinstance(node, Penalty) or squared_operand(node):
        return sign > 0 and inner.affine
    if isinstance(node, LogDet):
        return sign < 0 and inner.affine
    if not isinstance(node, Entrywise):
        return False
    if node.function == "one_sided_power":
        return sign > 0 and inner.affine
    exponent = node.operands[-1]
    root = node.function == "power" and isinstance(exponent, Constant) and exponent.equals(0.5)
    if sign < 0:
        return (root or traits_of(node).increasing_curvature < 0) and _bends(inner, -1)
    if root or node.function in ("log", "log1p"):
        return _is_sum_of("power" if root else "exp", inner)
    is_steep = node.function == "power" and isinstance(exponent, Constant) and lowest(exponent.array) >= 1
    if is_steep and _is_sum_of("power", inner):
        return True
    return traits_of(node).increasing_curvature > 0 and _bends(inner, 1)


def _is_sum_of(function: str, node: Node) -> bool:
    """Whether the node is a nonnegative sum of exponentials, or of squares, of affine expressions."""
    if isinstance(node, Constant):
        return bool((node.stored >= 0).all())
    if isinstance(node, Linear):
        factor = 1.0 if isinstance(node.operator, _SUMS) else node.operator.diagonal
        return factor is not None and lowest(factor) >= 0 and _is_sum_of(function, node.operands[0])
    if isinstance(node, Add):
        return all(_is_sum_of(function, operand) for operand in node.operands)
    matches = (
        squared_operand(node)
        if function == "power"
        else isinstance(node, Entrywise) and node.function == "exp"
    )
    return bool(matches) and node.operands[0].affine


def _is_semidefinite_form(product: Node, weight: Numbers) -> bool:
    """Of the quadratic form sum(weight * a * b). False where it is too large to form."""
    maps = [affine_of(operand) for operand in product.operands]
    shapes = {i: operator.in_shape for affine in maps for i, operator in affine.parts.items()}
    left, right = (Stacked([affine], shapes) for affine in maps)
    if max(left.in_size, product.size) > LARGEST_QUADRATIC_FORM:
        return False
    form = left.matrix().T @ scale_rows(flat(weight, product.shape), right.matrix())
    return is_semidefinite(form + form.T)
