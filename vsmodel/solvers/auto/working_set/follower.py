"""Follows a regression's path from one answer to the next, by a predictor and proximal Newton steps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, average, flat, nonzeros, rms, varies
from vsmodel.kernels import coordinate_loops, path_loops
from vsmodel.kernels.cache import kernel
from vsmodel.problem.stack import Stack
from vsmodel.solvers.auto.working_set import rounds
from vsmodel.solvers.auto.working_set.columns import WorkingSet
from vsmodel.solvers.auto.working_set.descent import LARGEST_GRAM, LARGEST_SPARSE_TEST, SLOW
from vsmodel.solvers.auto.working_set.local_model import LEAST_DAMPING
from vsmodel.solvers.auto.working_set.subproblem import EntrySubproblem, Quadratic, extrapolated
from vsmodel.solvers.certificate.stacked import Reached
from vsmodel.solvers.protocol import Run
from vsmodel.solvers.steps.line_search import line_search
from vsmodel.solvers.steps.newton import NOISE

# A stretch ends once it has read so many numbers: a few tenths of a second, which an interrupt can lose.
MOST_READ = 1e9
# About how often a step reads the Gram matrix.
SWEEPS_PER_STEP = 10
# A value is left to a run after so many steps, or passes over the matrix.
MOST_STEPS, MOST_PASSES = 30, 8
# A point is reached at the first share of `tol`, and sweeps aim at the second.
AIM, SWEEP_AIM = 0.7, 0.15
# The model of a loss that is not quadratic is solved only to this share of the step's squared length.
INEXACT = 1e-3
# A line enters if it would violate under the next value's penalty, less this multiple of that one's fall.
# Since new rows of a Gram matrix are cheaper in bulk, those within the second multiple come along.
MARGIN, BULK_MARGIN = 0.3, 1.5
# In steps: the interpreter's share of a new Gram matrix, and what one more value's drift adds.
GRAM_OVERHEAD, AGEING = 0.5, 0.5


class Stretch(NamedTuple):
    # None if no value was reached.
    points: Reached | None
    steps: list[int]
    # Whether it ended at a value that it could not reach.
    is_stuck: bool


class _Point(NamedTuple):
    """The set's entries, and the loss's argument, slope and gradient there."""

    x: Array
    image: Array
    slope: Array
    gradient: Array


class _Measures(NamedTuple):
    """The smooth gradient on the set, and what `path_loops.measure` returns."""

    gradient: Array
    worst: float
    promised: float
    unit: float


class Follower:
    """`here` is the present point. `gradient` and `error` are those of the last pass, for all entries."""

    def __init__(self, stack: Stack) -> None:
        assert stack.problem.design is not None
        self.stack, self.problem = stack, stack.problem
        self.term, self.columns = self.problem.smooth[stack.loss], stack.problem.design.terms[stack.loss]
        self.is_exact, self.offset = self.term.is_least_squares, flat(self.term.maps[0].offset, self.columns.shape)
        self.linear = 0.0 if self.problem.linear is None else self.problem.linear
        code = stack.penalty(0).prox_code()
        self.loops, self.sweeps = kernel(path_loops, prox=code), kernel(coordinate_loops, prox=code)
        self.largest = LARGEST_SPARSE_TEST if self.columns.is_sparse else LARGEST_GRAM
        # The last two rows with their answers, and the set's lines at the end of the last stretch.
        self.trail: list[tuple[int, Array]] = []
        self.lines: Array | None = None
        sizes = [block.size for block in self.problem.blocks]
        self.blocks = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes), np.empty((2, len(sizes)))
        self.promises, self.shuffled = np.empty(self.problem.size), False

    def follow(self, rows: Sequence[int], x: Array, chosen: WorkingSet, run: Run) -> Stretch:
        """From the answer x in the row before those."""
        self.chosen, self.store, self.run, self.read = chosen, chosen.stores[self.stack.loss], run, 0.0
        last, before = self.trail[-1] if self.lines is chosen.lines else (-1, x)
        if not ((last == rows[0] - 1 and np.array_equal(before, x)) or self._set_out(rows[0] - 1, x)):
            return Stretch(None, [], True)
        found, steps = Reached.blank(rows, x.size, self.columns.rows, varies(self.error)), []
        for k, row in enumerate(rows):
            if (decrement := self._reach(row)) is None:
                break
            here, lines = self.here, chosen.lines
            found.x[k, lines], found.slopes[k], found.gradient[k] = here.x, here.slope, self.gradient
            found.gradient[k, lines] = here.gradient + (self.linear[lines] if varies(self.linear) else 0.0)
            if varies(found.error):
                found.error[k] = self.error
                found.error[k, lines] = 0.0
            found.losses[k], found.curvatures[k] = self.term.loss(here.image), self.mean_curvature
            found.decrements[k], self.trail = decrement, [self.trail[-1], (row, found.x[k])]
            steps.append(max(self.steps, 1))
            if self.read > MOST_READ or run.expired():
                break
        self.lines = None if decrement is None else chosen.lines
        return Stretch(found.first(len(steps)) if steps else None, steps, decrement is None)

    def _set_out(self, row: int, x: Array) -> bool:
        self.penalty, self.trail = self.stack.penalty(row), [(row, x)]
        lines = np.flatnonzero(((x != 0) | self.penalty.is_free) & self.chosen.outside)
        if self.chosen.lines.size + lines.size > self.largest:
            return False
        self.store.expect(3 * self.columns.rows)
        self.chosen.add(lines)
        self.here, self.loose, self.curvature = self._point(x[self.chosen.lines]), None, None
        self._pass()
        self.is_stale = True
        if self.is_exact and (self.chosen.is_sampled or self.chosen.drift({self.stack.loss: self._curvature()})):
            self._weigh()
        return True

    def _reach(self, row: int) -> float | None:
        """Moves to that row's answer, and returns Newton's decrement there."""
        last, penalty, self.ridge, self.steps = self.penalty, self.stack.penalty(row), self.stack.ridges[row].copy(), 0
        self.penalty, self.numbers, self.holds = penalty, penalty.kernel_numbers(self.ridge.shape), penalty.hold
        self.fall = min(abs(last.slope / (penalty.slope or math.inf) - 1), 1.0)
        if penalty.rho:
            # A step that makes the prox's problem concave may jump over the kink.
            self.holds = self.holds * (self.mean_curvature * self.columns.column_squares > penalty.rho)
        if self._screen(MARGIN) and not self._admit():
            return None
        passed, self.own = self.here.image, penalty.take(self.chosen.lines, self.ridge.shape)
        guess = self._prediction(row)
        for _ in range(MOST_PASSES):
            if (measures := self._descend(guess)) is None:
                break
            if self.here.image is not passed:
                self._pass()
            if not self._screen(0.0):
                self._age()
                return self._decrement(measures.gradient)
            if not self._admit():
                break
            passed, guess, self.own = self.here.image, None, penalty.take(self.chosen.lines, self.ridge.shape)
        return None

    def _screen(self, margin: float, among: Array | None = None) -> int:
        """Sets `promises` for the lines outside the set, or those given, and counts the ones that have any."""
        if self.chosen.is_whole:
            return 0
        share, curvature = max(1 - margin * self.fall, rounds.STALE), (self.columns.column_squares, self.mean_curvature, self.ridge)
        lines = self.chosen.outside if among is None else among
        arguments = self.gradient, self.error, lines, self.holds, curvature, self.numbers, share, self.promises
        return int(self.loops.run("screen", math.inf, *arguments))

    def _admit(self) -> bool:
        """The most promising lines outside the set, in place of those that are far from leaving zero."""
        chosen, (x, image, slope, gradient) = self.chosen, self.here
        if chosen.lines.size >= rounds.SMALLEST_PRUNED and not chosen.is_sparse:
            self._screen(BULK_MARGIN, ~chosen.outside)
            kept = ((self.promises > 0) | self.penalty.is_free)[chosen.lines] | (x != 0)
            if nonzeros(kept) < rounds.WORTH_PRUNING * kept.size:
                order = chosen.keep(kept)
                x, gradient = x[order], gradient[order]
        self._screen(BULK_MARGIN)
        lines, room = np.flatnonzero(self.promises > 0), int(rounds.LEAST_ROOM + math.sqrt(self.promises.size) + rounds.GROWTH * x.size)
        lines = lines[self.promises[lines].argpartition(-room)[-room:]] if lines.size > room else lines
        if x.size + lines.size > self.largest:
            return False
        chosen.add(lines)
        gradient = np.concatenate([gradient, self.store.sums(slope, x.size)])
        self.here, self.loose = _Point(np.concatenate([x, np.zeros(lines.size)]), image, slope, gradient), None
        return True

    def _prediction(self, row: int) -> Array | None:
        """Further in the direction of the last step. A quadratic's Newton step goes there by itself, and a
        concave penalty's answer might change.
        """
        if len(self.trail) < 2 or self.is_exact or self.penalty.rho:
            return None
        return extrapolated(self.own, self.trail[0][1][self.chosen.lines], self.here.x, self.stack.stride_ratio(row))

    def _descend(self, guess: Array | None) -> _Measures | None:
        """Until the point is stationary on the set. None if it does not get there."""
        chosen, tol, last, ridge = self.chosen, self.run.tol, math.inf, self.ridge[self.chosen.lines]
        now = self._measured(self.here)
        now = now if guess is None else self._search(guess, now) or now
        while not now.worst <= (AIM * tol) ** 2:
            if self.is_exact and now.promised > SLOW * last:
                chosen.use_double_precision()
            elif not self.is_exact and (self.is_stale or now.promised > SLOW * last):
                self._weigh()
            if self.steps == MOST_STEPS or self.run.expired() or not chosen.form_grams(self.run.expired):
                return None
            quadratic = Quadratic(self.here.x, now.gradient, ridge, self.shuffled)
            part = EntrySubproblem(self.own, quadratic, self.sweeps, self.run, chosen.factor)
            if self.loose is None:
                self.loose = part.leaning(chosen.grams())
                if self.loose.size:
                    chosen.use_double_precision()
            enough = max((SWEEP_AIM * tol) ** 2 * now.unit, 0.0 if self.is_exact else INEXACT * now.promised)
            target = part.solve(chosen.grams(), self.loose, [], enough, False)
            self.steps, self.shuffled, last = self.steps + 1, part.shuffled, now.promised
            if part.struggled or (moved := self._search(target, now)) is None:
                return None
            now = moved
        return now

    def _weigh(self) -> None:
        curvature = self._curvature()
        damped = curvature if self.is_exact else np.maximum(curvature, LEAST_DAMPING * self.mean_curvature)
        self.chosen.weigh({self.stack.loss: damped})
        self.is_stale, self.age, self.spent = False, 0, GRAM_OVERHEAD + self.chosen.gram_price

    def _age(self) -> None:
        """A Gram matrix is stale once a value takes more steps than its values have cost in the mean."""
        if not (self.is_exact or self.is_stale):
            self.age, self.spent = self.age + 1, self.spent + self.steps
            self.is_stale = (self.steps + AGEING) * self.age >= self.spent

    def _curvature(self) -> Numbers:
        if self.curvature is None:
            self.curvature = self.term.loss_curvature(self.here.image)
            self.mean_curvature = average(self.curvature)
        return self.curvature

    def _search(self, target: Array, now: _Measures) -> _Measures | None:
        """Moves towards `target` as far as the objective falls. None if it rises at once.

        The loss's change is estimated from the gradients at both ends, which the next step needs anyway.
        """
        x, ahead = self.here.x, self._point(target)
        then = self._measured(ahead)
        if not self.is_exact:

            def change_at(length: float) -> tuple[float, None]:
                arguments = x, target, now.gradient, then.gradient, length, self.chosen.lines, self.numbers
                change, size = self.loops.run("change", math.inf, *arguments)
                return change - NOISE * size, None

            if not (length := line_search(change_at, 0.0, 0.0, 0.0)):
                return None
            if length < 1:
                # Rounding must not take it beyond a bound.
                ahead = self._point(np.clip(x + length * (target - x), np.minimum(x, target), np.maximum(x, target)))
                then = self._measured(ahead)
            self.curvature = None
        self.here = ahead
        return then

    def _point(self, x: Array) -> _Point:
        self.read += x.size * (2 * self.columns.rows + SWEEPS_PER_STEP * x.size)
        image = (self.store.images(x) + self.offset).reshape(self.columns.shape)
        slope = self.term.slope(image).ravel()
        return _Point(x, image, slope, self.store.sums(slope))

    def _measured(self, point: _Point) -> _Measures:
        columns, gradient = self.columns, np.empty(point.x.size)
        curvature, forces = (columns.column_squares, self.mean_curvature, self.ridge), (columns.column_norms, rms(point.slope), self.linear)
        arguments = point.x, point.gradient, self.chosen.lines, curvature, forces, self.penalty.rho, self.numbers, self.blocks, gradient
        worst, promised, unit = self.loops.run("measure", math.inf, *arguments)
        return _Measures(gradient, worst if math.isfinite(promised) else math.inf, promised, unit)

    def _pass(self) -> None:
        self._curvature()
        self.gradient: Numbers = 0.0
        self.error: Numbers = 0.0
        if not self.chosen.is_whole:
            self.read += self.chosen.design.entries
            self.gradient, self.error = self.columns.adjoint(self.here.slope, self.chosen.suits_rough_passes)
            if varies(self.linear):
                self.gradient += self.linear

    def _decrement(self, gradient: Array) -> float | None:
        x = self.here.x
        shifts = self.own.curvature(x) + self.ridge[self.chosen.lines]
        if not shifts.min(initial=math.inf) < math.inf:
            return 0.0
        return self.chosen.decrement(shifts, gradient + self.own.derivative(x), {self.stack.loss: self._curvature()})
