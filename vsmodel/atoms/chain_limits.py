"""Limits on both sides of the differences along chains, as in Lipschitz regression: the exact projection."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, Numbers, magnitude, spread, varies
from vsmodel.atoms import chains
from vsmodel.atoms.chains import Chained, alike
from vsmodel.atoms.links import Links
from vsmodel.atoms.separable import Separable
from vsmodel.deadline import heed
from vsmodel.kernels import chain_loops
from vsmodel.kernels.cache import kernel

# An entry passes about so many pieces of the derivative, each at this work.
PIECES_PER_ENTRY, WORK_PER_PIECE = 20, 150.0
# Within this share of the largest entry, a limit or a bound may bear a force.
TOUCHING = 1e-12


class Limited(Chained):
    """All terms are constraints, and so is the direct one."""

    is_reweighted = has_levels = False
    has_prox, base = True, 0.0

    def __init__(self, direct: Separable, order: Array | None, terms: list[Links], size: int) -> None:
        self.direct, self.order, self.terms, self.size = direct, order, terms, size
        self.expired, self.prox_work = lambda: False, PIECES_PER_ENTRY * WORK_PER_PIECE * size
        self.bounds = self.along(direct.lower), self.along(direct.upper)
        self.limits_by_term = [
            (self._placed(term, lower, -math.inf), self._placed(term, upper, math.inf))
            for term, (lower, upper) in ((term, term.limits()) for term in terms)
        ]
        self.limits = self.limits_by_term[0]
        for lower, upper in self.limits_by_term[1:]:
            self.limits = np.maximum(self.limits[0], lower), np.minimum(self.limits[1], upper)
        self.is_valid = bool(np.all(self.limits[0] <= self.limits[1]))

    def prox(self, v: Array, step: Numbers) -> Array:
        size, loops = self.size, kernel(chain_loops)
        centres = np.require(self.along(v), float, ["C", "W"])
        weights = 1 / self.along(spread(step, v.shape) if varies(step) else step)
        weights, *numbers = alike(size, weights, *self.limits, *self.bounds)
        limits, x = tuple(numbers[:2]), np.empty(size)
        # Only the memory that the two stacks reach is ever touched.
        pieces = np.empty(8 * size + 4)
        pieces[:2] = pieces[-2:] = math.inf, 0.0
        state = np.array([0, 0, pieces.size - 2, centres[0], 0, -math.inf, math.inf])
        arguments = (centres, weights), limits, tuple(numbers[2:]), (pieces, x, state)
        while (
            loops.run(
                "walk_limits", PIECES_PER_ENTRY * size, *arguments, PIECES_PER_ENTRY * chains.ENTRIES_PER_CALL
            )
            < size
        ):
            heed(self.expired)
        for span in self.calls(size - 1, -1):
            loops.run("keep_limits", size, x, limits, *span)
        if self.direct.bounded:
            np.clip(x, *self.bounds, out=x)
        self._last = x, centres, weights
        return self.restored(x).reshape(v.shape)

    def _link_multipliers(self) -> Array:
        x, centres, weights = self._last
        pull, steps, near = weights * (x - centres), np.diff(x), TOUCHING * np.max(magnitude(x))
        self.slopes_by_term = [_forces(steps, own, near) for own in self.limits_by_term]
        links = self.slopes_by_term[0] if len(self.terms) == 1 else _forces(steps, self.limits, near)
        least, most = _forces(x, self.bounds, near) if self.direct.bounded else (0.0, 0.0)
        return self.within(np.zeros(self.size), (pull + least, pull + most), links)


def _forces(z: Array, limits: tuple[Numbers, ...], near: float) -> tuple[Array, Array]:
    """The least and the most that the limits can exert."""
    return np.where(z <= limits[0] + near, -math.inf, 0.0), np.where(z >= limits[1] - near, math.inf, 0.0)
