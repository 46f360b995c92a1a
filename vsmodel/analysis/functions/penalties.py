"""Penalties, losses and the two lifts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from vsmodel.analysis import arithmetic, folding, pairs
from vsmodel.analysis.functions.linear import grad
from vsmodel.analysis.functions.table import function
from vsmodel.analysis.graph import (
    AxisMaximum,
    Constant,
    Extreme,
    Node,
    Norms,
    Penalty,
    SingularValues,
)
from vsmodel.analysis.zeros import reported_singular_values
from vsmodel.arrays import Array, Numbers, Sparse, collapse, is_sparse, show_shape, varies
from vsmodel.atoms.base import ScalarAtom
from vsmodel.atoms.lifts import Groups
from vsmodel.atoms.registry import ATOMS
from vsmodel.errors import fault
from vsmodel.syntax.other_names import hint_for_name

GROUP = "Penalties and losses"
LIFTS = "Lifts"
# What a matrix's p-norm may mean: that of its entries, or the one that it induces.
_MATRIX_NORMS: dict[object, tuple[str, str]] = {
    1: ("norm1(Z)", "max(sum(abs(Z), 0))"),
    2: ('norm(Z, "fro")', "max(svals(Z))"),
    math.inf: ("norminf(Z)", "max(sum(abs(Z), 1))"),
}


def parameter_values(owner: str, names: Sequence[str], nodes: Sequence[Node], z: Node) -> list[Numbers]:
    """An atom's parameters: constants that broadcast to z."""
    values = []
    for name, node in zip(names, nodes, strict=True):
        values.append(collapse(folding.constant_values(node, f"`{name}` of `{owner}`")))
        if arithmetic.common_shape(z.shape, node.shape) != z.shape:
            shapes = f"{show_shape(node.shape)}, which does not fit {show_shape(z.shape)}"
            raise fault(f"`{name}` of `{owner}` has {shapes}", "give one number, or one per entry")
    return values


def penalise(atom: ScalarAtom, z: Node, nodes: Sequence[Node]) -> Node:
    """The atom of each entry of z."""
    params = parameter_values(atom.name, list(atom.parameters), nodes, z)
    atom.check(params)
    return apply_atom(atom, pairs.modulus(z), params)


def apply_atom(atom: ScalarAtom, z: Node, params: Sequence[Numbers]) -> Node:
    if not isinstance(z, Constant):
        return (
            arithmetic.power(z, Constant(2.0)) if atom is ATOMS["sum_squares"] else Penalty(atom, z, params)
        )
    if is_sparse(z.value) and not any(map(varies, params)) and atom.value(np.float64(0), *params) == 0:
        return folding.fold(lambda m: _on_stored(m, atom.value(m.data, *params)), z, keep_sparse=True)
    return folding.fold(lambda t: atom.value(t, *params), z)


def _on_stored(matrix: Sparse, entries: Numbers) -> Sparse:
    return type(matrix)((entries, matrix.indices, matrix.indptr), matrix.shape)


def _summed(atom: ScalarAtom, z: Node, *nodes: Node) -> Node:
    return arithmetic.total(penalise(atom, z, nodes))


for _atom in ATOMS.values():
    _names = ["z", *_atom.parameters]
    _usage, _summary = f"{_atom.name}({', '.join(_names)})", f"sum over entries t of: {_atom.definition}"
    _traits = {"kind": _atom.kind, "takes_margin": _atom.name == "hinge", "takes_complex": _atom.even}
    function(GROUP, _usage, _summary, " ".join(_names), **_traits)(partial(_summed, _atom))


@function(
    GROUP,
    "l0(z), l0(Z, axis = 0)",
    "the number of nonzero entries, in all or along an axis",
    "z axis?",
    kind=ATOMS["l0"].kind,
    takes_complex=True,
)
def l0(z: Node, axis: Node | None) -> Node:
    return arithmetic.total(penalise(ATOMS["l0"], z, ()), folding.axes(axis, z.shape))


@function(GROUP, "norm2(z)", "the Euclidean norm of all entries", "z", kind="convex", takes_complex=True)
def norm2(z: Node) -> Node:
    return norms(z.operands[0] if isinstance(z, Norms | SingularValues) else z, None, None, everything=True)


@function(GROUP, "norminf(z)", "the largest magnitude", "z", kind="convex", takes_complex=True)
def norminf(z: Node) -> Node:
    z = pairs.modulus(z)
    if isinstance(z, Constant):
        return folding.fold(lambda values: abs(values).max(), z, keep_sparse=True)
    return Extreme(z, absolute=True)


@function(
    LIFTS,
    "norms(Z, axis = 0), norms(x, groups = labels)",
    "Euclidean norms along one or more axes, or of the entries that share a label "
    "(in ascending order of label)",
    "Z axis? groups?",
    leading="groups",
    takes_complex=True,
    kind="convex",
)
def norms(z: Node, axis: Node | None, labels: Node | None, everything: bool = False) -> Node:
    if labels is None:
        groups = Groups(z.shape, folding.axes(None if everything else axis or Constant(0), z.shape))
    elif axis is not None:
        raise fault("`norms` takes `axis` or `groups`, not both")
    else:
        groups = Groups(z.shape, labels=_group_numbers(labels, z))
    z = pairs.modulus(z)
    if isinstance(z, Norms):
        return Norms(_merged(groups, z.groups), z.operands[0])
    if not isinstance(z, Constant):
        return Norms(groups, z)
    if is_sparse(z.value) and groups.axes is not None:
        return arithmetic.power(
            arithmetic.total(arithmetic.power(z, Constant(2)), groups.axes), Constant(0.5)
        )
    return folding.fold(groups.norms, z)


def _merged(outer: Groups, inner: Groups) -> Groups:
    """Norms of norms are those of larger groups."""
    if outer.axes is None or inner.axes is None:
        labels = inner.spread(outer.membership().reshape(outer.shape))
        return Groups(inner.shape, labels=np.broadcast_to(labels, inner.shape))
    kept = [axis for axis in range(len(inner.shape)) if axis not in inner.axes]
    return Groups(inner.shape, (*inner.axes, *(kept[axis] for axis in outer.axes)))


def _group_numbers(labels: Node, z: Node) -> Array:
    given = folding.constant_values(labels, "`groups`")
    if given.shape != z.shape[: given.ndim] or not given.ndim:
        shapes = f"{show_shape(given.shape)}, but the array has {show_shape(z.shape)}"
        raise fault(f"`groups` has {shapes}", "give one label per entry, or per row")
    numbers = np.unique(given, return_inverse=True)[1].reshape(
        given.shape + (1,) * (len(z.shape) - given.ndim)
    )
    return np.broadcast_to(numbers, z.shape)


@function(
    LIFTS,
    "svals(X)",
    "the singular values, largest first; of a stack, over the last two axes",
    "X",
    takes_complex=True,
)
def svals(matrix: Node) -> Node:
    if len(matrix.shape) < 2:
        raise fault(f"singular values need a matrix, not {show_shape(matrix.shape)}", "use `reshape`")
    if matrix.is_complex and isinstance(twice := pairs.real_form(matrix), Constant):
        return folding.fold(lambda values: reported_singular_values(values)[..., ::2], twice)
    return (
        folding.fold(reported_singular_values, matrix)
        if isinstance(matrix, Constant)
        else SingularValues(matrix)
    )


@function(
    LIFTS,
    "tv(u)",
    "isotropic total variation: norm1(norms(grad(u), axis = 0)); takes `axes` too",
    "u axes?",
    kind="convex",
    mixes_neighbours=True,
    takes_complex=True,
)
def tv(u: Node, axes: Node | None) -> Node:
    slopes = grad(u, axes)
    return _summed(ATOMS["norm1"], slopes if slopes.shape[0] == 1 else norms(slopes, None, None))


@function(LIFTS, "nuclear(X)", "the nuclear norm: norm1(svals(X))", "X", kind="convex", takes_complex=True)
def nuclear(matrix: Node) -> Node:
    return _summed(ATOMS["norm1"], svals(matrix))


@function(
    GROUP,
    "norm(z), norm(z, p, axis = 0)",
    'as NumPy\'s, for p = 1, 2, inf, "fro" or "nuc". A matrix with a number for p needs an axis',
    "z p? axis?",
    kind="convex",
    maybe_texts=("p",),
    takes_complex=True,
)
def norm(z: Node, p: Node | str | None, axis: Node | None) -> Node:
    is_infinite = isinstance(p, Constant) and p.equals(math.inf)
    order = math.inf if is_infinite else folding.number(p, "`p`") if isinstance(p, Node) else p
    axes = folding.axes(axis, z.shape)
    if order not in (None, 1, 2, math.inf, "fro", "nuc"):
        hint = None
        if isinstance(order, float) and order >= 0:
            hint = hint_for_name("pnorm" if order else "norm0", [z.label, f"{order:g}"][: 1 + bool(order)])
        raise fault('`p` of `norm` must be 1, 2, inf, "fro" or "nuc"', hint)
    if order == "nuc":
        if axis:
            raise fault("the nuclear norm takes no `axis`")
        if len(z.shape) > 2:
            raise fault(
                f"the nuclear norm of {show_shape(z.shape)} is ambiguous", "`nuclear(X)` sums over a stack"
            )
        return nuclear(z)
    if order in _MATRIX_NORMS and len(axes) > 1:
        entrywise, induced = _MATRIX_NORMS[order]
        hint = f"write `{entrywise}` for all entries, or `{induced}` for the matrix norm"
        raise fault(f"the {order:g}-norm of {show_shape(z.shape)} is ambiguous", hint)
    if order == 1:
        return arithmetic.total(penalise(ATOMS["norm1"], z, ()), axes)
    if order != math.inf:
        return norms(z, axis, None) if len(axes) < len(z.shape) else norm2(z)
    if len(axes) == len(z.shape):
        return norminf(z)
    if isinstance(z, Constant):
        return folding.fold(lambda values: np.abs(values).max(axes), z)
    return AxisMaximum(z, axes, absolute=True)


@function(
    LIFTS,
    "rank(X)",
    "l0(svals(X)), which sums over a stack; also in `rank(X) <= k`",
    "X",
    kind=ATOMS["l0"].kind,
    takes_complex=True,
)
def rank(matrix: Node) -> Node:
    return _summed(ATOMS["l0"], svals(matrix))
