"""The method of multipliers: each nonsmooth term is replaced by its Moreau envelope g_mu(Ax + c + mu p).

Updating p to the envelope's gradient removes the bias without driving mu to zero.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import EPSILON, Array, Numbers, inner, ratio, rms, varies
from vsmodel.atoms.base import Hessian, Proximable
from vsmodel.operators.affine import Affine
from vsmodel.problem.scales import Scales

# An envelope is never so stiff that rounding in its argument shows in more of the multiplier's digits.
MULTIPLIER_ACCURACY = 1e-9
# Nor is it stiffened by more than this in all. A multiplier below NEGLIGIBLE of its expected size is zero.
MOST_STIFFENING, NEGLIGIBLE = 1e16, 1e-6
# A constraint violated by this many times its argument's size is being overpowered by a concave loss.
OVERPOWERED, REINFORCEMENT = 3.0, 10.0


class Envelope:
    def __init__(
        self,
        function: Proximable,
        affine: Affine,
        mu: Numbers,
        multiplier: Array,
        scales: Scales,
        softness: float = 1.0,
    ) -> None:
        """It starts with `softness` times the natural `mu`."""
        self.function, self.affine, self.mu, self.multiplier = function, affine, softness * mu, multiplier
        self._natural_mu, self._usual_parts = mu, scales.parts
        self._last_distance = self._farthest = math.inf

    def nearest(self, z: Array) -> Array:
        return self.function.prox(z + self.mu * self.multiplier, self.mu)

    def at(self, z: Array, exact: bool = False) -> tuple[float, Array]:
        """The augmented Lagrangian's term and its gradient. An `exact` gradient is free of z's rounding."""
        shifted = z + self.mu * self.multiplier
        nearest = self.function.prox(shifted, self.mu)
        gradient = (
            self.function.subgradient(shifted, nearest, self.mu) if exact else (shifted - nearest) / self.mu
        )
        return self.function.value(nearest) + inner(z - nearest, self.multiplier + gradient) / 2, gradient

    def hessian(self, z: Array, convexify: bool, release_idle: bool = False) -> Hessian:
        shifted = z + self.mu * self.multiplier
        if not (release_idle and self.function.entrywise):
            return self.function.envelope_hessian(shifted, self.mu, convexify)
        # An entry at the very edge of a stiff piece leaves it by the slightest nudge.
        nudge = NEGLIGIBLE * self.affine.row_sizes(self._usual_parts) * self.mu / self._natural_mu
        sides = (
            self.function.envelope_hessian(shifted + side, self.mu, convexify) for side in (nudge, -nudge)
        )
        return Hessian(np.minimum(*(side.diagonal for side in sides)))

    def pending(self, gradient: Array) -> float:
        """Twice what updating the multiplier would gain: the squared distance, in units of the objective."""
        return float(np.sum(self.mu * (gradient - self.multiplier) ** 2))

    def update(self, gradient: Array, parts: Sequence[Array], wanted_rate: float, stiffening: float) -> None:
        """Also stiffens the envelope, if the argument approaches its prox more slowly than is wanted."""
        distance = rms((gradient - self.multiplier) * self.mu / np.sqrt(self._natural_mu))
        self.multiplier = gradient
        if not wanted_rate or distance > wanted_rate * self._last_distance:
            self.stiffen(stiffening, parts)
        self._last_distance = distance

    def stiffen(self, factor: float, parts: Sequence[Array]) -> None:
        root = np.sqrt(self._natural_mu)
        expected = rms(self.affine.row_sizes(self._usual_parts) / root)
        force: Numbers = max(rms(self.multiplier * root), NEGLIGIBLE * expected) / root
        sizes: Numbers = self.affine.row_sizes(parts)
        if varies(root):
            force = np.maximum(force, np.abs(self.multiplier))
        else:
            sizes = rms(sizes)
        least = np.maximum(
            ratio(EPSILON * sizes, MULTIPLIER_ACCURACY * force), self._natural_mu / MOST_STIFFENING
        )
        self.mu = np.minimum(self.mu, np.maximum(self.mu / factor, least))

    def reinforce(self, gradient: Array) -> bool:
        """Stiffens a constraint that the iterates are running through, and says whether it did."""
        if not self.function.bounded or np.all(self.mu * MOST_STIFFENING < self._natural_mu):
            return False
        distance = rms(self.mu * (gradient - self.multiplier))
        if self._farthest == math.inf:
            self._farthest = OVERPOWERED * max(distance, self.affine.typical_size(self._usual_parts))
        if distance <= self._farthest:
            return False
        self.mu = self.mu / REINFORCEMENT
        return True
