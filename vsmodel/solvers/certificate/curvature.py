"""Tells a minimum from a saddle, a maximum or a plateau, where the gradient vanishes too.

Directions of negative or no curvature are found in the Hessian of a stiff augmented Lagrangian, which holds
the active constraints and zeros in place. Each is then followed, and only a real descent counts.
"""

from __future__ import annotations

import math
from contextlib import closing
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, inner, lowest, ratio
from vsmodel.operators.systems import dividing_by
from vsmodel.problem.problem import Problem
from vsmodel.solvers.certificate import tolerances
from vsmodel.solvers.certificate.lanczos import Pencil, lowest_direction
from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.certificate.verdict import Finding
from vsmodel.solvers.protocol import Iterate, Run
from vsmodel.solvers.steps.hessian import NewtonSystem
from vsmodel.solvers.steps.lagrangian import Lagrangian


def is_convex_as_a_whole(problem: Problem) -> bool:
    """Whether squared distances outweigh all that the penalties bend down."""
    if not (problem.is_weakly_convex and all(term.is_convex for term in problem.smooth)):
        return False
    bends = [block.direct.rho if block.direct else 0.0 for block in problem.blocks]
    for term in problem.composite:
        for i, operator in term.affine.parts.items() if term.function.rho else ():
            bends[i] += term.function.rho * len(term.affine.parts) * operator.norm**2
    return all(lowest(own) >= bend for own, bend in zip(problem.least_curvatures, bends, strict=True))


class Probe(NamedTuple):
    # A clearly lower point, if one was found.
    lower: Iterate | None = None
    # Whether the Hessian was shown to have no negative curvature.
    is_definite: bool = False
    # Whether an unknown has lost its influence, because a function of it has levelled off.
    on_plateau: bool = False

    @property
    def objection(self) -> Finding | None:
        """Why the point is no minimum, if it is none."""
        if self.lower:
            return Finding(better=self.lower, at_saddle=True)
        return Finding(recedes=True) if self.on_plateau else None


def probe(
    problem: Problem, lagrangian: Lagrangian, certificate: Certificate, run: Run, factored: bool
) -> Probe:
    """The Lagrangian is the problem's own, or that of its smooth stand-in on the present support."""
    if run.expired():
        return Probe()
    walker = _Walker(problem, lagrangian, certificate, run)
    system = NewtonSystem(lagrangian, convexify=False, factored=factored, release_idle=True)
    is_small = system.is_dense and problem.size <= tolerances.LARGEST_EIGENPROBLEM
    directions, is_definite = walker.eigenvectors(system) if is_small else walker.ritz_vector(system)
    # A plateau may be flat in one unknown alone, which eigenvectors mix with the others.
    level = (
        np.flatnonzero(system.diagonal * walker.sizes**2 <= walker.flat) if walker.saturates else np.zeros(0)
    )
    axes = [walker.sizes * (np.arange(problem.size) == j) for j in level[: tolerances.MOST_DIRECTIONS]]
    # Where curvature says nothing, as at a corner or an inflection, any direction may lead down.
    anywhere = walker.sizes * np.random.default_rng(0).uniform(-1, 1, problem.size)
    valleys, on_plateau = [], level.size == problem.size
    for k, direction in enumerate([*directions, *axes, anywhere]):
        lower, level_senses = walker.follow(lagrangian.x, direction)
        if lower or run.expired():
            return Probe(lower)
        valleys += [direction] if k < len(directions) and level_senses else []
        on_plateau = on_plateau or (len(directions) <= k < len(directions) + len(axes) and level_senses == 1)
    lower = next(filter(None, map(walker.along_valley, valleys)), None) if is_small else None
    if directions and not is_small:
        # A Ritz vector knows nothing of the entries' sizes, so one near zero has kept every stride short.
        walker.sizes = np.maximum(walker.sizes, lagrangian.sizes)
        lower = walker.follow(lagrangian.x, directions[0])[0]
    if not lower and directions and problem.composite:
        lower = walker.around_the_bend(directions[0], factored)
    return Probe(lower, is_definite, on_plateau)


class _Walker:
    def __init__(self, problem: Problem, lagrangian: Lagrangian, certificate: Certificate, run: Run) -> None:
        self.problem, self.lagrangian, self.run, x = problem, lagrangian, run, lagrangian.x
        self.saturates = any(term.saturates for term in problem.smooth) and not problem.has_convex_loss
        # Entries at zero get the size that the scales give them.
        self.sizes = np.where(
            np.abs(x) > tolerances.VANISHING**2 * lagrangian.sizes, np.abs(x), lagrangian.sizes
        )
        energy = max(certificate.energy, tolerances.VANISHING**2 * certificate.gross_energy)
        self.flat = tolerances.FLAT * (energy or inner(lagrangian.metric, lagrangian.sizes**2))
        self.allowed, self.harmless = certificate.allowance(run.tol), certificate.harmless_curvature
        self.clear = tolerances.CLEAR_DESCENT * self.allowed + certificate.allowance(0.0)
        self.value = self._merit(x)[0]

    def _merit(self, x: Array) -> tuple[float, Array]:
        """The objective at x's projection, with the composite terms replaced by their envelopes."""
        problem = self.problem
        x = problem.project(self.lagrangian.snapped(x))
        parts, envelopes = problem.split(x), self.lagrangian.envelopes[: len(problem.composite)]
        value = problem.trial_value(x, problem.smooth) + problem.direct_value(x)
        value += sum(envelope.at(envelope.affine(parts))[0] for envelope in envelopes)
        return value if math.isfinite(value) else math.inf, x

    def eigenvectors(self, system: NewtonSystem) -> tuple[list[Array], bool]:
        """Those that are flat or bend down, and whether none bends down."""
        values, vectors = np.linalg.eigh(np.nan_to_num(system.matrix) * self.sizes * self.sizes[:, None])
        flat = self.flat + tolerances.ROUNDING * abs(values[-1])
        directions = (vectors[:, values <= flat].T * self.sizes)[: tolerances.MOST_DIRECTIONS]
        return list(directions), system.is_exact and values[0] >= -flat

    def ritz_vector(self, system: NewtonSystem) -> tuple[list[Array], bool]:
        lagrangian, shift = self.lagrangian, self.flat / self.sizes**2
        is_definite = system.is_exact and system.factor(shift) is not None
        if self.run.expired() or (is_definite and system.factor(0 * shift)):
            return [], is_definite
        convex = NewtonSystem(
            lagrangian, convexify=True, factored=system.is_factored, release_idle=True, twin=system
        )
        if not self.problem.has_convex_loss:
            # A concave loss leaves no curvature to precondition with. An entry that has not quite reached
            # zero must not be held there by its own size.
            shift = (
                np.minimum(shift, self.flat / lagrangian.sizes**2)
                + tolerances.CLEAR_DESCENT * lagrangian.metric
            )
        if scaled := system.scaled_misfit(convex, shift):
            with closing(scaled):
                pencil = Pencil(scaled.product, None, scaled.packed, scaled.direction, scaled.error)
                return lowest_direction(pencil, shift.size, self.run.expired, self.harmless), is_definite
        pencil = Pencil.preconditioned(system.product, convex.factor(shift) or dividing_by(shift))
        del convex
        return lowest_direction(pencil, shift.size, self.run.expired, self.harmless), is_definite

    def follow(self, x: Array, direction: Array) -> tuple[Iterate | None, int]:
        """A lower point, and in how many of the two senses the objective stays level all the way."""
        unit = ratio(direction, float(np.max(np.abs(direction) / self.sizes)))
        least, best, level_senses = self.value - self.clear, None, 0
        for sign in (1, -1):
            for stride in tolerances.STRIDES:
                value, point = self._merit(x + sign * stride * unit)
                if value < least:
                    least, best = value, point
                # What lies beyond a rise is another basin.
                if not value <= self.value + self.allowed:
                    break
            else:
                level_senses += not np.array_equal(point, self.lagrangian.snapped(x))
        return None if best is None else Iterate(best, self.lagrangian.iterate().multipliers), level_senses

    def around_the_bend(self, direction: Array, factored: bool) -> Iterate | None:
        """A straight line leaves a curved constraint, so there the Hessian's word is taken."""
        move = tolerances.NUDGE * ratio(direction, float(np.max(np.abs(direction) / self.sizes)))
        system = NewtonSystem(self.lagrangian, convexify=False, factored=factored)
        if not inner(move, system.product(move)) / 2 < -self.allowed:
            return None
        return Iterate(self._merit(self.lagrangian.x + move)[1], self.lagrangian.iterate().multipliers)

    def along_valley(self, direction: Array) -> Iterate | None:
        """Where two components of a model have merged, they can be parted only from the valley's middle."""
        lagrangian, x = self.lagrangian, self.lagrangian.x
        middle = x - inner(x, direction) / inner(direction, direction) * direction
        if not self._merit(middle)[0] <= self.value + self.allowed:
            return None
        lagrangian.move_to(middle)
        system = NewtonSystem(lagrangian, convexify=False, release_idle=True)
        found = (self.follow(middle, way)[0] for way in self.eigenvectors(system)[0])
        lower = next(filter(None, found), None)
        lagrangian.move_to(x)
        return lower
