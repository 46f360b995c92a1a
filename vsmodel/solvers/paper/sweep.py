"""What VsaPG and the PALM family share: a sweep over the unknowns, and the run that repeats it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array
from vsmodel.problem.problem import Problem
from vsmodel.solvers.protocol import Iterate, Iterates, Run

# After a certificate's matrix products, the BLAS threads spin for a tenth of a second on the cores that a
# threaded prox needs. So there, certificates are this many iterations apart.
THREADED_CERTIFICATE_COST = 200
# Ctrl-C and time limits wait for one call of a kernel, whose prox may be a hundred times dearer than MCP's.
SECONDS_PER_CALL, SHORTEST_TICK = 0.2, 1e-6
# A run has stalled once this many certificates in a row have found the same point.
MOST_REPEATS = 3


class Inertia(NamedTuple):
    """Multiples of a block's last move, added to the prox's centre, the gradient's point and the result."""

    centre: float = 0.0
    lookahead: float = 0.0
    after: float = 0.0


class Sweep:
    """The state of a method. `problem` may be a stage of continuation."""

    problem: Problem
    # The iterations so far, the most between two iterates, and the fewest between certificates.
    count = 0
    batch = 1
    certificate_cost = 0
    # How many iterations fit into one call, as last measured.
    pace = 2
    # Whether a point that does not move is final. Falling smoothing or growing multipliers may yet move it.
    can_rest = True
    # The envelopes' gradients at the point, if the method has them anyway.
    known_slopes: list[Array] | None = None

    def advance(self, count: int) -> None:
        raise NotImplementedError

    def point(self) -> Array:
        """An array that no later iteration changes."""
        raise NotImplementedError

    def restart(self, x: Array, multipliers: Sequence[Array]) -> None:
        """Goes on from another point, without inertia."""
        raise NotImplementedError

    def multipliers(self) -> list[Array] | None:
        """The p that shifts each envelope, if the method keeps any."""
        return None

    def penalise(self, problem: Problem) -> None:
        """Goes on with a problem that differs only in the dilation of its penalties."""
        self.problem = problem


# Makes the iterate that the driver sees from the sweep's state.
Report = Callable[[Sweep], Iterate]


def advanced(sweep: Sweep, report: Report, run: Run, most: int) -> Iterate:
    """The clock only cuts a batch into calls, which changes no iterate."""
    first = sweep.count
    end = first + min(most, sweep.batch, run.stride)
    while sweep.count < end and (sweep.count == first or not run.expired()):
        count, began = min(sweep.pace, end - sweep.count), time.perf_counter()
        sweep.advance(count)
        sweep.pace = math.ceil(count * SECONDS_PER_CALL / max(time.perf_counter() - began, SHORTEST_TICK))
    reached = report(sweep)
    reached.steps = sweep.count - first
    return reached


def repeat(sweep: Sweep, report: Report, run: Run) -> Iterates:
    """Declines certificates that would cost more than the iterations between them."""
    certified, repeats, last = sweep.count, 0, None
    while repeats < MOST_REPEATS:
        reached = advanced(sweep, report, run, sweep.batch)
        reached.check = None if sweep.count - certified >= sweep.certificate_cost else False
        if (yield reached) is not None:
            is_same = last is not None and sweep.can_rest and np.array_equal(reached.x, last)
            certified, repeats, last = sweep.count, repeats + 1 if is_same else 0, reached.x
