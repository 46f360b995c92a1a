"""Sets that are named, and sums of sorted entries."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vsmodel.analysis import folding, pairs
from vsmodel.analysis.functions.penalties import GROUP as PENALTIES
from vsmodel.analysis.functions.table import function
from vsmodel.analysis.graph import (
    Complex,
    Constant,
    Membership,
    Node,
    Norms,
    Penalty,
    SingularValues,
    SortedSum,
)
from vsmodel.arrays import Array, Shape, norm, show_shape
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.complex_matrices import of_real_form
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.sets.manifolds import Orthonormal
from vsmodel.atoms.sets.ordered import Ordered
from vsmodel.atoms.sets.semidefinite import Semidefinite
from vsmodel.errors import fault

GROUP = "Sets"
# A constant is in a set if its distance is within this share of its size.
WITHIN = 1e-8


def _membership(kind: Callable[[Shape], Proximable], matrix: Node) -> Node:
    if isinstance(matrix, Complex):
        return Membership(of_real_form(kind(pairs.real_form(matrix).shape), matrix.shape), matrix.pair)
    matrix = pairs.real_form(matrix) if matrix.is_complex else matrix
    if not isinstance(matrix, Constant):
        return Membership(kind(matrix.shape), matrix)
    return folding.fold(lambda m: 1.0 * (norm(kind(m.shape).prox(m, 1.0) - m) <= WITHIN * norm(m)), matrix)


def require_square(name: str, matrix: Node) -> None:
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise fault(f"`{name}` needs a square matrix, not {show_shape(matrix.shape)}")


@function(
    GROUP,
    "psd(S)",
    "S is symmetric, or Hermitian, and positive semidefinite",
    "S",
    kind="convex constraint",
    takes_complex=True,
)
def psd(matrix: Node) -> Node:
    require_square("psd", matrix)
    return _membership(Semidefinite, matrix)


@function(
    GROUP,
    "orthonormal(Q)",
    "the columns are orthonormal: QᵀQ = I",
    "Q",
    kind="nonconvex constraint",
    takes_complex=True,
)
def orthonormal(matrix: Node) -> Node:
    if len(matrix.shape) != 2:
        hint = "a unit vector is `norm2(x) == 1`"
        raise fault(f"`orthonormal` needs a matrix, not {show_shape(matrix.shape)}", hint)
    if matrix.shape[0] < matrix.shape[1]:
        message = f"{matrix.shape[1]} columns of length {matrix.shape[0]} cannot be orthonormal"
        raise fault(message, f"for orthonormal rows, write `orthonormal({matrix.label}.T)`")
    return _membership(Orthonormal, matrix)


def _sorted_sum(z: Node, weights: Array, absolute: bool) -> Node:
    if isinstance(z, Constant):
        return folding.fold(Ordered(weights, absolute).value, z)
    if isinstance(z, Penalty) and z.atom is ATOMS["norm1"]:
        return SortedSum(z.operands[0], weights, True)
    return SortedSum(z, weights, absolute or isinstance(z, Norms | SingularValues))


@function(
    PENALTIES,
    "slope(z, weights)",
    "the sorted l1 norm: the largest weight times the largest magnitude, and so on down",
    "z weights",
    kind="convex",
    mixes_neighbours=True,
    takes_complex=True,
)
def slope(z: Node, weights: Node) -> Node:
    values = folding.constant_values(weights, "`weights` of `slope`")
    if values.size != z.size:
        raise fault(f"`slope` needs one weight for each of the {z.size} entries, not {values.size}")
    if values.min() < 0:
        raise fault(f"`weights` of `slope` must be zero or more; one is {values.min():g}")
    return _sorted_sum(pairs.modulus(z), np.sort(values, axis=None)[::-1], True)


@function(
    PENALTIES,
    "sum_largest(z, k)",
    "the sum of the k largest entries; a fraction in k takes that share of the next",
    "z k",
    kind="convex",
)
def sum_largest(z: Node, k: Node) -> Node:
    count = folding.number(k, "`k` of `sum_largest`")
    if not 0 < count <= z.size:
        raise fault(f"`k` of `sum_largest` must be above 0 and at most the {z.size} entries; it is {count:g}")
    return _sorted_sum(z, np.clip(count - np.arange(z.size), 0.0, 1.0), False)
