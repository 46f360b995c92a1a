from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import NONNEGATIVE, POSITIVE, ScalarAtom
from vsmodel.atoms.formula import copysign, inf, log1p, maximum, sqrt, where


class LogSum(ScalarAtom):
    name = "logsum"
    definition = "lam·log(1 + |t|/eps)"
    kind = "weakly convex, ρ = lam/eps²"
    parameters = {"lam": NONNEGATIVE, "eps": POSITIVE}
    example = (0.6, 0.5)

    @staticmethod
    def value(t: Array, lam: Array, eps: Array) -> Array:
        return lam * log1p(abs(t) / eps)

    @staticmethod
    def prox(v: Array, step: Array, lam: Array, eps: Array) -> Array:
        size, pull = abs(v), step * lam
        root = maximum(size - 2 * pull / (size + eps + sqrt(maximum((size + eps) ** 2 - 4 * pull, 0.0))), 0.0)
        beats_zero = pull * log1p(root / eps) < root * (size - root / 2)
        return copysign(where((size * eps > pull) | beats_zero, root, 0.0), v)

    @staticmethod
    def local_minimisers(v: Array, step: Array, lam: Array, eps: Array) -> tuple[Array, ...]:
        root = (abs(v) - eps + sqrt(maximum((abs(v) + eps) ** 2 - 4 * step * lam, 0.0))) / 2
        return 0.0 * v, copysign(maximum(root, 0.0), v)

    @staticmethod
    def derivative(t: Array, lam: Array, eps: Array) -> Array:
        return copysign(lam / (abs(t) + eps), t)

    @staticmethod
    def curvature(t: Array, lam: Array, eps: Array) -> Numbers:
        return where((t == 0) & (lam > 0), inf, -lam / (abs(t) + eps) ** 2)

    @staticmethod
    def rho(lam: Array, eps: Array) -> Numbers:
        return lam / eps**2

    @staticmethod
    def slope(lam: Array, eps: Array) -> Numbers:
        return lam / eps
