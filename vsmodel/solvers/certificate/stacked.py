"""The first-order test and the test on the support, for many rows of a stack together.

They leave out the floors for rounding and the forces of ridges, so a point that passes here passes in a run.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, dense, flat, spread, varies
from vsmodel.problem.stack import Stack
from vsmodel.solvers.certificate.residual import Certificate, has_exact_forces, prox_gradient
from vsmodel.solvers.certificate.support import leaving_entries
from vsmodel.solvers.certificate.tolerances import NEGLIGIBLE, TINY
from vsmodel.solvers.certificate.verdict import LOCAL_MINIMUM, OPTIMAL, Finding
from vsmodel.solvers.certificate.watch import RayWatch
from vsmodel.solvers.protocol import Iterate, Run


class Reached(NamedTuple):
    """A method's points in some rows, with what it has computed there. Each array has a row for each."""

    rows: Array
    x: Array
    # The loss's value, its slopes and the mean of its curvature.
    losses: Array
    slopes: Array
    curvatures: Array
    # Of the loss and the linear term, with a bound on each entry's error.
    gradient: Array
    error: Numbers
    # gᵀH⁻¹g or more on the free entries; inf unless H is safely definite.
    decrements: Array

    @staticmethod
    def blank(rows: Sequence[int], size: int, slopes: int, has_errors: bool) -> Reached:
        count = len(rows)
        losses, curvatures, decrements = np.empty((3, count))
        x, gradient, error = (
            np.zeros((count, size)),
            np.empty((count, size)),
            np.empty((count, size)) if has_errors else 0.0,
        )
        return Reached(
            np.array(rows), x, losses, np.empty((count, slopes)), curvatures, gradient, error, decrements
        )

    def first(self, count: int) -> Reached:
        return Reached._make(values[:count] if varies(values) else values for values in self)


def _forces(stack: Stack, slopes: Array) -> Array:
    """The size of the loss's and the linear term's forces on each entry."""
    problem, squares = stack.problem, slopes**2
    forces, sizes = np.zeros((len(slopes), problem.size)), np.sqrt(squares.mean(axis=1))
    for i, operator in problem.smooth[stack.loss].maps[0].parts.items():
        own = forces[:, problem.blocks[i].place]
        if has_exact_forces(operator):
            own[:] = np.sqrt(squares @ dense(operator.matrix()) ** 2)
        else:
            np.outer(
                sizes / math.sqrt(operator.folded_rows),
                flat(operator.column_norms, operator.in_shape),
                out=own,
            )
    return forces if problem.linear is None else forces + np.abs(problem.linear)


def examine_stack(stack: Stack, points: Reached, run: Run) -> Iterator[tuple[Certificate, Finding] | None]:
    """For each point; None if it fails."""
    problem, rows, shape, tol = stack.problem, points.rows, points.x.shape, run.tol
    assert problem.design is not None
    lengths, whole = problem.design.terms[stack.loss].column_norms, stack.penalty(rows[:, None])
    # Most entries are held at zero in all rows, whatever the errors and Newton's step could add.
    force = np.outer(np.sqrt(2 * points.decrements * points.curvatures), lengths)
    force += points.error
    force += whole.pull_from_zero(points.gradient)
    is_open = ~whole.is_held(points.x, force)
    index = np.flatnonzero(is_open.any(axis=0)) if is_open.any() else np.arange(1)

    def opened(values: Numbers) -> Array:
        return spread(values, shape).take(index, 1)

    all_forces = _forces(stack, points.slopes)
    x, forces, penalty = opened(points.x), opened(all_forces), whole.rearranged(opened)
    ridges, linear = (
        stack.ridges[rows[:, None], index],
        0.0 if problem.linear is None else opened(problem.linear),
    )
    gradient = opened(points.gradient) + ridges * x
    # A user's penalty need not vanish at zero.
    is_zero_elsewhere = not np.any(whole.atom.value(np.float64(0), *whole.params))
    penalties = np.sum(penalty.values(x) if is_zero_elsewhere else whole.values(points.x), axis=1)
    values, gains = (points.losses, np.sum(ridges * x**2, axis=1) / 2, penalties), stack.gains[rows]
    objectives = stack.constants[rows] + gains * (sum(values) + np.sum(linear * x, axis=1))
    energies = gains * (np.sum(np.abs(values), axis=0) + np.sum(np.abs(linear * x), axis=1))

    errors = prox_gradient(penalty, x, gradient, forces)
    forces += 0.0 if penalty.is_constraint else np.abs(errors - gradient)
    squares, stationarities = (errors / np.maximum(forces, TINY)) ** 2, np.zeros(len(x))
    for first, last in pairwise(index.searchsorted(problem.design.terms[stack.loss].edges)):
        counts = np.maximum(np.count_nonzero(errors[:, first:last], axis=1), 1)
        stationarities = np.maximum(stationarities, np.sqrt(squares[:, first:last].sum(axis=1) / counts))

    diagonal = np.outer(points.curvatures, lengths[index] ** 2) + ridges
    is_free = spread(penalty.curvature(x), x.shape) < math.inf
    leaving = leaving_entries(penalty, x, gradient, diagonal, is_free, points.decrements[:, None])
    is_doubtful = np.logical_or.reduce(leaving | (opened(is_open) & (opened(points.error) > 0)), axis=1)
    # A convex model recedes at all values or at none, and the first has had a run.
    may_recede = problem.smooth[stack.loss].saturates and whole.rho > 0

    for k, decrement in enumerate((gains * points.decrements).tolist()):
        certificate = Certificate(
            objective=float(objectives[k]),
            stationarity=float(stationarities[k]),
            distances=[],
            violation=0.0,
            gradient=points.gradient[k],
            forces=all_forces[k],
            slack=0.0,
            energy=float(energies[k]),
            gross_energy=0.0,
            rounding=0.0,
        )
        fails = is_doubtful[k] or not (
            certificate.residual <= tol and decrement <= NEGLIGIBLE * certificate.allowance(tol)
        )
        if may_recede and not fails:
            fails = RayWatch(stack.problem_at(int(rows[k])), run).recedes(
                Iterate(points.x[k], []), certificate
            )
        yield (
            None
            if fails
            else (certificate, Finding(LOCAL_MINIMUM) if whole.rho else Finding(OPTIMAL, decrement))
        )
