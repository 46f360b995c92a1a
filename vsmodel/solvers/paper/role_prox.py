"""The prox of a declared `convex f`, smooth terms included, as the paper's methods need it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import Array, flat, inner, norm, varies
from vsmodel.operators.algebra import Scale
from vsmodel.operators.stacked import Stacked
from vsmodel.operators.systems import Solve, gram_solver
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import SmoothTerm
from vsmodel.solvers.steps.line_search import backtrack
from vsmodel.solvers.steps.momentum import Momentum


class GroupProx:
    """The prox of some blocks' direct terms plus smooth convex `terms` of those blocks alone."""

    def __init__(self, problem: Problem, blocks: Sequence[int], terms: Sequence[SmoothTerm]) -> None:
        self.problem, self.terms = problem, terms
        self.blocks = {i: problem.blocks[i] for i in blocks}
        self.is_least_squares = all(t.is_least_squares for t in terms) and not any(
            b.direct for b in self.blocks.values()
        )
        self._factorised: tuple[float, Solve | None] = (0.0, None)
        self._constant = 0.0

    def __call__(self, centres: Sequence[Array], step: float) -> list[Array]:
        if not self.terms:
            return self._direct(centres, step)
        if self.is_least_squares and step != self._factorised[0]:
            self._factorised = step, self._factorise(step)
        solve = self._factorised[1]
        if solve and len(centres) == 1:
            return [solve(centres[0])]
        centre = self.problem.join(centres)
        return self._split(solve(centre) if solve else self._iterate(centre, step))

    def _direct(self, centres: Sequence[Array], step: float) -> list[Array]:
        pairs = zip(self.blocks.values(), centres, strict=True)
        return [block.direct.prox(centre, step) if block.direct else centre for block, centre in pairs]

    def _split(self, joined: Array) -> list[Array]:
        parts, position = [], 0
        for block in self.blocks.values():
            parts.append(joined[position : position + block.size].reshape(block.shape))
            position += block.size
        return parts

    def _factorise(self, step: float) -> Solve | None:
        """Solves (I + step f'') x = centre - step f'(0)."""
        shapes = {i: block.shape for i, block in self.blocks.items()}
        maps = [(2 * step * term.weight, term.affine) for term in self.terms if term.affine]
        if len(shapes) == 1:
            ((i, shape),) = shapes.items()
            system = [(weight, affine.parts[i]) for weight, affine in maps]
        else:
            system = [(flat(w, a.shape) if varies(w) else w, Stacked([a], shapes)) for w, a in maps]
            shape = system[0][1].in_shape
        solve = gram_solver([(1.0, Scale(1.0, shape)), *system], shape)
        offset = -step * self._value_and_gradient(np.zeros(int(np.prod(shape))))[1].reshape(shape)
        return solve and (lambda centre: solve(centre + offset))

    def _value_and_gradient(self, joined: Array) -> tuple[float, Array]:
        value, gradient = 0.0, np.zeros(joined.size)
        parts = dict(zip(self.blocks, self._split(joined), strict=True))
        totals = dict(zip(self.blocks, self._split(gradient), strict=True))
        for term in self.terms:
            trace = term.at(parts)
            trace.add_adjoint(trace.slope, totals)
            value += trace.value
        return value, gradient

    def _iterate(self, centre: Array, step: float) -> Array:
        """No closed form: accelerated steps on the strongly convex prox problem, down to rounding."""

        def evaluate(x: Array) -> tuple[float, Array]:
            value, gradient = self._value_and_gradient(x)
            return value + inner(x - centre, x - centre) / (2 * step), gradient + (x - centre) / step

        x = ahead = centre
        constant, momentum = max(self._constant, 1 / step), Momentum()
        for _ in range(20_000):
            value, gradient = evaluate(ahead)

            def take_step(trial: float, origin: Array = ahead, slope: Array = gradient) -> Array:
                return self.problem.join(self._direct(self._split(origin - slope / trial), 1 / trial))

            moved, _, constant = backtrack(
                take_step, lambda z: evaluate(z)[0], evaluate, (ahead, value, gradient), constant
            )
            if not norm(moved - ahead) > 1e-14 * norm(moved):
                break
            momentum.advance(inner(ahead - moved, moved - x))
            x, ahead = moved, moved + momentum.weight * (moved - x)
        self._constant = constant
        return moved
