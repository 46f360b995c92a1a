"""Squared distances plus direct terms: one proximal step, which lands on the global minimiser."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import lowest, spread
from vsmodel.problem.costs import gradient_work
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.protocol import Iterate, Iterates, Run


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if problem.composite or not all(term.squared_distance for term in problem.smooth):
        return None
    for block, curvature in zip(problem.blocks, problem.least_curvatures, strict=True):
        if lowest(curvature) <= 0 or (block.direct and not block.direct.separable and np.ptp(curvature) > 0):
            return None
    return Cost(gradient_work(problem), 1)


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    pairs = zip(problem.least_curvatures, problem.blocks, strict=True)
    steps = problem.join([spread(1 / curvature, block.shape) for curvature, block in pairs])
    centre = -steps * problem.smooth_gradient(np.zeros(problem.size))[1]
    yield Iterate(problem.prox(centre, steps), [], check=True)


SINGLE_PROX = Engine(
    "one prox", "the smooth part is a squared distance, so the prox is the global minimiser", _cost, _iterate
)
