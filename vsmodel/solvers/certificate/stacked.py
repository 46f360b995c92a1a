"""The first-order test and the test on the support, for many rows of a stack together.

They leave out the floors for rounding and the forces of ridges, and take the worst entry where a single run
takes each block's mean. So a point that passes here passes there.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, average, magnitude, spread, varies
from vsmodel.atoms.separable import Separable
from vsmodel.problem.problem import Problem
from vsmodel.problem.stack import Stack
from vsmodel.problem.tape import SmoothTerm
from vsmodel.solvers.certificate.residual import Certificate, _force_sizes, prox_gradient
from vsmodel.solvers.certificate.support import leaving_entries
from vsmodel.solvers.certificate.tolerances import NEGLIGIBLE, TINY
from vsmodel.solvers.certificate.verdict import LOCAL_MINIMUM, OPTIMAL, Finding
from vsmodel.solvers.certificate.watch import RayWatch
from vsmodel.solvers.protocol import Iterate, Run


class Reached(NamedTuple):
    """A method's points in some rows, with what it has computed there. Each array has a row for each."""

    rows: Array
    x: Array
    # The loss's value, and the mean of its curvature.
    losses: Array
    curvatures: Array
    # Of the loss and the linear term: the gradient, a bound on each entry's error, and `loss_forces`.
    gradient: Array
    error: Numbers
    forces: Array
    # gᵀH⁻¹g or more on the free entries; inf unless H is safely definite.
    decrements: Array


def loss_forces(problem: Problem, term: SmoothTerm, slope: Array) -> Array:
    """The size of the loss's and the linear term's forces on each entry."""
    forces = np.zeros(problem.size) if problem.linear is None else np.abs(problem.linear)
    for i, operator in term.maps[0].parts.items():
        forces[problem.blocks[i].place] += np.ravel(_force_sizes(operator, slope, 0.0))
    return forces


def examine_stack(stack: Stack, points: Reached, run: Run) -> Iterator[tuple[Certificate, Finding]]:
    """For the points before the first that fails."""
    problem, rows, shape, tol = stack.problem, points.rows, points.x.shape, run.tol
    assert problem.design is not None
    lengths, whole = problem.design.terms[stack.loss].column_norms, stack.penalty(rows[:, None])
    # Most entries are held at zero in all rows, whatever the errors and Newton's step could add.
    force = np.outer(np.sqrt(2 * points.decrements * points.curvatures), lengths)
    force += points.error
    force += whole.pull_from_zero(points.gradient)
    is_open = ~whole.is_held(points.x, force)
    index = np.flatnonzero(is_open.any(axis=0))

    def opened(values: Numbers) -> Array:
        return spread(values, shape).take(index, 1)

    x, forces, penalty = opened(points.x), opened(points.forces), whole.rearranged(opened)
    ridges, linear = stack.ridges[rows[:, None], index], 0.0 if problem.linear is None else opened(problem.linear)
    gradient = opened(points.gradient) + ridges * x
    # A user's penalty need not vanish at zero.
    is_zero_elsewhere = not np.any(whole.atom.value(np.float64(0), *whole.params))
    penalties = np.sum(penalty.values(x) if is_zero_elsewhere else whole.values(points.x), axis=1)
    values, gains = (points.losses, np.sum(ridges * x**2, axis=1) / 2, penalties), stack.gains[rows]
    objectives = stack.constants[rows] + gains * (sum(values) + np.sum(linear * x, axis=1))
    energies = gains * (np.sum(np.abs(values), axis=0) + np.sum(np.abs(linear * x), axis=1))

    errors = prox_gradient(penalty, x, gradient, forces)
    forces += 0.0 if penalty.is_constraint else np.abs(errors - gradient)
    stationarities = np.max(np.abs(errors) / np.maximum(forces, TINY), axis=1, initial=0.0)

    diagonal = np.outer(points.curvatures, lengths[index] ** 2) + ridges
    is_free = spread(penalty.curvature(x), x.shape) < math.inf
    leaving = leaving_entries(penalty, x, gradient, diagonal, is_free, points.decrements[:, None])
    is_doubtful = (leaving | (opened(is_open) & (opened(points.error) > 0))).any(axis=1)
    # A convex model recedes at all values or at none, and the first has had a run.
    may_recede = problem.smooth[stack.loss].saturates and whole.rho > 0

    for k, decrement in enumerate((gains * points.decrements).tolist()):
        certificate = Certificate(
            objective=float(objectives[k]),
            stationarity=float(stationarities[k]),
            distances=[],
            violation=0.0,
            gradient=points.gradient[k],
            forces=points.forces[k],
            slack=0.0,
            energy=float(energies[k]),
            gross_energy=0.0,
            rounding=0.0,
        )
        if is_doubtful[k] or not (certificate.residual <= tol and decrement <= NEGLIGIBLE * certificate.allowance(tol)):
            return
        if may_recede and RayWatch(stack.problem_at(int(rows[k])), run).recedes(Iterate(points.x[k], []), certificate):
            return
        yield certificate, Finding(LOCAL_MINIMUM) if whole.rho else Finding(OPTIMAL, decrement)
