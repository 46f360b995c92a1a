from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import ScalarAtom
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.formula import inf, maximum, minimum, where


class Hinge(ScalarAtom):
    name = "hinge"
    definition = "max(0, 1 − t)"
    kind = "convex"
    even = False
    is_piecewise_linear, kink = True, 1.0

    @staticmethod
    def value(t: Array) -> Array:
        return maximum(1 - t, 0.0)

    @staticmethod
    def prox(v: Array, step: Array) -> Array:
        return maximum(v, minimum(v + step, 1.0))

    @staticmethod
    def derivative(t: Array) -> Array:
        return where(t < 1, -1.0, 0.0)

    @staticmethod
    def curvature(t: Array) -> Numbers:
        return where(t == 1, inf, 0.0)

    @staticmethod
    def rho() -> Numbers:
        return 0.0

    @staticmethod
    def slope() -> Numbers:
        return 1.0

    @staticmethod
    def conic(program: ConicProgram, t: Rows, weight: Numbers) -> None:
        program.add_cost(weight * program.above([1 - t, 0 * t]))
