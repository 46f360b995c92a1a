"""Moves that leave the fit as it is. Only the ridges resist them, so alternating updates make them slowly.

A number added to one component of every column is the same as a bias of the rows, and so is an overall mean.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, flat, spread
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
        bends = np.concatenate(
            [spread(p.ridge, p.value.shape).reshape(len(e), -1).sum(axis=1) for p, e in takers]
        )
        hessian = np.diag(bends) + (effects * flat(bias.ridge, bias.value.shape)) @ effects.T
        if not np.isfinite(hessian).all():
            return
        amounts = np.linalg.lstsq(hessian, effects @ np.ravel(_ridge_slope(bias)) - slopes, rcond=None)[0]
        earlier = np.vstack([effect for _, effect in self._takers(is_ahead=False)])
        bias.value = bias.value - (amounts @ earlier).reshape(bias.value.shape)
        bias.ahead = bias.ahead - (amounts @ effects).reshape(bias.value.shape)
        for (part, effect), first in zip(takers, (0, len(takers[0][1])), strict=False):
            move = amounts[first : first + len(effect), None]
            part.value, part.ahead = part.value + move, part.ahead + move


def _ridge_slope(part: Part) -> Array:
    return part.ridge * part.ahead - part.linear_target


def _is_free(part: Part) -> bool:
    return bool(np.all(part.penalty.is_free))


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
