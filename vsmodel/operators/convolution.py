"""Convolution with a constant kernel."""

from __future__ import annotations

import math
from functools import cached_property
from itertools import pairwise

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, Sparse
from vsmodel.kernels.threads import available_cores
from vsmodel.operators import taps
from vsmodel.operators.base import Operator
from vsmodel.operators.stencil import Band, NotAStencil, Stencil, add_stencils

BOUNDARIES = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric"}
# A smaller transform ends before its threads have started.
ENTRIES_THAT_REPAY_THREADS = 100_000
# With more taps, two FFTs are quicker than the stencil kernel.
LARGEST_STENCIL = 300


class Convolution(Operator):
    """Pads by the boundary rule, then convolves, keeping the input's shape.

    The kernel has as many axes as the input. `label` is the kernel as typed.
    """

    sparse = True

    def __init__(self, kernel: Array, shape: Shape, boundary: str, label: str = "") -> None:
        self.kernel, self.boundary, self.label = kernel, boundary, label
        self.in_shape = self.out_shape = shape
        self.margins = [(size // 2, (size - 1) // 2) for size in kernel.shape]
        self.axes = [axis for axis, size in enumerate(kernel.shape) if size > 1] or [0]
        self._padded = tuple(n + k - 1 for n, k in zip(shape, kernel.shape, strict=True))
        self._valid = tuple(slice(k - 1, n + k - 1) for n, k in zip(shape, kernel.shape, strict=True))
        self._taps = taps.passes(kernel, shape)
        self._origin = self.margins[0][0], self.margins[len(shape) > 1][0]

    def apply(self, x: Array) -> Array:
        if self._taps and self.boundary == "zero":
            return taps.correlate(x, self._taps, self._origin, self.out_shape)
        if self._taps:
            return taps.correlate(self._pad(x), self._taps, (0, 0), self.out_shape)
        return self._filter(self._pad(x), self._transfer)[self._valid]

    def adjoint(self, y: Array) -> Array:
        if self._taps and self.boundary == "zero":
            return taps.correlate(y, self._taps, self._origin, self.in_shape, adjoint=True)
        if self._taps:
            return self._fold(taps.correlate(y, self._taps, (0, 0), self._padded, adjoint=True))
        shifted = np.pad(y, [(size - 1, 0) for size in self.kernel.shape])
        padded = self._filter(shifted, self._transfer.conj())
        return self._fold(padded[tuple(map(slice, self._padded))])

    def _pad(self, x: Array) -> Array:
        return np.pad(x, self.margins, BOUNDARIES[self.boundary])  # type: ignore[call-overload]

    def _fold(self, padded: Array) -> Array:
        """The adjoint of padding."""
        for axis, ((before, after), size) in enumerate(zip(self.margins, self.in_shape, strict=True)):
            padded = np.moveaxis(padded, axis, 0)
            core = padded[before : before + size]
            if self.boundary != "zero":
                origin = np.pad(np.arange(size), (before, after), BOUNDARIES[self.boundary])  # type: ignore[call-overload]
                for row in (*range(before), *range(before + size, len(origin))):
                    core[origin[row]] += padded[row]
            padded = np.moveaxis(core, 0, axis)
        return padded

    @cached_property
    def _lengths(self) -> list[int]:
        import scipy.fft

        return [scipy.fft.next_fast_len(self._padded[axis], real=True) for axis in self.axes]

    @cached_property
    def _transfer(self) -> Array:
        import scipy.fft

        return scipy.fft.rfftn(self.kernel, self._lengths, self.axes)

    def _filter(self, x: Array, transfer: Array) -> Array:
        import scipy.fft

        workers = available_cores() if x.size > ENTRIES_THAT_REPAY_THREADS else 1
        spectrum = scipy.fft.rfftn(x, self._lengths, self.axes, workers=workers)
        spectrum *= transfer
        return scipy.fft.irfftn(spectrum, self._lengths, self.axes, workers=workers, overwrite_x=True)

    def bound_norm(self) -> float:
        total = float(np.abs(self.kernel).sum())
        if self.boundary != "reflect":
            return total
        # Schur's test: reflection can count an edge entry more often than the others.
        absolute = Convolution(np.abs(self.kernel), self.in_shape, self.boundary)
        return math.sqrt(total * absolute.adjoint(np.ones(self.out_shape)).max()) * (1 + 1e-12)

    @property
    def entries(self) -> float:
        return float(self.out_size * np.count_nonzero(self.kernel))

    def matrix(self) -> Sparse:
        import scipy.sparse as sp

        origin = self._pad(np.arange(1, self.in_size + 1).reshape(self.in_shape)) - 1
        windows = np.lib.stride_tricks.sliding_window_view(origin, self.kernel.shape)
        columns = windows.reshape(self.out_size, -1)
        weights = np.broadcast_to(np.flip(self.kernel).ravel(), columns.shape)
        kept = (columns >= 0) & (weights != 0)
        return sp.csr_array((weights[kept], (np.nonzero(kept)[0], columns[kept])), (self.out_size,) * 2)

    def squared_apply(self, x: Array) -> Array:
        return self.column_squares * x

    def squared_adjoint(self, y: Array) -> Array:
        return self.squared_apply(y)

    @cached_property
    def column_squares(self) -> Numbers:
        return float(np.sum(self.kernel**2))

    def gram_spectrum(self, basis: str) -> Numbers | None:
        import scipy.fft

        if (basis, self.boundary) == ("fft", "periodic"):
            impulse = np.zeros(self.in_shape)
            impulse.flat[0] = 1.0
            return np.abs(scipy.fft.fftn(self.apply(impulse))) ** 2
        mirrored = all(
            size % 2 and np.array_equal(self.kernel, np.flip(self.kernel, axis))
            for axis, size in enumerate(self.kernel.shape)
        )
        if (basis, self.boundary) == ("dct", "reflect") and mirrored:
            every_mode = scipy.fft.idctn(np.ones(self.in_shape), norm="ortho")
            return scipy.fft.dctn(self.apply(every_mode), norm="ortho") ** 2
        return None

    def stencil(self, x: Stencil) -> Stencil:
        if np.count_nonzero(self.kernel) > LARGEST_STENCIL:
            raise NotAStencil
        shifts = [self._shifts(axis) for axis in range(self.kernel.ndim)]

        def filtered(x: Stencil, weights: Array) -> Stencil:
            """Along the axes that `weights` has left."""
            axis = self.kernel.ndim - weights.ndim
            pairs, size = zip(shifts[axis], weights, strict=True), self.in_shape[axis]
            if weights.ndim > 1:
                return add_stencils([filtered(x.along(axis, bands, size), rest) for bands, rest in pairs])
            return x.along(
                axis, [b._replace(number=float(w)) for bands, w in pairs if w for b in bands], size
            )

        return filtered(x, np.flip(self.kernel))

    def _shifts(self, axis: int) -> list[list[Band]]:
        """What each place in the window reads along one axis, under the boundary rule."""
        size, found = self.in_shape[axis], []
        own = np.arange(1, size + 1)
        padded = np.pad(own, self.margins[axis], BOUNDARIES[self.boundary])  # type: ignore[call-overload]
        for sources in np.lib.stride_tricks.sliding_window_view(padded, size):
            offsets = np.where(sources > 0, sources - own, size)
            ends = [0, *(np.flatnonzero(np.diff(offsets)) + 1).tolist(), size]
            found.append([Band(int(offsets[a]), a, b) for a, b in pairwise(ends) if sources[a]])
        return found
