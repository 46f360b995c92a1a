"""Solves a regression's path in stretches of values, and has each stretch examined at once.

Near the last answer most of a run's safeguards are idle, and would cost more than its arithmetic. So a
stretch has few, and ends before a value that needs more.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import Array
from vsmodel.problem.stack import Stack
from vsmodel.solvers.auto.working_set.columns import WorkingSet
from vsmodel.solvers.auto.working_set.folded_path import follow_folded, is_folded
from vsmodel.solvers.auto.working_set.follower import Follower
from vsmodel.solvers.auto.working_set.rounds import kept_set
from vsmodel.solvers.certificate.stacked import examine_stack
from vsmodel.solvers.driver import Outcome
from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.certificate.verdict import Finding
from vsmodel.solvers.protocol import Iterate, Run

# The most values in a stretch, and about the most entries in their points, which should stay in the cache.
LONGEST, MOST_ENTRIES = 100, 2e5


class Stretches:
    def __init__(self, stack: Stack) -> None:
        self.stack, self.follower = stack, None if is_folded(stack) else Follower(stack)

    def solve(self, rows: Sequence[int], x: Array, run: Run) -> list[Outcome | None]:
        """Some of the first of those rows, from the answer x in the row before. None is for one that needs a run."""
        began, problem = time.perf_counter(), self.stack.problem
        assert problem.design is not None
        rows = rows[: min(LONGEST, math.ceil(MOST_ENTRIES / (problem.size + problem.design.terms[self.stack.loss].rows)))]
        if self.follower:
            chosen = kept_set(problem, run) or WorkingSet(problem, problem.design)
            run.cache.pop("local model", None)
            points, steps, is_stuck = self.follower.follow(rows, x, chosen, run)
            run.cache["working set"] = chosen
        else:
            points, steps, is_stuck = follow_folded(self.stack, rows, x, run)
        if points is None:
            return [None]
        examined = list(examine_stack(self.stack, points, run))
        seconds = (time.perf_counter() - began) / len(steps)
        outcomes = [
            found and _outcome(point, *found, count, seconds, run.tol)
            for point, count, found in zip(points.x, steps, examined, strict=True)
        ]
        return [*outcomes, None] if is_stuck else outcomes


def _outcome(x: Array, certificate: Certificate, finding: Finding, steps: int, seconds: float, tol: float) -> Outcome:
    history = {"iteration": [float(steps)], "seconds": [seconds], "objective": [certificate.objective], "residual": [certificate.residual]}
    return Outcome("converged", Iterate(x, []), certificate, finding, steps, history, "", tol)
