"""The roots of many falling functions at once, for proxes that have no formula."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vsmodel.arrays import EPSILON, Array

# A bracket grows or shrinks by this factor, so that MOST_STEPS of them cross the range of floats.
GROWTH, MOST_STEPS = 16.0, 250
# Every so many steps bisect, which bounds the work where the secant crawls.
BISECT_EVERY = 4


def positive_root(falling: Callable[[Array], Array], guess: Array) -> Array:
    """Where each entry of the function crosses zero; zero if it starts below. By the Illinois method.

    The function ends the search for an entry by returning exactly zero.
    """
    with np.errstate(all="ignore"):
        low = np.zeros(np.shape(guess))
        above = falling(low)
        if not np.any(above > 0):
            return low
        high = np.where(above > 0, guess, 0.0)
        below = np.where(above > 0, falling(high), 0.0)
        for _ in range(MOST_STEPS):
            if not np.any(short := below > 0):
                break
            low, above = np.where(short, high, low), np.where(short, below, above)
            high = np.where(short, GROWTH * high, high)
            below = np.where(short, falling(high), below)
        moved = np.zeros(low.shape)
        for count in range(1, MOST_STEPS):
            if not np.any(is_open := (below < 0) & (high - low > 4 * EPSILON * high)):
                break
            secant = low + (high - low) * (above / (above - below))
            trusted = (secant > low) & (secant < high) & (count % BISECT_EVERY > 0)
            trial = np.where(trusted, secant, np.where(low > 0, (low + high) / 2, high / GROWTH))
            value = falling(trial)
            rises, falls = is_open & (value > 0), is_open & ~(value > 0)
            above = np.where(rises, value, np.where(moved < 0, above / 2, above))
            below = np.where(falls, value, np.where(moved > 0, below / 2, below))
            low, high = np.where(rises, trial, low), np.where(falls, trial, high)
            moved = 1.0 * rises - falls
        return high
