"""The geometry of a convolution, and the real FFTs that take it and both of its adjoints."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vsmodel.arrays import Array, Shape, Sparse, inner
from vsmodel.operators.fourier import workers_for

BOUNDARIES = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric"}
MODES = "same", "full", "valid"
# The three arrays of a convolution.
IMAGE, KERNEL, OUTPUT = range(3)


@dataclass(frozen=True)
class Filtering:
    """The image is padded by the boundary rule, and each output entry sees one window of that.

    Image and kernel have equally many axes. Along those that are not in `axes` they broadcast, and the output
    is added up along those that are `summed`, which keep length one.
    """

    image_shape: Shape
    kernel_shape: Shape
    axes: tuple[int, ...]
    mode: str = "same"
    boundary: str = "zero"
    summed: tuple[int, ...] = ()

    @cached_property
    def windows(self) -> Shape:
        return tuple(size if axis in self.axes else 1 for axis, size in enumerate(self.kernel_shape))

    @cached_property
    def margins(self) -> list[tuple[int, int]]:
        """A valid convolution with the larger kernel slides the image over it."""
        pairs = zip(self.image_shape, self.windows, strict=True)
        return [
            {"same": (k // 2, (k - 1) // 2), "full": (k - 1,) * 2, "valid": (max(k - n, 0),) * 2}[self.mode]
            for n, k in pairs
        ]

    @cached_property
    def padded_shape(self) -> Shape:
        return tuple(n + sum(margin) for n, margin in zip(self.image_shape, self.margins, strict=True))

    @cached_property
    def _unsummed_shape(self) -> Shape:
        pairs = enumerate(zip(self.padded_shape, self.kernel_shape, strict=True))
        return tuple(n - k + 1 if axis in self.axes else max(n, k) for axis, (n, k) in pairs)

    @cached_property
    def out_shape(self) -> Shape:
        return tuple(1 if axis in self.summed else n for axis, n in enumerate(self._unsummed_shape))

    @property
    def shapes(self) -> tuple[Shape, Shape, Shape]:
        return self.image_shape, self.kernel_shape, self.out_shape

    @property
    def is_bank(self) -> bool:
        """Whether it has several filters."""
        return self.windows != self.kernel_shape

    @property
    def products(self) -> int:
        """How many multiplications it takes as it is defined."""
        return math.prod(self._unsummed_shape) * math.prod(self.windows)

    def pad(self, image: Array) -> Array:
        return np.pad(image, self.margins, BOUNDARIES[self.boundary])  # type: ignore[call-overload]

    def origins(self, axis: int) -> Array:
        """Which of the image's places each padded one repeats, or -1."""
        own = np.arange(1, self.image_shape[axis] + 1)
        return np.pad(own, self.margins[axis], BOUNDARIES[self.boundary]) - 1  # type: ignore[call-overload]

    def fold(self, padded: Array) -> Array:
        """The adjoint of `pad`. It overwrites its argument."""
        for axis in self.axes:
            (before, _), size, origins = self.margins[axis], self.image_shape[axis], self.origins(axis)
            padded = np.moveaxis(padded, axis, 0)
            core = padded[before : before + size]
            for row in (*range(before), *range(before + size, len(origins))):
                if origins[row] >= 0:
                    core[origins[row]] += padded[row]
            padded = np.moveaxis(core, 0, axis)
        return padded

    @cached_property
    def is_circular(self) -> bool:
        """Whether the transform's own wrapping is the boundary rule."""
        fits = all(self.windows[axis] <= self.image_shape[axis] for axis in self.axes)
        return self.boundary == "periodic" and self.mode == "same" and fits

    @property
    def is_padded(self) -> bool:
        return self.boundary != "zero" and not self.is_circular

    @cached_property
    def lengths(self) -> list[int]:
        """Of the transforms. With zeros beyond the image, both margins can wrap into the same ones."""
        import scipy.fft

        if self.is_circular:
            return [self.image_shape[axis] for axis in self.axes]
        needed = (
            self.padded_shape[axis] - (0 if self.is_padded else min(self.margins[axis])) for axis in self.axes
        )
        pairs = zip(needed, self.axes, strict=True)
        return [scipy.fft.next_fast_len(max(n, self.windows[axis]), real=True) for n, axis in pairs]

    @cached_property
    def _kernel_places(self) -> list[Array]:
        """Along each axis: where the kernel lies, so that the output starts at the transform's origin."""
        starts = (self.windows[a] - 1 - (0 if self.is_padded else self.margins[a][0]) for a in self.axes)
        return [
            (np.arange(self.windows[axis]) - start) % length
            for axis, start, length in zip(self.axes, starts, self.lengths, strict=True)
        ]

    @property
    def _workers(self) -> int:
        return workers_for(math.prod(self._unsummed_shape))

    def spectrum(self, which: int, values: Array) -> Array:
        import scipy.fft

        if which != KERNEL:
            values = self.pad(values) if which == IMAGE and self.is_padded else values
            return scipy.fft.rfftn(values, self.lengths, self.axes, workers=self._workers)
        # Axis by axis, so that rows of zeros are never transformed.
        for k in reversed(range(len(self.axes))):
            axis, transform = self.axes[k], scipy.fft.fft if k < len(self.axes) - 1 else scipy.fft.rfft
            shape = (*values.shape[:axis], self.lengths[k], *values.shape[axis + 1 :])
            placed = np.zeros(shape, values.dtype if k < len(self.axes) - 1 else float)
            placed.swapaxes(0, axis)[self._kernel_places[k]] = values.swapaxes(0, axis)
            values = transform(placed, axis=axis, overwrite_x=True, workers=self._workers)
        return values

    def product(self, which: int, first: Array, second: Array) -> Array:
        """The spectrum of the output, or of the adjoint in the image or the kernel, from the other two."""
        if which == OUTPUT:
            product = first * second
        else:
            product = np.conjugate(np.broadcast_to(first, np.broadcast_shapes(first.shape, second.shape)))
            product *= second
        gone = tuple(
            a for a, n in enumerate(self.shapes[which]) if a not in self.axes and n < product.shape[a]
        )
        return product.sum(gone, keepdims=True) if gone else product

    def energy(self, spectrum: Array) -> float:
        """The sum of the squares of the array that it stands for, over the transform's whole length."""
        parts, last = np.ascontiguousarray(spectrum).view(float), self.axes[-1]
        # A real transform keeps one of each pair of frequencies. Those at its ends may be their own partners.
        ends = spectrum.take([0] if self.lengths[-1] % 2 else [0, -1], last)
        return (2 * inner(parts, parts) - float(np.sum(np.abs(ends) ** 2))) / math.prod(self.lengths)

    def largest_gain(self, which: int, other: Array) -> float:
        """On the energy of the image's or the kernel's spectrum, given the other's."""
        mixed = tuple(
            a for a, n in enumerate(self.shapes[which]) if a in self.summed or (n == 1 and a not in self.axes)
        )
        powers = other.real**2 + other.imag**2
        repeats = math.prod(self._unsummed_shape[a] // other.shape[a] for a in self.summed)
        return repeats * float(np.max(powers.sum(mixed) if mixed else powers))

    def result(self, which: int, first: Array, second: Array) -> Array:
        """The array whose spectrum is that `product`. The two spectra come in order."""
        import scipy.fft

        shape, product = self.shapes[which], self.product(which, first, second)
        shape = self.padded_shape if which == IMAGE and self.is_padded else shape
        for k, axis in enumerate(self.axes):
            transform = scipy.fft.ifft if k < len(self.axes) - 1 else scipy.fft.irfft
            kept = self._kernel_places[k] if which == KERNEL else slice(shape[axis])
            product = transform(product, self.lengths[k], axis, overwrite_x=True, workers=self._workers)
            product = product[(*[slice(None)] * axis, kept)]
        if product.shape != shape:
            # The other two have length one along an axis of the sum.
            product = np.array(np.broadcast_to(product, shape))
        return self.fold(product) if which == IMAGE and self.is_padded else product

    def matrix(self, source: int, target: int, values: Array) -> Sparse:
        """Of the map between two of the arrays, when the third has these values."""
        import scipy.sparse as sp

        image, kernel, output = (np.arange(math.prod(shape)).reshape(shape) for shape in self.shapes)
        ndim, flipped = len(self.windows), np.flip(kernel, self.axes)
        seen = np.lib.stride_tricks.sliding_window_view(self.pad(image + 1) - 1, self.windows)
        filters = [n // k for n, k in zip(self.kernel_shape, self.windows, strict=True)]
        taps = np.moveaxis(flipped, self.axes, _last(self.axes)).reshape(*filters, *self.windows)
        places = np.broadcast_arrays(seen, taps, output[(..., *[None] * ndim)])
        entries = np.ravel(values)[places[3 - source - target]]
        kept = (places[IMAGE] >= 0) & (entries != 0)
        shape = math.prod(self.shapes[target]), math.prod(self.shapes[source])
        return sp.csr_array((entries[kept], (places[target][kept], places[source][kept])), shape)


def _last(axes: Sequence[int]) -> range:
    return range(-len(axes), 0)
