"""Proximal Newton steps within the set, from a point near the answer of one row of a stack."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, average, flat, inner, rms
from vsmodel.kernels import coordinate_loops, path_loops
from vsmodel.kernels.cache import kernel
from vsmodel.problem.stack import Stack
from vsmodel.solvers.auto.working_set.columns import WorkingSet
from vsmodel.solvers.auto.working_set.descent import SLOW
from vsmodel.solvers.auto.working_set.local_model import LEAST_DAMPING
from vsmodel.solvers.auto.working_set.subproblem import EntrySubproblem, Quadratic, moved_on
from vsmodel.solvers.protocol import Run
from vsmodel.solvers.steps.line_search import line_search
from vsmodel.solvers.steps.newton import NOISE

# A row is given up after so many steps.
MOST_STEPS = 30
# A point is reached at the first share of `tol`, and sweeps aim at the second.
AIM, SWEEP_AIM = 0.7, 0.15
# The model of a loss that is not quadratic is solved only to this share of the step's squared length.
INEXACT = 1e-3
# In steps: the interpreter's share of a new Gram matrix, and what one more row's drift adds.
GRAM_OVERHEAD, AGEING = 0.5, 0.5


class Point(NamedTuple):
    """The set's entries, and the loss's argument, slope and gradient there."""

    x: Array
    image: Array
    slope: Array
    gradient: Array


class _Measures(NamedTuple):
    """The whole smooth gradient on the set, and what `path_loops.measure` returns."""

    gradient: Array
    squared_residual: float
    promised: float
    unit: float


class Corrector:
    """`here` is the present point. `penalty`, `ridge` and `steps` are those of the present row."""

    def __init__(self, stack: Stack, chosen: WorkingSet, row: int, x: Array, run: Run) -> None:
        problem = stack.problem
        self.stack, self.chosen, self.run = stack, chosen, run
        self.term, self.store = problem.smooth[stack.loss], chosen.stores[stack.loss]
        self.columns, self.is_exact = chosen.design.terms[stack.loss], self.term.is_least_squares
        self.offset = flat(self.term.maps[0].offset, self.columns.shape)
        self.linear = 0.0 if problem.linear is None else problem.linear
        sizes = [block.size for block in problem.blocks]
        self._blocks = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes), np.empty((2, len(sizes)))
        self.turn_to(row)
        code = self.penalty.prox_code()
        self.loops, self._sweeps = kernel(path_loops, prox=code), kernel(coordinate_loops, prox=code)
        self._shuffled = False
        self._curvature: Numbers | None = None
        self.resize(self._point(x[chosen.lines]))
        # The rows that the Gram matrix has served, and their steps with its own price.
        self._age, self._spent = 0, 0.0
        self._is_stale = chosen.is_sampled or chosen.drift({stack.loss: self.curvature()}) > 0

    def turn_to(self, row: int) -> None:
        self.penalty, self.ridge, self.steps = self.stack.penalty(row), self.stack.ridges[row].copy(), 0
        self.numbers = self.penalty.kernel_numbers(self.ridge.shape)
        self.own = self.penalty.take(self.chosen.lines, self.ridge.shape)

    def resize(self, here: Point) -> None:
        """After the set has changed."""
        self.here, self.own = here, self.penalty.take(self.chosen.lines, self.ridge.shape)
        self._loose: Array | None = None

    def curvature(self) -> Numbers:
        """The loss's, here. `mean_curvature` is that of the last point where it was asked for."""
        if self._curvature is None:
            self._curvature = self.term.loss_curvature(self.here.image)
            self.mean_curvature = average(self._curvature)
        return self._curvature

    @property
    def diagonal(self) -> tuple[Array, float, Array]:
        """Roughly the Hessian's, as the kernels take it."""
        return self.columns.column_squares, self.mean_curvature, self.ridge

    def descend(self, guess: Array | None) -> bool:
        """Until the point is stationary on the set. False if it does not get there."""
        chosen, tol, last = self.chosen, self.run.tol, math.inf
        self._now, earlier = self._measured(self.here), None
        if guess is not None:
            self._move_towards(guess)
        while not self._now.squared_residual <= (AIM * tol) ** 2:
            now, is_slow = self._now, self._now.promised > SLOW * last
            if self._is_stale or (is_slow and not self.is_exact):
                self._weigh()
            elif is_slow:
                chosen.use_double_precision()
            if self.steps == MOST_STEPS or self.run.expired() or not chosen.form_grams(self.run.expired):
                return False
            quadratic = Quadratic(self.here.x, now.gradient, self.ridge[chosen.lines], self._shuffled)
            part = EntrySubproblem(self.own, quadratic, self._sweeps, self.run, chosen.factor)
            if self._loose is None:
                self._loose = part.leaning(chosen.grams())
                if self._loose.size:
                    chosen.use_double_precision()
            enough = max((SWEEP_AIM * tol) ** 2 * now.unit, 0.0 if self.is_exact else INEXACT * now.promised)
            target = part.solve(chosen.grams(), self._loose, [], enough, False)
            self.steps, self._shuffled, last = self.steps + 1, part.shuffled, now.promised
            if self._age:
                earlier, target = (target, target - self.here.x), self._mixed(target, earlier)
            if part.struggled or not self._move_towards(target):
                return False
        return True

    def _mixed(self, target: Array, earlier: tuple[Array, Array] | None) -> Array:
        """Steps with old curvatures converge linearly, which Anderson's mix of two targets speeds up."""
        if earlier is None:
            return target
        move = target - self.here.x
        change = move - earlier[1]
        share = inner(move, change) / (inner(change, change) or math.inf)
        return moved_on(self.own, target, share * (earlier[0] - target))

    def finish(self) -> float | None:
        """Newton's decrement at the row's answer. None unless the Hessian is safely definite."""
        if not (self.is_exact or self._is_stale):
            # A new Gram matrix repays once a row takes more steps than the old one's have cost in the mean.
            self._age, self._spent = self._age + 1, self._spent + self.steps
            self._is_stale = (self.steps + AGEING) * self._age >= self._spent
        shifts = self.own.curvature(self.here.x) + self.ridge[self.chosen.lines]
        if not shifts.min(initial=math.inf) < math.inf:
            return 0.0
        net = self._now.gradient + self.own.derivative(self.here.x)
        return self.chosen.decrement(shifts, net, {self.stack.loss: self.curvature()})

    def _weigh(self) -> None:
        curvature = self.curvature()
        damped = curvature if self.is_exact else np.maximum(curvature, LEAST_DAMPING * self.mean_curvature)
        self.chosen.weigh({self.stack.loss: damped})
        self._is_stale, self._age, self._spent = False, 0, GRAM_OVERHEAD + self.chosen.gram_price

    def _move_towards(self, target: Array) -> bool:
        """As far as the objective falls. False if it rises at once.

        The loss's change is estimated from the gradients at both ends, which the next step needs anyway.
        """
        x, ahead = self.here.x, self._point(target)
        measures = self._measured(ahead)
        if not self.is_exact:
            ends = x, target, self._now.gradient, measures.gradient

            def change_at(length: float) -> tuple[float, None]:
                change, size = self.loops.run("change", x.size, ends, length, self.chosen.lines, self.numbers)
                return change - NOISE * size, None

            if not (length := line_search(change_at, 0.0, 0.0, 0.0)):
                return False
            if length < 1:
                # Rounding must not take it beyond a bound.
                shorter = np.clip(x + length * (target - x), np.minimum(x, target), np.maximum(x, target))
                measures = self._measured(ahead := self._point(shorter))
            self._curvature = None
        self.here, self._now = ahead, measures
        return True

    def _point(self, x: Array) -> Point:
        image = (self.store.images(x) + self.offset).reshape(self.columns.shape)
        slope = self.term.slope(image).ravel()
        return Point(x, image, slope, self.store.sums(slope))

    def _measured(self, point: Point) -> _Measures:
        gradient, forces = np.empty(point.x.size), (self.columns.column_norms, rms(point.slope), self.linear)
        model = self.chosen.lines, self.diagonal, forces, self.penalty.rho, self.numbers, self._blocks
        squared, promised, unit = self.loops.run(
            "measure", gradient.size, point.x, point.gradient, *model, gradient
        )
        return _Measures(gradient, squared if math.isfinite(promised) else math.inf, promised, unit)
