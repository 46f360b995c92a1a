"""Matrix-free linear maps."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.analysis import arithmetic, folding, matrices
from vsmodel.analysis.functions.table import function
from vsmodel.analysis.graph import Node
from vsmodel.arrays import show_shape
from vsmodel.errors import fault, suggest
from vsmodel.limits import check_array_size
from vsmodel.operators.algebra import Adjoint
from vsmodel.operators.convolution import BOUNDARIES, Convolution
from vsmodel.operators.differences import Difference, Gradient
from vsmodel.operators.transforms import Cosine, Wavelet

GROUP = "Linear maps"
HIGHEST_ORDER = 50


def _require_array(name: str, node: Node) -> None:
    if not node.shape:
        raise fault(f"`{name}` needs an array, not a scalar")


@function(
    GROUP,
    "grad(u), grad(u, axes = [0, 1])",
    "forward differences, zero at the far edge, stacked on a new first axis",
    "u axes?",
    kind="linear",
    mixes_neighbours=True,
)
def grad(u: Node, axes: Node | None) -> Node:
    _require_array("grad", u)
    return arithmetic.linear(Gradient(u.shape, folding.axes(axes, u.shape)), u)


@function(
    GROUP,
    "diff(z, order = 1, axis = -1)",
    "differences, as NumPy's",
    "z order? axis?",
    kind="linear",
    mixes_neighbours=True,
)
def diff(z: Node, order: Node | None, axis: Node | None) -> Node:
    _require_array("diff", z)
    times = folding.integer(order, "`order`", 0) if order else 1
    if axis:
        folding.number(axis, "`axis`")
    along = folding.axes(axis, z.shape)[-1]
    if times >= z.shape[along] or times > HIGHEST_ORDER:
        limit = min(z.shape[along] - 1, HIGHEST_ORDER)
        raise fault(
            f"`order` is {times}, but along an axis of length {z.shape[along]} it can be at most {limit}"
        )
    return arithmetic.linear(Difference(z.shape, times, along), z) if times else z


@function(
    GROUP,
    'conv(u, k, boundary = "zero")',
    'as scipy.signal.convolve(u, k, "same"); also "periodic" and "reflect" (the edge entry repeats). '
    "A kernel with fewer axes acts on the first ones",
    "u k boundary?",
    kind="linear",
    texts=("boundary",),
    mixes_neighbours=True,
)
def conv(u: Node, k: Node, boundary: str | None) -> Node:
    _require_array("conv", u)
    if k.variables:
        raise fault("the kernel of `conv` must be a constant", "the unknown goes first: conv(u, k)")
    kernel = folding.constant_values(k, "the kernel")
    if kernel.ndim > len(u.shape):
        raise fault(f"a kernel of {show_shape(k.shape)} has more axes than {show_shape(u.shape)}")
    boundary = "zero" if boundary is None else boundary
    if not isinstance(boundary, str) or boundary not in BOUNDARIES:
        hint = suggest(str(boundary), BOUNDARIES) or 'use "zero", "periodic" or "reflect"'
        raise fault(f'unknown boundary "{boundary}"', hint)
    kernel = kernel.reshape(kernel.shape + (1,) * (len(u.shape) - kernel.ndim))
    check_array_size(tuple(np.add(u.shape, kernel.shape).tolist()), "the padded array")
    return arithmetic.linear(Convolution(kernel, u.shape, boundary, k.label), u)


@function(
    GROUP,
    "dct(u)",
    "the orthonormal cosine transform over all axes",
    "u",
    kind="linear",
    mixes_neighbours=True,
)
def dct(u: Node) -> Node:
    _require_array("dct", u)
    return arithmetic.linear(Cosine(u.shape), u)


@function(GROUP, "idct(u)", "its inverse", "u", kind="linear", mixes_neighbours=True)
def idct(u: Node) -> Node:
    _require_array("idct", u)
    return arithmetic.linear(Adjoint(Cosine(u.shape)), u)


@function(
    GROUP,
    "wavelet(u, name, levels)",
    'the periodic orthogonal wavelet transform ("haar", "db4", ...) over all axes, coarsest band first; '
    "lengths are padded with zeros to a multiple of 2^levels",
    "u name levels",
    kind="linear",
    texts=("name",),
    mixes_neighbours=True,
)
def wavelet(u: Node, name: str, levels: Node) -> Node:
    _require_array("wavelet", u)
    return arithmetic.linear(Wavelet(u.shape, str(name), folding.integer(levels, "`levels`")), u)


@function(
    GROUP,
    "reshape(z, m, n), reshape(z, [m, n])",
    "the same entries in row-major order; one size may be -1",
    "z *sizes",
    kind="linear",
    takes_sizes=True,
)
def reshape(z: Node, sizes: tuple[Node, ...]) -> Node:
    shape = [int(size) for node in sizes for size in np.ravel(folding.integers(node, "a size"))]
    rest = -math.prod(shape)
    if shape.count(-1) == 1 and rest > 0:
        shape[shape.index(-1)] = z.size // rest
    if math.prod(shape) != z.size or min(shape) < 1:
        raise fault(
            f"cannot reshape {show_shape(z.shape)} to {show_shape(tuple(shape[:9]))}",
            "the sizes must multiply to " + str(z.size),
        )
    return matrices.reshape(z, tuple(shape))
