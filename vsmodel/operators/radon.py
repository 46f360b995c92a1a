"""The parallel-beam Radon transform, computed ray by ray with no matrix.

A ray samples the bilinearly interpolated image at unit steps, as scikit-image's `radon` does. The samples
lie on a square lattice, which a quarter turn maps onto itself. So one pass through the image's four turns,
side by side in a vector register, gives both halves of the detector at two angles 90 degrees apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, aligned_zeros
from vsmodel.kernels import ray_loops
from vsmodel.kernels.cache import kernel
from vsmodel.kernels.threads import Crew, available_cores
from vsmodel.operators.base import Operator
from vsmodel.operators.transforms import Cosine

# Angles count as one if they agree to so many decimals.
DECIMALS = 11
# The mean sum of the squares of a pixel's weights at one angle.
SQUARED_WEIGHTS = 2 / 3
# Up to this many entries, the dense matrix may be formed for a factorisation.
MOST_FORMED = 1e6
# A sample costs about as much as reading so many entries of a stored matrix.
ENTRIES_PER_SAMPLE = 4
# Samples that repay a thread, and those after which Ctrl-C gets a turn.
SAMPLES_PER_THREAD, SAMPLES_PER_LEG = 100_000, 50_000_000
# The adjoint fills bands of so many rows, which stay in the cache. Their edges fix the order of its sums.
BAND = 16


def detector_count(shape: Shape) -> int:
    return math.ceil(math.sqrt(2) * max(shape[-2:]))


class Radon(Operator):
    """Of the last two axes, to detectors by angles. `label` is the angles, in degrees, as typed."""

    def __init__(self, shape: Shape, angles: Array, label: str = "") -> None:
        self.angles, self.label = angles, label
        self.in_shape, self.out_shape = shape, (*shape[:-2], detector_count(shape), angles.size)
        self.remote = super().entries > MOST_FORMED
        # The image is centred in a square with a border of zeros.
        half = max(shape[-2:]) // 2 + 2
        self._width = 2 * half + 1
        self._inside = tuple(slice(half - n // 2, half - n // 2 + n) for n in shape[-2:])
        rays, self._sums, self._cells = _rays(angles, self.out_shape[-2], half)
        self._bits = 60 - (self._width + BAND).bit_length()
        self._rays = np.rint(np.ldexp(rays, [self._bits] * 4 + [0])).astype(np.int64)
        self._samples = float(self._rays[:, 4].sum())
        legs = math.ceil(self._samples / SAMPLES_PER_LEG)
        self._legs = list(pairwise(len(self._rays) * leg // legs for leg in range(legs + 1)))

    def _by_slice(
        self, name: str, transform: Callable[[Crew, Array], Array], x: Array, shape: Shape
    ) -> Array:
        out = np.empty(shape)
        for index in np.ndindex(shape[:-2]):
            # The first call compiles, which Ctrl-C can only interrupt in the main thread.
            most = int(self._samples / SAMPLES_PER_THREAD) * kernel(ray_loops).is_ready(name)
            with closing(Crew(max(1, min(available_cores(), most)))) as crew:
                out[index] = transform(crew, x[index])
        return out

    def apply(self, x: Array) -> Array:
        return self._by_slice("project", self._project, x, self.out_shape)

    def adjoint(self, y: Array) -> Array:
        return self._by_slice("smear", self._smear, y, self.in_shape)

    def _buffers(self, name: str) -> tuple[Array, Array, Callable[..., None]]:
        """Zeros for the rays' sums and for the image's turns, and the kernel that runs on them."""
        sums, images = aligned_zeros(8 * len(self._rays)), aligned_zeros(4 * self._width**2)
        tables = self._width, self._bits, self._rays
        return sums, images, partial(kernel(ray_loops).run, name, 10 * self._samples, sums, images, *tables)

    def _project(self, crew: Crew, image: Array) -> Array:
        (sums, images, run), square = self._buffers("project"), np.zeros((self._width, self._width))
        square[self._inside] = image
        kernel(ray_loops).run("interleave", square.size, images, square)
        for first, last in self._legs:
            count = 4 * crew.size
            edges = [first + (last - first) * k // count for k in range(count + 1)]
            crew.each(lambda k: run(edges[k], edges[k + 1]), count)  # noqa: B023
        size = math.prod(self.out_shape[-2:])
        totals = sums[self._sums] + sums[self._sums + 4]
        return np.bincount(self._cells, totals, size).reshape(self.out_shape[-2:])

    def _smear(self, crew: Crew, sinogram: Array) -> Array:
        (sums, images, run), square = self._buffers("smear"), np.zeros((self._width, self._width))
        sums += np.bincount(self._sums, np.ravel(sinogram)[self._cells], sums.size)
        # Neighbouring bands share a row, so the even ones go first.
        for leg in self._legs:
            for tops in (range(0, self._width, 2 * BAND), range(BAND, self._width, 2 * BAND)):
                crew.each(lambda k: run(*leg, tops[k], tops[k] + BAND), len(tops))  # noqa: B023
        kernel(ray_loops).run("add_turns", square.size, images, square)
        return square[self._inside]

    def bound_norm(self) -> float:
        """No entry is negative, so no eigenvalue of AᵀA exceeds its largest gain on a positive image."""
        if len(self.in_shape) > 2:
            return Radon(self.in_shape[-2:], self.angles).norm
        image = self.adjoint(self.apply(np.ones(self.in_shape)))
        image += 1e-9 * image.max()
        return math.sqrt(np.max(self.adjoint(self.apply(image)) / image)) * (1 + 1e-12)

    def flattening(self) -> tuple[Operator, Array] | None:
        """The ramp filter. It levels off at the frequency beyond which neighbouring views share nothing."""
        detectors, views = self.out_shape[-2:]
        overlaps = 2 * views / max(self.in_shape[-2:]) * detectors / (math.pi * np.arange(0.5, detectors))
        gains = overlaps.clip(1, views)[:, None] ** -0.5
        return Cosine(self.out_shape, (len(self.out_shape) - 2,)), gains

    @property
    def entries(self) -> float:
        if not self.remote:
            return super().entries
        return ENTRIES_PER_SAMPLE * self._samples * math.prod(self.in_shape[:-2])

    def squared_apply(self, x: Array) -> Array:
        return SQUARED_WEIGHTS * self.apply(x)

    def squared_adjoint(self, y: Array) -> Array:
        if np.ptp(y) == 0:
            return np.broadcast_to(y.flat[0] * self.column_squares, self.in_shape)
        return SQUARED_WEIGHTS * self.adjoint(y)

    @cached_property
    def column_squares(self) -> Numbers:
        return SQUARED_WEIGHTS * self.angles.size


def _rays(angles: Array, detectors: int, half: int) -> tuple[Array, Array, Array]:
    """The kernel's rays, and which of their sums go to which cells of the sinogram.

    The rays cover the angles below 90 degrees and one half of the detector. A lattice of even size has one
    sample more before its centre than after it, which is a ray of its own.
    """
    quarters, rest = np.divmod(np.round(angles % 360, DECIMALS), 90)
    _, first, direction = np.unique(np.round(rest, DECIMALS), return_index=True, return_inverse=True)
    radians, centre = np.deg2rad(rest[first])[:, None], detectors // 2
    cos, sin, across = np.cos(radians), np.sin(radians), np.arange(centre + 1)
    # By stretch: the samples that both halves have, then the odd one of each.
    reach, odd = detectors - 1 - centre, detectors % 2
    low, high = np.array([[-reach, odd - centre, centre], [reach, -centre, centre - odd]])[:, :, None, None]
    x, y, edge = cos * across, -sin * across, half - 1
    for start, step in ((x, np.maximum(sin, 1e-30)), (y, cos)):
        low = np.maximum(low, np.ceil((-edge - start) / step))
        high = np.minimum(high, np.floor((edge - start) / step))
    hits = low <= high
    columns = np.broadcast_arrays(half + x + low * sin, half + y + low * cos, sin, cos, high - low + 1)
    numbers = np.where(hits, np.cumsum(hits).reshape(hits.shape) - 1, -1)

    offsets = np.arange(detectors)[:, None] - centre
    stretches = np.array([0 * offsets, 1 + (offsets < 0)])
    ray = numbers[stretches, direction, np.abs(offsets)]
    sums = 8 * ray + (quarters.astype(int) + 2 * (offsets < 0)) % 4
    cells = np.broadcast_to(np.arange(ray[0].size).reshape(ray[0].shape), ray.shape)
    return np.column_stack([column[hits] for column in columns]), sums[ray >= 0], cells[ray >= 0]
