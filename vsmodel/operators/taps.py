"""Convolution of a large image or a long signal by a kernel with few taps, which beats the FFT."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import Array, Shape
from vsmodel.kernels import filter_loops
from vsmodel.kernels.cache import can_compile
from vsmodel.kernels.cache import kernel as compiled

SMALLEST_IMAGE = 10_000
MOST_TAPS = 100

# Positions within the kernel, as (down, right) pairs, and their weights.
Taps = tuple[Array, Array]


def passes(kernel: Array, shape: Shape) -> list[Taps] | None:
    """The flipped kernel as one pass, or as two if it is an outer product. None if the FFT is faster."""
    if math.prod(shape) < SMALLEST_IMAGE or math.prod(kernel.shape[2:]) > 1 or not kernel.any():
        return None
    plane = np.flip(kernel.reshape((1, *kernel.shape[:2])[-2:]))
    row, column = np.unravel_index(np.argmax(np.abs(plane)), plane.shape)
    factors = [plane[:, [column]] / plane[row, column], plane[[row]]]
    separable = min(plane.shape) > 2 and np.allclose(factors[0] * factors[1], plane, rtol=1e-14, atol=0)
    found = [(np.argwhere(part), part[part != 0]) for part in (factors if separable else [plane])]
    return found if sum(len(weights) for _, weights in found) <= MOST_TAPS and can_compile() else None


def correlate(
    image: Array, taps: list[Taps], origin: Sequence[int], shape: Shape, adjoint: bool = False
) -> Array:
    """An array of `shape` whose entry (0, 0) sees the image from -origin on, with zeros outside it."""
    if len(shape) == 1:
        return correlate(image[None], taps, (0, origin[0]), (1, *shape), adjoint)[0]
    channels = math.prod(shape[2:])
    for number, (positions, weights) in enumerate(taps):
        # Of two passes, the first works down the columns and the second along the rows.
        moves = (True, True) if len(taps) == 1 else (number == 0, number == 1)
        offsets = (positions - origin[:2]) * moves * (1, channels) * (-1 if adjoint else 1)
        source = np.require(image, float, ["C", "W"]).reshape(len(image), -1)
        image = np.empty((shape[0], shape[1] * channels if moves[1] else source.shape[1]))
        compiled(filter_loops).run(
            "correlate", math.inf, image, source, np.ascontiguousarray(offsets), weights
        )
    return image.reshape(shape)
