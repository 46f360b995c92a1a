"""At most so many nonzero entries."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, Numbers, flat
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.lifts import Groups
from vsmodel.atoms.separable import Separable, box


class Cardinality(Proximable):
    """l0(z) <= count, with optional bounds that contain zero. With `groups`, each of them has its count."""

    rho = math.inf
    is_constraint = True
    separable = True

    def __init__(
        self,
        count: Numbers,
        lower: Numbers = -math.inf,
        upper: Numbers = math.inf,
        groups: Groups | None = None,
    ) -> None:
        self.count, self.lower, self.upper, self.groups = count, lower, upper, groups

    def prox(self, v: Array, step: Numbers) -> Array:
        clipped = np.clip(v, self.lower, self.upper)
        groups = self.groups or Groups(np.shape(v), tuple(range(np.ndim(v))))
        gain = groups.as_rows(clipped * (2 * v - clipped) * (np.min(step) / step))
        kept = np.empty(gain.shape, bool)
        is_early = np.arange(1, gain.shape[1] + 1) <= flat(self.count, groups.out_shape)[:, None]
        np.put_along_axis(kept, np.argsort(-gain, axis=1, kind="stable"), is_early, 1)
        return np.where(groups.from_rows(kept), clipped, 0.0)

    def dilated(self, factor: float) -> Cardinality:
        return Cardinality(self.count / factor, self.lower, self.upper, self.groups)

    def on_support(self, x: Array) -> Separable:
        return box(np.where(x == 0, 0.0, self.lower), np.where(x == 0, 0.0, self.upper))

    def majoriser(self, z: Array) -> Separable:
        return self.on_support(z)
