"""The loop around sweeps through a Gram matrix, for entries and groups alike.

A module of loops that imports it defines `_sweep`, and imports `momentum_weight` too.
"""

from __future__ import annotations

from typing import Any

from vsmodel.kernels.formulas import momentum_weight

# Gives the sweep's squared length, and its product with the move since the sweep before.
_sweep: Any = None


def inertial_sweeps(
    model: Any, state: Any, order: Any, numbers: Any, most: int, enough: float, streak: int
) -> Any:
    """`streak` counts the sweeps since the inertia was last dropped. A negative one asks for no inertia and a
    shuffled order instead. Returns the sweeps done, the last one's squared length, the streak, and whether
    the steps have grown.
    """
    # Squared steps above these multiples of the least may mean that the inertia is unstable. The caller then
    # checks the objective: after the last sweep, or at once.
    suspicious, runaway = 2.0, 100.0
    # Sweeps in a fixed order turn the error, which a long streak's inertia amplifies. So after so many sweeps
    # a streak ends unless the inertia adds a tenth to the step, along that step.
    young, aligned = 4, 1.1
    x, gradient, old_x, old_gradient = state[0], state[1], state[3], state[4]
    done, change, least, draw = 0, 0.0, 1e300, 1 + int(order[0])
    while done < most:
        weight = momentum_weight(max(streak - 1, 0))
        for j in range(len(x)):
            x[j], old_x[j] = x[j] + weight * (x[j] - old_x[j]), x[j]
        # The gradient is affine in x, so it extrapolates at no cost.
        for j in range(len(gradient)):
            gradient[j], old_gradient[j] = gradient[j] + weight * (gradient[j] - old_gradient[j]), gradient[j]
        for i in range(len(order) if streak < 0 else 0):
            # Park and Miller's generator.
            draw = draw * 48271 % 2147483647
            order[i], order[draw % (i + 1)] = order[draw % (i + 1)], order[i]
        change, along = _sweep(model, state, order, numbers)
        done, least = done + 1, min(least, change)
        if streak >= 0:
            streak = streak + 1 if along > (aligned * change if streak >= young else 0.0) else 0
        if not change > enough or (streak > 0 and change > runaway * least):
            break
    return done, change, streak, change > suspicious * least
