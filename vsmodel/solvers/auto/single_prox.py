"""A model that is one prox is solved by that prox, which is the global minimiser."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, lowest, varies
from vsmodel.problem.problem import Problem
from vsmodel.solvers.protocol import Iterate, Iterates, Run


def uncoupled_curvature(problem: Problem) -> list[Array] | None:
    """Each block's curvature, if the smooth terms are squared distances that its direct term can absorb."""
    if problem.composite:
        return None
    curvatures: list[Array] = [0.0] * len(problem.blocks)
    for term in problem.smooth:
        only = term.affine.only_part() if term.affine and term.is_quadratic else None
        if only is None:
            return None
        i, operator = only
        gain = operator.gram_spectrum("") if not varies(term.weight) else None
        if gain is None and operator.diagonal is None:
            return None
        curvatures[i] = curvatures[i] + 2 * term.weight * (operator.diagonal**2 if gain is None else gain)
    for block, curvature in zip(problem.blocks, curvatures, strict=True):
        if lowest(curvature) <= 0 or (block.direct and not block.direct.separable and np.ptp(curvature) > 0):
            return None
    return curvatures


def single_prox(problem: Problem, start: Iterate, run: Run) -> Iterates:
    curvatures = uncoupled_curvature(problem)
    assert curvatures is not None
    steps = problem.join(
        [np.broadcast_to(1 / c, b.shape) for c, b in zip(curvatures, problem.blocks, strict=True)]
    )
    centre = -steps * problem.smooth_gradient(np.zeros(problem.size))[1]
    yield Iterate(problem.prox(centre, steps), [], check=True, polished=True)
