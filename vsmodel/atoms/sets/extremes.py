"""The largest entry, the largest magnitude and the l1 ball. All three cut an array at one level."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, nonzeros
from vsmodel.atoms.base import Hessian, Proximable
from vsmodel.atoms.conic import ConicProgram, Rows


def water_level(values: Array, volume: Numbers) -> float:
    """The level above which the values sum to `volume`."""
    ordered = np.sort(values, axis=None)[::-1]
    return float(np.max((np.cumsum(ordered) - volume) / np.arange(1, ordered.size + 1)))


def _mean_of(signs: Array) -> Array:
    """A unit column along the nonzero entries of `signs`."""
    return np.reshape(signs, (-1, 1)) / math.sqrt(max(nonzeros(signs), 1))


class Largest(Proximable):
    """weight * max(z), or with `absolute` the infinity norm."""

    has_conic_form = True

    def __init__(self, weight: float, size: int, absolute: bool) -> None:
        self.weight, self.absolute = weight, absolute
        self.slope = weight / math.sqrt(size)

    @property
    def is_nonnegative(self) -> bool:
        return self.absolute

    def dual_scale(self, y: Array) -> float:
        return self.weight / max(float(np.abs(y).sum()), self.weight) if self.absolute else 0.0

    def conic(self, program: ConicProgram, z: Rows, shape: Shape) -> None:
        program.add_cost(self.weight / z.size * program.above([z, -z] if self.absolute else [z], shared=True))

    def value(self, z: Array) -> float:
        return self.weight * float(np.max(np.abs(z) if self.absolute else z))

    def prox(self, v: Array, step: Numbers) -> Array:
        if not self.absolute:
            return np.minimum(v, water_level(v, step * self.weight))
        level = max(water_level(np.abs(v), step * self.weight), 0.0)
        return np.clip(v, -level, level)

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        nearest = self.prox(v, step)
        if self.absolute and not np.any(nearest):
            return Hessian(np.full(np.size(v), 1 / step))
        signs = np.ravel(np.sign(v - nearest))
        return Hessian(np.abs(signs) / step, _mean_of(signs), np.array([-1 / step]))


class L1Ball(Proximable):
    is_constraint = has_conic_form = True

    def __init__(self, radius: float) -> None:
        self.radius = self.l1_radius = radius

    def dual_scale(self, y: Array) -> float:
        return 1.0

    def conic(self, program: ConicProgram, z: Rows, shape: Shape) -> None:
        program.nonnegative.append(self.radius - program.above([z, -z]).total())

    def prox(self, v: Array, step: Numbers) -> Array:
        level = max(water_level(np.abs(v), self.radius), 0.0)
        return v - np.clip(v, -level, level)

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        if np.sum(np.abs(v)) <= self.radius:
            return Hessian(np.zeros(np.size(v)))
        signs = np.ravel(np.sign(self.prox(v, step)))
        return Hessian((1 - np.abs(signs)) / step, _mean_of(signs), np.array([1 / step]))
