"""When a method whose certificate costs many steps should ask for one."""

from __future__ import annotations

import math


class Checks:
    """One is due once the move, relative to x, foretells an error of `aim` times `tol`.

    Failing that, it is due at step `first`, and then whenever the steps have grown by the factor `growth`.
    """

    def __init__(
        self, tol: float, aim: float, first: int, growth: float, error_per_move: float = 1.0
    ) -> None:
        """`error_per_move` is a guess, which serves until a certificate has measured it."""
        self.tol, self.aim, self.growth = tol, aim, growth
        self.goal, self.latest = tol / error_per_move, float(first)

    def is_due(self, move: float, count: int) -> bool:
        return not move > self.goal or count >= self.latest

    def record(self, move: float, count: int, error: float) -> None:
        self.goal = self.aim * move * min(self.tol / (error or math.inf), 1.0)
        self.latest = self.growth * count
