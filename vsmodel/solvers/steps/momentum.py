"""Nesterov's momentum, dropped whenever a step overshoots (O'Donoghue and Candès's adaptive restart)."""

from __future__ import annotations

import math

from vsmodel.kernels.formulas import momentum_weight

# A value may rise by this share of itself through rounding alone.
ROUNDING = 1e-12


class Momentum:
    def __init__(self, rounding: float = ROUNDING, quick: float = 0.0) -> None:
        """A step that gains less than the share `quick` of the last one's gain is followed by a plain one.

        Momentum only slows a method that converges so fast.
        """
        self.rounding, self.quick = rounding, quick
        self.restart()

    def restart(self) -> None:
        # The steps since the last restart, and the objective after the last of them, where it is watched.
        self.streak, self.value, self.gain = 0, math.inf, math.nan

    @property
    def weight(self) -> float:
        """The multiple of the last move that the next step starts ahead by."""
        return momentum_weight(self.streak)

    def advance(self, overshoot: float, value: float = -math.inf) -> bool:
        """Takes note of a step. `overshoot` is positive if the move ran against the gradient map.

        Where momentum may lead uphill, pass the `value` reached. False means that the step must be undone.
        """
        if self.streak and not value <= self.value + self.rounding * abs(self.value):
            self.restart()
            return False
        gain = self.value - value if self.value < math.inf else math.nan
        is_quick = 0 < gain < self.quick * self.gain
        self.streak, self.gain = 0 if overshoot > 0 or is_quick else self.streak + 1, gain
        self.value = value if value > -math.inf else math.inf
        return True
