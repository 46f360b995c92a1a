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
from vsmodel.problem.tape import Trace
from vsmodel.solvers.certificate.residual import Certificate, _force_sizes, prox_gradient
from vsmodel.solvers.certificate.support import leaving_entries
from vsmodel.solvers.certificate.tolerances import NEGLIGIBLE, TINY
from vsmodel.solvers.certificate.verdict import LOCAL_MINIMUM, OPTIMAL, Finding


class Reached(NamedTuple):
    """A method's point in one row, with what it has computed there."""

    row: int
    penalty: Separable
    x: Array
    trace: Trace
    # Of the loss and the linear term, with a bound on each entry's error.
    gradient: Array
    error: Numbers
    # gᵀH⁻¹g or more on the free entries; inf unless H is safely definite.
    decrement: float


def loss_forces(problem: Problem, trace: Trace) -> Array:
    """The size of the loss's and the linear term's forces on each entry."""
    forces = np.zeros(problem.size) if problem.linear is None else np.abs(problem.linear)
    for i, operator in trace.term.maps[0].parts.items():
        forces[problem.blocks[i].place] += np.ravel(_force_sizes(operator, trace.slope, 0.0))
    return forces


def examine_stack(stack: Stack, points: Sequence[Reached], tol: float) -> Iterator[tuple[Certificate, Finding]]:
    """For the points before the first that fails."""
    problem, rows = stack.problem, np.array([point.row for point in points])
    assert problem.design is not None
    lengths = problem.design.terms[stack.loss].column_norms
    curvatures = np.array([average(magnitude(point.trace.curvature)) for point in points])
    decrements = np.array([point.decrement for point in points])
    # Most entries are held at zero in all rows, whatever the errors and Newton's step could add.
    is_open, is_sure = np.zeros(problem.size, bool), []
    for point, radius in zip(points, np.sqrt(2 * decrements * curvatures).tolist(), strict=True):
        force = point.penalty.pull_from_zero(point.gradient) + (radius * lengths + point.error)
        own = ~point.penalty.is_held(point.x, force)
        is_open |= own
        is_sure.append(not (varies(point.error) and point.error[own].any()))
    index, shape = np.flatnonzero(is_open), (len(points), problem.size)

    all_forces = [loss_forces(problem, point.trace) for point in points]
    x, gradient, forces = (
        np.array([values[index] for values in own])
        for own in ([p.x for p in points], [p.gradient for p in points], all_forces)
    )
    penalty = stack.penalty(rows[:, None]).rearranged(lambda value: spread(value, shape)[:, index])
    ridges, linear = stack.ridges[rows[:, None], index], 0.0 if problem.linear is None else problem.linear[index]
    gradient += ridges * x
    losses = np.array([point.trace.value for point in points])
    penalties = np.sum(penalty.values(x), axis=1) + _value_of_zeros(points, index)
    values = losses, np.sum(ridges * x**2, axis=1) / 2, penalties
    objectives = stack.constants[rows] + stack.gains[rows] * (sum(values) + np.sum(linear * x, axis=1))
    energies = stack.gains[rows] * (np.sum(np.abs(values), axis=0) + np.sum(np.abs(linear * x), axis=1))

    errors = prox_gradient(penalty, x, gradient, forces)
    forces += 0.0 if penalty.is_constraint else np.abs(errors - gradient)
    stationarities = np.max(np.abs(errors) / np.maximum(forces, TINY), axis=1, initial=0.0)

    is_free = spread(penalty.curvature(x), x.shape) < math.inf
    diagonal = curvatures[:, None] * lengths[index] ** 2 + ridges
    leaving = leaving_entries(penalty, x, gradient, diagonal, is_free, decrements[:, None]).any(axis=1)

    for k, point in enumerate(points):
        certificate = Certificate(
            objective=float(objectives[k]),
            stationarity=float(stationarities[k]),
            distances=[],
            violation=0.0,
            gradient=point.gradient,
            forces=all_forces[k],
            slack=0.0,
            energy=float(energies[k]),
            gross_energy=0.0,
            rounding=0.0,
        )
        decrement = point.decrement * float(stack.gains[point.row])
        is_minimal = is_sure[k] and not leaving[k] and decrement <= NEGLIGIBLE * certificate.allowance(tol)
        if not (is_minimal and certificate.residual <= tol):
            return
        yield certificate, Finding(LOCAL_MINIMUM) if penalty.rho else Finding(OPTIMAL, decrement)


def _value_of_zeros(points: Sequence[Reached], index: Array) -> Array:
    """Of the penalty at the other entries. A user's need not vanish at zero."""
    found = np.zeros(len(points))
    for k, point in enumerate(points):
        penalty = point.penalty
        if np.any(penalty.atom.value(np.float64(0), *penalty.params)):
            values = spread(penalty.values(point.x), point.x.shape)
            found[k] = values.sum() - values[index].sum()
    return found
