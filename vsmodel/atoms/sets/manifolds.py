"""Spheres and orthonormal matrices. They are not convex, but their distance is smooth near them."""

from __future__ import annotations

import copy
import math

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, ratio, spread
from vsmodel.atoms.base import Hessian, Proximable
from vsmodel.atoms.lifts import SVD_WORK, Groups
from vsmodel.atoms.separable import Separable
from vsmodel.atoms.sets.cardinality import Cardinality

# The modulus of a set seen from nearby: it limits no step, and still says that the set is not convex.
NEARBY_RHO = 1e-200


class Manifold(Proximable):
    rho = math.inf
    is_constraint = surrounds_zero = True

    def on_support(self, x: Array) -> Proximable:
        """Itself: around a point on it, the envelope's Hessian holds its curvature times the multiplier."""
        nearby = copy.copy(self)
        nearby.rho = NEARBY_RHO
        return nearby


class Sphere(Manifold):
    """Each group has the norm `radius`.

    On a sphere, the prox of a positively homogeneous term is its usual one, rescaled. So the set takes in
    signs and an l1 penalty as `entries`, and a limit on each group's nonzeros as `sparsity`.
    """

    def __init__(
        self,
        groups: Groups,
        radius: Numbers,
        entries: Separable | None = None,
        sparsity: Cardinality | None = None,
    ) -> None:
        self.groups, self.radius, self.sparsity = groups, radius, sparsity
        self.entries = entries or Separable()
        self.is_constraint, self.slope = self.entries.is_constraint, self.entries.slope

    @property
    def bounded(self) -> bool:
        return True

    @property
    def is_nonnegative(self) -> bool:
        return True

    def domain(self) -> Proximable:
        return Sphere(self.groups, self.radius, self.entries.domain(), self.sparsity)

    def value(self, z: Array) -> float:
        return self.entries.value(z)

    def dilated(self, factor: float) -> Proximable:
        sparsity = self.sparsity and self.sparsity.dilated(factor)
        return Sphere(self.groups, self.radius, self.entries, sparsity) if sparsity else self

    def on_support(self, x: Array) -> Proximable:
        if self.sparsity is None:
            return super().on_support(x)
        zeros = self.sparsity.on_support(x)
        entries = self.entries.with_bounds(zeros.lower, zeros.upper)
        return Sphere(self.groups, self.radius, entries).on_support(x)

    def _direction(self, v: Array, step: Numbers) -> Array:
        shrunk = self.entries.prox(v, step)
        return self.sparsity.prox(shrunk, step) if self.sparsity else shrunk

    def prox(self, v: Array, step: Numbers) -> Array:
        direction = self._direction(v, step)
        norms = self.groups.norms(direction)
        if not np.all(norms):
            direction = np.where(self.groups.spread(norms == 0), self._best_axes(v, step), direction)
            norms = self.groups.norms(direction)
        return direction * self.groups.spread(ratio(self.radius, norms))

    def _best_axes(self, v: Array, step: Numbers) -> Array:
        """Where the prox leaves nothing of a group, its best point has a single entry."""
        entries, member = self.entries, self.groups.membership()
        signs = np.where((entries.upper > 0) & ((v >= 0) | (entries.lower == 0)), 1.0, -1.0)
        gains = np.where(entries.lower < entries.upper, signs * v - step * entries.slopes, -math.inf)
        order = np.lexsort((-np.ravel(gains), member))
        axes = np.zeros(v.size)
        axes[order[np.unique(member[order], return_index=True)[1]]] = 1.0
        return signs * axes.reshape(v.shape)

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        direction = self._direction(v, step)
        gain = np.asarray(ratio(self.radius, self.groups.norms(direction)))
        gain = spread(np.minimum(gain, 1.0) if convexify else gain, self.groups.out_shape)
        passes = self.entries.curvature(direction) < math.inf
        passes = passes & (direction != 0) if self.sparsity else passes
        diagonal = np.ravel(1 - passes * self.groups.spread(gain)) / step
        return Hessian(diagonal, self.groups.unit_columns(direction), np.ravel(gain) / step)


class Orthonormal(Manifold):
    """QᵀQ = I, for a matrix that is not wide. The projection is the polar factor."""

    has_explicit_hessian = False

    def __init__(self, shape: Shape) -> None:
        self.prox_work = SVD_WORK * min(shape) * math.prod(shape)

    def prox(self, v: Array, step: Numbers) -> Array:
        if not np.isfinite(v).all():
            return v
        left, _, right = np.linalg.svd(v, full_matrices=False)
        return left @ right

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        left, values, right = np.linalg.svd(np.nan_to_num(v), full_matrices=False)
        values = np.maximum(values, 1.0) if convexify else values
        turning, leaving = ratio(1.0, values[:, None] + values), ratio(1.0, values)

        def product(direction: Array) -> Array:
            rotated = direction.reshape(v.shape) @ right.T
            core = left.T @ rotated
            followed = left @ (turning * (core - core.T)) + (rotated - left @ core) * leaving
            return (direction - np.ravel(followed @ right)) / step

        # The stiff directions are few, and a preconditioner does better to leave them out.
        return Hessian(np.full(v.size, np.mean(np.abs(1 - leaving)) / step), product=product)
