from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import ScalarAtom


class Zero(ScalarAtom):
    """No penalty. With bounds it makes a box."""

    name = "zero"

    @staticmethod
    def value(t: Array) -> Array:
        return 0.0 * t

    @staticmethod
    def prox(v: Array, step: Array) -> Array:
        return v

    @staticmethod
    def derivative(t: Array) -> Array:
        return 0.0 * t

    @staticmethod
    def curvature(t: Array) -> Numbers:
        return 0.0

    @staticmethod
    def rho() -> Numbers:
        return 0.0

    @staticmethod
    def slope() -> Numbers:
        return 0.0


ZERO = Zero()
