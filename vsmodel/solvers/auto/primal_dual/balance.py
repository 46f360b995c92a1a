"""How the primal-dual steps are shared out, which decides the speed."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.solvers.auto.primal_dual.step import Shortfall, Step
from vsmodel.solvers.certificate.residual import Certificate

# An epoch lasts this share of the iterations so far, and at least so many.
EPOCH, SHORTEST_EPOCH = 0.2, 10
# One epoch changes a dual step by a factor between these.
LEAST_CHANGE, MOST_CHANGE = 0.4, 4.0
SMALLEST_STEP, LARGEST_STEP = 1e-100, 1e100
# In units of the allowed gap: a residual above the first keeps the gap open, and a slack below the second is
# traded for longer primal steps, because it hardly grows with them. One epoch trades this factor at most.
OPEN, AMPLE_SLACK, MOST_TRADED = 0.5, 2.0, 4.0
# A nonconvex run is cycling if its residual has not fallen to this share in the last third of its
# iterations, and so many more. Stiffer envelopes cure that.
PROGRESS, GRACE, STIFFENING = 0.8, 100, 2.0


class Balance:
    """After each epoch, every dual step moves to the ratio of the distances that its multiplier and its
    argument have travelled (the primal weight of Applegate et al., 2021).

    That rule feeds on itself late in a run: short primal steps travel little, and so get shorter still, while
    x has yet to creep along its flattest valleys. So once only they keep the gap open, they are lengthened.
    """

    def __init__(self, step: Step, is_convex: bool, tol: float) -> None:
        self.step, self.is_convex, self.tol = step, is_convex, tol
        # Below these, a nonconvex prox would jump.
        self.least = [max(1 / dual.function.largest_safe_step(), SMALLEST_STEP) for dual in step.duals]
        self.next_epoch, self.least_residual, self.least_at = SHORTEST_EPOCH, math.inf, 0
        self.at_rest = False
        self.held: dict[int, float] = {}
        self.residuals: Shortfall | None = None
        self._set([dual.sigma for dual in step.duals])

    def _set(self, sigmas: list[float]) -> None:
        for k, (dual, sigma, least) in enumerate(zip(self.step.duals, sigmas, self.least, strict=True)):
            dual.sigma = min(max(self.held.get(k, sigma), least), LARGEST_STEP)
        self.step.retune()

    def hold(self, sigmas: dict[int, float]) -> None:
        """Gives these duals their steps, and ends the epoch for the others."""
        self.held = sigmas
        self.observe(self.next_epoch, None)

    def record(self, iterations: int, certificate: Certificate) -> None:
        """Without a gap, the first-order test's two residuals play the parts of the shortfall."""
        distance = max(certificate.distances, default=0.0)
        if not self.is_convex and self.tol:
            self.residuals = Shortfall(distance / self.tol, certificate.stationarity / self.tol)
        if certificate.residual < PROGRESS * self.least_residual:
            self.least_residual, self.least_at = certificate.residual, iterations
        elif not self.is_convex and distance > self.tol and iterations > 1.5 * self.least_at + GRACE:
            self.least, self.least_at = [STIFFENING * dual.sigma for dual in self.step.duals], iterations

    def observe(self, iterations: int, shortfall: Shortfall | None) -> None:
        """`shortfall` is in units of the allowed gap."""
        if iterations < self.next_epoch:
            return
        self.next_epoch = iterations + max(SHORTEST_EPOCH, int(EPOCH * iterations))
        own, argument = np.array(self.step.travelled()).T
        sigmas, moved = np.array([dual.sigma for dual in self.step.duals]), (own > 0) & (argument > 0)
        self.at_rest = not ((own > 0) | (argument > 0)).any()
        shortfall, self.residuals = shortfall or self.residuals, None
        changes = np.ones(len(sigmas))
        changes[moved] = (own[moved] / (argument * sigmas)[moved]).clip(LEAST_CHANGE, MOST_CHANGE)
        if shortfall and shortfall.residual > max(shortfall.slack, OPEN) and argument.any():
            common = math.exp(np.average(np.log(changes), weights=sigmas * argument**2))
            changes *= min(max(math.sqrt(shortfall.slack / AMPLE_SLACK), 1 / MOST_TRADED) / common, 1.0)
        self._set((sigmas * changes).tolist())
