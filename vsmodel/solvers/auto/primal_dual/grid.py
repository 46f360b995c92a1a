"""An image and its multipliers in the stencil kernel's layout, advanced by several threads."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor, wait
from functools import lru_cache

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, flat, varies
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.lifts import Grouped
from vsmodel.atoms.separable import Separable
from vsmodel.kernels import stencil_loops
from vsmodel.kernels.cache import kernel
from vsmodel.kernels.threads import available_cores
from vsmodel.operators.differences import Gradient

# Iterations per wavefront. More would push its rows out of the second-level cache.
DEPTH = 10
SMALLEST_BAND_ENTRIES = 16_000


def coupled_channels(function: Proximable, gradient: Gradient) -> int | None:
    """0 for an entrywise penalty, else how many neighbours along a row share a norm.

    None if it is neither.
    """
    if isinstance(function, Separable):
        return 0
    if not (isinstance(function, Grouped) and isinstance(function.inner, Separable) and function.groups.axes):
        return None
    axes, last = set(function.groups.axes), len(gradient.in_shape)
    return 1 if axes == {0} else gradient.in_shape[-1] if axes == {0, last} and last > 1 else None


class Grid:
    def __init__(
        self, gradient: Gradient, penalty: Proximable, direct: Separable, image: Array, multiplier: Array
    ) -> None:
        shape = gradient.in_shape
        self.rows, self.width = shape[0], math.prod(shape[1:])
        self.image = np.array(image, order="C").reshape(self.rows, self.width)
        self.ahead = self.image.copy()
        inside = [_inside(shape, axis) for axis in gradient.axes]
        self.multiplier = np.array(multiplier, order="C").reshape(len(inside), self.rows, self.width)
        for part, mask, axis in zip(self.multiplier, inside, gradient.axes, strict=True):
            part *= mask
            part[-1] *= axis != 0
        channels = coupled_channels(penalty, gradient)
        strides = np.array([math.prod(shape[axis + 1 :]) if axis else 0 for axis in gradient.axes])
        self.layout = strides, np.array(inside), channels
        scalar = penalty.inner if isinstance(penalty, Grouped) else penalty
        assert isinstance(scalar, Separable)
        codes = scalar.prox_code(plain=True), direct.prox_code(plain=True)
        self.kernel = kernel(stencil_loops, penalty_prox=codes[0], direct_prox=codes[1])
        penalised = penalty.groups.out_shape if isinstance(penalty, Grouped) else gradient.out_shape
        self.numbers = scalar.kernel_numbers(penalised), direct.kernel_numbers(shape)
        bands = max(
            1, min(available_cores(), self.rows // (4 * DEPTH), self.image.size // SMALLEST_BAND_ENTRIES)
        )
        self.edges = tuple(self.rows * band // bands for band in range(bands + 1))
        self.scratch = np.zeros((bands, len(inside) + 3, self.width))
        self.pool = ThreadPoolExecutor(bands - 1) if bands > 1 else None

    def close(self) -> None:
        if self.pool:
            self.pool.shutdown()

    def rows_of(self, values: Numbers, shape: Shape) -> Array:
        """One row if the values are one number, else all of them."""
        if not varies(values):
            return np.full((1, self.width), values)
        return np.array(flat(values, shape)).reshape(self.rows, self.width)

    def advance(self, sigma: float, tau: float, relaxations: Array, curvatures: Array, slopes: Array) -> None:
        """One iteration fewer than there are `relaxations`. The number of threads does not change the result.

        Each band of rows runs ahead on a trapezoid that needs nothing from its neighbours, and the
        triangles left at the seams follow.
        """
        for regions in _regions(self.edges, len(relaxations) - 1):
            self._run(regions, (sigma, tau, relaxations), (curvatures, slopes))

    def _run(
        self, regions: list[Array], steps: tuple[float, float, Array], quadratic: tuple[Array, Array]
    ) -> None:
        state = self.image, self.ahead, self.multiplier
        calls = [
            ("advance", math.inf, state, self.layout, quadratic, self.numbers, steps, spans, scratch)
            for spans, scratch in zip(regions, self.scratch, strict=False)
        ]
        # The first call compiles, which Ctrl-C can only interrupt in the main thread.
        threaded = self.pool if self.kernel.is_ready("advance") else None
        pending = [threaded.submit(self.kernel.run, *call) for call in calls[1:]] if threaded else []
        try:
            for call in calls[:1] if threaded else calls:
                self.kernel.run(*call)
        finally:
            wait(pending)
        for future in pending:
            future.result()


@lru_cache(maxsize=64)
def _regions(edges: tuple[int, ...], count: int) -> list[list[Array]]:
    """The kernel's spans for each band, and for each seam."""
    k = np.arange(count)
    tops = [(edge + k, edge + k + 1) if edge else (0 * k, 0 * k) for edge in edges[:-1]]
    bottoms = [edge - 1 - k if edge < edges[-1] else edge + 0 * k for edge in edges[1:]]
    bands = [(top[0], bottom, top[1], bottom) for top, bottom in zip(tops, bottoms, strict=True)]
    seams = [(bottom, top[0], bottom, top[1]) for top, bottom in zip(tops[1:], bottoms, strict=False)]
    return [[np.column_stack(spans) for spans in regions] for regions in (bands, seams)]


def _inside(shape: Shape, axis: int) -> Array:
    mask = np.ones(shape[1:])
    if axis:
        mask[(slice(None),) * (axis - 1) + (-1,)] = 0.0
    return mask.ravel()
