"""The square of the positive part, as in a squared hinge. It is a smooth term, which this gives a prox."""

from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import ScalarAtom
from vsmodel.atoms.formula import inf, maximum, minimum, where


class HalfSquare(ScalarAtom):
    name = "half_square"
    smooth = True
    even = False

    @staticmethod
    def value(t: Array) -> Array:
        return maximum(t, 0.0) ** 2

    @staticmethod
    def prox(v: Array, step: Array) -> Array:
        return minimum(v, v / (1 + 2 * step))

    @staticmethod
    def derivative(t: Array) -> Array:
        return 2 * maximum(t, 0.0)

    @staticmethod
    def curvature(t: Array) -> Numbers:
        return where(t > 0, 2.0, 0.0)

    @staticmethod
    def rho() -> Numbers:
        return 0.0

    @staticmethod
    def slope() -> Numbers:
        return inf


HALF_SQUARE = HalfSquare()
