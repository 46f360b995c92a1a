"""Separable penalties on a loss of a matrix product: proximal Newton on a growing working set.

Each round reads the big matrix once, for the gradient, and otherwise touches only the set's columns.
"""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, flat, nonzeros, spread
from vsmodel.atoms.separable import Separable, concatenate
from vsmodel.operators.base import scale_rows
from vsmodel.operators.systems import cholesky_factor
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.working_set.columns import WorkingSet, is_entrywise
from vsmodel.solvers.auto.working_set.local_model import LocalModel
from vsmodel.solvers.auto.working_set.subproblem import Subproblem
from vsmodel.solvers.certificate.conditioning import WELL_CONDITIONED
from vsmodel.solvers.protocol import Iterate, Iterates, Run
from vsmodel.solvers.steps import continuation

LARGEST_GRAM = 6000
LARGEST_SPARSE_GRAM = 300
LARGEST_SPARSE_TEST = 1000
SMALLEST_PRUNED = 400
# A round admits this many times the root of the number of entries, or a share of the support if that is more.
ROOM, SPARSE_ROOM, GROWTH = 1.0, 2.5, 0.5
# An entry nearly violates if it would under this share of its penalty, and is stale if not even under that.
NEARLY, STALE = 0.9, 0.8
# Continuation shrinks its factor by at most LEAP per round, in stages of STAGE.
LEAP, STAGE = 0.2, 0.6
# The relative accuracy of the rounds in which the set still changes by more than SETTLING of its size.
ROUGH, SETTLING = 0.003, 0.02


def _penalty(problem: Problem) -> Separable | None:
    functions = [block.direct or Separable() for block in problem.blocks]
    separable = [function for function in functions if isinstance(function, Separable)]
    if len(separable) < len(functions):
        return None
    return concatenate(separable, [block.shape for block in problem.blocks])


def fits(problem: Problem) -> bool:
    losses = [term for term in problem.smooth if term.affine and term.is_convex]
    operators = [op for t in losses if t.affine and not is_entrywise(t) for op in t.affine.parts.values()]
    unpenalised = sum(block.size for block in problem.blocks if not block.direct)
    return (
        bool(operators and problem.functions and not problem.composite)
        and len(losses) == len(problem.smooth)
        and all(operator.has_columns for operator in operators)
        and unpenalised <= max(100, problem.size / 10)
        and _penalty(problem) is not None
    )


def working_sets(problem: Problem, start: Iterate, run: Run) -> Iterates:
    penalty = _penalty(problem)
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
        # Sweeps can halt in a narrow valley. Once one is suspected, Newton steps end each round.
        self.careful = self.shuffled = False
        # About where a batch's Gram products cost as much as a pass over the matrix.
        self.least_room = int(10 + (SPARSE_ROOM if chosen.is_sparse else ROOM) * math.sqrt(model.x.size))

    def iterate(self) -> Iterates:
        model, chosen, run = self.model, self.chosen, self.run
        factor = self._first_factor()
        accuracy, finished, polished, steps, failures = 0.1 * run.tol, False, False, 0, 0
        while failures < 8:
            promise = model.promises(self.penalty)
            violated, remaining = nonzeros(promise[chosen.outside]), float(promise.sum())
            small = not remaining > model.unit * nonzeros(promise) * accuracy**2
            # Only then may the run end: at zero, l0 is stationary however good the alternatives are.
            ready = factor == 1 and not violated and (finished or small)
            if ready and not (polished or self.careful):
                ready = polished = self._is_well_conditioned()
                self._take_care(not polished)
            known = model.arguments, model.gradient
            yield Iterate(model.x, [], steps, ready or run.observed, ready, polished, known)
            if ready and (model.is_exact or small):
                accuracy, failures = max(accuracy / 30, 1e-16), failures + 1
                self._take_care(failures > 1)
            entering, target = self._choose(factor, promise)
            if not _admit(self.problem, chosen, entering):
                return
            stages, factor, size = _stages(factor, target), target, chosen.index.size
            settling = factor == 1 and not stages and violated <= SETTLING * size
            close = model.is_exact or remaining <= 1e-3 * model.unit * size
            cheap = model.is_exact and size**3 <= 10 * (1e5 + chosen.entries)
            finished = (settling and close) or (factor == 1 and cheap)
            goal = accuracy if finished else ROUGH * factor * (0.1 if settling else 1)
            enough = model.unit * max(nonzeros(model.x), 1) * goal**2
            if not (model.is_exact or self._uses_gram):
                # Sweeps over columns cost more than passes, so a model that will change is solved loosely.
                enough = max(enough, (1e-4 if finished else 3e-3) * remaining)
            polished, steps = self._step(factor, stages, enough, finished and self.careful), 1

    def _take_care(self, needed: bool) -> None:
        if needed:
            self.careful = True
            self.chosen.use_double_precision()

    @property
    def _uses_gram(self) -> bool:
        largest = LARGEST_GRAM / 2 if self.careful else LARGEST_SPARSE_GRAM
        return not self.chosen.is_sparse or self.chosen.index.size <= largest

    def _sparse_weights(self) -> Array:
        model = self.model
        return np.concatenate(
            [flat(model.curvatures[k], model.arguments[k].shape) for k in self.chosen.columns]
        )

    def _is_well_conditioned(self) -> bool:
        """On the free entries. A very large sparse support cannot be tested, and passes."""
        model, chosen, index = self.model, self.chosen, self.chosen.index
        bends = (
            spread(self.penalty.take(index, model.x.shape).curvature(model.x[index]), index.shape)
            if index.size
            else index
        )
        free = np.flatnonzero(bends < math.inf)
        if not free.size or (not self._uses_gram and free.size > LARGEST_SPARSE_TEST):
            return True
        if self._uses_gram:
            hessian = chosen.gram(model.curvatures, reuse=True)[free][:, free].astype(float, copy=False)
        else:
            columns = chosen.stacked()[:, free]
            hessian = (columns.T @ scale_rows(self._sparse_weights(), columns)).toarray()
        hessian.flat[:: free.size + 1] += (model.ridge[index] + np.maximum(bends, 0))[free]
        return cholesky_factor(hessian, WELL_CONDITIONED) is not None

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
            target = min(max(target, STAGE * float(held_out.max())), max(factor * 0.7, 1.0))
        return order[-room:], target

    def _prune(self, factor: float) -> None:
        """Every sweep pays for the entries that are at zero, so those far from leaving it are dropped."""
        index = self.chosen.index
        if index.size < SMALLEST_PRUNED or self.chosen.is_sparse:
            return
        near = self.model.promises(self.penalty.weighted(STALE).dilated(factor))[index] > 0
        kept = near | (self.model.x[index] != 0)
        if nonzeros(kept) < 0.85 * index.size:
            self.chosen.keep(kept)

    def _step(self, factor: float, stages: list[float], enough: float, finish: bool) -> bool:
        """Solves the quadratic model on the set, and moves towards its minimiser."""
        problem, model, chosen, index = self.problem, self.model, self.chosen, self.chosen.index
        if not index.size:
            return True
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
        x, polished = model.x.copy(), False
        if self._uses_gram:
            reuse = all(problem.smooth[k].is_quadratic for k in chosen.columns)
            gram = chosen.gram(model.curvatures, reuse)
            if chosen.precision is not np.float64 and part.leaning(gram).size:
                chosen.use_double_precision()
                gram = chosen.gram(model.curvatures, reuse)
            x[index], polished = part.solve_with_gram(gram, stages, enough, finish)
        else:
            x[index] = part.solve_with_columns(chosen.stacked(), self._sparse_weights(), enough)
        arguments, self.shuffled = chosen.arguments(problem, x), part.shuffled
        trusted = model.is_exact and chosen.precision is np.float64
        length = 1.0 if trusted else model.line_search(index, own, x, arguments)
        if part.struggled or length < (1 if model.is_exact else 1e-3):
            chosen.use_double_precision()
        if length < 1:
            x = np.clip(model.x + length * (x - model.x), self.penalty.lower, self.penalty.upper)
            arguments = chosen.arguments(problem, x)
        model.move_to(x, arguments)
        return polished and length == 1


def _stages(factor: float, target: float) -> list[float]:
    """The dilations of the target's penalty to pass through on the way down from `factor`."""
    count = math.ceil(math.log(factor / target) / -math.log(STAGE))
    return [(factor / target) ** (k / count) for k in range(count - 1, 0, -1)]
