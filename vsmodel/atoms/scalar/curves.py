"""Smooth convex functions as atoms, for the constraints that bound them. No kernel compiles these."""

import math

import numpy as np

from vsmodel.arrays import Array, Numbers, ratio, sigmoid, softplus
from vsmodel.atoms.base import ScalarAtom
from vsmodel.atoms.roots import positive_root

# Keeps the derivatives of a power finite at zero.
SMALLEST = 1e-100
# They start within a factor of two in the equation's value, from where so many reach rounding.
NEWTON_STEPS = 8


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


class Softplus(Curve):
    name = "softplus"
    value, derivative = staticmethod(softplus), staticmethod(sigmoid)

    @staticmethod
    def curvature(t: Array) -> Numbers:
        return sigmoid(t) * sigmoid(-t)

    @staticmethod
    def prox(v: Array, step: Array) -> Array:
        return v - positive_root(lambda fall: step * sigmoid(v - fall) - fall, step * sigmoid(v))


class Power(Curve):
    """max(t, 0)^p for p > 1, and its negative for 0 < p < 1, where t must be kept nonnegative."""

    name = "power"
    is_nonnegative = False

    @staticmethod
    def value(t: Array, p: float) -> Array:
        return np.sign(p - 1) * np.maximum(t, 0.0) ** p

    @staticmethod
    def derivative(t: Array, p: float) -> Array:
        return np.sign(p - 1) * p * np.maximum(t, 0.0 if p > 1 else SMALLEST) ** (p - 1)

    @staticmethod
    def curvature(t: Array, p: float) -> Numbers:
        return (t >= 0) * abs(p - 1) * p * np.maximum(t, SMALLEST) ** (p - 2)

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
        guess = np.abs(v) + step ** (1 / (2 - p))
        root = positive_root(lambda t: v - t - step * Power.derivative(t, p), guess)
        return np.where(step == 0, v, root)


EXPONENTIAL, SOFTPLUS, POWER = Exponential(), Softplus(), Power()
