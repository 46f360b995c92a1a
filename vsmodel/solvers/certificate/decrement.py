"""Newton's test: the augmented Lagrangian is minimised from the point, until its decrement is negligible.

For a convex problem that minimum is a lower bound, and otherwise a local one. The same steps are the polish:
with the multipliers updated between rounds, they restore exact zeros and give the unknowns their digits.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vsmodel.arrays import EPSILON, inner, norm
from vsmodel.problem.problem import Problem
from vsmodel.solvers.certificate import tolerances
from vsmodel.solvers.certificate.polish import on_active_set
from vsmodel.solvers.certificate.residual import Certificate, certify
from vsmodel.solvers.protocol import Iterate, Run
from vsmodel.solvers.steps.hessian import JITTER
from vsmodel.solvers.steps.lagrangian import Lagrangian
from vsmodel.solvers.steps.newton import BLOCKED, DEEPEST, NewtonSteps

CERTIFIED, FEASIBLE, INFEASIBLE = range(3)


@dataclass
class NewtonTest:
    # The highest minimum that was reached; None if the steps ran out first.
    bound: float | None
    # The most accurate feasible point that was met, the given one included.
    point: Iterate
    certificate: Certificate
    # Where the steps ended.
    lagrangian: Lagrangian

    def gap(self, certificate: Certificate) -> float:
        return math.inf if self.bound is None else abs(certificate.objective - self.bound)

    def consider(self, point: Iterate, tol: float, certificate: Certificate | None = None) -> None:
        certificate = certificate or certify(self.lagrangian.problem, point.x, point.multipliers)
        if _rank(self, certificate, tol) < _rank(self, self.certificate, tol):
            self.point, self.certificate = point, certificate


def newton_test(
    problem: Problem, point: Iterate, certificate: Certificate, run: Run, most_steps: int, polish: bool
) -> NewtonTest:
    softness = tolerances.CONVEX_SOFTNESS if problem.is_convex else tolerances.NONCONVEX_SOFTNESS
    lagrangian = Lagrangian(problem, point, warm=True, softness=softness)
    if not certificate.energy and certificate.residual <= run.tol:
        # Where every term vanishes, only the problem's natural size tells what rounding is.
        certificate.rounding += tolerances.ROUNDING * inner(lagrangian.metric, lagrangian.sizes**2)
    descent, test = _Descent(lagrangian, run, most_steps), NewtonTest(None, point, certificate, lagrangian)
    latest = certificate
    for _ in range(tolerances.MOST_ROUNDS):
        remaining, reached = descent.minimise(latest), lagrangian.iterate()
        latest, earlier = certify(problem, reached.x, reached.multipliers), latest
        # The envelopes and the damping were scaled for the first point, and mislead at one far from it.
        is_outgrown = norm(lagrangian.x) > tolerances.OUTGROWN * norm(point.x) > 0
        if remaining is not None and (is_outgrown or descent.still_falls(latest)):
            remaining = None
        if remaining is not None:
            bound = problem.constant + lagrangian.value - remaining
            test.bound = max(bound, test.bound) if test.bound is not None and problem.is_convex else bound
        test.consider(reached, run.tol, latest)
        if remaining is None or not math.isfinite(latest.objective):
            # The prox of a soft envelope may have undone what the steps gained.
            test.consider(replace(reached, x=problem.project(lagrangian.x)), run.tol)
            break
        if not polish and test.gap(certificate) <= certificate.allowance(run.tol):
            break
        # An objective that cancels is allowed more than its own share, but the polish aims at that.
        best = test.certificate
        aim = min(best.allowance(run.tol), run.tol * abs(best.objective) + best.allowance(0.0))
        falls_short = polish and best.violation <= run.tol and test.gap(best) > aim
        exact = on_active_set(lagrangian, descent.system) if falls_short and descent.system else None
        if exact:
            test.consider(exact, run.tol)
        is_polished = (
            latest.residual <= tolerances.POLISHED * run.tol
            or latest.residual > earlier.residual / 2
            or exact is test.point
        )
        if polish and is_polished and _rank(test, test.certificate, run.tol)[0] == CERTIFIED:
            break
        lagrangian.update_multipliers(0.0, tolerances.STIFFENING)
    return test


def _rank(test: NewtonTest, certificate: Certificate, tol: float) -> tuple[int, float]:
    """Points within reach of the bound come first, by their residual; then feasible ones, by objective."""
    if not (certificate.violation <= tol and math.isfinite(certificate.objective)):
        return INFEASIBLE, certificate.residual
    return (
        (CERTIFIED, certificate.residual)
        if test.gap(certificate) <= certificate.allowance(tol)
        else (FEASIBLE, certificate.objective)
    )


class _Descent(NewtonSteps):
    def __init__(self, lagrangian: Lagrangian, run: Run, most_steps: int) -> None:
        super().__init__(lagrangian, run)
        self.steps_left, self.jitter = most_steps, JITTER

    def minimise(self, certificate: Certificate) -> float | None:
        """Returns what is left to gain, once that is negligible; None if it never is.

        A step on a stiff piece of an envelope promises too little if it leaves the piece, so it takes two
        negligible steps in a row. The second is hardly damped, and sees into the narrowest valley.
        """
        lagrangian, was_negligible = self.lagrangian, False
        enough = tolerances.NEGLIGIBLE * self.run.tol * certificate.allowance(1.0) + certificate.allowance(
            0.0
        )
        while self.steps_left > 0 and not self.run.expired():
            self.steps_left -= 1
            jitter = DEEPEST if was_negligible else self.jitter
            direction, shift = self.direction(0.0, jitter)
            promised = -inner(lagrangian.gradient, direction)
            if not math.isfinite(promised):
                return None
            # Along a flat direction, rounding in the gradient is all that a step has to go by.
            damped = inner(shift * direction, direction)
            noise = min(damped, float(np.sum((4 * EPSILON * certificate.forces) ** 2 / shift)))
            is_negligible = promised - noise <= enough
            if is_negligible and was_negligible:
                if damped <= tolerances.NEGLIGIBLE * promised:
                    # It only adds digits, so it is not pursued if a kink blocks it.
                    self.take(direction, longest=1.0, shortest=BLOCKED)
                return max(promised - noise, 0.0)
            if not is_negligible:
                self.jitter = jitter
            before, length = lagrangian.value, self.take(direction, tolerance=enough)
            # A step that is cut short by a kink at once, or lost in rounding, has nothing more to show.
            was_negligible = (
                is_negligible or not length or (length >= 0.5 and self._is_spent(direction, promised))
            )
            if not length and jitter == DEEPEST and before - lagrangian.value <= enough:
                return None
        return None

    def still_falls(self, certificate: Certificate) -> bool:
        """Whether the gradient, in shares of each entry's size, leads down where Newton's steps did not."""
        lagrangian, tol = self.lagrangian, self.run.tol
        if certificate.stationarity <= tolerances.UNBALANCED:
            return False
        # Wild multipliers make the rounding look larger than the whole objective.
        size = max(certificate.energy, inner(lagrangian.metric, lagrangian.sizes**2))
        allowed = min(
            certificate.allowance(tol), tolerances.WORTH_WAITING * max(tol, tolerances.VANISHING) * size
        )
        gains = lagrangian.gradient * np.abs(lagrangian.x)
        if np.sum(np.abs(gains)) <= allowed:
            return False
        lagrangian.aim(-gains / np.max(np.abs(gains)) * np.abs(lagrangian.x))
        return any(lagrangian.along(stride)[0] < lagrangian.value - allowed for stride in tolerances.STRIDES)

    def _is_spent(self, direction: np.ndarray, promised: float) -> bool:
        """Whether the step ended at the minimum of the very quadratic that it was computed from."""
        return abs(inner(self.lagrangian.gradient, direction)) <= tolerances.NEGLIGIBLE * promised
