"""Smooth convex functions as atoms, for the constraints that bound them. No kernel compiles these."""

import math

import numpy as np

from vsmodel.arrays import Array, Numbers, ratio, sigmoid, softplus
from vsmodel.atoms.base import ScalarAtom
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.roots import positive_root

# Keeps the derivatives of a power finite at zero.
SMALLEST = 1e-100
# They start within a factor of two in the equation's value, from where so many reach rounding.
NEWTON_STEPS = 8


def _least(p: float) -> float:
    return SMALLEST ** (1 / max(1 - p, 1))


class Curve(ScalarAtom):
    smooth = True
    even = False

    @staticmethod
    def rho(*params: Numbers) -> Numbers:
        return 0.0

    @staticmethod
    def slope(*params: Numbers) -> Numbers:
        return math.inf


class Exponential(Curve):
    name = "exp"
    value = derivative = curvature = staticmethod(np.exp)

    @staticmethod
    def prox(v: Array, step: Array) -> Array:
        from scipy.special import wrightomega

        with np.errstate(divide="ignore"):
            return v - wrightomega(v + np.log(step))

    @staticmethod
    def conic(program: ConicProgram, t: Rows, weight: Numbers) -> None:
        program.add_cost(weight * program.exponentials(t))


class Softplus(Curve):
    name = "softplus"
    value, derivative = staticmethod(softplus), staticmethod(sigmoid)

    @staticmethod
    def curvature(t: Array) -> Numbers:
        return sigmoid(t) * sigmoid(-t)

    @staticmethod
    def prox(v: Array, step: Array) -> Array:
        return v - positive_root(lambda fall: step * sigmoid(v - fall) - fall, step * sigmoid(v))

    @staticmethod
    def conic(program: ConicProgram, t: Rows, weight: Numbers) -> None:
        bound = program.variables(t.size)
        program.nonnegative.append(1.0 - program.exponentials(t - bound) - program.exponentials(-bound))
        program.add_cost(weight * bound)


class Power(Curve):
    """max(t, 0)^p for p > 1. For other p, t must be kept nonnegative, and between 0 and 1 it is negated."""

    name = "power"
    is_nonnegative = False

    @staticmethod
    def value(t: Array, p: float) -> Array:
        return np.sign(p * (p - 1)) * np.maximum(t, 0.0 if p > 0 else _least(p)) ** p

    @staticmethod
    def derivative(t: Array, p: float) -> Array:
        return np.sign(p - 1) * abs(p) * np.maximum(t, 0.0 if p > 1 else _least(p)) ** (p - 1)

    @staticmethod
    def curvature(t: Array, p: float) -> Numbers:
        return (t >= 0) * abs((p - 1) * p) * np.maximum(t, _least(p)) ** (p - 2)

    @staticmethod
    def prox(v: Array, step: Array, p: float) -> Array:
        if p > 1:
            # Newton's method on log t, from above. The equation is convex in it, so it never overshoots.
            target, gain = np.maximum(v, SMALLEST), np.maximum(step * p, SMALLEST)
            with np.errstate(over="ignore"):
                t = np.minimum(target, (target / gain) ** (1 / (p - 1)))
            for _ in range(NEWTON_STEPS):
                pull = gain * t ** (p - 1)
                t = t * np.exp(np.minimum(ratio(target - t - pull, t + (p - 1) * pull), 0.0))
            return np.where((v <= 0) | (step == 0), v, t)
        # Likewise for y = min(t, t - v), in own log y + other log(y + |v|) = log(step |p|).
        own, other = np.where(v < 0, 1 - p, 1.0), np.where(v < 0, 1.0, 1 - p)
        size, target = np.log(np.maximum(np.abs(v), 1e-300)), np.log(np.maximum(step * abs(p), 1e-300))
        y = np.minimum(target / (2 - p), (target - other * size) / own)
        for _ in range(NEWTON_STEPS):
            both = np.logaddexp(y, size)
            y = y - (own * y + other * both - target) / (own + other * np.exp(y - both))
        return np.where(step == 0, v, np.exp(y) + np.maximum(v, 0.0))

    @staticmethod
    def conic(program: ConicProgram, t: Rows, weight: Numbers, p: float) -> None:
        bound, one = program.variables(t.size), Rows.nothing(t.size) + 1.0
        if p > 1:
            program.add_triples(bound, one, program.above([t, 0.0 * t]), 1 / p)
        elif p > 0:
            program.add_triples(t, one, bound, p)
        else:
            program.add_triples(bound, t, one, 1 / (1 - p))
        program.add_cost(np.sign(p * (p - 1)) * weight * bound)


EXPONENTIAL, SOFTPLUS, POWER = Exponential(), Softplus(), Power()
