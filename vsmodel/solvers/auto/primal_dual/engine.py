"""Composite terms at any size: Chambolle and Pock's primal-dual hybrid gradient, with balanced steps.

The step is taken in NumPy for any operators, or by one generated kernel for stencils over a grid.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from functools import partial

from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.held import short_blocks
from vsmodel.solvers.auto.primal_dual.balance import Balance
from vsmodel.solvers.auto.primal_dual.checks import Checks
from vsmodel.solvers.auto.primal_dual.division import Division, divide
from vsmodel.solvers.auto.primal_dual.fused_step import FusedStep
from vsmodel.solvers.auto.primal_dual.plain_step import PlainStep
from vsmodel.solvers.auto.primal_dual.shifted_step import ShiftedStep, divide_held
from vsmodel.solvers.auto.primal_dual.step import Step
from vsmodel.solvers.protocol import Iterate, Iterates, Run

# The usual number of iterations.
STEPS = 2000
# A nonconvex penalty keeps the primal steps short, which is slow along the null space of a fit.
NONCONVEX_STEPS = 10_000
# A dense matrix reaches every unknown at once, where differences pass news on from neighbour to neighbour.
DENSE_STEPS = 400
# The kernel's work at one point of the grid, for each channel and for each tap.
PER_CHANNEL, PER_TAP = 15.0, 1.5
# The work of loading Numba, which a small image does not repay, and the interpreter's share of a step.
LOADING, BATCHED_OVERHEAD = 1e9, costs.OVERHEAD / 40


def _iterate(
    make_step: Callable[[Problem, Iterate], Step], problem: Problem, start: Iterate, run: Run
) -> Iterates:
    with closing(make_step(problem, start)) as step:
        balance, checks = Balance(step, problem.is_convex, run.tol), Checks(problem, step, run)
        iterations = shown = 0
        while not balance.at_rest or shown < iterations:
            end = shown + min(run.stride, step.batch)
            pause = int(min(balance.next_epoch, checks.closing))
            iterations += step.advance(min(end, pause) - iterations, run.expired)
            shortfall = checks.measure(iterations) if iterations >= pause else None
            check, certificate = checks.is_due(iterations, shortfall), None
            if check is not False or iterations >= end or balance.at_rest or run.expired():
                certificate = yield Iterate(*step.point(), iterations - shown, check, losses=step.losses())
                shown = iterations
            if certificate:
                checks.record(iterations, certificate)
                balance.record(iterations, certificate)
            balance.observe(iterations, shortfall)


def _plain_cost(problem: Problem, measured: bool) -> Cost | None:
    fits = problem.composite and problem.is_weakly_convex and problem.has_convex_loss
    is_dense = not any(op.sparse for term in problem.composite for op in term.affine.parts.values())
    return Cost(2 * costs.gradient_work(problem), DENSE_STEPS if is_dense else STEPS) if fits else None


def _fused_cost(problem: Problem, measured: bool) -> Cost | None:
    if not (division := problem.remembered(divide_held) if short_blocks(problem) else divide(problem)):
        return None
    is_alone = len(division.inside) == len(division.splits) and all(term.function for term in problem.smooth)
    outside = BATCHED_OVERHEAD if is_alone else costs.gradient_work(problem) / 2
    steps = STEPS if problem.is_convex or is_alone else NONCONVEX_STEPS
    return Cost(kernel_work(division, problem.size) + outside, steps, LOADING)


def _fused_step(problem: Problem, start: Iterate) -> Step:
    return ShiftedStep(problem, start) if short_blocks(problem) else FusedStep(problem, start)


def kernel_work(division: Division, unknowns: int) -> float:
    channels = [taps for stencil in division.inside for taps in stencil.channels]
    per_point = sum(PER_CHANNEL + PER_TAP * len(taps) for taps in channels)
    return PER_CHANNEL * unknowns + per_point * math.prod(division.grid)


SPLITTING = Engine(
    "primal-dual splitting",
    "it needs only products with the operators, and takes exact block steps where structure allows",
    _plain_cost,
    partial(_iterate, PlainStep),
)
FUSED = Engine(
    "fused primal-dual",
    "its terms are stencils over one grid, so every tap, prox and update runs in one generated kernel",
    _fused_cost,
    partial(_iterate, _fused_step),
    compiled=True,
)
