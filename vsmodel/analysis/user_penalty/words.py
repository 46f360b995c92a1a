"""Functions that generated source needs, written in the words that kernels know."""

from vsmodel.arrays import Array
from vsmodel.atoms.formula import arccos, copysign, cos, exp, log1p, maximum, minimum, sin, sqrt, tanh, where


def ieee(x: Array) -> Array:
    # An interpreted kernel is given Python floats, which raise where NumPy's give inf or NaN.
    return copysign(x, x)


def sign(x: Array) -> Array:
    return where(x == 0, 0.0, copysign(1.0, x))


def expm1(x: Array) -> Array:
    return tanh(x / 2) * (exp(x) + 1)


def atan(x: Array) -> Array:
    size = minimum(abs(x), 1e150)
    rough = arccos(1 / sqrt(1 + size * size))
    return copysign(rough + (size * cos(rough) - sin(rough)) / (cos(rough) + size * sin(rough)), x)


def sigmoid(x: Array) -> Array:
    return 1 / (1 + exp(-x))


def softplus(x: Array) -> Array:
    return maximum(x, 0.0) + log1p(exp(-abs(x)))


def unless_short(x: Array, c: Array, lo: Array) -> Array:
    """For 0 <= x <= lo, where arrays have a faster way than `where`."""
    return where(c > lo, c, x)


WORDS = (ieee, unless_short, sign, expm1, atan, sigmoid, softplus)
