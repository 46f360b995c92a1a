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
    x = np.zeros(problem.size) if problem.linear is None else problem.linear.copy()
    parts = problem.split(x)
    for term in problem.smooth:
        assert term.affine is not None
        term.affine.add_adjoint(spread(term.slope(np.asarray(term.affine.offset)), term.affine.shape), parts)
    for i, (block, curvature) in enumerate(zip(problem.blocks, problem.least_curvatures, strict=True)):
        step = 1 / curvature
        parts[i] *= -step
        if block.direct:
            parts[i] = block.direct.prox(parts[i], step if block.direct.separable else lowest(step))
    yield Iterate(problem.join(parts) if len(parts) > 1 else np.ravel(parts[0]), [], check=True)


SINGLE_PROX = Engine(
    "one prox", "the smooth part is a squared distance, so the prox is the global minimiser", _cost, _iterate
)
