"""`continuation = true`: a method's own iterations, on penalties that relax stage by stage.

In a split model the penalised unknown feels no force at the start. So the first stage holds it at its kink
while the others settle, and the force that this takes tells how steep the next stage must be.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vsmodel.arrays import Array, norm
from vsmodel.atoms.base import Proximable
from vsmodel.problem.problem import Problem
from vsmodel.solvers.certificate.residual import certify
from vsmodel.solvers.paper.rounds import ROUND, Rounds
from vsmodel.solvers.paper.sweep import Report, Sweep, advanced
from vsmodel.solvers.protocol import DEFAULT_MAX_ITER, Iterate, Run
from vsmodel.solvers.steps import continuation

# A stage has settled when a round's move is this share of the stage's largest, or this share of the point.
SETTLED, AT_REST = 0.2, 1e-6
# The stages leave at least half of `max_iter` to the model as written. The first may take a tenth of theirs.
SHARE_OF_ITERATIONS, SHARE_OF_HOLDING = 0.5, 0.1
# An entry has left its kink once it has followed this share of the largest force.
RELEASED = 1e-3
# A given start with a residual below this is an answer to go on from, which the stages would discard.
NEARLY_STATIONARY = 1e-2


@dataclass
class Stages:
    """`direct` and `composite` are the positions of the blocks and terms whose penalties are dilated."""

    problem: Problem
    direct: list[int]
    composite: list[int]
    is_asked_for: bool
    max_iter: int

    @property
    def is_on(self) -> bool:
        return self.is_asked_for and bool(self.direct or self.composite)

    @property
    def advice(self) -> str:
        if self.is_asked_for or not (self.direct or self.composite):
            return ""
        return "Set `continuation = true` (--continuation) to reach a sparser minimum of a nonconvex penalty."

    @property
    def reasons(self) -> list[str]:
        if not self.is_asked_for:
            return []
        stages = (
            "Continuation first holds the nonconvex penalties at their kinks. It then makes them just steep "
            f"enough to let an entry go, and relaxes them by {continuation.RATIO:g} per stage."
            if self.is_on
            else "Continuation has no stages here: no nonconvex penalty can be held at its kink."
        )
        return [stages, f"Every {ROUND} iterations the point moves ahead with momentum, until it overshoots."]

    def dilated(self, factor: float) -> Problem:
        problem, terms = self.problem, list(self.problem.composite)
        for k in self.composite:
            terms[k] = replace(terms[k], function=terms[k].function.dilated(factor))
        directs = [
            block.direct.dilated(factor) if block.direct and i in self.direct else block.direct
            for i, block in enumerate(problem.blocks)
        ]
        return replace(problem.with_direct(directs), composite=terms)

    def run(
        self, sweep: Sweep, report: Report, start: Iterate, run: Run
    ) -> Generator[Iterate, object, Sweep]:
        """Returns the sweep to go on with, on the model as written."""
        if not self.is_asked_for:
            return sweep
        sweep = Rounds(sweep)
        if not self.is_on or (
            run.warm and certify(self.problem, start.x, start.multipliers).residual <= NEARLY_STATIONARY
        ):
            return sweep
        budget = SHARE_OF_ITERATIONS * self.max_iter
        sweep.penalise(self.dilated(continuation.UNLIMITED))
        held = yield from _settle(sweep, report, run, SHARE_OF_HOLDING * budget)
        factors = continuation.stages(max(self._first_factors(held)))
        for done, factor in enumerate(factors):
            sweep.penalise(self.dilated(factor))
            yield from _settle(sweep, report, run, (budget - sweep.count) / (len(factors) - done))
        sweep.penalise(self.problem)
        return sweep

    def _first_factors(self, held: Iterate) -> Iterator[float]:
        problem, parts = self.problem, self.problem.split(held.x)
        gradients = problem.split(problem.smooth_gradient(held.x)[1])
        for i in self.direct:
            function = problem.blocks[i].direct
            assert function is not None
            # A penalty without weak convexity, as l0, lets go at a force that depends on the step.
            curvature = problem.lipschitz([i], [i], problem.smooth)
            step = min(1 / curvature if 0 < curvature < np.inf else 1.0, function.largest_safe_step())
            yield _first_factor(function, parts[i], -gradients[i], step)
        for k in self.composite:
            term = problem.composite[k]
            step = term.function.largest_safe_step()
            kink = term.function.dilated(continuation.UNLIMITED).prox(term.affine(parts), step)
            yield _first_factor(term.function, kink, held.multipliers[k], step)


def plan_stages(problem: Problem, start: Array, options: Mapping[str, Any]) -> Stages:
    """In a product of unknowns, a factor held at zero would never leave it. Those start elsewhere."""
    parts = problem.split(start)

    def relaxes(function: Proximable | None, blocks: list[int]) -> bool:
        is_nonconvex = function is not None and function.rho > 0 and not function.is_constraint
        return is_nonconvex and (not any(parts[i].any() for i in blocks) or problem.has_convex_loss)

    return Stages(
        problem,
        [i for i, block in enumerate(problem.blocks) if relaxes(block.direct, [i])],
        [k for k, term in enumerate(problem.composite) if relaxes(term.function, list(term.affine.parts))],
        options.get("continuation", False),
        options.get("max_iter", DEFAULT_MAX_ITER),
    )


def _first_factor(function: Proximable, kink: Array, force: Array, step: float) -> float:
    target = kink + step * force
    held = function.dilated(continuation.UNLIMITED).prox(target, step)
    least = RELEASED * step * np.max(np.abs(force))
    return continuation.releasing_factor(
        function, lambda dilation: bool(np.max(np.abs(dilation.prox(target, step) - held)) > least)
    )


def _settle(sweep: Rounds, report: Report, run: Run, most: float) -> Generator[Iterate, object, Iterate]:
    """Whole rounds, so that the stages are the same however often the driver looks."""
    first, largest = sweep.count, 0.0
    while True:
        reached = advanced(sweep, report, run, ROUND - sweep.count % ROUND)
        reached.check, reached.settled = False, False
        yield reached
        if sweep.count % ROUND == 0:
            largest = max(largest, sweep.move)
            if (
                sweep.move <= max(SETTLED * largest, AT_REST * norm(reached.x))
                or sweep.count - first + ROUND > most
            ):
                return reached
