"""What the unknowns that are updated in turn have in common, and the simplest of them, a bias."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vsmodel.arrays import (
    FLAT,
    Array,
    Numbers,
    collapse,
    inner,
    is_number,
    spread,
    varies,
    weighted_squares,
    weighted_sum,
)
from vsmodel.atoms.separable import Separable, box, concatenate
from vsmodel.operators.base import Operator
from vsmodel.operators.thin import tall_inner
from vsmodel.problem.factor_layout import Band, Layout
from vsmodel.problem.problem import Problem


def penalty_of(problem: Problem, layout: Layout) -> Separable | None:
    """The direct terms as one function of the factor, which pins its constants. None if atoms differ."""
    functions: list[Separable] = []
    ends = [0]
    for band in [*layout.bands, None]:
        if (first := band.rows.start if band else layout.shape[0]) > ends[-1]:
            constants = spread(layout.constants, layout.shape)[ends[-1] : first]
            functions, ends = [*functions, box(constants, constants)], [*ends, first]
        if band:
            own = (problem.blocks[band.block].entrywise or Separable()).rearranged(band.laid)
            own = replace(own, weight=own.weight / band.copies) if band.copies > 1 else own
            functions, ends = [*functions, _magnified(own, band.gain)], [*ends, band.rows.stop]
    joined = concatenate(functions, [(count, layout.shape[1]) for count in np.diff(ends).tolist()])
    return joined and joined.rearranged(lambda values: values.reshape(layout.shape))


def _magnified(function: Separable, gain: Numbers) -> Separable:
    """As a function of gain * x."""
    if is_number(gain, 1):
        return function
    ends = function.lower * gain, function.upper * gain
    scale = function.scale if function.is_constraint else function.scale / gain
    return replace(
        function, scale=scale, lower=collapse(np.minimum(*ends)), upper=collapse(np.maximum(*ends))
    )


class Part:
    """Its next update starts from `ahead`, which is where momentum has carried `value`."""

    def __init__(self, problem: Problem, layout: Layout, x: Array) -> None:
        self.problem, self.layout = problem, layout
        self.value = self.ahead = layout.laid(problem.split(x), rest=layout.constants)
        self.ridge: Numbers = 0.0
        self.linear_target: Numbers = 0.0
        ridges = [term for term in problem.smooth if term.is_entrywise and term.squared_distance]
        if ridges or problem.linear is not None:
            slopes = problem.split(-problem.smooth_gradient(np.zeros(problem.size), ridges)[1])
            self.ridge = collapse(layout.laid(problem.least_curvatures, -2))
            self.linear_target = collapse(layout.laid(slopes, -1))
        penalty = penalty_of(problem, layout)
        assert penalty is not None
        self.penalty, self.overshoot = penalty, 0.0
        self._gram: tuple[Array, Array] | None = None

    def gram_of(self, point: Array) -> Array:
        """Of its rows. The last is remembered, since no point is changed in place."""
        if self._gram is None or self._gram[0] is not point:
            self._gram = point, tall_inner(point.T, point.T)
        return self._gram[1]

    def write(self, value: Array, blocks: Sequence[Array]) -> None:
        self.layout.write(value, blocks)
        for band in self.layout.bands:
            # Undoing the gain may round an entry past its bound.
            if not is_number(band.gain, 1) and (own := self.problem.blocks[band.block].entrywise):
                np.clip(blocks[band.block], own.lower, own.upper, out=blocks[band.block])

    def _advance(self, new: Array, momentum: float, curvature: float) -> None:
        move = new - self.value
        self.squared_move = inner(move, move)
        lead = 0.0 if self.ahead is self.value else inner(self.ahead - self.value, move)
        self.overshoot = (lead - self.squared_move) * curvature
        self.value = self.ahead = new
        if momentum:
            move *= momentum
            move += new
            self.ahead = (
                move.clip(self.penalty.lower, self.penalty.upper, move) if self.penalty.bounded else move
            )

    def weigh(self, weights: Numbers) -> None:
        """Sets the residuals' weights, where they may differ by entry."""

    def rest_at(self, value: Array) -> None:
        self.value = self.ahead = value

    def own_terms(self, at: Array) -> float:
        ridge = 0.0 if is_number(self.ridge, 0) else weighted_squares(self.ridge, at) / 2
        linear = 0.0 if is_number(self.linear_target, 0) else weighted_sum(self.linear_target, at)
        return self.penalty.value(at) + ridge - linear


class Bias(Part):
    """An unknown that adds one of its entries to each residual. It is held as one row."""

    def __init__(self, problem: Problem, i: int, operator: Operator, weights: Numbers, x: Array) -> None:
        block = problem.blocks[i]
        super().__init__(problem, Layout((1, block.size), [Band(i, block.shape, slice(0, 1))]), x)
        self.operator = operator
        self.weigh(weights)

    def weigh(self, weights: Numbers) -> None:
        squares = self.operator.squared_adjoint(spread(weights, self.operator.out_shape))
        self.weights, self.curvature = weights, spread(squares, self.operator.in_shape).reshape(1, -1)

    def effect(self, values: Array) -> Array:
        return self.operator.apply(values.reshape(self.operator.in_shape))

    def update(self, residual: Array, momentum: float) -> None:
        """The residual comes with this bias at `ahead`, and is left with it at its new `value`."""
        before, weights, adjoint = self.ahead, self.weights, self.operator.adjoint
        slope = np.ravel(adjoint(weights * residual) if varies(weights) else weights * adjoint(residual))
        step = 1 / (self.curvature + self.ridge + FLAT)
        new = self.penalty.prox(before - step * (slope + self.ridge * before - self.linear_target), step)
        self._advance(new, momentum, float(np.mean(self.curvature)))
        residual += self.effect(self.value - before)
