from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import POSITIVE, ScalarAtom
from vsmodel.atoms.formula import copysign, inf, maximum, minimum, where


class CappedL1(ScalarAtom):
    name = "capped_l1"
    definition = "min(|t|, cap)"
    kind = "has a prox, not weakly convex"
    parameters = {"cap": POSITIVE}
    example = (1.2,)

    @staticmethod
    def value(t: Array, cap: Array) -> Array:
        return minimum(abs(t), cap)

    @staticmethod
    def prox(v: Array, step: Array, cap: Array) -> Array:
        soft = maximum(abs(v) - step, 0.0)
        return where(step * (cap - soft) >= (abs(v) - soft) ** 2 / 2, copysign(soft, v), v)

    @staticmethod
    def local_minimisers(v: Array, step: Array, cap: Array) -> tuple[Array, ...]:
        return copysign(maximum(abs(v) - step, 0.0), v), v

    @staticmethod
    def derivative(t: Array, cap: Array) -> Array:
        return where(abs(t) < cap, copysign(1.0, t), 0.0)

    @staticmethod
    def curvature(t: Array, cap: Array) -> Numbers:
        return where(t == 0, inf, 0.0)

    @staticmethod
    def rho(cap: Array) -> Numbers:
        return inf

    @staticmethod
    def slope(cap: Array) -> Numbers:
        return 1.0
