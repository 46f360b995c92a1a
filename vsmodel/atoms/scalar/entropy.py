import math

from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import ScalarAtom
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.formula import exp, inf, log, maximum, minimum, where


class Entropy(ScalarAtom):
    """t log t - t, which is zero at zero. The term that holds it keeps t nonnegative, by a bound."""

    name = "negentropy"
    even = is_nonnegative = False
    interior = 1.0

    @staticmethod
    def value(t: Array) -> Array:
        value = log(maximum(t, 1e-300))
        value -= 1
        value *= maximum(t, 0.0)
        return value

    @staticmethod
    def prox(v: Array, step: Array) -> Array:
        # t / step is the root of w + log w = a. From this start, three Newton steps and a last one that
        # squares the error again reach rounding. Far below zero the root is exp(a).
        unit = maximum(step, 1e-300)
        a = minimum(maximum(v, -1e300 * minimum(unit, 1.0)), 1e300 * minimum(unit, 1.0)) / unit - log(unit)
        b = maximum(a, -40.0)
        w = maximum(b, 0.0) + log(1 + exp(-abs(b))) + 1e-18
        w = w * (1 - log(1 + w) / (2 + w))
        for _ in range(4):
            w = w / (1 + w) * (1 + b - log(w))
        return where(step > 0, unit * where(a < -30, exp(minimum(a, 0.0) - w), w), v)

    @staticmethod
    def derivative(t: Array) -> Array:
        return log(maximum(t, 1e-300))

    inverse_derivative = staticmethod(exp)

    @staticmethod
    def curvature(t: Array) -> Numbers:
        return where(t > 1e-200, 1 / maximum(t, 1e-200), inf)

    @staticmethod
    def rho() -> Numbers:
        return 0.0

    @staticmethod
    def slope() -> Numbers:
        return inf

    @staticmethod
    def conic(program: ConicProgram, t: Rows, weight: Numbers) -> None:
        program.add_cost(weight * program.relative_entropies(t, Rows.nothing(t.size) + math.e))


ENTROPY = Entropy()
