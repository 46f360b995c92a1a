"""The method of multipliers with semismooth Newton steps: slow iterations, few of them, blind to
conditioning.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vsmodel.arrays import EPSILON, Array, inner, ratio, rms, varies
from vsmodel.operators.affine import Affine
from vsmodel.operators.algebra import Scale
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import Scales
from vsmodel.solvers.auto.newton.systems import NewtonSystem
from vsmodel.solvers.protocol import Iterate, Iterates, Run
from vsmodel.solvers.steps.multipliers import Envelope

MOST_STEPS = 3000
MOST_STEPS_PER_ROUND = 60
PATIENCE = 25
MOST_DAMPING = 1e-4


def newton(problem: Problem, start: Iterate, run: Run) -> Iterates:
    method = _Newton(problem, start, run)
    best, idle, steps_in_round = math.inf, 0, 0
    lowest = math.inf
    for _ in range(MOST_STEPS):
        solved = method.step()
        steps_in_round += 1
        if method.envelopes and not solved and steps_in_round < MOST_STEPS_PER_ROUND:
            yield method.iterate(check=False)
            continue
        certificate = yield method.iterate(check=True)
        assert certificate is not None
        falling = not method.envelopes and certificate.objective < lowest - 1e-12 * certificate.energy
        idle = 0 if certificate.residual < 0.9 * best or falling else idle + 1
        best, lowest = min(best, certificate.residual), min(lowest, certificate.objective)
        if idle >= PATIENCE or certificate.residual == 0:
            return
        method.update_multipliers(steps_in_round)
        steps_in_round = 0


def newton_on_support(problem: Problem, start: Iterate, run: Run) -> Iterates:
    """For l0 and its kin: once other steps have chosen the zeros, what is left is weakly convex."""
    blocks = [
        replace(block, direct=block.direct.on_support(part))
        if block.direct and block.direct.rho == math.inf
        else block
        for block, part in zip(problem.blocks, problem.split(start.x), strict=True)
    ]
    restricted = replace(problem, blocks=blocks)
    if restricted.is_weakly_convex:
        yield from newton(restricted, start, run)


class _Newton:
    def __init__(self, problem: Problem, start: Iterate, run: Run) -> None:
        self.problem, self.run, self.x = problem, run, start.x.copy()
        scales = Scales(problem, self.x)
        self.envelopes = [
            Envelope(
                t.function,
                t.affine,
                scales.smoothing(t.function, t.affine, t.function.is_constraint),
                p.copy(),
            )
            for t, p in zip(problem.composite, start.multipliers, strict=True)
        ]
        self.direct = self._smooth_direct_terms(scales, start)
        self.first_mu = [envelope.mu for envelope in self.envelopes]
        self.first_pull = [rms(e.affine.row_sizes(scales.parts) / np.sqrt(e.mu)) for e in self.envelopes]
        self.gaps = [math.inf] * len(self.envelopes)
        self.system = NewtonSystem(
            problem, [envelope.affine for envelope in self.envelopes], scales.metric, run
        )
        self.damping = 1e-4
        self._evaluate()

    def _smooth_direct_terms(self, scales: Scales, start: Iterate) -> dict[int, int]:
        """Adds an envelope for each direct term, and returns its position by block."""
        problem, positions = self.problem, {}
        gradients = problem.split(problem.smooth_gradient(self.x)[1])
        for term, multiplier in zip(problem.composite, start.multipliers, strict=True):
            term.affine.add_adjoint(multiplier, gradients)
        for i, (block, part) in enumerate(zip(problem.blocks, problem.split(self.x), strict=True)):
            if block.direct:
                identity = Affine({i: Scale(1.0, block.shape)}, 0.0, block.shape)
                mu = scales.smoothing(block.direct, identity, by_entry=True)
                # At a solution this recovers the direct term's multiplier, so a warm start stays put.
                guess = block.direct.envelope(part - mu * gradients[i], mu)[1] if self.run.warm else 0 * part
                positions[i] = len(self.envelopes)
                self.envelopes.append(Envelope(block.direct, identity, mu, guess))
        return positions

    def _evaluate(self) -> None:
        parts = self.problem.split(self.x)
        self.value, self.gradient = self.problem.smooth_gradient(self.x)
        self.magnitude = abs(self.value)
        totals = self.problem.split(self.gradient)
        self.shifted = [envelope.shifted(parts) for envelope in self.envelopes]
        self.pulls = []
        for envelope, shifted in zip(self.envelopes, self.shifted, strict=True):
            value, pull = envelope.at(shifted)
            envelope.affine.add_adjoint(pull, totals)
            self.value, self.magnitude = self.value + value, self.magnitude + abs(value)
            self.pulls.append(pull)

    def iterate(self, check: bool) -> Iterate:
        """Directly proxed blocks are reported through their prox, for exact zeros and bounds."""
        x = self.x.copy()
        parts = self.problem.split(x)
        for i, k in self.direct.items():
            parts[i][...] = self.envelopes[k].function.prox(self.shifted[k], self.envelopes[k].mu)
        return Iterate(x, self.pulls[: len(self.problem.composite)], check=check, settled=check)

    def step(self) -> bool:
        """One damped Newton step. True once the multipliers are the larger source of error."""
        direction = self.system.solve(self.x, self.envelopes, self.shifted, -self.gradient, self.damping)
        promised = -inner(self.gradient, direction)
        if not promised > 0:
            return True
        length = _line_search(self._along(direction), self.value, -promised, 1e-13 * self.magnitude)
        if length > 0.5:
            self.damping = max(self.damping / (10 * max(length, 1.0)), 1e-40)
        elif length < 0.05:
            self.damping = min(self.damping * 4, MOST_DAMPING) if length else max(self.damping * 100, 1e-8)
        moved = self.x + length * direction
        stuck = bool(np.all(np.abs(moved - self.x) <= 4 * EPSILON * np.abs(self.x)))
        self.x = moved
        self._evaluate()
        pending = sum(
            envelope.pending(pull) for envelope, pull in zip(self.envelopes, self.pulls, strict=True)
        )
        return stuck or (0.5 < length < 2 and promised <= max(0.1 * pending, 1e-22 * self.magnitude))

    def _along(self, direction: Array) -> Callable[[float], tuple[float, float]]:
        """The value and slope on a line. Affine maps are applied once, not once per trial."""
        problem = self.problem
        parts, moves = problem.split(self.x), problem.split(direction)
        losses = [
            (term, term.affine(parts), term.affine.linear(moves)) for term in problem.smooth if term.affine
        ]
        others = [term for term in problem.smooth if term.affine is None]
        smoothed = [
            (e, shifted, e.affine.linear(moves))
            for e, shifted in zip(self.envelopes, self.shifted, strict=True)
        ]

        def evaluate(length: float) -> tuple[float, float]:
            value, gradient = problem.smooth_gradient(self.x + length * direction, others)
            slope = inner(gradient, direction)
            pieces = [(term.loss_and_slope(z + length * dz), dz) for term, z, dz in losses]
            pieces += [(envelope.at(z + length * dz), dz) for envelope, z, dz in smoothed]
            return value + sum(piece[0] for piece, _ in pieces), slope + sum(
                inner(piece[1], dz) for piece, dz in pieces
            )

        return evaluate

    def update_multipliers(self, steps_taken: int) -> None:
        """Also stiffens each envelope whose gap closes slowly, as far as Newton and rounding allow."""
        parts = self.problem.split(self.x)
        factor = 5.0 if steps_taken <= 6 else 2.0 if steps_taken < 25 else 1.0
        for k, (envelope, pull) in enumerate(zip(self.envelopes, self.pulls, strict=True)):
            gap = rms((pull - envelope.multiplier) * envelope.mu / np.sqrt(self.first_mu[k]))
            envelope.multiplier = pull
            if gap > 0.05 * self.gaps[k]:
                envelope.mu = np.minimum(
                    envelope.mu, np.maximum(envelope.mu / factor, self._least_mu(k, parts))
                )
            self.gaps[k] = gap
        self._evaluate()

    def _least_mu(self, k: int, parts: list[Array]) -> Array:
        """Below it, rounding in the envelope's argument would show in the multiplier."""
        envelope, first = self.envelopes[k], self.first_mu[k]
        sizes, pull = envelope.affine.row_sizes(parts), envelope.multiplier
        usual = max(rms(pull * np.sqrt(first)), 1e-6 * self.first_pull[k]) / np.sqrt(first)
        sizes, usual = (sizes, np.maximum(usual, np.abs(pull))) if varies(first) else (rms(sizes), usual)
        return np.maximum(
            ratio(100 * EPSILON * sizes, max(min(self.run.tol, 1e-7), 1e-13) * usual), 1e-16 * first
        )


def _line_search(
    evaluate: Callable[[float], tuple[float, float]], value: float, slope: float, noise: float
) -> float:
    """A nearly exact step. It relies on slopes, which stay informative after values drown in rounding."""
    low, low_slope, high, high_slope = 0.0, slope, math.inf, math.nan
    length, last_side = 1.0, 0
    for _ in range(60):
        trial_value, trial_slope = evaluate(length)
        descends = trial_value <= value + 1e-4 * length * slope + noise and math.isfinite(trial_slope)
        if descends and abs(trial_slope) <= 0.1 * abs(slope):
            return length
        side = -1 if descends and trial_slope < 0 else 1
        # Halving the other end's slope keeps false position from creeping.
        if side < 0:
            low, low_slope, high_slope = length, trial_slope, high_slope / (2 if last_side < 0 else 1)
        else:
            high, high_slope, low_slope = length, trial_slope, low_slope / (2 if last_side > 0 else 1)
        last_side = side
        if high == math.inf:
            if length >= 64:
                break
            length *= 2 if length == 1 else 4
        elif high - low <= 1e-3 * high:
            break
        elif 0 < high_slope < math.inf:
            share = low_slope / (low_slope - high_slope)
            length = low + min(max(share, 0.05), 0.95) * (high - low)
        else:
            length = low + (0.5 if low else 0.2) * (high - low)
    return low
