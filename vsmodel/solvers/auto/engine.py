"""What the schedule knows of an engine."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from vsmodel.problem.problem import Problem
from vsmodel.solvers.protocol import Iterate, Iterates, Run


class Cost(NamedTuple):
    """Counted work, in the unit of `problem/costs.py`."""

    step: float
    # How many iterations the engine usually needs.
    steps: float
    # Importing, compiling and forming matrices.
    setup: float = 0.0

    @property
    def total(self) -> float:
        return self.setup + self.step * self.steps


class Engine(NamedTuple):
    name: str
    # Why it suits a problem that it fits, for `explain`.
    reason: str
    # None if the engine does not fit. Asked not to measure, it may give a lower bound that is quick to find.
    cost: Callable[[Problem, bool], Cost | None]
    iterate: Callable[[Problem, Iterate, Run], Iterates]
    # Whether `fast = false` leaves it out.
    compiled: bool = False
    # Whether it only improves on another engine's point, in this problem, and so must not go first.
    follows: Callable[[Problem], bool] = lambda problem: False
