"""The loss's gradient and curvature at the current point, as the working-set rounds need them."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, Numbers, highest, inner, magnitude, varies
from vsmodel.atoms.separable import Separable
from vsmodel.kernels import coordinate_loops
from vsmodel.kernels.cache import kernel
from vsmodel.problem.problem import Problem
from vsmodel.solvers.steps.line_search import line_search
from vsmodel.solvers.steps.newton import NOISE

# A loss's curvature is kept above a share of its bound, so that a flat stretch does not give an endless step.
# The share starts at the first value, falls to the second after whole steps, and restarts from the third.
FIRST_DAMPING, LEAST_DAMPING, RAISED_DAMPING = 1e-2, 1e-12, 3e-6
# Stands in for a curvature of zero.
FLAT = 1e-150


class LocalModel:
    def __init__(self, problem: Problem, penalty: Separable, x: Array, arguments: list[Array]) -> None:
        self.problem, self.penalty = problem, penalty
        self.is_exact = all(term.is_least_squares for term in problem.smooth)
        self.kernel = kernel(coordinate_loops, prox=penalty.prox_code())
        self.damping = FIRST_DAMPING
        self.curvatures: list[Numbers] = []
        self.move_to(x, arguments)

    def move_to(self, x: Array, arguments: list[Array]) -> None:
        """One pass over the matrix. `arguments` are the smooth terms' affine maps at x."""
        problem, self.x, self.arguments = self.problem, x, arguments
        self.gradient = np.zeros(problem.size) if problem.linear is None else problem.linear.copy()
        totals, squared_slopes = problem.split(self.gradient), 0.0
        for term, z in zip(problem.smooth, arguments, strict=True):
            assert term.affine is not None
            slope = term.slope(z)
            term.affine.add_adjoint(slope, totals)
            squared_slopes += inner(slope, slope) / slope.size
        if not (self.is_exact and self.curvatures):
            self._measure_curvature()
        # The squared step that a force of the usual size would cause in one entry.
        self.unit = squared_slopes / self._mean_curvature
        if self._penalty_unit and self.penalty.rho < math.inf:
            self.unit = min(self._penalty_unit, 100 * self.unit)

    def _measure_curvature(self) -> None:
        """`metric` is roughly the Hessian's diagonal, and `ridge` exactly the part from entrywise terms."""
        problem, self.curvatures, self._mean_curvature = self.problem, [], 1e-300
        mixed, self.ridge = np.zeros((2, problem.size))
        for term, z in zip(problem.smooth, self.arguments, strict=True):
            assert term.affine is not None
            second = magnitude(term.loss_curvature(z))
            if not term.is_least_squares:
                floor = term.steepest if highest(term.steepest) < math.inf else np.mean(second)
                second = np.maximum(np.broadcast_to(second, np.shape(z)), self.damping * floor)
            self.curvatures.append(second)
            mean = float(second.mean() if varies(second) else second)
            self._mean_curvature += mean
            total, weight = (self.ridge, second) if term.is_entrywise else (mixed, mean)
            parts = problem.split(total)
            for i, operator in term.affine.parts.items():
                parts[i] += operator.column_squares * weight
        self.metric = np.maximum(mixed + self.ridge, FLAT)
        steps = self.penalty.slopes**2 / np.maximum(self.metric, 1e-12 * self.metric.max())
        self._penalty_unit = float(steps.sum()) / steps.size

    def promises(self, penalty: Separable) -> Array:
        """The squared length of each entry's own prox-gradient step, in units of the objective."""
        if not self.kernel.is_worth_compiling(0):
            moved = penalty.prox(self.x - self.gradient / self.metric, 1 / self.metric)
            return self.metric * (moved - self.x) ** 2
        out, numbers = np.empty(self.x.size), penalty.kernel_numbers(self.x.shape)
        self.kernel.run("promises", math.inf, self.gradient, self.x, self.metric, numbers, out)
        return out

    def line_search(self, index: Array, penalty: Separable, target: Array, arguments: list[Array]) -> float:
        """How far towards `target` the objective falls. Only the entries at `index`, `penalty`'s, move."""
        problem = self.problem

        def terms_at(length: float) -> list[float]:
            x = self.x + length * (target - self.x)
            pairs = zip(problem.smooth, self.arguments, arguments, strict=True)
            losses = [term.loss(z + length * (new - z)) for term, z, new in pairs]
            return [
                *losses,
                penalty.value(x[index]),
                0.0 if problem.linear is None else inner(problem.linear, x),
            ]

        before = terms_at(0.0)
        length = line_search(
            lambda t: (sum(terms_at(t)), None), sum(before), 0.0, NOISE * sum(map(abs, before))
        )
        if length == 1:
            self.damping = max(self.damping / 10, LEAST_DAMPING)
        else:
            self.damping = min(max(3 * self.damping, RAISED_DAMPING) / (length or FLAT), 1.0)
        return length
