"""What passes between a method and the driver."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from vsmodel.arrays import Array
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import SmoothTerm, Trace

if TYPE_CHECKING:
    from vsmodel.solvers.certificate.residual import Certificate

# For the methods that do not set their own.
DEFAULT_MAX_ITER = 10_000
# A point whose squared length is beyond this has left the range of floats.
OVERFLOWING = 1e300


class Known(NamedTuple):
    """What a method has already computed at its point, so that the tests need not compute it again."""

    # Each smooth term there, and the smooth gradient.
    traces: list[Trace]
    gradient: Array
    # `Design.grams` on some lines, as a new array; None if the method does not hold their columns.
    grams: Callable[[Array], Array | None] = lambda lines: None
    # gᵀH⁻¹g or more, given entries, the penalty's curvature there and g. None unless H is safely definite.
    decrement: Callable[[Array, Array, Array], float | None] = lambda entries, bends, gradient: None


class Ray(NamedTuple):
    """A proof on offer, which is checked against the model."""

    # One array per composite term, that shows the constraints to be infeasible.
    multipliers: list[Array] | None = None
    # A direction in which the objective falls without bound.
    direction: Array | None = None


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
    # Whether the method can do no better, which asks for the second-order test whatever the residual is.
    final: bool = False
    known: Known | None = None
    ray: Ray | None = None
    # Gives the method's own measures of this point by name. Called only for a row of the history.
    measures: Callable[[], dict[str, float]] | None = None
    # Multipliers for smooth terms that have a `function`. They may give a smaller gap than the slopes do.
    losses: dict[SmoothTerm, Array] = field(default_factory=dict)


@dataclass
class Run:
    """What a method may know about the run that it is part of."""

    tol: float
    deadline: float = math.inf
    # The most iterations that one iterate may cover.
    stride: int = 1
    # Whether the start is an earlier answer or the user's own, which continuation would discard.
    warm: bool = False
    # How many earlier attempts from the same start have ended on a plateau.
    attempt: int = 0
    # What the engines of `auto` have counted so far. Zero for the other methods.
    work: float = 0.0
    # What a method keeps for the next solve of the same model, with other parameters.
    cache: dict[str, Any] = field(default_factory=dict)
    # Runs `auto` on another problem, for an engine that reduces its own to that.
    delegate: Callable[[Problem, Iterate, Run], Iterates] | None = None

    def expired(self) -> bool:
        return time.perf_counter() > self.deadline


# The driver answers each iterate with its certificate, or with None if it made none.
Iterates = Generator[Iterate, "Certificate | None", None]


def _unchanged(x: Array) -> Array:
    return x


@dataclass
class Plan:
    """A method configured for a problem."""

    # The problem as the method sees it: the same terms, perhaps divided differently or in other variables.
    problem: Problem
    iterate: Callable[[Iterate, Run], Iterates]
    # Sentences for `explain`, and the constants and parameters in use.
    reasons: list[str] = field(default_factory=list)
    constants: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    # For the paper's methods: which blocks play x and y, and which smooth terms are in f.
    roles: dict[str, Any] = field(default_factory=dict)
    # Whether the iterates must be returned as they are. Otherwise a test may polish them or find better ones.
    literal: bool = True
    # What to try if the run ends at a limit, besides raising that limit.
    advice: str = ""
    # From the model's variables to the method's, and back.
    to_method: Callable[[Array], Array] = _unchanged
    to_model: Callable[[Array], Array] = _unchanged
    # Gives `iterate` for another problem in the method's variables, which has the same kinds of terms.
    iterate_on: Callable[[Problem], Callable[[Iterate, Run], Iterates]] | None = None
