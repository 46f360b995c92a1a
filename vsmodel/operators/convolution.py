"""A convolution as a linear map of its image or of its kernel."""

from __future__ import annotations

import math
from functools import cached_property
from itertools import pairwise

import numpy as np

from vsmodel.arrays import Array, Numbers, Sparse, spread
from vsmodel.operators import taps
from vsmodel.operators.base import Operator
from vsmodel.operators.filtering import IMAGE, KERNEL, OUTPUT, Filtering
from vsmodel.operators.stencil import Band, NotAStencil, Stencil, add_stencils

# With more taps, two FFTs are quicker than the stencil kernel.
LARGEST_STENCIL = 300


class PartialConvolution(Operator):
    """The map from `source` to `target`, two of a convolution's arrays, when the third has these values.

    `label` is the third as typed, and `spectrum` its transform if that is at hand.
    """

    sparse = True

    def __init__(
        self,
        filtering: Filtering,
        source: int,
        target: int,
        values: Array,
        label: str = "",
        spectrum: Array | None = None,
    ) -> None:
        self.filtering, self.values, self.label = filtering, values, label
        self.source, self.target, self.fixed = source, target, 3 - source - target
        self.in_shape, self.out_shape = filtering.shapes[source], filtering.shapes[target]
        # A known image is data, and its shifted copies may be all but collinear.
        self.holds_data = self.fixed == IMAGE and bool(label)
        if spectrum is not None:
            self._spectrum = spectrum

    @cached_property
    def _spectrum(self) -> Array:
        return self.filtering.spectrum(self.fixed, self.values)

    def _mapped(self, source: int, target: int, x: Array) -> Array:
        spectra = self._spectrum, self.filtering.spectrum(source, x)
        return self.filtering.result(target, *spectra[:: 1 if self.fixed < source else -1])

    def apply(self, x: Array) -> Array:
        return self._mapped(self.source, self.target, x)

    def adjoint(self, y: Array) -> Array:
        return self._mapped(self.target, self.source, y)

    @property
    def entries(self) -> float:
        return self.filtering.products * np.count_nonzero(self.values) / self.values.size

    def matrix(self) -> Sparse:
        return self.filtering.matrix(self.source, self.target, self.values)

    def _squared(self, target: int, x: Array) -> Array:
        """As if x were even along the convolution's axes, unless it lies on the same grid as the result."""
        filtering, shape = self.filtering, self.filtering.shapes[target]
        axes, squares = filtering.axes, self._squares
        if self.fixed != KERNEL or any(x.shape[axis] != shape[axis] for axis in axes):
            x = np.mean(x, axis=axes, keepdims=True)
            counted = filtering.out_shape if target == KERNEL else filtering.windows
            squares = squares * math.prod(counted[axis] / self.values.shape[axis] for axis in axes)
        product = squares * x
        gone = tuple(axis for axis, size in enumerate(shape) if size < product.shape[axis])
        return spread(product.sum(gone, keepdims=True) if gone else product, shape)

    @cached_property
    def _squares(self) -> Array:
        return np.sum(self.values**2, axis=self.filtering.axes, keepdims=True)

    def squared_apply(self, x: Array) -> Array:
        return self._squared(self.target, x)

    def squared_adjoint(self, y: Array) -> Array:
        return self._squared(self.source, y)


class Convolution(PartialConvolution):
    """With a constant kernel. A small one is applied tap by tap."""

    def __init__(self, filtering: Filtering, kernel: Array, label: str = "") -> None:
        super().__init__(filtering, IMAGE, OUTPUT, kernel, label)
        self._is_plain = not (filtering.is_bank or filtering.summed)
        self._taps = taps.passes(kernel, self.in_shape) if self._is_plain else None
        self._origin = [before for before, _ in filtering.margins]

    def apply(self, x: Array) -> Array:
        if not self._taps:
            return super().apply(x)
        if self.filtering.boundary == "zero":
            return taps.correlate(x, self._taps, self._origin, self.out_shape)
        return taps.correlate(self.filtering.pad(x), self._taps, (0, 0), self.out_shape)

    def adjoint(self, y: Array) -> Array:
        filtering = self.filtering
        if not self._taps:
            return super().adjoint(y)
        if filtering.boundary == "zero":
            return taps.correlate(y, self._taps, self._origin, self.in_shape, adjoint=True)
        return filtering.fold(taps.correlate(y, self._taps, (0, 0), filtering.padded_shape, adjoint=True))

    def bound_norm(self) -> float:
        filtering, kernel = self.filtering, self.values
        if not self._is_plain:
            return Operator.bound_norm(self)
        total = float(np.abs(kernel).sum())
        if filtering.boundary == "zero" or (filtering.boundary, filtering.mode) == ("periodic", "same"):
            return total
        # Schur's test: padding can count an edge entry more often than the others.
        columns = Convolution(filtering, np.abs(kernel)).adjoint(np.ones(self.out_shape))
        return math.sqrt(total * columns.max()) * (1 + 1e-12)

    @cached_property
    def column_squares(self) -> Numbers:
        return float(np.sum(self.values**2)) if self._is_plain else super().column_squares

    def gram_spectrum(self, basis: str) -> Numbers | None:
        import scipy.fft

        boundary, kernel = self.filtering.boundary, self.values
        if not (self._is_plain and self.filtering.mode == "same"):
            return None
        if (basis, boundary) == ("fft", "periodic"):
            impulse = np.zeros(self.in_shape)
            impulse.flat[0] = 1.0
            return np.abs(scipy.fft.fftn(self.apply(impulse))) ** 2
        mirrored = all(
            size % 2 and np.array_equal(kernel, np.flip(kernel, axis))
            for axis, size in enumerate(kernel.shape)
        )
        if (basis, boundary) == ("dct", "reflect") and mirrored:
            every_mode = scipy.fft.idctn(np.ones(self.in_shape), norm="ortho")
            return scipy.fft.dctn(self.apply(every_mode), norm="ortho") ** 2
        return None

    def stencil(self, x: Stencil) -> Stencil:
        outgrows_grid = any(new > old for new, old in zip(self.out_shape, self.in_shape, strict=True))
        if outgrows_grid or not self._is_plain or np.count_nonzero(self.values) > LARGEST_STENCIL:
            raise NotAStencil
        shifts = [self._shifts(axis) for axis in range(self.values.ndim)]

        def filtered(x: Stencil, weights: Array) -> Stencil:
            """Along the axes that `weights` has left."""
            axis = self.values.ndim - weights.ndim
            pairs, size = zip(shifts[axis], weights, strict=True), self.out_shape[axis]
            if weights.ndim > 1:
                return add_stencils([filtered(x.along(axis, bands, size), rest) for bands, rest in pairs])
            return x.along(
                axis, [b._replace(number=float(w)) for bands, w in pairs if w for b in bands], size
            )

        return filtered(x, np.flip(self.values))

    def _shifts(self, axis: int) -> list[list[Band]]:
        """What each place in the window reads along one axis, under the boundary rule."""
        size, found = self.out_shape[axis], []
        for sources in np.lib.stride_tricks.sliding_window_view(self.filtering.origins(axis), size):
            offsets = np.where(sources >= 0, sources - np.arange(size), self.in_shape[axis])
            ends = [0, *(np.flatnonzero(np.diff(offsets)) + 1).tolist(), size]
            found.append([Band(int(offsets[a]), a, b) for a, b in pairwise(ends) if sources[a] >= 0])
        return found
