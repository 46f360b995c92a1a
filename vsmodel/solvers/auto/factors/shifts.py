"""Moves that leave the fit as it is. Only the ridges resist them, so alternating updates make them slowly.

A number added to one component of every column is the same as a bias of the rows, and so is an overall mean.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, flat, spread
from vsmodel.operators.base import Pick
from vsmodel.solvers.auto.factors.fit import Fit
from vsmodel.solvers.auto.factors.parts import Bias, Part
from vsmodel.solvers.auto.factors.sweeps import Factor


class Shift(NamedTuple):
    """`bias` has an entry for each column of `own`. It gives way to constants in `other` and to `mean`."""

    bias: Bias
    own: Factor
    other: Factor | None
    mean: Bias | None

    def _takers(self, components: Array) -> list[tuple[Part, Array]]:
        """Each part that is raised, and how that changes the fit along the bias."""
        takers: list[tuple[Part, Array]] = [(self.other, components)] if self.other else []
        return takers + ([(self.mean, np.ones((1, components.shape[1])))] if self.mean else [])

    def make(self) -> None:
        """The move that lowers the ridges most."""
        bias, takers = self.bias, self._takers(self.own.ahead)
        effects = np.vstack([effect for _, effect in takers])
        slopes = np.concatenate([_ridge_slope(p).reshape(len(e), -1).sum(axis=1) for p, e in takers])
        bends = np.concatenate(
            [spread(p.ridge, p.value.shape).reshape(len(e), -1).sum(axis=1) for p, e in takers]
        )
        hessian = np.diag(bends) + (effects * flat(bias.ridge, bias.value.shape)) @ effects.T
        if not np.isfinite(hessian).all():
            return
        amounts = np.linalg.lstsq(hessian, effects @ np.ravel(_ridge_slope(bias)) - slopes, rcond=None)[0]
        earlier = np.vstack([effect for _, effect in self._takers(self.own.value)])
        bias.value = bias.value - (amounts @ earlier).reshape(bias.value.shape)
        bias.ahead = bias.ahead - (amounts @ effects).reshape(bias.value.shape)
        for (part, effect), first in zip(takers, (0, len(takers[0][1])), strict=False):
            own = amounts[first : first + len(effect)]
            move = own[:, None] if part is self.other else own[0]
            part.value, part.ahead = part.value + move, part.ahead + move


def _ridge_slope(part: Part) -> Array:
    return part.ridge * part.ahead - part.linear_target


def _is_free(part: Part) -> bool:
    return bool(np.all(part.penalty.is_free))


def find_shifts(fit: Fit, factors: Sequence[Factor], biases: Sequence[Bias]) -> Iterator[Shift]:
    """Among the unknowns that have no penalty but a ridge."""
    picks = {}
    for bias in (bias for bias in biases if _is_free(bias)):
        found = bias.operator.picks(Pick.every_entry(bias.operator.in_shape))
        if found and np.all(found[0].gain == 1):
            picks[bias] = found[0].positions
    mean = next((bias for bias in picks if bias.value.size == 1), None)
    entries = fit.product.entries
    for side, along in enumerate(entries.along if entries else np.indices(fit.product.shape, sparse=True)):
        own, other = factors[side], factors[1 - side] if _is_free(factors[1 - side]) else None
        for bias, positions in picks.items():
            is_aligned = 1 < bias.value.size == own.value.shape[1] and np.all(positions == along)
            if is_aligned and (other or mean):
                yield Shift(bias, own, other, mean)
