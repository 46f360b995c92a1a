"""Trades size between the two factors, which leaves their product as it is.

Only the penalties resist that, so alternating updates take hundreds of sweeps to settle it.
"""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, is_number, lowest, norm, ratio, varies
from vsmodel.operators.thin import tall_inner, tall_times
from vsmodel.solvers.auto.factors.parts import Part

# No component grows or shrinks by more than this factor at once.
LARGEST_CHANGE = 2.0
# Where one penalty has levelled off, as MCP does, the other falls for ever. It is left at this share of the
# objective.
NEGLIGIBLE = 1e-13
# Gram matrices that are conditioned worse than this are balanced by their diagonals alone.
WORST_CONDITION = 1e10
# Without penalties, a component is left alone until the ratio of its factors is so many times the start's.
LOPSIDED = 1e4

# For each factor, a number for each component, or a matrix that mixes them.
Changes = tuple[Array, Array]


class Balance:
    def __init__(self, left: Part, right: Part) -> None:
        self.parts = left, right
        self.movable = _is_cone(left) & _is_cone(right)
        self.mixes = self.movable.any() and all(_has_only_a_ridge(part, self.movable) for part in self.parts)
        self.penalised = sum(map(_is_penalised, self.parts))
        self.usual = float(ratio(norm(right.value), norm(left.value))) or 1.0

    def make(self, energy: float) -> None:
        """Moves `value` and `ahead` alike, unless the penalties rise. `energy` is the objective's size."""
        changes: Changes | None
        if self.penalised == 2 and self.movable.any():
            changes = (self._mixing() if self.mixes else None) or self._scaling(energy)
        elif self.penalised or not (changes := self._levelling()):
            return
        pairs = list(zip(self.parts, changes, strict=True))
        aheads = [_changed(part.ahead, change) for part, change in pairs]
        gain = sum(p.own_terms(p.ahead) - p.own_terms(new) for p, new in zip(self.parts, aheads, strict=True))
        for (part, change), ahead in zip(pairs, aheads, strict=True) if gain >= 0 else ():
            part.value, part.ahead = _changed(part.value, change), ahead

    def _levelling(self) -> Changes | None:
        """A component that has revived from rounding is tiny in one factor and huge in the other.

        That would distort the sizes by which a saddle is sought.
        """
        left, right = (np.sqrt(part.gram_of(part.ahead).diagonal()) for part in self.parts)
        shares = ratio(right, self.usual * left)
        is_lopsided = self.movable & (shares > 0) & ((shares > LOPSIDED) | (shares < 1 / LOPSIDED))
        if not is_lopsided.any():
            return None
        factors = np.sqrt(np.where(is_lopsided, shares, 1.0))
        return factors, 1 / factors

    def _scaling(self, energy: float) -> Changes:
        """Of each component. It is the best for the ridges that touch the penalties from above."""
        left, right = map(_work, self.parts)
        is_pushed = (np.minimum(left, right) >= 0) & (left + right > NEGLIGIBLE * energy)
        shares = np.where(self.movable & is_pushed, ratio(right, left, np.inf), 1.0)
        factors = np.clip(shares**0.25, 1 / LARGEST_CHANGE, LARGEST_CHANGE)
        return factors, 1 / factors

    def _mixing(self) -> Changes | None:
        """The symmetric T and its inverse that make the ridges' Gram matrices equal."""
        among = np.ix_(self.movable, self.movable)
        left, right = (tall_inner((part.ridge * part.ahead).T, part.ahead.T)[among] for part in self.parts)
        outer = _roots(left)
        middle = outer and _roots(outer[0] @ right @ outer[0])
        if not (roots := outer and middle and _roots(outer[1] @ middle[0] @ outer[1])):
            return None
        changes = np.eye(self.movable.size), np.eye(self.movable.size)
        changes[0][among], changes[1][among] = roots
        return changes


def _changed(factor: Array, change: Array) -> Array:
    return factor * change[:, None] if change.ndim == 1 else tall_times(factor.T, change).T


def _roots(matrix: Array) -> tuple[Array, Array] | None:
    """The square root and its inverse."""
    if not np.isfinite(matrix).all():
        return None
    values, vectors = np.linalg.eigh(matrix)
    if not values[0] * WORST_CONDITION > values[-1] > 0:
        return None
    return vectors * np.sqrt(values) @ vectors.T, vectors / np.sqrt(values) @ vectors.T


def _work(part: Part) -> Array:
    """For each component, the derivative of its own terms in the logarithm of its size."""
    at = part.ahead
    slopes = part.ridge * at - part.linear_target
    if not part.penalty.is_constraint:
        slopes += np.where(at != 0, part.penalty.derivative(at), 0.0)
    return np.einsum("ri,ri->r", slopes, at)


def _is_cone(part: Part) -> Array:
    """For each component, whether its bounds allow every positive multiple."""
    lower, upper = ((bound == 0) | np.isinf(bound) for bound in (part.penalty.lower, part.penalty.upper))
    allowed = lower & upper
    return np.asarray(allowed.all(axis=1)) if varies(allowed) else np.full(len(part.value), allowed)


def _is_penalised(part: Part) -> bool:
    return not (part.penalty.is_constraint and is_number(part.ridge, 0) and is_number(part.linear_target, 0))


def _has_only_a_ridge(part: Part, components: Array) -> bool:
    """One that is the same for all of them."""
    ridge, linear, is_free = (
        values[components] if varies(values) else np.array([values])
        for values in (part.ridge, part.linear_target, part.penalty.is_free)
    )
    return bool(lowest(ridge) > 0 and np.all(ridge == ridge[0]) and not linear.any() and is_free.all())
