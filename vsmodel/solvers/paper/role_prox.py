"""The prox of a declared `convex f`, smooth terms included, as the paper's methods need it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, flat, inner, norm, varies
from vsmodel.kernels.cache import can_compile
from vsmodel.kernels.threads import Crew
from vsmodel.operators.algebra import Scale
from vsmodel.operators.base import Operator
from vsmodel.operators.stacked import Stacked
from vsmodel.operators.systems import Solve, gram_solver
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import SmoothTerm
from vsmodel.solvers.paper.fused_form import entrywise_quadratic, is_entrywise_quadratic
from vsmodel.solvers.paper.whitening import FEWEST_THREADED, Whitened, whitened
from vsmodel.solvers.steps.line_search import backtrack
from vsmodel.solvers.steps.momentum import Momentum

# A prox without a closed form is iterated until a step is this share of the point, which is rounding. The
# problem is strongly convex, so the limit on steps matters only at a condition number above a million.
ROUNDING, MOST_INNER_STEPS = 1e-14, 20_000


class GroupProx:
    """The prox of some blocks' direct terms plus smooth convex `terms` of those blocks alone."""

    def __init__(
        self, problem: Problem, blocks: Sequence[int], terms: Sequence[SmoothTerm], crew: Crew | None = None
    ) -> None:
        """Without a `crew`, no kernel is compiled."""
        self.problem, self.terms, self.crew = problem, terms, crew
        self.blocks = {i: problem.blocks[i] for i in blocks}
        self.is_least_squares = all(t.is_least_squares for t in terms) and not any(
            b.direct for b in self.blocks.values()
        )
        first = problem.blocks[blocks[0]] if len(blocks) == 1 else None
        self._is_entrywise = bool(first and first.entrywise and all(map(is_entrywise_quadratic, terms)))
        self._quadratic = entrywise_quadratic(terms, blocks[0]) if self._is_entrywise else (0.0, 0.0)
        # The last step and its solver. Copies share them.
        self._solvers: dict[float, Solve | None] = {}
        self._constant = 0.0

    def afresh(self) -> GroupProx:
        """A copy whose use changes nothing that this one returns."""
        return copy.copy(self)

    def penalise(self, problem: Problem) -> None:
        self.blocks = {i: problem.blocks[i] for i in self.blocks}

    def __call__(self, centres: Sequence[Array], step: float) -> list[Array]:
        if not self.terms:
            return self._direct(centres, step)
        if self._is_entrywise:
            curvature, slope = self._quadratic
            gain = 1 / (1 + step * curvature)
            return self._direct([(centres[0] - step * slope) * gain], step * gain)
        if self.is_least_squares and step not in self._solvers:
            self._solvers.clear()
            self._solvers[step] = self._factorise(step)
        solve = self._solvers.get(step)
        if solve and len(centres) == 1:
            return [solve(centres[0])]
        centre = self.problem.join(centres)
        return self._split(solve(centre) if solve else self._iterate(centre, step))

    def _direct(self, centres: Sequence[Array], step: Numbers) -> list[Array]:
        pairs = zip(self.blocks.values(), centres, strict=True)
        return [block.direct.prox(centre, step) if block.direct else centre for block, centre in pairs]

    def _split(self, joined: Array) -> list[Array]:
        parts, position = [], 0
        for block in self.blocks.values():
            parts.append(joined[position : position + block.size].reshape(block.shape))
            position += block.size
        return parts

    @property
    def dense_entries(self) -> float:
        """Of the dense data in a least-squares f."""
        maps = [term.affine for term in self.terms if term.affine and self.is_least_squares]
        return sum(
            op.entries for affine in maps for op in affine.parts.values() if op.holds_data and not op.sparse
        )

    @property
    def is_threaded(self) -> bool:
        return self.crew is not None and self.dense_entries >= FEWEST_THREADED and can_compile()

    def slope_at_zero(self) -> Array:
        return self._value_and_gradient(np.zeros(sum(block.size for block in self.blocks.values())))[1]

    def whitened(self, step: float) -> Whitened | None:
        """(I + step f'')⁻¹ as the kernel applies it, if f has dense data. This prox then uses it too."""
        inverse = whitened(self._system(step)[0]) if self.dense_entries else None
        if inverse:
            self._solvers[step] = self._with_offset(partial(inverse.solve, crew=self.crew or Crew()), step)
        return inverse

    def _system(self, step: float) -> tuple[list[tuple[Numbers, Operator]], Shape]:
        """step f'' as a sum of Aᵀ weight A."""
        shapes = {i: block.shape for i, block in self.blocks.items()}
        maps = [(2 * step * term.weight, term.affine) for term in self.terms if term.affine]
        if len(shapes) == 1:
            ((i, shape),) = shapes.items()
            return [(weight, affine.parts[i]) for weight, affine in maps], shape
        stacks = [(flat(w, a.shape) if varies(w) else w, Stacked([a], shapes)) for w, a in maps]
        return [*stacks], stacks[0][1].in_shape

    def _factorise(self, step: float) -> Solve | None:
        if self.is_threaded and self.whitened(step):
            return self._solvers[step]
        system, shape = self._system(step)
        solve = gram_solver([(1.0, Scale(1.0, shape)), *system], shape)
        return solve and self._with_offset(solve, step)

    def _with_offset(self, solve: Solve, step: float) -> Solve:
        """Solves (I + step f'') x = centre - step f'(0)."""
        offset = -step * self.slope_at_zero()
        return lambda centre: solve(centre + offset.reshape(np.shape(centre)))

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
        for _ in range(MOST_INNER_STEPS):
            value, gradient = evaluate(ahead)

            def take_step(trial: float, origin: Array = ahead, slope: Array = gradient) -> Array:
                return self.problem.join(self._direct(self._split(origin - slope / trial), 1 / trial))

            moved, _, constant = backtrack(
                take_step, lambda z: evaluate(z)[0], evaluate, (ahead, value, gradient), constant
            )
            if not norm(moved - ahead) > ROUNDING * norm(moved):
                break
            momentum.advance(inner(ahead - moved, moved - x))
            x, ahead = moved, moved + momentum.weight * (moved - x)
        self._constant = constant
        return moved
