from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import ScalarAtom
from vsmodel.atoms.formula import arccos, copysign, cos, inf, maximum, minimum, pi, sqrt, where


class LHalf(ScalarAtom):
    name = "lhalf"
    definition = "√|t|"
    kind = "has a prox, not weakly convex"

    @staticmethod
    def value(t: Array) -> Array:
        return sqrt(abs(t))

    @staticmethod
    def prox(v: Array, step: Array) -> Array:
        # The stationarity condition is a cubic in sqrt|t|, solved by its trigonometric form.
        angle = arccos(minimum(step / 4 * (3 / maximum(abs(v), 1e-100)) ** 1.5, 1.0))
        root = 2 / 3 * v * (1 + cos(2 / 3 * (pi - angle)))
        return where(abs(v) > 1.5 * step ** (2 / 3), root, 0.0)

    @staticmethod
    def local_minimisers(v: Array, step: Array) -> tuple[Array, ...]:
        angle = arccos(minimum(step / 4 * (3 / maximum(abs(v), 1e-100)) ** 1.5, 1.0))
        return 0.0 * v, 2 / 3 * v * (1 + cos(2 / 3 * (pi - angle)))

    @staticmethod
    def derivative(t: Array) -> Array:
        return copysign(0.5 / sqrt(maximum(abs(t), 1e-100)), t)

    @staticmethod
    def curvature(t: Array) -> Numbers:
        return where(t == 0, inf, -0.25 / maximum(abs(t), 1e-100) ** 1.5)

    @staticmethod
    def rho() -> Numbers:
        return inf

    @staticmethod
    def slope() -> Numbers:
        return inf
