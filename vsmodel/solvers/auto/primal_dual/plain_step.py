"""The primal-dual step for any operators: diagonally preconditioned, and anchored by Halpern's iteration.

Where a block's quadratic can be solved exactly, by a transform or a factorisation, its step is ADMM's.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, highest, inner, lowest, norm, ratio, varies
from vsmodel.operators.algebra import Chain, Scale
from vsmodel.operators.base import Operator
from vsmodel.operators.systems import Solve, gram_solver
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import Scales, curvature_diagonal
from vsmodel.solvers.auto.primal_dual.step import Dual, Step, residual_dual
from vsmodel.solvers.protocol import Iterate
from vsmodel.solvers.steps.line_search import backtrack

# The exact step is factored again in every epoch, so it must be quick.
LARGEST_FACTORISED = 1500
# Columns whose squared norms differ by less than this share one step.
EVEN_COLUMNS = 4.0
# No entry's metric is below this share of the natural one.
LEAST_METRIC = 1e-9
# A squared residual's first dual step, as a share of its weight.
RESIDUAL_STEP = 0.1
# Terms without a curvature bound add their local curvature, and at least this share of the others' metric.
# Backtracking finds its multiple, starting each time from this share of the last.
LEAST_LOCAL, RELAXED = 0.01, 0.8


class _State(NamedTuple):
    x: Array
    multipliers: list[Array]

    def blend(self, weight: float, other: _State) -> _State:
        """self + weight * (other - self)."""
        pairs = zip(self.multipliers, other.multipliers, strict=True)
        return _State(self.x + weight * (other.x - self.x), [p + weight * (q - p) for p, q in pairs])


def diagonal_bound(operator: Operator) -> Numbers:
    """A diagonal matrix above AᵀA, proportional to the squared column norms."""
    squares = operator.column_squares
    if operator.diagonal is not None:
        return squares
    if not varies(squares) or highest(squares) <= EVEN_COLUMNS * lowest(squares):
        return operator.norm**2
    normalised = Chain([Scale(ratio(1.0, np.sqrt(squares)), operator.in_shape), operator])
    return squares * Operator.bound_norm(normalised) ** 2


class PlainStep(Step):
    def __init__(self, problem: Problem, start: Iterate) -> None:
        self.problem = problem
        scales = Scales(problem, start.x)
        self.least_metric = LEAST_METRIC * scales.metric
        self.duals = [
            Dual(t.function, t.affine, p, 1 / float(scales.smoothing(t.function, t.affine, by_entry=False)))
            for t, p in zip(problem.composite, start.multipliers, strict=True)
        ]
        self.forward = list(problem.smooth)
        self.unbounded = [t for t in problem.smooth if t.affine is None or highest(t.steepest) == math.inf]
        self.exact = {i: self._solver(i) for i in range(len(problem.blocks))}
        for term in problem.smooth:
            only = term.affine.only_part() if term.affine else None
            absorbed = only and (only[1].diagonal is not None or self.exact[only[0]])
            if term.is_least_squares and term.function and not absorbed:
                self.forward.remove(term)
                sigma = RESIDUAL_STEP * float(np.mean(term.weight))
                self.duals.append(residual_dual(term, problem.split(start.x), sigma))
        self.image = self.anchor = _State(start.x, [dual.multiplier for dual in self.duals])
        # Only a firmly nonexpansive step may be reflected.
        self.is_firm = problem.is_convex and not self.unbounded
        self.bounds: dict[Operator, Numbers] = {}
        self.caution = 1.0

    def _weighted_parts(self, i: int) -> list[tuple[Numbers, Operator]]:
        """Block i's metric is the sum of Aᵀ weight A over these. A term of n blocks counts n times."""
        maps = [(t.steepest, t.affine) for t in self.forward if t.affine and t not in self.unbounded]
        maps += [(dual.sigma, dual.affine) for dual in self.duals]
        return [(weight * len(affine.parts), affine.parts[i]) for weight, affine in maps if i in affine.parts]

    def _solver(self, i: int) -> Solve | None:
        block = self.problem.blocks[i]
        if block.direct or any(i in term.blocks for term in self.unbounded):
            return None
        return gram_solver(self._weighted_parts(i), block.shape, LARGEST_FACTORISED)

    def _bound(self, operator: Operator) -> Numbers:
        if operator not in self.bounds:
            self.bounds[operator] = diagonal_bound(operator)
        return self.bounds[operator]

    def retune(self) -> None:
        self.state, self.anchor, self.count = self.image, self.image, 0
        self.metric = self.least_metric.copy()
        for i, (block, part) in enumerate(
            zip(self.problem.blocks, self.problem.split(self.metric), strict=True)
        ):
            self.exact[i] = self.exact[i] and self._solver(i)
            for weight, operator in self._weighted_parts(i):
                part += (weight if operator.diagonal is not None else highest(weight)) * self._bound(operator)
            if block.direct:
                np.maximum(part, 1 / block.direct.largest_safe_step(), out=part)

    def _gradient(self, state: _State) -> Array:
        gradient = self.problem.smooth_gradient(state.x, self.forward)[1]
        for dual, multiplier in zip(self.duals, state.multipliers, strict=True):
            dual.affine.add_adjoint(multiplier, self.problem.split(gradient))
        return gradient

    def advance(self, most: int, expired: Callable[[], bool] = lambda: False) -> int:
        problem, state = self.problem, self.state
        gradient = self._gradient(state)
        x = (
            self._cautious_step(state.x, gradient)
            if self.unbounded
            else self._primal_step(state.x, gradient, self.metric)
        )
        ahead, pairs = problem.split(2 * x - state.x), zip(self.duals, state.multipliers, strict=True)
        self.state = self.image = _State(x, [dual.ascended(ahead, p) for dual, p in pairs])
        self.count += 1
        if self.is_firm:
            # The anchor averages away the spiral of primal-dual steps.
            self.state = state.blend(2.0, self.image).blend(1 / (self.count + 1), self.anchor)
        return 1

    def tilt(self) -> None:
        problem, (x, multipliers) = self.problem, self.image
        x, gradient = x.copy(), self._gradient(self.image)
        for block, part, slope, curvature in zip(
            problem.blocks, problem.split(x), problem.split(gradient), problem.least_curvatures, strict=True
        ):
            if (least := lowest(curvature)) > 0:
                part -= slope / least
                part[...] = block.direct.prox(part, 1 / least) if block.direct else part
        self.state = self.anchor = self.image = _State(x, multipliers)
        self.count = 0

    def point(self) -> tuple[Array, list[Array]]:
        return self.image.x, self.image.multipliers[: len(self.problem.composite)]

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
        problem, terms = self.problem, self.unbounded
        local = curvature_diagonal(problem, [term.at(problem.split(x)) for term in terms])
        local += LEAST_LOCAL * self.metric
        moved, _, self.caution = backtrack(
            lambda constant: self._primal_step(x, gradient, self.metric + constant / 2 * local),
            lambda z: problem.trial_value(z, terms),
            lambda z: problem.smooth_gradient(z, terms),
            (x, *problem.smooth_gradient(x, terms)),
            max(2.0, RELAXED * self.caution),
            local,
        )
        return moved

    def travelled(self) -> list[tuple[float, float]]:
        moves, found = self.problem.split(self.image.x - self.anchor.x), []
        for dual, before, after in zip(
            self.duals, self.anchor.multipliers, self.image.multipliers, strict=True
        ):
            squares = 0.0
            for i, operator in dual.affine.parts.items():
                image = (
                    operator.apply(moves[i]) if self.exact[i] else np.sqrt(self._bound(operator)) * moves[i]
                )
                squares += len(dual.affine.parts) * inner(image, image)
            found.append((norm(after - before), math.sqrt(squares)))
        return found
