"""Fourier transforms of complex arrays, and their Gram operators."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, compact, spread
from vsmodel.errors import import_extra
from vsmodel.kernels.threads import available_cores
from vsmodel.operators.base import Operator
from vsmodel.operators.selection import Selection

# A smaller transform ends before its threads have started.
ENTRIES_THAT_REPAY_THREADS = 100_000
# The relative error that FINUFFT is asked for, well below any `tol` in use.
NUFFT_ACCURACY = 1e-11
# At that accuracy a point reads so many grid entries along each axis. An FFT costs so many passes for each.
SPREAD_WIDTH, FFT_PASSES = 12, 3


def workers_for(size: int) -> int:
    return available_cores() if size > ENTRIES_THAT_REPAY_THREADS else 1


class Fourier(Operator):
    """The unitary transform along some axes. SciPy takes a real array through a real transform."""

    is_complex = takes_complex = orthogonal = True

    def __init__(self, shape: Shape, axes: tuple[int, ...], inverse: bool = False) -> None:
        self.in_shape = self.out_shape = shape
        self.axes, self.inverse = axes, inverse

    def _transform(self, x: Array, inverse: bool) -> Array:
        import scipy.fft

        transform = scipy.fft.ifftn if inverse else scipy.fft.fftn
        return transform(x, axes=self.axes, norm="ortho", workers=workers_for(x.size))

    def apply(self, x: Array) -> Array:
        return self._transform(x, self.inverse)

    def adjoint(self, y: Array) -> Array:
        return self._transform(y, not self.inverse)

    @property
    def reads(self) -> float:
        return FFT_PASSES * len(self.axes) * self.in_size

    def squared_apply(self, x: Array) -> Array:
        return spread(np.mean(spread(x, self.in_shape), self.axes, keepdims=True), self.in_shape)

    def squared_adjoint(self, y: Array) -> Array:
        return self.squared_apply(y)

    def circulant(self, weight: Array) -> Circulant:
        """Along an axis where the weight is constant, the transform cancels with its inverse."""
        weight = compact(spread(weight, self.out_shape))
        axes = tuple(axis for axis in self.axes if weight.shape[axis] > 1)
        return Circulant(mirrored(weight, axes) if self.inverse else weight, axes)


def mirrored(spectrum: Array, axes: tuple[int, ...]) -> Array:
    """With each frequency in the place of its negative."""
    return np.roll(np.flip(spectrum, axes), 1, axes) if axes else spectrum


class Circulant:
    """ifft(spectrum * fft(x)) along some axes. If the spectrum is longer than x, x is padded with zeros."""

    def __init__(self, spectrum: Array, axes: tuple[int, ...]) -> None:
        self.spectrum, self.axes = spectrum, axes

    def of_complex(self, x: Array, workers: int = 1) -> Array:
        """x may be overwritten."""
        import scipy.fft

        shape, options = x.shape, {"overwrite_x": True, "workers": workers}
        # Axis by axis, so that no transform runs over padding alone.
        for axis in self.axes:
            x = scipy.fft.fft(x, self.spectrum.shape[axis], axis, **options)
        x *= self.spectrum
        for axis in reversed(self.axes):
            x = scipy.fft.ifft(x, axis=axis, **options)[(*[slice(None)] * axis, slice(shape[axis]))]
        return x

    def of_real(self, x: Array, workers: int = 1) -> Array:
        """The real part of the result."""
        import scipy.fft

        if not self.axes:
            return self.spectrum * x
        lengths = [self.spectrum.shape[axis] for axis in self.axes]
        half = scipy.fft.rfftn(x, lengths, self.axes, workers=workers)
        half *= self._even_half
        full = scipy.fft.irfftn(half, lengths, self.axes, overwrite_x=True, workers=workers)
        return full[tuple(map(slice, x.shape))]

    @cached_property
    def even_spectrum(self) -> Array:
        """What acts between a real array and the real part of the result."""
        return (self.spectrum + mirrored(self.spectrum, self.axes)) / 2

    @cached_property
    def _even_half(self) -> Array:
        last = self.axes[-1]
        return self.even_spectrum.take(range(self.spectrum.shape[last] // 2 + 1), last)


class Shift(Selection):
    """`numpy.fft.fftshift`, or its inverse."""

    orthogonal = takes_complex = True

    def __init__(self, shape: Shape, axes: tuple[int, ...], inverse: bool = False) -> None:
        self.in_shape = self.out_shape = shape
        self.axes, self.inverse = axes, inverse

    def apply(self, x: Array) -> Array:
        return (np.fft.ifftshift if self.inverse else np.fft.fftshift)(x, self.axes)

    def adjoint(self, y: Array) -> Array:
        return (np.fft.fftshift if self.inverse else np.fft.ifftshift)(y, self.axes)


class NonuniformFourier(Operator):
    """At each point x, the sum of u[k] exp(-i k·x) over the centred indices k of the last axes."""

    is_complex = takes_complex = True

    def __init__(self, shape: Shape, points: Array, label: str = "") -> None:
        """The last axis of `points` holds the coordinates. `label` is the points as typed."""
        import_extra("finufft", "nufft", "`nufft`")
        self.points, self.label, self.in_shape = points, label, shape
        self.batch, self.grid = shape[: -points.shape[-1]], shape[-points.shape[-1] :]
        self.out_shape = (*self.batch, *points.shape[:-1])
        wrapped = np.remainder(points.reshape(-1, len(self.grid)) + np.pi, 2 * np.pi) - np.pi
        self._coordinates = [np.ascontiguousarray(column) for column in wrapped.T]

    def _run(self, kind: int, grid: Shape, arrays: Array, **options: Any) -> Array:
        """Type 2 goes from the grid to the points, and type 1 back. The first axis numbers the arrays."""
        import finufft

        # FINUFFT's own threads would add up in an order that changes from run to run.
        plan = finufft.Plan(kind, grid, len(arrays), NUFFT_ACCURACY, 3 - 2 * kind, nthreads=1, **options)
        plan.setpts(*self._coordinates)
        return plan.execute(np.ascontiguousarray(arrays, complex))

    def apply(self, x: Array) -> Array:
        return self._run(2, self.grid, np.reshape(x, (-1, *self.grid))).reshape(self.out_shape)

    def adjoint(self, y: Array) -> Array:
        return self._run(1, self.grid, np.reshape(y, (math.prod(self.batch), -1))).reshape(self.in_shape)

    def circulant(self, weight: Array) -> Circulant:
        """The Gram operator is a convolution with the points' spread function, on a grid twice as long."""
        import scipy.fft

        rows = compact(spread(weight, self.out_shape).reshape(*self.batch, -1))
        batch, doubled = rows.shape[:-1], tuple(2 * size for size in self.grid)
        rows = spread(rows, (*batch, len(self._coordinates[0]))).reshape(math.prod(batch), -1)
        kernel = self._run(1, doubled, rows, modeord=1).reshape(*batch, *doubled)
        axes = tuple(range(len(batch), len(self.in_shape)))
        return Circulant(np.ascontiguousarray(scipy.fft.fftn(kernel, axes=axes).real), axes)

    @property
    def reads(self) -> float:
        grid = FFT_PASSES * len(self.grid) * 2 ** len(self.grid) * self.in_size
        return grid + SPREAD_WIDTH ** len(self.grid) * self.out_size

    def squared_apply(self, x: Array) -> Array:
        return _summed_into(spread(x, self.in_shape), len(self.batch), self.out_shape)

    def squared_adjoint(self, y: Array) -> Array:
        return _summed_into(spread(y, self.out_shape), len(self.batch), self.in_shape)

    @cached_property
    def column_squares(self) -> Numbers:
        return float(len(self._coordinates[0]))


def _summed_into(values: Array, kept: int, shape: Shape) -> Array:
    totals = values.sum(tuple(range(kept, values.ndim)))
    return np.broadcast_to(np.reshape(totals, (*shape[:kept], *[1] * (len(shape) - kept))), shape)
