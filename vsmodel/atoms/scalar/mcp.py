from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import NONNEGATIVE, POSITIVE, ScalarAtom
from vsmodel.atoms.formula import copysign, inf, maximum, minimum, sqrt, where


class Mcp(ScalarAtom):
    name = "mcp"
    definition = "lam|t| − t²/(2 gamma) up to |t| = gamma·lam, then gamma·lam²/2"
    kind = "weakly convex, ρ = 1/gamma"
    parameters = {"lam": NONNEGATIVE, "gamma": POSITIVE}
    example = (0.8, 3.0)

    @staticmethod
    def value(t: Array, lam: Array, gamma: Array) -> Array:
        inside = minimum(abs(t), gamma * lam)
        return inside * (lam - inside / (2 * gamma))

    @staticmethod
    def prox(v: Array, step: Array, lam: Array, gamma: Array) -> Array:
        # From step = gamma on, the gain is unbounded and the firm threshold becomes a hard one.
        threshold = lam * where(step < gamma, step, sqrt(step * gamma))
        gain = 1 / maximum(1 - step / gamma, 1e-30)
        size = abs(v)
        return copysign(minimum(size, maximum(size - threshold, 0.0) * gain), v)

    @staticmethod
    def local_minimisers(v: Array, step: Array, lam: Array, gamma: Array) -> tuple[Array, ...]:
        return 0.0 * v, v

    @staticmethod
    def derivative(t: Array, lam: Array, gamma: Array) -> Array:
        return copysign(maximum(lam - abs(t) / gamma, 0.0), t)

    @staticmethod
    def curvature(t: Array, lam: Array, gamma: Array) -> Numbers:
        return where(abs(t) < gamma * lam, where(t == 0, inf, -1 / gamma), 0.0)

    @staticmethod
    def rho(lam: Array, gamma: Array) -> Numbers:
        return 1 / gamma

    @staticmethod
    def slope(lam: Array, gamma: Array) -> Numbers:
        return lam
