"""Separable penalties on a loss of a matrix product: proximal Newton on a growing working set.

Each round reads the big matrix once, for the gradient, and otherwise touches only the set's columns.
"""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, flat, inner, ratio
from vsmodel.atoms.separable import Separable, concatenate
from vsmodel.solvers import continuation
from vsmodel.solvers.problem import Problem
from vsmodel.solvers.run import Iterate, Iterates, Run
from vsmodel.solvers.subproblem import Subproblem
from vsmodel.solvers.working_set import WorkingSet, is_entrywise

LARGEST_GRAM = 6000
LARGEST_SPARSE_GRAM = 300
LEAST_GROWTH = 30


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
    return unpenalised <= LARGEST_GRAM / 3 or all(op.sparse for op in operators)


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
        self.reusable = all(problem.smooth[k].is_quadratic for k in chosen.mixing)
        self.damping = 1e-2
        # Columns from sparse matrices stay sparse, so there is no limit on how many are held.
        self.sparse = all(op.sparse for k in chosen.mixing for op in problem.smooth[k].affine.parts.values())  # type: ignore[union-attr]

    def _too_many(self, more: int) -> bool:
        return not self.sparse and self.chosen.index.size + more > LARGEST_GRAM

    def iterate(self) -> Iterates:
        problem, chosen, run = self.problem, self.chosen, self.run
        missing = np.flatnonzero((self.x != 0) & ~chosen.member)
        if self._too_many(missing.size):
            return
        chosen.add(problem, missing)
        self.arguments = chosen.arguments(problem, self.x)
        # At zero, l0 and its kin are stationary however good the alternatives are.
        settled = problem.is_weakly_convex
        factor, polished, idle, least, steps = math.nan, False, 0, math.inf, 0
        while idle < 8:
            certificate = yield Iterate(self.x, [], steps, True, settled, polished, self.arguments)
            assert certificate is not None
            gradient, curvatures = certificate.gradient, self._curvatures()
            metric = self._metric(curvatures)
            if math.isnan(factor):
                cold = not run.warm and not np.any(self.x * self.penalty.weight)
                factor = continuation.first_factor(self.penalty, gradient, 1 / metric) if cold else 1.0
            penalty = self.penalty.dilated(factor)
            promise = metric * (penalty.prox(self.x - gradient / metric, 1 / metric) - self.x) ** 2
            outside = np.flatnonzero((promise > 0) & ~chosen.member)
            room = max(LEAST_GROWTH, int(GROWTH * np.count_nonzero(self.x)))
            entering = (
                outside if outside.size <= room else outside[np.argpartition(promise[outside], -room)[-room:]]
            )
            if self._too_many(entering.size):
                return
            chosen.add(problem, entering)
            total = float(promise[chosen.index].sum())
            last = factor == 1 and outside.size <= LAST * chosen.index.size
            accuracy = min(0.1 * run.tol / max(certificate.residual, 1e-300), 0.01) if last else ROUGH
            finish = last and (self.quadratic or certificate.residual < 1e-2)
            polished = self._step(
                penalty, gradient, curvatures, total * max(accuracy, 1e-12 if finish else 0.01) ** 2, finish
            )
            if factor == 1:
                idle = (
                    0
                    if entering.size
                    or certificate.residual < 0.99 * least
                    or total > 1e-10 * certificate.energy
                    else idle + 1
                )
                least = min(least, certificate.residual)
            settled, steps = factor == 1 and (problem.is_weakly_convex or not entering.size), 1
            if outside.size <= room:
                factor = max(1.0, factor * RATIO)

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

    def _metric(self, curvatures: list[Array], entrywise_only: bool = False) -> Array:
        metric = np.zeros(self.problem.size)
        parts = self.problem.split(metric)
        for term, second in zip(self.problem.smooth, curvatures, strict=True):
            assert term.affine is not None
            if is_entrywise(term) or not entrywise_only:
                for i, operator in term.affine.parts.items():
                    parts[i] += operator.column_squares * (second if is_entrywise(term) else np.mean(second))
        return metric if entrywise_only else np.maximum(metric, 1e-150)

    def _step(
        self, penalty: Separable, gradient: Array, curvatures: list[Array], enough: float, finish: bool
    ) -> bool:
        """Solves the quadratic model on the set, and moves towards its minimiser."""
        problem, chosen, index = self.problem, self.chosen, self.chosen.index
        if not index.size:
            return True
        own = penalty.take(index, self.x.shape)
        ridge = self._metric(curvatures, entrywise_only=True)[index]
        model = Subproblem(own, self.x[index], gradient[index], ridge, enough, self.run)
        if self.sparse and index.size > LARGEST_SPARSE_GRAM:
            weights = np.concatenate(
                [flat(curvatures[k], np.shape(self.arguments[k])) for k in chosen.mixing]
            )
            target, polished = model.solve_with_columns(chosen.stacked(problem), weights), False
        else:
            target, polished = model.solve_with_gram(chosen.gram(curvatures, self.reusable), finish)
        x = self.x.copy()
        x[index] = target
        arguments = chosen.arguments(problem, x)
        length = 1.0 if self.quadratic else self._line_search(own, x, arguments)
        if length < 1:
            x = np.clip(self.x + length * (x - self.x), penalty.lower, penalty.upper)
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


GROWTH, LAST, ROUGH, RATIO = 1.0, 0.02, 0.05, 0.5
