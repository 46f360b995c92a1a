from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import POSITIVE, ScalarAtom
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.formula import maximum, minimum, where


class Huber(ScalarAtom):
    name = "huber"
    definition = "t²/2 up to |t| = d, then d(|t| − d/2)"
    kind = "convex, smooth"
    parameters = {"d": POSITIVE}
    smooth = True
    example = (0.7,)

    @staticmethod
    def value(t: Array, d: Array) -> Array:
        inside = minimum(abs(t), d)
        return inside * (abs(t) - inside / 2)

    @staticmethod
    def prox(v: Array, step: Array, d: Array) -> Array:
        return v - step * minimum(maximum(v / (1 + step), -d), d)

    @staticmethod
    def derivative(t: Array, d: Array) -> Array:
        return minimum(maximum(t, -d), d)

    @staticmethod
    def curvature(t: Array, d: Array) -> Numbers:
        return where(abs(t) <= d, 1.0, 0.0)

    @staticmethod
    def rho(d: Array) -> Numbers:
        return 0.0

    @staticmethod
    def slope(d: Array) -> Numbers:
        return d

    @staticmethod
    def conic(program: ConicProgram, t: Rows, weight: Numbers, d: Numbers) -> None:
        beyond = program.variables(t.size)
        program.add_squares(weight / 2, t - beyond)
        program.add_cost(weight * d * program.above([beyond, -beyond]))
