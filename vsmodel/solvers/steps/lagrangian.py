"""The augmented Lagrangian, with an envelope for every nonsmooth term, at a point that moves.

It is differentiable, and for a convex problem its minimum is a lower bound whatever the multipliers are.
"""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, inner
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import Scales
from vsmodel.problem.tape import Trace
from vsmodel.solvers.protocol import Iterate
from vsmodel.solvers.steps.multipliers import Envelope


class Lagrangian:
    """Arguments of affine maps are updated along each step, and computed afresh only with the multipliers.

    Their rounding is then a fixed change of the offsets, which large data would otherwise turn into noise.
    """

    def __init__(self, problem: Problem, start: Iterate, warm: bool, softness: float = 1.0) -> None:
        """`softness` multiplies each envelope's natural parameter."""
        self.problem, self.x = problem, start.x.copy()
        scales = Scales(problem, self.x)
        self.metric, self.sizes = scales.metric, scales.sizes
        self.envelopes = []
        gradients = problem.split(problem.smooth_gradient(self.x)[1] if warm else np.zeros(problem.size))
        for term, multiplier in zip(problem.composite, start.multipliers, strict=True):
            mu = scales.smoothing(term.function, term.affine, term.function.is_constraint)
            self.envelopes.append(
                Envelope(term.function, term.affine, mu, np.array(multiplier), scales, softness)
            )
            if warm:
                term.affine.add_adjoint(multiplier, gradients)
        # The envelope of each block's direct term. At a solution its multiplier balances the gradient.
        self.direct: dict[int, Envelope] = {}
        for i, (block, part) in enumerate(zip(problem.blocks, problem.split(self.x), strict=True)):
            if block.direct:
                mu = scales.smoothing(block.direct, problem.identities[i], by_entry=True)
                self.direct[i] = Envelope(
                    block.direct, problem.identities[i], mu, -gradients[i], scales, softness
                )
                self.direct[i].multiplier = self.direct[i].at(part, exact=True)[1] * warm
        self.envelopes += self.direct.values()
        self._maps = [term.affine for term in problem.smooth] + [e.affine for e in self.envelopes]
        self.move_to(self.x)

    def move_to(self, x: Array) -> None:
        self.x, parts = x, self.problem.split(x)
        self._arguments = [m(parts) if m else None for m in self._maps]
        self._evaluate()

    def _evaluate(self) -> None:
        problem, count = self.problem, len(self.problem.smooth)
        self.value, self.gradient = problem.smooth_gradient(self.x, [])
        self.magnitude = abs(self.value)
        parts, totals = problem.split(self.x), problem.split(self.gradient)
        self.traces = [Trace(t, parts, z) for t, z in zip(problem.smooth, self._arguments, strict=False)]
        self.arguments = [z for z in self._arguments[count:] if z is not None]
        values, self.slopes = [], []
        for trace in self.traces:
            trace.add_adjoint(trace.slope, totals)
            values.append(trace.value)
        for envelope, z in zip(self.envelopes, self.arguments, strict=True):
            value, slope = envelope.at(z, exact=True)
            envelope.affine.add_adjoint(slope, totals)
            values.append(value)
            self.slopes.append(slope)
        self.value += sum(values)
        self.magnitude += sum(map(abs, values))

    @property
    def pending(self) -> float:
        return sum(e.pending(slope) for e, slope in zip(self.envelopes, self.slopes, strict=True))

    def aim(self, direction: Array) -> None:
        """Sets the line of `along` and `advance`. The maps are applied once, not once per trial."""
        moves = self.problem.split(direction)
        self._direction, self._changes = direction, [m.linear(moves) if m else None for m in self._maps]
        # Along a line, the quadratic forms add up to a parabola: its value, slope and curvature.
        self._parabola = np.zeros(3)
        for trace in self.traces:
            if trace.term.affine is None and trace.term.is_quadratic:
                self._parabola += trace.value, *trace.derivatives_along(moves)

    def _arguments_at(self, length: float) -> list[Array | None]:
        pairs = zip(self._arguments, self._changes, strict=True)
        return [None if z is None or dz is None else z + length * dz for z, dz in pairs]

    def along(self, length: float) -> tuple[float, float]:
        """The value and the slope."""
        problem = self.problem
        nonlinear = [term for term in problem.smooth if term.affine is None and not term.is_quadratic]
        value, gradient = problem.smooth_gradient(self.x + length * self._direction, nonlinear)
        at_zero, first, second = self._parabola.tolist()
        value += at_zero + length * (first + length * second / 2)
        slope = inner(gradient, self._direction) + first + length * second
        functions = [term.loss_and_slope for term in problem.smooth] + [e.at for e in self.envelopes]
        for function, z, dz in zip(functions, self._arguments_at(length), self._changes, strict=True):
            if z is not None and dz is not None:
                own, derivative = function(z)
                value, slope = value + own, slope + inner(derivative, dz)
        return value, slope

    def advance(self, length: float) -> None:
        self.x, self._arguments = self.x + length * self._direction, self._arguments_at(length)
        self._evaluate()

    def update_multipliers(self, wanted_rate: float, stiffening: float) -> None:
        parts = self.problem.split(self.x)
        for envelope, slope in zip(self.envelopes, self.slopes, strict=True):
            envelope.update(slope, parts, wanted_rate, stiffening)
        self.move_to(self.x)

    def snapped(self, x: Array) -> Array:
        """With each directly proxed block replaced by its prox, for exact zeros and bounds."""
        x = x.copy()
        parts = self.problem.split(x)
        for i, envelope in self.direct.items():
            parts[i][...] = envelope.nearest(parts[i])
        return x

    def iterate(self) -> Iterate:
        return Iterate(self.snapped(self.x), self.slopes[: len(self.problem.composite)])
