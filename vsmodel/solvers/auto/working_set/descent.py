"""Proximal Newton steps within the set, and the Hessian that they leave for the certificate."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, Numbers, dense, spread
from vsmodel.atoms.separable import Separable
from vsmodel.operators.base import scale_rows
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.working_set.cells import Cells
from vsmodel.solvers.auto.working_set.columns import WorkingSet
from vsmodel.solvers.auto.working_set.cross_terms import CrossTerms
from vsmodel.solvers.auto.working_set.sparse_sweeps import sweep_columns
from vsmodel.solvers.auto.working_set.subproblem import Quadratic, Subproblem, entry_promises
from vsmodel.solvers.protocol import Run

# The most lines whose Gram matrix is kept: dense ones, sparse ones, and sparse ones for the certificate.
LARGEST_GRAM, LARGEST_SPARSE_GRAM, LARGEST_SPARSE_TEST = 6000, 300, 1000
# The most steps between two passes over the matrix, for a separable loss and for a coupled one.
MOST_STEPS, MOST_COUPLED_STEPS = 12, 40
# A step with old curvatures gains about their drift. The drift that is borne is the first share for each step
# that a Gram matrix costs, up to the second.
DRIFT_PER_STEP, MOST_DRIFT = 0.05, 0.3
# While the curvatures drift by more than this in a step, a sample of the rows is as good as all.
FAR = 0.1
# Old curvatures are also dropped if a step's squared length is above this share of the last one's.
SLOW = 0.2
# The model of a loss that is not quadratic is solved only to this share of the step's squared length.
INEXACT = 1e-4
# A pass is left out if it could change the forces by only this share of the penalty's.
BEARABLE = 0.1
# A step that the line search cuts to this share suggests that single precision has misled it.
MISLED = 1e-3


def _can_sweep_columns(problem: Problem, chosen: WorkingSet) -> bool:
    """Whether the set needs no Gram matrix, and so may have any size."""
    return chosen.is_sparse and problem.separable_penalty is not None


def has_room(problem: Problem, chosen: WorkingSet, count: int) -> bool:
    """For that many more lines."""
    size = chosen.lines.size + count
    return chosen.gram_count * size**2 <= LARGEST_GRAM**2 or _can_sweep_columns(problem, chosen)


class Descent:
    def __init__(self, cells: Cells, run: Run) -> None:
        self.cells, self.model, self.chosen, self.run = cells, cells.model, cells.model.chosen, run
        self.can_sweep_columns = _can_sweep_columns(self.model.problem, self.chosen)
        self.is_quadratic = all(self.model.problem.smooth[k].is_least_squares for k in self.model.mixing)
        # Sweeps can halt in a narrow valley. After a failed certificate, Newton steps end each round.
        self.careful = self.shuffled = False
        # Whether the last step gained too little, and whether the Gram matrices are those of this point.
        self.is_slow = self.is_fresh = False
        # How many subproblems the sweeps have left unfinished.
        self.struggles = 0
        self.is_coupled = self.chosen.design.is_coupled
        self.cross_terms = CrossTerms(self.model) if self.is_coupled else None

    @property
    def uses_gram(self) -> bool:
        largest = LARGEST_GRAM / 2 if self.careful else LARGEST_SPARSE_GRAM
        return not self.can_sweep_columns or self.chosen.lines.size <= largest

    def run_round(
        self, factor: float, stages: list[float], enough: float, promised: float, finish: bool
    ) -> None:
        """One step, or with `finish` as many as reach `enough`. Then one pass over the matrix."""
        model, chosen, last = self.model, self.chosen, math.inf
        most = MOST_COUPLED_STEPS if self.is_coupled else MOST_STEPS
        repeats = finish and (self.is_coupled or (self.uses_gram and not chosen.is_whole))
        penalty = self.cells.on_set(factor)
        if self.cross_terms:
            self.cross_terms.begin_round(factor)
        for count in range((most if repeats else 1) if chosen.lines.size else 0):
            index = chosen.index
            quadratic = Quadratic(model.x[index], model.gradient_on_set(), model.ridge[index], self.shuffled)
            part = self.cells.subproblem(penalty, quadratic, self.run)
            if count and not (promised := self._promise(part)) > enough:
                break
            self.is_slow = self.is_slow or promised > SLOW * last
            if self.is_slow or not count:
                self._refresh(part)
            if self.uses_gram and not chosen.form_grams(self.run.expired):
                break
            is_inexact = self.is_coupled or (self.uses_gram and not model.is_exact)
            goal = max(enough, INEXACT * promised) if is_inexact else enough
            if (
                not self._step(part, [] if count else stages, goal, finish)
                or part.struggled
                or self.run.expired()
            ):
                break
            if self.cross_terms and promised > SLOW * last:
                self.cross_terms.newton_step(penalty)
            last = promised
        bearable = BEARABLE * self.cells.function.slope / math.sqrt(self.cells.width)
        if not (model.is_complete or model.carry_over(bearable)):
            model.complete(may_be_rough=True)

    def _promise(self, part: Subproblem) -> float:
        if self.uses_gram:
            return part.promise(self.chosen.grams())
        metric = self.model.metric[self.chosen.index]
        return float(
            entry_promises(self._entries(part), self.cells.kernel, part.origin, part.slope, metric).sum()
        )

    @staticmethod
    def _entries(part: Subproblem) -> Separable:
        return part.penalty if isinstance(part.penalty, Separable) else part.penalty.entries

    def _refresh(self, part: Subproblem) -> None:
        """Has the Gram matrices formed anew, unless the old ones will do."""
        model, chosen = self.model, self.chosen
        model.measure()
        part.ridge, drift = (
            model.ridge[chosen.index],
            chosen.drift(model.curvatures) if self.uses_gram else 0.0,
        )
        # A coupled loss is slow even with new curvatures.
        is_slow = self.is_slow and not (self.is_coupled and drift < FAR)
        borne = 0.0 if self.careful else min(DRIFT_PER_STEP * chosen.gram_price, MOST_DRIFT)
        is_due = self.is_quadratic or is_slow or chosen.is_sampled or drift > borne
        if (drift and is_due) or chosen.is_sampled:
            is_far = drift > FAR and not (
                self.is_quadratic or self.is_slow or self.careful or self.is_coupled
            )
            chosen.weigh(model.curvatures, is_far, model.centred)
            if self.cross_terms:
                self.cross_terms.steps.clear()
        self.is_fresh, self.is_slow = (is_due or not drift) and not chosen.is_sampled, False

    def _step(self, part: Subproblem, stages: list[float], enough: float, finish: bool) -> bool:
        """Moves towards the minimiser of the quadratic model. False if another step could gain nothing."""
        model, chosen, index = self.model, self.chosen, self.chosen.index
        x = model.x.copy()
        if self.uses_gram:
            loose = part.leaning(chosen.grams())
            if loose.size:
                chosen.use_double_precision()
            x[index] = part.solve(chosen.grams(), loose, stages, enough, finish and self.careful)
        else:
            quadratic, weights = (
                Quadratic(part.origin, part.slope, part.ridge),
                self._stacked(model.curvatures),
            )
            x[index] = sweep_columns(
                self._entries(part), quadratic, chosen.stacked(), weights, enough, self.run
            )
        self.shuffled, self.struggles = part.shuffled, self.struggles + part.struggled
        if model.is_exact and chosen.precision is np.float64:
            model.move_to(x)
            return False
        is_extrapolated = self.cross_terms and self.cross_terms.extrapolate(part.penalty, x)
        length = 1.0 if is_extrapolated else model.descend(x, part.penalty)
        if part.struggled or (self.is_fresh and length < (1 if model.is_exact else MISLED)):
            chosen.use_double_precision()
        self.is_slow, self.is_fresh = length < 1, self.is_quadratic
        return length > 0

    def _stacked(self, curvatures: list[Numbers]) -> Array:
        """The weights of all terms' rows, task by task."""
        terms = self.chosen.design.terms.items()
        return np.hstack([spread(t.row_weights(curvatures[k]), (t.tasks, t.rows)) for k, t in terms])

    def grams_on(self, lines: Array) -> Array | None:
        chosen = self.chosen
        if chosen.outside[lines].any() or (
            not self.uses_gram and (lines.size > LARGEST_SPARSE_TEST or chosen.design.tasks > 1)
        ):
            return None
        places = chosen.places_of(lines)
        if self.uses_gram:
            return (
                chosen.exact_grams(self.model.exact_curvatures())[:, places]
                .take(places, 2)
                .astype(float, copy=False)
            )
        columns = chosen.stacked()[:, places]
        return dense(columns.T @ scale_rows(self._stacked(self.model.exact_curvatures())[0], columns))[None]

    def decrement(self, lines: Array, bends: Array, gradient: Array) -> float | None:
        model, chosen = self.model, self.chosen
        if not self.uses_gram or chosen.outside[lines].any():
            return None
        places = chosen.places_of(lines)
        shifts, right = np.full(chosen.lines.size, math.inf), np.zeros(chosen.lines.size)
        shifts[places], right[places] = bends + model.exact_ridge()[lines], gradient
        return chosen.decrement(shifts, right, model.exact_curvatures())
