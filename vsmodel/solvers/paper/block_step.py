"""One linearised step on some blocks, with a fixed constant or a backtracked one."""

from __future__ import annotations

import math
from collections.abc import Sequence

from vsmodel.arrays import Array, norm
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import SmoothTerm
from vsmodel.solvers.paper.role_prox import GroupProx
from vsmodel.solvers.steps.line_search import backtrack

# Each search starts from this share of the last constant, so that it can follow the curvature down.
RELAXED = 0.8
# A constant that keeps falling, where the terms are flat, stops short of a step that overflows.
LEAST_CONSTANT = 1e-100


class BlockStep:
    """prox(centre - gradient / c). With no bound, c is `margin` times a constant found by backtracking."""

    def __init__(
        self,
        problem: Problem,
        prox: GroupProx,
        coupling: Sequence[SmoothTerm],
        constant: float,
        margin: float = 1.0,
    ) -> None:
        self.problem, self.prox, self.constant, self.margin = problem, prox, constant, margin
        self.blocks = list(prox.blocks)
        self.terms = [term for term in coupling if not term.blocks.isdisjoint(self.blocks)]
        self.local = 0.0

    @property
    def last_step(self) -> float:
        return 1 / (self.constant if self.constant < math.inf else self.margin * self.local)

    def descend(self, parts: Sequence[Array], centres: Sequence[Array], step: float) -> list[Array]:
        """centre - step * gradient for each block.

        The gradient is taken at `parts`, which holds every block.
        """
        moved = dict(zip(self.blocks, centres, strict=True))
        for term in self.terms:
            for i, change in term.partial_gradients(parts, self.blocks, -step).items():
                change += moved[i]
                moved[i] = change
        if self.problem.linear is not None:
            linear = self.problem.split(self.problem.linear)
            return [part - step * linear[i] for i, part in moved.items()]
        return list(moved.values())

    def __call__(self, parts: Sequence[Array], centres: Sequence[Array]) -> list[Array]:
        if self.constant == math.inf:
            self.search(parts)
        return self.prox(self.descend(parts, centres, self.last_step), self.last_step)

    def search(self, parts: Sequence[Array]) -> float:
        """A constant for which the descent lemma holds along a plain step from `parts`."""
        problem, x = self.problem, self.problem.join(parts)
        value, gradient = problem.smooth_gradient(x, self.terms, self.blocks)
        slopes = problem.split(gradient)

        def take_step(constant: float) -> Array:
            moved = self.prox([parts[i] - slopes[i] / constant for i in self.blocks], 1 / constant)
            replaced = dict(zip(self.blocks, moved, strict=True))
            return problem.join([replaced.get(i, part) for i, part in enumerate(parts)])

        guess = RELAXED * self.local or norm(gradient) / (norm(x) or 1.0) or 1.0
        self.local = backtrack(
            take_step,
            lambda z: problem.trial_value(z, self.terms),
            lambda z: problem.smooth_gradient(z, self.terms, self.blocks),
            (x, value, gradient),
            max(guess, LEAST_CONSTANT),
        )[2]
        return self.local
