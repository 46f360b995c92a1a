"""Runs any method: stopping, history, limits and interrupts."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from vsmodel.arrays import Array, inner
from vsmodel.errors import fault
from vsmodel.solvers import advice
from vsmodel.solvers.certificate.conditioning import newton_gain
from vsmodel.solvers.certificate.curvature import escape, nudged
from vsmodel.solvers.certificate.residual import Certificate, certify
from vsmodel.solvers.protocol import Iterate, Iterates, Plan, Run

HISTORY_KEYS = ("iteration", "seconds", "objective", "residual")
RUNAWAY = 1e40
MOST_RESTARTS = 30
FEASIBLE_ENOUGH = 1e-4


@dataclass
class Settings:
    tol: float
    max_iter: int
    time_limit: float = math.inf
    # Certify every so many iterations; 0 for a schedule that thins out.
    check_every: int = 0
    # Whether to return the best point, and to restart from a better one that a test finds.
    free_hand: bool = False
    start_was_given: bool = False
    # Called with (iteration, x, certificate) after every iteration; True stops the run.
    callback: Callable[[int, Array, Certificate], bool] | None = None
    # Called likewise, but only when a certificate is made anyway.
    progress: Callable[[int, Certificate], None] | None = None
    # Replaces the stationarity test.
    stop_when: Callable[[Array], bool] | None = None


@dataclass
class Outcome:
    status: str
    point: Iterate
    certificate: Certificate
    iterations: int
    history: dict[str, list[float]] = field(default_factory=dict)
    advice: str = ""


def drive(plan: Plan, start: Iterate, settings: Settings, run: Run) -> Outcome:
    with np.errstate(all="ignore"):
        try:
            return _Driver(plan, start, settings, run).finish()
        except MemoryError:
            raise fault(
                "there is not enough memory to solve this model", "make the unknowns smaller"
            ) from None


class _Driver:
    def __init__(self, plan: Plan, start: Iterate, settings: Settings, run: Run) -> None:
        self.plan, self.problem, self.settings, self.run = plan, plan.problem, settings, run
        self.began = time.perf_counter()
        run.observed = settings.progress is not None
        run.deadline = self.began + settings.time_limit
        self.point, self.start = replace(start, settled=self.problem.is_weakly_convex), start.x
        self.last_seen, self.ending = start.x, False
        self.certificate: Certificate | None = None
        self.best: tuple[tuple[float, float], Array] | None = None
        self.iterations, self.next_check, self.restarts = 0, 1, 0
        self.history: dict[str, list[float]] = {key: [] for key in HISTORY_KEYS}
        self.sizes: list[float] = []
        self.largest = np.zeros(len(self.problem.blocks))
        self.at_saddle, self.first_energy = False, 0.0
        # A better point that one of the final tests found, for the method to go on from.
        self.better: Array = None

    def finish(self) -> Outcome:
        try:
            status = self._iterate()
        except KeyboardInterrupt:
            status, self.certificate = "interrupted", None
        except np.linalg.LinAlgError:
            status, self.certificate = "diverged", None
        if status == "interrupted" and self.settings.free_hand:
            self.point = Iterate(self.problem.project(self.point.x), self.point.multipliers)
        self.ending = True
        last_chance = not self.settings.stop_when and (self.point.settled or self.problem.is_weakly_convex)
        if status in ("max_iter", "time_limit") and last_chance and self.certificate is None:
            # The schedule may have skipped the last point.
            self._certify()
            status = "converged" if self._judge() == "converged" else status
        certificate = self.certificate or self._certify()
        unfinished = status not in ("converged", "stopped")
        words = (
            advice.advise(
                self.problem,
                status,
                certificate,
                self.history,
                self.sizes,
                self.at_saddle,
                self.settings.free_hand,
            )
            if unfinished
            else ""
        )
        if unfinished and self.settings.free_hand and not self.problem.composite:
            self._keep_if_best((0.0, self.problem.objective(self.start)), self.start)
        if unfinished and self.best is not None and self.best[0] < _merit(certificate):
            self.point = Iterate(self.best[1], self.point.multipliers)
            certificate = certify(self.problem, self.point.x, self.point.multipliers)
        return Outcome(status, self.point, certificate, self.iterations, self.history, words)

    def _iterate(self) -> str:
        settings, run = self.settings, self.run
        iterates: Iterates = self.plan.iterate(self.point, run)
        answer = None
        try:
            while True:
                remaining = settings.max_iter - self.iterations
                if remaining <= 0:
                    return "max_iter"
                watched = settings.callback or settings.stop_when
                run.stride = 1 if watched else min(remaining, settings.check_every or remaining)
                try:
                    status = self._accept(iterates.send(answer))
                except StopIteration:
                    status = self._exhausted()
                answer = self.certificate
                if self.better is not None:
                    iterates.close()
                    run.warm, self.restarts = True, self.restarts + 1
                    iterates, answer = (
                        self.plan.iterate(Iterate(self.better, self.point.multipliers), run),
                        None,
                    )
                    self.better = None
                elif status:
                    return status
                if run.expired():
                    return "time_limit"
        finally:
            iterates.close()

    def _accept(self, point: Iterate) -> str | None:
        settings = self.settings
        self.iterations += point.steps
        if not inner(point.x, point.x) < 1e300:
            return "diverged"
        self.point, self.certificate = point, None
        due = self.iterations >= self.next_check if point.check is None else point.check
        if due or settings.callback or (settings.check_every and self.iterations >= self.next_check):
            certificate = self._certify()
            if self._ran_away(certificate, self.sizes[-1]):
                return "diverged"
            if settings.callback and settings.callback(self.iterations, point.x, certificate):
                return "stopped"
            if point.settled and not settings.stop_when and (status := self._judge()):
                return status
        if point.settled and settings.stop_when and self._has_moved() and settings.stop_when(point.x):
            return "stopped"
        return None

    def _has_moved(self) -> bool:
        """Some of auto's iterations move only multipliers, which must not pass for a small step."""
        if not self.settings.free_hand:
            return True
        moved, self.last_seen = not np.array_equal(self.point.x, self.last_seen), self.point.x.copy()
        return moved

    def _ran_away(self, certificate: Certificate, size: float) -> bool:
        if certificate.objective == -math.inf:
            return True
        if not self.settings.free_hand and not math.isfinite(certificate.objective):
            return True
        # Far out, an exponential underflows, and a gradient of zero then means nothing.
        self.first_energy = self.first_energy or certificate.gross_energy
        if certificate.gross_energy <= 1e-100 * self.first_energy and size > 1e-3 * self.sizes[0] and size:
            return any(term.saturates for term in self.problem.smooth)
        return size > RUNAWAY * max(self.sizes[0], 1.0)

    def _exhausted(self) -> str:
        """The method has no further step to take."""
        if self.settings.stop_when and self.settings.stop_when(self.point.x):
            return "stopped"
        if self.certificate is None:
            self._certify()
        return self._judge() or "stalled"

    def _certify(self) -> Certificate:
        x = self.point.x
        self.certificate = certificate = certify(self.problem, x, self.point.multipliers, self.point.known)
        if self.history["iteration"][-1:] == [self.iterations]:
            for values in self.history.values():
                values.pop()
        row = self.iterations, time.perf_counter() - self.began, certificate.objective, certificate.residual
        for key, value in zip(HISTORY_KEYS, row, strict=True):
            self.history[key].append(value)
        sizes = self._block_sizes(x)
        self.sizes.append(float(sizes.max()))
        self.largest = np.maximum(self.largest, sizes)
        if self.settings.free_hand and not self.ending:
            self._keep_if_best(_merit(certificate), x)
        if self.settings.progress:
            self.settings.progress(self.iterations, certificate)
        self.next_check = self.iterations + (self.settings.check_every or self._interval())
        return certificate

    def _keep_if_best(self, merit: tuple[float, float], x: Array) -> None:
        if self.best is None or merit < self.best[0]:
            self.best = merit, x.copy()

    def _block_sizes(self, x: Array) -> Array:
        return np.array([max(x[b.place].max(), -x[b.place].min()) for b in self.problem.blocks])

    def _interval(self) -> int:
        """Certificates cost a few iterations each, so they thin out, unless the end looks near."""
        interval = max(1.0, self.iterations / 2)
        counts, residuals = self.history["iteration"][-2:], self.history["residual"][-2:]
        if len(counts) == 2 and 0 < self.settings.tol < residuals[1] < residuals[0] < math.inf:
            rate = math.log(residuals[0] / residuals[1]) / (counts[1] - counts[0])
            interval = min(
                interval, max(self.iterations / 20, math.log(residuals[1] / self.settings.tol) / rate)
            )
        return math.ceil(min(interval, 1000))

    def _judge(self) -> str | None:
        """The status that the certified point earns, if any."""
        assert self.certificate is not None
        tol, free_hand = self.settings.tol, self.settings.free_hand
        if not self.certificate.residual <= tol and not self._snap_to_zero():
            return None
        gain, better = (
            (0.0, None) if self.point.polished else newton_gain(self.problem, self.point.x, self.certificate)
        )
        if gain > max(tol, 1e-12):
            self.certificate.stationarity = self.history["residual"][-1] = gain
            self.better = better if free_hand and self.restarts < MOST_RESTARTS else None
            return None
        if self.restarts >= MOST_RESTARTS:
            return "converged"
        if free_hand and not self.restarts and np.array_equal(self.point.x, self.start):
            # Composite terms rule out the probe below, but the method itself can try from nearby.
            self.better = nudged(self.problem, self.start)
            if self.better is not None:
                return None
        lower = escape(self.problem, self.point.x, self.certificate, self.settings.start_was_given)
        if lower is None:
            return "converged"
        self.at_saddle = True
        self.better = lower if free_hand else None
        return "stalled"

    def _snap_to_zero(self) -> bool:
        """No relative test can pass on the way to an answer of zero, so the answer itself is tried."""
        x = self.point.x
        sizes = self._block_sizes(x)
        vanishing = (sizes > 0) & (sizes <= 1e-8 * np.maximum(self.largest, self._block_sizes(self.start)))
        if not vanishing.any():
            return False
        parts = self.problem.split(x)
        snapped = self.problem.project(
            self.problem.join([0 * p if v else p for p, v in zip(parts, vanishing, strict=True)])
        )
        for multipliers in (self.point.multipliers, [0 * p for p in self.point.multipliers]):
            if certify(self.problem, snapped, multipliers).residual <= self.settings.tol:
                self.point = Iterate(snapped, multipliers)
                self._certify()
                return True
        return False


def _merit(certificate: Certificate) -> tuple[float, float]:
    """Feasible points rank by objective, and before the others, which rank by their violation."""
    if not math.isfinite(certificate.objective + certificate.violation):
        return math.inf, math.inf
    return (certificate.violation if certificate.violation > FEASIBLE_ENOUGH else 0.0), certificate.objective
