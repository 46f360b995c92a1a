"""Evaluates branches with a bound on their rounding error, so that noise is never taken for a sign."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from vsmodel.analysis.user_penalty.branches import Expression, as_formula, degree, t
from vsmodel.analysis.user_penalty.formula import Parameters
from vsmodel.analysis.user_penalty.words import sigmoid, softplus
from vsmodel.arrays import EPSILON, Array, Numbers, add_up

_NUMERIC: dict[str, Any] = {
    **{f.__name__: f for f in (np.exp, np.expm1, np.log, np.log1p, np.sin, np.cos, np.tanh)},
    **{"atan": np.arctan, "sigmoid": sigmoid, "softplus": softplus, "^": np.power},
}
SAFETY = 8
# Numbers this small may have lost digits to underflow.
_EXACT = np.zeros(())
_UNDERFLOW = 1e-300


class Rounded(NamedTuple):
    value: Array
    error: Array

    @property
    def clean(self) -> Array:
        """The value, or zero where it could be rounding alone."""
        noise = (np.abs(self.value) <= SAFETY * self.error) & np.isfinite(self.value)
        return np.where(noise, 0.0, self.value)

    def minus(self, other: Rounded) -> Array:
        gap = Rounded(self.value - other.value, self.error + other.error).clean
        return np.where(self.value == other.value, 0.0, gap)


def evaluate(expression: Expression, at: Array, parameters: Parameters) -> Rounded:
    known = {t: Rounded(at, 4 * EPSILON * np.abs(at))}

    def visit(node: Expression) -> Rounded:
        if node not in known:
            if node.args:
                value, error = _combine(node, [visit(operand) for operand in node.args])
            else:
                kind, leaf = as_formula(node)
                value, error = np.asarray(parameters[leaf] if kind == "parameter" else leaf, float), _EXACT
            known[node] = Rounded(value, error + EPSILON * np.abs(value) + _UNDERFLOW)
        return known[node]

    value, error = visit(expression)
    shape = np.broadcast_shapes(np.shape(at), np.shape(value))
    return Rounded(np.broadcast_to(value, shape), np.broadcast_to(error, shape))


def _combine(node: Expression, parts: list[Rounded]) -> tuple[Array, Array]:
    value, error = parts[0]
    if node.is_Add:
        return add_up(part.value for part in parts), add_up(part.error for part in parts)
    if node.is_Mul:
        for factor, doubt in parts[1:]:
            value, error = value * factor, error * (np.abs(factor) + doubt) + np.abs(value) * doubt
        return value, error
    function, rest = _NUMERIC["^" if node.is_Pow else node.word], [part.value for part in parts[1:]]
    result = function(value, *rest)
    above, below = (np.abs(function(value + shift, *rest) - result) for shift in (error, -error))
    # What has overflowed and is then divided by looks like zero, but could be anything beside it.
    return result, np.where(np.isinf(value) & (result == 0) & node.is_Pow, np.inf, np.fmax(above, below))


def limit(expression: Expression, end: Array, other: Array, parameters: Parameters) -> Rounded:
    """The limit at one end of a piece, from the side of its other end."""
    if np.isinf(end[0]):
        if degree(expression) == 0:
            return evaluate(expression, other, parameters)
        ladder = other + np.sign(end) * np.maximum(np.abs(other), 1.0) * _powers(-9, -3, 0, 1, 2, 9, 20, 40)
        return _extrapolate(evaluate(expression, ladder, parameters))
    direct = evaluate(expression, end, parameters)
    certain = np.isinf(direct.value) | (np.abs(direct.value) > SAFETY * direct.error)
    if degree(expression) < math.inf or certain.all():
        return direct
    room = np.minimum(np.abs(other - end), np.where(end == 0, 1.0, np.abs(end)))
    offsets = room * np.where(end == 0, _powers(-9, -30, -60), _powers(-6, -9, -12))
    near = _extrapolate(evaluate(expression, end + np.sign(other - end) * offsets, parameters))
    usable = certain | (np.isfinite(direct.value + direct.error) & ~np.isinf(near.value))
    return Rounded(np.where(usable, direct.value, near.value), np.where(usable, direct.error, near.error))


def _powers(*exponents: int) -> Array:
    return 10.0 ** np.array(exponents)[:, None]


def _extrapolate(ladder: Rounded) -> Rounded:
    """The last defined value, or infinity if the values still grow there."""
    last: Numbers = np.nan
    before: Numbers = np.nan
    error: Numbers = 0.0
    for value, doubt in zip(ladder.clean, ladder.error, strict=True):
        defined = np.isinf(value) | np.isfinite(value + doubt)
        before, last = np.where(defined, last, before), np.where(defined, value, last)
        error = np.where(defined, doubt, error)
    grows = (np.abs(last) > 1.01 * np.abs(before)) & (before != 0)
    drift = np.nan_to_num(np.minimum(np.abs(last - before), np.abs(last)))
    return Rounded(np.where(grows, last * np.inf, last), error + drift)
