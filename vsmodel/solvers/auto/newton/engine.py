"""Any weakly convex problem whose Hessian can be factored: the method of multipliers with semismooth Newton
steps (Li, Sun and Toh, 2018). Its iterations are slow and few, and blind to conditioning.

A nonconvex loss gets a trust region in place of the line search. Terms like l0 keep the zeros that they have.
"""

from __future__ import annotations

import math
from dataclasses import replace

from vsmodel.arrays import inner
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.newton.trust_region import TrustRegion
from vsmodel.solvers.protocol import Iterate, Iterates, Run
from vsmodel.solvers.steps.hessian import JITTER, MATRIX_FREE
from vsmodel.solvers.steps.lagrangian import Lagrangian
from vsmodel.solvers.steps.newton import NewtonSteps

# The usual number of steps, without and with envelopes, and the gradients' worth of other work in each.
SMOOTH_STEPS, NONSMOOTH_STEPS, GRADIENTS_PER_STEP = 25, 40, 8
# Active constraints and the kinks of differences are found almost one by one: a step per row, up to this.
MOST_STEPS_FOR_ROWS = 100
MOST_STEPS_PER_ROUND = 60
# Damping starts here and never exceeds it. It falls after a full step, and rises after a short one.
MOST_DAMPING, FULL_STEP, SHORT_STEP = 1e-4, 0.5, 0.05
# A round ends when a step promises less than this share of what the multipliers' update does.
ROUND_ACCURACY = 0.1
# Below this share of the terms' magnitudes, a promised decrease is rounding.
NEGLIGIBLE = 1e-22
# Envelopes are stiffened unless each round cuts their distance to this share.
WANTED_RATE = 0.05
# The engine gives up after this many rounds in a row in which nothing moves.
MOST_IDLE_ROUNDS = 3


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if problem.hard_terms:
        return None
    work = (problem.measured_factorisation if measured else problem.least_factorisation).least
    gradient = costs.gradient_work(problem)
    explicit = problem.size <= costs.MOST_PROBED_COLUMNS or all(
        f.has_explicit_hessian for f in problem.functions
    )
    if work > costs.AFFORDABLE or not explicit:
        work = MATRIX_FREE[1] / 2 * gradient
    # A nonconvex Hessian is often factored in vain, and a trust region tries several dampings.
    work *= 1 if problem.is_convex else 2 if problem.has_convex_loss else 4
    rows = sum(
        term.affine.size
        for term in problem.composite
        if term.function.bounded or not any(op.holds_data for op in term.affine.parts.values())
    )
    steps = NONSMOOTH_STEPS + min(rows, MOST_STEPS_FOR_ROWS) if problem.functions else SMOOTH_STEPS
    return Cost(work + GRADIENTS_PER_STEP * gradient, steps)


def _follows(problem: Problem) -> bool:
    """Continuation and alternating steps find better basins, and prox steps never leave a loss's domain."""
    if not problem.is_weakly_convex or any(step.is_product for term in problem.smooth for step in term.steps):
        return True
    is_program = problem.is_convex and all(term.is_quadratic for term in problem.smooth)
    is_fit = not problem.has_convex_loss and all(f.rho == 0 and f.separable for f in problem.functions)
    return bool(problem.functions) and not (problem.composite or is_program or is_fit)


class _LineSearch(NewtonSteps):
    damping = MOST_DAMPING

    def step(self) -> float:
        """Returns what the Newton step promised, or inf if it was cut short, or zero if x did not move."""
        direction, _ = self.direction(self.damping, JITTER)
        promised = -inner(self.lagrangian.gradient, direction)
        length = self.take(direction)
        if length > FULL_STEP:
            self.damping /= 10 * max(length, 1.0)
        elif length < SHORT_STEP:
            self.damping = min(max(4 * self.damping, 1e-30), MOST_DAMPING)
        return promised if FULL_STEP < length < 1 / FULL_STEP else math.inf if length else 0.0


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    problem = problem.on_support(start.x)
    if not problem.is_weakly_convex:
        return
    lagrangian = Lagrangian(problem, start, run.warm)
    steps = _LineSearch(lagrangian, run) if problem.has_convex_loss else TrustRegion(lagrangian, run)
    anchor, in_round, idle = lagrangian.x, 0, 0
    while idle < MOST_IDLE_ROUNDS:
        pairs = zip(lagrangian.envelopes, lagrangian.slopes, strict=True)
        if not problem.has_convex_loss and sum(envelope.reinforce(slope) for envelope, slope in pairs):
            lagrangian.move_to(anchor)
        promised, in_round = steps.step(), in_round + 1
        floor = NEGLIGIBLE * lagrangian.magnitude
        is_solved = promised <= max(ROUND_ACCURACY * lagrangian.pending, floor)
        if lagrangian.envelopes and not is_solved and in_round < MOST_STEPS_PER_ROUND:
            yield replace(lagrangian.iterate(), check=False, settled=False)
            continue
        idle = idle + 1 if is_solved and lagrangian.pending <= floor else 0
        yield replace(lagrangian.iterate(), check=True, final=idle == 1)
        if lagrangian.envelopes:
            # The easier the round was, the stiffer the next can be.
            lagrangian.update_multipliers(
                WANTED_RATE, 5.0 if in_round <= 6 else 2.0 if in_round < 25 else 1.0
            )
        anchor, in_round = lagrangian.x, 0


NEWTON = Engine(
    "Newton",
    "second-order steps make conditioning harmless, and multipliers remove the envelopes' bias",
    _cost,
    _iterate,
    follows=_follows,
)
