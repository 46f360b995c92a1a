"""Functions of a complex matrix A + iB, through the real matrix [[A, -B], [B, A]].

That one is semidefinite or orthonormal just when the complex one is, and has each singular value twice. The
prox of such a function keeps its form, so the real atoms serve as they are.
"""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape
from vsmodel.atoms.base import Hessian, Proximable
from vsmodel.atoms.calculus import Rotated
from vsmodel.atoms.lifts import Lift
from vsmodel.operators.pairs import RealForm


def of_real_form(function: Proximable, shape: Shape) -> Proximable:
    """The function of a real matrix twice as long and wide, on the pair of a complex one of that shape."""
    return Rotated(function, RealForm(shape), math.sqrt(2), 0.0)


class Doubled(Lift):
    """`inner` of values that each stand twice in a row."""

    def __init__(self, inner: Proximable) -> None:
        super().__init__(inner, 1, 4)
        self.rho = inner.rho / 2

    def value(self, z: Array) -> float:
        return self.inner.value(z[..., ::2])

    def dual_scale(self, y: Array) -> float:
        return self.inner.dual_scale(2 * y[..., ::2])

    def prox(self, v: Array, step: Numbers) -> Array:
        return np.repeat(self.inner.prox(v[..., ::2], step / 2), 2, -1)

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        single = self.inner.envelope_hessian(v[..., ::2], step / 2, convexify)

        def product(direction: Array) -> Array:
            return np.repeat(single.apply(direction[::2] + direction[1::2]) / 4, 2)

        return Hessian(np.repeat(single.diagonal / 2, 2), product=product)
