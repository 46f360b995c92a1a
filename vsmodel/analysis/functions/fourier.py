"""NumPy's Fourier transforms and shifts, and the transform at points off the grid."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from vsmodel.analysis import arithmetic, folding
from vsmodel.analysis.functions.table import function
from vsmodel.analysis.graph import Node
from vsmodel.arrays import Shape, show_shape
from vsmodel.errors import fault, suggest
from vsmodel.limits import check_array_size
from vsmodel.operators.algebra import Adjoint
from vsmodel.operators.fourier import Fourier, NonuniformFourier, Shift
from vsmodel.operators.selection import Index

GROUP = "Fourier transforms"
# For each `norm`, the power of the length by which the forward transform exceeds the unitary one.
NORMS = {"backward": 0.5, "ortho": 0.0, "forward": -0.5}
# FINUFFT's range for a coordinate. Points beyond it are most likely not in radians.
FARTHEST_POINT = 3 * math.pi


def _transform(
    name: str, count: int | None, z: Node, lengths: Node | None, axes: Node | None, norm: str | None
) -> Node:
    """`count` is the number of axes that it transforms unless told which; None for all."""
    norm, inverse = "backward" if norm is None else norm, name.startswith("i")
    if not isinstance(norm, str) or norm not in NORMS:
        hint = suggest(str(norm), NORMS) or 'use "backward", "ortho" or "forward"'
        raise fault(f'unknown `norm` "{norm}"', hint)
    sizes = np.ravel(folding.integers(lengths, "a length")).tolist() if lengths else None
    wanted = count or len(sizes or z.shape)
    if not z.shape or (axes is None and wanted > len(z.shape)):
        raise fault(f"`{name}` needs an array with at least {wanted or 1} axes, not {show_shape(z.shape)}")
    chosen = folding.axes(axes, z.shape)[0 if axes else -wanted :]
    if count == 1 and len(chosen) > 1:
        raise fault(f"`{name}` takes one `axis`", f"for several, write `{name}n(z, axes = [0, 1])`")
    if sizes is not None:
        if len(sizes) != len(chosen):
            raise fault(f"`{name}` is given {len(sizes)} length(s) for {len(chosen)} axes")
        # In a list, NumPy takes -1 for the axis's own length.
        own = {a: z.shape[a] if n == -1 and count != 1 else n for a, n in zip(chosen, sizes, strict=True)}
        z = _resized(z, tuple(own.get(axis, size) for axis, size in enumerate(z.shape)))
    length, power = math.prod(z.shape[axis] for axis in chosen), -NORMS[norm] if inverse else NORMS[norm]
    unitary = arithmetic.linear(Fourier(z.shape, chosen, inverse), z)
    return (
        arithmetic.scale(length**power, unitary, f"{'1 / ' * (power < 0)}sqrt({length})")
        if power
        else unitary
    )


def _resized(z: Node, shape: Shape) -> Node:
    """Cut off, or padded with zeros, at the far end of each axis."""
    if min(shape) < 1:
        raise fault(f"a length must be at least 1, not {min(shape)}")
    check_array_size(shape)
    kept = tuple(map(min, z.shape, shape))
    key, label = tuple(map(slice, kept)), ", ".join(f":{size}" for size in kept)
    z = z if kept == z.shape else arithmetic.linear(Index(key, z.shape, kept, label), z)
    return z if kept == shape else arithmetic.linear(Adjoint(Index(key, shape, kept, label)), z)


for _suffix, _count, _parameters, _where in (
    ("", 1, ("n", "axis"), "along one axis, the last by default"),
    ("2", 2, ("s", "axes"), "over the last two axes, or `axes`"),
    ("n", None, ("s", "axes"), "over all axes, or `axes`"),
):
    for _name in (f"fft{_suffix}", f"ifft{_suffix}"):
        function(
            GROUP,
            f'{_name}(z, {", ".join(_parameters)}, norm = "backward")',
            "its inverse"
            if _name.startswith("i")
            else f'NumPy\'s transform {_where}. `{_parameters[0]}` cuts or pads, and "ortho" is unitary',
            f"z {'? '.join(_parameters)}? norm?",
            kind="linear",
            texts=("norm",),
            mixes_neighbours=True,
        )(partial(_transform, _name, _count))


def _shift(name: str, z: Node, axes: Node | None) -> Node:
    if not z.shape:
        raise fault(f"`{name}` needs an array, not a scalar")
    shifted = arithmetic.linear(Shift(z.shape, folding.axes(axes, z.shape), name.startswith("i")), z)
    return folding.masked_like(shifted, z)


for _name, _summary in (
    ("fftshift", "the zero frequency moved to the centre of all axes, or of `axes`"),
    ("ifftshift", "its inverse"),
):
    function(GROUP, f"{_name}(z, axes)", _summary, "z axes?", kind="linear", mixes_neighbours=True)(
        partial(_shift, _name)
    )


@function(
    GROUP,
    "nufft(u, points)",
    "for each row x of `points`, in radians, the sum of u[k] exp(−i k·x) over centred indices k. "
    "It acts on as many last axes of u as x has coordinates",
    "u points",
    kind="linear",
    mixes_neighbours=True,
)
def nufft(u: Node, points: Node) -> Node:
    places = folding.constant_values(points, "`points` of `nufft`")
    places = places[:, None] if places.ndim == 1 else places
    if not places.ndim or places.shape[-1] > min(3, len(u.shape)):
        shapes = f"`points` has {show_shape(points.shape)}, and the array {show_shape(u.shape)}"
        hint = "is `points` transposed?" if points.shape[:1] in ((2,), (3,)) else None
        raise fault(f"`nufft` needs a row for each point, with a coordinate for 1 to 3 axes; {shapes}", hint)
    if not (farthest := np.max(np.abs(places))) <= FARTHEST_POINT:
        hint = "they run from −π to π: multiply cycles per field of view by 2 * pi / n"
        raise fault(f"`points` of `nufft` are in radians, but one coordinate is {farthest:g}", hint)
    return arithmetic.linear(NonuniformFourier(u.shape, places, points.label), u)
