"""Entrywise penalties on a convex loss of a matrix product: proximal Newton on a growing working set, as in
Johnson and Guestrin's Blitz. Each round reads the big matrix once, and otherwise only the set's columns.
"""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import EPSILON, Array, Numbers, flat, nonzeros
from vsmodel.operators.base import scale_rows
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.problem.restriction import has_columns
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.working_set.columns import WorkingSet
from vsmodel.solvers.auto.working_set.local_model import LocalModel
from vsmodel.solvers.auto.working_set.subproblem import Subproblem
from vsmodel.solvers.protocol import Iterate, Iterates, Known, Run
from vsmodel.solvers.steps import continuation

# The most columns whose Gram matrix is kept: dense ones, sparse ones, and sparse ones for the certificate.
LARGEST_GRAM, LARGEST_SPARSE_GRAM, LARGEST_SPARSE_TEST = 6000, 300, 1000
# A set is pruned from this size on, if that leaves less than this share of it.
SMALLEST_PRUNED, WORTH_PRUNING = 400, 0.85
# A round admits this many times the root of the number of entries, or a share of the support if that is more.
ROOM, SPARSE_ROOM, GROWTH = 1.0, 2.5, 0.5
# An entry nearly violates if it would under this share of its penalty, and is stale if not even under that.
NEARLY, STALE = 0.9, 0.8
# Continuation shrinks its factor by between these shares in one round.
LEAP, SHORTEST_LEAP = 0.2, 0.7
# The relative accuracy of the rounds in which the set still changes by more than SETTLING of its size.
ROUGH, SETTLING = 0.003, 0.02
# The last rounds aim at this share of `tol`, and at this share of that after each failed certificate.
AIM, SHARPER, MOST_FAILURES = 0.1, 1 / 30, 8
# A Taylor model is close once a round promises less than this per entry, in units of a usual step.
CLOSE = 1e-3
# Sweeps over sparse columns cost more than passes, so they stop at these shares of the round's promise: in
# the last rounds, and before.
LOOSE_FINISH, LOOSE = 1e-4, 3e-3
# Unpenalised entries are all in the set, so there may be only so many, or this share.
MOST_UNPENALISED, UNPENALISED_SHARE = 100, 0.1
USUAL_ROUNDS = 20


def _cost(problem: Problem, measured: bool) -> Cost | None:
    unpenalised = sum(block.size for block in problem.blocks if not block.direct)
    fits = (
        problem.functions
        and not problem.composite
        and unpenalised <= max(MOST_UNPENALISED, UNPENALISED_SHARE * problem.size)
        and all(term.affine and term.is_convex for term in problem.smooth)
        and not all(term.is_entrywise for term in problem.smooth)
        and has_columns(problem)
    )
    return Cost(costs.gradient_work(problem), USUAL_ROUNDS) if fits else None


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    penalty = problem.separable_penalty
    assert penalty is not None
    chosen = run.cache.pop("working set", None)
    if not (run.warm and chosen and chosen.serves(problem)):
        chosen = WorkingSet(problem)
    held = start.x != 0
    for block in problem.blocks:
        if block.direct is None:
            held[block.place] = True
    if not _admit(problem, chosen, np.flatnonzero(held & chosen.outside)):
        return
    model = LocalModel(problem, penalty, start.x, chosen.arguments(problem, start.x))
    # Only a set left between rounds is whole, so an interrupted one is not kept.
    try:
        yield from _Rounds(model, chosen, run).iterate()
    except GeneratorExit:
        run.cache["working set"] = chosen
        raise


WORKING_SETS = Engine(
    "working sets",
    "the penalty is separable and the loss is a function of a matrix product, so only the active "
    "columns are used",
    _cost,
    _iterate,
    compiled=True,
)


def _admit(problem: Problem, chosen: WorkingSet, entries: Array) -> bool:
    """False if the Gram matrix would be too large. Sparse columns need none."""
    has_room = chosen.is_sparse or chosen.index.size + entries.size <= LARGEST_GRAM
    if has_room and entries.size:
        chosen.add(problem, entries)
    return has_room


class _Rounds:
    def __init__(self, model: LocalModel, chosen: WorkingSet, run: Run) -> None:
        self.model, self.chosen, self.run = model, chosen, run
        self.problem, self.penalty = model.problem, model.penalty
        # Sweeps can halt in a narrow valley. After a failed certificate, Newton steps end each round.
        self.careful = self.shuffled = False
        # About where a batch's Gram products cost as much as a pass over the matrix.
        self.least_room = int(10 + (SPARSE_ROOM if chosen.is_sparse else ROOM) * math.sqrt(model.x.size))

    def iterate(self) -> Iterates:
        model, chosen, run = self.model, self.chosen, self.run
        factor = self._first_factor()
        accuracy, finished, steps, failures = AIM * run.tol, False, 0, 0
        while failures < MOST_FAILURES:
            promise = model.promises(self.penalty)
            violated, remaining = nonzeros(promise[chosen.outside]), float(promise.sum())
            small = not remaining > model.unit * nonzeros(promise) * accuracy**2
            # Only then may the run end: at zero, l0 is stationary however good the alternatives are.
            settled = factor == 1 and not violated
            ready = settled and (finished or small)
            known = Known(model.arguments, model.gradient, self._hessian)
            yield Iterate(model.x, [], steps, ready, settled and steps > 0 or ready, known=known)
            if ready and (model.is_exact or small):
                accuracy, failures = max(accuracy * SHARPER, EPSILON), failures + 1
                if failures > 1:
                    self.careful = True
                    chosen.use_double_precision()
            entering, target = self._choose(factor, promise)
            if not _admit(self.problem, chosen, entering):
                return
            stages, factor, size = continuation.stages(factor, target)[1:], target, chosen.index.size
            settling = factor == 1 and not stages and violated <= SETTLING * size
            close = model.is_exact or remaining <= CLOSE * model.unit * size
            cheap = (
                model.is_exact
                and costs.READ * size**3 <= 8 * costs.OVERHEAD + 10 * costs.READ * chosen.entries
            )
            finished = (settling and close) or (factor == 1 and cheap)
            goal = accuracy if finished else ROUGH * factor * (0.1 if settling else 1)
            enough = model.unit * max(nonzeros(model.x), 1) * goal**2
            if not (model.is_exact or self._uses_gram):
                enough = max(enough, (LOOSE_FINISH if finished else LOOSE) * remaining)
            self._step(factor, stages, enough, finished and self.careful)
            steps = 1

    @property
    def _uses_gram(self) -> bool:
        largest = LARGEST_GRAM / 2 if self.careful else LARGEST_SPARSE_GRAM
        return not self.chosen.is_sparse or self.chosen.index.size <= largest

    def _sparse_weights(self, curvatures: list[Numbers]) -> Array:
        return np.concatenate(
            [flat(curvatures[k], self.model.arguments[k].shape) for k in self.chosen.columns]
        )

    def _hessian(self, entries: Array) -> Array | None:
        """The smooth terms' Hessian on some of the set's entries, for the certificate."""
        model, chosen = self.model, self.chosen
        if chosen.outside[entries].any() or (not self._uses_gram and entries.size > LARGEST_SPARSE_TEST):
            return None
        order = np.argsort(chosen.index)
        places = order[chosen.index.searchsorted(entries, sorter=order)]
        pairs = zip(self.problem.smooth, model.arguments, strict=True)
        curvatures = model.curvatures if model.is_exact else [term.loss_curvature(z) for term, z in pairs]
        if self._uses_gram:
            hessian = chosen.gram(curvatures, model.is_exact)[places][:, places].astype(float, copy=False)
        else:
            columns = chosen.stacked()[:, places]
            hessian = (columns.T @ scale_rows(self._sparse_weights(curvatures), columns)).toarray()
        hessian.flat[:: entries.size + 1] += model.ridge[entries]
        return hessian

    def _first_factor(self) -> float:
        """Where continuation starts. Also sets `thresholds`, the gradient at which each entry leaves zero."""
        model, penalty = self.model, self.penalty
        if self.run.warm or penalty.rho == 0 or (model.x * penalty.weight).any():
            return 1.0
        self.thresholds = np.where(penalty.slopes > 0, penalty.slopes, math.inf)
        if penalty.rho < math.inf:
            return max(float((np.abs(model.gradient) / self.thresholds).max()), 1.0)
        factor = continuation.first_factor(penalty, model.gradient, 1 / model.metric)
        self.thresholds = self.thresholds * np.sqrt(model.metric)
        self.thresholds *= float(np.max(np.abs(model.gradient) / self.thresholds)) / factor or 1.0
        return factor

    def _choose(self, factor: float, promise: Array) -> tuple[Array, float]:
        """The most promising entries outside the set, and how far continuation can go with them."""
        model, chosen = self.model, self.chosen
        violated, target = nonzeros(promise[chosen.outside]), 1.0
        if violated > self.least_room and factor * LEAP > 1:
            target = factor * LEAP
            promise = model.promises(self.penalty.dilated(target))
            violated = nonzeros(promise[chosen.outside])
        if violated:
            # Some entries that nearly violate come along, which often saves a round.
            promise = model.promises(self.penalty.weighted(NEARLY).dilated(target))
            self._prune(target)
        wanting, support = np.flatnonzero((promise > 0) & chosen.outside), nonzeros(model.x)
        growth = int(GROWTH * (support + min(support, 2 * self.least_room)))
        room = max(self.least_room, min(growth, violated + self.least_room // 2))
        if wanting.size <= room:
            return wanting, target
        order = wanting[np.argpartition(promise[wanting], -room)]
        if factor > 1:
            held_out = (np.abs(model.gradient) / self.thresholds)[order[:-room]]
            target = min(
                max(target, continuation.RATIO * float(held_out.max())), max(factor * SHORTEST_LEAP, 1.0)
            )
        return order[-room:], target

    def _prune(self, factor: float) -> None:
        """Every sweep pays for the entries that are at zero, so those far from leaving it are dropped."""
        index = self.chosen.index
        if index.size < SMALLEST_PRUNED or self.chosen.is_sparse:
            return
        near = self.model.promises(self.penalty.weighted(STALE).dilated(factor))[index] > 0
        kept = near | (self.model.x[index] != 0)
        if nonzeros(kept) < WORTH_PRUNING * index.size:
            self.chosen.keep(kept)

    def _step(self, factor: float, stages: list[float], enough: float, finish: bool) -> None:
        """Solves the quadratic model on the set, and moves towards its minimiser."""
        problem, model, chosen, index = self.problem, self.model, self.chosen, self.chosen.index
        if not index.size:
            return
        own = self.penalty.take(index, model.x.shape).dilated(factor)
        part = Subproblem(
            own,
            model.x[index],
            model.gradient[index],
            model.ridge[index],
            model.kernel,
            self.run,
            self.shuffled,
        )
        x = model.x.copy()
        if self._uses_gram:
            reuse = all(problem.smooth[k].is_least_squares for k in chosen.columns)
            gram = chosen.gram(model.curvatures, reuse)
            if chosen.precision is not np.float64 and part.leaning(gram).size:
                chosen.use_double_precision()
                gram = chosen.gram(model.curvatures, reuse)
            x[index] = part.solve_with_gram(gram, stages, enough, finish)
        else:
            x[index] = part.solve_with_columns(
                chosen.stacked(), self._sparse_weights(model.curvatures), enough
            )
        arguments, self.shuffled = chosen.arguments(problem, x), part.shuffled
        trusted = model.is_exact and chosen.precision is np.float64
        length = 1.0 if trusted else model.line_search(index, own, x, arguments)
        if part.struggled or length < (1 if model.is_exact else 1e-3):
            chosen.use_double_precision()
        if length < 1:
            x = np.clip(model.x + length * (x - model.x), self.penalty.lower, self.penalty.upper)
            arguments = chosen.arguments(problem, x)
        model.move_to(x, arguments)
