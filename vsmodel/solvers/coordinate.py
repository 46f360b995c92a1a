"""Separable penalties on a loss of a matrix product: proximal Newton on a growing working set.

Each round reads the big matrix once, for the gradient, and otherwise touches only the set's columns.
"""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, flat, inner, spread, varies
from vsmodel.atoms.separable import Separable, concatenate
from vsmodel.kernels import coordinate_loops
from vsmodel.kernels.cache import kernel
from vsmodel.operators.systems import cholesky_factor
from vsmodel.solvers import continuation
from vsmodel.solvers.conditioning import WELL_CONDITIONED
from vsmodel.solvers.problem import Problem
from vsmodel.solvers.run import Iterate, Iterates, Run
from vsmodel.solvers.subproblem import Subproblem
from vsmodel.solvers.working_set import WorkingSet, is_entrywise

LARGEST_GRAM = 6000
LARGEST_SPARSE_GRAM = 300
# A round admits this many times the root of the number of entries, or a share of the support if that is more.
ROOM, CONVEX_ROOM, GROWTH = 1.0, 2.5, 0.5
# An entry nearly violates if it would under this share of its penalty, and is stale if not even under that.
NEARLY, STALE = 0.9, 0.8
# Continuation shrinks its factor by at most LEAP per round, in stages of STAGE.
LEAP, STAGE = 0.2, 0.6
# The relative accuracy of the rounds in which the set still changes by more than SETTLING of its size.
ROUGH, SETTLING = 0.003, 0.02


def _penalty(problem: Problem) -> Separable | None:
    functions = [block.direct or Separable() for block in problem.blocks]
    separable = [function for function in functions if isinstance(function, Separable)]
    return (
        concatenate(separable, [block.shape for block in problem.blocks])
        if len(separable) == len(functions)
        else None
    )


def fits(problem: Problem) -> bool:
    if (
        problem.composite
        or not problem.functions
        or not all(term.affine and term.is_convex for term in problem.smooth)
    ):
        return False
    operators = [
        op for t in problem.smooth if t.affine and not is_entrywise(t) for op in t.affine.parts.values()
    ]
    if not operators or not all(op.has_columns for op in operators) or _penalty(problem) is None:
        return False
    unpenalised = sum(block.size for block in problem.blocks if not block.direct)
    return unpenalised <= max(200, problem.size / 10)


def working_sets(problem: Problem, start: Iterate, run: Run) -> Iterates:
    penalty = _penalty(problem)
    assert penalty is not None
    chosen = run.keepsakes.pop("working set", None)
    if not (run.warm and chosen and chosen.serves(problem)):
        chosen = WorkingSet(problem)
    # Only a set left between rounds is whole, so an interrupted one is not kept.
    try:
        yield from _Rounds(problem, penalty, chosen, start.x.copy(), run).iterate()
    except GeneratorExit:
        run.keepsakes["working set"] = chosen
        raise


class _Rounds:
    def __init__(self, problem: Problem, penalty: Separable, chosen: WorkingSet, x: Array, run: Run) -> None:
        self.problem, self.penalty, self.chosen, self.x, self.run = problem, penalty, chosen, x, run
        self.quadratic = all(term.is_quadratic for term in problem.smooth)
        self.reusable = all(problem.smooth[k].is_quadratic for k in chosen.columns)
        self.kernel = kernel(coordinate_loops, prox=penalty.prox_code())
        self.damping, self.metric, self.careful = 1e-2, None, False
        # About where a batch's Gram products cost as much as a pass over the matrix.
        self.least_room = int(10 + (ROOM if penalty.rho else CONVEX_ROOM) * math.sqrt(problem.size))

    def _admit(self, entries: Array) -> bool:
        """False if the Gram matrix would be too large. Sparse columns need none."""
        fits = self.chosen.is_sparse or self.chosen.index.size + entries.size <= LARGEST_GRAM
        if fits and entries.size:
            self.chosen.add(self.problem, entries)
        return fits

    def iterate(self) -> Iterates:
        chosen, run = self.chosen, self.run
        if not self._admit(np.flatnonzero((self.x != 0) & chosen.outside)):
            return
        self.arguments = chosen.arguments(self.problem, self.x)
        self._linearise()
        factor = self._first_factor()
        accuracy, finished, polished, steps, failures = 0.1 * run.tol, False, False, 0, 0
        while failures < 8:
            promise = self._promises(self.penalty)
            violated = np.count_nonzero(promise[chosen.outside])
            small = self.unit * np.count_nonzero(promise) * accuracy**2
            # At zero, l0 and its kin are stationary however good the alternatives are.
            ready = factor == 1 and not violated and (finished or not promise.sum() > small)
            if ready and not (polished or self.careful):
                # Sweeps can halt in a narrow valley. If there is one, Newton steps end each round from now on.
                polished = self._is_well_conditioned()
                ready = polished
                if not polished:
                    self._take_care()
            known = self.arguments, self.gradient
            yield Iterate(self.x, [], steps, ready or run.observed, ready, polished, known)
            if ready and (self.quadratic or promise.sum() <= small):
                accuracy, failures = max(accuracy / 30, 1e-16), failures + 1
                if failures > 1:
                    self._take_care()
            stages, factor = self._grow(factor, promise)
            if stages is None:
                return
            settling = factor == 1 and not stages and violated <= SETTLING * chosen.index.size
            close = self.quadratic or promise.sum() <= 1e-3 * self.unit * chosen.index.size
            cheap = self.quadratic and chosen.index.size**3 <= 10 * (1e5 + chosen.entries)
            finished = (settling and close) or (factor == 1 and cheap)
            goal = accuracy if finished else ROUGH * factor * (0.1 if settling else 1)
            polished = self._step(
                factor,
                stages,
                self.unit * max(np.count_nonzero(self.x), 1) * goal**2,
                finished and self.careful,
            )
            steps = 1
            self._linearise()

    def _take_care(self) -> None:
        self.careful = True
        self.chosen.use_double_precision()

    def _is_well_conditioned(self) -> bool:
        """On the free entries, by the last Gram matrix. Large sparse sets have none, and pass."""
        chosen, index = self.chosen, self.chosen.index
        if not index.size or (chosen.is_sparse and index.size > LARGEST_SPARSE_GRAM):
            return True
        bends = self.penalty.take(index, self.x.shape).curvature(self.x[index])
        free = np.flatnonzero(spread(bends < math.inf, index.shape))
        hessian = chosen.gram(self.curvatures, reuse=True)[free].take(free, axis=1).astype(float, copy=False)
        hessian.flat[:: free.size + 1] += (self.ridge[index] + np.maximum(bends, 0))[free]
        return cholesky_factor(hessian, WELL_CONDITIONED) is not None

    def _linearise(self) -> None:
        """The round's one pass over the matrix."""
        problem = self.problem
        self.gradient = np.zeros(problem.size) if problem.linear is None else problem.linear.copy()
        totals, pull = problem.split(self.gradient), 0.0
        for term, z in zip(problem.smooth, self.arguments, strict=True):
            assert term.affine is not None
            slope = term.slope(z)
            term.affine.add_adjoint(slope, totals)
            pull += inner(slope, slope) / slope.size
        if self.metric is None or not self.quadratic:
            self.curvatures = self._curvatures()
            self.metric, self.ridge = self._metrics()
            self.penalty_unit = float(
                np.mean(np.square(self.penalty.slopes) / np.maximum(self.metric, 1e-12 * self.metric.max()))
            )
            self.mean_curvature = sum(float(np.mean(second)) for second in self.curvatures) or 1.0
        # The squared step that a force of the usual size would cause in one entry.
        self.unit = (
            pull / self.mean_curvature
            if self.penalty.rho == math.inf or not self.penalty_unit
            else min(self.penalty_unit, 100 * pull / self.mean_curvature)
        )

    def _promises(self, penalty: Separable) -> Array:
        out, numbers = np.empty(self.x.size), penalty.kernel_numbers(self.x.shape)
        if not self.kernel.is_worth_compiling(0):
            return (
                self.metric
                * (penalty.prox(self.x - self.gradient / self.metric, 1 / self.metric) - self.x) ** 2
            )
        self.kernel.run("promises", math.inf, self.gradient, self.x, self.metric, numbers, out)
        return out

    def _first_factor(self) -> float:
        """Where continuation starts. Also sets `thresholds`, the gradient at which each entry leaves zero."""
        penalty = self.penalty
        if self.run.warm or penalty.rho == 0 or np.any(self.x * penalty.weight):
            return 1.0
        self.thresholds = np.where(penalty.slopes > 0, penalty.slopes, math.inf)
        if penalty.rho < math.inf:
            return max(float(np.max(np.abs(self.gradient) / self.thresholds)), 1.0)
        factor = continuation.first_factor(penalty, self.gradient, 1 / self.metric)
        self.thresholds = self.thresholds * np.sqrt(self.metric)
        self.thresholds *= float(np.max(np.abs(self.gradient) / self.thresholds)) / factor or 1.0
        return factor

    def _grow(self, factor: float, promise: Array) -> tuple[list[float] | None, float]:
        """Admits the most promising entries. Returns the dilations to pass through, and the one to end at."""
        chosen, target = self.chosen, max(factor * LEAP, 1.0)
        if np.count_nonzero(promise[chosen.outside]) <= self.least_room:
            target = 1.0
        if target > 1:
            promise = self._promises(self.penalty.dilated(target))
        violated = np.count_nonzero(promise[chosen.outside])
        if violated:
            # Some entries that nearly violate come along, which often saves a round.
            promise = self._promises(self.penalty.weighted(NEARLY).dilated(target))
            self._prune(target)
        wanting = np.flatnonzero((promise > 0) & chosen.outside)
        support = np.count_nonzero(self.x)
        room = max(
            self.least_room,
            min(
                int(GROWTH * (support + min(support, 2 * self.least_room))),
                violated + self.least_room // 2,
            ),
        )
        if wanting.size > room:
            order = wanting[np.argpartition(promise[wanting], -room)]
            wanting, left = order[-room:], order[:-room]
            if factor > 1:
                held_out = np.abs(self.gradient[left]) / spread(self.thresholds, self.x.shape)[left]
                target = min(max(target, STAGE * float(held_out.max())), max(factor * 0.7, 1.0))
        if not self._admit(wanting):
            return None, factor
        count = math.ceil(math.log(factor / target) / -math.log(STAGE))
        return [(factor / target) ** (k / count) for k in range(count - 1, 0, -1)], target

    def _prune(self, factor: float) -> None:
        """Every sweep pays for the entries that are at zero, so those far from leaving it are dropped."""
        index = self.chosen.index
        if index.size < 400 or self.chosen.is_sparse:
            return
        kept = (self.x[index] != 0) | (
            self._promises(self.penalty.weighted(STALE).dilated(factor))[index] > 0
        )
        if np.count_nonzero(kept) < 0.85 * index.size:
            self.chosen.keep(kept)

    def _curvatures(self) -> list[Array]:
        """Each term's second derivative, kept off zero so that flat stretches do not give endless steps."""
        found = []
        for term, z in zip(self.problem.smooth, self.arguments, strict=True):
            second = np.abs(term.loss_curvature(z))
            if not term.is_quadratic:
                floor = term.steepest if np.all(term.steepest < math.inf) else np.mean(second)
                second = np.maximum(np.broadcast_to(second, np.shape(z)), self.damping * floor)
            found.append(second)
        return found

    def _metrics(self) -> tuple[Array, Array]:
        """The Hessian's diagonal, roughly; and exactly the part of it that entrywise terms make."""
        metric, ridge = np.zeros((2, self.problem.size))
        for k, (term, second) in enumerate(zip(self.problem.smooth, self.curvatures, strict=True)):
            assert term.affine is not None
            mixes = k in self.chosen.columns
            parts = self.problem.split(metric if mixes else ridge)
            for i, operator in term.affine.parts.items():
                parts[i] += operator.column_squares * (second.mean() if mixes and varies(second) else second)
        return np.maximum(metric + ridge, 1e-150), ridge

    def _step(self, factor: float, stages: list[float], enough: float, finish: bool) -> bool:
        """Solves the quadratic model on the set, and moves towards its minimiser."""
        problem, chosen, index = self.problem, self.chosen, self.chosen.index
        if not index.size:
            return True
        own = self.penalty.take(index, self.x.shape).dilated(factor)
        model = Subproblem(own, self.x[index], self.gradient[index], self.ridge[index], self.kernel, self.run)
        if chosen.is_sparse and index.size > LARGEST_SPARSE_GRAM:
            weights = np.concatenate(
                [flat(self.curvatures[k], np.shape(self.arguments[k])) for k in chosen.columns]
            )
            target, polished = model.solve_with_columns(chosen.stacked(), weights, enough), False
        else:
            target, polished = model.solve_with_gram(
                chosen.gram(self.curvatures, self.reusable), stages, enough, finish
            )
        x = self.x.copy()
        x[index] = target
        arguments = chosen.arguments(problem, x)
        exact = self.quadratic and chosen.precision is np.float64
        length = 1.0 if exact else self._line_search(own, x, arguments)
        if model.struggled or (length < 1 and self.quadratic):
            chosen.use_double_precision()
        if length < 1:
            x = np.clip(self.x + length * (x - self.x), self.penalty.lower, self.penalty.upper)
            arguments = chosen.arguments(problem, x)
        self.x, self.arguments = x, arguments
        return polished and length == 1

    def _line_search(self, penalty: Separable, target: Array, arguments: list[Array]) -> float:
        problem, index = self.problem, self.chosen.index

        def value(length: float) -> list[float]:
            x = self.x + length * (target - self.x)
            pairs = zip(problem.smooth, self.arguments, arguments, strict=True)
            losses = [term.loss(z + length * (new - z)) for term, z, new in pairs]
            return [
                *losses,
                penalty.value(x[index]),
                0.0 if problem.linear is None else inner(problem.linear, x),
            ]

        before, length = value(0.0), 1.0
        ceiling = sum(before) + 1e-13 * sum(map(abs, before))
        while length > 1e-10 and not sum(value(length)) <= ceiling:
            length /= 2
        self.damping = (
            max(self.damping / 10, 1e-12) if length == 1 else min(max(self.damping, 1e-6) * 3 / length, 1.0)
        )
        return length if length > 1e-10 else 0.0
