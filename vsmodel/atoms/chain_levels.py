"""Any convex loss of each entry along chains, by bisection on all entries' values at once (Hochbaum, 2001).

Which entries lie above a level depends only on the slopes at that level, and one pass finds them.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from vsmodel.arrays import Array, is_present
from vsmodel.atoms.chains import STEPS_PER_ENTRY, Chained, alike
from vsmodel.atoms.separable import FAR
from vsmodel.deadline import heed
from vsmodel.kernels import chain_loops
from vsmodel.kernels.cache import kernel

# The first interval grows by this factor, so often at most, until it holds the answer.
GROWTH, MOST_GROWTHS = 16.0, 8
# It is halved until it is this share of the entries' mean size, and so often at most.
ACCURACY, MOST_HALVINGS = 1e-14, 100


class Levels:
    """`slopes` is the loss's derivative, and takes and gives flat arrays in the unknown's own order."""

    def __init__(self, chain: Chained, slopes: Callable[[Array], Array]) -> None:
        self.chain, self.slopes, self.links = chain, slopes, alike(chain.size, *chain.links)
        self.places = chain.own.place - chain.base

    def minimiser(self, reach: float) -> tuple[Array, Array] | None:
        """With the links' multipliers. `reach` is a guess at its largest entry. None if it is not found."""
        chain, radius = self.chain, 2.0 ** math.ceil(math.log2(reach) + 1)
        radii = (radius * GROWTH**count for count in range(MOST_GROWTHS))
        if not (width := 2 * next(filter(self._holds_answer, radii), 0.0)):
            return None
        lows, size = np.full(chain.size, -width / 2), 0.0
        for _ in range(MOST_HALVINGS):
            heed(chain.expired)
            width /= 2
            self._raise(lows, width)
            if width <= ACCURACY * (size or radius) and width <= ACCURACY * (size := np.mean(np.abs(lows))):
                break
        highs = np.maximum(lows + width, np.nextafter(lows, math.inf))
        x = self._snapped(lows, highs)
        return chain.restored(x), chain.balancing(x, self._loss_slopes(lows), self._loss_slopes(highs))

    def _holds_answer(self, radius: float) -> bool:
        below, above = np.full(self.chain.size, -2 * radius), np.zeros(self.chain.size)
        for lows in (below, above):
            self._raise(lows, radius)
        return bool(np.all(below == -radius)) and not above.any()

    def _loss_slopes(self, levels: Array) -> Array:
        chain = self.chain
        inside = np.clip(levels, chain.bounds[0], chain.bounds[1]) if chain.direct.bounded else levels
        return np.asarray(chain.along(self.slopes(chain.restored(inside))))

    def _raise(self, lows: Array, rise: float) -> None:
        """Raises the lower ends of the entries that lie more than that above them."""
        chain, levels, loops = self.chain, lows + rise, kernel(chain_loops)
        slopes, (_, left, right) = np.clip(self._loss_slopes(levels), -FAR, FAR), chain.own
        if is_present(left) or is_present(right):
            slopes += np.where(levels < self.places, left, right)
        if chain.direct.bounded:
            slopes = np.where(levels < chain.bounds[0], -FAR, np.where(levels < chain.bounds[1], slopes, FAR))
        steps, carried, rises = STEPS_PER_ENTRY * chain.size, 0.0, 0.0
        for span in chain.calls(chain.size):
            carried = loops.run("weigh_rises", steps, lows, self.links, slopes, carried, *span)
        for span in chain.calls(chain.size, -1):
            rises = loops.run("choose_rises", steps, lows, slopes, rise, rises, *span)

    def _snapped(self, lows: Array, highs: Array) -> Array:
        """Each level piece goes to the kink or the bound that one of its entries has in its interval."""
        chain, found = self.chain, np.full(lows.size, math.nan)
        for places in (np.where(chain.own.left < chain.own.right, self.places, math.nan), *chain.bounds):
            found = np.where((lows < places) & (places <= highs), places, found)
        starts = np.flatnonzero(np.diff(lows, prepend=-math.inf))
        levels = np.fmin(np.fmin.reduceat(found, starts), highs[starts])
        return np.repeat(levels, np.diff(starts, append=lows.size))
