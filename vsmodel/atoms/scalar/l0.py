from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import ScalarAtom
from vsmodel.atoms.formula import inf, where


class L0(ScalarAtom):
    name = "l0"
    definition = "1 where t ≠ 0"
    kind = "has a prox, not weakly convex"

    @staticmethod
    def value(t: Array) -> Array:
        return where(t != 0, 1.0, 0.0)

    @staticmethod
    def prox(v: Array, step: Array) -> Array:
        return where(v * v > 2 * step, v, 0.0)

    @staticmethod
    def local_minimisers(v: Array, step: Array) -> tuple[Array, ...]:
        return 0.0 * v, v

    @staticmethod
    def derivative(t: Array) -> Array:
        return 0.0 * t

    @staticmethod
    def curvature(t: Array) -> Numbers:
        return where(t == 0, inf, 0.0)

    @staticmethod
    def rho() -> Numbers:
        return inf

    @staticmethod
    def slope() -> Numbers:
        return inf
