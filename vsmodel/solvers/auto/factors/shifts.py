"""Moves that leave the fit as it is. Only the ridges resist them, so alternating updates make them slowly.

A number added to one component of every column is the same as a bias of the rows, and so is an overall mean.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, is_number, spread
from vsmodel.operators.base import Pick
from vsmodel.solvers.auto.factors.parts import Bias, Part


class Shift(NamedTuple):
    """`bias` gives way to a constant in the bias `mean`, and to constants in the second of `factors`.

    It then has an entry for each column of the first.
    """

    bias: Bias
    mean: Bias | None
    factors: tuple[Part, Part] | None = None

    def _takers(self, is_ahead: bool) -> list[tuple[Part, Array]]:
        """Each part that is raised, and how that changes the fit along the bias."""
        takers: list[tuple[Part, Array]] = []
        if self.factors:
            own, other = self.factors
            takers.append((other, own.ahead if is_ahead else own.value))
        return takers + ([(self.mean, np.ones(self.bias.value.shape))] if self.mean else [])

    def make(self) -> None:
        """The move that lowers the ridges most."""
        bias, takers = self.bias, self._takers(is_ahead=True)
        effects = np.vstack([effect for _, effect in takers])
        slopes = np.concatenate([_ridge_slope(p).reshape(len(e), -1).sum(axis=1) for p, e in takers])
        bends = np.concatenate([_ridges(p).reshape(len(e), -1).sum(axis=1) for p, e in takers])
        amounts = _amounts(effects, slopes, bends, _ridges(bias)[0], _ridge_slope(bias)[0])
        earlier = np.vstack([effect for _, effect in self._takers(is_ahead=False)])
        bias.value = bias.value - (amounts @ earlier).reshape(bias.value.shape)
        bias.ahead = bias.ahead - (amounts @ effects).reshape(bias.value.shape)
        for (part, effect), first in zip(takers, (0, len(takers[0][1])), strict=False):
            move = amounts[first : first + len(effect), None]
            part.value, part.ahead = part.value + move, part.ahead + move


class RowShift(NamedTuple):
    """The same where the bias is row `k` of the factor `other`, and meets a constant row of `own`."""

    own: Part
    other: Part
    k: int
    # The rows of `own` that take multiples of the constant one.
    rows: Array

    def make(self) -> None:
        own, other, k, rows = self
        constants = own.value[k]
        slopes = np.einsum("ri,i->r", _ridge_slope(own)[rows], constants)
        bends = np.einsum("ri,i->r", _ridges(own)[rows], constants**2)
        amounts = _amounts(other.ahead[rows], slopes, bends, _ridges(other)[k], _ridge_slope(other)[k])
        own.value, own.ahead, other.value, other.ahead = (
            point.copy() for point in (own.value, own.ahead, other.value, other.ahead)
        )
        for raised, lowered in (own.value, other.value), (own.ahead, other.ahead):
            raised[rows] += np.outer(amounts, constants)
            lowered[k] -= np.einsum("r,ri->i", amounts, lowered[rows])


def _amounts(effects: Array, slopes: Array, bends: Array, bias_ridge: Array, bias_slope: Array) -> Array:
    """They minimise the takers' ridges, which have these slopes and bends in them, and that of the bias."""
    hessian = np.diag(bends) + (effects * bias_ridge) @ effects.T
    if not np.isfinite(hessian).all():
        return np.zeros(len(bends))
    return np.linalg.lstsq(hessian, effects @ bias_slope - slopes, rcond=None)[0]


def _ridges(part: Part) -> Array:
    return spread(part.ridge, part.value.shape)


def _ridge_slope(part: Part) -> Array:
    return part.ridge * part.ahead - part.linear_target


def _is_free(part: Part) -> bool:
    return bool(np.all(part.penalty.is_free))


def find_row_shifts(factors: Sequence[Part]) -> Iterator[RowShift]:
    if all(is_number(part.ridge, 0) for part in factors):
        return
    for own, other in (factors, factors[::-1]):
        is_constant = np.ones(len(own.value), bool)
        for band in own.layout.bands:
            is_constant[band.rows] = False
        for k in np.flatnonzero(is_constant & _free_rows(other, tied=False)).tolist():
            if (rows := np.flatnonzero(_free_rows(own, tied=not np.ptp(own.value[k])))).size:
                yield RowShift(own, other, k, rows)


def _free_rows(part: Part, tied: bool) -> Array:
    """With `tied`, a row that repeats one number may count."""
    is_free = np.zeros(len(part.value), bool)
    for band in part.layout.bands:
        penalty = part.problem.blocks[band.block].entrywise
        is_free[band.rows] = (tied or band.copies == 1) and (not penalty or np.all(penalty.is_free))
    return is_free


def find_shifts(
    biases: Sequence[Bias], factors: Sequence[Part] = (), along: Sequence[Array] = ()
) -> Iterator[Shift]:
    """Among the unknowns that have no penalty but a ridge. `along` has the residuals' rows and columns."""
    picks = {}
    for bias in sorted(filter(_is_free, biases), key=lambda bias: bias.value.size):
        found = bias.operator.picks(Pick.every_entry(bias.operator.in_shape))
        if found:
            picks[bias] = found[0]
    for k, (bias, pick) in enumerate(picks.items()):
        smaller = (other for other in list(picks)[:k] if np.all(picks[other].gain == pick.gain))
        mean, pairs = next(smaller, None), []
        for own, other, columns in zip(factors, factors[::-1], along, strict=True):
            is_aligned = 1 < bias.value.size == own.value.shape[1] and np.all(pick.positions == columns)
            pairs += [(own, other)] if is_aligned and np.all(pick.gain == 1) and _is_free(other) else []
        if mean or pairs:
            yield Shift(bias, mean, pairs[0] if pairs else None)
