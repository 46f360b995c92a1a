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
from vsmodel.solvers.auto.working_set.follower import Follower, Stretch, largest_set
from vsmodel.solvers.auto.working_set.rounds import kept_set
from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.certificate.stacked import examine_stack
from vsmodel.solvers.certificate.verdict import Finding
from vsmodel.solvers.driver import Outcome
from vsmodel.solvers.protocol import Iterate, Run

# The most values in a stretch, and about the most entries in their points, which should stay in the cache.
LONGEST, MOST_ENTRIES = 100, 2e5
# Over a path, copying the columns in use repays even for a narrow matrix, if it has between so many entries.
LEAST_COPIED, MOST_COPIED = 1e5, 2e7


class Stretches:
    def __init__(self, stack: Stack) -> None:
        assert stack.problem.design is not None
        self.stack, self.design = stack, stack.problem.design
        # It goes on from one stretch to the next, unless a run has come between.
        self.follower: Follower | None = None

    def solve(self, rows: Sequence[int], x: Array, run: Run) -> list[Outcome | None]:
        """The first few rows, from the answer x in the row before. None is for one that needs a run."""
        began, entries = time.perf_counter(), x.size + self.design.terms[self.stack.loss].rows
        rows = rows[: min(LONGEST, math.ceil(MOST_ENTRIES / entries))]
        points, steps, is_stuck = (
            follow_folded(self.stack, rows, x, run) if is_folded(self.stack) else self._follow(rows, x, run)
        )
        outcomes: list[Outcome | None] = []
        if points is not None:
            examined = list(examine_stack(self.stack, points, run))
            seconds = (time.perf_counter() - began) / len(steps)
            outcomes = [
                found and _outcome(point, *found, count, seconds, run.tol)
                for point, count, found in zip(points.x, steps, examined, strict=True)
            ]
        outcomes += [None] * is_stuck
        self.follower = self.follower if all(outcomes) else None
        return outcomes

    def _follow(self, rows: Sequence[int], x: Array, run: Run) -> Stretch:
        """On the set that runs keep too."""
        follower, self.follower, row = self.follower, None, rows[0] - 1
        chosen, may_stream = (
            kept_set(self.stack.problem, run),
            not LEAST_COPIED <= self.design.entries <= MOST_COPIED,
        )
        if chosen is None or (chosen.is_whole and not may_stream):
            chosen = WorkingSet(self.stack.problem, self.design, may_stream)
        lines = np.flatnonzero(((x != 0) | self.stack.penalty(row).is_free) & chosen.outside)
        stretch = Stretch(None, [], True)
        if chosen.lines.size + lines.size <= largest_set(chosen):
            run.cache.pop("local model", None)
            if not (follower and follower.row == row and follower.chosen is chosen):
                chosen.add(lines)
                follower = Follower(self.stack, chosen, row, x, run)
            stretch = follower.follow(rows, run)
            self.follower = follower
        run.cache["working set"] = chosen
        return stretch


def _outcome(
    x: Array, certificate: Certificate, finding: Finding, steps: int, seconds: float, tol: float
) -> Outcome:
    history = {
        "iteration": [float(steps)],
        "seconds": [seconds],
        "objective": [certificate.objective],
        "residual": [certificate.residual],
    }
    return Outcome("converged", Iterate(x, []), certificate, finding, steps, history, "", tol)
