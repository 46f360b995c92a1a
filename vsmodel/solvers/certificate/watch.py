"""Watches a run for multipliers or unknowns that are moving off along a ray, and has the ray checked."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, inner, lowest
from vsmodel.atoms.separable import Separable
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import NEIGHBOURS, Scales
from vsmodel.solvers.certificate import rays
from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.certificate.tolerances import LEVELLED, STILL_VIOLATED, VANISHING
from vsmodel.solvers.certificate.verdict import INFEASIBLE, UNBOUNDED, Finding
from vsmodel.solvers.protocol import Iterate, Ray, Run


class RayWatch:
    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.tol, self._cache = problem, max(run.tol, VANISHING), run.cache
        self._saturates = any(term.saturates for term in problem.smooth)
        self._violated: tuple[list[Array], float] = [], math.inf
        self._feasible: Array | None = None
        self._last: Array | None = None
        self._objective = self._first_energy = 0.0

    def proof(self, point: Iterate, certificate: Certificate) -> Finding | None:
        """From the ray that the method offers, or from the way that the run has come."""
        problem, offered = self.problem, point.ray or Ray()
        multipliers = offered.multipliers or self._change_of_multipliers(point, certificate)
        if multipliers and rays.proves_infeasible(problem, point.x, multipliers):
            return Finding(INFEASIBLE)
        if problem.is_nonnegative:
            return None
        if (
            self._feasible is None
            and certificate.violation <= self.tol
            and math.isfinite(certificate.objective)
        ):
            self._feasible = point.x.copy()
        # Far out, rounding hides a constant force, so a point there is no minimum until its ray has failed.
        is_lost = certificate.allowance(0.0) > -self.tol * certificate.objective > 0
        is_falling = certificate.objective < 2 * self._objective < 0 or certificate.objective == -math.inf
        self._objective = certificate.objective if is_falling or not self._objective < 0 else self._objective
        directions = [] if offered.direction is None else [offered.direction]
        if self._feasible is not None:
            directions += [point.x - self._feasible, point.x] if is_lost or is_falling else []
            if any(rays.proves_unbounded(problem, self._feasible, direction) for direction in directions):
                return Finding(UNBOUNDED)
        return None

    def _change_of_multipliers(self, point: Iterate, certificate: Certificate) -> list[Array]:
        """Since the last point, if the constraints have come no nearer to holding."""
        earlier, violation = self._violated
        kept = [np.array(p) for p in point.multipliers] if certificate.violation > STILL_VIOLATED else []
        self._violated = kept, certificate.violation
        is_stuck = kept and earlier and certificate.violation > violation / 2
        return [p - q for p, q in zip(kept, earlier, strict=True)] if is_stuck else []

    def recedes(self, point: Iterate, certificate: Certificate) -> bool:
        """Whether the objective has levelled off on the way to an infimum that it never reaches."""
        if not self._saturates or certificate.violation > STILL_VIOLATED:
            return False
        if self.problem.has_convex_loss and all(
            _is_coercive(block.entrywise) for block in self.problem.blocks
        ):
            return False
        x, last, self._last = point.x, self._last, point.x.copy()
        self._first_energy = self._first_energy or certificate.energy
        work = min(
            certificate.stationarity * inner(certificate.forces, np.abs(x)),
            abs(inner(certificate.gradient, x)),
        )
        if work > LEVELLED * max(certificate.energy, VANISHING * self._first_energy):
            return False
        # Along a path the smooth terms stay the same.
        smooth, sizes = self._cache.get("natural sizes", (None, x))
        if smooth != self.problem.smooth:
            smooth, sizes = self._cache["natural sizes"] = (
                self.problem.smooth,
                Scales(self.problem, 0 * x).sizes,
            )
        tries = [(direction, NEIGHBOURS) for direction in ([x] if last is None else [x - last, x])]
        # Where a penalty has levelled off too, a narrow margin may need every entry.
        tries += [] if self.problem.is_convex else [(x, 0.0)]
        return any(rays.recedes(self.problem, x, direction, sizes, share) for direction, share in tries)


def _is_coercive(function: Separable | None) -> bool:
    return function is not None and function.is_even and function.rho == 0 and lowest(function.slopes) > 0
