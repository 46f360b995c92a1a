"""Factorisations: each factor in turn is swept from small Gram products, with extrapolation."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, collapse, inner, is_number, lowest, spread, varies
from vsmodel.atoms.separable import Separable
from vsmodel.kernels import factor_loops
from vsmodel.kernels.cache import kernel
from vsmodel.operators.selection import Transpose
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import AffineStep, LinearStep, ProductStep, SmoothTerm, SumStep
from vsmodel.solvers.auto.working_set.columns import is_entrywise
from vsmodel.solvers.protocol import Iterate, Iterates, Run

LARGEST_WEIGHTED_GRAMS = 5e7


class _Fit(NamedTuple):
    """sum(weights * (left @ right - target)^2) / 2. Each side is a block, and whether it is transposed."""

    term: SmoothTerm
    sides: list[tuple[int, bool]]
    weights: Array
    target: Array


def _as_fit(term: SmoothTerm) -> _Fit | None:
    if (
        not term.is_square
        or len(term.steps) < 4
        or not isinstance(term.steps[2], ProductStep)
        or lowest(term.weight) < 0
    ):
        return None
    sides = []
    for step in term.steps[:2]:
        only = (
            step.affine.only_part()
            if isinstance(step, AffineStep) and is_number(step.affine.offset, 0)
            else None
        )
        if only is None or not (isinstance(only[1], Transpose) or is_number(only[1].diagonal, 1)):
            return None
        sides.append((only[0], isinstance(only[1], Transpose)))
    gain: Array = 1.0
    offset: Array = 0.0
    for position, step in enumerate(term.steps[3:-1], 3):
        if step.operands != (position - 1,):
            return None
        if isinstance(step, SumStep):
            offset = offset + step.offset
        elif isinstance(step, LinearStep) and step.operator.diagonal is not None:
            gain, offset = gain * step.operator.diagonal, offset * step.operator.diagonal
        else:
            return None
    target = -offset / (np.where(gain == 0, 1.0, gain) if varies(gain) else gain or 1.0)
    fit = _Fit(term, sides, collapse(2 * term.weight * gain**2), spread(target, term.steps[2].shape))
    return fit if sides[0][0] != sides[1][0] else None


def _find_fit(problem: Problem) -> _Fit | None:
    others = [
        term for term in problem.smooth if not (is_entrywise(term) and term.is_quadratic and term.is_convex)
    ]
    return _as_fit(others[0]) if len(others) == 1 else None


def fits(problem: Problem) -> bool:
    if (
        problem.composite
        or len(problem.blocks) != 2
        or not all(isinstance(f, Separable) for f in problem.functions)
    ):
        return False
    fit = _find_fit(problem)
    rank = fit.term.steps[0].shape[1] if fit else 0
    return fit is not None and (
        not varies(fit.weights) or max(fit.target.shape) * rank**2 <= LARGEST_WEIGHTED_GRAMS
    )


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
        self.ridge = self._stored(
            sum(t.steepest * t.affine.parts[i].diagonal ** 2 for t in extras if t.affine)
        )
        self.pull = self._stored(
            -problem.split(problem.smooth_gradient(np.zeros(problem.size), extras)[1])[i]
        )
        direct = self.block.direct if isinstance(self.block.direct, Separable) else Separable()
        self.penalty = direct.rearranged(self._stored)
        code, self.numbers = self.penalty.prox_code(plain=True), self.penalty.kernel_numbers(self.value.shape)
        self.kernel = kernel(factor_loops, prox=code)
        self.is_plain = not (self.ridge.any() or self.pull.any())
        self.scratch = np.zeros(max(self.value.shape))

    def _stored(self, values: Array) -> Array:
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
            target += self.pull
        # The products cost far more than a sweep when the other side is long, so they serve several.
        sweeps = int(min(1 + other.shape[1] / (10 * rank), 6))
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
        return bend / 2 - inner(target, value) + inner(self.pull, value)

    def own_terms(self, at: Array) -> float:
        return self.penalty.value(at) + (0.0 if self.is_plain else inner(self.ridge * at / 2 - self.pull, at))


def factor_sweeps(problem: Problem, start: Iterate, run: Run) -> Iterates:
    fit = _find_fit(problem)
    assert fit is not None
    long, short = sorted(
        (_Factor(problem, fit, side, start.x) for side in (0, 1)), key=lambda f: -f.value.size
    )
    count, streak, least, x = 0, 0, math.inf, start.x.copy()
    while True:
        before = long.value, short.value
        momentum = streak / (streak + 3)
        long.update(short.ahead, momentum)
        used = long.ahead
        short.update(used, momentum)
        value = short.fit() + long.own_terms(used) + short.own_terms(short.value)
        if momentum and not value <= least + 1e-12 * abs(least):
            long.rest_at(before[0])
            short.rest_at(before[1])
            streak, least = 0, math.inf
            continue
        streak, least = 0 if long.overshoot + short.overshoot > 0 else streak + 1, value
        long.write(used, x)
        short.write(short.value, x)
        # A certificate costs several sweeps, so none is made while the factors still move fast.
        count, move = count + 1, short.value - before[1]
        moving = count < 300 and inner(move, move) > 1e-8 * inner(short.value, short.value)
        yield Iterate(x, [], check=False if moving and not run.observed else None)
