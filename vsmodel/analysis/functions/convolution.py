"""`conv`, of which either argument may be unknown, or both."""

from __future__ import annotations

from collections.abc import Collection

from vsmodel.analysis import arithmetic, folding, matrices
from vsmodel.analysis.functions.linear import GROUP, require_array
from vsmodel.analysis.functions.table import function
from vsmodel.analysis.graph import Convolved, Node
from vsmodel.arrays import Shape, show_shape
from vsmodel.errors import fault, suggest
from vsmodel.limits import check_array_size
from vsmodel.operators.convolution import Convolution, PartialConvolution
from vsmodel.operators.filtering import BOUNDARIES, KERNEL, MODES, OUTPUT, Filtering


@function(
    GROUP,
    'conv(u, k, boundary = "zero", mode = "same"), conv(u, k, axes = [1, 2])',
    'as scipy.signal.fftconvolve, with the modes "same", "full" and "valid". The boundary may also be '
    '"periodic" or "reflect" (the edge entry repeats). Along other axes than `axes` the two broadcast, '
    "which makes a bank of filters. A kernel with fewer axes lies along `axes`, or along the first ones",
    "u k boundary? mode? axes?",
    kind="linear in each",
    texts=("boundary", "mode"),
    mixes_neighbours=True,
)
def conv(u: Node, k: Node, boundary: str | None, mode: str | None, axes: Node | None) -> Node:
    require_array("conv", u)
    if k.is_complex:
        return arithmetic.by_parts(lambda part: conv(u, part, boundary, mode, axes), k)
    if u.is_complex and k.variables:
        return arithmetic.by_parts(lambda part: conv(part, k, boundary, mode, axes), u)
    if isinstance(boundary, str) and boundary in MODES:
        raise fault(
            f'"{boundary}" is a mode, but the third argument is the boundary', f'write mode = "{boundary}"'
        )
    boundary, mode = _chosen("boundary", boundary, BOUNDARIES), _chosen("mode", mode, MODES)
    if axes is None and len(k.shape) > len(u.shape):
        message = f"a kernel of {show_shape(k.shape)} has more axes than {show_shape(u.shape)}"
        raise fault(message, "for a bank of filters, name the `axes` to convolve along")
    whole, label = max(u.shape, k.shape, key=len), (u if k.variables else k).label
    along = folding.axes(axes, whole) if axes else tuple(range(len(k.shape)))
    if not along:
        return arithmetic.multiply(k, u)
    if len(u.shape) != len(k.shape) and along != tuple(sorted(along)):
        raise fault("`axes` must ascend where the two arrays differ in their number of axes")
    u, k = (matrices.reshape(node, _laid_along(node.shape, along, len(whole))) for node in (u, k))
    filtering = _filtering(u.shape, k.shape, along, mode, boundary)
    if not k.variables:
        return arithmetic.linear(Convolution(filtering, folding.constant_values(k, "the kernel"), label), u)
    if not u.variables:
        image = folding.constant_values(u, "the image")
        return arithmetic.linear(PartialConvolution(filtering, KERNEL, OUTPUT, image, label or "image"), k)
    return Convolved(filtering, u, k)


def _chosen(what: str, given: object, choices: Collection[str]) -> str:
    """The first choice is the default."""
    if given is None:
        return next(iter(choices))
    if not isinstance(given, str) or given not in choices:
        *others, last = (f'"{choice}"' for choice in choices)
        raise fault(
            f'unknown {what} "{given}"', suggest(str(given), choices) or f"use {', '.join(others)} or {last}"
        )
    return given


def _laid_along(shape: Shape, axes: tuple[int, ...], count: int) -> Shape:
    if len(shape) == count:
        return shape
    if len(shape) != len(axes):
        message = f"an array of {show_shape(shape)} does not lie along the axes {list(axes)}"
        raise fault(
            message, f"give it one axis for each of `axes`, or all {count}; `None` in a subscript adds one"
        )
    return tuple(shape[axes.index(axis)] if axis in axes else 1 for axis in range(count))


def _filtering(image: Shape, kernel: Shape, axes: tuple[int, ...], mode: str, boundary: str) -> Filtering:
    shapes = f"{show_shape(image)} and {show_shape(kernel)}"
    for axis, sizes in enumerate(zip(image, kernel, strict=True)):
        if axis not in axes and min(sizes) not in (1, max(sizes)):
            hint = "along an axis that is not convolved, the lengths must agree or one of them must be 1"
            raise fault(f"{shapes} do not match along axis {axis}", hint)
    excess = [image[axis] - kernel[axis] for axis in axes if min(image[axis], kernel[axis]) > 1]
    if mode == "valid" and min(excess, default=0) < 0 < max(excess, default=0):
        raise fault(
            f'in mode "valid", one of {shapes} must be at least as large as the other along every axis'
        )
    # One tap needs no transform, and a valid window meets no boundary.
    moving = tuple(axis for axis in sorted(axes) if kernel[axis] > 1) or axes[:1]
    filtering = Filtering(image, kernel, moving, mode, "zero" if mode == "valid" else boundary)
    check_array_size(tuple(map(max, filtering.padded_shape, kernel)), "the padded array")
    return filtering
