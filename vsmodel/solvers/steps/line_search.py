"""Finds step lengths by trial: along a prox-gradient arc, and along a straight line."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from vsmodel.arrays import EPSILON, Array, Numbers, inner

# A step that promises less than this share of the value is judged by gradients, since values drown in
# rounding.
VISIBLE_DECREASE = 1e-10
# One failed trial raises the constant by a factor between these, and this many span the range of floats.
LEAST_RAISE, MOST_RAISE, MOST_RAISES = 1.5, 10.0, 400
# Armijo's share of the promised decrease, and Wolfe's share of the first slope.
SUFFICIENT, FLAT_ENOUGH = 1e-4, 0.1
MOST_TRIALS = 60
# A new trial keeps this share of the bracket away from its ends, and a bracket this narrow is closed.
MARGIN, NARROW = 0.05, 1e-3


def backtrack(
    take_step: Callable[[float], Array],
    value_at: Callable[[Array], float],
    gradient_at: Callable[[Array], tuple[float, Array]],
    origin: tuple[Array, float, Array],
    constant: float,
    metric: Numbers = 1.0,
) -> tuple[Array, float, float]:
    """Raises `constant` until the descent lemma holds for the step that it gives.

    `origin` is the point, its value and its gradient. Returns the new point, its value and the constant.
    """
    x, value, gradient = origin
    for _ in range(MOST_RAISES):
        moved = take_step(constant)
        move = moved - x
        allowed = constant * inner(metric * move, move) / 2
        if allowed > VISIBLE_DECREASE * abs(value) or not math.isfinite(allowed):
            new_value = value_at(moved)
            excess = new_value - value - inner(gradient, move)
        else:
            new_value, new_gradient = gradient_at(moved)
            excess = inner(new_gradient - gradient, move) / 2
            if math.isfinite(excess) and np.all(np.abs(move) <= 4 * EPSILON * np.abs(x)):
                excess = 0.0
        if excess <= allowed * (1 + 1e-9) and math.isfinite(allowed) and new_value < math.inf:
            return moved, new_value, constant
        constant = raised(constant, excess, allowed)
    return x, value, constant


def raised(constant: float, excess: float, allowed: float) -> float:
    """The next constant to try, after a step rose above its tangent by `excess`, which was not `allowed`."""
    known = allowed > 0 and math.isfinite(excess / allowed)
    return constant * (min(max(1.1 * excess / allowed, LEAST_RAISE), MOST_RAISE) if known else MOST_RAISE)


def line_search(
    evaluate: Callable[[float], tuple[float, float | None]],
    value: float,
    slope: float,
    noise: float,
    longest: float = 1.0,
    shortest: float = 0.0,
) -> float:
    """A length that lowers the value, to within `noise`; zero if there is none.

    `evaluate` gives the value and slope at a length. With slopes, which stay informative after values drown
    in rounding, the step is nearly exact. Without, it is the first of 1, 1/2, 1/4, ... that descends.
    """
    low, low_slope, high, high_slope = 0.0, slope, math.inf, math.nan
    length, last_side = 1.0, 0
    for _ in range(MOST_TRIALS):
        trial_value, trial_slope = evaluate(length)
        descends = trial_value <= value + SUFFICIENT * length * slope + noise
        if descends and (trial_slope is None or abs(trial_slope) <= FLAT_ENOUGH * abs(slope)):
            return length
        trial_slope = math.nan if trial_slope is None else trial_slope
        side = -1 if descends and -math.inf < trial_slope < 0 else 1
        # Halving the other end's slope keeps false position from creeping.
        if side < 0:
            low, low_slope, high_slope = length, trial_slope, high_slope / (2 if last_side < 0 else 1)
        else:
            high, high_slope, low_slope = length, trial_slope, low_slope / (2 if last_side > 0 else 1)
        last_side = side
        if low >= longest or high <= shortest or high - low <= NARROW * low:
            break
        if high == math.inf:
            length = min(length * (2 if length == 1 else 4), longest)
        else:
            share = low_slope / (low_slope - high_slope) if 0 < high_slope < math.inf else 0.5
            length = low + min(max(share, MARGIN), 1 - MARGIN) * (high - low)
    return low
