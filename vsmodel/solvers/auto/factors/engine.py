"""Weighted or robust least squares of a product of two matrices, with biases and entrywise penalties:
hierarchical alternating least squares (Cichocki and Phan, 2009), with momentum. Each factor in turn is swept
from small Gram products.
"""

from __future__ import annotations

import math
from contextlib import closing

import numpy as np

from vsmodel.arrays import EPSILON, Array, inner, varies, weighted_squares
from vsmodel.kernels.threads import Crew, available_cores
from vsmodel.operators.sparse_rows import SparseRows
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.factors.balance import Balance
from vsmodel.solvers.auto.factors.fit import Fit, find_fit
from vsmodel.solvers.auto.factors.parts import Bias, penalty_of
from vsmodel.solvers.auto.factors.shifts import RowShift, Shift, find_row_shifts, find_shifts
from vsmodel.solvers.auto.factors.sweeps import (
    DenseFactor,
    Factor,
    SampledFactor,
    SparseFactor,
    WeightedFactor,
)
from vsmodel.solvers.protocol import Iterate, Iterates, Run
from vsmodel.solvers.steps.checks import Checks
from vsmodel.solvers.steps.momentum import Momentum

# With dense weights each column has a Gram matrix of its own, and all of them may hold so many entries.
LARGEST_WEIGHTED_GRAMS = 5e7
USUAL_SWEEPS = 500
# The value that is watched lacks its constant, and so is far larger than the objective. Were it allowed the
# usual rounding, momentum would keep the factors wandering.
ROUNDING = 16 * EPSILON
# For `Checks`: a certificate costs several sweeps, and finds an error of several times the move.
AIM, FIRST_CHECK, GROWTH, ERROR_PER_MOVE = 0.7, 300, 1.5, 30.0
# For `Momentum`: well separated components converge faster than this without any.
QUICK = 0.25
# Each factor passes its lead on to the other, so slow modes grow under a weight above one half. Just beyond
# that, a streak that is too long ends itself.
MOMENTUM_SHARE = 0.6


def _kind(fit: Fit) -> type[Factor]:
    if isinstance(fit.product.target, SparseRows):
        return SparseFactor
    if fit.product.entries:
        return SampledFactor
    return WeightedFactor if varies(fit.weights) or fit.robust else DenseFactor


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if problem.composite or len(problem.blocks) < 2 or not all(f.entrywise for f in problem.functions):
        return None
    fit = problem.remembered(find_fit)
    if fit is None or not all(penalty_of(problem, layout) for layout in fit.layouts):
        return None
    rank, shape = fit.term.steps[fit.product.operands[0]].shape[1], fit.product.shape
    if fit.product.target or fit.product.entries:
        return Cost(costs.gradient_work(problem), USUAL_SWEEPS)
    is_weighted = _kind(fit) is WeightedFactor
    if is_weighted and max(shape) * rank**2 > LARGEST_WEIGHTED_GRAMS:
        return None
    products = math.prod(shape) * (costs.READ + 4 * rank ** (2 if is_weighted else 1))
    return Cost(min(costs.OVERHEAD + products, costs.gradient_work(problem)), USUAL_SWEEPS)


def _aim(fit: Fit, biases: list[Bias], factors: list[Factor], momentum: float) -> float:
    """Reweights a robust loss, updates the biases, and aims the factors at what those leave.

    Returns what the factors' losses then leave out.
    """
    left, right = (factor.ahead for factor in factors)
    product = fit.product.entries.sample(left.T, right.T) if fit.product.entries else left.T @ right
    residual, weights, rest = product + fit.offset, fit.weights, 0.0
    for bias in biases:
        residual += bias.effect(bias.ahead)
    if fit.robust:
        value, weights = fit.robust.majorised(residual)
        rest = value - weighted_squares(weights, residual) / 2
        for part in (*biases, *factors):
            part.weigh(weights)
    for bias in biases:
        bias.update(residual, momentum)
    target = np.subtract(product, residual, out=product)
    for factor in factors:
        factor.aim_at(target)
    return rest + weighted_squares(weights, target) / 2 + sum(bias.own_terms(bias.value) for bias in biases)


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    with closing(Crew(available_cores())) as crew:
        yield from _sweeps(problem, start.x.copy(), run, crew)


def _sweeps(problem: Problem, x: Array, run: Run, crew: Crew) -> Iterates:
    fit = problem.remembered(find_fit)
    assert fit is not None
    factors = [_kind(fit)(problem, fit, side, x, run, crew) for side in (0, 1)]
    long, short = sorted(factors, key=lambda factor: -factor.value.size)
    biases = [Bias(problem, i, operator, fit.weights, x) for i, operator in fit.biases.items()]
    biases.sort(key=lambda bias: bias.value.size)
    parts, count, momentum = [*biases, long, short], 0, Momentum(ROUNDING, QUICK)
    along = fit.product.entries.along if fit.product.entries else np.indices(fit.product.shape, sparse=True)
    shifts: list[Shift | RowShift] = [*find_shifts(biases, factors, along), *find_row_shifts(factors)]
    balance = Balance(*factors)
    checks = Checks(run.tol, AIM, FIRST_CHECK, GROWTH, ERROR_PER_MOVE)
    while True:
        for shift in shifts:
            shift.make()
        before = [part.value for part in parts]
        weight = MOMENTUM_SHARE * momentum.weight
        value = _aim(fit, biases, factors, weight) if biases or fit.robust else 0.0
        long.update(short, weight)
        short.update(long, weight)
        value += short.loss() + long.own_terms(long.ahead) + short.own_terms(short.value)
        if not momentum.advance(sum(part.overshoot for part in parts), value) and not run.expired():
            for part, earlier in zip(parts, before, strict=True):
                part.rest_at(earlier)
            continue
        count, move = count + 1, math.sqrt(short.squared_move / (inner(short.value, short.value) or 1.0))
        balance.make(abs(value))
        for part in parts:
            part.write(part.ahead if part is long else part.value, problem.split(x))
        is_due = checks.is_due(move, count)
        certificate = yield Iterate(x, [], check=is_due)
        if is_due and certificate:
            if not move:
                return
            checks.record(move, count, certificate.error)


FACTOR_SWEEPS = Engine(
    "factor sweeps",
    "the loss is a squared or robust misfit of a matrix product and the penalties are separable, so each "
    "factor is swept from Gram products",
    _cost,
    _iterate,
    compiled=True,
)
