"""Runs any method: stopping, history, limits and interrupts."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vsmodel.arrays import Array, inner
from vsmodel.errors import fault
from vsmodel.problem.scales import Scales
from vsmodel.solvers.advice import advise, for_maximum
from vsmodel.solvers.certificate.evidence import Examiner
from vsmodel.solvers.certificate.residual import Certificate, certify
from vsmodel.solvers.certificate.verdict import NONE, STATIONARY, Finding, verdict
from vsmodel.solvers.history import LATEST, Course, History, merit, size_of
from vsmodel.solvers.protocol import OVERFLOWING, Iterate, Iterates, Plan, Run
from vsmodel.solvers.restoration import GRACE, nearest_feasible

# Unknowns have run away at this multiple of their first size, and have vanished at this share of their
# largest.
RUNAWAY, VANISHED = 1e40, 1e-8
# How often a method goes on from a better point that a test has found.
MOST_RESTARTS = 30
# How often it sets out from the start, if it ends on a plateau.
MOST_ATTEMPTS = 4
# After a costly test has failed, the next waits for this share of the iterations so far.
RETRY_AFTER = 0.1
# A block of so many times x, or its data, is freed before a run. glibc takes no note of one above 32 MiB.
KEPT_ARRAYS, LARGEST_COUNTED_BLOCK = 10, 4_000_000


@dataclass
class Settings:
    tol: float
    max_iter: int
    time_limit: float = math.inf
    # Certify every so many iterations; 0 for a schedule that thins out.
    check_every: int = 0
    # Called with (iteration, x, certificate) after every iteration; True stops the run.
    callback: Callable[[int, Array, Certificate], bool] | None = None
    # Called now and then with (iteration, certificate). It has no influence on the run.
    progress: Callable[[int, Certificate], None] | None = None
    # Replaces the tests.
    stop_when: Callable[[Array], bool] | None = None
    # Whether the problem is the negation of a model that says `maximize`. Only the advice's words depend on
    # it.
    maximizes: bool = False


@dataclass
class Outcome:
    status: str
    point: Iterate
    certificate: Certificate
    finding: Finding
    iterations: int
    history: dict[str, list[float]]
    advice: str
    tol: float

    @property
    def residual(self) -> float:
        """The first-order residual, or the relative gap if that is less and has been shown."""
        certificate, gap = self.certificate, self.finding.gap
        if self.status != "converged" or certificate.residual <= self.tol:
            return certificate.residual
        if gap is None:
            return certificate.error
        return max(self.tol * gap / (certificate.allowance(self.tol) or math.inf), certificate.violation)


def drive(plan: Plan, start: Iterate, settings: Settings, run: Run) -> Outcome:
    maps = plan.problem.affine_maps
    sizes = (max(affine.size, *(op.entries for op in affine.parts.values())) for affine in maps)
    _keep_freed_memory(max([plan.problem.size, *sizes]))
    with np.errstate(all="ignore"):
        try:
            return _Driver(plan, start, settings, run).finish()
        except MemoryError:
            raise fault(
                "there is not enough memory to solve this model", "make the unknowns smaller"
            ) from None


def _keep_freed_memory(size: float) -> None:
    """glibc returns freed memory to the system once it exceeds twice the largest block ever freed.

    Each temporary array would then fault its pages in anew, which takes longer than its arithmetic.
    """
    np.empty(int(min(KEPT_ARRAYS * size, LARGEST_COUNTED_BLOCK)))


class _Driver:
    def __init__(self, plan: Plan, start: Iterate, settings: Settings, run: Run) -> None:
        self.plan, self.problem, self.settings, self.run = plan, plan.problem, settings, run
        self.history, self.course = History(), Course(keeps_best=not plan.literal)
        run.deadline = self.history.began + settings.time_limit
        self.examiner = Examiner(self.problem, start.x, run, may_move=not plan.literal)
        self.point = self.start = replace(start, settled=self.problem.is_weakly_convex)
        self.certificate: Certificate | None = None
        self.finding, self.last_seen = Finding(), start.x
        self.iterations, self.restarts = 0, 0
        self.next_check = self.next_shown = self.next_test = 0
        # The objective at the last saddle that the method was led away from.
        self.saddle = math.inf
        self.largest = self._block_sizes(start.x)

    def finish(self) -> Outcome:
        try:
            status = self._iterate()
        except KeyboardInterrupt:
            status, self.certificate = "interrupted", None
        except np.linalg.LinAlgError:
            status, self.certificate = "diverged", None
        if status == "interrupted" and not self.plan.literal:
            self.point = Iterate(self.problem.project(self.point.x), self.point.multipliers)
        may_pass = not self.settings.stop_when and (self.point.settled or self.problem.is_weakly_convex)
        if status in ("max_iter", "time_limit") and may_pass and self.certificate is None:
            # The schedule may have skipped the last point.
            self.restarts, self.next_test = MOST_RESTARTS, 0
            status = "converged" if self._judge(self._certify()) == "converged" else status
        certificate, words = self.certificate or self._certify(), ""
        if status not in ("converged", "stopped"):
            words = advise(self.plan, status, self.point.x, certificate, self.finding, self.course)
            words = for_maximum(words) if self.settings.maximizes else words
            self.point, certificate = self._best_point(certificate, restore=self.finding.evidence == NONE)
        return Outcome(
            status,
            self.point,
            certificate,
            self.finding,
            self.iterations,
            self.history.columns,
            words,
            self.settings.tol,
        )

    def _best_point(self, last: Certificate, restore: bool = False) -> tuple[Iterate, Certificate]:
        """Of the last point, the best that was measured, and the start. The first two may be projected."""
        problem, found = self.problem, [(self.point, last)]
        if self.plan.literal:
            return found[0]
        others = [self.course.best[1]] if self.course.best and self.course.best[0] < merit(last) else []
        is_start_lower = not problem.objective(self.start.x) >= min(last.objective, *self.course.objectives)
        others += [self.start] if is_start_lower or not math.isfinite(last.objective) else []
        found += [(point, certify(problem, point.x, point.multipliers)) for point in others]
        deadline = time.perf_counter() + GRACE
        for point, certificate in found[:2] if restore else ():
            if (
                certificate.violation > self.settings.tol
                and (x := nearest_feasible(problem, point.x, deadline)) is not None
            ):
                found.append((Iterate(x, point.multipliers), certify(problem, x, point.multipliers)))
        # A point that meets its constraints wins over one that is a hair outside them and a hair lower.
        is_feasible = [c.violation <= self.settings.tol and math.isfinite(c.objective) for _, c in found]
        if restore and any(is_feasible):
            found = [pair for pair, feasible in zip(found, is_feasible, strict=True) if feasible]
        return min(found, key=lambda pair: merit(pair[1]))

    def _iterate(self) -> str:
        settings, run = self.settings, self.run
        iterates: Iterates = self.plan.iterate(self.point, run)
        answer = None
        try:
            while (remaining := settings.max_iter - self.iterations) > 0:
                watched = settings.callback or settings.stop_when
                run.stride = 1 if watched else min(remaining, settings.check_every or remaining)
                try:
                    status = self._accept(iterates.send(answer))
                except StopIteration:
                    status = self._exhausted()
                answer = self.certificate
                if self.finding.recedes and self._can_try_again:
                    run.attempt, self.finding = run.attempt + 1, Finding(better=self.start)
                if self.finding.better and self._can_go_on:
                    iterates.close()
                    run.warm, self.restarts = True, self.restarts + 1
                    iterates, answer = self.plan.iterate(self.finding.better, run), None
                    self.finding, self.next_test = Finding(), 0
                elif status:
                    return status
                if run.expired():
                    return "time_limit"
            return "max_iter"
        finally:
            iterates.close()

    @property
    def _can_go_on(self) -> bool:
        return not self.plan.literal and self.restarts < MOST_RESTARTS

    @property
    def _can_try_again(self) -> bool:
        """On a nonconvex loss, other steps from the start may miss the plateau that these have reached."""
        return self._can_go_on and not self.problem.has_convex_loss and self.run.attempt + 1 < MOST_ATTEMPTS

    def _accept(self, point: Iterate) -> str | None:
        settings = self.settings
        self.iterations += point.steps
        if not inner(point.x, point.x) < OVERFLOWING:
            return "diverged"
        self.point, self.certificate = point, None
        is_scheduled = self.iterations >= self.next_check and (point.check is None or settings.check_every)
        if point.check or is_scheduled or settings.callback:
            certificate = self._certify()
            if self._ran_away(certificate):
                self.finding = self.examiner.watch.proof(point, certificate) or Finding()
                return "diverged"
            if settings.callback and settings.callback(self.iterations, point.x, certificate):
                return "stopped"
            if (
                (point.settled or point.ray)
                and not settings.stop_when
                and (status := self._judge(certificate))
            ):
                return status
            interval = self.course.interval(self.iterations, certificate.error, settings.tol)
            self.next_check = self.iterations + (settings.check_every or interval)
        elif settings.progress and self.iterations >= self.next_shown:
            self._show(certify(self.problem, point.x, point.multipliers, point.known))
        if point.settled and settings.stop_when and self._has_moved() and settings.stop_when(point.x):
            return "stopped"
        return None

    def _has_moved(self) -> bool:
        """Some of auto's iterations move only multipliers, which must not pass for a small step."""
        if self.plan.literal:
            return True
        moved, self.last_seen = not np.array_equal(self.point.x, self.last_seen), self.point.x.copy()
        return moved

    def _ran_away(self, certificate: Certificate) -> bool:
        if certificate.objective == -math.inf or (
            self.plan.literal and not math.isfinite(certificate.objective)
        ):
            return True
        return self.course.sizes[-1] > RUNAWAY * max(self.course.sizes[0], 1.0)

    def _exhausted(self) -> str:
        """The method has no further step to take."""
        if self.settings.stop_when and self.settings.stop_when(self.point.x):
            return "stopped"
        last = self.certificate or self._certify()
        point, certificate = self._best_point(last)
        self.point, self.certificate, self.next_test = (
            replace(point, final=not self.plan.literal),
            certificate,
            0,
        )
        return self._judge(certificate) or "stalled"

    def _certify(self) -> Certificate:
        point = self.point
        self.certificate = certify(self.problem, point.x, point.multipliers, point.known)
        self.course.add(point, self.certificate)
        self._show(self.certificate)
        return self.certificate

    def _show(self, certificate: Certificate) -> None:
        own = self.point.measures() if self.point.measures else {}
        self.history.record(
            self.iterations, objective=certificate.objective, residual=certificate.residual, **own
        )
        self.next_shown = self.iterations + max(1, math.ceil(LATEST * self.iterations))
        if self.settings.progress:
            self.settings.progress(self.iterations, certificate)

    def _judge(self, certificate: Certificate) -> str | None:
        """The status that the certified point earns, if any."""
        tol = self.settings.tol
        if not certificate.residual <= tol and (snapped := self._snapped_to_zero()):
            self.point = snapped
            certificate = self._certify()
        if certificate.residual <= tol and not (self.point.check or self.point.final):
            if self.iterations < self.next_test:
                return None
            self.next_test = math.floor((1 + RETRY_AFTER) * self.iterations)
        self.finding = finding = self.examiner.examine(self.point, certificate, self.iterations)
        if self.point.final and finding.evidence == NONE and not finding.at_saddle:
            # One long step may have come straight to an answer of zero.
            self.largest = np.maximum(
                self.largest, self._block_sizes(Scales(self.problem, self.start.x).sizes)
            )
            if snapped := self._snapped_to_zero():
                self.point = snapped
                return self._judge(self._certify())
        if finding.at_saddle and self._can_go_on:
            # A descent that the method undoes was only a soft envelope's.
            if (
                abs(certificate.objective - self.saddle) <= certificate.allowance(tol)
                and certificate.residual <= tol
            ):
                self.finding = finding = Finding(STATIONARY)
            self.saddle = certificate.objective
        if finding.polished:
            self.point, self.certificate = finding.polished
            self._show(self.certificate)
        return verdict(finding, self._can_go_on)

    def _block_sizes(self, x: Array) -> Array:
        return np.array([size_of(x[block.place]) for block in self.problem.blocks])

    def _snapped_to_zero(self) -> Iterate | None:
        """No relative test can pass on the way to an answer of zero, so the answer itself is tried."""
        problem, sizes = self.problem, self._block_sizes(self.point.x)
        self.largest = np.maximum(self.largest, sizes)
        vanished = (sizes > 0) & (sizes <= VANISHED * self.largest)
        if not vanished.any():
            return None
        parts = problem.split(self.point.x)
        x = problem.project(problem.join([0 * p if v else p for p, v in zip(parts, vanished, strict=True)]))
        own = self.point.multipliers
        # An idle constraint's multiplier may hold rounding.
        distances = certify(problem, x, own).distances if own else []
        cleaned = [p * (d <= self.settings.tol) for p, d in zip(own, distances, strict=True)]
        for multipliers in (cleaned, [0 * p for p in own]):
            if certify(problem, x, multipliers).residual <= self.settings.tol:
                return Iterate(x, multipliers, final=self.point.final)
        return None
