"""When the primal-dual engine asks for a certificate, which may cost as much as a hundred of its steps."""

from __future__ import annotations

import math

from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.primal_dual.step import Shortfall, Step
from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.protocol import Run

# The error falls about as the square of the first over the iterations, so no certificate is worth making
# sooner. An estimate of the gap is cheaper, and starts at the second.
EARLIEST, EARLIEST_ESTIMATE = 0.4, 0.1
# An estimate matters once its slack is within this multiple of the allowed gap. Until then the slack falls no
# faster than this power of the iterations.
NEAR, FASTEST_ORDER = 20.0, 6.0
# Whatever the estimate says, a certificate comes when the iterations have grown by this factor.
LONGEST_WAIT = 4
# Once the slack is this share of the objective, their difference is near enough to the minimum.
SMALL_SLACK = 0.3
# An estimate also comes when the gap should have fallen to this share of the allowed one, but never within so
# many iterations, which is what it costs.
AIM, FEWEST_BETWEEN = 0.85, 8


class Checks:
    def __init__(self, problem: Problem, step: Step, run: Run) -> None:
        self.problem, self.step, self.tol = problem, step, run.tol
        usual = 0.0 if step.certificate_cost == 1 or run.warm else 1 / math.sqrt(max(run.tol, 1e-6))
        self.next_estimate, self.next_check = EARLIEST_ESTIMATE * usual, EARLIEST * usual
        self.allowed, self.knows_allowed = 0.0, False
        self.estimate: Shortfall | None = None
        # When the gap should close, if the last two estimates say that; and the last one's time and size.
        self.closing: float = math.inf
        self._last = 0, 0.0

    def measure(self, iterations: int) -> Shortfall | None:
        """A new estimate of the gap, if one is due, in units of the gap that is allowed."""
        self.closing = math.inf
        if not (self.problem.is_convex and iterations >= self.next_estimate):
            return None
        found, self.estimate = self.step.shortfall(), None
        if found and not self.knows_allowed:
            objective = self.problem.objective(self.step.point()[0])
            self.knows_allowed = found.slack <= SMALL_SLACK * abs(objective)
            self.allowed = self.tol * abs(objective - found.slack * self.knows_allowed)
        if found and self.allowed and math.isfinite(self.allowed + sum(found)):
            self.estimate = Shortfall(found.slack / self.allowed, found.residual / self.allowed)
            self.next_estimate = iterations * min(self.estimate.slack / NEAR, 100.0) ** (1 / FASTEST_ORDER)
            self._foresee(iterations, sum(self.estimate))
        return self.estimate

    def _foresee(self, iterations: int, gap: float) -> None:
        (earlier, before), self._last = self._last, (iterations, gap)
        if before > gap > 1:
            count = (iterations - earlier) * math.log(gap / AIM) / math.log(before / gap)
            self.closing = iterations + max(math.ceil(count), FEWEST_BETWEEN)

    def is_due(self, iterations: int, fresh: Shortfall | None) -> bool | None:
        """None leaves it to the driver."""
        if self.estimate is None:
            return None if iterations >= self.next_check else False
        is_overdue = iterations >= LONGEST_WAIT * max(self.next_check, self.step.certificate_cost)
        return bool(is_overdue or (fresh is not None and sum(fresh) <= 1))

    def record(self, iterations: int, certificate: Certificate) -> None:
        self.next_check = iterations + min(self.step.certificate_cost, iterations)
        self.allowed, self.knows_allowed = certificate.allowance(self.tol), True
