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
# A product that is conditioned worse than this is balanced component by component.
WORST_CONDITION = 1e7
# Without penalties, a component is left alone until the ratio of its factors is so many times the start's.
LOPSIDED = 1e4
# Sweeps crawl where the components' correlations have an eigenvalue below this, as on data with an offset.
TANGLED = 0.1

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
        elif self.penalised or not (changes := self._untangling() or self._levelling()):
            return
        pairs = list(zip(self.parts, changes, strict=True))
        aheads = [_changed(part.ahead, change) for part, change in pairs]
        gain = sum(p.own_terms(p.ahead) - p.own_terms(new) for p, new in zip(self.parts, aheads, strict=True))
        for (part, change), ahead in zip(pairs, aheads, strict=True) if gain >= 0 else ():
            part.value, part.ahead = _changed(part.value, change), ahead

    def _untangling(self) -> Changes | None:
        among = np.ix_(self.movable, self.movable)
        grams = (part.gram_of(part.ahead)[among] for part in self.parts)
        return self._mixing() if self.mixes and any(map(_is_tangled, grams)) else None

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
        """The symmetric T and its inverse that make the ridges' Gram matrices equal.

        Where that leaves them tangled, they are also turned to be diagonal.
        """
        among = np.ix_(self.movable, self.movable)
        left, right = (
            tall_inner((part.ridge * part.ahead if self.penalised else part.ahead).T, part.ahead.T)[among]
            for part in self.parts
        )
        if not np.isfinite(left + right).all():
            return None
        try:
            first, second = np.linalg.cholesky(left), np.linalg.cholesky(right)
            near, values, far = np.linalg.svd(first.T @ second)
        except np.linalg.LinAlgError:
            return None
        if not values[-1] * WORST_CONDITION > values[0]:
            return None
        pair = second @ far.T / np.sqrt(values), first @ near / np.sqrt(values)
        turn = np.matmul(*np.linalg.svd(pair[0])[::2]).T
        if not _is_tangled(turn.T * values @ turn):
            pair = pair[0] @ turn, pair[1] @ turn
        changes = np.eye(self.movable.size), np.eye(self.movable.size)
        changes[0][among], changes[1][among] = pair
        return changes


def _changed(factor: Array, change: Array) -> Array:
    return factor * change[:, None] if change.ndim == 1 else tall_times(factor.T, change).T


def _is_tangled(gram: Array) -> bool:
    lengths = np.sqrt(gram.diagonal())
    correlations = gram / lengths / lengths[:, None]
    return bool(np.isfinite(correlations).all() and np.linalg.eigvalsh(correlations)[0] < TANGLED)


def _work(part: Part) -> Array:
    """For each component, the derivative of its own terms in the logarithm of its size."""
    at = part.ahead
    slopes = part.ridge * at - part.linear_target
    if not part.penalty.is_constraint:
        slopes += np.where(at != 0, part.penalty.derivative(at), 0.0)
    return np.einsum("ri,ri->r", slopes, at)


def _is_cone(part: Part) -> Array:
    """For each component, whether its bounds allow every positive multiple."""
    allowed = part.penalty.has_conic_bounds
    return np.asarray(allowed.all(axis=1)) if varies(allowed) else np.full(len(part.value), allowed)


def _is_penalised(part: Part) -> bool:
    return not (part.penalty.is_constraint and is_number(part.ridge, 0) and is_number(part.linear_target, 0))


def _has_only_a_ridge(part: Part, components: Array) -> bool:
    """One that is the same for all of them, or none."""
    ridge, linear, is_free = (
        values[components] if varies(values) else np.array([values])
        for values in (part.ridge, part.linear_target, part.penalty.is_free)
    )
    is_even = np.all(ridge == ridge[0]) and (lowest(ridge) > 0 or is_number(part.ridge, 0))
    return bool(is_even and not linear.any() and is_free.all())
