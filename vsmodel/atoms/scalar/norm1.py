from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import ScalarAtom
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.formula import copysign, inf, maximum, minimum, where


class Norm1(ScalarAtom):
    name = "norm1"
    definition = "|t|"
    kind = "convex"
    is_piecewise_linear = True

    @staticmethod
    def value(t: Array) -> Array:
        return abs(t)

    @staticmethod
    def prox(v: Array, step: Array) -> Array:
        return v - minimum(maximum(v, -step), step)

    @staticmethod
    def derivative(t: Array) -> Array:
        return copysign(1.0, t)

    @staticmethod
    def curvature(t: Array) -> Numbers:
        return where(t == 0, inf, 0.0)

    @staticmethod
    def rho() -> Numbers:
        return 0.0

    @staticmethod
    def slope() -> Numbers:
        return 1.0

    @staticmethod
    def conic(program: ConicProgram, t: Rows, weight: Numbers) -> None:
        program.add_cost(weight * program.above([t, -t]))
