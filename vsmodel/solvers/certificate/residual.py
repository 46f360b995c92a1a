"""The one measure of stationarity, for the model as written. docs/methods.md explains its scales.

Each unknown entry feels a force from each term. The point is stationary when they cancel, so the net
force is measured against the size of those forces. That makes the test blind to units.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vsmodel.arrays import EPSILON, Array, inner, nonzeros, norm, ratio, rms, varies
from vsmodel.operators.base import Operator
from vsmodel.problem.problem import Block, Problem, Term
from vsmodel.problem.tape import Trace
from vsmodel.solvers.certificate.gap_scales import TINY, allowed_gap, uncancelled_size

# Where every force vanishes, as in an exact fit, moving x by this fraction of itself sets the scale.
VANISHING = 1e-6
# The prox-gradient step moves an entry by about this fraction, so the map is close to its limit.
SHORT_STEP = 1e-4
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
        self.forces = np.zeros(problem.size) if linear is None else np.abs(linear)
        self.gradient_of, self.forces_of = problem.split(self.gradient), problem.split(self.forces)
        self.stiffness: list[Array] = [0.0] * len(problem.blocks)
        # By how much the composite penalties at Ax + c exceed their linearisations at v, beyond a floor.
        self.excess = 0.0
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
        mean = float(np.mean(curvature))
        self.gross_energy += mean * size**2 * affine.size
        # Beside a composite penalty the forces do not vanish, so only rounding needs a floor.
        vanishing = (
            VANISHING / 100 if any(term.function.slope for term in self.problem.composite) else VANISHING
        )
        for i, operator in affine.parts.items():
            if operator.diagonal is None:
                self.forces_of[i] += _force_sizes(operator, trace.slope, VANISHING * size * rms(curvature))
            else:
                own = np.abs(operator.apply(self.parts[i]))
                own += 1e-3 * size
                own *= vanishing * curvature
                own += np.abs(trace.slope)
                self.forces_of[i] += np.abs(operator.apply(own)) if not operator.orthogonal else own
            if self.problem.composite:
                self.stiffness[i] = self.stiffness[i] + operator.column_squares * (
                    mean if operator.diagonal is None else curvature
                )

    def _add_nonlinear_forces(self, trace: Trace) -> None:
        problem, squares = self.problem, np.zeros(self.problem.size)
        trace.pull(np.square(trace.slope), problem.split(squares), squared=True)
        generator = np.random.default_rng(0)
        sizes = problem.join([np.abs(part) + 1e-3 * rms(part) for part in self.parts])
        for _ in range(2):
            change = np.zeros(problem.size)
            trace.add_hessian_product(
                problem.split(sizes * generator.uniform(-1, 1, problem.size)), problem.split(change)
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
        value, size = function.value(z), uncancelled_size(affine, self.parts)
        self.add_value(value)
        allowed = allowed_gap(term, z, size, self.parts, self.forces_of, self.stiffness)
        pull = rms(multiplier * allowed) if varies(allowed) else rms(multiplier) * allowed
        step = allowed**2 / np.maximum(pull + 1e-6 * function.slope * allowed, TINY * allowed)
        step = np.minimum(step, function.largest_safe_step())
        # The prox gives a point near z, and an exact subgradient there that is near the multiplier.
        subgradient = step * multiplier
        subgradient += z
        nearest = function.prox(subgradient, step)
        nearest = np.array(nearest) if nearest is subgradient or not varies(nearest) else nearest
        subgradient -= nearest
        subgradient /= step
        slopes: Array = getattr(getattr(function, "inner", function), "slopes", 0.0)
        if varies(slopes) and slopes.any():
            # Under a heavy weight, a gap that is small beside the others still costs much.
            slight = 1e-11 * float(np.median(slopes[slopes > 0])) + 16 * EPSILON * function.slope
            excess = value - function.value(nearest) - inner(subgradient, z - nearest)
            self.excess += max(excess - slight * affine.size * size, 0.0)
        # In place, because on an image each new array costs as much as the arithmetic.
        nearest -= z
        gap = _typical_ratio(nearest, allowed)
        del z, nearest
        affine.add_adjoint(subgradient, self.gradient_of)
        for i, operator in affine.parts.items():
            self.forces_of[i] += _force_sizes(operator, subgradient, 0.0, exact=function.is_constraint)
        self.gross_energy += function.slope * affine.size * size
        return gap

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
            if problem.linear is not None or (block.direct and block.direct.slope and not problem.composite):
                work += inner(net, part)
        # Far out along a flat direction the floors hide a constant force; its work does not.
        rounding = 16 * EPSILON * self.gross_energy if problem.linear is None else 0.0
        cost = 1e-3 * max(abs(work) - rounding, 0.0) + 0.2 * self.excess
        return max(worst, float(ratio(cost, self.energy)))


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
    count = nonzeros(errors)
    if not count:
        return 0.0
    relative = norm(errors) / scales if not varies(scales) else norm(errors / np.maximum(scales, 1e-300))
    return float(relative) / math.sqrt(count)
