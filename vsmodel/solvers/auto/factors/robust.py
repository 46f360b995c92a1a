"""Losses such as Huber's, which are concave in the square, so that a weighted square lies above them."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, is_number, lowest, varies, weighted_sum
from vsmodel.atoms.separable import Separable
from vsmodel.problem.tape import SmoothTerm
from vsmodel.problem.tape_steps import Program

# A residual is taken to be at least this, so that slope over residual has its limit at zero.
SMALLEST = 1e-100
# The residuals at which that ratio must not rise, and the rise that counts as rounding.
PROBES, ROUNDING = np.append(SMALLEST, np.geomspace(1e-9, 1e9, 37)), 1e-9


class RobustLoss(NamedTuple):
    """sum(weight * f(gain * residual)). `program` gives f and its derivative."""

    program: Program
    weight: Numbers
    gain: Numbers = 1.0

    def majorised(self, residual: Array) -> tuple[float, Array]:
        """Its value, and the weights with which sum(weights * residual^2) / 2 touches it from above."""
        size = np.abs(residual if is_number(self.gain, 1) else self.gain * residual)
        values, slopes = self.program(np.maximum(size, SMALLEST, out=size))
        weights = np.divide(slopes, size, out=size)
        if not is_number(factor := self.weight * self.gain**2, 1):
            weights *= factor
        return weighted_sum(self.weight, values), weights

    def is_concave_in_the_square(self) -> bool:
        """Also even, rising, and one function for all entries. The certificate does not rely on this."""
        # Welsch's loss is a bell with a negative weight.
        last, sign = np.inf, -1.0 if lowest(self.weight) < 0 else 1.0
        if lowest(sign * self.weight) < 0:
            return False
        for size in PROBES:
            (value, slope), mirrored = self.program(size), self.program(-size)[0]
            share = sign * slope / size
            if varies(value) or not (value == mirrored and 0 <= share <= (1 + ROUNDING) * last):
                return False
            last = float(share)
        return bool(0 < sign * self.program(PROBES[0])[1] / SMALLEST < 1 / np.sqrt(SMALLEST))


def _of_atom(unit: Separable, z: Array) -> list[Array]:
    return [unit.atom.value(z, *unit.params), unit.atom.derivative(z, *unit.params)]


def robust_loss(term: SmoothTerm) -> RobustLoss | None:
    """The term's outer function, if it is one."""
    if term.outer is None:
        return None
    unit = term.unit
    # An atom's own formulas take a third of the passes of those that SymPy derives.
    is_atom = unit and not unit.shifted and is_number(unit.weight, 1)
    loss = RobustLoss(
        partial(_of_atom, unit) if unit and is_atom else term.outer.value_and_gradient, term.weight
    )
    with np.errstate(all="ignore"):
        return loss if loss.is_concave_in_the_square() else None
