"""The Gram operator of a Fourier transform between entrywise maps, as in parallel MRI."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import iadd

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, compact, spread, squared_modulus
from vsmodel.kernels.threads import share
from vsmodel.operators.algebra import Chain
from vsmodel.operators.base import Operator
from vsmodel.operators.fourier import Circulant, Fourier, NonuniformFourier, Shift, mirrored, workers_for
from vsmodel.operators.selection import Broadcast

# Slices are filtered together up to this many entries, which stay in the processor's cache.
BATCH_ENTRIES = 1 << 16
# A thread adds up so many slices before it hands them on.
GROUP = 4


def _around_transform(
    factors: Sequence[Operator], weight: Numbers
) -> tuple[list[Operator], Circulant] | None:
    """The factors before the last transform, and the Gram operator of the rest."""
    earlier, weights = list(factors), np.asarray(weight)
    while earlier and earlier[-1].copies_entries:
        last = earlier.pop()
        weights = last.squared_adjoint(spread(weights, last.out_shape))
    transform = earlier.pop() if earlier else None
    if not isinstance(transform, Fourier | NonuniformFourier):
        return None
    # A circular shift commutes with a circular convolution.
    while (
        isinstance(transform, Fourier)
        and earlier
        and isinstance(earlier[-1], Shift)
        and set(earlier[-1].axes) <= set(transform.axes)
    ):
        earlier.pop()
    return earlier, transform.circulant(weights)


def spectrum(factors: Sequence[Operator], real_in: bool, real_out: bool) -> Array | None:
    """The Gram operator's eigenvalues, if the transform over all axes diagonalises it."""
    if real_out:
        return _of_real_filter(factors) if real_in else None
    # A last map that keeps lengths, such as the transform back, leaves the Gram operator as it is.
    while len(factors) > 1 and factors[-1].orthogonal:
        factors = factors[:-1]
    is_uniform = not any(isinstance(factor, NonuniformFourier) for factor in factors)
    found = _around_transform(factors, 1.0) if is_uniform else None
    if not found or found[0] or not _varies_only_along(found[1].spectrum, found[1].axes):
        return None
    return found[1].even_spectrum if real_in else found[1].spectrum


def _of_real_filter(factors: Sequence[Operator]) -> Array | None:
    """For real(ifft(h * fft(u)))."""
    first, *between, last = factors if len(factors) > 2 else (None, None)
    if not (isinstance(first, Fourier) and isinstance(last, Fourier)):
        return None
    is_round_trip = set(first.axes) == set(last.axes) and first.inverse != last.inverse
    if not (is_round_trip and all(map(_is_scaling, between))):
        return None
    response = compact(Chain(between).apply(np.ones(first.in_shape)))
    if not _varies_only_along(response, first.axes):
        return None
    return squared_modulus(response + np.conj(mirrored(response, first.axes))) / 4


def _varies_only_along(values: Array, axes: tuple[int, ...]) -> bool:
    return all(size == 1 or axis in axes for axis, size in enumerate(values.shape))


def _is_scaling(operator: Operator) -> bool:
    return operator.copies_entries and operator.has_entries


def rough_product(
    factors: Sequence[Operator], weight: Numbers, real_in: bool
) -> tuple[int, Callable[[Array], Array]] | None:
    """For a map that ends in a transform: how many factors come before the scaled copies that it transforms,
    and x -> Aᴴ weight A x in single precision for the rest."""
    found = _around_transform(factors, weight)
    if found is None:
        return None
    (earlier, circulant), count = found, len(found[0])
    while count and (_is_scaling(earlier[count - 1]) or isinstance(earlier[count - 1], Broadcast)):
        count -= 1
    ones = np.ones(factors[count].in_shape)
    gains = Chain(earlier[count:]).apply(ones) if earlier[count:] else ones
    return count, _SlicedGram(gains, circulant, ones.shape, real_in and not count)


class _SlicedGram:
    """The sum over copies of conj(gains) * circulant(gains * x), a few slices of the first axis at a time."""

    def __init__(self, gains: Array, circulant: Circulant, shape: Shape, real_in: bool) -> None:
        self.real_in, self.is_real = real_in, real_in and not np.iscomplexobj(gains)
        self.shape = shape
        # Scaled to one, since the data's units may be beyond the range of single precision.
        gain, height = (float(np.abs(values).max()) or 1.0 for values in (gains, circulant.spectrum))
        self.scale = gain**2 * height
        self.gains = np.empty(gains.shape, np.float32 if self.is_real else np.complex64)
        np.multiply(gains, 1 / gain, out=self.gains, casting="same_kind")
        spectra = (circulant.spectrum / height).astype(self.gains.dtype)
        count = len(gains) if 0 not in circulant.axes and gains.ndim > 1 else 1
        # Equal slices, so that they can be added.
        step = math.gcd(count, 1 << max(1, BATCH_ENTRIES * count // gains.size).bit_length() - 1)
        step = count if gains.size <= BATCH_ENTRIES else step
        self.slices = [slice(k, k + step) for k in range(0, count, step)] if count > step else [slice(None)]
        self.filters = [Circulant(_rows(spectra, rows), circulant.axes) for rows in self.slices]

    def __call__(self, x: Array) -> Array:
        size = max(float(x.max()), -float(x.min()))
        if not 1e-300 < size < math.inf:
            return x * size
        z = np.empty(self.shape, np.float32 if self.real_in else np.complex64)
        for out, part in [(z, x)] if self.real_in else [(z.real, x[0]), (z.imag, x[1])]:
            np.multiply(part, 1 / size, out=out, casting="same_kind")
        z = z.reshape((1,) * (self.gains.ndim - z.ndim) + z.shape)
        workers = workers_for(self.gains.size)
        # Slices that are copies of one image are added up in groups, which threads do not change.
        width = GROUP if len(z) < len(self.gains) else 1
        groups = [range(k, min(k + width, len(self.slices))) for k in range(0, len(self.slices), width)]
        sums: list[Array] = [z] * len(groups)

        def filter_groups(first: int, last: int) -> None:
            for g in range(first, last):
                images = (self._conjugate_image(z, k, workers if len(groups) == 1 else 1) for k in groups[g])
                sums[g] = reduce(iadd, images)

        share(filter_groups, len(groups), min(workers, len(groups)))
        joined = reduce(iadd, sums) if width > 1 else np.concatenate(sums)
        total = Broadcast(self.shape, joined.shape).adjoint(joined) if joined.size > z.size else joined
        total, scale = total.reshape(self.shape), np.float64(self.scale * size)
        image = np.empty(x.shape)
        for out, part, factor in (
            [(image, total.real, scale)]
            if self.real_in
            else zip(image, (total.real, total.imag), (scale, -scale), strict=True)
        ):
            np.multiply(part, factor, out=out)
        return image

    def _conjugate_image(self, z: Array, k: int, workers: int) -> Array:
        """Conjugating this, while it is in the cache, spares an array of conjugate gains."""
        gains, own = self.gains[self.slices[k]], self.filters[k]
        image = (own.of_real if self.is_real else own.of_complex)(gains * _rows(z, self.slices[k]), workers)
        np.conjugate(image, out=image)
        image *= gains
        return image


def _rows(values: Array, rows: slice) -> Array:
    """Of an array that may broadcast along its first axis."""
    return values[rows] if len(values) > 1 else values
