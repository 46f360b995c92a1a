"""A path on folded data, where each value is only a subproblem."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import Array, dense, flat, inner, nonzeros, spread, varies
from vsmodel.kernels import coordinate_loops
from vsmodel.kernels.cache import kernel
from vsmodel.operators.systems import cholesky_factor
from vsmodel.problem.stack import Stack
from vsmodel.solvers.auto.working_set.corrector import SWEEP_AIM
from vsmodel.solvers.auto.working_set.factor import Factor
from vsmodel.solvers.auto.working_set.follower import MOST_READ, SWEEPS_PER_STEP, Stretch
from vsmodel.solvers.auto.working_set.subproblem import EntrySubproblem, Quadratic, extrapolated
from vsmodel.solvers.certificate.stacked import Reached
from vsmodel.solvers.certificate.tolerances import WELL_CONDITIONED
from vsmodel.solvers.protocol import Run

# A row gets so many sweeps in the kernel, which is given up after so many calls that solved none.
MOST_SWEEPS, MOST_FAILURES = 60, 3


def is_folded(stack: Stack) -> bool:
    return _rows_folded(stack) > 1


def _rows_folded(stack: Stack) -> float:
    """How many rows of the data each row of the loss stands for."""
    return min(operator.folded_rows for operator in stack.problem.smooth[stack.loss].maps[0].parts.values())


def follow_folded(stack: Stack, rows: Sequence[int], x: Array, run: Run) -> Stretch:
    path = _FoldedPath(stack, np.array(rows[: math.ceil(MOST_READ / (MOST_SWEEPS * x.size**2))]), run)
    points = path.solve(x)
    return Stretch(path.reached(points), [1] * len(points), False)


class _FoldedPath:
    def __init__(self, stack: Stack, rows: Array, run: Run) -> None:
        problem, term = stack.problem, stack.problem.smooth[stack.loss]
        assert problem.design is not None
        columns = problem.design.terms[stack.loss]
        self.stack, self.rows, self.run, self.curvature = stack, rows, run, 2 * float(term.weight)
        self.matrix = dense(columns.at(np.arange(problem.size)))
        self.offset = flat(term.maps[0].offset, columns.shape)
        self.linear = np.zeros(problem.size) if problem.linear is None else problem.linear
        self.gram = self.curvature * (self.matrix.T @ self.matrix)
        # A force of the usual size causes a squared step of twice the loss over the data's rows, in each entry.
        self.accuracy = (SWEEP_AIM * run.tol) ** 2 / (_rows_folded(stack) * columns.rows)

    def solve(self, x: Array) -> Array:
        """By one kernel for as long as sweeps will do. A row that needs more gets a whole subproblem."""
        stack, padded = self.stack, self.rows[[0, 0, *range(len(self.rows))]]
        points, whole = np.tile(x, (len(padded), 1)), stack.penalty(padded[:, None])
        table = np.array([spread(v, points.shape) for v in whole.numbers if varies(v)]).reshape(
            -1, *points.shape
        )
        varying = np.empty((len(table), x.size))
        slots = iter(varying)
        numbers = tuple(next(slots) if varies(v) else float(v) for v in whole.numbers)
        # A concave penalty's answer might change by a prediction.
        strides = np.array(
            [0.0 if k < 3 or whole.rho else stack.stride_ratio(r) for k, r in enumerate(padded)]
        )
        loss = (
            self.curvature * (self.offset @ self.matrix),
            self.linear,
            self.curvature * inner(self.offset, self.offset),
        )
        arguments = (self.gram, *loss), np.empty((5, x.size)), np.arange(x.size), numbers
        path, loops = (
            (stack.ridges[padded], np.minimum(strides, 1.0), table, varying),
            kernel(coordinate_loops, prox=whole.prox_code()),
        )
        factor, shuffled, row, patience = Factor(), False, 2, MOST_FAILURES
        while row < len(points) and not (row > 2 and self.run.expired()):
            if patience:
                steps, limits = (len(points) - row) * x.size * SWEEPS_PER_STEP, (MOST_SWEEPS, self.accuracy)
                first, row = row, loops.run("sweep_rows", steps, *arguments, path, points, row, limits)
                patience -= row == first
            if row < len(points):
                penalty, ridge = stack.penalty(padded[row]), path[0][row]
                x = extrapolated(penalty, points[row - 2], points[row - 1], strides[row])
                residual = self.matrix @ x + self.offset
                gradient = self.curvature * (residual @ self.matrix) + self.linear + ridge * x
                own = kernel(coordinate_loops, prox=penalty.prox_code())
                part = EntrySubproblem(
                    penalty, Quadratic(x, gradient, ridge, shuffled), own, self.run, factor
                )
                enough = self.accuracy * self.curvature * inner(residual, residual) * max(nonzeros(x), 1)
                points[row] = part.solve(self.gram[None], part.leaning(self.gram[None]), [], enough, False)
                shuffled, row = part.shuffled, row + 1
        return points[2:row]

    def reached(self, x: Array) -> Reached:
        rows, curvature = self.rows[: len(x)], self.curvature
        residuals, ridges = x @ self.matrix.T + self.offset, self.stack.ridges[rows]
        gradient, penalty = (
            curvature * (residuals @ self.matrix) + self.linear,
            self.stack.penalty(rows[:, None]),
        )
        shifts, nets = penalty.curvature(x) + ridges, gradient + ridges * x + penalty.derivative(x)
        losses, curvatures = curvature * np.sum(residuals**2, axis=1) / 2, np.full(len(x), curvature)
        decrements = self._decrements(shifts, np.where(shifts < math.inf, nets, 0.0))
        return Reached(rows, x, losses, curvature * residuals, curvatures, gradient, 0.0, decrements)

    def _decrements(self, shifts: Array, nets: Array) -> Array:
        """More free entries and less curvature only raise a decrement, so one factor may serve all rows."""
        least = shifts.min(axis=0)
        free = np.flatnonzero(least < math.inf)
        hessian = self.gram[free][:, free] + np.diag(least[free])
        lower = cholesky_factor(hessian)
        if (
            lower is not None
            and (lower.diagonal() ** 2 > WELL_CONDITIONED * self.gram.diagonal()[free]).all()
        ):
            return np.sum(np.linalg.solve(lower, nets[:, free].T) ** 2, axis=0)
        factor = Factor()
        return np.array(
            [
                inner(net, factor.solve(net)) if factor.fit(self.gram, own) > WELL_CONDITIONED else math.inf
                for own, net in zip(shifts, nets, strict=True)
            ]
        )
