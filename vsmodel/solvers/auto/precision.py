"""-log det T + <S, T> with entrywise penalties, ridges and bounds: the graphical lasso (Friedman, Hastie and
Tibshirani, 2008). Each column of the covariance comes from a lasso. A concave penalty is replaced by its
tangent, again and again (Fan, Feng and Wu, 2009).
"""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, inner, is_number, lowest, ratio, spread
from vsmodel.atoms import kinks
from vsmodel.atoms.separable import Separable
from vsmodel.atoms.sets.symmetric import mirrored, symmetric_part
from vsmodel.kernels import precision_loops
from vsmodel.kernels.cache import kernel
from vsmodel.kernels.formulas import momentum_weight
from vsmodel.kernels.precision_loops import Model, Scratch
from vsmodel.operators.systems import cholesky_factor, log_determinant
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.protocol import Iterate, Iterates, Run

# With a convex penalty, and with a concave one.
USUAL_SWEEPS, REWEIGHTED_SWEEPS = 30, 400
# A regression ends when its moves are this share of the last sweep's, or after so many passes.
INNER_ACCURACY, MOST_PASSES = 0.03, 200
# The weights are renewed when a sweep moves by this share of their last change, at first taken to be this.
# Whenever the objective has risen, the share shrinks by a factor.
REWEIGHT_AT, FIRST_CHANGE, STRICTER = 1.0, 0.1, 0.7
# Newton's step on k of n entries costs this many passes, times k² / n.
NEWTON_WORK = 0.6
# The first certificate is asked for at a move of this multiple of `tol`, and the next at this share at most.
FIRST_CHECK, LATER = 10.0, 0.5
# Moves below this are rounding. One call of the kernel takes about so many operations a pass.
ROUNDING, CALL_WORK = 1e-14, 2e7
# The first covariance keeps at least this share of the start's, so that a singular sample becomes definite.
LEAST_SHRINKAGE = 1e-2


def _penalty(problem: Problem) -> Separable | None:
    """Without symmetry there is a symmetric answer too, if nothing tells an entry from its mirror image."""
    block = problem.blocks[0]
    if block.direct and block.direct.on_symmetric:
        return block.direct.on_symmetric.entrywise
    if not (scalar := block.entrywise) or problem.linear is None:
        return None
    arrays = (spread(v, block.shape) for v in (*scalar.numbers, problem.split(problem.linear)[0]))
    is_even = len(problem.smooth) == 1 and all(np.allclose(v, v.T, rtol=1e-10, atol=0) for v in arrays)
    even = mirrored(scalar, block.shape) if is_even else None
    return even.entrywise if even else None


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if len(problem.blocks) > 1 or problem.composite:
        return None
    others = [term for term in problem.smooth if not term.squared_distance]
    if len(others) != 1 or others[0].log_det_block is None or not problem.is_weakly_convex:
        return None
    penalty = _penalty(problem)
    if not (penalty and penalty.atom.even and is_number(penalty.shift, 0) and kinks.has_tangent(penalty)):
        return None
    return Cost(costs.gradient_work(problem), REWEIGHTED_SWEEPS if penalty.rho else USUAL_SWEEPS)


class _Columns:
    """The problem over the weight of its log-determinant, with the penalty replaced by its tangent."""

    def __init__(self, problem: Problem, x: Array, run: Run) -> None:
        penalty, shape, self.run = _penalty(problem), problem.blocks[0].shape, run
        assert penalty is not None
        ridges = [term for term in problem.smooth if term.squared_distance]
        weight = -next(lowest(term.weight) for term in problem.smooth if term not in ridges)
        slope = problem.smooth_gradient(np.zeros(problem.size), ridges)[1].reshape(shape)
        self.penalty = penalty.weighted(1 / weight)
        self.at_zero = np.full(shape, kinks.tangent(self.penalty).right, float)
        ridge = symmetric_part(spread(problem.least_curvatures[0], shape)) / weight
        lower, upper = (np.full(shape, bound, float) for bound in (penalty.lower, penalty.upper))
        self.model = Model(symmetric_part(slope) / weight, self.at_zero.copy(), ridge, lower, upper)
        side, self.move = shape[0], 1.0
        self.scratch = Scratch(np.zeros(side), np.zeros(side), np.zeros(side, np.uintp), np.zeros(shape))
        self.precision = symmetric_part(x.reshape(shape))
        if np.count_nonzero(self.precision) > shape[0]:
            self.reweight(np.abs(self.precision))
        else:
            variances = np.diagonal(self.model.sample + self.at_zero)
            best = ratio(2.0, variances + np.sqrt(variances**2 + 4 * ridge.diagonal()), 1.0)
            self.precision = np.diag(np.clip(best, lower.diagonal(), upper.diagonal()))
        self.covariance = self._first_covariance()

    def _first_covariance(self) -> Array:
        """The start's, moved towards the sample until the weights can hold the difference."""
        model, own = self.model, log_determinant(self.precision)[1]
        difference = own - model.sample - model.ridge * self.precision
        room = lowest(np.where(model.weight > 0, ratio(model.weight, np.abs(difference), 1.0), 1.0))
        share = max(room, LEAST_SHRINKAGE) if model.weight.any() else LEAST_SHRINKAGE
        while share < 1:
            covariance = own - (1 - share) * difference
            np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), own.diagonal()))
            if cholesky_factor(covariance) is not None:
                return covariance
            share *= 2
        return own

    def agreed(self) -> Array:
        return np.clip(symmetric_part(self.precision), self.model.lower, self.model.upper)

    def objective(self, precision: Array, factor: Array) -> float:
        fit = inner(self.model.sample + self.model.ridge / 2 * precision, precision)
        return fit + self.penalty.value(precision) - 2 * float(np.sum(np.log(factor.diagonal())))

    def reweight(self, sizes: Array) -> float:
        """By the tangents at these magnitudes. Returns the largest change of a weight, without units."""
        support = np.flatnonzero(sizes)
        weight, own = self.at_zero.copy(), self.penalty.take(support, self.at_zero.shape)
        weight.put(support, kinks.tangent(own, sizes.take(support)).right)
        units = np.sqrt(self.precision.diagonal())
        change = float(np.max(np.abs(weight - self.model.weight) * units * units[:, None]))
        self.model = self.model._replace(weight=weight)
        return change

    def sweep(self) -> float:
        """Returns the largest relative move."""
        side, largest = len(self.precision), 0.0
        enough, width = (INNER_ACCURACY * min(self.move, 1.0)) ** 2, math.ceil(CALL_WORK / side**2)
        arguments = (
            self.precision,
            self.covariance,
            self.model,
            self.scratch,
            (enough, MOST_PASSES, NEWTON_WORK),
        )
        for first in range(0, side, width):
            last = min(first + width, side)
            steps = USUAL_SWEEPS * side * (last - first)
            largest = max(
                largest, kernel(precision_loops).run("update_columns", steps, *arguments, first, last)
            )
            if self.run.expired():
                break
        self.move = math.sqrt(largest) if np.isfinite(self.covariance.diagonal()).all() else math.nan
        return self.move


class _Tangents:
    """Where the penalty is touched. An entry that keeps creeping one way is touched ahead of itself."""

    def __init__(self, precision: Array) -> None:
        self.earlier = self.ahead = np.abs(precision)
        self.streaks, self.objective, self.patience = np.zeros(precision.shape), math.inf, REWEIGHT_AT

    def advance(self, precision: Array, objective: float) -> Array:
        sizes = np.abs(precision)
        self.streaks += 1
        self.streaks *= (sizes - self.ahead) * (sizes - self.earlier) > 0
        # With columns that agree, and no momentum, the objective can only fall.
        if objective > self.objective + ROUNDING * abs(objective):
            self.streaks[...], self.patience = 0.0, self.patience * STRICTER
        self.ahead = np.maximum(sizes + momentum_weight(self.streaks) * (sizes - self.earlier), 0.0)
        self.earlier, self.objective = sizes, objective
        return self.ahead


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    columns, x = _Columns(problem, start.x, run), start.x
    tangents = _Tangents(columns.precision) if kinks.is_reweighted(columns.penalty) else None
    change, due = FIRST_CHANGE if tangents else 0.0, FIRST_CHECK * run.tol
    while math.isfinite(move := columns.sweep()):
        precision = columns.agreed()
        # Until the columns agree, their matrix need not be definite.
        if (factor := cholesky_factor(precision)) is not None:
            x = precision.ravel()
            if tangents and move <= max(tangents.patience * change, ROUNDING):
                change = columns.reweight(tangents.advance(precision, columns.objective(precision, factor)))
        error = max(move, change)
        certificate = yield Iterate(x, [], check=error <= due, final=error <= ROUNDING)
        if error <= ROUNDING:
            return
        if certificate and error <= due:
            due = error * min(run.tol / certificate.residual, LATER)


PRECISION = Engine(
    "covariance columns",
    "beside a log-determinant all is entrywise, so each column is a small lasso",
    _cost,
    _iterate,
    compiled=True,
)
