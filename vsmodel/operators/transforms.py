"""Orthonormal transforms."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, Sparse
from vsmodel.errors import fault, import_extra, suggest
from vsmodel.operators.base import Operator

# Up to so many multiplications, a dense product ends before the other ways have checked their arguments.
LARGEST_DENSE_LEVEL = 1 << 18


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
        self._filters = pywt.Wavelet(name)
        self._coarse = [
            tuple(slice(n >> level if axis in axes else n) for axis, n in enumerate(self.out_shape))
            for level in range(levels)
        ]

    def apply(self, x: Array) -> Array:
        out = (np.empty if self.orthogonal else np.zeros)(self.out_shape)
        out[tuple(map(slice, self.in_shape))] = x
        for key in self._coarse:
            for axis in self.axes:
                self._filter(out[key], axis, inverse=False)
        return out

    def adjoint(self, y: Array) -> Array:
        out = np.array(y, float)
        for key in reversed(self._coarse):
            for axis in self.axes:
                self._filter(out[key], axis, inverse=True)
        return out[tuple(map(slice, self.in_shape))]

    def _filter(self, band: Array, axis: int, inverse: bool) -> None:
        """One level along one axis, in place. PyWavelets is quick only along the last."""
        import pywt

        half = band.shape[axis] // 2
        if band.size * 2 * half <= LARGEST_DENSE_LEVEL:
            rows = band.swapaxes(axis, -1)
            rows[...] = rows @ _dense_level(self.name, 2 * half, not inverse)
        elif axis < band.ndim - 1:
            rows = band.swapaxes(0, axis)
            matrix = _level_matrix(self.name, 2 * half, inverse)
            rows[...] = (matrix @ rows.reshape(2 * half, -1)).reshape(rows.shape)
        elif inverse:
            band[...] = pywt.idwt(band[..., :half], band[..., half:], self._filters, "periodization")
        else:
            band[..., :half], band[..., half:] = pywt.dwt(band, self._filters, "periodization")

    def bound_norm(self) -> float:
        return 1.0

    def gram_spectrum(self, basis: str) -> Numbers | None:
        return 1.0


@lru_cache(maxsize=64)
def _dense_level(name: str, size: int, inverse: bool) -> Array:
    return _level_matrix(name, size, inverse).toarray()


@lru_cache(maxsize=64)
def _level_matrix(name: str, size: int, inverse: bool) -> Sparse:
    """One level of the periodic transform: the coarse half above the fine one."""
    import pywt
    import scipy.sparse as sp

    taps = np.repeat(pywt.Wavelet(name).filter_bank[:2], size // 2, axis=0)
    rows, offsets = np.indices(taps.shape)
    columns = (2 * rows + taps.shape[1] // 2 - offsets) % size
    matrix = sp.coo_array((taps.ravel(), (rows.ravel(), columns.ravel())), (size, size))
    return sp.csr_array(matrix.T if inverse else matrix)
