"""Penalties on entries or groups, and a convex loss of a matrix product: proximal Newton on a growing working
set, as in Johnson and Guestrin's Blitz. Each round reads the big matrix once, and otherwise only the set's
columns. Along a path, lines enter by the strong rule of Tibshirani and others.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import EPSILON, Array, nonzeros
from vsmodel.atoms.group_penalty import GroupPenalty
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.problem.restriction import has_columns
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.working_set.cells import Cells, cells_of
from vsmodel.solvers.auto.working_set.columns import WorkingSet
from vsmodel.solvers.auto.working_set.descent import (
    LARGEST_GRAM,
    LARGEST_SPARSE_TEST,
    Descent,
    has_room,
)
from vsmodel.solvers.auto.working_set.local_model import LocalModel
from vsmodel.solvers.auto.working_set.subproblem import extrapolated
from vsmodel.solvers.certificate.support import gap_comes_first
from vsmodel.solvers.certificate.tolerances import CHEAP
from vsmodel.solvers.protocol import Iterate, Iterates, Known, Run
from vsmodel.solvers.steps import continuation

# A set is pruned from this size on, if that leaves less than this share of it.
SMALLEST_PRUNED, WORTH_PRUNING = 400, 0.85
# A round admits the first number of lines and a multiple of the root of all: about where their Gram products
# cost as much as a pass over the matrix. Or it admits a share of the support, if that is more.
LEAST_ROOM, ROOM, SPARSE_ROOM, GROWTH = 10, 1.0, 2.5, 0.5
# A convex quadratic may end in one round, so all violators enter if they are within this multiple of that.
ALL_AT_ONCE = 2.5
# A line nearly violates if it would under this share of its penalty, and is stale if not even under that.
NEARLY, STALE = 0.9, 0.8
# Forces outside the set often move faster than the strong rule assumes, so it gets this much more room.
STRONG_MARGIN = 1.5
# Continuation shrinks its factor by between these shares in one round.
LEAP, SHORTEST_LEAP = 0.2, 0.7
# The relative accuracy of the rounds in which the set still changes by more than SETTLING of its size, and of
# those after.
ROUGH, FINER, SETTLING = 3e-3, 3e-4, 0.02
# The last rounds aim at this share of `tol`, and at this share of that after each failed certificate.
AIM, SHARPER, MOST_FAILURES = 0.3, 1 / 30, 8
# Without a Hessian the evidence is a duality gap, which needs a residual that is smaller by this factor.
GAP_AIM = 0.1
# A Taylor model is close once a round promises less than this per entry, in units of a usual step.
CLOSE = 1e-3
# A quadratic is solved to the end at once if that costs no more than so many steps' overhead, and passes.
CHEAP_STEPS, CHEAP_PASSES = 8, 10
# Sweeps over sparse columns cost more than passes, so they stop at these shares of the round's promise: in
# the last rounds, and before.
LOOSE_FINISH, LOOSE = 1e-4, 3e-3
# Unpenalised lines are all in the set, so there may be only so many, or this share.
MOST_UNPENALISED, UNPENALISED_SHARE = 100, 0.1
# A group enters whole, so it may have only this share of the largest set.
LARGEST_GROUP = 0.1
USUAL_ROUNDS = 20
# After so many unfinished subproblems, a model that is cheap to factor is left to the other engines.
MOST_STRUGGLES = 3


class _Kept(NamedTuple):
    """From one run to the next: the model at the last point, and the path's last two values."""

    model: LocalModel
    trail: list[_Solved]


class _Solved(NamedTuple):
    # The penalty's slope, and the answer under it.
    slope: float
    x: Array


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if not (problem.functions and all(term.is_convex for term in problem.smooth) and has_columns(problem)):
        return None
    design, penalty = problem.design, problem.sparsity_penalty
    assert design is not None
    unpenalised = sum(block.size for block in problem.blocks if not block.direct) / design.tasks
    # Without a data matrix, a pass over all columns costs no more than a sweep.
    fits = (
        problem.holds_data()
        and design.terms
        and unpenalised <= max(MOST_UNPENALISED, UNPENALISED_SHARE * design.lines)
    )
    if fits and isinstance(penalty, GroupPenalty):
        first_task = penalty.member if design.positions is None else penalty.member[design.positions[0]]
        fits = np.bincount(first_task).max() <= LARGEST_GROUP * LARGEST_GRAM
    return Cost(costs.gradient_work(problem), USUAL_ROUNDS) if fits else None


def kept_set(problem: Problem, run: Run) -> WorkingSet | None:
    """The last run's, if it serves this problem. It is taken, so that an interrupt leaves none half made."""
    chosen: WorkingSet | None = run.cache.pop("working set", None)
    return chosen if run.warm and chosen and chosen.serves(problem) else None


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    penalty, design = problem.sparsity_penalty, problem.design
    assert penalty is not None and design is not None
    chosen = kept_set(problem, run)
    kept: _Kept | None = run.cache.pop("local model", None)
    if chosen and kept and kept.model.chosen is chosen and kept.model.adopt(problem, start.x):
        model = kept.model
    else:
        chosen = chosen or WorkingSet(problem, design)
        held = start.x != 0
        for block in problem.blocks:
            held[block.place] |= block.direct is None
        lines = np.flatnonzero(design.any_in_line(held) & chosen.outside)
        if not has_room(problem, chosen, lines.size):
            return
        if lines.size:
            chosen.add(lines)
        model = LocalModel(problem, chosen, start.x)
    cells = cells_of(penalty, model)
    trail = kept.trail if kept and model is kept.model else []
    # Only a set left between rounds is whole, so an interrupted one is not kept.
    try:
        yield from _Rounds(cells, run, trail).iterate()
    except GeneratorExit:
        run.cache["working set"] = chosen
        run.cache["local model"] = _Kept(model, [*trail[-1:], _Solved(cells.function.slope, model.x)])
        raise


WORKING_SETS = Engine(
    "working sets",
    "the penalty acts on single entries or groups and the loss is a function of a matrix product, so only "
    "the active columns are used",
    _cost,
    _iterate,
    compiled=True,
)


class _Rounds:
    def __init__(self, cells: Cells, run: Run, trail: list[_Solved]) -> None:
        self.cells, self.model, self.chosen, self.run = cells, cells.model, cells.model.chosen, run
        self.design, self.descent = self.chosen.design, Descent(cells, run)
        room = SPARSE_ROOM if self.chosen.is_sparse else ROOM
        self.least_room = int(LEAST_ROOM + room * math.sqrt(self.design.lines))
        # The strong rule: along a path, no force grows by more than the penalty's slope has fallen.
        self.trail, last_slope = trail, trail[-1].slope if trail else 0.0
        self.is_on_path = last_slope > cells.function.slope > 0
        fall = last_slope / cells.function.slope - 1 if self.is_on_path else 0.0
        self.nearly = max(1 - STRONG_MARGIN * fall, STALE) if self.is_on_path else NEARLY

    def iterate(self) -> Iterates:
        model, chosen, run, cells, descent = self.model, self.chosen, self.run, self.cells, self.descent
        is_cold = not (
            run.warm or cells.function.rho == 0 or (model.x * ~np.asarray(cells.penalty.is_free)).any()
        )
        factor, accuracy, finished, steps, failures = 1.0, AIM * run.tol, False, 0, 0
        while failures < MOST_FAILURES:
            # A path's new value needs a round anyway, and the doubtful lines are settled after it.
            is_new = self.is_on_path and not steps and model.uncertainty is not None
            promise, violated = self._promises(certain=not is_new)
            # The penalised entries may feel no force until the others have moved.
            if is_cold and violated:
                factor, is_cold = cells.first_factor(), False
            remaining, unit = float(promise.sum()), cells.final_unit
            is_long = not descent.uses_gram and nonzeros(model.x) > LARGEST_SPARSE_TEST
            if is_long or gap_comes_first(model.problem, model.x):
                unit *= GAP_AIM**2
            small = not remaining > unit * cells.count(promise) * accuracy**2
            # Only then may the run end: at zero, l0 is stationary however good the alternatives are.
            settled = factor == 1 and not violated
            ready = settled and (finished or small) and not is_new
            if ready or steps or not self.is_on_path:
                yield Iterate(
                    model.x, [], steps, ready, settled and steps > 0 or ready, known=self._known(violated)
                )
            if ready and (model.is_exact or small):
                accuracy, failures = max(accuracy * SHARPER, EPSILON), failures + 1
                if failures > 1:
                    descent.careful = True
                    chosen.use_double_precision()
            entering, target, has_all = self._choose(factor, violated, self.is_on_path and not steps)
            if not has_room(model.problem, chosen, entering.size):
                return
            if entering.size:
                chosen.add(entering)
            stages, factor, size = continuation.stages(factor, target)[1:], target, chosen.index.size
            settling = factor == 1 and not stages and violated <= SETTLING * chosen.lines.size
            close = model.is_exact or remaining <= CLOSE * cells.unit * size
            follows_path = self.is_on_path and has_all and descent.uses_gram and not chosen.is_whole
            finished = (settling and close) or follows_path or (factor == 1 and self._is_cheap())
            rough = factor * (FINER if settling else ROUGH)
            enough = max(nonzeros(model.x), 1) * (unit * accuracy**2 if finished else cells.unit * rough**2)
            if not (model.is_exact or descent.uses_gram):
                enough = max(enough, (LOOSE_FINISH if finished else LOOSE) * remaining)
            if follows_path and not steps:
                self._predict()
            descent.run_round(factor, stages, enough, remaining, finished)
            steps = 1
            if descent.struggles > MOST_STRUGGLES and model.problem.affords(CHEAP):
                yield Iterate(model.x, [], steps, True, factor == 1)
                return

    def _known(self, violated: int) -> Known | None:
        """A rough gradient is handed over only where its error cannot matter."""
        model, descent = self.model, self.descent
        if violated and model.uncertainty is not None:
            return None
        return Known(model.traces, model.gradient, descent.grams_on, descent.decrement)

    def _predict(self) -> None:
        """Goes on in the direction of the path's last step. On single entries a quadratic's Newton step does
        that by itself, and a concave penalty's answer might change.
        """
        model, penalty, slope = self.model, self.cells.penalty, self.cells.function.slope
        if (
            (model.is_exact and self.cells.width == 1)
            or penalty.rho
            or len(self.trail) < 2
            or not self.trail[0].slope > self.trail[1].slope
        ):
            return
        (earlier, before), (last, x) = self.trail
        share = math.log(last / slope) / math.log(earlier / last)
        model.descend(extrapolated(penalty, before, x, share), self.cells.on_set(1.0))

    def _is_cheap(self) -> bool:
        size = self.chosen.lines.size
        work = costs.READ * size**2 * max(self.chosen.gram_count * size, self.design.tasks)
        affordable = CHEAP_STEPS * costs.OVERHEAD + CHEAP_PASSES * costs.READ * self.design.entries
        return self.model.is_exact and work <= affordable

    def _violators(self, promise: Array) -> int:
        return int(np.count_nonzero((self.cells.by_line(promise) > 0) & self.chosen.outside))

    def _promises(self, certain: bool = True) -> tuple[Array, int]:
        """Each cell's, and how many lines outside the set have one. If none, that is made `certain`."""
        promise, error = self.cells.promises(), self.model.uncertainty
        violated = self._violators(promise)
        if violated or error is None or not certain:
            return promise, violated
        doubtful = np.flatnonzero(
            (self.cells.by_line(self.cells.worst_promises(error)) > 0) & self.chosen.outside
        )
        if not doubtful.size:
            return promise, 0
        # In the set their gradient is exact, and they are about to enter anyway.
        if doubtful.size <= self.least_room and has_room(self.model.problem, self.chosen, doubtful.size):
            self.chosen.add(doubtful)
            self.model.sharpen()
        else:
            self.model.complete()
        return self._promises()

    def _choose(self, factor: float, violated: int, looks_ahead: bool) -> tuple[Array, float, bool]:
        """The most promising lines outside the set, how far continuation can go, and whether they are all."""
        cells, chosen, target = self.cells, self.chosen, 1.0
        if violated > self.least_room and factor * LEAP > 1:
            target = factor * LEAP
            violated = self._violators(cells.promises(factor=target))
        if chosen.is_whole or not (violated or looks_ahead):
            return chosen.lines[:0], target, True
        # Some lines that nearly violate come along, which often saves a round.
        promise = cells.by_line(cells.promises(self.nearly, target))
        self._prune(target)
        wanting = ((promise > 0) & chosen.outside).nonzero()[0]
        support = nonzeros(self._is_used())
        growth = int(GROWTH * (support + min(support, 2 * self.least_room)))
        room = max(self.least_room, min(growth, violated + self.least_room // 2))
        if self.model.is_exact and not cells.function.rho and violated <= ALL_AT_ONCE * self.least_room:
            room = max(room, violated)
        if wanting.size <= room:
            return wanting, target, True
        order = wanting[promise[wanting].argpartition(-room)]
        if factor > 1:
            held_out = float(cells.pulls()[order[:-room]].max())
            target = min(max(target, continuation.RATIO * held_out), max(factor * SHORTEST_LEAP, 1.0))
        # The lines of a group promise the same, and enter together.
        cut = promise[order[-room]]
        is_tied = cells.width > 1 and nonzeros(promise[wanting] == cut) <= LARGEST_GROUP * LARGEST_GRAM
        return wanting[promise[wanting] >= cut] if is_tied else order[-room:], target, violated <= room

    def _is_used(self) -> Array:
        """For each line of the set, whether it has an entry that is not zero."""
        marks = self.model.x[self.chosen.index] != 0
        return marks if self.design.tasks == 1 else marks.reshape(self.design.tasks, -1).any(axis=0)

    def _prune(self, factor: float) -> None:
        """Every sweep pays for the lines that are at zero, so those far from leaving it are dropped."""
        lines = self.chosen.lines
        if lines.size < SMALLEST_PRUNED or self.chosen.is_sparse:
            return
        kept = (self.cells.by_line(self.cells.promises(STALE, factor))[lines] > 0) | self._is_used()
        if nonzeros(kept) < WORTH_PRUNING * lines.size:
            self.chosen.keep(kept)
