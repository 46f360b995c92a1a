from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import NONNEGATIVE, Range, ScalarAtom
from vsmodel.atoms.formula import copysign, inf, maximum, minimum, where


class Scad(ScalarAtom):
    name = "scad"
    definition = "lam|t| up to |t| = lam, then a parabola that levels off at |t| = a·lam"
    kind = "weakly convex, ρ = 1/(a − 1)"
    parameters = {"lam": NONNEGATIVE, "a": Range("above 1", lambda a: a > 1)}
    example = (0.8, 3.7)

    @staticmethod
    def value(t: Array, lam: Array, a: Array) -> Array:
        inside = minimum(abs(t), a * lam)
        return lam * inside - maximum(inside - lam, 0.0) ** 2 / (2 * (a - 1))

    @staticmethod
    def prox(v: Array, step: Array, lam: Array, a: Array) -> Array:
        size = abs(v)
        soft = maximum(size - step * lam, 0.0)
        gain = 1 / maximum(1 - step / (a - 1), 1e-30)
        gradual = where(soft <= lam, soft, minimum(size, lam + (soft - lam) * gain))
        # From step = a - 1 on, the parabola holds no minimiser, so the outer pieces compete.
        near = minimum(soft, lam)
        saving = step * lam * (lam * (a + 1) / 2 - near) - (near - size) ** 2 / 2
        abrupt = where(saving >= 0, near, size)
        return copysign(where(step < a - 1, gradual, abrupt), v)

    @staticmethod
    def local_minimisers(v: Array, step: Array, lam: Array, a: Array) -> tuple[Array, ...]:
        return copysign(maximum(abs(v) - step * lam, 0.0), v), v

    @staticmethod
    def derivative(t: Array, lam: Array, a: Array) -> Array:
        return copysign(minimum(lam, maximum(a * lam - abs(t), 0.0) / (a - 1)), t)

    @staticmethod
    def curvature(t: Array, lam: Array, a: Array) -> Numbers:
        return where(abs(t) < a * lam, where(t == 0, inf, where(abs(t) > lam, -1 / (a - 1), 0.0)), 0.0)

    @staticmethod
    def rho(lam: Array, a: Array) -> Numbers:
        return 1 / (a - 1)

    @staticmethod
    def slope(lam: Array, a: Array) -> Numbers:
        return lam
