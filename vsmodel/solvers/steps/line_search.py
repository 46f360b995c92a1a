"""A gradient step whose length is found by trial, for terms without a Lipschitz bound."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from vsmodel.arrays import Array, inner


def backtrack(
    take_step: Callable[[float], Array],
    value_at: Callable[[Array], float],
    gradient_at: Callable[[Array], tuple[float, Array]],
    origin: tuple[Array, float, Array],
    constant: float,
    metric: Array = 1.0,
) -> tuple[Array, float, float]:
    """Raises `constant` until the descent lemma holds for the step that it gives.

    `origin` is the point, its value and its gradient. Returns the new point, its value and the constant.
    """
    x, value, gradient = origin
    for _ in range(400):
        moved = take_step(constant)
        move = moved - x
        allowed = constant * inner(metric * move, move) / 2
        if allowed > 1e-10 * abs(value) or not math.isfinite(allowed):
            new_value = value_at(moved)
            bend = new_value - value - inner(gradient, move)
        else:
            # Values now differ by little more than rounding, but gradients still tell.
            new_value, new_gradient = gradient_at(moved)
            bend = inner(new_gradient - gradient, move) / 2
            if math.isfinite(bend) and np.all(np.abs(move) <= 1e-15 * np.abs(x)):
                bend = 0.0
        if bend <= allowed * (1 + 1e-9) and math.isfinite(allowed) and new_value < math.inf:
            return moved, new_value, constant
        constant *= (
            min(max(1.1 * bend / allowed, 1.5), 10.0)
            if allowed > 0 and math.isfinite(bend / allowed)
            else 10.0
        )
    return x, value, constant
