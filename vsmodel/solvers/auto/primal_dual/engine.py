"""Composite terms at any size: Chambolle and Pock's primal-dual hybrid gradient, with balanced steps.

The step is taken in NumPy for any operators, or by one compiled loop for a penalty of an image gradient.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from functools import partial

from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.primal_dual import fused_step
from vsmodel.solvers.auto.primal_dual.balance import Balance
from vsmodel.solvers.auto.primal_dual.division import divide
from vsmodel.solvers.auto.primal_dual.plain_step import PlainStep
from vsmodel.solvers.auto.primal_dual.step import Step
from vsmodel.solvers.protocol import Iterate, Iterates, Run

# The usual number of iterations. The compiled loop is also over-relaxed.
PLAIN_STEPS, FUSED_STEPS = 2000, 1000
# The compiled loop's work for one pixel, and that of loading Numba, which a small image does not repay.
PER_PIXEL, LOADING = 150.0, 1e9
# The error falls about as the square of this over the iterations, so no certificate is worth making sooner.
EARLIEST = 0.4
# A dense matrix reaches every unknown at once, where differences pass news on from neighbour to neighbour.
DENSE_STEPS = 400


def _iterate(
    make_step: Callable[[Problem, Iterate], Step], problem: Problem, start: Iterate, run: Run
) -> Iterates:
    with closing(make_step(problem, start)) as step:
        balance, iterations = Balance(step, problem.is_convex), 0
        is_cheap = step.certificate_cost == 1 or run.warm
        next_check = 0 if is_cheap else EARLIEST / math.sqrt(max(run.tol, 1e-6))
        while not balance.at_rest:
            count = step.advance(min(run.stride, balance.next_epoch - iterations))
            iterations += count
            certificate = yield Iterate(*step.point(), count, None if iterations >= next_check else False)
            if certificate:
                next_check = iterations + min(step.certificate_cost, iterations)
            balance.observe(iterations, certificate.residual if certificate else None)


def _plain_cost(problem: Problem, measured: bool) -> Cost | None:
    fits = problem.composite and problem.is_weakly_convex and problem.has_convex_loss
    is_dense = not any(op.sparse for term in problem.composite for op in term.affine.parts.values())
    return Cost(2 * costs.gradient_work(problem), DENSE_STEPS if is_dense else PLAIN_STEPS) if fits else None


def _fused_cost(problem: Problem, measured: bool) -> Cost | None:
    if not (division := divide(problem)):
        return None
    is_alone = len(division.inside) == len(division.splits) and all(term.function for term in problem.smooth)
    outside = costs.OVERHEAD / 20 if is_alone else costs.gradient_work(problem) / 2
    return Cost(PER_PIXEL * problem.size + outside, FUSED_STEPS, LOADING)


SPLITTING = Engine(
    "primal-dual splitting",
    "it needs only products with the operators, and takes exact block steps where structure allows",
    _plain_cost,
    partial(_iterate, PlainStep),
)
FUSED = Engine(
    "fused primal-dual",
    "the composite term is a penalty of an image gradient, so stencil, prox and update run "
    "in one compiled loop",
    _fused_cost,
    partial(_iterate, fused_step.FusedStep),
    compiled=True,
)
