"""Chooses the primal-dual steps, and when to ask for a certificate, from a sample of entries."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vsmodel.arrays import Array, norm, rms
from vsmodel.atoms.base import Proximable

SAMPLED_ROWS = 24
FIRST_CHECK = 400
# A residual within this factor of the tolerance gives way to the other.
ENDGAME = 3


@dataclass
class Dual:
    """A term's multiplier, the norm of its operator, and its step."""

    function: Proximable
    norm: float
    multiplier: Array
    sigma: float = 0.0


class StepBalance:
    """Convergence needs tau * sum(sigma * norm^2) <= 1. How that is shared decides the speed.

    The shares first follow the distances that image and multipliers travel. Once one of the certificate's
    two residuals is small enough, they move to favour the other.
    """

    def __init__(self, image: Array, duals: list[Dual], direct: Proximable, tol: float) -> None:
        self.image, self.duals, self.tol = image, duals, tol
        self.stride = max(1, min(len(image) // SAMPLED_ROWS, image.size // 12_000)) | 1
        self.norms = np.array([dual.norm or 1.0 for dual in duals])
        # Below these, a nonconvex prox would jump.
        self.least_sigmas = np.array([1 / dual.function.largest_safe_step() for dual in duals])
        self.longest = direct.largest_safe_step()
        self.nonconvex = self.longest < math.inf or self.least_sigmas.any()
        self.last = self.marked = self._snapshot()
        contrast = float(np.std(self.last[0])) or rms(image) or 1.0
        self.shares = np.full(len(duals), 1 / len(duals))
        self._set(0.15 * contrast / (duals[0].norm * duals[0].function.slope * len(duals)))
        self.range = 1e-9 * self.tau, 1e6 * self.tau
        self.iterations = self.observed = self.earliest_check = self.least_at = 0
        self.next_balance, self.next_check, self.least = 10, FIRST_CHECK, math.inf
        # The sampled residuals, and what the last certificate said they must be multiplied by.
        self.estimates, self.calibration = np.ones(2), np.ones(2)
        self.at_rest = False

    def _set(self, tau: float) -> None:
        sigmas = np.maximum(self.shares / (min(tau, self.longest) * self.norms**2), self.least_sigmas)
        self.tau = 1 / float(sigmas @ self.norms**2)
        for dual, sigma in zip(self.duals, sigmas, strict=True):
            dual.sigma = float(sigma)

    def _snapshot(self) -> list[Array]:
        """Every few rows of the image, and of each multiplier."""
        arrays = [self.image, *(dual.multiplier for dual in self.duals)]
        width = self.image.shape[1]
        return [
            np.reshape(a, (-1, width if a.size % width == 0 else 1))[:: self.stride].copy() for a in arrays
        ]

    def observe(self, count: int) -> bool:
        """Takes note of `count` more iterations. Returns whether a certificate is due."""
        self.iterations += count
        elapsed = self.iterations - self.observed
        if elapsed < 10:
            return False
        now, own = self._snapshot(), self.duals[0]
        roughness = rms(np.diff(now[0], axis=1)) + 1e-4 * rms(now[0])
        scales = self.tau * own.norm * rms(now[1]), own.sigma * roughness
        self.estimates = np.array(
            [rms(now[k] - self.last[k]) / (elapsed * scales[k] + 1e-300) for k in (0, 1)]
        )
        self.last, self.observed = now, self.iterations
        residuals = self.estimates * self.calibration
        if self.iterations >= self.next_balance:
            self._rebalance(residuals)
        promising = residuals.max() <= 0.8 * self.tol and self.iterations >= self.earliest_check
        return bool(promising or self.iterations >= self.next_check)

    def _rebalance(self, residuals: Array) -> None:
        travelled = np.array([norm(now - before) for now, before in zip(self.last, self.marked, strict=True)])
        self.marked, self.next_balance = self.last, self.iterations + max(10, min(self.iterations // 5, 300))
        if residuals.max() < 0.8 * self.least:
            self.least, self.least_at = residuals.max(), self.iterations
        elif self.nonconvex and self.iterations > 1.5 * self.least_at + 100:
            # The multipliers are cycling, which a stiffer envelope cures.
            self.longest, self.least_at = self.tau / 2, self.iterations
        pulls, change = self.norms * travelled[1:], 1.0
        if travelled[0] > 0 and pulls.sum() > 0:
            self.shares = np.sqrt(self.shares * np.maximum(pulls / pulls.sum(), 0.02))
            self.shares /= self.shares.sum()
            change = travelled[0] / (pulls.sum() * self.tau)
        if 0 < residuals.min() <= ENDGAME * self.tol:
            change = residuals[0] / residuals[1]
        self._set(float(np.clip(self.tau * np.clip(math.sqrt(change), 0.25, 2.0), *self.range)))

    def calibrate(self, stationarity: float, gap: float) -> None:
        self.at_rest = not self.estimates.any() and self.iterations > 2 * FIRST_CHECK
        measured = np.array([stationarity, gap])
        known = (self.estimates > 0) & (measured > 0) & np.isfinite(measured)
        self.calibration[known] = measured[known] / self.estimates[known]
        self.next_check = self.iterations + max(FIRST_CHECK, min(self.iterations // 2, 2000))
        self.earliest_check = self.iterations + max(20, self.iterations // 20)
