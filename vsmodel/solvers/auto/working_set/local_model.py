"""The loss's gradient and curvature at the current point, as the working-set rounds need them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from vsmodel.arrays import Array, Numbers, highest, inner, magnitude, norm, varies
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.working_set.columns import WorkingSet
from vsmodel.solvers.steps.line_search import line_search
from vsmodel.solvers.steps.newton import NOISE

# A loss's curvature is kept above a share of its bound, so that a flat stretch does not give an endless step.
# The share starts at the first value, falls to the second after whole steps, and restarts from the third.
FIRST_DAMPING, LEAST_DAMPING, RAISED_DAMPING = 1e-2, 1e-12, 3e-6
# A whole step divides the share by the first, and a shortened one multiplies it by the second at least.
EASING, TIGHTENING = 10.0, 3.0
# Stands in for a curvature of zero.
FLAT = 1e-150
# A copy of the matrix in single precision halves a pass. It is made after this many passes, if the matrix is
# too large for the processor's cache, and has so few rows that the bound on its rounding is of use.
ROUGH_AFTER, ROUGH_FROM, MOST_ROUGH_ROWS = 15, 1.5e6, 10_000
SINGLE_EPSILON = float(np.finfo(np.float32).eps)


class LocalModel:
    """It outlives a run, so that the next value of a path starts without a pass over the matrix."""

    def __init__(self, problem: Problem, chosen: WorkingSet, x: Array) -> None:
        self.problem, self.chosen, self.mixing = problem, chosen, chosen.design.terms.keys()
        self.damping, self.passes = FIRST_DAMPING, 0
        self.is_exact = all(term.is_least_squares for term in problem.smooth)
        self.curvatures: list[Numbers] = []
        # A bound on the error of each entry of `gradient` outside the set; None if it is exact.
        self.uncertainty: Array | None = None
        self.move_to(x, chosen.arguments(problem, x))
        self.complete()

    def adopt(self, problem: Problem, x: Array) -> bool:
        """Goes on with a problem that has the same losses of the matrix, if it starts where this one is."""
        old = self.problem
        if not (all(problem.smooth[k] is old.smooth[k] for k in self.mixing) and (x == self.x).all()):
            return False
        self.problem = problem
        if problem.linear is not old.linear or problem.smooth != old.smooth:
            self.curvatures = []
            self.move_to(self.x, self.chosen.arguments(problem, self.x))
            self._add_up()
        return True

    def move_to(
        self, x: Array, arguments: list[Array], losses: list[tuple[float, Array]] | None = None
    ) -> None:
        """`arguments` are the smooth terms' affine maps at x. `gradient` stays behind until `complete`."""
        problem, self.x, self.arguments = self.problem, x, arguments
        losses = losses or [term.loss_and_slope(z) for term, z in zip(problem.smooth, arguments, strict=True)]
        self.values, self.slopes = [value for value, _ in losses], [slope for _, slope in losses]
        self.is_complete, self._on_set = False, (x[:0], x[:0])
        self._direct: Array | None = problem.linear
        if len(problem.smooth) > len(self.mixing):
            self._direct = np.zeros(problem.size) if problem.linear is None else problem.linear.copy()
            for k, term in enumerate(problem.smooth):
                if k not in self.mixing and term.affine:
                    term.affine.add_adjoint(self.slopes[k], problem.split(self._direct))
        if not (self.is_exact and self.curvatures):
            self._measure_curvature()

    def gradient_on_set(self) -> Array:
        """Exact, and without a pass over the matrix."""
        index = self.chosen.index
        if self.is_complete and self.uncertainty is None:
            return self.gradient[index]
        return self._mixed_on_set() + (0.0 if self._direct is None else self._direct[index])

    def _mixed_on_set(self) -> Array:
        if self._on_set[0] is not self.chosen.index:
            self._on_set = self.chosen.index, self.chosen.gradient(self.slopes)
        return self._on_set[1]

    def complete(self, may_be_rough: bool = False) -> None:
        """One pass over the matrix."""
        problem, chosen, self.passes = self.problem, self.chosen, self.passes + 1
        is_rough = may_be_rough and self.passes > ROUGH_AFTER and self._suits_rough_passes
        self._mixed, self.uncertainty = np.zeros(problem.size), np.zeros(problem.size) if is_rough else None
        totals = problem.split(self._mixed)
        for k in self.mixing:
            affine, slope = problem.smooth[k].affine, self.slopes[k]
            assert affine is not None
            if self.uncertainty is None:
                affine.add_adjoint(slope, totals)
                continue
            # Twice the worst rounding of a sum of so many products.
            worst, errors = (slope.size + 2) * SINGLE_EPSILON * norm(slope), problem.split(self.uncertainty)
            for i, operator in affine.parts.items():
                totals[i] += operator.rough_adjoint(slope)
                errors[i] += worst * np.sqrt(operator.column_squares)
        if is_rough:
            self._mixed[chosen.index] = self._mixed_on_set()
        self._add_up()

    @property
    def _suits_rough_passes(self) -> bool:
        chosen, design = self.chosen, self.chosen.design
        is_short = all(term.rows <= MOST_ROUGH_ROWS for term in design.terms.values())
        is_plain = design.tasks == 1 and not (chosen.is_sparse or chosen.is_whole)
        return is_plain and is_short and design.entries >= ROUGH_FROM

    def _add_up(self) -> None:
        self.gradient = self._mixed if self._direct is None else self._mixed + self._direct
        self.is_complete = True
        if self._metric is None:
            self._measure_metric()
        # The squared step that a force of the usual size would cause in one entry.
        self.unit = sum(inner(slope, slope) / slope.size for slope in self.slopes) / sum(self._means, 1e-300)

    def _measure_curvature(self) -> None:
        """`ridge` is the part of the Hessian that comes from entrywise terms."""
        problem, self.curvatures, self.undamped, self._means = self.problem, [], [], []
        self._metric: Array | None = None
        for term, z in zip(problem.smooth, self.arguments, strict=True):
            second = magnitude(term.loss_curvature(z))
            self.undamped.append(second)
            if not term.is_least_squares:
                floor = term.steepest if highest(term.steepest) < math.inf else np.mean(second)
                second = np.maximum(np.broadcast_to(second, np.shape(z)), self.damping * floor)
            self.curvatures.append(second)
            self._means.append(float(second.mean() if varies(second) else second))
        self.ridge = self._ridge(self.curvatures)

    def exact_ridge(self) -> Array:
        return self.ridge if self.is_exact else self._ridge(self.undamped)

    def _ridge(self, curvatures: list[Numbers]) -> Array:
        ridge = np.zeros(self.problem.size)
        for k, term in enumerate(self.problem.smooth):
            for i, operator in term.affine.parts.items() if term.affine and k not in self.mixing else ():
                self.problem.split(ridge)[i] += operator.column_squares * curvatures[k]
        return ridge

    def _measure_metric(self) -> None:
        """Roughly the Hessian's diagonal."""
        metric = self.ridge.copy()
        parts = self.problem.split(metric)
        for k in self.mixing:
            for i, operator in self.problem.smooth[k].affine.parts.items():  # type: ignore[union-attr]
                parts[i] += operator.column_squares * self._means[k]
        self.metric = self._metric = np.maximum(metric, FLAT, out=metric)

    def drift(self) -> float:
        """By what share, in root mean square, the curvatures differ from those of the set's Gram matrices."""
        held, worst = self.chosen.curvatures, 0.0
        for k in self.mixing:
            if k not in held:
                return math.inf
            if held[k] is not self.curvatures[k]:
                total = held[k] + self.curvatures[k] + FLAT
                change = np.sum((held[k] - self.curvatures[k]) ** 2 / total) / np.sum(total)
                worst = max(worst, 2 * math.sqrt(change))
        return worst

    def descend(self, target: Array, penalty_at: Callable[[Array], float]) -> float:
        """Moves towards `target` as far as the objective falls, and returns the share of the way."""
        problem, x, arguments = self.problem, self.x, self.arguments
        ahead = self.chosen.arguments(problem, target)
        trial: list[tuple[float, Array]] = []

        def between(start: Array, end: Array, length: float) -> Array:
            return end if length == 1 else start + length * (end - start)

        def terms_at(point: Array, values: list[float]) -> list[float]:
            return [
                *values,
                penalty_at(point),
                0.0 if problem.linear is None else inner(problem.linear, point),
            ]

        def value_at(length: float) -> tuple[float, None]:
            triples = zip(problem.smooth, arguments, ahead, strict=True)
            trial[:] = [term.loss_and_slope(between(z, new, length)) for term, z, new in triples]
            return sum(terms_at(between(x, target, length), [value for value, _ in trial])), None

        before = terms_at(x, self.values)
        length = line_search(value_at, sum(before), 0.0, NOISE * sum(map(abs, before)))
        if length == 1:
            self.damping = max(self.damping / EASING, LEAST_DAMPING)
            self.move_to(target, ahead, trial)
            return length
        self.damping = min(max(TIGHTENING * self.damping, RAISED_DAMPING) / (length or FLAT), 1.0)
        # Between two points within the bounds, but for rounding.
        x = np.clip(between(x, target, length), np.minimum(x, target), np.maximum(x, target))
        self.move_to(x, self.chosen.arguments(problem, x))
        return length
