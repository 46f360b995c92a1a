"""What the pieces of a formula show: its kinks and jumps, ρ, its Lipschitz constant and its symmetry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vsmodel.analysis.user_penalty.branches import Expression, degree, derivative
from vsmodel.analysis.user_penalty.formula import Formula
from vsmodel.analysis.user_penalty.newton import FAR
from vsmodel.analysis.user_penalty.pieces import (
    SAME_POINT,
    Budget,
    Cutter,
    Piece,
    agreed,
    probes,
    sign_inside,
)
from vsmodel.analysis.user_penalty.printing import compute
from vsmodel.analysis.user_penalty.roots import bisect
from vsmodel.analysis.user_penalty.rounding import Rounded, evaluate, limit
from vsmodel.arrays import Array, Numbers
from vsmodel.errors import fault


class Stop(NamedTuple):
    """A place where the prox may land: a piece, or a single point if `branch` is None.

    A piece's numbers are lo, hi, the slopes there and the sign of its third derivative.
    A point's are its place and the slope just left of it, -inf if that says nothing.
    """

    branch: Expression | None
    numbers: tuple[Numbers, ...]


class Corner(NamedTuple):
    kind: str
    at: float


@dataclass
class Profile:
    stops: list[Stop]
    # The stops from zero on, which are enough for an even formula.
    right_half: list[Stop]
    rho: Array
    slope: Array
    even: bool
    searched: bool
    # These two describe the first row.
    corners: list[Corner]
    why_not_weakly_convex: str


class _Ends(NamedTuple):
    """Limits at a piece's left and right end."""

    values: list[Rounded]
    slopes: list[Rounded]
    curvatures: list[Rounded]


def profile(formula: Formula, parameters: Sequence[Array], rows: int, budget: Budget) -> Profile:
    """For rows that agree on the order of the pieces. Raises `RowsDiffer` if they do not."""
    cutter = Cutter(formula, parameters, rows, budget)
    survey = _Survey(formula, parameters, cutter.pieces())
    for k in range(len(survey.pieces)):
        if k:
            survey.add_join(k)
        survey.add_piece(k)
    return Profile(
        survey.stops,
        survey.stops[survey.first_on_right :],
        survey.rho + 0.0,
        survey.slope,
        survey.rises and survey.is_symmetric(),
        cutter.searched,
        survey.corners,
        survey.failure,
    )


class _Survey:
    def __init__(self, formula: Formula, parameters: Sequence[Array], pieces: list[Piece]) -> None:
        self.formula, self.parameters, self.pieces = formula, parameters, pieces
        self.stops: list[Stop] = []
        self.corners: list[Corner] = []
        self.first_on_right = 0
        self.rho: Array = np.zeros_like(pieces[0].lo)
        self.slope: Array = self.rho
        # Whether it never falls from zero on.
        self.rises = True
        self.failure = ""
        self._require_defined()
        self.ends = [self._ends(piece) for piece in pieces]
        self.bounds = [[piece.lo, piece.hi] for piece in pieces]
        self._require_prox(pieces[0].branch, pieces[0].hi, -1)
        self._require_prox(pieces[-1].branch, pieces[-1].lo, 1)

    def _value(self, at: Array) -> Array:
        return compute(self.formula, at, self.parameters) + np.zeros_like(at)

    def _require_defined(self) -> None:
        for piece in self.pieces:
            inside = probes(piece.lo, piece.hi)
            _refuse_undefined(np.asarray(~np.isfinite(self._value(inside)).any(axis=0)), inside[0])
        for piece in self.pieces[1:]:
            _refuse_undefined(~np.isfinite(self._value(piece.lo)), piece.lo)

    def _ends(self, piece: Piece) -> _Ends:
        sides = (piece.lo, piece.hi), (piece.hi, piece.lo)
        derivatives = (derivative(piece.branch, order) for order in range(3))
        return _Ends(*([limit(each, *side, self.parameters) for side in sides] for each in derivatives))

    def _require_prox(self, branch: Expression, end: Array, direction: int) -> None:
        far = direction * np.maximum(np.abs(end), 1.0) * np.array([[1e3], [1e20], [1e40]])
        bends = evaluate(branch, far, self.parameters).clean / far / far
        if np.any((bends == -np.inf).any(axis=0) | ((bends[2] < 0) & (bends[2] <= 0.99 * bends[1]))):
            raise fault(
                f"this penalty has no prox: towards {'−' * (direction < 0)}∞ it falls like −t² or faster",
                "level it off with `where` or `max`, or make the falling part a smooth term",
            )

    def _fail(self, rows: Array, reason: str, at: Array) -> None:
        self.rho = np.where(rows, np.inf, self.rho)
        # Of two mirrored places, the positive one is named.
        if np.any(rows) and (not self.failure or "t = -" in self.failure):
            self.failure = f"{reason} at t = {at[np.argmax(rows)] + 0.0:.6g}"

    def add_join(self, k: int) -> None:
        """Where piece k meets the one before."""
        at, left, right = self.pieces[k].lo, self.ends[k - 1], self.ends[k]
        _refuse_undefined(~np.isfinite(left.values[1].value + right.values[0].value), at)
        if at[0] == 0:
            self.first_on_right = len(self.stops)
        here = Rounded(self._value(at), left.values[1].error + right.values[0].error)
        before, after = (agreed(np.sign(side.minus(here))) for side in (left.values[1], right.values[0]))
        if before or after:
            self._add_jump(k, before, after)
            return
        turn = agreed(np.nan_to_num(np.sign(right.slopes[0].minus(left.slopes[1]))))
        if turn:
            self.stops.append(Stop(None, (at, left.slopes[1].clean)))
            self.corners.append(Corner("convex kink" if turn > 0 else "concave kink", at[0]))
            self._fail(np.full(at.size, turn < 0), "it has a concave kink", at)

    def _add_jump(self, k: int, before: int, after: int) -> None:
        """`before` and `after` say whether each side's limit is above or below the value at the point."""
        at = self.pieces[k].lo
        # A side that does not own the point stops just short of it.
        gap = np.maximum(SAME_POINT / 8 * np.abs(at), 1e-300)
        places = [at - gap] * (before < 0) + [at] + [at + gap] * (after < 0)
        left = self.stops[-1]
        self.stops[-1] = Stop(left.branch, (left.numbers[0], at - gap * abs(before), *left.numbers[2:]))
        self.bounds[k][0] = at + gap * abs(after)
        self.stops += [Stop(None, (place, np.full(at.size, -np.inf))) for place in places]
        self.corners.append(Corner("jump", at[0]))
        self.slope = self.slope + np.inf
        self.rises &= at[0] < 0 or (after >= 0 and (before <= 0 or at[0] == 0))
        self._fail(np.full(at.size, True), "it jumps", at)

    def add_piece(self, k: int) -> None:
        piece, ends = self.pieces[k], self.ends[k]
        slopes = [np.nan_to_num(slope.clean, posinf=np.inf, neginf=-np.inf) for slope in ends.slopes]
        curvatures = [curvature.clean for curvature in ends.curvatures]
        numbers = [np.clip(bound, -FAR, FAR) for bound in self.bounds[k]]
        for end, slope, curvature in zip((piece.lo, piece.hi), slopes, curvatures, strict=True):
            numbers.append(np.where(np.isinf(end), 0.0, np.clip(slope, -1e300, 1e300)))
            # With a prox, curvature cannot fall to a negative limit far out: finite ends decide ρ.
            if np.isfinite(end[0]):
                self.rho = np.fmax(self.rho, -curvature)
                self._fail(curvature == -np.inf, "its curvature falls without bound", end)
        if degree(piece.branch) > 2:
            third = sign_inside(derivative(piece.branch, 3), piece.lo, piece.hi, self.parameters)
            numbers.append(np.where(third < 0, -1.0, 1.0))
            slopes.append(self._slope_at_inflection(piece, curvatures))
        self.stops.append(Stop(piece.branch, tuple(numbers)))
        self.slope = np.fmax(self.slope, np.fmax.reduce(np.abs(slopes)))
        self.rises &= piece.lo[0] < 0 or not np.any(np.less(slopes, 0))

    def _slope_at_inflection(self, piece: Piece, curvatures: list[Array]) -> Array:
        """Monotone curvature is zero once at most, and the slope is extreme there or at an end."""
        crosses = np.sign(curvatures[0]) * np.sign(curvatures[1]) < 0
        if not crosses.any():
            return np.zeros(crosses.size)
        lo, hi = np.clip([piece.lo, piece.hi], -1e40, 1e40)
        at = bisect(derivative(piece.branch, 2), lo, hi, np.sign(curvatures[1]), self.parameters)
        return np.where(crosses, evaluate(derivative(piece.branch), at, self.parameters).clean, 0.0)

    def is_symmetric(self) -> bool:
        for piece in self.pieces:
            for at in probes(piece.lo, piece.hi):
                mine, mirrored = self._value(at), self._value(-at)
                if not np.array_equal(mine, mirrored, equal_nan=True):
                    error = evaluate(piece.branch, at, self.parameters).error
                    if np.any(np.abs(Rounded(mine, error).minus(Rounded(mirrored, error))) > 0):
                        return False
        jumps = np.array([corner.at for corner in self.corners if corner.kind == "jump"])[:, None]
        return bool(np.allclose(self._value(jumps)[:, :1], self._value(-jumps)[:, :1], rtol=1e-9, atol=0))


def _refuse_undefined(rows: Array, at: Array) -> None:
    if np.any(rows):
        raise fault(
            f"this penalty is undefined or infinite at t = {at[np.argmax(rows)] + 0.0:.6g}",
            "a penalty needs a value for every t: look for a missing `abs`, or a division by a zero "
            "parameter; `where` can fill a single point",
        )
