"""Functions of each entry."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from vsmodel.analysis import arithmetic, folding, pairs
from vsmodel.analysis.functions.penalties import penalise
from vsmodel.analysis.functions.table import function
from vsmodel.analysis.graph import (
    Add,
    AxisMaximum,
    Complex,
    Constant,
    Entrywise,
    Extreme,
    Linear,
    Node,
    Norms,
    Opaque,
    Penalty,
    SingularValues,
)
from vsmodel.arrays import Array, Shape, dense, sigmoid, softplus
from vsmodel.atoms.registry import ATOMS
from vsmodel.errors import fault

GROUP = "Entrywise"
SMOOTH: dict[str, tuple[Callable[[Array], Array], str]] = {
    "exp": (np.exp, "the exponential"),
    "log": (np.log, "the natural logarithm"),
    "log1p": (np.log1p, "log(1 + z)"),
    "sin": (np.sin, "the sine"),
    "cos": (np.cos, "the cosine"),
    "tanh": (np.tanh, "the hyperbolic tangent"),
    "atan": (np.arctan, "the inverse tangent"),
    "sigmoid": (sigmoid, "1 / (1 + exp(−z))"),
    "softplus": (softplus, "log(1 + exp(z)), without overflow"),
}


def smooth(name: str, z: Node) -> Node:
    if isinstance(z, Constant):
        return folding.fold(SMOOTH[name][0], z)
    if isinstance(z, Complex):
        return _of_complex(name, z)
    if name == "log" and isinstance(z, Add) and len(z.operands) == 2:
        for one, rest in (z.operands, z.operands[::-1]):
            if isinstance(one, Constant) and one.equals(1):
                return smooth("log1p", rest)
    if name == "log1p" and isinstance(z, Entrywise) and z.function == "exp":
        return smooth("softplus", z.operands[0])
    if name == "log" and isinstance(z, Entrywise) and z.function == "sigmoid":
        return arithmetic.negate(smooth("softplus", arithmetic.negate(z.operands[0])))
    return arithmetic.entrywise(name, z)


def _of_complex(name: str, z: Complex) -> Node:
    if name == "exp":
        return pairs.exponential(z)
    if name not in ("sin", "cos"):
        return Complex(Opaque(z.pair.shape, [z], "of a complex unknown, `exp`, `sin` and `cos` can be"))
    forth, back = (pairs.exponential(pairs.scaled(turn, z)) for turn in (1j, -1j))
    both = arithmetic.add([forth, back]) if name == "cos" else arithmetic.subtract(forth, back)
    return arithmetic.multiply(Constant(0.5 if name == "cos" else -0.5j), both)


for _name, (_formula, _summary) in SMOOTH.items():
    _traits = {
        "takes_margin": _name in ("exp", "sigmoid", "softplus"),
        "takes_complex": isinstance(_formula, np.ufunc),
    }
    function(GROUP, f"{_name}(z)", _summary, "z", kind="smooth", **_traits)(partial(smooth, _name))


@function(GROUP, "sqrt(z)", "the square root", "z", kind="smooth", takes_complex=True)
def sqrt(z: Node) -> Node:
    return arithmetic.power(z, Constant(0.5))


@function(GROUP, "abs(z)", "the magnitude", "z", kind="convex", takes_complex=True)
def absolute(z: Node) -> Node:
    if z.is_complex:
        return pairs.modulus(z)
    if isinstance(z, Constant):
        return folding.fold(abs, z, keep_sparse=True)
    return z if isinstance(z, Norms | SingularValues) else Penalty(ATOMS["norm1"], z)


@function(
    GROUP,
    "sign(z)",
    "−1, 0 or 1; z / abs(z) if z is complex",
    "z",
    constant_only="use `tanh(k * z)` as a smooth sign",
    takes_complex=True,
)
def sign(z: Constant) -> Node:
    return folding.fold(np.sign, z)


@function(
    GROUP,
    "max(a, b), max(z), max(z, axis = 0)",
    "the larger of two, entry by entry; or the largest entry, in all or along an axis",
    "a b? axis?",
    kind="convex",
    takes_margin=True,
)
def maximum(a: Node, b: Node | None = None, axis: Node | None = None) -> Node:
    if axis is not None and b is not None:
        raise fault("give either two arrays, or one array and an axis")
    if b is None:
        return folding.masked_like(_largest(a, axis), a)
    arithmetic.common_shape(a.shape, b.shape)
    if isinstance(a, Constant) and isinstance(b, Constant):
        return folding.masked_like(folding.fold(np.maximum, a, b), a, b)
    if isinstance(a, Constant):
        a, b = b, a
    if isinstance(b, Constant) and b.equals(0):
        return Penalty(ATOMS["pinball"], a, (1.0,))
    kink = Penalty(ATOMS["pinball"], arithmetic.subtract(a, b), (1.0,))
    kink.rivals = a, (b := b if isinstance(b, Constant) else arithmetic.fitted(b, kink.shape))
    return arithmetic.add([b, kink])


def _largest(z: Node, axis: Node | None) -> Node:
    axes = folding.axes(axis, z.shape)
    if isinstance(z, Constant):
        whole = len(axes) == len(z.shape)
        return folding.fold(
            lambda v: v.max() if whole else dense(v.max(axis=axes[0] if len(axes) == 1 else axes)),
            z,
            keep_sparse=True,
        )
    is_magnitude = isinstance(z, Penalty) and z.atom is ATOMS["norm1"]
    inner, absolute = (
        z.operands[0] if is_magnitude else z,
        is_magnitude or isinstance(z, Norms | SingularValues),
    )
    return AxisMaximum(inner, axes, absolute) if len(axes) < len(z.shape) else Extreme(inner, absolute)


@function(
    GROUP,
    "min(a, b), min(z), min(z, axis = 0)",
    "the smaller of two, entry by entry; or the smallest entry, in all or along an axis",
    "a b? axis?",
    kind="concave",
)
def minimum(a: Node, b: Node | None = None, axis: Node | None = None) -> Node:
    for size, cap in ((a, b), (b, a)):
        if size is not None and isinstance(cap, Constant) and cap.finite and axis is None:
            if isinstance(size, Penalty) and size.atom is ATOMS["norm1"]:
                return penalise(ATOMS["capped_l1"], size.operands[0], [cap])
            if isinstance(size, Norms):
                return penalise(ATOMS["capped_l1"], size, [cap])
    smallest = arithmetic.negate(maximum(arithmetic.negate(a), b and arithmetic.negate(b), axis))
    return folding.masked_like(smallest, a, b)


@function(
    GROUP,
    "where(cond, a, b)",
    "a where the condition holds, else b. With unknowns in it, all must be formulas of one expression",
    "cond a b",
    kind="linear in a and b",
    takes_gaps=True,
    takes_complex=True,
)
def where(cond: Node, a: Node, b: Node) -> Node:
    shape = arithmetic.common_shape(arithmetic.common_shape(a.shape, b.shape), cond.shape)
    if not isinstance(cond, Constant):
        hint = "its condition and both cases must be formulas of one affine expression"
        cases = Opaque(shape, [cond, a, b], hint, "where")
        return Complex(Opaque((2, *shape), [cases], hint)) if a.is_complex or b.is_complex else cases
    if not (isinstance(a, Constant) and isinstance(b, Constant)):
        holds = 1.0 * (folding.constant_values(cond, "the condition") != 0)
        masks = Constant(holds), Constant(1 - holds)
        kept = (
            where(mask, case, Constant(0.0)) if isinstance(case, Constant) else _masked(mask, case, shape)
            for mask, case in zip(masks, (a, b), strict=True)
        )
        return arithmetic.add(list(kept))
    with folding.lenient():
        chosen = folding.fold(lambda c, x, y: np.where(np.isnan(c), np.nan, np.where(c, x, y)), cond, a, b)
    return folding.masked_like(chosen, a, b)


def _masked(mask: Constant, case: Node, shape: Shape) -> Node:
    # `where` takes gaps, but none can be part of an expression of unknowns.
    for part in case.walk():
        if isinstance(part, Constant):
            part.require_finite()
        elif (
            isinstance(part, Linear)
            and not np.isfinite(part.operator.apply(np.ones(part.operator.in_shape))).all()
        ):
            raise fault(f"`{part.label}` has gaps", "fill them first: `fill(X, 0)`", part.span)
    return arithmetic.multiply(mask, arithmetic.fitted(case, shape))
