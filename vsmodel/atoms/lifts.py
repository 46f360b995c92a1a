"""Turns any even function into its group form and its low-rank form."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import numpy as np

from vsmodel.arrays import POLISHED, Array, Numbers, Shape, Sparse, flat, highest, ratio
from vsmodel.atoms import partial_svd, stacked_svd
from vsmodel.atoms.base import Hessian, Proximable, Row
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.group_penalty import GroupPenalty
from vsmodel.atoms.partial_svd import Shrink, Subspace, Triplets, singular_values
from vsmodel.atoms.separable import Separable
from vsmodel.atoms.spectral_hessian import SpectralHessian

# The work of a full SVD, for each product of the sides and the shorter one.
SVD_WORK = 20.0
# A tiny matrix of a stack costs as much as if its shorter side were so much longer.
STACKED_SVD_SIDE = 30
# A prox with this step is a projection onto the domain, which for a penalty needs no SVD.
NO_STEP = 1e-300


class Groups:
    """A partition of an array's entries: along some axes, or by one integer label per entry."""

    def __init__(
        self, shape: Shape, axes: tuple[int, ...] | None = None, labels: Array | None = None
    ) -> None:
        self.shape, self.axes = shape, axes
        self.labels = np.zeros(0, np.intp) if labels is None else labels
        if axes is None:
            self.out_shape: Shape = (int(self.labels.max()) + 1,)
        else:
            self.out_shape = tuple(size for axis, size in enumerate(shape) if axis not in axes)

    def norms(self, z: Array) -> Array:
        if self.axes is None:
            return np.sqrt(np.bincount(np.ravel(self.labels), np.ravel(z * z)))
        every = list(range(len(self.shape)))
        return np.sqrt(np.einsum(z, every, z, every, [axis for axis in every if axis not in self.axes]))

    def spread(self, per_group: Array) -> Array:
        return per_group[self.labels] if self.axes is None else np.expand_dims(per_group, self.axes)

    def membership(self) -> Array:
        """Each entry's group, both as flat positions."""
        return flat(self.spread(np.arange(math.prod(self.out_shape)).reshape(self.out_shape)), self.shape)

    def unit_columns(self, z: Array) -> Sparse:
        """A column for each group, along z's entries in it."""
        import scipy.sparse as sp

        norms, member = self.norms(z), self.membership()
        units = np.ravel(ratio(z, self.spread(norms)))
        return sp.csr_array((units, member, np.arange(member.size + 1)), (member.size, norms.size))

    def as_rows(self, z: Array) -> Array:
        """A row for each group. They must lie along axes."""
        assert self.axes is not None
        return np.moveaxis(z, self.axes, range(-len(self.axes), 0)).reshape(math.prod(self.out_shape), -1)

    def from_rows(self, rows: Array) -> Array:
        assert self.axes is not None
        moved = rows.reshape(*self.out_shape, *(self.shape[axis] for axis in self.axes))
        return np.moveaxis(moved, range(-len(self.axes), 0), self.axes)


class Lift(Proximable):
    def __init__(self, inner: Proximable, inner_size: int, size: int) -> None:
        self.inner = inner
        self.rho, self.is_constraint = inner.rho, inner.is_constraint
        self.slope = inner.slope * math.sqrt(inner_size / size)

    @property
    def innermost(self) -> Proximable:
        return self.inner.innermost

    @property
    def is_nonnegative(self) -> bool:
        return self.inner.is_nonnegative

    @property
    def is_homogeneous(self) -> bool:
        return self.inner.is_homogeneous

    def dilated(self, factor: float) -> Proximable:
        lift = copy.copy(self)
        lift.inner = self.inner.dilated(factor)
        return lift


class Grouped(Lift):
    """`inner` of the groups' Euclidean norms."""

    def __init__(self, inner: Proximable, groups: Groups) -> None:
        super().__init__(inner, math.prod(groups.out_shape), math.prod(groups.shape))
        self.groups, self.has_conic_form = groups, inner.has_conic_form

    @property
    def along_axes(self) -> tuple[Separable, tuple[int, ...]] | None:
        scalar, axes = self.inner.entrywise, self.groups.axes
        return (scalar, axes) if scalar and axes else None

    @property
    def groupwise(self) -> GroupPenalty | None:
        radial, shape = self.inner.entrywise, self.groups.out_shape
        if radial is None:
            return None
        radial = radial.rearranged(lambda value: flat(value, shape))
        return GroupPenalty(Separable(), radial, self.groups.membership(), math.prod(shape))

    def towards(self, other: Proximable, shares: Array) -> Callable[[Row], Proximable] | None:
        inner = self.inner.towards(other.inner, shares) if isinstance(other, Grouped) else None
        return inner and (lambda row: Grouped(inner(row), self.groups))

    def dual_scale(self, y: Array) -> float:
        return self.inner.dual_scale(self.groups.norms(y))

    def majoriser(self, z: Array) -> Proximable | None:
        inner = self.inner.majoriser(self.groups.norms(z))
        return inner and Grouped(inner, self.groups)

    def conic(self, program: ConicProgram, z: Rows, shape: Shape) -> None:
        self.inner.conic(program, program.norms(z, self.groups.membership()), self.groups.out_shape)

    def value(self, z: Array) -> float:
        return self.inner.value(self.groups.norms(z))

    def prox(self, v: Array, step: Numbers) -> Array:
        norms = self.groups.norms(v)
        return v * self.groups.spread(ratio(self.inner.prox(norms, step), norms))

    def subgradient(self, v: Array, nearest: Array, step: Numbers) -> Array:
        norms = self.groups.norms(v)
        slopes = self.inner.subgradient(norms, self.groups.norms(nearest), step)
        return v * self.groups.spread(ratio(slopes, norms))

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        import scipy.sparse as sp

        norms = self.groups.norms(v)
        radial = self.inner.envelope_hessian(norms, step, convexify)
        shrunk = np.ravel(ratio(self.inner.subgradient(norms, self.inner.prox(norms, step), step), norms))
        tangential = np.where(np.ravel(norms) > 0, shrunk, radial.diagonal)
        member = self.groups.membership()
        vectors = self.groups.unit_columns(v)
        coefficients = radial.diagonal - tangential
        if radial.vectors is not None:
            vectors = sp.hstack([vectors, vectors @ radial.vectors], "csr")
            coefficients = np.concatenate([coefficients, radial.coefficients])
        return Hessian(tangential[member], vectors, coefficients)


class Spectral(Lift):
    """`inner` of the singular values, largest first, of a matrix or of each in a stack."""

    has_explicit_hessian, is_spectral = False, True

    def __init__(self, inner: Proximable, shape: Shape, weighted: bool = False) -> None:
        super().__init__(inner, min(shape[-2:]), math.prod(shape[-2:]))
        side = min(shape[-2:]) + STACKED_SVD_SIDE * (len(shape) > 2)
        self.shape, self.prox_work = shape, SVD_WORK * side * math.prod(shape)
        # The right singular vectors that the last prox kept, if they were few.
        self._kept: Array | None = None
        if weighted:
            # Rising weights make a concave kink wherever two singular values meet.
            self.rho = math.inf

    def value(self, z: Array) -> float:
        return self.inner.value(singular_values(z))

    def dual_scale(self, y: Array) -> float:
        # A gradient is largest along the singular vectors that its prox keeps, and that value alone matters.
        if self.inner.entrywise and self._kept is not None and (top := partial_svd.norm_bound(y, self._kept)):
            return self.inner.dual_scale(np.full(min(self.shape), top))
        return self.inner.dual_scale(partial_svd.rough_singular_values(y))

    def subgradient(self, v: Array, nearest: Array, step: Numbers) -> Array:
        if self.rho < math.inf or not np.isfinite(v).all():
            return super().subgradient(v, nearest, step)
        # The steps of a prox that may jump are so short that they would magnify the rounding of the SVD.
        return stacked_svd.with_values(v, lambda s: self.inner.subgradient(s, self.inner.prox(s, step), step))

    @staticmethod
    def is_noise(values: Array) -> Array:
        return values <= POLISHED * values.max()

    def snapped(self, z: Array) -> Array:
        if not np.isfinite(z).all():
            return z
        values = singular_values(z)
        is_noise = self.is_noise(values)
        if not values[is_noise].any():
            return z
        return stacked_svd.with_values(z, lambda found: np.where(is_noise, 0.0, found))

    @property
    def of_singular_values(self) -> Proximable | None:
        return self.inner if len(self.shape) == 2 else None

    def prox(self, v: Array, step: Numbers) -> Array:
        if not np.isfinite(v).all():
            return v
        if highest(step) <= NO_STEP and self.inner.entrywise and not self.inner.bounded:
            return v.copy()
        if v.ndim > 2:
            return stacked_svd.with_values(v, lambda values: self.inner.prox(values, step))
        found = self._triplets(v, lambda values: self.inner.prox(values, step))
        shrunk = self.inner.prox(np.pad(found.values, (0, min(v.shape) - found.values.size)), step)
        rank = int(np.count_nonzero(shrunk))
        self._kept = found.right[:rank].copy() if rank and partial_svd.is_worthwhile(v.shape, rank) else None
        return self._rebuilt(found, shrunk)

    def _triplets(self, v: Array, shrink: Shrink) -> Triplets:
        return partial_svd.surviving_triplets(v, shrink)

    def _rebuilt(self, found: Triplets, values: Array) -> Array:
        return found.rebuilt(values)

    def tracking(self, start: Array) -> Proximable | None:
        if len(self.shape) > 2:
            return None
        # One huge value beside tiny ones shows whether the prox lowers the rank at all.
        probe = np.append(1e100, np.full(min(self.shape) - 1, 1e-100))
        fits = partial_svd.is_worthwhile(self.shape) and self.inner.prox(probe, 1.0)[-1] == 0
        return _TrackingSpectral(self, start) if fits else None

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        return SpectralHessian(self.inner, v, step, convexify).hessian()


class _TrackingSpectral(Spectral):
    """Its dilations are copies that share the subspace and the last prox."""

    def __init__(self, exact: Spectral, start: Array) -> None:
        super().__init__(exact.inner, exact.shape)
        self.rho, self.prox_work = exact.rho, 0.0
        self.subspace, self.last = Subspace(start), [np.zeros(0), np.zeros(0)]

    def _triplets(self, v: Array, shrink: Shrink) -> Triplets:
        return self.subspace.triplets(v, shrink)

    def _rebuilt(self, found: Triplets, values: Array) -> Array:
        self.last[:] = found.rebuilt(values), values
        return self.last[0].copy()

    def value(self, z: Array) -> float:
        matrix, values = self.last
        return self.inner.value(values) if np.array_equal(z, matrix) else super().value(z)
