"""A sum of convex terms under a bound.

The projection is the terms' prox, with the one step at which the bound is met. So every convex atom can
stand in a constraint, and none needs a formula for that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import EPSILON, Array, Numbers, Shape, flat, ratio, rms, spread
from vsmodel.atoms.base import Hessian, Proximable
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.lifts import Groups
from vsmodel.atoms.roots import positive_root
from vsmodel.atoms.separable import Separable
from vsmodel.atoms.sets.divergence import RelativeEntropy

# The usual number of proxes in a projection, and the interpreter's work for each.
PROXES, WORK_PER_PROX = 12, 2e6
# The search starts from this share of the step that would move the argument by its own size.
FIRST_STEP = 1e-2


class Piece:
    """A function of an array of this shape, all of which counts in the constraint's only row."""

    def __init__(self, function: Proximable, shape: Shape) -> None:
        self.function, self.shape = function, shape
        # The row of each entry.
        self.member = np.zeros(math.prod(shape), np.intp)

    def values(self, z: Array, count: int) -> Array:
        return np.array([self.function.value(z)])

    def steps(self, by_row: Array) -> Numbers:
        return float(by_row[0])

    def rows_of(self, size: int) -> Array:
        """For what the function's conic form makes so many of."""
        return np.zeros(size, np.intp)


class RowPiece(Piece):
    """A scalar atom of each entry, or of each group's norm. `rows` says where each of those counts."""

    def __init__(
        self, function: Proximable, shape: Shape, scalar: Separable, groups: Groups | None, rows: Array
    ) -> None:
        super().__init__(function, shape)
        self.scalar, self.groups, self.rows = scalar, groups, rows
        self.member = np.ravel(rows)[groups.membership()] if groups else np.ravel(rows)

    def values(self, z: Array, count: int) -> Array:
        values = self.scalar.values(self.groups.norms(z) if self.groups else z)
        return np.bincount(np.ravel(self.rows), flat(values, self.rows.shape), count)

    def steps(self, by_row: Array) -> Numbers:
        return by_row[self.rows]

    def rows_of(self, size: int) -> Array:
        return np.ravel(self.rows)[flat(self.scalar.weight, self.rows.shape) != 0]


class PairPiece(Piece):
    """The relative entropy of each pair. `rows` says where each counts."""

    def __init__(self, function: RelativeEntropy, shape: Shape, rows: Array) -> None:
        super().__init__(function, shape)
        self.of_pairs, self.rows, self.member = function.values, rows, np.tile(np.ravel(rows), 2)

    def values(self, z: Array, count: int) -> Array:
        return np.bincount(np.ravel(self.rows), np.ravel(self.of_pairs(z)), count)

    def steps(self, by_row: Array) -> Numbers:
        return by_row[self.rows]

    def rows_of(self, size: int) -> Array:
        return np.ravel(self.rows)


class Epigraph(Proximable):
    """In each row, the pieces add up to at most limit + gain * t.

    The argument is flat: each piece's own, and then t unless the gain is zero.
    """

    is_constraint = True

    def __init__(self, pieces: Sequence[Piece], limit: Array, gain: float) -> None:
        self.pieces, self.limit, self.gain = pieces, limit, gain
        ends = np.cumsum([0, *(piece.member.size for piece in pieces)])
        self.places, self.end = list(map(slice, ends, ends[1:])), int(ends[-1])
        self.member = np.concatenate([*(p.member for p in pieces), np.arange(limit.size if gain else 0)])
        self.has_conic_form = all(piece.function.has_conic_form for piece in pieces)
        self.has_explicit_hessian = all(piece.function.has_explicit_hessian for piece in pieces)
        self.prox_work = PROXES * sum(WORK_PER_PROX + piece.function.prox_work for piece in pieces)

    def _moved(self, v: Array, steps: Array) -> tuple[Array, Array]:
        """The prox with these steps, and by how much each row then exceeds its bound."""
        out, excess = v.copy(), -self.limit
        if self.gain:
            out[self.end :] += self.gain * steps
            excess = excess - self.gain * out[self.end :]
        noise = np.abs(excess)
        for piece, place in zip(self.pieces, self.places, strict=True):
            z = piece.function.prox(v[place].reshape(piece.shape), piece.steps(steps))
            out[place], values = np.ravel(z), piece.values(z, steps.size)
            excess, noise = excess + values, noise + np.abs(values)
        return out, np.where(np.abs(excess) < 2 * EPSILON * noise, 0.0, excess)

    def _steps(self, v: Array) -> Array:
        slope = max(piece.function.slope for piece in self.pieces) or 1.0
        guess = np.full(self.limit.size, FIRST_STEP * (rms(v) or 1.0) / slope)
        return positive_root(lambda steps: self._moved(v, steps)[1], guess)

    @property
    def is_empty(self) -> bool:
        origin = np.zeros(self.member.size)
        with np.errstate(all="ignore"):
            return not self.gain and not np.all(self._moved(origin, self._steps(origin))[1] <= 0)

    def prox(self, v: Array, step: Numbers) -> Array:
        return self._moved(v, self._steps(v))[0] if np.isfinite(v).all() else v

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        """That of the pieces' envelopes, and for each row at its bound a rank one for the step's change."""
        import scipy.sparse as sp

        steps = self._steps(v)
        move, own = v - self._moved(v, steps)[0], steps[self.member]
        inner = [
            piece.function.envelope_hessian(
                v[place].reshape(piece.shape), piece.steps(np.where(steps > 0, steps, 1.0))
            )
            for piece, place in zip(self.pieces, self.places, strict=True)
        ]

        def held(direction: Array) -> Array:
            parts = [h.apply(direction[place]) for h, place in zip(inner, self.places, strict=True)]
            return own * np.concatenate([*parts, np.zeros(v.size - self.end)])

        normal = ratio(move, own)
        passed = normal - held(normal)
        coefficients = ratio(1.0, np.bincount(self.member, normal * passed, steps.size)) / step
        vectors = sp.csr_array((passed, self.member, np.arange(v.size + 1)), (v.size, steps.size))
        diagonal = own * np.concatenate([*(h.diagonal for h in inner), np.zeros(v.size - self.end)])
        # In a row within its bound, only the edge of a piece's domain holds an entry.
        at_edge = (own == 0) & (move != 0)
        if not self.has_explicit_hessian:
            rest = Hessian(at_edge / step, vectors, coefficients)
            return Hessian(diagonal / step, product=lambda d: held(d) / step + rest.apply(d))
        for hessian, place in zip(inner, self.places, strict=True):
            if hessian.vectors is not None:
                lift = sp.diags_array(np.sqrt(own), format="csc")[:, place]
                vectors = sp.hstack([vectors, lift @ sp.csr_array(hessian.vectors)], "csr")
                coefficients = np.concatenate([coefficients, hessian.coefficients / step])
        return Hessian((diagonal + at_edge) / step, vectors, coefficients)

    def conic(self, program: ConicProgram, z: Rows, shape: Shape) -> None:
        count, positions = self.limit.size, np.arange(z.size)
        room = self.gain * z.where(positions >= self.end) if self.gain else Rows.nothing(count)
        room = room + self.limit
        for piece, place in zip(self.pieces, self.places, strict=True):
            own = z.where((positions >= place.start) & (positions < place.stop))
            with program.costs_apart() as (costs, squares):
                piece.function.conic(program, own, piece.shape)
            for cost in costs:
                room -= cost.moved(piece.rows_of(cost.size), count)
            for columns, weight in squares:
                rows, size = piece.rows_of(columns.size), columns.size
                roots = Rows(np.arange(size), columns, np.sqrt(spread(weight, (size,))), np.zeros(size))
                room -= program.sums_of_squares(roots, rows, np.where(self.limit, np.abs(self.limit), 1.0))
        program.nonnegative.append(room)
