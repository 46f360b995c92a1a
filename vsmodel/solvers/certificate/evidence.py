"""Chooses the strongest test that a point can afford, and says what it showed."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vsmodel.arrays import Array, norm
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.problem.restriction import has_columns, restricted
from vsmodel.problem.scales import Scales
from vsmodel.solvers.certificate import curvature, tolerances
from vsmodel.solvers.certificate.decrement import newton_test
from vsmodel.solvers.certificate.factorisation import shows_no_saddle
from vsmodel.solvers.certificate.gap import duality_gap, strongly_convex_gap
from vsmodel.solvers.certificate.residual import Certificate, certify
from vsmodel.solvers.certificate.support import Support, gap_comes_first, support_of
from vsmodel.solvers.certificate.verdict import (
    LOCAL_MINIMUM,
    NONE,
    OPTIMAL,
    STATIONARY,
    Finding,
)
from vsmodel.solvers.certificate.watch import RayWatch
from vsmodel.solvers.protocol import Iterate, Run
from vsmodel.solvers.steps.hessian import JITTER, NewtonSystem
from vsmodel.solvers.steps.lagrangian import Lagrangian
from vsmodel.solvers.steps.newton import NewtonSteps


class Examiner:
    """Examines the points of one run. With `may_move`, the evidence may be about a polished point."""

    def __init__(self, problem: Problem, start: Array, run: Run, may_move: bool) -> None:
        self.problem, self.start, self.run, self.may_move = problem, start, run, may_move
        self.watch = RayWatch(problem, run)

    def examine(self, point: Iterate, certificate: Certificate, iterations: int) -> Finding:
        if found := self.watch.proof(point, certificate):
            return found
        if not math.isfinite(certificate.objective):
            return Finding()
        # A nonconvex model's test may cost what the run has, and a convex one's as much as is affordable.
        spent = min(iterations * costs.gradient_work(self.problem), self.run.work or math.inf)
        spent = min(max(spent, tolerances.CHEAP), costs.AFFORDABLE)
        finding = self._minimality(point, certificate, costs.AFFORDABLE if self.problem.is_convex else spent)
        # A search for descent that the time limit cut short has shown nothing.
        if finding.evidence == STATIONARY and self.run.expired():
            return Finding()
        judged = finding.polished or (point, certificate)
        if finding.evidence != NONE and not math.isfinite(judged[1].residual + judged[1].rounding):
            return Finding()
        if finding.evidence != NONE and self._is_lost(*judged):
            if self.start.any():
                return Finding(recedes=True)
            # From zero, any answer is far, and heavy weights may be all that makes its rounding.
            is_lower = judged[1].objective < certificate.objective - judged[1].allowance(self.run.tol)
            return Finding(better=judged[0] if is_lower else None)
        if finding.better is None and self.watch.recedes(*judged):
            return Finding(recedes=True)
        return finding

    def _is_lost(self, point: Iterate, certificate: Certificate) -> bool:
        """Whether x has gone so far out, or so near a pole, that the objective is mostly rounding."""
        problem, tol = self.problem, max(self.run.tol, tolerances.VANISHING)
        noise, size = certificate.allowance(tol), abs(certificate.objective - problem.constant)
        is_blurred = certificate.allowance(0.0) > tolerances.WORTH_WAITING * tol * certificate.energy
        # Terms that cancel may leave it half its digits.
        if not (is_blurred or noise > math.sqrt(tol) * size):
            return False
        # An exact fit is all rounding too, but of no more than its data has.
        first = abs(problem.objective(self.start) - problem.constant) or Scales(problem, self.start).energy
        if noise <= tol * (max(first, size) if self.start.any() else first):
            return False
        has_grown = norm(point.x) > norm(self.start) / tol
        return has_grown or tol * noise > certify(problem, self.start, point.multipliers).allowance(0.0)

    def _minimality(self, point: Iterate, certificate: Certificate, most_work: float) -> Finding:
        problem, tol = self.problem, self.run.tol
        allowed, is_stationary = certificate.allowance(tol), certificate.residual <= tol
        if problem.hard_terms:
            return self._with_hard_terms(point, certificate) if is_stationary else Finding()
        support = (
            support_of(problem, point, certificate)
            if (is_stationary or point.final) and has_columns(problem)
            else None
        )
        defers = support is not None and gap_comes_first(problem, point.x)
        if support and not defers and (finding := self._on_support(support, certificate, most_work)):
            return finding
        is_cheap = problem.affords(tolerances.CHEAP)
        # A point that has its digits needs no factorisation, if a gap from its gradient is negligible.
        has_digits = certificate.residual <= tolerances.POLISHED * tol
        if problem.is_convex and has_digits and (problem.composite or not (is_cheap or support)):
            bound = strongly_convex_gap(problem, point.x, certificate)
            if bound == math.inf and not problem.holds_data():
                bound = duality_gap(problem, point, certificate).nearby
            if bound <= tolerances.NEGLIGIBLE * allowed + certificate.allowance(0.0):
                return Finding(OPTIMAL, max(bound, 0.0))
        is_near = (
            certificate.violation <= tol and abs(certificate.slack) <= tolerances.WORTH_WAITING * allowed
        )
        if problem.is_convex and not is_cheap:
            unit = certificate.allowance(1.0) or tolerances.TINY
            certificate.gap = max(abs(certificate.slack) / unit, certificate.stationarity**2)
            if is_near and certificate.stationarity**2 <= tolerances.WORTH_WAITING * tol:
                gap = duality_gap(problem, point, certificate, allowed)
                # Data may hide a minimiser far from x, as differences, filters and transforms cannot.
                trusted = gap.everywhere if problem.holds_data() else gap.nearby
                certificate.gap = tol * gap.nearby / (allowed or tolerances.TINY)
                if trusted <= allowed and not (point.final and problem.affords(most_work)):
                    return Finding(OPTIMAL, max(trusted, 0.0))
                if trusted <= tolerances.WORTH_WAITING * allowed and not point.final:
                    return Finding()
                is_stationary = is_stationary or gap.nearby <= allowed
        if not (is_stationary or point.final):
            return Finding()
        if support and defers and (finding := self._on_support(support, certificate, most_work)):
            return finding
        if support and (finding := self._on_few_entries(support, certificate, most_work)):
            return finding
        local = problem.on_support(point.x)
        if local.is_weakly_convex and local.affords(most_work):
            finding = self._second_order(problem, local, point, certificate, most_work)
            if finding:
                return finding
        if not (is_stationary and (is_near or not problem.composite)):
            return Finding()
        return self._first_order(local, point, certificate)

    def _on_support(self, support: Support, certificate: Certificate, most_work: float) -> Finding | None:
        """Newton's decrement on the free entries, without a step."""
        tol = self.run.tol
        decrement = (
            support.decrement(min(most_work, tolerances.CHEAP)) if certificate.residual <= tol else None
        )
        enough = certificate.allowance(tol) * tolerances.NEGLIGIBLE + certificate.allowance(0.0)
        if decrement is None or not decrement <= enough:
            return None
        return Finding(OPTIMAL, decrement) if self.problem.is_convex else Finding(LOCAL_MINIMUM)

    def _with_hard_terms(self, point: Iterate, certificate: Certificate) -> Finding:
        """Newton's steps would not keep their zeros, so no more than stationarity is claimed."""
        local = self.problem.on_support(point.x)
        if local.is_convex or local.hard_terms:
            return Finding(STATIONARY)
        return self._first_order(local, point, certificate)

    def _on_few_entries(self, support: Support, certificate: Certificate, most_work: float) -> Finding | None:
        """Newton's test on the free entries, and on those that its steps could set free."""
        problem, x = self.problem, support.x
        entries = np.flatnonzero(support.is_free | support.leaving(certificate.allowance(self.run.tol)))
        if (
            not 0 < entries.size <= problem.size / 2
            or support.work(entries.size) > most_work * costs.SPARSE_OPERATION
        ):
            return None
        part = restricted(problem, x, entries)
        local, start = part.on_support(x[entries]), Iterate(x[entries], [])
        if not local.affords(most_work):
            return None
        finding = self._second_order(part, local, start, certify(part, start.x, []), most_work)
        if finding is None or not (moved := finding.better or (finding.polished and finding.polished[0])):
            return finding
        whole = Iterate(x.copy(), [])
        whole.x[entries] = moved.x
        if finding.better:
            return replace(finding, better=whole)
        own = certify(problem, whole.x, [])
        freed = support_of(problem, whole, own).leaving(0.0)
        freed[entries] = False
        return Finding(better=whole) if freed.any() else replace(finding, polished=(whole, own))

    def _second_order(
        self, problem: Problem, local: Problem, point: Iterate, certificate: Certificate, most_work: float
    ) -> Finding | None:
        """None if the steps ran out without showing anything. `local` is the problem on x's support."""
        run, step_work = self.run, local.measured_factorisation.least
        steps = int(
            min(
                max(tolerances.FEWEST_STEPS * most_work / step_work, tolerances.FEWEST_STEPS),
                tolerances.MOST_STEPS,
            )
        )
        stand_in = not problem.is_weakly_convex
        first = certify(local, point.x, point.multipliers) if stand_in else certificate
        test = newton_test(local, point, first, run, steps, self.may_move)
        if stand_in and test.bound is not None:
            test.bound += certificate.objective - first.objective
        reached = certify(problem, test.point.x, test.point.multipliers) if stand_in else test.certificate
        # Envelopes blur a point that sits exactly on its kinks, so there only a lower one is a polish.
        on_kinks = problem.composite and abs(certificate.slack) <= certificate.rounding
        if on_kinks and certificate.residual <= run.tol and reached.objective > certificate.objective:
            test.point, reached = point, certificate
        judged = reached if self.may_move else certificate
        if not (judged.violation <= run.tol and test.gap(judged) <= judged.allowance(run.tol)):
            gain = certificate.objective - reached.objective if reached.violation <= run.tol else 0.0
            if gain > certificate.allowance(run.tol):
                return Finding(better=test.point)
            # Steps that fell far and found no floor cast doubt, which the first-order test cannot lift.
            fall = certificate.objective - local.constant - test.lagrangian.value
            is_doubtful = problem.is_convex and fall > tolerances.WORTH_WAITING * certificate.allowance(
                run.tol
            )
            return None if test.bound is None and not is_doubtful else Finding()
        polished = (test.point, reached) if self.may_move and test.point is not point else None
        if problem.is_convex:
            return Finding(OPTIMAL, test.gap(judged), polished)
        # On level ground the steps may have wandered off, and the evidence is about the point that is
        # returned.
        x = (test.point if self.may_move else point).x
        if norm(test.lagrangian.x - x) > tolerances.STRIDES[0] * norm(x):
            test.lagrangian.move_to(x)
        probe = curvature.probe(problem, test.lagrangian, judged, run, factored=True)
        if probe.objection:
            return probe.objection
        is_shown = probe.is_definite and all(f.rho < math.inf or f.is_constraint for f in problem.functions)
        if not (is_shown or judged.residual <= run.tol):
            return Finding()
        return Finding(LOCAL_MINIMUM if is_shown else STATIONARY, None, polished)

    def _first_order(self, local: Problem, point: Iterate, certificate: Certificate) -> Finding:
        """With no factorisation, a few Krylov steps look for negative curvature and narrow valleys."""
        problem, run = self.problem, self.run
        has_valleys = problem.holds_data() and not problem.composite
        if (problem.is_convex or curvature.is_convex_as_a_whole(problem)) and not has_valleys:
            return Finding(STATIONARY if problem.is_convex else LOCAL_MINIMUM)
        if not has_valleys and shows_no_saddle(problem, point.x, certificate, run):
            return Finding(STATIONARY)
        # A term without a smooth stand-in, such as a rank, acts through its projection alone.
        local = local.with_direct(
            [b.direct if b.direct and b.direct.rho < math.inf else None for b in local.blocks]
        )
        lagrangian = Lagrangian(local, point, warm=True, softness=tolerances.CONVEX_SOFTNESS)
        probe = (
            curvature.Probe()
            if problem.is_convex
            else curvature.probe(problem, lagrangian, certificate, run, False)
        )
        if probe.objection:
            return probe.objection
        allowed = certificate.allowance(run.tol) + tolerances.NEARLY_EXACT_FIT**2 * certificate.gross_energy
        for _ in range(tolerances.FEWEST_STEPS if has_valleys else 0):
            system = NewtonSystem(lagrangian, convexify=True, factored=False, release_idle=True)
            shift, effort = JITTER**2 * lagrangian.metric, (0.0, tolerances.LANCZOS_STEPS)
            direction = system.solve(-lagrangian.gradient, shift, run.expired, effort=effort)
            length = 0.0 if direction is None else NewtonSteps(lagrangian, run).take(direction)
            for x in map(problem.project, (lagrangian.snapped(lagrangian.x), lagrangian.x) if length else ()):
                if problem.objective(x) < certificate.objective - allowed:
                    return Finding(better=Iterate(x, []))
            # A step that had to be extended has left a kink behind, and the next one sees further.
            if length <= 1:
                break
        return Finding(STATIONARY)
