"""The one measure of stationarity, for the model as written. docs/methods.md explains its scales.

Each unknown entry feels a force from each term. The point is stationary when they cancel, so the net
force is measured against the size of those forces. That makes the test blind to units.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vsmodel.arrays import EPSILON, Array, inner, norm, ratio, rms, spread, varies
from vsmodel.operators.base import Operator
from vsmodel.solvers.problem import Block, Problem, Term
from vsmodel.solvers.tape import Trace

# Where every force vanishes, as in an exact fit, moving x by this fraction of itself sets the scale.
VANISHING = 1e-6
# The prox-gradient step moves an entry by about this fraction, so the map is close to its limit.
SHORT_STEP = 1e-4
TINY = 1e-60
LARGEST_EXACT_SCALE = 30_000


@dataclass
class Certificate:
    objective: float
    # The net force, relative to the forces that make it.
    stationarity: float
    # How far each composite term's argument is from the point at which its subgradient was taken.
    gaps: list[float]
    # The largest gap among the constraints.
    violation: float
    # The smooth terms' gradient plus Aᵀp for each composite term.
    gradient: Array
    # The sum of the terms' magnitudes, and what it would be if nothing inside them cancelled.
    energy: float
    gross_energy: float

    @property
    def residual(self) -> float:
        values = [self.stationarity, *self.gaps]
        return max(values) if math.isfinite(self.objective + sum(values)) else math.inf


def certify(
    problem: Problem, x: Array, multipliers: Sequence[Array], known: tuple[list[Array], Array] | None = None
) -> Certificate:
    parts = problem.split(x)
    tally = _Tally(problem, x)
    for k, smooth in enumerate(problem.smooth):
        trace = Trace(smooth, parts, known[0][k] if known else None)
        if known is None:
            trace.pull(trace.slope, tally.gradient_of)
        tally.add_smooth(trace)
    if known:
        tally.gradient[:] = known[1]
    for block, part, forces in zip(problem.blocks, parts, tally.forces_of, strict=True):
        if block.direct:
            tally.add_value(block.direct.value(part))
            if block.direct.rho < math.inf:
                forces += getattr(block.direct, "slopes", block.direct.slope)
            if not block.direct.separable:
                # Such a prox passes forces from entry to entry.
                forces += 0.1 * rms(forces)
    gaps = tally.add_composite(multipliers) if problem.composite else []
    violation = max(
        (g for g, t in zip(gaps, problem.composite, strict=True) if t.function.is_constraint), default=0.0
    )
    objective = problem.constant + tally.value
    return Certificate(
        objective, tally.stationarity(), gaps, violation, tally.gradient, tally.energy, tally.gross_energy
    )


class _Tally:
    """Adds up the net force on each entry, and the size of the forces in it."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.x, self.parts = problem, x, problem.split(x)
        linear = problem.linear
        self.gradient = np.zeros(problem.size) if linear is None else linear.copy()
        self.forces = np.abs(self.gradient)
        self.gradient_of, self.forces_of = problem.split(self.gradient), problem.split(self.forces)
        self.value = 0.0 if linear is None else inner(linear, x)
        self.energy = self.gross_energy = 0.0 if linear is None else inner(self.forces, np.abs(x))

    def add_value(self, value: float) -> None:
        self.value += value
        self.energy += abs(value)
        self.gross_energy += abs(value)

    def add_smooth(self, trace: Trace) -> None:
        self.add_value(trace.value)
        affine = trace.term.affine
        if affine is None:
            self._add_nonlinear_forces(trace)
            return
        curvature = np.abs(trace.curvature)
        size = affine.typical_size(self.parts)
        floor = VANISHING * size * curvature
        self.gross_energy += float(np.mean(curvature)) * size**2 * affine.size
        for i, operator in affine.parts.items():
            if operator.diagonal is None:
                self.forces_of[i] += _force_sizes(operator, trace.slope, rms(floor))
            else:
                own_floor = VANISHING * curvature * (1e-3 * size + np.abs(operator.diagonal * self.parts[i]))
                self.forces_of[i] += np.abs(operator.diagonal) * (np.abs(trace.slope) + own_floor)

    def _add_nonlinear_forces(self, trace: Trace) -> None:
        problem, squares = self.problem, np.zeros(self.problem.size)
        trace.pull(np.square(trace.slope), problem.split(squares), squared=True)
        generator = np.random.default_rng(0)
        for _ in range(2):
            change = np.zeros(problem.size)
            trace.add_hessian_product(
                problem.split(self.x * generator.uniform(-1, 1, problem.size)), problem.split(change)
            )
            change = np.nan_to_num(np.abs(change), nan=0.0, posinf=0.0)
            squares += (VANISHING * change) ** 2
            self.gross_energy += inner(change, np.abs(self.x))
        self.forces += np.sqrt(squares)

    def add_composite(self, multipliers: Sequence[Array]) -> list[float]:
        unforced = self.forces == 0
        gaps = [self._add_term(term, p) for term, p in zip(self.problem.composite, multipliers, strict=True)]
        # An entry that only constraints or nonsmooth losses reach may feel no force at all.
        energy = 1e-3 * self.energy + VANISHING * self.gross_energy
        for block in self.problem.blocks if unforced.any() else ():
            sizes = np.abs(self.x[block.place])
            floor = np.minimum(
                ratio(energy / self.problem.size, sizes + rms(sizes)), 1e3 * np.max(self.forces)
            )
            self.forces[block.place] += unforced[block.place] * floor
        return gaps

    def _add_term(self, term: Term, multiplier: Array) -> float:
        function, affine = term.function, term.affine
        z = affine(self.parts)
        self.add_value(function.value(z))
        size = self._linear_size(term)
        allowed = self._allowed_gap(term, z, size)
        pull = rms(multiplier * allowed) if varies(allowed) else rms(multiplier) * allowed
        step = allowed**2 / np.maximum(pull + 1e-6 * function.slope * allowed, TINY * allowed)
        step = np.minimum(step, function.largest_safe_step())
        # The prox gives a point near z, and an exact subgradient there that is near the multiplier.
        subgradient = step * multiplier
        subgradient += z
        nearest = function.prox(subgradient, step)
        subgradient = (subgradient - nearest) / step
        gap = _typical_ratio(z - nearest, allowed)
        del z, nearest
        affine.add_adjoint(subgradient, self.gradient_of)
        for i, operator in affine.parts.items():
            self.forces_of[i] += _force_sizes(operator, subgradient, 0.0, exact=function.is_constraint)
        self.gross_energy += function.slope * affine.size * size
        return gap

    def _linear_size(self, term: Term) -> float:
        squares = sum(
            np.sum(op.column_squares * (self.parts[i] ** 2 + 1e-10 * rms(self.parts[i]) ** 2))
            for i, op in term.affine.parts.items()
        )
        return math.sqrt(squares / term.affine.size)

    def _allowed_gap(self, term: Term, z: Array, size: float) -> Array:
        """What a gap in the term's argument is measured against."""
        if not (term.function.is_constraint and term.function.separable):
            # Outliers inflate z, and an offset inflates Ax, so neither alone may set the scale.
            return max(min(rms(z), size) + 1e-4 * size + 1e-6 * min(rms(z), 1e3 * size or math.inf), TINY)
        sizes = list(self.parts)
        for i in term.affine.parts:
            magnitude, forces = np.abs(self.parts[i]), self.forces_of[i]
            # In the units of its own column, an entry's usual size is the mean work over its force.
            usual = np.minimum(rms(magnitude), ratio(np.mean(magnitude * forces), forces, math.inf))
            sizes[i] = magnitude + 0.1 * usual + 1e-5 * rms(magnitude)
        return np.maximum(1e-2 * spread(term.affine.row_sizes(sizes), term.affine.shape), TINY)

    def stationarity(self) -> float:
        problem = self.problem
        if not (
            problem.smooth
            or problem.linear is not None
            or any(not f.is_constraint for f in problem.functions)
        ):
            return 0.0
        worst, work = 0.0, 0.0
        for block, part, gradient, forces in zip(
            problem.blocks, self.parts, self.gradient_of, self.forces_of, strict=True
        ):
            net = _prox_gradient(block, part, gradient, forces) if block.direct else gradient
            own = _typical_ratio(net, forces)
            worst = own if math.isnan(own) else max(worst, own)
            work += inner(net, part) if problem.linear is not None else 0.0
        # Far out along an unbounded direction the floors hide a constant force; its work does not.
        return max(worst, 1e-3 * float(ratio(abs(work), self.energy)))


def _force_sizes(operator: Operator, pull: Array, floor: float, exact: bool = False) -> Array:
    """The size that Aᵀ pull has when its summands do not cancel."""
    if operator.entries <= LARGEST_EXACT_SCALE and not operator.sparse or exact:
        return np.sqrt(operator.squared_adjoint(np.square(pull) + floor**2))
    return np.sqrt(operator.column_squares) * (rms(pull) + floor)


def _prox_gradient(block: Block, x: Array, gradient: Array, forces: Array) -> Array:
    """The prox-gradient map, less the rounding that so short a step magnifies."""
    function = block.direct
    assert function is not None
    reach, push = np.abs(x) + function.offset, forces + np.abs(gradient)
    if not function.separable:
        reach, push = rms(reach), rms(push)
    step = SHORT_STEP * np.maximum(reach, TINY) / np.maximum(push, TINY)
    if np.max(step) * function.rho > 0.5:
        step = _within_basin(function, x, step)
    move = x - function.prox(x - step * gradient, step)
    noise = (4 if function.separable else 64) * EPSILON * reach
    return np.sign(move) * np.maximum(np.abs(move) - noise, 0.0) / step


def _within_basin(function: Array, x: Array, step: Array) -> Array:
    """Shortens the step until the prox no longer jumps: past 1 / rho, a long one can leave any point."""
    for _ in range(12):
        jumped = np.abs(function.prox(x, step) - x) > 1e-2 * (
            np.abs(x) + function.offset if function.separable else np.max(np.abs(x))
        )
        if not jumped.any():
            break
        step = np.where(jumped, step / 10, step) if function.separable else step / 10
    return step


def _typical_ratio(errors: Array, scales: Array) -> float:
    """The root mean square of errors / scales, over the entries that have an error."""
    count = np.count_nonzero(errors)
    if not count:
        return 0.0
    relative = norm(errors) / scales if not varies(scales) else norm(errors / np.maximum(scales, 1e-300))
    return float(relative) / math.sqrt(count)
