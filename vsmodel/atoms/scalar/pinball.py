from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import Range, ScalarAtom
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.formula import inf, maximum, minimum, where


class Pinball(ScalarAtom):
    name = "pinball"
    definition = "max(q t, (q − 1) t)"
    kind = "convex"
    parameters = {"q": Range("between 0 and 1", lambda q: (q >= 0) & (q <= 1))}
    even = False
    is_piecewise_linear = True
    example = (0.8,)

    @staticmethod
    def value(t: Array, q: Array) -> Array:
        return maximum(q * t, (q - 1) * t)

    @staticmethod
    def prox(v: Array, step: Array, q: Array) -> Array:
        return v - minimum(maximum(v, step * (q - 1)), step * q)

    @staticmethod
    def derivative(t: Array, q: Array) -> Array:
        return where(t < 0, q - 1, q)

    @staticmethod
    def curvature(t: Array, q: Array) -> Numbers:
        return where(t == 0, inf, 0.0)

    @staticmethod
    def rho(q: Array) -> Numbers:
        return 0.0

    @staticmethod
    def slope(q: Array) -> Numbers:
        return maximum(q, 1 - q)

    @staticmethod
    def conic(program: ConicProgram, t: Rows, weight: Numbers, q: Numbers) -> None:
        program.add_cost(weight * program.above([q * t, (q - 1) * t]))
