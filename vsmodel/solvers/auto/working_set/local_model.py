"""The loss's gradient and curvature at the current point, as the working-set rounds need them."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import FLAT, Array, Numbers, average, between, highest, inner, magnitude, norm
from vsmodel.atoms.group_penalty import GroupPenalty
from vsmodel.atoms.separable import Separable
from vsmodel.problem.coupling import ignores_level
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import SmoothTerm, Trace
from vsmodel.solvers.auto.working_set.columns import WorkingSet
from vsmodel.solvers.steps.line_search import line_search
from vsmodel.solvers.steps.newton import NOISE

# A loss's curvature is kept above a share of its bound, so that a flat stretch does not give an endless step.
# The share starts at the first value, falls to the second after whole steps, and restarts from the third.
FIRST_DAMPING, LEAST_DAMPING, RAISED_DAMPING = 1e-2, 1e-12, 3e-6
# A whole step divides the share by the first, and a shortened one multiplies it by the second at least.
EASING, TIGHTENING = 10.0, 3.0
# A rounded copy of the matrix is made after this many values of a path.
ROUGH_AFTER = 3
# A pass over fewer entries costs less than bounding what it would change.
CARRIED_FROM = 5e5


class LocalModel:
    """It outlives a run, so that the next value of a path starts without a pass over the matrix."""

    def __init__(self, problem: Problem, chosen: WorkingSet, x: Array) -> None:
        self.problem, self.chosen, self.mixing = problem, chosen, chosen.design.terms.keys()
        self.damping, self.adoptions = FIRST_DAMPING, 0
        self.is_exact = all(term.is_least_squares for term in problem.smooth)
        self.curvatures: list[Numbers] = []
        self._steepest: dict[SmoothTerm, float] = {}
        # A bound on the error of each entry of `gradient` outside the set; None if it is exact.
        self.uncertainty: Array | None = None
        # The set's entries, and the gradient there of the terms with columns. x stands for no set.
        self._on_set, self._mean_curvature = (x, x), FLAT
        self.move_to(x)
        self.complete()
        # The terms that no constant added to their columns would bend, so that those are best centred.
        self.centred = [k for k in self.mixing if chosen.design.tasks == 1 and ignores_level(self.traces[k])]

    def adopt(self, problem: Problem, x: Array) -> bool:
        """Goes on with a problem that has the same losses of the matrix, if it starts where this one is."""
        old = self.problem
        if not (all(problem.smooth[k] is old.smooth[k] for k in self.mixing) and (x == self.x).all()):
            return False
        self.problem, self.adoptions = problem, self.adoptions + 1
        if problem.linear is not old.linear or problem.smooth != old.smooth:
            self.curvatures, on_set = [], self._on_set
            self.move_to(self.x, self._traced([trace.image for trace in self.traces]))
            self._on_set = on_set
            self._add_up()
        return True

    def _traced(self, arguments: list[Array]) -> list[Trace]:
        return [Trace(term, (), z) for term, z in zip(self.problem.smooth, arguments, strict=True)]

    def move_to(self, x: Array, traces: list[Trace] | None = None) -> None:
        """`gradient` and the curvatures stay behind until `complete`."""
        problem, self.x = self.problem, x
        self.traces = traces or self._traced(self.chosen.arguments(problem, x))
        self.is_complete, self._on_set = False, (x, x)
        self._is_measured = self.is_exact and bool(self.curvatures)
        # The gradient of the terms that have no columns.
        self._direct: Array | None = problem.linear
        if len(problem.smooth) > len(self.mixing):
            self._direct = np.zeros(problem.size) if problem.linear is None else problem.linear.copy()
            for k, trace in enumerate(self.traces):
                if k not in self.mixing:
                    trace.add_adjoint(trace.image_slope, problem.split(self._direct))

    def gradient_on_set(self) -> Array:
        """Exact, and without a pass over the matrix."""
        index = self.chosen.index
        if self.is_complete and self.uncertainty is None:
            return self.gradient[index]
        return self._mixed_on_set() if self._direct is None else self._mixed_on_set() + self._direct[index]

    def _mixed_on_set(self) -> Array:
        """Only the lines that have joined the set since the last call are multiplied."""
        (earlier, known), index = self._on_set, self.chosen.index
        if earlier is not index:
            has_grown = earlier is not self.x and np.array_equal(earlier, index[: earlier.size])
            done = earlier.size if has_grown and self.chosen.design.tasks == 1 else 0
            fresh = self.chosen.gradient([trace.image_slope for trace in self.traces], done)
            self._on_set = index, np.concatenate([known, fresh]) if done else fresh
        return self._on_set[1]

    def complete(self, may_be_rough: bool = False) -> None:
        """One pass over the matrix."""
        problem = self.problem
        is_rough = may_be_rough and self.adoptions >= ROUGH_AFTER and self.chosen.suits_rough_passes
        self._slopes = [trace.image_slope for trace in self.traces]
        self._mixed, self.uncertainty = np.zeros(problem.size), np.zeros(problem.size) if is_rough else None
        totals = problem.split(self._mixed)
        for k in self.mixing:
            affine, slope = problem.smooth[k].maps[0], self.traces[k].image_slope
            if self.uncertainty is None:
                affine.add_adjoint(slope, totals)
                continue
            columns = self.chosen.design.terms[k]
            sums, errors = columns.adjoint(columns.gained(slope), may_be_rough=True)
            self._mixed += sums
            self.uncertainty += errors
        self.sharpen()

    def carry_over(self, bearable: float) -> bool:
        """Instead of a pass, keeps the old gradient outside the set, if its usual error would be that small.

        By Cauchy and Schwarz, an entry changes by no more than its column's norm times the slopes' change.
        """
        design = self.chosen.design
        if design.entries < CARRIED_FROM or self.chosen.is_whole or not design.has_row_blocks:
            return False
        changes = {k: norm(self.traces[k].image_slope - self._slopes[k]) for k in self.mixing}
        parts = [
            (i, op, changes[k]) for k in changes for i, op in self.problem.smooth[k].maps[0].parts.items()
        ]
        if not sum(change * average(op.column_norms) for _, op, change in parts) < bearable:
            return False
        errors = np.zeros(self.problem.size) if self.uncertainty is None else self.uncertainty
        for i, operator, change in parts:
            self.problem.split(errors)[i] += change * operator.column_norms
        self._slopes, self.uncertainty = [trace.image_slope for trace in self.traces], errors
        self.sharpen()
        return True

    def sharpen(self) -> None:
        """Makes the gradient exact on the set."""
        if self.uncertainty is not None:
            self._mixed[self.chosen.index] = self._mixed_on_set()
        self._add_up()

    def _add_up(self) -> None:
        self.gradient = self._mixed if self._direct is None else self._mixed + self._direct
        self.is_complete = True
        self.measure()
        # The squared step that a force of the usual size would cause in one entry.
        forces = sum(
            inner(trace.image_slope, trace.image_slope) / trace.image_slope.size for trace in self.traces
        )
        self.unit = forces / self._mean_curvature

    def measure(self) -> None:
        """`metric` is roughly the Hessian's diagonal, and `ridge` exactly the part from entrywise terms."""
        if self._is_measured:
            return
        self._is_measured, self.curvatures = True, [self._damped(trace) for trace in self.traces]
        self.ridge, means = self._ridge(self.curvatures), list(map(average, self.curvatures))
        self._mean_curvature, metric = sum(means, FLAT**2), self.ridge.copy()
        parts = self.problem.split(metric)
        for k in self.mixing:
            for i, operator in self.problem.smooth[k].maps[0].parts.items():
                parts[i] += operator.column_squares * means[k]
        self.metric = np.maximum(metric, FLAT, out=metric)

    def _damped(self, trace: Trace) -> Numbers:
        term, second = trace.term, magnitude(trace.image_curvature)
        if term.is_least_squares:
            return second
        if term.affine:
            floor = term.steepest if highest(term.steepest) < math.inf else average(second)
        else:
            # It has no bound on record, and where classes separate it flattens everywhere at once.
            floor = self._steepest[term] = max(self._steepest.get(term, 0.0), average(second))
        return np.maximum(second, self.damping * floor, out=np.empty(trace.image.shape))

    def exact_curvatures(self) -> list[Numbers]:
        return (
            self.curvatures if self.is_exact else [magnitude(trace.image_curvature) for trace in self.traces]
        )

    def exact_ridge(self) -> Array:
        return self.ridge if self.is_exact else self._ridge([trace.image_curvature for trace in self.traces])

    def _ridge(self, curvatures: list[Numbers]) -> Array:
        ridge = np.zeros(self.problem.size)
        for k, term in enumerate(self.problem.smooth):
            for i, operator in term.maps[0].parts.items() if k not in self.mixing else ():
                self.problem.split(ridge)[i] += operator.column_squares * curvatures[k]
        return ridge

    def descend(self, target: Array, penalty: Separable | GroupPenalty, is_guess: bool = False) -> float:
        """Moves towards `target` as far as the objective falls, and returns the share of the way.

        `penalty` is that on the set. A guess is taken whole or not at all.
        """
        x, linear = self.x, self.problem.linear
        ahead = self._traced(self.chosen.arguments(self.problem, target))

        def terms_at(point: Array, values: list[float]) -> list[float]:
            return [
                *values,
                penalty.value(point[self.chosen.index]),
                0.0 if linear is None else inner(linear, point),
            ]

        def value_at(length: float) -> tuple[float, None]:
            if length == 1:
                # The slope comes with the value, and the next step needs it.
                return sum(terms_at(target, [(trace.image_slope, trace.value)[1] for trace in ahead])), None
            pairs = zip(self.traces, ahead, strict=True)
            traces = self._traced([np.asarray(between(a.image, b.image, length)) for a, b in pairs])
            values = [trace.value for trace in traces]
            return sum(terms_at(x + length * (target - x), values)), None

        before = terms_at(x, [trace.value for trace in self.traces])
        noise = NOISE * sum(map(abs, before))
        if is_guess and not value_at(1.0)[0] <= sum(before) + noise:
            return 0.0
        length = 1.0 if is_guess else line_search(value_at, sum(before), 0.0, noise)
        if length == 1:
            self.damping = max(self.damping / EASING, LEAST_DAMPING)
            self.move_to(target, ahead)
        else:
            self.damping = min(max(TIGHTENING * self.damping, RAISED_DAMPING) / (length or FLAT), 1.0)
            # Rounding must not take it beyond a bound.
            self.move_to(np.clip(x + length * (target - x), np.minimum(x, target), np.maximum(x, target)))
        return length
