"""Follows a regression's path from one answer to the next: admits lines, predicts, corrects and checks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, nonzeros, varies
from vsmodel.problem.stack import Stack
from vsmodel.solvers.auto.working_set.columns import WorkingSet
from vsmodel.solvers.auto.working_set.corrector import Corrector
from vsmodel.solvers.auto.working_set.descent import LARGEST_GRAM, LARGEST_SPARSE_TEST
from vsmodel.solvers.auto.working_set.rounds import GROWTH, LEAST_ROOM, SMALLEST_PRUNED, STALE, WORTH_PRUNING
from vsmodel.solvers.auto.working_set.subproblem import extrapolated
from vsmodel.solvers.certificate.stacked import Reached
from vsmodel.solvers.protocol import Run

# A stretch ends once it has read so many numbers: a few tenths of a second, which an interrupt can lose.
MOST_READ = 1e9
# About how often a step reads the Gram matrix.
SWEEPS_PER_STEP = 10
# A row is given up after so many passes over the matrix.
MOST_PASSES = 8
# A line enters if it would violate under the next row's penalty, less this multiple of that one's fall.
# Since new rows of a Gram matrix are cheaper in bulk, those within the second multiple come along.
MARGIN, BULK_MARGIN = 0.3, 1.5
# A path's set seldom outgrows this multiple of the data's rows.
USUAL_SET = 3


class Stretch(NamedTuple):
    # None if no row was reached.
    points: Reached | None
    steps: list[int]
    # Whether it ended at a row that it could not reach.
    is_stuck: bool


def largest_set(chosen: WorkingSet) -> int:
    return LARGEST_SPARSE_TEST if chosen.is_sparse else LARGEST_GRAM


class Follower:
    """`gradient` and `error` are those of the last pass over the matrix. They count outside the set."""

    def __init__(self, stack: Stack, chosen: WorkingSet, row: int, x: Array, run: Run) -> None:
        """From that row's answer x, which is zero outside the set."""
        self.stack, self.chosen, self.columns = stack, chosen, chosen.design.terms[stack.loss]
        chosen.stores[stack.loss].expect(USUAL_SET * self.columns.rows)
        self.corrector = Corrector(stack, chosen, row, x, run)
        # The last row that was reached, and the answers up to it.
        self.row, self.trail = row, [x]
        self.promises, self.read = np.empty(x.size), 0.0
        self.gradient: Numbers = 0.0
        self.error: Numbers = 0.0
        self._pass()

    def follow(self, rows: Sequence[int], run: Run) -> Stretch:
        corrector, linear, steps, decrement = self.corrector, self.corrector.linear, [], None
        found = Reached.blank(rows, self.promises.size, self.columns.rows, varies(self.error))
        corrector.run, self.read = run, 0.0
        for k, row in enumerate(rows):
            if (decrement := self._reach(row)) is None:
                break
            here, lines = corrector.here, self.chosen.lines
            found.x[k, lines], found.slopes[k], found.gradient[k] = here.x, here.slope, self.gradient
            found.gradient[k, lines] = here.gradient + (linear[lines] if varies(linear) else 0.0)
            if varies(found.error):
                found.error[k] = self.error
                found.error[k, lines] = 0.0
            found.losses[k], found.curvatures[k] = corrector.term.loss(here.image), corrector.mean_curvature
            found.decrements[k], self.row, self.trail = decrement, row, [self.trail[-1], found.x[k]]
            steps.append(max(corrector.steps, 1))
            self.read += steps[-1] * lines.size * (2 * self.columns.rows + SWEEPS_PER_STEP * lines.size)
            if self.read > MOST_READ or run.expired():
                break
        return Stretch(found.first(len(steps)) if steps else None, steps, decrement is None)

    def _reach(self, row: int) -> float | None:
        """Moves to that row's answer, and returns Newton's decrement there."""
        corrector, last_slope = self.corrector, self.corrector.penalty.slope
        corrector.turn_to(row)
        penalty, passed = corrector.penalty, corrector.here.image
        self.fall, self.holds = min(abs(last_slope / (penalty.slope or math.inf) - 1), 1.0), penalty.hold
        if penalty.rho:
            # A step that makes the prox's problem concave may jump over the kink.
            self.holds = self.holds * (corrector.mean_curvature * self.columns.column_squares > penalty.rho)
        if self._screen(self.chosen.outside, MARGIN) and not self._admit():
            return None
        guess = self._prediction(row)
        for _ in range(MOST_PASSES):
            if not corrector.descend(guess):
                break
            if corrector.here.image is not passed:
                self._pass()
            if not self._screen(self.chosen.outside, 0.0):
                return corrector.finish()
            if not self._admit():
                break
            passed, guess = corrector.here.image, None
        return None

    def _prediction(self, row: int) -> Array | None:
        """Further in the direction of the last step. A quadratic's Newton step goes there by itself, and a
        concave penalty's answer might change.
        """
        corrector = self.corrector
        if len(self.trail) < 2 or corrector.is_exact or corrector.penalty.rho:
            return None
        before = self.trail[0][self.chosen.lines]
        return extrapolated(corrector.own, before, corrector.here.x, self.stack.stride_ratio(row))

    def _pass(self) -> None:
        corrector, chosen = self.corrector, self.chosen
        corrector.curvature()
        if not chosen.is_whole:
            self.read += chosen.design.entries
            self.gradient, self.error = self.columns.adjoint(corrector.here.slope, chosen.suits_rough_passes)
            if varies(corrector.linear):
                self.gradient += corrector.linear

    def _screen(self, among: Array, margin: float) -> int:
        """Sets `promises` for those lines, as if they were at zero, and counts the ones that have any."""
        if self.chosen.is_whole:
            return 0
        corrector, share = self.corrector, max(1 - margin * self.fall, STALE)
        arguments = self.gradient, self.error, among, self.holds, corrector.diagonal, corrector.numbers
        return int(corrector.loops.run("screen", among.size, *arguments, share, self.promises))

    def _admit(self) -> bool:
        """The most promising lines outside the set, in place of those that are far from leaving zero."""
        chosen, corrector, promises = self.chosen, self.corrector, self.promises
        x, gradient = corrector.here.x, corrector.here.gradient
        if x.size >= SMALLEST_PRUNED and not chosen.is_sparse:
            self._screen(~chosen.outside, BULK_MARGIN)
            kept = ((promises > 0) | corrector.penalty.is_free)[chosen.lines] | (x != 0)
            if nonzeros(kept) < WORTH_PRUNING * x.size:
                order = chosen.keep(kept)
                x, gradient = x[order], gradient[order]
        self._screen(chosen.outside, BULK_MARGIN)
        lines, room = (
            np.flatnonzero(promises > 0),
            int(LEAST_ROOM + math.sqrt(promises.size) + GROWTH * x.size),
        )
        lines = lines[promises[lines].argpartition(-room)[-room:]] if lines.size > room else lines
        if x.size + lines.size > largest_set(chosen):
            return False
        chosen.add(lines)
        gradient = np.concatenate([gradient, corrector.store.sums(corrector.here.slope, x.size)])
        corrector.resize(
            corrector.here._replace(x=np.concatenate([x, np.zeros(lines.size)]), gradient=gradient)
        )
        return True
