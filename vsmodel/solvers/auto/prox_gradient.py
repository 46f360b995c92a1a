"""Inertial proximal gradient on multiplier envelopes: cheap iterations for any problem, at any size."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vsmodel.arrays import Array, inner
from vsmodel.operators.systems import Solve, gram_solver
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import Scales, curvature_diagonal
from vsmodel.problem.tape import SmoothTerm
from vsmodel.solvers.protocol import Iterate, Iterates, Run
from vsmodel.solvers.steps import continuation
from vsmodel.solvers.steps.line_search import backtrack
from vsmodel.solvers.steps.multipliers import Envelope

STAGE_STEPS = 30
LONGEST_ROUND = 300
# A round ends when the squared step is this share of the squared gap; the gap is slow if it keeps that share.
RELATIVE, SLOW = 0.01, 0.5


def inertial(problem: Problem, start: Iterate, run: Run) -> Iterates:
    method = _Inertial(problem, start)
    factor = 1.0 if run.warm or problem.composite else method.first_factor()
    while factor > 1:
        blocks = [
            replace(block, direct=block.direct and block.direct.dilated(factor)) for block in problem.blocks
        ]
        method.problem = replace(problem, blocks=blocks)
        method.restart()
        first = method.sweep()
        for _ in range(STAGE_STEPS):
            yield Iterate(method.x, [], check=False, settled=False)
            if method.sweep() <= 1e-3 * first:
                break
        factor *= continuation.RATIO
    method.problem = problem
    method.restart()
    idle = 0
    while idle < 20:
        progress = method.sweep()
        pending = method.update_multipliers(progress) if method.envelopes else 0.0
        idle = idle + 1 if not progress + pending > 0 else 0
        yield Iterate(method.x, method.pulls)


@dataclass
class _Group:
    """Blocks that step together, and the multiple of the metric that backtracking last found."""

    blocks: list[int]
    place: slice
    constant: float = 1.0


def _exact_block(problem: Problem) -> tuple[int, Solve] | None:
    """The largest block that only convex quadratics reach, if a transform or a factorisation minimises
    them.
    """
    for i, block in sorted(enumerate(problem.blocks), key=lambda pair: -pair[1].size):
        terms = [term for term in problem.smooth if i in term.blocks]
        free = not block.direct and not any(i in term.affine.parts for term in problem.composite)
        if free and block.size > 1 and all(term.is_quadratic and term.is_convex for term in terms):
            solve = gram_solver([(t.steepest, t.affine.parts[i]) for t in terms if t.affine], block.shape)
            if solve:
                return i, solve
    return None


class _Inertial:
    def __init__(self, problem: Problem, start: Iterate) -> None:
        self.problem, self.x = problem, start.x.copy()
        self.nonlinear = any(term.affine is None for term in problem.smooth)
        scales = Scales(problem, self.x)
        self.least_metric = 1e-6 * scales.metric
        self.envelopes = [
            Envelope(t.function, t.affine, scales.smoothing(t.function, t.affine, by_entry=False), p.copy())
            for t, p in zip(problem.composite, start.multipliers, strict=True)
        ]
        self.pulls = [envelope.multiplier for envelope in self.envelopes]
        few = len(problem.blocks) <= 8
        self.exact = _exact_block(problem) if few else None
        if few and (self.nonlinear or self.exact):
            stepped = (i for i in range(len(problem.blocks)) if not (self.exact and i == self.exact[0]))
            self.groups = [_Group([i], problem.blocks[i].place) for i in stepped]
            self._eliminate(self.x)
        else:
            self.groups = [_Group(list(range(len(problem.blocks))), slice(0, problem.size))]
        self.sweeps = self.sweeps_in_round = 0
        self.last_pending = math.inf
        self._measure()
        self.restart()

    def _eliminate(self, x: Array) -> None:
        """Minimises over the exact block, so that the others see a problem without its conditioning."""
        if self.exact:
            (i, solve), parts = self.exact, self.problem.split(x)
            gradient = sum(t.partial_gradients(parts, [i])[i] for t in self.problem.smooth if i in t.blocks)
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
        gradient, factor = problem.smooth_gradient(self.x)[1], 1.0
        for block in problem.blocks:
            if block.direct and not self.x[block.place].any():
                step = 1 / self.metric[block.place].reshape(block.shape)
                step = step if block.direct.separable else float(step.flat[0])
                factor = max(
                    factor,
                    continuation.first_factor(block.direct, gradient[block.place].reshape(block.shape), step),
                )
        return factor

    def restart(self) -> None:
        self.previous, self.streak, self.value = self.x, 0, math.inf

    def _terms(self, group: _Group, touched: bool = True) -> list[SmoothTerm]:
        return [term for term in self.problem.smooth if term.blocks.isdisjoint(group.blocks) != touched]

    def _value(self, x: Array, group: _Group) -> float:
        """Without the smooth terms that the group does not reach."""
        parts = self.problem.split(x)
        return self.problem.trial_value(x, self._terms(group)) + sum(
            e.at(e.shifted(parts))[0] for e in self.envelopes
        )

    def _gradient(self, x: Array, group: _Group) -> tuple[float, Array]:
        value, gradient = self.problem.smooth_gradient(x, self._terms(group), group.blocks)
        parts, totals = self.problem.split(x), self.problem.split(gradient)
        for envelope in self.envelopes:
            own, pull = envelope.at(envelope.shifted(parts))
            value += own
            for i in envelope.affine.parts.keys() & group.blocks:
                totals[i] += envelope.affine.parts[i].adjoint(pull)
        return value, gradient[group.place]

    def sweep(self) -> float:
        """Steps each group once. Returns the squared length of the step, in units of the objective."""
        self.sweeps += 1
        if self.sweeps % 10 == 0 and not all(term.is_quadratic for term in self.problem.smooth):
            self._measure()
        momentum = self.streak / (self.streak + 3)
        x, progress, overshoot, value = self.x.copy(), 0.0, 0.0, math.nan
        if not self.groups:
            self._eliminate(x)
        for group in self.groups:
            place = group.place
            x[place] += momentum * (self.x[place] - self.previous[place])
            ahead = x[place].copy()
            self._eliminate(x)
            force, value = self._step(group, x)
            progress += inner(force, ahead - x[place])
            overshoot += inner(force, x[place] - self.x[place])
        guarded = self.groups and not (self.problem.is_convex and math.isfinite(progress))
        if guarded:
            value += sum(
                t.at(self.problem.split(x)).value for t in self._terms(self.groups[-1], touched=False)
            )
            value += self.problem.direct_value(x)
            if momentum and not (value <= self.value + 1e-12 * abs(self.value) and math.isfinite(progress)):
                self.streak = 0
                return self.sweep()
        self.previous, self.x, self.value = self.x, x, value if guarded else math.inf
        self.streak = 0 if overshoot > 0 else self.streak + 1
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

        # Trying a longer step now and then lets the constant follow the curvature down.
        trial = group.constant * (0.7 if self.sweeps % 4 == 0 else 1.0)
        x[place], value, group.constant = backtrack(
            take_step,
            lambda _: self._value(x, group),
            lambda _: self._gradient(x, group),
            (origin, value, gradient),
            trial,
            metric,
        )
        return group.constant * metric * (origin - x[place]), value

    def update_multipliers(self, progress: float) -> float:
        """Updates them once the step is well below the gap, and stiffens the envelopes if the gap
        persists.
        """
        parts = self.problem.split(self.x)
        self.pulls = [envelope.at(envelope.shifted(parts))[1] for envelope in self.envelopes]
        pending = sum(
            envelope.pending(pull) for envelope, pull in zip(self.envelopes, self.pulls, strict=True)
        )
        self.sweeps_in_round += 1
        if progress > RELATIVE * pending and self.sweeps_in_round < LONGEST_ROUND:
            return pending
        stiffen = pending > SLOW * self.last_pending and self.sweeps_in_round < LONGEST_ROUND
        for envelope, pull in zip(self.envelopes, self.pulls, strict=True):
            envelope.multiplier, envelope.mu = pull, max(envelope.mu / 2, 1e-100) if stiffen else envelope.mu
        self.sweeps_in_round, self.last_pending = 0, pending
        self._measure()
        self.restart()
        return pending
