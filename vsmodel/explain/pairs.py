"""Nodes on pairs of parts, shown as the complex expressions that they stand for.

The gradient in a complex z is the one in its real part, plus 1j times the one in its imaginary part.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import dropwhile

import numpy as np

from vsmodel.analysis.arithmetic import squared_operand
from vsmodel.analysis.graph import Constant, Linear, Node
from vsmodel.analysis.pairs import holds_pair
from vsmodel.arrays import Array, Shape, as_complex
from vsmodel.explain import expressions as ex
from vsmodel.explain.expressions import Expr
from vsmodel.explain.labels import Labels
from vsmodel.explain.maps import mapped
from vsmodel.operators.complex_map import ComplexMap
from vsmodel.operators.pairs import Conjugate, Pairwise, Part, Placed, RealForm, Repeated
from vsmodel.operators.selection import Total

HALVES = ":{}", "{}:"


def shown_shape(node: Node) -> Shape:
    return node.shape[1:] if holds_pair(node) else node.shape


def shown_value(pair: Constant) -> Array:
    """Without the first axes of length one, which only make it broadcast."""
    values = as_complex(pair.array) if pair.array[1].any() else pair.array[0]
    return np.reshape(values, tuple(dropwhile(lambda size: size == 1, values.shape)))


def later_axes(axes: tuple[int, ...]) -> tuple[int, ...]:
    """A pair's axes, other than that of its parts, as those of the complex array."""
    return tuple(axis - 1 for axis in axes if axis)


def _real_form(z: Expr, shape: Shape, adjoint: bool) -> Expr:
    (rows, columns), root = shape, ex.power(ex.number(2), ex.number(-0.5))
    if adjoint:
        keys = (f"{down.format(rows)}, {across.format(columns)}" for down in HALVES for across in HALVES)
        first, minus, plus, last = (ex.make("index", key, [z], shape) for key in keys)
        imaginary = ex.product(ex.number(1j), ex.add(plus, ex.product(ex.MINUS_ONE, minus)))
        return ex.product(root, ex.add(first, last, imaginary))

    def joined(axis: int, *parts: Expr) -> Expr:
        whole = (rows * (2 - axis), 2 * columns)
        return ex.call("concatenate", ex.make("array", "", parts), axis=ex.number(axis), shape=whole)

    a, b = ex.call("real", z), ex.call("imag", z)
    return ex.product(root, joined(0, joined(1, a, ex.product(ex.MINUS_ONE, b)), joined(1, b, a)))


def through(
    node: Linear, z: Expr, labels: Labels, adjoint: bool = False, operand: Callable[[], Expr] | None = None
) -> Expr:
    """`mapped` by the node's operator."""
    operator, inner = node.operator, node.operands[0]
    match operator:
        case Conjugate():
            return ex.call("conj", z)
        case Repeated():
            return ex.call("real", z) if adjoint else z
        case Part(part=part) | Placed(part=part):
            if isinstance(operator, Part) != adjoint:
                return ex.call(("real", "imag")[part], z)
            return ex.product(ex.number(1j), z) if part else z
        case Pairwise():
            return mapped(operator.operator, z, labels, adjoint, operand)
        case RealForm():
            return _real_form(z, inner.shape[1:], adjoint)
        case ComplexMap():
            for factor in operator.factors[:: -1 if adjoint else 1]:
                z = mapped(factor, z, labels, adjoint)
            return ex.call("real", z) if adjoint and operator.real_in else z
    if operator.diagonal is not None or not holds_pair(inner):
        return mapped(operator, z, labels, adjoint, operand)
    # A pair's squares are shown as their sum, the squared modulus.
    is_squared = squared_operand(inner) is not None
    if is_squared and isinstance(operator, Total):
        axes = later_axes(operator.axes)
        return mapped(Total(inner.shape[1:], axes), z, labels, adjoint) if axes else z
    if not adjoint:
        whole = ex.product(z, shape=inner.shape[1:])
        parts = ex.make("array", "", [ex.call(name, whole) for name in ("real", "imag")], inner.shape)
        return mapped(operator, parts, labels)
    pair = ex.product(mapped(operator, z, labels, True), shape=inner.shape)
    real, imaginary = (ex.make("index", str(part), [pair], inner.shape[1:]) for part in (0, 1))
    return real if is_squared else ex.add(real, ex.product(ex.number(1j), imaginary))
