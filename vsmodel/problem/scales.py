"""Guesses the sizes of the unknowns and of the objective from the data, to set smoothing and damping."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import Array, Numbers, add_up, average, inner, made_finite, magnitude, ratio, rms, spread
from vsmodel.atoms.base import Proximable
from vsmodel.operators.affine import Affine
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import Trace

# A size this far below another estimate of it is rounding in a limit, such as 0.1 + 0.2 - 0.3.
ROUNDED_ZERO = 1e-12
# An entry that is far smaller than its neighbours is given this share of their size, or of their force.
NEIGHBOURS = 1e-3
# Random products that estimate the size of a Hessian's rows.
PROBES = 4
# A penalty that is light beside the other terms still gets this share of their stiffness.
LEAST_STIFFNESS = 1e-6
# An envelope is this much stiffer than a concave loss, so that their sum stays bounded below.
CONCAVITY_MARGIN = 10.0


def curvature_diagonal(problem: Problem, traces: Sequence[Trace]) -> Array:
    """The diagonal of the smooth terms' Gauss-Newton Hessian, and the size of their quadratic forms'."""
    diagonal = np.zeros(problem.size)
    totals = problem.split(diagonal)
    for trace in traces:
        affine = trace.term.image_map
        if affine is None:
            trace.add_adjoint(
                magnitude(trace.curvature), totals, squared=True, earlier=trace.last_curvatures()
            )
            continue
        curvature = magnitude(trace.image_curvature)
        for i, operator in affine.parts.items():
            totals[i] += operator.column_squares * (
                average(curvature) if operator.diagonal is None else curvature
            )
    if forms := [trace for trace in traces if not trace.term.outer and trace.term.is_quadratic]:
        diagonal += _typical_row_norms(problem, forms)
    return made_finite(diagonal, 1e300)


def _typical_row_norms(problem: Problem, traces: Sequence[Trace]) -> Array:
    """Of the Hessian of quadratic forms, which Gauss-Newton does not see; exact if it is already formed."""
    if problem.has_convex_loss and not all(trace.term.is_convex for trace in traces):
        return add_up(np.abs(problem.hessian_of(trace.term).diagonal()) for trace in traces)
    generator, squares = np.random.default_rng(0), np.zeros(problem.size)
    for _ in range(PROBES):
        signs, image = 2.0 * generator.integers(2, size=problem.size) - 1, np.zeros(problem.size)
        for trace in traces:
            trace.add_hessian_product(problem.split(signs), problem.split(image))
        squares += image**2
    return np.sqrt(squares / PROBES)


class Scales:
    """`sizes` is a typical magnitude for each unknown entry, and `energy` one for the objective."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem = problem
        traces = [term.at(problem.split(x)) for term in problem.smooth]
        curvature = curvature_diagonal(problem, traces)
        self.sizes = self._sizes(x, curvature, traces)
        self.parts = problem.split(self.sizes)
        self.energy = inner(curvature, self.sizes**2) + sum(abs(t.value) for t in traces if not t.term.outer)
        if problem.linear is not None:
            self.energy += inner(np.abs(problem.linear), self.sizes)
        self.energy += sum(
            t.function.slope * t.affine.size * t.affine.typical_size(self.parts) for t in problem.composite
        )
        self.energy += sum(
            b.direct.slope * float(np.sum(self.sizes[b.place])) for b in problem.blocks if b.direct
        )
        if not 0 < self.energy < math.inf:
            self.energy = 1.0

    def _sizes(self, x: Array, curvature: Array, traces: Sequence[Trace]) -> Array:
        problem = self.problem
        maps = [(term.affine, rms(term.affine.offset)) for term in problem.smooth if term.affine]
        maps += [
            (t.affine, rms(t.affine.offset) or _distance_to_rest(t.function, t.affine))
            for t in problem.composite
        ]
        sizes = self._implied(maps)
        for block, part, start in zip(problem.blocks, problem.split(sizes), problem.split(x), strict=True):
            known = rms(start) or (rms(block.direct.offset) if block.direct else 0.0)
            part[...] = np.where(part > ROUNDED_ZERO * known, part, known)
        if problem.linear is not None:
            reach = ratio(np.abs(problem.linear), curvature)
            sizes = np.where(sizes > ROUNDED_ZERO * reach, sizes, reach)
        if not sizes.all():
            self._size_factors(problem.split(sizes), traces)
        # What has a size passes it on through shared terms. Failing all, arguments are taken to be near one.
        for fallback in (0.0, 0.0, 1.0):
            if not sizes.all():
                parts = problem.split(sizes)
                implied = self._implied(
                    [(affine, affine.typical_size(parts) or fallback) for affine, _ in maps]
                )
                sizes = np.where(sizes > 0, sizes, implied)
        return np.where(
            (sizes > 0) & np.isfinite(sizes), sizes, np.max(sizes[np.isfinite(sizes)], initial=0) or 1.0
        )

    @staticmethod
    def _size_factors(parts: Sequence[Array], traces: Sequence[Trace]) -> None:
        """Factors that have no size, being zero, get those at which their product matches its data."""
        for trace in traces:
            is_misfit = trace.term.outer and max(map(abs, trace.term.curvature)) < math.inf
            for step in (step for step in trace.steps if step.multiplies_matrices):
                if not (is_misfit or step.target) or any(parts[i].any() for i in step.blocks):
                    continue
                data = rms(trace.argument)
                if step.target:
                    data = math.sqrt(step.target.squares / math.prod(step.target.matrix.shape))
                for i in step.blocks:
                    parts[i][...] = math.sqrt(data / trace.values[step.operands[0]].shape[1])

    def _implied(self, maps: Sequence[tuple[Affine, float]]) -> Array:
        """The geometric mean, over the maps, of the entry sizes that would give each its magnitude."""
        logs, counts = np.zeros(self.problem.size), np.zeros(self.problem.size)
        logs_of, counts_of = self.problem.split(logs), self.problem.split(counts)
        for affine, size in maps:
            entries = sum(operator.in_size for operator in affine.parts.values())
            for i, operator in affine.parts.items() if size else ():
                squares = operator.column_squares
                logs_of[i] += np.log(ratio(size**2 * affine.size / entries, squares, 1.0)) / 2
                counts_of[i] += squares > 0
        return np.where(counts > 0, np.exp(ratio(logs, counts)), 0.0)

    @property
    def metric(self) -> Array:
        """The curvature at which moving every entry by its size would cost the whole energy."""
        return self.energy / (self.problem.size * self.sizes**2)

    def smoothing(self, function: Proximable, affine: Affine, by_entry: bool) -> Numbers:
        """A first parameter for the function's envelope: one per entry if `by_entry` and it allows that."""
        size: Numbers = affine.typical_size(self.parts) or 1.0
        slopes: Numbers = function.slope
        if by_entry and function.separable:
            rows = spread(affine.row_sizes(self.parts), affine.shape)
            size, slopes = np.where(rows > 0, rows, size), function.slopes
        stiff = self.energy / (affine.size * size**2)
        if not (function.bounded or function.slope == 0):
            stiff = stiff * LEAST_STIFFNESS
        elif not self.problem.has_convex_loss:
            stiff = stiff * CONCAVITY_MARGIN
        return np.minimum(1 / np.maximum(slopes / size, stiff), function.largest_safe_step())


def _distance_to_rest(function: Proximable, affine: Affine) -> float:
    """How far from zero the function's nearest minimiser is: a bound, or the hinge's margin."""
    step = min(function.largest_safe_step(), 1e30)
    distance = rms(function.prox(np.zeros(affine.shape), step))
    return distance if distance < 1e20 else 0.0
