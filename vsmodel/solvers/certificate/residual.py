"""The first-order test, for the model as written. docs/methods.md explains its scales.

Each unknown entry feels a force from each term. The point is stationary when they cancel, so the net
force is measured against the size of those forces. That makes the test blind to units.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsmodel.arrays import (
    EPSILON,
    Array,
    Numbers,
    average,
    highest,
    in_pieces,
    inner,
    is_number,
    lowest,
    made_finite,
    magnitude,
    nonzeros,
    norm,
    ratio,
    rms,
    varies,
)
from vsmodel.atoms import kinks
from vsmodel.atoms.base import Proximable
from vsmodel.operators.base import Operator
from vsmodel.problem.problem import Problem, Term
from vsmodel.problem.scales import NEIGHBOURS
from vsmodel.problem.tape import Trace
from vsmodel.solvers.certificate import tolerances
from vsmodel.solvers.certificate.distances import distance_scale, uncancelled_size
from vsmodel.solvers.certificate.tolerances import PASSED_ON, ROUNDING, TINY, VANISHING
from vsmodel.solvers.protocol import Known

# Up to this many entries, a matrix's forces are summed entry by entry, not estimated from its column norms.
LARGEST_EXACT_SCALE = 30_000
# Above this many entries it pays to ask whether a multiplier is a subgradient as it stands.
WORTH_A_SHORTCUT = 10_000
# From this many entries on it pays to set aside those that a kink holds at zero.
WORTH_SCREENING = 1000


@dataclass
class Certificate:
    objective: float
    # The net force, relative to the forces that make it.
    stationarity: float
    # How far each composite term's argument is from the point at which its subgradient was taken.
    distances: list[float]
    # How far the composite constraints are from holding, on the same scales.
    violation: float
    # The smooth terms' gradient plus Aᵀp for each composite term, and the size of the forces in it.
    gradient: Array
    forces: Array
    # By how much the composite terms exceed their linearisations: their part of a duality gap.
    slack: float
    # The sum of the terms' magnitudes, and what the smooth ones would have if nothing inside them cancelled.
    energy: float
    gross_energy: float
    # How much of the objective may be rounding.
    rounding: float
    # The relative duality gap, once a test has measured it.
    gap: float = math.inf

    @property
    def residual(self) -> float:
        values = [self.stationarity, *self.distances]
        return max(values) if math.isfinite(self.objective + sum(values)) else math.inf

    @property
    def error(self) -> float:
        """The better of the two measures that can end a run."""
        return min(self.residual, max(self.gap, self.violation))

    @property
    def harmless_curvature(self) -> float:
        """As a share of the Hessian's diagonal. The better a fit is, the less of it may go unseen."""
        return tolerances.HARMLESS * min(float(ratio(self.energy, self.gross_energy)), 1.0)

    def allowance(self, tol: float) -> float:
        """How far above a lower bound the objective may be. A large constant in it does not loosen that."""
        size = max(min(abs(self.objective), self.energy), tolerances.CANCELLED * self.energy)
        return max(tol * size, self.rounding + tolerances.EXACT_FIT**2 * self.gross_energy)


def certify(
    problem: Problem, x: Array, multipliers: Sequence[Array], known: Known | None = None
) -> Certificate:
    tally = _Tally(problem, x)
    for k, smooth in enumerate(problem.smooth):
        trace = known.traces[k] if known else Trace(smooth, tally.parts)
        if known is None:
            trace.add_adjoint(trace.slope, tally.gradient_of)
        tally.add_smooth(trace)
        del trace
    if known:
        tally.gradient[:] = known.gradient
    for block, part, forces in zip(problem.blocks, tally.parts, tally.forces_of, strict=True):
        if block.direct:
            tally.add_value(block.direct.value(part))
            if not block.direct.separable:
                forces += PASSED_ON * rms(forces)
    distances = tally.add_composite(multipliers) if problem.composite else []
    return Certificate(
        problem.constant + tally.value,
        tally.stationarity(),
        distances,
        tally.violation,
        tally.gradient,
        tally.forces,
        tally.slack,
        tally.energy,
        tally.gross_energy,
        tally.rounding + ROUNDING * tally.energy,
    )


class _Tally:
    """Adds up the net force on each entry, and the size of the forces in it."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.x, self.parts = problem, x, problem.split(x)
        linear = problem.linear
        self.gradient = np.zeros(problem.size) if linear is None else linear.copy()
        self.forces = np.zeros(problem.size) if linear is None else np.abs(linear)
        self.gradient_of, self.forces_of = problem.split(self.gradient), problem.split(self.forces)
        self.stiffness: list[Numbers] = [0.0] * len(problem.blocks)
        self.value = 0.0 if linear is None else inner(linear, x)
        self.energy = 0.0 if linear is None else inner(self.forces, np.abs(x))
        self.violation = self.slack = self.gross_energy = 0.0
        # An entry that should be zero is only as exact as its neighbours.
        self.rounding = 0.0 if linear is None else ROUNDING * norm(linear) * rms(x)

    def add_value(self, value: float) -> None:
        self.value += value
        self.energy += abs(value)

    def add_smooth(self, trace: Trace) -> None:
        self.add_value(trace.value)
        affine = trace.term.image_map
        if affine is None:
            self._add_nonlinear_forces(trace)
            return
        slope, curvature = trace.image_slope, magnitude(trace.image_curvature)
        size, mean = affine.typical_size(self.parts), average(curvature)
        self.gross_energy += mean * size**2 * affine.size
        # Errors of either sign in the argument cancel, but for their root mean square.
        self.rounding += ROUNDING * size * norm(slope)
        # Beside a composite penalty the forces do not vanish, so only rounding needs a floor.
        has_penalty = any(term.function.slope for term in self.problem.composite)
        vanishing = VANISHING * (tolerances.ROW_SHARE if has_penalty else 1.0)
        for i, operator in affine.parts.items():
            if operator.diagonal is None:
                self.forces_of[i] += _force_sizes(operator, slope, VANISHING * size * rms(curvature))
            else:
                gain = magnitude(operator.diagonal)
                _add_entry_forces(self.forces_of[i], self.parts[i], slope, gain, size, vanishing * curvature)
            if self.problem.composite:
                weight = mean if operator.diagonal is None else curvature
                self.stiffness[i] = self.stiffness[i] + operator.column_squares * weight

    def _add_nonlinear_forces(self, trace: Trace) -> None:
        """The floor comes from moving each entry by a share of its own size, whatever its neighbours' are."""
        problem, squares = self.problem, np.zeros(self.problem.size)
        seed = np.square(trace.slope) + (NEIGHBOURS * rms(trace.slope)) ** 2
        move = self.x * np.random.default_rng(0).uniform(-1, 1, problem.size)
        if trace.term.outer:
            size = rms(trace.changes(problem.split(move))[-1])
            seed += (NEIGHBOURS * VANISHING * size * rms(trace.curvature)) ** 2
            self.rounding += ROUNDING * size * norm(trace.slope)
        trace.add_adjoint(seed, problem.split(squares), squared=True)
        # Squares that a step holds need no pass over their data for that.
        change = made_finite(
            np.abs(problem.hessian_times(trace, move, trace.term.steps[-1].holds_squares)), 0.0
        )
        self.forces += np.sqrt(squares) + VANISHING * change
        self.gross_energy += inner(change, np.abs(self.x))
        if not trace.term.outer:
            self.rounding += ROUNDING * inner(np.sqrt(squares), np.abs(self.x))
            self.rounding += highest(magnitude(trace.term.weight)) * trace.steps[-1].rounding

    def add_composite(self, multipliers: Sequence[Array]) -> list[float]:
        unforced = self.forces == 0
        distances = [self._add_term(t, p) for t, p in zip(self.problem.composite, multipliers, strict=True)]
        # An entry that only constraints or nonsmooth losses reach may feel no force at all.
        energy = NEIGHBOURS * self.energy + VANISHING * (self.gross_energy + self.rounding / ROUNDING)
        for block in self.problem.blocks if unforced.any() else ():
            sizes = np.abs(self.x[block.place])
            floor = ratio(energy / self.problem.size, sizes + rms(sizes))
            self.forces[block.place] += unforced[block.place] * np.minimum(
                floor, np.max(self.forces) / NEIGHBOURS
            )
        return distances

    def _add_term(self, term: Term, multiplier: Array) -> float:
        function, affine = term.function, term.affine
        z = term.argument(self.parts)
        value, size = function.value(z), uncancelled_size(affine, self.parts)
        self.add_value(value)
        scalar = function.entrywise if z.size > WORTH_A_SHORTCUT else None
        if scalar and kinks.is_subgradient(scalar, z, multiplier):
            subgradient, distance = multiplier, 0.0
        else:
            subgradient, distance = self._nearest_subgradient(term, z, multiplier, value, size)
        del z
        affine.add_adjoint(subgradient, self.gradient_of)
        for i, operator in affine.parts.items():
            self.forces_of[i] += _force_sizes(operator, subgradient, 0.0, exact=function.is_constraint)
        # At a kink, rounding of either sign costs the whole slope. An idle term has none.
        has_slope = value and function.rho < math.inf
        self.rounding += ROUNDING * affine.size * size * (function.slope if has_slope else rms(subgradient))
        return distance

    def _nearest_subgradient(
        self, term: Term, z: Array, multiplier: Array, value: float, size: float
    ) -> tuple[Array, float]:
        """With the relative distance from z at which it is taken."""
        function = term.function
        if function.rho == math.inf and not function.is_constraint and (model := function.majoriser(z)):
            # It has the same subgradients at z, and a prox that cannot jump.
            function, value = model, model.value(z)
            term = replace(term, function=model)
        scale = distance_scale(term, z, size, self.parts, self.forces_of, self.stiffness)
        work = rms(multiplier * scale) if varies(scale) else rms(multiplier) * scale
        step = scale**2 / np.maximum(work + VANISHING * function.slope * scale, TINY * scale)
        step = np.minimum(step, function.largest_safe_step())
        if function.rho == math.inf and not function.surrounds_zero:
            step = tolerances.HARD_STEP * scale**2 / np.maximum(work + abs(value) / z.size, TINY * scale)
        # The prox gives a point near z, and an exact subgradient there that is near the multiplier.
        shifted = step * multiplier
        shifted += z
        nearest = function.prox(shifted, step)
        subgradient = function.subgradient(shifted, nearest, step)
        del shifted
        if domain := function.domain():
            self.violation = max(_typical_ratio(domain.prox(z, step) - z, scale), self.violation)
        self.slack += value - function.value(nearest)
        # In place, because on an image each new array costs as much as the arithmetic.
        nearest -= z
        self.slack += inner(subgradient, nearest)
        return subgradient, _typical_ratio(nearest, scale)

    def stationarity(self) -> float:
        problem = self.problem
        if not (
            problem.smooth
            or problem.linear is not None
            or any(not f.is_constraint for f in problem.functions)
        ):
            return 0.0
        worst = 0.0
        for block, part, net, forces in zip(
            problem.blocks, self.parts, self.gradient_of, self.forces_of, strict=True
        ):
            if block.direct:
                net, gradient = prox_gradient(block.direct, part, net, forces), net
                # A penalty's force is its subgradient, which is nothing while it is idle.
                forces += 0.0 if block.direct.is_constraint else np.abs(net - gradient)
            own = _typical_ratio(net, forces)
            worst = own if math.isnan(own) else max(worst, own)
        return worst


def _add_entry_forces(
    forces: Array, x: Array, slopes: Array, gains: Numbers, size: float, floors: Numbers
) -> None:
    """Of a loss of gains * x. `floors` turns the argument's size, and its neighbours', into a force."""
    is_plain = is_number(gains, 1)
    for total, part, slope, gain, floor in in_pieces(forces, x, slopes, gains, floors):
        own = np.abs(part if is_plain else gain * part)
        own += NEIGHBOURS * size
        own *= floor
        own += np.abs(slope)
        total += own if is_plain else gain * own


def has_exact_forces(operator: Operator) -> bool:
    return operator.entries <= LARGEST_EXACT_SCALE and not operator.sparse and operator.folded_rows == 1


def _force_sizes(operator: Operator, slopes: Array, floor: float, exact: bool = False) -> Numbers:
    """The size that Aᵀ slopes has when its summands do not cancel."""
    if exact or has_exact_forces(operator):
        return np.sqrt(operator.squared_adjoint(np.square(slopes) + floor**2 if floor else np.square(slopes)))
    return operator.column_norms * ((rms(slopes) + floor) / math.sqrt(operator.folded_rows))


def prox_gradient(function: Proximable, x: Array, gradient: Array, forces: Array) -> Array:
    """The prox-gradient map, less the rounding that so short a step magnifies."""
    if (scalar := function.entrywise) and scalar.has_plain_conjugate and lowest(scalar.lower) >= 0:
        # It is smooth, so the map's limit is at hand. What is too small to count stands on the bound.
        net = gradient + scalar.derivative(np.maximum(x, TINY))
        return net * np.where(net > 0, x > np.maximum(scalar.lower, TINY), x < scalar.upper)
    if x.size >= WORTH_SCREENING and (scalar := function.entrywise) and highest(scalar.hold) > 0:
        index = np.flatnonzero(~scalar.is_held(x, np.abs(gradient)))
        if index.size < x.size / 2:
            parts, out = (values.take(index) for values in (x, gradient, forces)), np.zeros(x.shape)
            out.put(index, prox_gradient(scalar.take(index, x.shape), *parts) if index.size else 0.0)
            return out
    reach: Numbers
    push: Numbers
    if function.separable:
        reach, push = np.abs(x) + function.offset, forces + np.abs(gradient)
    else:
        reach, push = rms(x) + rms(function.offset), rms(forces) + rms(gradient)
    step = tolerances.SHORT_STEP * np.maximum(reach, TINY) / np.maximum(push, TINY)
    if function.rho and highest(step) * function.rho > 0.5:
        step = _within_basin(function, x, step)
    move = np.asarray(x - function.prox(x - step * gradient, step))
    noise = (4 if function.separable else 64) * EPSILON * reach
    move -= np.minimum(np.maximum(move, -noise), noise)
    move /= step
    return move


def _within_basin(function: Proximable, x: Array, step: Array, tries: int = 12) -> Array:
    """Shortens the step until the prox no longer jumps: past 1 / rho, a long one can leave any point."""
    size = np.abs(x) + function.offset if function.separable else np.max(np.abs(x))
    for left in reversed(range(tries)):
        jumped = np.abs(function.prox(x, step) - x) > tolerances.JUMP * size
        if not jumped.any():
            break
        step = np.where(jumped, step / 10, step) if function.separable else step / 10
        if (scalar := function.entrywise) and x.size > LARGEST_EXACT_SCALE:
            # On an image, only the entries that jumped are tried again.
            index = np.flatnonzero(jumped)
            step.put(index, _within_basin(scalar.take(index, x.shape), x.take(index), step.take(index), left))
            break
    return step


def _typical_ratio(errors: Array, scales: Numbers) -> float:
    """The root mean square of errors / scales, over the entries that have an error."""
    if not varies(scales):
        count = nonzeros(errors)
        return float(norm(errors) / scales) / math.sqrt(count) if count else 0.0
    count, squares = 0, 0.0
    for own, scale in in_pieces(errors, scales):
        if found := nonzeros(own):
            quotients = np.maximum(scale, 1e-300)
            np.divide(own, quotients, out=quotients)
            count, squares = count + found, squares + inner(quotients, quotients)
    return math.sqrt(squares / (count or 1))
