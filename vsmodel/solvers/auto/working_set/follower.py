"""Follows a regression's path from one answer to the next, by a predictor and proximal Newton steps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, average, inner, nonzeros, spread, varies
from vsmodel.kernels import coordinate_loops
from vsmodel.kernels.cache import kernel
from vsmodel.problem.stack import Stack
from vsmodel.solvers.auto.working_set import rounds
from vsmodel.solvers.auto.working_set.columns import FLAT, WorkingSet
from vsmodel.solvers.auto.working_set.descent import LARGEST_GRAM, LARGEST_SPARSE_TEST, SLOW
from vsmodel.solvers.auto.working_set.local_model import LEAST_DAMPING
from vsmodel.solvers.auto.working_set.subproblem import EntrySubproblem, Quadratic, entry_promises, moved_on
from vsmodel.solvers.certificate.stacked import Reached, loss_forces
from vsmodel.solvers.protocol import Run
from vsmodel.solvers.steps.line_search import line_search
from vsmodel.solvers.steps.newton import NOISE

# A stretch ends once it has read so many numbers: a few tenths of a second, which an interrupt can lose.
MOST_READ = 1e9
# About how often a step reads the Gram matrix.
SWEEPS_PER_STEP = 10
# A value is left to a run after so many steps, or passes over the matrix.
MOST_STEPS, MOST_PASSES = 30, 8
# No entry's residual may be above the first share of `tol`, and sweeps aim at the second in the mean.
WORST_AIM, MEAN_AIM = 0.7, 0.1
# The model of a loss that is not quadratic is solved only to this share of the step's squared length.
INEXACT = 1e-3
# A line enters if it would violate under the next value's penalty, less this multiple of that one's fall.
# Since new rows of a Gram matrix are cheaper in bulk, those within the second multiple come along.
MARGIN, BULK_MARGIN = 1.0, 3.0


class Stretch(NamedTuple):
    # None if no value was reached.
    points: Reached | None
    steps: list[int]
    # Whether it ended at a value that it could not reach.
    is_stuck: bool


class _Point(NamedTuple):
    """The set's entries, the loss's argument and slope there, and its gradient with the linear term."""

    x: Array
    image: Array
    slope: Array
    gradient: Array


class Follower:
    """`here` is the present point. `x`, `gradient` and `error` are those of the last pass, for all entries."""

    def __init__(self, stack: Stack) -> None:
        assert stack.problem.design is not None
        self.stack, self.problem = stack, stack.problem
        self.term, self.columns = self.problem.smooth[stack.loss], stack.problem.design.terms[stack.loss]
        self.is_exact = self.term.is_least_squares
        self.kernel = kernel(coordinate_loops, prox=stack.penalty(0).prox_code())
        self.largest = LARGEST_SPARSE_TEST if self.columns.is_sparse else LARGEST_GRAM
        # The last two rows with their answers, and the set's lines at the end of the last stretch.
        self.trail: list[tuple[int, Array]] = []
        self.lines: Array | None = None
        self.shuffled = False

    def follow(self, rows: Sequence[int], x: Array, chosen: WorkingSet, run: Run) -> Stretch:
        """From the answer x in the row before those."""
        self.chosen, self.run, self.read = chosen, run, 0.0
        goes_on = self.lines is chosen.lines and self.trail[-1][0] == rows[0] - 1 and np.array_equal(self.x, x)
        is_stuck, found, steps = not (goes_on or self._set_out(rows[0] - 1, x)), [], []
        for row in () if is_stuck else rows:
            if is_stuck := (decrement := self._reach(row)) is None:
                break
            loss, curvature = self.term.loss(self.here.image), average(self.curvature)
            found.append((row, self.x, loss, curvature, self.gradient, self.error, self.forces, decrement))
            steps.append(max(self.steps, 1))
            self.trail = [self.trail[-1], (row, self.x)]
            if self.read > MOST_READ or run.expired():
                break
        self.lines = None if is_stuck else chosen.lines
        if not found:
            return Stretch(None, [], True)
        points = Reached(*map(np.array, zip(*found, strict=True)))
        return Stretch(points if varies(self.error) else points._replace(error=0.0), steps, is_stuck)

    def _set_out(self, row: int, x: Array) -> bool:
        self.penalty, self.trail = self.stack.penalty(row), [(row, x)]
        lines = np.flatnonzero(((x != 0) | self.penalty.is_free) & self.chosen.outside)
        if self.chosen.lines.size + lines.size > self.largest:
            return False
        self.chosen.add(lines)
        self.here = self._point(x[self.chosen.lines])
        self._complete(has_moved=True)
        return True

    def _reach(self, row: int) -> float | None:
        """Moves to that row's answer, and returns Newton's decrement there."""
        last, self.penalty, self.ridge = self.penalty, self.stack.penalty(row), self.stack.ridges[row]
        self.fall, self.steps = min(abs(last.slope / (self.penalty.slope or math.inf) - 1), 1.0), 0
        self.metric = self.columns.column_squares * average(self.curvature) + FLAT
        self.metric += self.ridge
        self.holds = self.penalty.hold * (self.metric > self.penalty.rho)
        if self._is_wanted(self.gradient, MARGIN) and not self._admit(self.gradient):
            return None
        image, self.own = self.here.image, self.penalty.take(self.chosen.lines, self.x.shape)
        self._predict(row)
        for _ in range(MOST_PASSES):
            if not self._descend():
                break
            self._complete(has_moved=self.here.image is not image)
            # Twice the error leaves room for the step that the certificate allows for.
            image, worst = self.here.image, self.gradient + np.copysign(2 * self.error, self.gradient)
            if not self._is_wanted(worst, 0.0):
                return self._decrement()
            if not self._admit(worst):
                break
        return None

    def _promises(self, gradient: Array, margin: float) -> Array:
        share = max(1 - margin * self.fall, rounds.STALE)
        penalty = self.penalty if share == 1 else self.penalty.weighted(share)
        return entry_promises(penalty, self.kernel, self.x, gradient, self.metric, (self.holds, share))

    def _is_wanted(self, gradient: Array, margin: float) -> bool:
        """Whether a line outside the set would leave zero."""
        if self.chosen.is_whole:
            return False
        promises = self._promises(gradient, margin)
        promises[self.chosen.lines] = 0.0
        return not promises.max() == 0

    def _admit(self, gradient: Array) -> bool:
        """The most promising lines outside the set, in place of those that are far from leaving zero."""
        chosen, here, promises = self.chosen, self.here, self._promises(gradient, BULK_MARGIN)
        if chosen.lines.size >= rounds.SMALLEST_PRUNED and not chosen.is_sparse:
            kept = ((promises > 0) | (self.x != 0) | self.penalty.is_free)[chosen.lines]
            if nonzeros(kept) < rounds.WORTH_PRUNING * kept.size:
                order = chosen.keep(kept)
                here = here._replace(x=here.x[order], gradient=here.gradient[order])
        lines, size = np.flatnonzero((promises > 0) & chosen.outside), chosen.lines.size
        room = int(rounds.LEAST_ROOM + math.sqrt(self.x.size) + rounds.GROWTH * size)
        lines = lines[promises[lines].argpartition(-room)[-room:]] if lines.size > room else lines
        if size + lines.size > self.largest:
            return False
        chosen.add(lines)
        gradient = np.concatenate([here.gradient, self._gradient_on_set(here.slope, size)])
        self.here = here._replace(x=self.x[chosen.lines], gradient=gradient)
        self.own = self.penalty.take(chosen.lines, self.x.shape)
        return True

    def _predict(self, row: int) -> None:
        """Goes on in the direction of the last step. A quadratic's Newton step does that by itself, and a
        concave penalty's answer might change.
        """
        if len(self.trail) < 2 or self.own.rho or self.is_exact:
            return
        ((earlier, before), (last, _)), shares, x = self.trail, self.stack.shares, self.here.x
        share = min((shares[row] - shares[last]) / (shares[last] - shares[earlier]), 1.0)
        self._search(moved_on(self.own, x, (x - before[self.chosen.lines]) * share))

    def _descend(self) -> bool:
        """Until the point is stationary on the set. False if it does not get there."""
        chosen, lines, last = self.chosen, self.chosen.lines, math.inf
        # A step that could jump would never settle where the true curvature forbids the jump.
        ridge, metric = self.ridge[lines], np.maximum(self.metric[lines], 2 * self.own.rho)
        unit = (self.run.tol * (self.forces[lines] + np.abs(self.here.gradient))) ** 2 / metric
        allowed = WORST_AIM**2 * unit
        while self.steps < MOST_STEPS and not self.run.expired():
            x, gradient = self.here.x, self.here.gradient + ridge * self.here.x
            promises = entry_promises(self.own, self.kernel, x, gradient, metric)
            if (promises <= allowed).all():
                return True
            promised = float(promises.sum())
            if last == math.inf or promised > SLOW * last:
                self._weigh(is_slow=last < math.inf)
            if not chosen.form_grams(self.run.expired):
                break
            quadratic = Quadratic(x, gradient, ridge, self.shuffled)
            part = EntrySubproblem(self.own, quadratic, self.kernel, self.run, chosen.factor)
            if (loose := part.leaning(chosen.grams())).size:
                chosen.use_double_precision()
            enough = MEAN_AIM**2 * average(unit) * max(nonzeros(x), 1)
            enough = enough if self.is_exact else max(enough, INEXACT * promised)
            target = part.solve(chosen.grams(), loose, [], enough, False)
            self.steps, self.shuffled, last = self.steps + 1, part.shuffled, promised
            if part.struggled or not self._search(target):
                break
        return False

    def _weigh(self, is_slow: bool) -> None:
        """Has the Gram matrix formed anew, unless the old one will do."""
        chosen = self.chosen
        if self.is_exact and is_slow:
            chosen.use_double_precision()
        if self.is_exact and chosen.curvatures and not chosen.is_sampled and self.trail[1:]:
            return
        curvature = self.term.loss_curvature(self.here.image)
        curvatures = {self.stack.loss: np.maximum(curvature, LEAST_DAMPING * average(curvature)) if not self.is_exact else curvature}
        if chosen.is_sampled or chosen.drift(curvatures) > (0.0 if is_slow or self.is_exact else chosen.borne_drift):
            chosen.weigh(curvatures)

    def _search(self, target: Array) -> bool:
        """Moves towards `target` as far as the objective falls.

        The loss's change is estimated from the gradients at both ends, which the next step needs anyway.
        """
        here, ahead, length = self.here, self._point(target), 1.0
        if not self.is_exact:
            move, before = target - here.x, self.own.value(here.x)
            pull = self.ridge[self.chosen.lines] * move
            slope = inner(here.gradient, move) + inner(pull, here.x)
            bend = inner(ahead.gradient - here.gradient + pull, move)

            def change_at(length: float) -> tuple[float, None]:
                return length * (slope + length * bend / 2) + self.own.value(here.x + length * move) - before, None

            length = line_search(change_at, 0.0, 0.0, NOISE * abs(before))
            if 0 < length < 1:
                # Rounding must not take it beyond a bound.
                ends = np.minimum(here.x, target), np.maximum(here.x, target)
                ahead = self._point(np.clip(here.x + length * move, *ends))
        self.here = ahead if length else here
        return length > 0

    def _point(self, x: Array) -> _Point:
        self.read += x.size * (2 * self.columns.rows + SWEEPS_PER_STEP * x.size)
        image = self.chosen.argument(self.problem, self.stack.loss, x)
        slope = self.term.slope(image)
        return _Point(x, image, slope, self._gradient_on_set(slope, 0))

    def _gradient_on_set(self, slope: Array, first: int) -> Array:
        gradient, linear = self.chosen.gradient({self.stack.loss: slope}, first), self.problem.linear
        return gradient if linear is None else gradient + linear[self.chosen.lines[first:]]

    def _complete(self, has_moved: bool) -> None:
        """Extends the point to all entries, by a pass over the matrix if it has moved since the last."""
        chosen, here = self.chosen, self.here
        self.error: Numbers
        if chosen.is_whole:
            self.gradient, self.error = here.gradient.copy(), 0.0
        elif has_moved:
            self.read += chosen.design.entries
            self.gradient, self.error = self.columns.adjoint(here.slope, chosen.suits_rough_passes)
            if self.problem.linear is not None:
                self.gradient += self.problem.linear
        else:
            self.gradient, self.error = self.gradient.copy(), self.error + 0.0
        self.x = np.zeros(self.problem.size)
        self.x[chosen.lines], self.gradient[chosen.lines] = here.x, here.gradient
        if varies(self.error):
            self.error[chosen.lines] = 0.0
        if has_moved:
            self.curvature = self.term.loss_curvature(here.image)
            self.forces = loss_forces(self.problem, self.term, here.slope)

    def _decrement(self) -> float | None:
        x, ridge = self.here.x, self.ridge[self.chosen.lines]
        shifts = spread(self.own.curvature(x), x.shape) + ridge
        if not shifts.min(initial=math.inf) < math.inf:
            return 0.0
        net = self.here.gradient + ridge * x + self.own.derivative(x)
        return self.chosen.decrement(shifts, net, {self.stack.loss: self.curvature})
