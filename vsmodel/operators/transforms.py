"""Orthonormal transforms."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape
from vsmodel.errors import fault, import_extra, suggest
from vsmodel.operators.base import Operator


class Cosine(Operator):
    """The type-II DCT over some axes, or else over all."""

    orthogonal = True

    def __init__(self, shape: Shape, axes: tuple[int, ...] = ()) -> None:
        self.in_shape = self.out_shape = shape
        self.axes = axes or tuple(range(len(shape)))

    def apply(self, x: Array) -> Array:
        import scipy.fft

        return scipy.fft.dctn(x, axes=self.axes, norm="ortho")

    def adjoint(self, y: Array) -> Array:
        import scipy.fft

        return scipy.fft.idctn(y, axes=self.axes, norm="ortho")


class Wavelet(Operator):
    """A periodic orthogonal wavelet transform over some axes, packed as by `pywt.coeffs_to_array`.

    A length that is no multiple of 2^levels is padded with zeros, so AᵀA is always the identity.
    """

    def __init__(self, shape: Shape, name: str, levels: int, axes: tuple[int, ...]) -> None:
        pywt = import_extra("pywt", "wavelets", "`wavelet`")
        names = [n for family in ("haar", "db", "sym", "coif") for n in pywt.wavelist(family)]
        if name not in names:
            hint = suggest(name, names) or "use haar, or one of the families db, sym and coif"
            raise fault(f'"{name}" is not an orthogonal wavelet', hint)
        most = max(shape[axis] for axis in axes).bit_length()
        if not 1 <= levels <= most:
            raise fault(f"`levels` must be from 1 to {most} for this shape, not {levels}")
        self.name, self.levels, self.axes, self.in_shape = name, levels, axes, shape
        self.out_shape = tuple(n + (-n % 2**levels if axis in axes else 0) for axis, n in enumerate(shape))
        self.orthogonal = self.out_shape == shape

    def apply(self, x: Array) -> Array:
        import pywt

        out = np.zeros(self.out_shape)
        out[tuple(map(slice, self.in_shape))] = x
        for level in range(self.levels):
            coarse = out[self._band("a" * len(self.axes), level)]
            for key, band in pywt.dwtn(coarse, self.name, "periodization", self.axes).items():
                out[self._band(key, level + 1)] = band
        return out

    def adjoint(self, y: Array) -> Array:
        import pywt

        out = np.array(y, float)
        keys = ["".join("ad"[bit] for bit in bits) for bits in np.ndindex((2,) * len(self.axes))]
        for level in range(self.levels, 0, -1):
            bands = {key: out[self._band(key, level)] for key in keys}
            out[self._band(keys[0], level - 1)] = pywt.idwtn(bands, self.name, "periodization", self.axes)
        return out[tuple(map(slice, self.in_shape))]

    def _band(self, key: str, level: int) -> tuple[slice, ...]:
        band = [slice(None)] * len(self.out_shape)
        for letter, axis in zip(key, self.axes, strict=True):
            size = self.out_shape[axis] >> level
            band[axis] = slice(size) if letter == "a" else slice(size, 2 * size)
        return tuple(band)

    def bound_norm(self) -> float:
        return 1.0

    def gram_spectrum(self, basis: str) -> Numbers | None:
        return 1.0
