"""A linear cost and an entropy, with bounds or entropies on the sums along axes: Sinkhorn's scaling, which is
block ascent on the dual, in the stabilised form of Schmitzer (2019) and with momentum.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import EPSILON, Array, Numbers, Shape, flat, highest, inner, is_number, lowest, varies
from vsmodel.atoms import calculus
from vsmodel.atoms.scalar.entropy import ENTROPY
from vsmodel.operators.algebra import Scale, split_number
from vsmodel.operators.selection import summed_axes
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem, Term
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.certificate.tolerances import ROW_SHARE
from vsmodel.solvers.protocol import Iterate, Iterates, Run
from vsmodel.solvers.steps.momentum import Momentum

USUAL_SWEEPS = 2000
# The first temperature keeps the kernel within exp of this range. Each stage cools by a factor, after a few
# sweeps or at this change of the scalings' logarithms.
WIDEST_RANGE, COOLING, STAGE_SWEEPS, STAGE_ACCURACY = 200.0, 3.0, 30, 1e-2
# A scaling whose logarithm is beyond this is taken into the kernel.
ABSORBED = 100.0
# No sum is taken to be below the first. An exponent below the second gives zero, and no slow subnormal
# number.
LEAST_SUM, LEAST_EXPONENT = 1e-150, -460.0
# The sweeps between two iterates read about so many entries, or are so many.
ENTRIES_PER_ITERATE, MOST_SWEEPS = 5e7, 200
# After so many sweeps, the driver's own certificates begin, which would find infeasible sums.
UNCHECKED_SWEEPS = 600


class Margin(NamedTuple):
    """stiffness * m (log(scale * m) - 1) of bounded sums m. The scale and bounds are held as logarithms."""

    # The axis that the sums run along; None for the total.
    axis: int | None
    gain: float
    stiffness: Numbers
    scale: Numbers
    lower: Array
    upper: Array


def _margin(term: Term, shape: Shape) -> Margin | None:
    gain, operator = split_number(term.affine.parts[0])
    axes = summed_axes(operator)
    if not (gain and term.function.entrywise) or axes is None or len(axes) < len(shape) - 1:
        return None
    through = calculus.through(term.function, Scale(gain, term.affine.shape), term.affine.offset)
    own = through.entrywise if through else None
    if not own or lowest(own.upper) < 0:
        return None
    if not (own.is_constraint or (own.atom is ENTROPY and is_number(own.shift, 0) and lowest(own.scale) > 0)):
        return None
    stiffness = 0.0 if own.is_constraint else own.weight * own.scale
    numbers = (flat(value, term.affine.shape) for value in (stiffness, own.scale, own.lower, own.upper))
    stiffness, *limits = numbers
    axis = next((axis for axis in range(len(shape)) if axis not in axes), None)
    return Margin(axis, gain, stiffness, *(np.log(np.maximum(value, LEAST_SUM)) for value in limits))


def _cost(problem: Problem, measured: bool) -> Cost | None:
    block = problem.blocks[0]
    if len(problem.blocks) > 1 or problem.smooth or not (entropy := block.entrywise) or not block.shape:
        return None
    is_plain = entropy.atom is ENTROPY and not (entropy.shifted or varies(entropy.weight))
    if not (
        is_plain
        and is_number(entropy.lower, 0)
        and np.all((entropy.upper == 0) | (entropy.upper == math.inf))
    ):
        return None
    if not (problem.composite and all(_margin(term, block.shape) for term in problem.composite)):
        return None
    return Cost(costs.OVERHEAD / 5 + costs.READ / 4 * problem.size * len(problem.composite), USUAL_SWEEPS)


class _Scaling:
    """The plan is exp(the sum of `logs` - cost / temperature). `kernel` holds the `absorbed` part of that."""

    def __init__(self, problem: Problem, start: Iterate, warm: bool) -> None:
        self.shape, entropy = problem.blocks[0].shape, problem.blocks[0].entrywise
        assert entropy is not None
        self.target, self.is_open = float(entropy.weight), entropy.upper > 0
        self.cost = np.zeros(self.shape) if problem.linear is None else problem.linear.reshape(self.shape)
        self.margins = [margin for term in problem.composite if (margin := _margin(term, self.shape))]
        self.logs = [-m.gain * np.ravel(p) for m, p in zip(self.margins, start.multipliers, strict=True)]
        least, most = lowest(self.cost), highest(self.cost)
        if warm and any(map(np.any, self.logs)):
            least, most = lowest(rest := self.cost - self._spread(self.logs)), 0.0
            if abs(least) > WIDEST_RANGE * self.target:
                most = highest(rest)
        else:
            self.logs = [np.zeros(logs.shape) for logs in self.logs]
        self.temperature = max(self.target, (most - least) / WIDEST_RANGE)
        self.logs[0] = self.logs[0] + least
        self.logs = [logs / self.temperature for logs in self.logs]
        self.kernel, self.plan = np.empty(self.shape), np.empty(self.shape)
        self._absorb()

    def _along(self, margin: Margin, values: Array) -> Array:
        return values.reshape([-1 if axis == margin.axis else 1 for axis in range(len(self.shape))])

    def _spread(self, values: list[Array]) -> Array:
        return np.asarray(sum(map(self._along, self.margins, values)))

    def _absorb(self) -> None:
        kernel, self.absorbed = self.kernel, list(self.logs)
        np.multiply(self.cost, -1 / self.temperature, out=kernel)
        for margin, logs in zip(self.margins, self.logs, strict=True):
            kernel += self._along(margin, logs)
        is_kept = kernel > LEAST_EXPONENT
        np.exp(np.clip(kernel, LEAST_EXPONENT, WIDEST_RANGE, out=kernel), out=kernel)
        if not (is_kept.all() and np.all(self.is_open)):
            kernel *= is_kept & self.is_open

    def cool(self) -> None:
        colder = max(self.temperature / COOLING, self.target)
        self.logs, self.temperature = [logs * (self.temperature / colder) for logs in self.logs], colder
        self._absorb()

    def _sums(self, k: int) -> Array:
        """Those of one margin, without the part of its own scaling that is not absorbed."""
        logs = dict.fromkeys((*range(len(self.shape)), None), np.zeros(1))
        for other, margin in enumerate(self.margins):
            if other != k:
                logs[margin.axis] = logs[margin.axis] + (self.logs[other] - self.absorbed[other])
        kept, sums = self.margins[k].axis, self.kernel
        for axis in range(kept or 0):
            sums = self._factors(logs[axis], axis) @ sums.reshape(self.shape[axis], -1)
        for axis in reversed(range(0 if kept is None else kept + 1, len(self.shape))):
            sums = sums.reshape(-1, self.shape[axis]) @ self._factors(logs[axis], axis)
        return (
            np.log(np.maximum(sums.ravel(), LEAST_SUM**2))
            + logs[None]
            + (0.0 if kept is None else logs[kept])
        )

    def _factors(self, logs: Array, axis: int) -> Array:
        return np.exp(logs) if logs.size == self.shape[axis] else np.full(self.shape[axis], np.exp(logs[0]))

    def sweep(self) -> list[Array]:
        """Fits each margin in turn, and returns their sums."""
        found = []
        for k, margin in enumerate(self.margins):
            if any(
                np.abs(own - old).max() > ABSORBED for own, old in zip(self.logs, self.absorbed, strict=True)
            ):
                self._absorb()
            free = self._sums(k) - self.absorbed[k]
            best = (self.temperature * free - margin.stiffness * margin.scale) / (
                self.temperature + margin.stiffness
            )
            best = np.minimum(
                np.where(margin.lower > math.log(LEAST_SUM), np.maximum(best, margin.lower), best),
                margin.upper,
            )
            self.logs[k] = best - free
            found.append(np.exp(best))
        return found

    def point(self) -> tuple[Array, list[Array]]:
        """The plan, and the multipliers laid flat."""
        plan = self.kernel
        for margin, logs, absorbed in zip(self.margins, self.logs, self.absorbed, strict=True):
            factors = np.where(margin.upper > math.log(LEAST_SUM), np.exp(logs - absorbed), 0.0)
            plan = np.multiply(plan, self._along(margin, factors), out=self.plan)
        return plan.ravel(), [
            -self.temperature / m.gain * logs for m, logs in zip(self.margins, self.logs, strict=True)
        ]


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    scaling, momentum, due = _Scaling(problem, start, run.warm), Momentum(), ROW_SHARE * run.tol / 2
    batch, earlier = min(MOST_SWEEPS, math.ceil(ENTRIES_PER_ITERATE / problem.size)), scaling.logs
    pending = in_stage = 0
    while True:
        now = scaling.logs
        ahead = [own + momentum.weight * (own - old) for own, old in zip(now, earlier, strict=True)]
        scaling.logs, earlier = list(ahead), now
        # The first margin's own move says nothing, since it starts from the others' scalings alone.
        moves = list(zip(scaling.sweep(), scaling.logs, ahead, now, strict=True))[len(now) > 1 :]
        momentum.advance(sum(inner(sums * (start - new), new - old) for sums, new, start, old in moves))
        error = max(
            math.sqrt(np.mean(np.square(new - start) * (sums > 2 * LEAST_SUM)))
            for sums, new, start, _ in moves
        )
        pending, in_stage, is_cold = pending + 1, in_stage + 1, scaling.temperature == scaling.target
        if not math.isfinite(error):
            return
        is_final = is_cold and error <= 4 * EPSILON * max(
            1.0, *(np.abs(logs).mean() for logs in scaling.logs)
        )
        is_due = is_final or (is_cold and error <= due)
        if is_due or pending >= min(batch, run.stride) or run.expired():
            x, multipliers = scaling.point()
            multipliers = [
                p.reshape(t.affine.shape) for p, t in zip(multipliers, problem.composite, strict=True)
            ]
            check = is_due or (None if in_stage > UNCHECKED_SWEEPS else False)
            yield Iterate(x, multipliers, pending, check, settled=is_cold, final=is_final)
            pending, due = 0, error / 4 if is_due else due
            if is_final:
                return
        if not is_cold and (error <= STAGE_ACCURACY or in_stage >= STAGE_SWEEPS):
            scaling.cool()
            momentum.restart()
            earlier, in_stage = scaling.logs, 0


SCALING = Engine(
    "matrix scaling",
    "beside an entropy only sums along axes are held, so each set of them is fitted exactly by a scaling",
    _cost,
    _iterate,
    compiled=True,
)
