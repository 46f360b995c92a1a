"""A path on folded data, where each value is only a subproblem."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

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
MOST_SWEEPS, MOST_FAILURES = 160, 3


def is_folded(stack: Stack) -> bool:
    return _rows_folded(stack) > 1


def _rows_folded(stack: Stack) -> float:
    """How many rows of the data each row of the loss stands for."""
    return min(operator.folded_rows for operator in stack.problem.smooth[stack.loss].maps[0].parts.values())


def follow_folded(stack: Stack, rows: Sequence[int], x: Array, run: Run) -> Stretch:
    path = _FoldedPath(stack, np.array(rows[: math.ceil(MOST_READ / (MOST_SWEEPS * x.size**2))]), x, run)
    points = path.solve()
    return Stretch(path.reached(points), [1] * len(points), False)


class _FoldedPath:
    """`points` and `strides` begin with two more rows, for the answer before the first."""

    def __init__(self, stack: Stack, rows: Array, x: Array, run: Run) -> None:
        problem, term = stack.problem, stack.problem.smooth[stack.loss]
        assert problem.design is not None
        columns = problem.design.terms[stack.loss]
        self.stack, self.rows, self.run, self.curvature = stack, rows, run, 2 * float(term.weight)
        self.matrix, self.offset = (
            dense(columns.at(np.arange(x.size))),
            flat(term.maps[0].offset, columns.shape),
        )
        self.linear = np.zeros(x.size) if problem.linear is None else problem.linear
        self.gram = self.curvature * (self.matrix.T @ self.matrix)
        # A force of the usual size moves an entry by a squared step of twice the loss of one row of data.
        self.accuracy = (SWEEP_AIM * run.tol) ** 2 / (_rows_folded(stack) * columns.rows)
        self.padded = np.concatenate([rows[:1], rows[:1], rows])
        self.points, self.penalty = np.tile(x, (len(rows) + 2, 1)), stack.penalty(self.padded[:, None])
        # A concave penalty's answer might change by a prediction.
        self.strides = np.zeros(len(rows) + 2)
        self.strides[3:] = 0.0 if self.penalty.rho else np.minimum([*map(stack.stride_ratio, rows[1:])], 1.0)
        self.factor, self.shuffled = Factor(), False

    def solve(self) -> Array:
        """By one kernel for as long as sweeps will do. A row that needs more gets a whole subproblem."""
        k, patience, sweep_from = 2, MOST_FAILURES, self._sweeper()
        while k < len(self.points) and not (k > 2 and self.run.expired()):
            if patience:
                first, k = k, sweep_from(k)
                patience -= k == first
            if k < len(self.points):
                self._solve_alone(k)
                k += 1
        return self.points[2:k]

    def _sweeper(self) -> Callable[[int], int]:
        points, size, pull = self.points, len(self.gram), self.curvature * self.offset
        table = np.array([spread(values, points.shape) for values in self.penalty.numbers if varies(values)])
        slots = iter(varying := np.empty((len(table), size)))
        numbers = tuple(next(slots) if varies(value) else float(value) for value in self.penalty.numbers)
        model = self.gram, np.empty(size + 1), pull @ self.matrix, self.linear, inner(pull, self.offset)
        path = self.stack.ridges[self.padded], self.strides, table.reshape(-1, *points.shape), varying
        arguments = model, np.empty((5, size)), np.arange(size), numbers, path, points
        loops, limits = kernel(coordinate_loops, prox=self.penalty.prox_code()), (MOST_SWEEPS, self.accuracy)
        return lambda k: loops.run("sweep_rows", points[k:].size * SWEEPS_PER_STEP, *arguments, k, limits)

    def _solve_alone(self, k: int) -> None:
        penalty, ridge = self.stack.penalty(self.padded[k]), self.stack.ridges[self.padded[k]].copy()
        x, grams = (
            extrapolated(penalty, self.points[k - 2], self.points[k - 1], self.strides[k]),
            self.gram[None],
        )
        residual, loops = self.matrix @ x + self.offset, kernel(coordinate_loops, prox=penalty.prox_code())
        gradient = self.curvature * (residual @ self.matrix) + self.linear + ridge * x
        part = EntrySubproblem(
            penalty, Quadratic(x, gradient, ridge, self.shuffled), loops, self.run, self.factor
        )
        enough = self.accuracy * self.curvature * inner(residual, residual) * max(nonzeros(x), 1)
        self.points[k], self.shuffled = (
            part.solve(grams, part.leaning(grams), [], enough, False),
            part.shuffled,
        )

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
