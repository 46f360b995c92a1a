"""A sweep in rounds of a few iterations, with momentum from one round to the next.

A split model settles along its support at a rate of the loss's curvature over the coupling's, which a
concave penalty lowers further. Momentum takes the square root of that ratio and leaves each step as it is.
"""

from __future__ import annotations

import math

from vsmodel.arrays import Array, inner, norm
from vsmodel.problem.problem import Problem
from vsmodel.solvers.paper.sweep import Sweep
from vsmodel.solvers.steps.momentum import Momentum

# Enough iterations for the swings of inertia and of the multipliers to die down, so that momentum follows
# only the slow drift.
ROUND = 10


class Rounds(Sweep):
    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.momentum = sweep, Momentum()
        self.batch, self.certificate_cost, self.can_rest = sweep.batch, sweep.certificate_cost, sweep.can_rest
        # Along an operator's weak directions, y and p swing for longer than a round, and momentum feeds that.
        parts = (term.affine.only_part() for term in sweep.problem.composite)
        self.may_swing = not all(part and part[1].gram_spectrum("") for part in parts)
        # The length of the last round's own move.
        self.move = 0.0
        self.penalise(sweep.problem)

    def penalise(self, problem: Problem) -> None:
        """Only between rounds."""
        self.problem = problem
        self.sweep.penalise(problem)
        self.momentum.restart()
        self.earlier = self.reached = self.origin = self._state()
        self.is_undone, self.undone, self.pause = False, 0, 0
        self.least_objective = self.least_move = math.inf

    def advance(self, count: int) -> None:
        end = self.count + count
        while self.count < end:
            if self.count % ROUND == 0:
                self._start_round()
            self.sweep.advance(min(end - self.count, ROUND - self.count % ROUND))
            self.count, self.known_slopes = self.sweep.count, self.sweep.known_slopes
            if self.count % ROUND == 0:
                self._end_round()

    def point(self) -> Array:
        return self.sweep.point()

    def multipliers(self) -> list[Array] | None:
        return self.sweep.multipliers()

    def _state(self) -> list[Array]:
        return [self.sweep.point(), *(self.sweep.multipliers() or ())]

    def _start_round(self) -> None:
        problem, weight = self.problem, self.momentum.weight
        self.origin = self.reached
        if weight:
            ahead = [
                now + weight * (now - then) for now, then in zip(self.reached, self.earlier, strict=True)
            ]
            if any(block.direct and block.direct.bounded for block in problem.blocks):
                ahead[0] = problem.project(ahead[0])
            # Beyond a logarithm's or a root's domain no step could be taken.
            doubtful = [term for term in problem.smooth if not term.is_quadratic]
            if not doubtful or math.isfinite(problem.trial_value(ahead[0], doubtful)):
                self.origin = ahead
        if self.origin is not self.reached or self.is_undone:
            self.sweep.restart(self.origin[0], self.origin[1:])

    def _end_round(self) -> None:
        state = self._state()
        back, is_judged = self.origin[0] - state[0], self.may_swing or not self.problem.composite
        self.move, value = norm(back), self.problem.objective(state[0]) if is_judged else -math.inf
        # Envelopes need not lower the objective as written, but their moves shrink unless they swing.
        if self.may_swing:
            has_gained = value < self.least_objective or self.move < self.least_move
            self.least_move = self.move if has_gained else self.least_move
            self.least_objective, value = (
                min(self.least_objective, value),
                -math.inf if has_gained else math.nan,
            )
        self.is_undone = not self.momentum.advance(inner(back, state[0] - self.reached[0]), value)
        if self.is_undone:
            # Where momentum keeps failing, it is tried ever more rarely.
            self.pause, self.undone = self.undone, self.undone + 1
            return
        self.earlier, self.reached = self.reached, state
        if self.pause:
            self.pause -= 1
            self.momentum.restart()
