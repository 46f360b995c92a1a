"""Damped semismooth Newton steps on the augmented Lagrangian, for the engine and for the certificate."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import EPSILON, Array, inner
from vsmodel.solvers.protocol import Run
from vsmodel.solvers.steps.hessian import JITTER, NewtonSystem
from vsmodel.solvers.steps.lagrangian import Lagrangian
from vsmodel.solvers.steps.line_search import line_search

# The least damping, as a share of the diagonal: any less, and rounding in the gradient would lead far astray.
DEEPEST = 1e-22
# Shares of the diagonal that are added in turn, until the Hessian can be factored.
JITTERS = (0.0, 1e-9, 1e-6, 1.0)
# A flat stretch is crossed by extending the step, up to this many times.
LONGEST = 64.0
# A step below this length is blocked, and is extended by this factor at a time.
BLOCKED, OVERRUN = 1e-2, 4.0
# Values are known to this share of the terms' magnitudes.
NOISE = 1e-13


class NewtonSteps:
    def __init__(self, lagrangian: Lagrangian, run: Run, factored: bool | None = None) -> None:
        self.lagrangian, self.run, self.factored = lagrangian, run, factored
        self.system: NewtonSystem | None = None

    def system_here(self, convexify: bool) -> NewtonSystem:
        """The last one, with its factorisation, if nothing has changed."""
        system = NewtonSystem(self.lagrangian, convexify, self.factored)
        if not (self.system and system.equals(self.system)):
            self.system = system
        return self.system

    def direction(self, damping: float, jitter: float = DEEPEST) -> tuple[Array, Array]:
        """The direction, and the diagonal that was added for it.

        `damping` is a multiple of the problem's natural metric, and `jitter` one of the Hessian's diagonal.
        """
        lagrangian, metric = self.lagrangian, self.lagrangian.metric
        for convexify in (True,) if lagrangian.problem.is_convex else (False, True):
            system = self.system_here(convexify)
            # Where nothing curves, the metric stands in for the diagonal.
            scale = np.where(system.diagonal > 0, system.diagonal, metric)
            for least in JITTERS if convexify else JITTERS[:-1]:
                shift = damping * metric + max(jitter, 0.0 if convexify else least) * scale
                found = system.solve(
                    -lagrangian.gradient, shift, self.run.expired, max(least, JITTER) * scale
                )
                if found is not None:
                    return found, shift
        return -lagrangian.gradient / metric, metric

    def take(
        self, direction: Array, longest: float = LONGEST, shortest: float = 0.0, tolerance: float = 0.0
    ) -> float:
        """Moves along the direction, and returns the length. That is zero if x stays as it is.

        A step that a kink blocks at once goes on while the value has not risen by more than `tolerance`. The
        next one then knows all the kinks that are near, and does not meet them one by one.
        """
        lagrangian, before = self.lagrangian, self.lagrangian.x
        slope = inner(lagrangian.gradient, direction)
        if not slope < 0:
            return 0.0
        lagrangian.aim(direction)
        length = line_search(
            lagrangian.along, lagrangian.value, slope, NOISE * lagrangian.magnitude, longest, shortest
        )
        while tolerance and 0 < length < BLOCKED:
            if not lagrangian.along(OVERRUN * length)[0] <= lagrangian.value + tolerance:
                break
            length *= OVERRUN
        lagrangian.advance(length)
        return length if np.any(np.abs(lagrangian.x - before) > 4 * EPSILON * np.abs(before)) else 0.0
