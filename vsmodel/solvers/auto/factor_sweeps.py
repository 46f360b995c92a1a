"""Weighted least squares of a product of two matrices, with entrywise penalties: hierarchical alternating
least squares (Cichocki and Phan, 2009), with momentum. Each factor in turn is swept from small Gram products.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, collapse, inner, is_number, lowest, spread, varies
from vsmodel.atoms.separable import Separable
from vsmodel.kernels import factor_loops
from vsmodel.kernels.cache import kernel
from vsmodel.operators.selection import Transpose
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import SmoothTerm
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.protocol import Iterate, Iterates, Run
from vsmodel.solvers.steps.momentum import Momentum

# With weights each column has a Gram matrix of its own, and all of them may hold so many entries.
LARGEST_WEIGHTED_GRAMS = 5e7
USUAL_SWEEPS = 500
# The products cost far more than a sweep when the other side is this many times the rank long, so they serve
# one more sweep for each such length, up to so many.
LENGTH_PER_SWEEP, MOST_SWEEPS = 10, 6
# A certificate costs several sweeps, so none is made in the first so many while the squared move is above
# this share of the factor's.
UNCHECKED_SWEEPS, MOVING = 300, 1e-8


class _Fit(NamedTuple):
    """sum(weights * (left @ right - target)^2) / 2. Each side is a block, and whether it is transposed."""

    term: SmoothTerm
    sides: list[tuple[int, bool]]
    weights: Numbers
    target: Array


def _as_fit(term: SmoothTerm) -> _Fit | None:
    if not (
        term.is_square and len(term.steps) >= 4 and term.steps[2].is_product and lowest(term.weight) >= 0
    ):
        return None
    sides = []
    for affine in map(term.maps.get, (0, 1)):
        only = affine.only_part() if affine and is_number(affine.offset, 0) else None
        if only is None or not (isinstance(only[1], Transpose) or is_number(only[1].diagonal, 1)):
            return None
        sides.append((only[0], isinstance(only[1], Transpose)))
    gain: Numbers = 1.0
    offset: Numbers = 0.0
    for position, step in enumerate(term.steps[3:-1], 3):
        if step.operands != (position - 1,) or step.rescaling is None:
            return None
        gain, offset = gain * step.rescaling[0], offset * step.rescaling[0] + step.rescaling[1]
    target = -offset / (np.where(gain == 0, 1.0, gain) if varies(gain) else gain or 1.0)
    fit = _Fit(term, sides, collapse(2 * term.weight * gain**2), spread(target, term.steps[2].shape))
    return fit if sides[0][0] != sides[1][0] else None


def _find_fit(problem: Problem) -> _Fit | None:
    others = [term for term in problem.smooth if not (term.is_entrywise and term.squared_distance)]
    return _as_fit(others[0]) if len(others) == 1 else None


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if problem.composite or len(problem.blocks) != 2 or not all(f.entrywise for f in problem.functions):
        return None
    fit = _find_fit(problem)
    if fit is None:
        return None
    rank = fit.term.steps[0].shape[1]
    if varies(fit.weights) and max(fit.target.shape) * rank**2 > LARGEST_WEIGHTED_GRAMS:
        return None
    products = fit.target.size * (costs.READ + 4 * rank ** (2 if varies(fit.weights) else 1))
    return Cost(min(costs.OVERHEAD + products, costs.gradient_work(problem)), USUAL_SWEEPS)


class _Factor:
    """One side, stored with the shared dimension first."""

    def __init__(self, problem: Problem, fit: _Fit, side: int, x: Array) -> None:
        i, transposed = fit.sides[side]
        self.block, self.flipped = problem.blocks[i], transposed == (side == 1)
        self.value = self._stored(x[self.block.place].reshape(self.block.shape))
        self.ahead = self.value.copy()
        weights = fit.weights if not varies(fit.weights) else spread(fit.weights, fit.target.shape)
        self.weights = weights if side or not varies(weights) else weights.T
        self.target = fit.target if side else fit.target.T
        self.target = np.ascontiguousarray(self.target * self.weights if varies(weights) else self.target)
        extras = [term for term in problem.smooth if term is not fit.term and i in term.blocks]
        self.ridge = self._stored(problem.least_curvatures[i])
        self.linear_target = self._stored(
            -problem.split(problem.smooth_gradient(np.zeros(problem.size), extras)[1])[i]
        )
        direct = self.block.entrywise or Separable()
        self.penalty = direct.rearranged(self._stored)
        code, self.numbers = self.penalty.prox_code(plain=True), self.penalty.kernel_numbers(self.value.shape)
        self.kernel = kernel(factor_loops, prox=code)
        self.is_plain = not (self.ridge.any() or self.linear_target.any())
        self.scratch = np.zeros(max(self.value.shape))

    def _stored(self, values: Numbers) -> Array:
        full = spread(values, self.block.shape)
        return np.array(full.T if self.flipped else full, float, order="C")

    def write(self, value: Array, x: Array) -> None:
        x[self.block.place].reshape(self.block.shape)[...] = value.T if self.flipped else value

    def update(self, other: Array, momentum: float) -> None:
        """Sweeps against the other factor."""
        new, (rank, width) = self.ahead.copy(), self.value.shape
        if not varies(self.weights):
            name, scaled = "shared_gram_sweeps", other if self.weights == 1 else self.weights * other
            gram, target = scaled @ other.T, scaled @ self.target
        else:
            name, target = "own_gram_sweeps", other @ self.target
            gram = (self.weights.T @ (other[:, None] * other).reshape(rank**2, -1).T).reshape(
                width, rank, rank
            )
        if not self.is_plain:
            target += self.linear_target
        sweeps = int(min(1 + other.shape[1] / (LENGTH_PER_SWEEP * rank), MOST_SWEEPS))
        self.kernel.run(
            name, sweeps * new.size * 2, new, gram, target, self.ridge, self.numbers, self.scratch, sweeps
        )
        pushed_back, self.ahead = self.ahead - new, new - self.value
        self.overshoot = inner(pushed_back, self.ahead) * float(np.mean(np.einsum("...aa->...a", gram)))
        self.ahead *= momentum
        self.ahead += new
        if self.penalty.bounded:
            np.clip(self.ahead, self.penalty.lower, self.penalty.upper, out=self.ahead)
        self.value = new
        self.products = gram, target

    def rest_at(self, value: Array) -> None:
        self.value = self.ahead = value

    def fit(self) -> float:
        """The loss at the last update, less its constant."""
        value, (gram, target) = self.value, self.products
        bend = (
            inner(gram, value @ value.T)
            if gram.ndim == 2
            else float(np.einsum("jab,aj,bj->", gram, value, value))
        )
        return bend / 2 - inner(target, value) + inner(self.linear_target, value)

    def own_terms(self, at: Array) -> float:
        return self.penalty.value(at) + (
            0.0 if self.is_plain else inner(self.ridge * at / 2 - self.linear_target, at)
        )


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    fit = _find_fit(problem)
    assert fit is not None
    long, short = sorted(
        (_Factor(problem, fit, side, start.x) for side in (0, 1)), key=lambda f: -f.value.size
    )
    count, momentum, x = 0, Momentum(), start.x.copy()
    while True:
        before = long.value, short.value
        long.update(short.ahead, momentum.weight)
        used = long.ahead
        short.update(used, momentum.weight)
        value = short.fit() + long.own_terms(used) + short.own_terms(short.value)
        if not momentum.advance(long.overshoot + short.overshoot, value):
            long.rest_at(before[0])
            short.rest_at(before[1])
            continue
        long.write(used, x)
        short.write(short.value, x)
        count, move = count + 1, short.value - before[1]
        moving = count < UNCHECKED_SWEEPS and inner(move, move) > MOVING * inner(short.value, short.value)
        yield Iterate(x, [], check=False if moving else None)


FACTOR_SWEEPS = Engine(
    "factor sweeps",
    "the loss is a squared matrix product and the penalties are separable, so each factor is swept from Gram "
    "products",
    _cost,
    _iterate,
    compiled=True,
)
