"""The first-order test and the test on the support, for many rows of a stack together.

They leave out the floors for rounding and the forces of ridges, so a point that passes here passes in a run.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, dense, spread, varies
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


def examine_stack(stack: Stack, points: Reached, run: Run) -> Iterator[tuple[Certificate, Finding] | None]:
    """For each point; None if it fails."""
    part = _OpenEntries(stack, points)
    (objectives, energies), stationarities = part.objectives(), part.stationarities()
    is_doubtful, is_convex = part.are_doubtful(), part.whole.rho == 0
    # A convex model recedes at all values or at none, and the first has had a run.
    may_recede = stack.problem.smooth[stack.loss].saturates and not is_convex
    for k, decrement in enumerate((stack.gains[points.rows] * points.decrements).tolist()):
        certificate = Certificate(
            objective=objectives[k],
            stationarity=stationarities[k],
            distances=[],
            violation=0.0,
            gradient=points.gradient[k],
            forces=np.zeros(0),
            slack=0.0,
            energy=energies[k],
            gross_energy=0.0,
            rounding=0.0,
        )
        is_close = certificate.residual <= run.tol and decrement <= NEGLIGIBLE * certificate.allowance(
            run.tol
        )
        if is_doubtful[k] or not is_close or (may_recede and part.recedes(k, certificate, run)):
            yield None
        else:
            yield certificate, Finding(OPTIMAL, decrement) if is_convex else Finding(LOCAL_MINIMUM)


class _OpenEntries:
    """Those at `index`. The others stay at zero in all rows, whatever errors and Newton's step could add."""

    def __init__(self, stack: Stack, points: Reached) -> None:
        assert stack.problem.design is not None
        self.stack, self.points, self.problem = stack, points, stack.problem
        self.columns, self.whole = stack.problem.design.terms[stack.loss], stack.penalty(points.rows[:, None])
        force = np.outer(np.sqrt(2 * points.decrements * points.curvatures), self.columns.column_norms)
        force += points.error
        force += self.whole.pull_from_zero(points.gradient)
        is_open = ~self.whole.is_held(points.x, force)
        self.index = np.flatnonzero(is_open.any(axis=0)) if is_open.any() else np.arange(1)
        self.x, self.is_open = self._taken(points.x), self._taken(is_open)
        self.penalty, self.ridges = (
            self.whole.rearranged(self._taken),
            stack.ridges[points.rows[:, None], self.index],
        )
        self.linear = 0.0 if self.problem.linear is None else self.problem.linear[self.index]
        self.gradient, self.forces = (
            self._taken(points.gradient) + self.ridges * self.x,
            self._smooth_forces(),
        )

    def _taken(self, values: Numbers) -> Array:
        return spread(values, self.points.x.shape).take(self.index, 1)

    def _smooth_forces(self) -> Array:
        squares, forces = self.points.slopes**2, np.zeros(self.x.shape)
        sizes, edges = np.sqrt(squares.mean(axis=1)), self.columns.edges
        for i, operator in self.columns.parts.items():
            own = slice(*self.index.searchsorted(edges[i : i + 2]))
            if has_exact_forces(operator):
                forces[:, own] = np.sqrt(
                    squares @ dense(operator.matrix())[:, self.index[own] - edges[i]] ** 2
                )
            else:
                lengths = self.columns.column_norms[self.index[own]]
                forces[:, own] = np.outer(sizes / math.sqrt(operator.folded_rows), lengths)
        return forces + np.abs(self.linear)

    def objectives(self) -> tuple[list[float], list[float]]:
        """With the sums of their terms' magnitudes."""
        x, whole, rows = self.x, self.whole, self.points.rows
        # A user's penalty need not vanish at zero.
        vanishes = not np.any(whole.atom.value(np.float64(0), *whole.params))
        penalties = np.sum(self.penalty.values(x) if vanishes else whole.values(self.points.x), axis=1)
        values, linear = (
            (self.points.losses, np.sum(self.ridges * x**2, axis=1) / 2, penalties),
            self.linear * x,
        )
        objectives = self.stack.constants[rows] + self.stack.gains[rows] * (sum(values) + linear.sum(axis=1))
        energies = self.stack.gains[rows] * (np.abs(values).sum(axis=0) + np.abs(linear).sum(axis=1))
        return objectives.tolist(), energies.tolist()

    def stationarities(self) -> list[float]:
        errors, worst = prox_gradient(self.penalty, self.x, self.gradient, self.forces), np.zeros(len(self.x))
        forces = self.forces + (0.0 if self.penalty.is_constraint else np.abs(errors - self.gradient))
        squares = (errors / np.maximum(forces, TINY)) ** 2
        for first, last in pairwise(self.index.searchsorted(self.columns.edges)):
            counts = np.maximum(np.count_nonzero(errors[:, first:last], axis=1), 1)
            worst = np.maximum(worst, np.sqrt(squares[:, first:last].sum(axis=1) / counts))
        return list(map(float, worst))

    def are_doubtful(self) -> list[bool]:
        """Whether Newton's step could pull an entry off its kink, or a rough gradient counts."""
        points, is_free = self.points, spread(self.penalty.curvature(self.x), self.x.shape) < math.inf
        diagonal = np.outer(points.curvatures, self.columns.column_squares[self.index]) + self.ridges
        leaving = leaving_entries(
            self.penalty, self.x, self.gradient, diagonal, is_free, points.decrements[:, None]
        )
        return list(np.logical_or.reduce(leaving | (self.is_open & (self._taken(points.error) > 0)), axis=1))

    def recedes(self, k: int, certificate: Certificate, run: Run) -> bool:
        forces, watch = np.zeros(self.problem.size), RayWatch(self.stack.problem_at(self.points.rows[k]), run)
        forces[self.index] = self.forces[k]
        return watch.recedes(Iterate(self.points.x[k], []), replace(certificate, forces=forces))
