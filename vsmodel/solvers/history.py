"""What a run remembers: its certificates' figures, and the best points that it has measured."""

from __future__ import annotations

import math
import time

import numpy as np

from vsmodel.arrays import Array
from vsmodel.result import HISTORY_KEYS
from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.protocol import Iterate

# A point that violates its constraints by less than this counts as feasible when points are ranked.
FEASIBLE_ENOUGH = 1e-4
# Certificates cost a few iterations each. They come after between these shares of the iterations so far, and
# after so many at most.
SOONEST, LATEST, LONGEST_INTERVAL = 0.05, 0.5, 1000


def merit(certificate: Certificate) -> tuple[float, float]:
    """Feasible points rank by objective plus rounding, and before the others, which rank by violation."""
    if not math.isfinite(certificate.objective + certificate.violation):
        return math.inf, math.inf
    return (
        certificate.violation if certificate.violation > FEASIBLE_ENOUGH else 0.0
    ), certificate.objective + certificate.rounding


class History:
    def __init__(self) -> None:
        self.began = time.perf_counter()
        self.columns: dict[str, list[float]] = {key: [] for key in HISTORY_KEYS}

    def record(self, iteration: int, **measures: float) -> None:
        """Overwrites an earlier row of the same iteration. A measure that a row lacks is NaN."""
        iterations = self.columns["iteration"]
        if iterations[-1:] != [iteration]:
            for values in self.columns.values():
                values.append(math.nan)
        row = {"iteration": iteration, "seconds": time.perf_counter() - self.began, **measures}
        for key, value in row.items():
            if key not in self.columns:
                self.columns[key] = [math.nan] * len(iterations)
            self.columns[key][-1] = value


class Course:
    """The points that decide a run. Those that were measured only to be shown never enter."""

    def __init__(self, keeps_best: bool) -> None:
        self.keeps_best = keeps_best
        self.best: tuple[tuple[float, float], Iterate] | None = None
        self.objectives: list[float] = []
        self.sizes: list[float] = []
        # Of the latest point.
        self.is_feasible = True
        self._errors: list[tuple[int, float]] = []

    def add(self, point: Iterate, certificate: Certificate) -> None:
        self.is_feasible = certificate.violation <= FEASIBLE_ENOUGH
        self.objectives.append(certificate.objective)
        self.sizes.append(size_of(point.x))
        if self.keeps_best and (self.best is None or merit(certificate) < self.best[0]):
            # The multipliers stay the method's own buffers: they are only a guess, and images are large.
            self.best = merit(certificate), Iterate(point.x.copy(), point.multipliers)

    def interval(self, iteration: int, error: float, tol: float) -> int:
        """The iterations until the next certificate: they thin out, unless the end looks near."""
        interval = max(1.0, LATEST * iteration)
        if (
            self._errors
            and 0 < tol < error < self._errors[-1][1] < math.inf
            and iteration > self._errors[-1][0]
        ):
            rate = math.log(self._errors[-1][1] / error) / (iteration - self._errors[-1][0])
            interval = min(interval, max(SOONEST * iteration, math.log(error / tol) / rate))
        self._errors = [(iteration, error)]
        return math.ceil(min(interval, LONGEST_INTERVAL))


def size_of(x: Array) -> float:
    return float(np.maximum(x.max(), -x.min()))
