"""A path on folded data, where each value is only a subproblem."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import Array, dense, flat, inner, spread
from vsmodel.kernels import coordinate_loops
from vsmodel.kernels.cache import kernel
from vsmodel.problem.stack import Stack
from vsmodel.solvers.auto.working_set.factor import Factor
from vsmodel.solvers.auto.working_set.follower import MOST_READ, SWEEPS_PER_STEP, Stretch
from vsmodel.solvers.auto.working_set.rounds import AIM
from vsmodel.solvers.auto.working_set.subproblem import EntrySubproblem, Quadratic, extrapolated
from vsmodel.solvers.certificate.stacked import Reached
from vsmodel.solvers.certificate.tolerances import WELL_CONDITIONED
from vsmodel.solvers.protocol import Run


def is_folded(stack: Stack) -> bool:
    return _rows_folded(stack) > 1


def _rows_folded(stack: Stack) -> float:
    """How many rows of the data each row of the loss stands for."""
    return min(operator.folded_rows for operator in stack.problem.smooth[stack.loss].maps[0].parts.values())


def follow_folded(stack: Stack, rows: Sequence[int], x: Array, run: Run) -> Stretch:
    problem, term = stack.problem, stack.problem.smooth[stack.loss]
    assert problem.design is not None
    columns, curvature = problem.design.terms[stack.loss], 2 * float(term.weight)
    matrix, offset = dense(columns.at(np.arange(x.size))), flat(term.maps[0].offset, columns.shape)
    linear, count = 0.0 if problem.linear is None else problem.linear, _rows_folded(stack) * columns.rows
    grams, pull = (curvature * (matrix.T @ matrix))[None], curvature * (offset @ matrix) + linear
    rows = rows[: math.ceil(MOST_READ / (SWEEPS_PER_STEP * x.size**2))]
    points: list[Array] = []
    factor, shuffled, loose = Factor(), False, None
    loops = kernel(coordinate_loops, prox=stack.penalty(0).prox_code())
    for row in rows:
        penalty = stack.penalty(row)
        if len(points) > 1 and not penalty.rho:
            x = extrapolated(penalty, points[-2], x, stack.stride_ratio(row))
        ridge, residual = stack.ridges[row].copy(), matrix @ x + offset
        quadratic = Quadratic(x, grams[0] @ x + pull + ridge * x, ridge, shuffled)
        part = EntrySubproblem(penalty, quadratic, loops, run, factor)
        loose = part.leaning(grams) if loose is None else loose
        # The squared step that a force of the usual size causes in one entry.
        unit = curvature * inner(residual, residual) / count
        x, shuffled = part.solve(grams, loose, [], unit * (AIM * run.tol) ** 2, False), part.shuffled
        points.append(x)
        if run.expired():
            break

    x, reached = np.array(points), np.array(rows[: len(points)])
    residuals, ridges, penalty = x @ matrix.T + offset, stack.ridges[reached], stack.penalty(reached[:, None])
    squares, gradient = np.sum(residuals**2, axis=1), curvature * (residuals @ matrix) + linear
    bends, nets = (
        spread(penalty.curvature(x), x.shape) + ridges,
        gradient + ridges * x + penalty.derivative(x),
    )
    decrements = [
        inner(net, factor.solve(net)) if factor.fit(grams[0], shifts) > WELL_CONDITIONED else math.inf
        for shifts, net in zip(bends, nets, strict=True)
    ]
    curvatures = np.full(len(x), curvature)
    found = Reached(
        reached,
        x,
        curvature * squares / 2,
        curvature * residuals,
        curvatures,
        gradient,
        0.0,
        np.array(decrements),
    )
    return Stretch(found, [1] * len(x), False)
