"""Minimises over a few short unknowns by BFGS, with the long ones solved for exactly at each trial."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from vsmodel.arrays import Array, flat, norm
from vsmodel.deadline import heed
from vsmodel.solvers.auto.held import Held, gram, solved

# The search ends once each force is this share of its size, or after so many trials for each unknown.
ACCURACY, MOST_TRIALS = 1e-12, 40
# A step is taken once the slope along it is within this share of the first. It grows by this factor at most.
FLATTER, MOST_GROWTH = 0.5, 30.0
# A trial keeps this share of the interval away from its ends.
MARGIN = 0.1


class Profile:
    """`long_part` minimises the held problem, whose smooth terms are squared distances."""

    def __init__(
        self, held: Held, x: Array, long_part: Callable[[], Array], expired: Callable[[], bool]
    ) -> None:
        self.held, self.x, self.long_part, self.expired = held, x.copy(), long_part, expired
        self.terms = {term.affine: term for term in held.inner.smooth if term.affine in held.shifts}
        self.hessian = np.zeros((held.places.size,) * 2) + held.own_hessian
        for affine, shift in held.shifts.items():
            self.hessian += gram(shift.images, flat(self.terms[affine].steepest, affine.shape))
        self.lengths = sum(np.sqrt(gram(shift.images, 1.0).diagonal()) for shift in held.shifts.values())

    def _gradient(self, c: Array) -> tuple[Array, bool]:
        """With whether it counts as zero."""
        heed(self.expired)
        held = self.held
        held.hold(c)
        parts, self.x[held.places] = held.inner.split(self.long_part()), c
        held.place(parts, self.x)
        slopes = {affine: self.terms[affine].slope(affine(parts)) for affine in held.shifts}
        gradient, size = held.force(self.x, slopes.__getitem__), sum(map(norm, slopes.values()))
        return gradient, bool(np.all(np.abs(gradient) <= ACCURACY * size * self.lengths))

    def minimiser(self) -> Array:
        """The last trial, so that the long part's multipliers belong to it."""
        c, trials = self.x[self.held.places], MOST_TRIALS * self.held.places.size
        gradient, is_done = self._gradient(c)
        while not is_done and trials > 0:
            step = -solved(self.hessian, gradient)
            if not (first := float(gradient @ step)) < 0 or np.array_equal(c + step, c):
                break
            length, low, high = 1.0, (0.0, first), (math.inf, 0.0)
            while True:
                (new, is_done), trials = self._gradient(c + length * step), trials - 1
                slope = float(new @ step)
                if is_done or trials <= 0 or not abs(slope) > -FLATTER * first:
                    break
                low, high = ((length, slope), high) if slope < 0 else (low, (length, slope))
                length = _next_length(first, low, high)
            if slope > first:
                change = new - gradient
                self.hessian += np.outer(change, change) / (length * (slope - first))
                self.hessian += np.outer(gradient, gradient) / first
            c, gradient = c + length * step, new
        return self.x.copy()


def _next_length(first: float, low: tuple[float, float], high: tuple[float, float]) -> float:
    """By the secant of the slopes, given the lengths and slopes on either side of their zero."""
    if high[0] == math.inf:
        return low[0] / max(1 - low[1] / first, 1 / MOST_GROWTH)
    return low[0] + (high[0] - low[0]) * min(max(low[1] / (low[1] - high[1]), MARGIN), 1 - MARGIN)
