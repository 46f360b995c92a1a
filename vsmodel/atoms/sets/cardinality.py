"""At most so many nonzero entries."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.separable import box


class Cardinality(Proximable):
    """l0(z) <= count, with optional bounds that contain zero."""

    rho = math.inf
    is_constraint = True
    separable = True

    def __init__(self, count: int, lower: Numbers = -math.inf, upper: Numbers = math.inf) -> None:
        self.count, self.lower, self.upper = count, lower, upper

    def prox(self, v: Array, step: Numbers) -> Array:
        clipped = np.clip(v, self.lower, self.upper)
        gain = np.ravel(clipped * (2 * v - clipped) * (np.min(step) / step))
        kept = np.argsort(-gain, kind="stable")[: self.count]
        out = np.zeros(np.shape(v))
        out.flat[kept] = np.ravel(clipped)[kept]
        return out

    def dilated(self, factor: float) -> Proximable:
        return Cardinality(int(self.count / factor), self.lower, self.upper)

    def on_support(self, x: Array) -> Proximable:
        return box(np.where(x == 0, 0.0, self.lower), np.where(x == 0, 0.0, self.upper))
