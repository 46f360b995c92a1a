from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import ScalarAtom
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.formula import inf


class Square(ScalarAtom):
    name = "sum_squares"
    definition = "t²"
    kind = "convex, smooth"
    smooth = True

    @staticmethod
    def value(t: Array) -> Array:
        return t * t

    @staticmethod
    def prox(v: Array, step: Array) -> Array:
        return v / (1 + 2 * step)

    @staticmethod
    def derivative(t: Array) -> Array:
        return 2 * t

    @staticmethod
    def curvature(t: Array) -> Numbers:
        return 2.0

    @staticmethod
    def rho() -> Numbers:
        return 0.0

    @staticmethod
    def slope() -> Numbers:
        return inf

    @staticmethod
    def conic(program: ConicProgram, t: Rows, weight: Numbers) -> None:
        program.add_squares(weight, t)
