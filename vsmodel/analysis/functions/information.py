"""Entropy, divergences, and functions of eigenvalues."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.analysis import arithmetic, folding, matrices, pairs
from vsmodel.analysis.functions.entrywise import GROUP
from vsmodel.analysis.functions.reductions import GROUP as REDUCTIONS
from vsmodel.analysis.functions.sets import require_square
from vsmodel.analysis.functions.table import function
from vsmodel.analysis.graph import Constant, Divergence, LargestEigenvalue, LogDet, Node, Penalty
from vsmodel.arrays import Array, collapse, lowest
from vsmodel.atoms.scalar.entropy import ENTROPY
from vsmodel.atoms.scalar.zero import ZERO
from vsmodel.errors import fault
from vsmodel.operators.systems import log_determinant


def _nonnegative(node: Node, name: str) -> Array:
    values = folding.constant_values(node, f"`{node.label}`")
    if lowest(values) < 0:
        raise fault(f"`{name}` is infinite for negative numbers, and `{node.label}` holds {lowest(values):g}")
    return values


def _divergence(a: Node, b: Node, name: str, balanced: bool) -> Node:
    """a log(a / b), and if `balanced` also b - a."""
    from scipy import special

    shape = arithmetic.common_shape(a.shape, b.shape)
    if isinstance(a, Constant) and isinstance(b, Constant):
        return folding.fold(special.kl_div if balanced else special.rel_entr, a, b)
    a, b = arithmetic.fitted(a, shape), arithmetic.fitted(b, shape)
    if isinstance(a, Constant):
        counts = _nonnegative(a, name)
        logarithm = arithmetic.multiply(arithmetic.negate(a), arithmetic.entrywise("log", b))
        parts = [logarithm, Constant(-special.entr(counts) - balanced * counts)]
        if b.affine and not counts.all():
            # Where there is no count, no logarithm keeps b from falling below zero.
            parts.append(Penalty(ZERO, b, bounds=(collapse(np.where(counts, -math.inf, 0.0)), math.inf)))
        return arithmetic.add([*parts, b] if balanced else parts)
    if isinstance(b, Constant) and a.affine:
        prior = _nonnegative(b, name)
        entropy = Penalty(ENTROPY, a, bounds=(0.0, collapse(np.where(prior, math.inf, 0.0))))
        tilt = arithmetic.scale(collapse(1 - balanced - np.log(np.where(prior, prior, 1.0))), a)
        return arithmetic.add([entropy, tilt, b] if balanced else [entropy, tilt])
    is_convex = a.affine and b.affine
    ratio = Divergence(matrices.stack([a, b])) if is_convex else arithmetic.entrywise("rel_entr", a, b)
    return arithmetic.add([ratio, arithmetic.subtract(b, a)]) if balanced else ratio


@function(GROUP, "entr(z)", "−z log z; 0 at 0, and z is kept nonnegative", "z", kind="concave")
def entr(z: Node) -> Node:
    return arithmetic.negate(_divergence(z, Constant(1.0), "entr", False))


@function(GROUP, "rel_entr(a, b)", "a log(a / b); 0 where a is 0", "a b", kind="convex")
def rel_entr(a: Node, b: Node) -> Node:
    return _divergence(a, b, "rel_entr", False)


@function(GROUP, "kl_div(a, b)", "a log(a / b) − a + b; b where a is 0", "a b", kind="convex")
def kl_div(a: Node, b: Node) -> Node:
    return _divergence(a, b, "kl_div", True)


@function(
    REDUCTIONS,
    "log_det(S)",
    "the logarithm of the determinant of (S + Sᵀ) / 2, which is kept positive definite",
    "S",
    kind="concave, smooth",
    takes_complex=True,
)
def log_det(matrix: Node) -> Node:
    require_square("log_det", matrix)
    if matrix.is_complex:
        return arithmetic.scale(0.5, log_det(pairs.real_form(matrix)))
    if isinstance(matrix, Constant):
        return folding.fold(lambda values: log_determinant(values)[0], matrix)
    return LogDet(matrix)


@function(
    REDUCTIONS,
    "lambda_max(S)",
    "the largest eigenvalue of (S + Sᵀ) / 2",
    "S",
    kind="convex",
    takes_complex=True,
)
def lambda_max(matrix: Node) -> Node:
    require_square("lambda_max", matrix)
    matrix = pairs.real_form(matrix) if matrix.is_complex else matrix
    if isinstance(matrix, Constant):
        return folding.fold(lambda values: np.linalg.eigvalsh(values + values.T)[-1] / 2, matrix)
    return LargestEigenvalue(arithmetic.scale(0.5, arithmetic.add([matrix, matrices.transpose(matrix)])))


@function(REDUCTIONS, "lambda_min(S)", "the smallest one", "S", kind="concave", takes_complex=True)
def lambda_min(matrix: Node) -> Node:
    require_square("lambda_min", matrix)
    return arithmetic.negate(lambda_max(arithmetic.negate(matrix)))
