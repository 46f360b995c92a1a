"""Any problem, at any size: proximal gradient with momentum (Beck and Teboulle's FISTA, by blocks).

Each entry is scaled by its own curvature, a quadratic block is minimised out exactly, and composite terms go
through the method of multipliers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vsmodel.arrays import Array, add_up, inner
from vsmodel.operators.systems import Solve, gram_solver
from vsmodel.problem.costs import gradient_work
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import Scales, curvature_diagonal
from vsmodel.problem.tape import SmoothTerm
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.protocol import Iterate, Iterates, Run
from vsmodel.solvers.steps import continuation
from vsmodel.solvers.steps.line_search import backtrack
from vsmodel.solvers.steps.momentum import Momentum
from vsmodel.solvers.steps.multipliers import Envelope

# The usual number of iterations: with a convex loss or direct terms, and otherwise. Each takes a
# gradient and a value.
EASY_STEPS, HARD_STEPS, GRADIENTS_PER_STEP = 600, 4000, 1.5
# A round ends after so many steps, or when the squared step is this share of the multipliers' update.
LONGEST_ROUND, ROUND_ACCURACY = 300, 0.01
# Envelopes are stiffened by this factor unless each round cuts their distance to this share.
STIFFENING, WANTED_RATE = 2.0, 0.7
# No entry's curvature is taken to be below this share of the natural metric. It is measured anew so often.
LEAST_CURVATURE, REMEASURE_EVERY = 1e-6, 10
# A longer step is tried so often, with this share of the constant, which lets it follow the curvature down.
RELAX_EVERY, RELAXED = 4, 0.7
# With more unknowns than this they all step together, since each group costs a gradient.
MOST_GROUPS = 8
MOST_IDLE_STEPS = 20


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if problem.hard_terms:
        return None
    is_easy = not problem.composite and (problem.has_convex_loss or bool(problem.functions))
    return Cost(GRADIENTS_PER_STEP * gradient_work(problem), EASY_STEPS if is_easy else HARD_STEPS)


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    method = _Sweeps(problem, start)
    factor = 1.0 if run.warm or problem.composite else method.first_factor()
    for _ in continuation.relax(
        factor, lambda f: method.restart(continuation.dilated(problem, f)), method.sweep
    ):
        yield Iterate(method.x, [], check=False, settled=False)
    idle = 0
    while idle < MOST_IDLE_STEPS:
        progress = method.sweep()
        pending = method.update_multipliers(progress) if method.envelopes else 0.0
        idle = idle + 1 if not progress + pending > 0 else 0
        yield Iterate(method.x, method.slopes)


PROX_GRADIENT = Engine(
    "inertial prox-gradient",
    "it needs only gradients and proxes, scales each entry by its own curvature, and solves a quadratic "
    "block exactly",
    _cost,
    _iterate,
)


@dataclass
class _Group:
    """Blocks that step together, and the multiple of the metric that backtracking last found."""

    blocks: list[int]
    place: slice
    constant: float = 1.0


def _exact_block(problem: Problem) -> tuple[int, Solve] | None:
    """The largest block that only least squares reach, if a transform or a factorisation minimises them."""
    for i, block in sorted(enumerate(problem.blocks), key=lambda pair: -pair[1].size):
        terms = [term for term in problem.smooth if i in term.blocks]
        free = not block.direct and not any(i in term.affine.parts for term in problem.composite)
        if free and block.size > 1 and all(term.is_least_squares and term.is_convex for term in terms):
            solve = gram_solver([(t.steepest, t.affine.parts[i]) for t in terms if t.affine], block.shape)
            if solve:
                return i, solve
    return None


class _Sweeps:
    def __init__(self, problem: Problem, start: Iterate) -> None:
        self.problem, self.x, self.momentum = problem, start.x.copy(), Momentum()
        scales = Scales(problem, self.x)
        self.least_metric = LEAST_CURVATURE * scales.metric
        self.envelopes = [
            Envelope(
                t.function, t.affine, scales.smoothing(t.function, t.affine, by_entry=False), p.copy(), scales
            )
            for t, p in zip(problem.composite, start.multipliers, strict=True)
        ]
        self.slopes = [envelope.multiplier for envelope in self.envelopes]
        few = len(problem.blocks) <= MOST_GROUPS
        self.exact = _exact_block(problem) if few else None
        if few and (self.exact or any(term.affine is None for term in problem.smooth)):
            stepped = (i for i in range(len(problem.blocks)) if not (self.exact and i == self.exact[0]))
            self.groups = [_Group([i], problem.blocks[i].place) for i in stepped]
            self._eliminate(self.x)
        else:
            self.groups = [_Group(list(range(len(problem.blocks))), slice(0, problem.size))]
        self.sweeps = self.sweeps_in_round = 0
        self.anchor = self.x
        self._measure()
        self.restart(problem)

    def _eliminate(self, x: Array) -> None:
        """Minimises over the exact block, so that the others see a problem without its conditioning."""
        if self.exact:
            (i, solve), parts = self.exact, self.problem.split(x)
            gradient = add_up(
                t.partial_gradients(parts, [i])[i] for t in self.problem.smooth if i in t.blocks
            )
            linear = self.problem.linear
            parts[i] -= solve(gradient if linear is None else gradient + self.problem.split(linear)[i])

    def _measure(self) -> None:
        """The diagonal metric, in which unscaled columns do not matter."""
        problem = self.problem
        metric = curvature_diagonal(problem, [term.at(problem.split(self.x)) for term in problem.smooth])
        parts = problem.split(metric)
        for envelope in self.envelopes:
            for i, operator in envelope.affine.parts.items():
                parts[i] += operator.column_squares / envelope.mu
        np.maximum(metric, self.least_metric, out=metric)
        for block, part in zip(problem.blocks, parts, strict=True):
            if block.direct and not block.direct.separable:
                part[...] = np.mean(part)
        self.metric = metric

    def first_factor(self) -> float:
        problem = self.problem
        if problem.is_convex:
            return 1.0
        factors, gradients = [1.0], problem.split(problem.smooth_gradient(self.x)[1])
        for block, gradient, metric in zip(
            problem.blocks, gradients, problem.split(self.metric), strict=True
        ):
            if block.direct and not self.x[block.place].any():
                step = 1 / metric if block.direct.separable else 1 / float(metric.flat[0])
                factors.append(continuation.first_factor(block.direct, gradient, step))
        return max(factors)

    def restart(self, problem: Problem) -> None:
        self.problem, self.previous = problem, self.x
        self.momentum.restart()

    def _terms(self, group: _Group, touched: bool = True) -> list[SmoothTerm]:
        return [term for term in self.problem.smooth if term.blocks.isdisjoint(group.blocks) != touched]

    def _value(self, x: Array, group: _Group) -> float:
        """Without the smooth terms that the group does not reach."""
        parts = self.problem.split(x)
        return self.problem.trial_value(x, self._terms(group)) + sum(
            e.at(e.affine(parts))[0] for e in self.envelopes
        )

    def _gradient(self, x: Array, group: _Group) -> tuple[float, Array]:
        value, gradient = self.problem.smooth_gradient(x, self._terms(group), group.blocks)
        parts, totals = self.problem.split(x), self.problem.split(gradient)
        for envelope in self.envelopes:
            own, slope = envelope.at(envelope.affine(parts))
            value += own
            for i in envelope.affine.parts.keys() & group.blocks:
                totals[i] += envelope.affine.parts[i].adjoint(slope)
        return value, gradient[group.place]

    def sweep(self) -> float:
        """Steps each group once. Returns the squared length of the step, in units of the objective."""
        problem, self.sweeps = self.problem, self.sweeps + 1
        if self.sweeps % REMEASURE_EVERY == 0 and not all(term.is_least_squares for term in problem.smooth):
            self._measure()
        x, progress, overshoot, value = self.x.copy(), 0.0, 0.0, -math.inf
        if not self.groups:
            self._eliminate(x)
        # All move ahead first: in the valley of a product, a group that went alone would be pulled back.
        for place in (group.place for group in self.groups):
            x[place] += self.momentum.weight * (self.x[place] - self.previous[place])
        for group in self.groups:
            place = group.place
            ahead = x[place].copy()
            self._eliminate(x)
            force, value = self._step(group, x)
            progress += inner(force, ahead - x[place])
            overshoot += inner(force, x[place] - self.x[place])
        if not math.isfinite(progress):
            value = math.nan
        elif problem.is_convex or not self.groups or any(f.is_inexact for f in problem.functions):
            value = -math.inf
        else:
            value += sum(t.at(problem.split(x)).value for t in self._terms(self.groups[-1], touched=False))
            value += problem.direct_value(x)
        if not self.momentum.advance(overshoot, value):
            return self.sweep()
        self.previous, self.x = self.x, x
        return progress

    def _step(self, group: _Group, x: Array) -> tuple[Array, float]:
        """Moves the group's part of x. Returns the prox-gradient map and the new value."""
        place, metric = group.place, self.metric[group.place]
        value, gradient = self._gradient(x, group)
        origin = x[place].copy()
        if not math.isfinite(value + inner(gradient, gradient)):
            return np.full(origin.shape, math.nan), math.inf

        def take_step(constant: float) -> Array:
            x[place] = origin - gradient / (constant * metric)
            for block in (self.problem.blocks[i] for i in group.blocks):
                if block.direct:
                    steps = 1 / (constant * self.metric[block.place].reshape(block.shape))
                    step = steps if block.direct.separable else float(steps.flat[0])
                    x[block.place] = np.ravel(block.direct.prox(x[block.place].reshape(block.shape), step))
            return x[place]

        x[place], value, group.constant = backtrack(
            take_step,
            lambda _: self._value(x, group),
            lambda _: self._gradient(x, group),
            (origin, value, gradient),
            max(group.constant * (RELAXED if self.sweeps % RELAX_EVERY == 0 else 1.0), self._least(group)),
            metric,
        )
        return group.constant * metric * (origin - x[place]), value

    def _least(self, group: _Group) -> float:
        """The least constant. An inexact prox is only near its minimiser where its problem is convex."""
        blocks = (self.problem.blocks[i] for i in group.blocks)
        inexact = [(b.direct, b.place) for b in blocks if b.direct and b.direct.is_inexact]
        return max(
            (1 / f.largest_safe_step() / float(self.metric[place].min()) for f, place in inexact), default=0.0
        )

    def update_multipliers(self, progress: float) -> float:
        """Once the step is well below what the update would gain. Returns that gain."""
        parts = self.problem.split(self.x)
        self.slopes = [envelope.at(envelope.affine(parts))[1] for envelope in self.envelopes]
        pairs = list(zip(self.envelopes, self.slopes, strict=True))
        pending = sum(envelope.pending(slope) for envelope, slope in pairs)
        self.sweeps_in_round += 1
        is_long = self.sweeps_in_round >= LONGEST_ROUND
        if not self.problem.has_convex_loss and sum(envelope.reinforce(slope) for envelope, slope in pairs):
            self.x, self.slopes = self.anchor, [envelope.multiplier for envelope in self.envelopes]
        elif is_long or progress <= ROUND_ACCURACY * pending:
            for envelope, slope in pairs:
                envelope.update(slope, parts, WANTED_RATE, 1.0 if is_long else STIFFENING)
        else:
            return pending
        self.anchor, self.sweeps_in_round = self.x, 0
        self._measure()
        self.restart(self.problem)
        return pending
