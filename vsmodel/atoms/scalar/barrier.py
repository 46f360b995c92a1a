from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import ScalarAtom
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.formula import log, maximum, sqrt, where


class Barrier(ScalarAtom):
    """Minus the logarithm, as in a Poisson likelihood. Models write it as a smooth term.

    That term says where it is undefined. These formulas stay finite there, so that a zero weight hides them.
    """

    name = "barrier"
    smooth = True
    even = is_nonnegative = False

    @staticmethod
    def value(t: Array) -> Array:
        return -log(maximum(t, 1e-300))

    @staticmethod
    def prox(v: Array, step: Array) -> Array:
        # The positive root of t^2 - v t - step, without cancellation. A weight of zero lifts the barrier.
        larger = (abs(v) + sqrt(v * v + 4 * step)) / 2
        return where(step > 0, where(v > 0, larger, step / maximum(larger, 1e-300)), v)

    @staticmethod
    def derivative(t: Array) -> Array:
        return -1 / maximum(t, 1e-300)

    @staticmethod
    def curvature(t: Array) -> Numbers:
        return 1 / maximum(t * t, 1e-300)

    @staticmethod
    def rho() -> Numbers:
        return 0.0

    @staticmethod
    def slope() -> Numbers:
        return 0.0

    @staticmethod
    def conic(program: ConicProgram, t: Rows, weight: Numbers) -> None:
        program.add_cost(weight * program.relative_entropies(Rows.nothing(t.size) + 1.0, t))


BARRIER = Barrier()
