"""Steps for a nonconvex loss: Levenberg-Marquardt as a trust region with Moré's scaling (1978).

The model is Gauss-Newton's while the objective falls fast, and Newton's once it does not. Steps bend with a
curved valley, by Transtrum and Sethna's geodesic acceleration (2012).
"""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import EPSILON, Array, inner, ratio
from vsmodel.problem.scales import curvature_diagonal
from vsmodel.solvers.protocol import Run
from vsmodel.solvers.steps.hessian import NewtonSystem
from vsmodel.solvers.steps.lagrangian import Lagrangian
from vsmodel.solvers.steps.newton import DEEPEST, NOISE, NewtonSteps

# The first radius, as a share of the start's own length, for each attempt.
FIRST_RADII = 0.2, 0.02, 0.003, 1.0
# A step is accepted above the first share of its predicted decrease, and the radius shrinks below the second
# and grows above the third.
ACCEPTED, POOR, GOOD = 1e-4, 0.25, 0.75
SHRINK, GROW = 0.25, 2.0
# Gauss-Newton gives way when a whole step gains less than this share of the objective.
SLOW = 0.05
# A step may miss the radius by this share, and that is sought with so many factorisations at most.
RADIUS_ACCURACY, MOST_FACTORISATIONS = 0.25, 25
MOST_REJECTIONS = 40
# An unknown's scaling falls by at most this factor per step, which keeps it from escaping onto a plateau.
MEMORY = 0.8
# A step is bent by at most this share of its length.
MOST_BENDING = 0.5


class TrustRegion(NewtonSteps):
    def __init__(self, lagrangian: Lagrangian, run: Run) -> None:
        super().__init__(lagrangian, run)
        # Only a loss of a nonlinear argument has a Gauss-Newton model worth using.
        doubtful = [trace for trace in lagrangian.traces if not trace.term.is_convex]
        self.is_fit = all(t.term.outer and not t.term.affine and np.all(t.curvature >= 0) for t in doubtful)
        self.gauss_newton = self.is_fit
        curvature = curvature_diagonal(lagrangian.problem, lagrangian.traces)
        self.scaling = np.where(curvature > 0, curvature, lagrangian.metric)
        # At first no unknown may change by a larger share of itself than the most sensitive one.
        squares = lagrangian.x**2
        self.scaling = np.maximum(self.scaling, ratio(float(np.max(self.scaling * squares)), squares))
        share = FIRST_RADII[run.attempt % len(FIRST_RADII)]
        self.radius = share * (self._length(lagrangian.x) or self._length(lagrangian.sizes))
        self.damping = 0.0

    def _length(self, direction: Array) -> float:
        return math.sqrt(inner(self.scaling * direction, direction))

    def step(self) -> float:
        """Returns what the Newton step promised, or inf if it was cut short, or zero if x did not move."""
        lagrangian = self.lagrangian
        self.scaling = np.maximum(
            MEMORY * self.scaling, curvature_diagonal(lagrangian.problem, lagrangian.traces)
        )
        system, value = self.system_here(self.gauss_newton), lagrangian.value
        for _ in range(MOST_REJECTIONS):
            direction = self._within_radius(system)
            slope, length = inner(lagrangian.gradient, direction), self._length(direction)
            predicted = (self.damping * length**2 - slope) / 2
            if not slope < 0 or np.all(np.abs(direction) <= 4 * EPSILON * np.abs(lagrangian.x)):
                break
            lagrangian.aim(direction + self._bend(system, direction) if self.gauss_newton else direction)
            reached, new_slope = lagrangian.along(1.0)
            gain = value - reached if math.isfinite(new_slope) else -math.inf
            if predicted < NOISE * lagrangian.magnitude and abs(gain) < NOISE * lagrangian.magnitude:
                gain = -(slope + new_slope) / 2
            if not gain > POOR * predicted:
                self.radius = SHRINK * min(self.radius, length)
            elif gain > GOOD * predicted:
                self.radius = max(self.radius, GROW * length)
            if gain > ACCEPTED * predicted:
                lagrangian.advance(1.0)
                is_whole = self.damping * length**2 < -SLOW * slope
                self.gauss_newton = self.is_fit and not (is_whole and gain < SLOW * lagrangian.magnitude)
                return -slope if is_whole else math.inf
            # A kink is no fault of the model: the step goes as far as the kink, and the radius stays.
            if lagrangian.envelopes and (share := self.take(direction, longest=1.0)):
                self.radius = max(self.radius, share * length, length / 2)
                return math.inf
        self.radius = max(self.radius, math.sqrt(EPSILON) * self._length(lagrangian.x))
        return 0.0

    def _bend(self, system: NewtonSystem, direction: Array) -> Array:
        """The correction that undoes, as far as it can, what the step's residuals owe to their curvature."""
        problem, force = self.lagrangian.problem, np.zeros(direction.size)
        moves, moved = problem.split(direction), problem.split(self.lagrangian.x + direction)
        for trace in self.lagrangian.traces:
            if trace.term.outer and not trace.term.affine:
                missed = trace.term.at(moved).argument - trace.argument - trace.changes(moves)[-1]
                trace.add_adjoint(trace.curvature * missed, problem.split(force))
        bend = system.solve(-force, self.damping * self.scaling, self.run.expired)
        is_small = bend is not None and self._length(bend) <= MOST_BENDING * self._length(direction)
        return bend if bend is not None and is_small else 0 * direction

    def _within_radius(self, system: NewtonSystem) -> Array:
        """The damping that puts the step on the boundary, by Newton's method on 1 / length (Hebden's)."""
        gradient = self.lagrangian.gradient
        low, high = 0.0, math.inf
        steepest = self._length(gradient / self.scaling) / self.radius
        direction, damping = -gradient / self.scaling / (steepest or 1.0), max(self.damping / 10, DEEPEST)
        self.damping = steepest
        for _ in range(MOST_FACTORISATIONS):
            found = system.solve(-gradient, damping * self.scaling, self.run.expired)
            precondition = system.factor(damping * self.scaling)
            if found is None or precondition is None:
                low, guess = damping, max(10 * damping, 1e-3 * steepest, 1e-9)
            else:
                length = self._length(found)
                if length <= (1 + RADIUS_ACCURACY) * self.radius:
                    direction, self.damping, high = found, damping, damping
                    if length >= (1 - RADIUS_ACCURACY) * self.radius or damping <= max(DEEPEST, 2 * low):
                        break
                else:
                    low = damping
                scaled = self.scaling * found
                rate = inner(scaled, precondition(scaled))
                guess = damping + (length / self.radius - 1) * length**2 / rate if rate > 0 else 10 * damping
            if not low < guess < high:
                guess = math.sqrt(low * high) if high < math.inf else 10 * low
            damping = max(guess, DEEPEST)
            if self.run.expired():
                break
        return direction
