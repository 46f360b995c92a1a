"""Moreau envelopes with a multiplier inside: g_mu(Ax + c + mu p)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vsmodel.arrays import Array
from vsmodel.atoms.base import Proximable
from vsmodel.operators.affine import Affine


@dataclass
class Envelope:
    """Updating the multiplier to the envelope's gradient removes the bias without driving mu to zero."""

    function: Proximable
    affine: Affine
    mu: Array
    multiplier: Array

    def shifted(self, parts: Sequence[Array]) -> Array:
        return self.affine(parts) + self.mu * self.multiplier

    def at(self, shifted: Array) -> tuple[float, Array]:
        return self.function.envelope(shifted, self.mu)

    def pending(self, gradient: Array) -> float:
        """Twice what updating the multiplier would gain: the squared gap, in units of the objective."""
        return float(np.sum(self.mu * (gradient - self.multiplier) ** 2))
