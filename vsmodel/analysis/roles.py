"""Proves or rejects `convex`, `weakly convex` and `smooth`."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.analysis.affine import affine_of
from vsmodel.analysis.arithmetic import squared_operand
from vsmodel.analysis.fusion import Fused, is_entrywise
from vsmodel.analysis.graph import Add, Constant, Entrywise, Linear, Node, Penalty
from vsmodel.analysis.terms import AtomPart, SmoothPart, require_smooth, split_terms
from vsmodel.arrays import Array, dense, flat, highest, is_number, lowest
from vsmodel.atoms.base import not_weakly_convex
from vsmodel.errors import fault
from vsmodel.operators.selection import Selection, Total

LARGEST_QUADRATIC_FORM = 3000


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
    node, weight = part.node, part.weight
    signs = {sign for sign in (1, -1) if highest(sign * weight) > 0}
    if all(_bends(node, sign) for sign in signs):
        return 0.0
    if isinstance(node, Entrywise) and node.function == "multiply" and all(o.affine for o in node.operands):
        return _least_eigenvalue(node, weight)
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
        factor = 1.0 if isinstance(node.operator, Total | Selection) else node.operator.diagonal
        if factor is None:
            return False
        return _bends(inner, sign) if lowest(factor) >= 0 else highest(factor) <= 0 and _bends(inner, -sign)
    if isinstance(node, Penalty) or squared_operand(node):
        return sign > 0 and inner.affine
    if not isinstance(node, Entrywise):
        return False
    exponent = node.operands[-1]
    root = node.function == "power" and isinstance(exponent, Constant) and is_number(exponent.value, 0.5)
    if sign < 0:
        return (root or node.function in ("log", "log1p")) and _bends(inner, -1)
    if root or node.function == "log":
        return _is_sum_of("power" if root else "exp", inner)
    return node.function in ("exp", "softplus", "positive_power") and _bends(inner, 1)


def _is_sum_of(function: str, node: Node) -> bool:
    """Whether the node is a nonnegative sum of exponentials, or of squares, of affine expressions."""
    if isinstance(node, Constant):
        return bool(lowest(node.value) >= 0)
    if isinstance(node, Linear):
        factor = 1.0 if isinstance(node.operator, Total | Selection) else node.operator.diagonal
        return factor is not None and lowest(factor) >= 0 and _is_sum_of(function, node.operands[0])
    if isinstance(node, Add):
        return all(_is_sum_of(function, operand) for operand in node.operands)
    matches = (
        squared_operand(node)
        if function == "power"
        else isinstance(node, Entrywise) and node.function == "exp"
    )
    return bool(matches) and node.operands[0].affine


def _least_eigenvalue(product: Node, weight: Array) -> float:
    """Of the quadratic form sum(weight * a * b). Any negative number where it is too large to form."""
    left, right = map(affine_of, product.operands)
    sizes = {i: operator.in_size for affine in (left, right) for i, operator in affine.parts.items()}
    if max(sum(sizes.values()), product.size) > LARGEST_QUADRATIC_FORM:
        return -1.0
    a, b = (
        np.hstack(
            [dense(m.parts[i].matrix()) if i in m.parts else np.zeros((m.size, n)) for i, n in sizes.items()]
        )
        for m in (left, right)
    )
    form = a.T @ (flat(weight, product.shape)[:, None] * b)
    eigenvalues = np.linalg.eigvalsh(form + form.T)
    return 0.0 if eigenvalues[0] >= -1e-12 * abs(eigenvalues[-1]) else float(eigenvalues[0])
