"""Weighted least squares of a product of two matrices, with biases and entrywise penalties: hierarchical
alternating least squares (Cichocki and Phan, 2009), with momentum. Each factor in turn is swept from small
Gram products.
"""

from __future__ import annotations

import math

from vsmodel.arrays import EPSILON, norm, varies, weighted_squares
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.factors.fit import Fit, find_fit
from vsmodel.solvers.auto.factors.parts import Bias, DenseFactor, Factor, SampledFactor, SparseFactor
from vsmodel.solvers.auto.factors.shifts import find_shifts
from vsmodel.solvers.protocol import Iterate, Iterates, Run
from vsmodel.solvers.steps.momentum import Momentum

# With dense weights each column has a Gram matrix of its own, and all of them may hold so many entries.
LARGEST_WEIGHTED_GRAMS = 5e7
USUAL_SWEEPS = 500
# The value that is watched lacks its constant, and so is far larger than the objective. Were it allowed the
# usual rounding, momentum would keep the factors wandering.
ROUNDING = 16 * EPSILON
# A certificate costs several sweeps, so none is made in the first so many while the factor moves by more than
# `tol` of itself.
UNCHECKED_SWEEPS = 300


def _kind(fit: Fit) -> type[Factor]:
    return SparseFactor if fit.product.target else SampledFactor if fit.product.entries else DenseFactor


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if problem.composite or len(problem.blocks) < 2 or not all(f.entrywise for f in problem.functions):
        return None
    fit = find_fit(problem)
    if fit is None:
        return None
    rank, shape = fit.term.steps[fit.product.operands[0]].shape[1], fit.product.shape
    if _kind(fit) is not DenseFactor:
        return Cost(costs.gradient_work(problem), USUAL_SWEEPS)
    if varies(fit.weights) and max(shape) * rank**2 > LARGEST_WEIGHTED_GRAMS:
        return None
    products = math.prod(shape) * (costs.READ + 4 * rank ** (2 if varies(fit.weights) else 1))
    return Cost(min(costs.OVERHEAD + products, costs.gradient_work(problem)), USUAL_SWEEPS)


def _update_biases(fit: Fit, biases: list[Bias], factors: list[Factor], momentum: float) -> float:
    """Aims the factors at what the biases leave. Returns what their losses then leave out."""
    left, right = (factor.ahead for factor in factors)
    residual = fit.product.entries.sample(left.T, right.T) if fit.product.entries else left.T @ right
    target = residual.copy()
    residual += fit.offset
    for bias in biases:
        residual += bias.operator.apply(bias.ahead)
    for bias in biases:
        bias.update(residual, momentum)
    target -= residual
    for factor in factors:
        factor.aim_at(target)
    return weighted_squares(fit.weights, target) / 2 + sum(bias.own_terms(bias.value) for bias in biases)


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    fit = find_fit(problem)
    assert fit is not None
    factors = [_kind(fit)(problem, fit, side, start.x, run) for side in (0, 1)]
    long, short = sorted(factors, key=lambda factor: -factor.value.size)
    biases = sorted((Bias(problem, fit, i, start.x) for i in fit.biases), key=lambda bias: bias.value.size)
    parts, count, momentum, x = [*biases, long, short], 0, Momentum(ROUNDING), start.x.copy()
    shifts = list(find_shifts(fit, factors, biases)) if biases else []
    while True:
        for shift in shifts:
            shift.make()
        before = [part.value for part in parts]
        value = _update_biases(fit, biases, factors, momentum.weight) if biases else 0.0
        long.update(short.ahead, momentum.weight)
        short.update(long.ahead, momentum.weight)
        value += short.loss() + long.own_terms(long.ahead) + short.own_terms(short.value)
        if not momentum.advance(sum(part.overshoot for part in parts), value) and not run.expired():
            for part, earlier in zip(parts, before, strict=True):
                part.rest_at(earlier)
            continue
        for part in parts:
            part.write(part.ahead if part is long else part.value, x)
        count, move = count + 1, short.value - before[-1]
        moving = count < UNCHECKED_SWEEPS and norm(move) > run.tol * norm(short.value)
        yield Iterate(x, [], check=False if moving else None)


FACTOR_SWEEPS = Engine(
    "factor sweeps",
    "the loss is a squared matrix product and the penalties are separable, so each factor is swept from Gram "
    "products",
    _cost,
    _iterate,
    compiled=True,
)
