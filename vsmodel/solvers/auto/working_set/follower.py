"""Follows a regression's path from one answer to the next, by a predictor and proximal Newton steps.

Near the last answer most of a run's safeguards are idle, and would cost more than its arithmetic. So the
follower has few, and leaves a value that needs more to a run. Its points are examined in stretches.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import Array, Numbers, average, inner, magnitude, nonzeros, spread, varies
from vsmodel.atoms.separable import Separable
from vsmodel.kernels import coordinate_loops
from vsmodel.kernels.cache import kernel
from vsmodel.problem.stack import Stack
from vsmodel.problem.tape import Trace
from vsmodel.solvers.auto.working_set import rounds
from vsmodel.solvers.auto.working_set.columns import FLAT, WorkingSet
from vsmodel.solvers.auto.working_set.descent import LARGEST_GRAM, LARGEST_SPARSE_TEST, SLOW
from vsmodel.solvers.auto.working_set.subproblem import EntrySubproblem, Quadratic, entry_promises, moved_on
from vsmodel.solvers.certificate.stacked import Reached, examine_stack, loss_forces
from vsmodel.solvers.driver import Outcome
from vsmodel.solvers.history import History
from vsmodel.solvers.protocol import Iterate, Run
from vsmodel.solvers.steps.line_search import line_search
from vsmodel.solvers.steps.newton import NOISE

# A stretch ends after so many values, or once it has read so many numbers: a few tenths of a second, which is
# what an interrupt can lose. Its points may hold so many numbers.
LONGEST, MOST_READ, MOST_HELD = 50, 1e9, 1e6
# A value is left to a run after so many steps, or passes over the matrix.
MOST_STEPS, MOST_PASSES = 30, 8
# No entry's residual may be above the first share of `tol`, and sweeps aim at the second in the mean.
WORST_AIM, MEAN_AIM = 0.7, 0.1
# The model of a loss that is not quadratic is solved only to this share of the step's squared length.
INEXACT = 1e-3
# A line enters if it would violate under the next value's penalty, less this multiple of that one's fall.
# Since new rows of a Gram matrix are cheaper in bulk, those within the second multiple come along.
MARGIN, BULK_MARGIN = 1.0, 3.0
# A loss's curvature is kept above this share of its mean.
LEAST_CURVATURE = 1e-4


class Follower:
    """`x` is the present point, `trace` the loss there, and `on_set` its gradient with the linear term."""

    def __init__(self, stack: Stack) -> None:
        assert stack.problem.design is not None
        self.stack, self.problem, self.design = stack, stack.problem, stack.problem.design
        self.term, self.columns = self.problem.smooth[stack.loss], self.design.terms[stack.loss]
        self.is_exact = self.term.is_least_squares
        self.kernel = kernel(coordinate_loops, prox=stack.penalty(0).prox_code())
        self.largest = LARGEST_SPARSE_TEST if self.columns.is_sparse else LARGEST_GRAM
        self.trail: list[Reached] = []
        self.shuffled, self.read, self.passes = False, 0.0, 0

    def solve(self, rows: Sequence[int], x: Array, run: Run) -> tuple[list[Outcome], bool]:
        """The first of those rows, from the answer x in the row before. Also whether the next needs a run."""
        began, points, counts, self.run, self.read = time.perf_counter(), [], [], run, 0.0
        self.chosen = rounds.kept_set(self.problem, run) or WorkingSet(self.problem, self.design)
        run.cache.pop("local model", None)
        is_stuck = not ((self.trail and np.array_equal(self.x, x)) or self._set_out(rows[0] - 1, x))
        most = min(LONGEST, math.ceil(MOST_HELD / (self.problem.size + self.columns.rows)))
        for row in () if is_stuck else rows[:most]:
            if is_stuck := (point := self._reach(row)) is None:
                break
            points.append(point)
            counts.append(max(self.steps, 1))
            self.trail = [*self.trail[-1:], point]
            if self.read > MOST_READ or run.expired():
                break
        run.cache["working set"] = self.chosen
        examined = list(examine_stack(self.stack, points, run.tol)) if points else []
        seconds, outcomes = (time.perf_counter() - began) / max(len(points), 1), []
        for point, count, (certificate, finding) in zip(points, counts, examined, strict=False):
            history, at = History(), Iterate(point.x, [])
            history.record(count, seconds=seconds, objective=certificate.objective, residual=certificate.residual)
            outcomes.append(Outcome("converged", at, certificate, finding, count, history.columns, "", run.tol))
        if is_stuck := is_stuck or len(examined) < len(points):
            self.trail = []
        return outcomes, is_stuck

    def _set_out(self, row: int, x: Array) -> bool:
        penalty = self.stack.penalty(row)
        lines = np.flatnonzero(((x != 0) | penalty.is_free) & self.chosen.outside)
        if self.chosen.lines.size + lines.size > self.largest:
            return False
        self.chosen.add(lines)
        self._move_to(x, self._traced(x[self.chosen.lines]))
        self._complete()
        self.trail = [Reached(row, penalty, x, self.trace, self.gradient, self.error, math.inf)]
        return True

    def _reach(self, row: int) -> Reached | None:
        chosen, last = self.chosen, self.trail[-1]
        self.penalty, self.ridge, self.steps = self.stack.penalty(row), self.stack.ridges[row], 0
        self.metric = np.maximum(self.columns.column_squares * average(self.trace.curvature) + self.ridge, FLAT)
        self.holds = self.penalty.hold * (self.metric > self.penalty.rho)
        self.fall = min(abs(last.penalty.slope / (self.penalty.slope or math.inf) - 1), 1.0)
        self.forces = loss_forces(self.problem, self.trace) + np.abs(self.gradient)
        if not chosen.is_whole and self._wanting(self.gradient, MARGIN).size and not self._admit():
            return None
        self._predict(row)
        for _ in range(MOST_PASSES):
            if not self._descend():
                return None
            self._complete()
            worst = self.gradient + np.copysign(2 * self.error, self.gradient)
            if chosen.is_whole or not self._wanting(worst, 0.0).size:
                return Reached(row, self.penalty, self.x, self.trace, self.gradient, self.error, decrement) if (decrement := self._decrement()) is not None else None
            if not self._admit(worst):
                return None
        return None

    def _promises(self, gradient: Array, margin: float) -> Array:
        share = max(1 - margin * self.fall, rounds.STALE)
        penalty = self.penalty if share == 1 else self.penalty.weighted(share)
        return entry_promises(penalty, self.kernel, self.x, gradient, self.metric, (self.holds, share))

    def _wanting(self, gradient: Array, margin: float) -> Array:
        return np.flatnonzero((self._promises(gradient, margin) > 0) & self.chosen.outside)

    def _admit(self, gradient: Array | None = None) -> bool:
        """The most promising lines outside the set, in place of those that are far from leaving zero."""
        chosen, gradient = self.chosen, self.gradient if gradient is None else gradient
        if chosen.lines.size >= rounds.SMALLEST_PRUNED and not chosen.is_sparse:
            kept = ((self._promises(gradient, math.inf) > 0) | (self.x != 0) | self.penalty.is_free)[chosen.lines]
            if nonzeros(kept) < rounds.WORTH_PRUNING * kept.size:
                self.on_set = self.on_set[chosen.keep(kept)]
        promises, size = self._promises(gradient, BULK_MARGIN), chosen.lines.size
        lines = np.flatnonzero((promises > 0) & chosen.outside)
        room = int(rounds.LEAST_ROOM + math.sqrt(self.x.size) + rounds.GROWTH * size)
        lines = lines[promises[lines].argpartition(-room)[-room:]] if lines.size > room else lines
        if size + lines.size > self.largest:
            return False
        chosen.add(lines)
        self.on_set = np.concatenate([self.on_set, self._gradient_on_set(size)])
        return True

    def _predict(self, row: int) -> None:
        """Goes on in the direction of the last step. A concave penalty's answer might change by that."""
        lines, shares = self.chosen.lines, self.stack.shares
        self.own = self.penalty.take(lines, self.x.shape)
        if len(self.trail) < 2 or self.own.rho or (self.is_exact and not self.chosen.is_whole):
            return
        before, last = self.trail
        share = (shares[row] - shares[last.row]) / (shares[last.row] - shares[before.row])
        x = self.x[lines]
        self._search(x, moved_on(self.own, x, (x - before.x[lines]) * min(share, 1.0)))

    def _descend(self) -> bool:
        """Until the point is stationary on the set. False if it does not get there."""
        chosen, lines, last = self.chosen, self.chosen.lines, math.inf
        self.own, ridge, metric = self.penalty.take(lines, self.x.shape), self.ridge[lines], self.metric[lines]
        unit = (self.run.tol * self.forces[lines]) ** 2 / metric
        allowed = WORST_AIM**2 * unit
        while self.steps < MOST_STEPS and not self.run.expired():
            x = self.x[lines]
            gradient = self.on_set + ridge * x
            # A step that could jump would not settle where the model's own curvature forbids it.
            promises = entry_promises(self.own, self.kernel, x, gradient, np.maximum(metric, 2 * self.own.rho))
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
            enough = max(MEAN_AIM**2 * float(unit[x != 0].sum()), 0.0 if self.is_exact else INEXACT * promised)
            target = part.solve(chosen.grams(), loose, [], enough or float(unit.min()), False)
            self.steps, self.shuffled, last = self.steps + 1, part.shuffled, promised
            if part.struggled or not self._search(x, target):
                break
        return False

    def _weigh(self, is_slow: bool) -> None:
        """Has the Gram matrix formed anew, unless the old one will do."""
        chosen, curvature = self.chosen, self.trace.curvature
        curvatures = {self.stack.loss: magnitude(curvature)}
        if self.is_exact:
            if is_slow:
                chosen.use_double_precision()
        else:
            curvatures[self.stack.loss] = np.maximum(curvature, LEAST_CURVATURE * average(curvature))
        drift = chosen.drift(curvatures)
        if chosen.is_sampled or drift > (0.0 if is_slow or self.is_exact else chosen.borne_drift):
            chosen.weigh(curvatures)

    def _search(self, x: Array, target: Array) -> bool:
        """Moves the set's entries towards `target`, as far as the objective falls."""
        lines, here, ahead = self.chosen.lines, self.trace, self._traced(target)
        length = 1.0
        if not self.is_exact:
            ridge, linear = self.ridge[lines], 0.0 if self.problem.linear is None else self.problem.linear[lines]

            def rest(point: Array) -> float:
                return self.own.value(point) + inner(point, linear + ridge * point / 2)

            def value_at(length: float) -> tuple[float, None]:
                if length == 1:
                    return (ahead.slope, ahead.value)[1] + rest(target), None
                image = here.image + length * (ahead.image - here.image)
                return self.term.loss(image) + rest(x + length * (target - x)), None

            before = rest(x)
            length = line_search(value_at, here.value + before, 0.0, NOISE * (abs(here.value) + abs(before)))
        if 0 < length < 1:
            # Rounding must not take it beyond a bound.
            target = np.clip(x + length * (target - x), np.minimum(x, target), np.maximum(x, target))
            ahead = self._traced(target)
        if length:
            moved = np.zeros(self.x.size)
            moved[lines] = target
            self._move_to(moved, ahead)
        return length > 0

    def _traced(self, on_set: Array) -> Trace:
        self.read += on_set.size * (2 * self.columns.rows + 10 * on_set.size)
        return Trace(self.term, (), self.chosen.argument(self.problem, self.stack.loss, on_set))

    def _move_to(self, x: Array, trace: Trace) -> None:
        self.x, self.trace, self.is_complete = x, trace, False
        self.on_set = self._gradient_on_set(0)

    def _gradient_on_set(self, first: int) -> Array:
        gradient, linear = self.chosen.gradient({self.stack.loss: self.trace.slope}, first), self.problem.linear
        return gradient if linear is None else gradient + linear[self.chosen.lines[first:]]

    def _complete(self) -> None:
        """Sets `gradient` and its `error`, by a pass over the matrix unless x has stayed where it was."""
        self.error: Numbers
        if self.chosen.is_whole:
            self.gradient, self.error = self.on_set, 0.0
            return
        if not self.is_complete:
            self.passes, self.read = self.passes + 1, self.read + self.chosen.design.entries
            may_be_rough = self.chosen.suits_rough_passes
            self.gradient, self.error = self.columns.adjoint(self.trace.slope, may_be_rough)
            if self.problem.linear is not None:
                self.gradient += self.problem.linear
        else:
            self.gradient, self.error = self.gradient.copy(), self.error + 0.0
        self.gradient[self.chosen.lines], self.is_complete = self.on_set, True
        if varies(self.error):
            self.error[self.chosen.lines] = 0.0

    def _decrement(self) -> float | None:
        lines = self.chosen.lines
        x, ridge = self.x[lines], self.ridge[lines]
        shifts, net = spread(self.own.curvature(x), x.shape) + ridge, self.on_set + ridge * x + self.own.derivative(x)
        if not (shifts < math.inf).any():
            return 0.0
        return self.chosen.decrement(shifts, net, {self.stack.loss: magnitude(self.trace.curvature)})
