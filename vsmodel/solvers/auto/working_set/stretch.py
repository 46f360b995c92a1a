"""A stretch of a path on folded data. Each value is only a subproblem, and all are then examined together."""

from __future__ import annotations

import math
import time

import numpy as np

from vsmodel.arrays import Array, inner
from vsmodel.kernels import coordinate_loops
from vsmodel.kernels.cache import kernel
from vsmodel.problem.stack import Stack
from vsmodel.solvers.auto.working_set.factor import Factor
from vsmodel.solvers.auto.working_set.rounds import AIM
from vsmodel.solvers.auto.working_set.subproblem import EntrySubproblem, Quadratic, extrapolated
from vsmodel.solvers.certificate.stacked import examine_stack
from vsmodel.solvers.certificate.tolerances import WELL_CONDITIONED
from vsmodel.solvers.driver import Outcome
from vsmodel.solvers.history import History
from vsmodel.solvers.protocol import Iterate, Run


def solve_stretch(stack: Stack, x: Array, run: Run) -> list[Outcome]:
    """From the answer x at the value before, up to the first value that earns no certificate this way."""
    began, points, factor = time.perf_counter(), np.tile(x, (len(stack.penalties), 1)), Factor()
    grams, pull = stack.gram[None], 2 * stack.weight * (stack.offset @ stack.matrix)
    shuffled, loose = False, None
    strides = np.diff(stack.shares).tolist()
    for row, (penalty, ridge) in enumerate(zip(stack.penalties, np.array(stack.ridges), strict=True)):
        if row > 1 and not penalty.rho:
            x = extrapolated(penalty, points[row - 2], x, strides[row - 1] / strides[row - 2])
        quadratic = Quadratic(x, stack.gram @ x + pull + ridge * x, ridge, shuffled)
        loops = kernel(coordinate_loops, prox=penalty.prox_code())
        part = EntrySubproblem(penalty, quadratic, loops, run, factor)
        residual = stack.matrix @ x + stack.offset
        loose = part.leaning(grams) if loose is None else loose
        # The squared step that a force of the usual size causes in one entry.
        unit = 2 * stack.weight * inner(residual, residual) / stack.rows
        x = points[row] = part.solve(grams, loose, [], unit * (AIM * run.tol) ** 2, False)
        shuffled = part.shuffled
        if run.expired():
            return []
    kept = Factor()

    def decrement_of(shifts: Array, net: Array) -> float:
        return inner(net, kept.solve(net)) if kept.fit(stack.gram, shifts) > WELL_CONDITIONED else math.inf

    examined = list(examine_stack(stack, points, run.tol, decrement_of))
    seconds, outcomes = (time.perf_counter() - began) / len(points), []
    for point, (certificate, finding) in zip(points, examined, strict=False):
        history = History()
        history.record(1, seconds=seconds, objective=certificate.objective, residual=certificate.residual)
        outcomes.append(
            Outcome("converged", Iterate(point, []), certificate, finding, 1, history.columns, "", run.tol)
        )
    return outcomes
