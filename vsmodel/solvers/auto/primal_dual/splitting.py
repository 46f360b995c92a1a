"""Composite terms at any size: a preconditioned primal-dual iteration, with anchoring and restarts.

Where a block's quadratic can be solved exactly, by a transform or a factorisation, its step is ADMM's.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, inner, ratio, varies
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.separable import Separable
from vsmodel.operators.affine import Affine
from vsmodel.operators.algebra import Chain, Scale
from vsmodel.operators.base import Operator
from vsmodel.operators.systems import Solve, gram_solver
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import Scales, curvature_diagonal
from vsmodel.solvers.protocol import Iterate, Iterates, Run

LARGEST_FACTORISED = 1500
# A restart is due when the error has fallen to this share, or after this share of all iterations so far.
SUFFICIENT, OVERDUE = 0.2, 0.3


class _State(NamedTuple):
    x: Array
    multipliers: list[Array]

    def blend(self, weight: float, other: _State) -> _State:
        """self + weight * (other - self)."""
        pairs = zip(self.multipliers, other.multipliers, strict=True)
        return _State(self.x + weight * (other.x - self.x), [p + weight * (q - p) for p, q in pairs])


@dataclass
class _Dual:
    function: Proximable
    affine: Affine
    sigma: float


def splitting(problem: Problem, start: Iterate, run: Run) -> Iterates:
    method = _Splitting(problem, start)
    state = anchor = method.first
    count = total = 0
    first_error = least = math.inf
    least_at = 0
    while True:
        image = method.step(state)
        error = method.distance(state, image)
        count, total = count + 1, total + 1
        yield Iterate(image.x, image.multipliers[: len(problem.composite)])
        if not error > 0:
            return
        first_error = error if count == 1 else first_error
        if count >= 5 and (error <= SUFFICIENT**2 * first_error or count >= OVERDUE * total):
            if error < 0.5 * least:
                least, least_at = error, total
            method.rebalance(anchor, image, cycling=total > 1.5 * least_at + 100)
            state, anchor, count = image, image, 0
        elif method.is_firm:
            # Halpern's iteration on the reflected step, which averages away the spiral of primal-dual steps.
            state = state.blend(2.0, image).blend(1 / (count + 1), anchor)
        else:
            state = image


def _diagonal_bound(operator: Operator) -> Array:
    """A diagonal matrix above AᵀA, proportional to the squared column norms."""
    squares = operator.column_squares
    if operator.diagonal is not None:
        return squares
    if not varies(squares) or np.max(squares) <= 4 * np.min(squares):
        return operator.norm**2
    return (
        squares
        * Operator.bound_norm(Chain([Scale(ratio(1.0, np.sqrt(squares)), operator.in_shape), operator])) ** 2
    )


class _Splitting:
    def __init__(self, problem: Problem, start: Iterate) -> None:
        self.problem = problem
        scales = Scales(problem, start.x)
        self.least_metric = 1e-9 * scales.metric
        self.duals = [
            _Dual(t.function, t.affine, 1 / float(scales.smoothing(t.function, t.affine, by_entry=False)))
            for t in problem.composite
        ]
        multipliers = list(start.multipliers)
        self.forward = list(problem.smooth)
        self.unbounded = [t for t in problem.smooth if t.affine is None or not np.all(t.steepest < math.inf)]
        self.exact = {i: self._solver(i) for i in range(len(problem.blocks))}
        # A squared residual that no exact step absorbs gets a multiplier too, which tames its conditioning.
        for term in problem.smooth:
            only = term.affine.only_part() if term.affine else None
            absorbed = only and (only[1].diagonal is not None or self.exact[only[0]])
            if term.affine and term.is_quadratic and term.is_convex and not absorbed:
                self.forward.remove(term)
                function = Separable(ATOMS["sum_squares"], weight=term.weight)
                self.duals.append(_Dual(function, term.affine, 0.1 * float(np.mean(term.weight))))
                multipliers.append(term.slope(term.affine(problem.split(start.x))))
        self.first = _State(start.x, multipliers)
        self.is_firm = problem.is_convex and not self.unbounded
        self.bounds: dict[int, Array] = {}
        self.caution = 1.0
        self.least_sigmas = [1 / dual.function.largest_safe_step() for dual in self.duals]
        self._prepare()

    def _weighted_parts(self, i: int) -> list[tuple[Array, Operator]]:
        """Block i's metric is the sum of Aᵀ weight A over these.

        A term of n blocks counts n times in each.
        """
        maps = [(t.steepest, t.affine) for t in self.forward if t.affine and t not in self.unbounded]
        maps += [(dual.sigma, dual.affine) for dual in self.duals]
        return [(weight * len(affine.parts), affine.parts[i]) for weight, affine in maps if i in affine.parts]

    def _solver(self, i: int) -> Solve | None:
        block = self.problem.blocks[i]
        if block.direct or any(i in term.blocks for term in self.unbounded):
            return None
        return gram_solver(self._weighted_parts(i), block.shape, LARGEST_FACTORISED)

    def _bound(self, operator: Operator) -> Array:
        if id(operator) not in self.bounds:
            self.bounds[id(operator)] = _diagonal_bound(operator)
        return self.bounds[id(operator)]

    def _prepare(self) -> None:
        self.metric = self.least_metric.copy()
        for i, (block, part) in enumerate(
            zip(self.problem.blocks, self.problem.split(self.metric), strict=True)
        ):
            self.exact[i] = self.exact[i] and self._solver(i)
            for weight, operator in self._weighted_parts(i):
                part += (weight if operator.diagonal is not None else np.max(weight)) * self._bound(operator)
            if block.direct:
                np.maximum(part, 1 / block.direct.largest_safe_step(), out=part)

    def step(self, state: _State) -> _State:
        problem = self.problem
        gradient = problem.smooth_gradient(state.x, self.forward)[1]
        for dual, multiplier in zip(self.duals, state.multipliers, strict=True):
            dual.affine.add_adjoint(multiplier, problem.split(gradient))
        x = (
            self._cautious_step(state.x, gradient)
            if self.unbounded
            else self._primal_step(state.x, gradient, self.metric)
        )
        ahead = problem.split(2 * x - state.x)
        pairs = zip(self.duals, state.multipliers, strict=True)
        return _State(
            x, [d.function.envelope_gradient(d.affine(ahead) + p / d.sigma, 1 / d.sigma) for d, p in pairs]
        )

    def _primal_step(self, x: Array, gradient: Array, metric: Array) -> Array:
        moved = np.empty_like(x)
        arrays = (self.problem.split(array) for array in (moved, x, gradient, metric))
        for i, (block, out, part, slope, own) in enumerate(zip(self.problem.blocks, *arrays, strict=True)):
            if solve := self.exact[i]:
                out[...] = part - solve(slope)
                continue
            step = 1 / own if not block.direct or block.direct.separable else 1 / float(own.max())
            out[...] = block.direct.prox(part - step * slope, step) if block.direct else part - step * slope
        return moved

    def _cautious_step(self, x: Array, gradient: Array) -> Array:
        """Terms without a curvature bound get their local curvature, times a factor found by backtracking."""
        problem = self.problem
        local = (
            curvature_diagonal(problem, [term.at(problem.split(x)) for term in self.unbounded])
            + 0.01 * self.metric
        )
        before = problem.smooth_gradient(x, self.unbounded)[1]
        self.caution = max(1.0, 0.8 * self.caution)
        while self.caution < 1e30:
            moved = self._primal_step(x, gradient, self.metric + self.caution * local)
            value, after = problem.smooth_gradient(moved, self.unbounded)
            move = moved - x
            if math.isfinite(value) and inner(after - before, move) <= 1.9 * self.caution * inner(
                local * move, move
            ):
                return moved
            self.caution *= 2
        return x

    def distance(self, first: _State, second: _State) -> float:
        """Squared, in units of the objective."""
        move = second.x - first.x
        changes = (q - p for p, q in zip(first.multipliers, second.multipliers, strict=True))
        return inner(self.metric * move, move) + sum(
            inner(c, c) / d.sigma for c, d in zip(changes, self.duals, strict=True)
        )

    def rebalance(self, before: _State, after: _State, cycling: bool) -> None:
        """Moves each step towards the ratio of the distances that its multiplier and the unknowns
        travelled.
        """
        moves = self.problem.split(after.x - before.x)
        for k, (dual, p, q) in enumerate(zip(self.duals, before.multipliers, after.multipliers, strict=True)):
            travelled = 0.0
            for i, operator in dual.affine.parts.items():
                image = (
                    operator.apply(moves[i]) if self.exact[i] else np.sqrt(self._bound(operator)) * moves[i]
                )
                travelled += len(dual.affine.parts) * inner(image, image)
            if travelled > 0 and (change := inner(q - p, q - p)) > 0:
                dual.sigma *= min(max(math.sqrt(math.sqrt(change / travelled) / dual.sigma), 0.2), 5.0)
            if cycling and not self.problem.is_convex:
                self.least_sigmas[k] = max(1.5 * self.least_sigmas[k], dual.sigma)
            dual.sigma = min(max(dual.sigma, self.least_sigmas[k], 1e-100), 1e100)
        self._prepare()
