"""Matrix-free linear maps."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.analysis import arithmetic, folding, matrices, notes
from vsmodel.analysis.functions.table import function
from vsmodel.analysis.graph import Node
from vsmodel.arrays import show_shape
from vsmodel.errors import fault
from vsmodel.limits import check_array_size
from vsmodel.operators.algebra import Adjoint
from vsmodel.operators.differences import Difference, Gradient
from vsmodel.operators.radon import Radon, detector_count
from vsmodel.operators.transforms import Cosine, Wavelet

GROUP = "Linear maps"
HIGHEST_ORDER = 50
# A first or last axis up to this length is taken for an image's channels.
MOST_COLOURS = 4
# So many angles within 2π are no likely scan in degrees.
MANY_ANGLES = 8


def require_array(name: str, node: Node) -> None:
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
    require_array("grad", u)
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
    require_array("diff", z)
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
    "radon(u, angles)",
    "projections at angles in degrees, detectors by angles, as scikit-image's with `circle=False`. "
    "Of a stack, over the last two axes",
    "u angles",
    kind="linear",
    mixes_neighbours=True,
)
def radon(u: Node, angles: Node) -> Node:
    if len(u.shape) < 2:
        raise fault(f"`radon` needs an image, not {show_shape(u.shape)}", "use `reshape`")
    degrees = np.atleast_1d(folding.constant_values(angles, "`angles`"))
    if degrees.ndim > 1:
        raise fault(f"`angles` must be a vector, but it has {show_shape(degrees.shape)}")
    if not angles.shape:
        count = f"{degrees[0]:g}"
        notes.warn(
            f"`radon` takes {count} as one angle; for so many views write `arange({count}) * 180 / {count}`"
        )
    if degrees.size >= MANY_ANGLES and np.ptp(degrees) > 1 and np.abs(degrees).max() <= 2 * math.pi:
        notes.warn(f"`radon` takes degrees, but `{angles.label}` looks like radians; multiply it by 180 / pi")
    check_array_size((*u.shape[:-2], detector_count(u.shape), degrees.size), "the sinogram")
    check_array_size((2 * max(u.shape[-2:]),) * 2, "the working array of `radon`")
    return arithmetic.linear(Radon(u.shape, degrees, angles.label), u)


def _transformed_axes(name: str, u: Node, axes: Node | None) -> tuple[int, ...]:
    require_array(name, u)
    return tuple(sorted(folding.axes(axes, u.shape)))


@function(
    GROUP,
    "dct(u), dct(u, axes = [0, 1])",
    "the orthonormal cosine transform, over all axes or some",
    "u axes?",
    kind="linear",
    mixes_neighbours=True,
)
def dct(u: Node, axes: Node | None) -> Node:
    return arithmetic.linear(Cosine(u.shape, _transformed_axes("dct", u, axes)), u)


@function(
    GROUP, "idct(u), idct(u, axes = [0, 1])", "its inverse", "u axes?", kind="linear", mixes_neighbours=True
)
def idct(u: Node, axes: Node | None) -> Node:
    return arithmetic.linear(Adjoint(Cosine(u.shape, _transformed_axes("idct", u, axes))), u)


def _wavelet(caller: str, u: Node, name: str, levels: Node, axes: Node | None) -> Wavelet:
    along = _transformed_axes(caller, u, axes)
    if axes is None and len(u.shape) == 3:
        pixels = [axis for axis, size in enumerate(u.shape) if size > MOST_COLOURS]
        if pixels in ([0, 1], [1, 2]):
            mixes = f"`{caller}` of {show_shape(u.shape)} mixes the colour channels"
            notes.warn(f"{mixes}; to transform each by itself, add `axes = {pixels}`")
    return Wavelet(u.shape, str(name), folding.integer(levels, "`levels`"), along)


@function(
    GROUP,
    "wavelet(u, name, levels), wavelet(u, name, levels, axes = [0, 1])",
    'the periodic orthogonal wavelet transform ("haar", "db4", ...) over all axes or some, coarsest band '
    "first; lengths are padded with zeros to a multiple of 2^levels",
    "u name levels axes?",
    kind="linear",
    texts=("name",),
    mixes_neighbours=True,
)
def wavelet(u: Node, name: str, levels: Node, axes: Node | None) -> Node:
    return arithmetic.linear(_wavelet("wavelet", u, name, levels, axes), u)


@function(
    GROUP,
    "iwavelet(c, name, levels), iwavelet(c, name, levels, axes = [0, 1])",
    "its inverse, with any padding left on",
    "c name levels axes?",
    kind="linear",
    texts=("name",),
    mixes_neighbours=True,
)
def iwavelet(c: Node, name: str, levels: Node, axes: Node | None) -> Node:
    transform = _wavelet("iwavelet", c, name, levels, axes)
    if not transform.orthogonal:
        message = f"with {transform.levels} levels, coefficients cannot have {show_shape(c.shape)}"
        raise fault(message, f"give them {show_shape(transform.out_shape)}, and slice the result")
    return arithmetic.linear(Adjoint(transform), c)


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
