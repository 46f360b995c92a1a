"""One linearised step on some blocks, with a fixed constant or a backtracked one."""

from __future__ import annotations

import math
from collections.abc import Sequence

from vsmodel.arrays import Array, norm
from vsmodel.solvers.backtracking import backtrack
from vsmodel.solvers.problem import Problem
from vsmodel.solvers.role_prox import GroupProx
from vsmodel.solvers.tape import SmoothTerm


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

    def gradients(self, parts: Sequence[Array]) -> list[Array]:
        problem = self.problem
        found: dict[int, Array] = {}
        if problem.linear is not None:
            found = {i: problem.split(problem.linear)[i] for i in self.blocks}
        for term in self.terms:
            for i, gradient in term.partial_gradients(parts, self.blocks).items():
                found[i] = found[i] + gradient if i in found else gradient
        return [found.get(i, 0.0) for i in self.blocks]

    def __call__(self, parts: Sequence[Array], centres: Sequence[Array]) -> list[Array]:
        """The gradient is taken at `parts`, which holds every block."""
        gradients = self.gradients(parts)
        constant = self.constant if self.constant < math.inf else self.margin * self.search(parts)
        return self.prox(
            [c - g * (1 / constant) for c, g in zip(centres, gradients, strict=True)], 1 / constant
        )

    def search(self, parts: Sequence[Array]) -> float:
        """A constant for which the descent lemma holds along a plain step from `parts`."""
        problem, x = self.problem, self.problem.join(parts)
        value, gradient = problem.smooth_gradient(x, self.terms, self.blocks)
        slopes = problem.split(gradient)

        def take_step(constant: float) -> Array:
            moved = self.prox([parts[i] - slopes[i] / constant for i in self.blocks], 1 / constant)
            replaced = dict(zip(self.blocks, moved, strict=True))
            return problem.join([replaced.get(i, part) for i, part in enumerate(parts)])

        guess = 0.8 * self.local or norm(gradient) / (norm(x) or 1.0) or 1.0
        self.local = backtrack(
            take_step,
            lambda z: problem.smooth_value(z, self.terms),
            lambda z: problem.smooth_gradient(z, self.terms, self.blocks),
            (x, value, gradient),
            max(guess, 1e-100),
        )[2]
        return self.local
