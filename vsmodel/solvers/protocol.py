"""What passes between a method and the driver."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any

from vsmodel.arrays import Array
from vsmodel.problem.problem import Problem
from vsmodel.solvers.certificate.residual import Certificate


@dataclass
class Iterate:
    """A point, with one multiplier per composite term. The arrays may be the method's own buffers."""

    x: Array
    multipliers: list[Array]
    # How many iterations it took since the last one.
    steps: int = 1
    # True asks for a certificate and False declines one. None leaves it to the driver's schedule.
    check: bool | None = None
    # False while the method is on its way through an easier problem, so the run must not end here.
    settled: bool = True
    # Whether a well-conditioned Newton step led here, which makes the certificate's second test needless.
    polished: bool = False
    # Each smooth term's affine argument and the smooth gradient, if the method has just computed them at x.
    known: tuple[list[Array], Array] | None = None


@dataclass
class Run:
    """What a method may know about the run that it is part of."""

    tol: float
    deadline: float = math.inf
    # The most iterations that one iterate may cover.
    stride: int = 1
    # Whether the start is an earlier answer or the user's own, which continuation would discard.
    warm: bool = False
    # Whether someone follows the progress, which makes certificates on the way worth their cost.
    observed: bool = False
    # What a method keeps for the next solve of the same model, with other parameters.
    cache: dict[str, Any] = field(default_factory=dict)

    def expired(self) -> bool:
        return time.perf_counter() > self.deadline


# The driver answers each iterate with its certificate, or with None if it made none.
Iterates = Generator[Iterate, Certificate | None, None]


@dataclass
class Plan:
    """A method configured for a problem."""

    # The problem as the method sees it: the same terms, perhaps divided differently.
    problem: Problem
    iterate: Callable[[Iterate, Run], Iterates]
    # Sentences for `explain`, and the constants and parameters in use.
    reasons: list[str] = field(default_factory=list)
    constants: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    # For the paper's methods: which blocks play x and y, and which smooth terms are in f.
    roles: dict[str, Any] = field(default_factory=dict)
