"""Total variation or an order along chains, with an entrywise penalty and bounds: the exact prox in linear
time. Penalties that are concave in the magnitude stand in by their tangents, which `touch` moves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from vsmodel.arrays import Array, Numbers, is_number, is_present, spread, varies
from vsmodel.atoms import kinks
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.kinks import Kink
from vsmodel.atoms.links import Links
from vsmodel.atoms.separable import Separable
from vsmodel.deadline import heed
from vsmodel.kernels import chain_loops
from vsmodel.kernels.cache import kernel

# The entries of one call to the kernel, which takes some 50 ms and cannot be interrupted.
ENTRIES_PER_CALL = 2_000_000
# An entry costs the interpreter about as much as this many of its usual loop steps.
STEPS_PER_ENTRY = 5
# Dynamic programming costs as much as reading each entry this often.
MOST_READINGS = 8


class Chained(Proximable):
    """Its methods take arrays in the unknown's own order. All that it stores is in that of the chains."""

    separable = True
    # Whether the entries above a level can be told from the slopes at that level alone.
    has_levels = True

    def __init__(self, direct: Separable, order: Array | None, terms: list[Links], size: int) -> None:
        self.direct, self.order, self.terms, self.size = direct, order, terms, size
        functions = [direct, *(term.function for term in terms)]
        self.is_reweighted = any(map(kinks.is_reweighted, functions))
        self.rho, self.slope = sum(f.rho for f in functions), sum(f.slope for f in functions)
        self.has_walls = any(f.bounded for f in functions)
        # Asked between the kernel's calls. If it says so, TimeoutError is raised.
        self.expired: Callable[[], bool] = lambda: False
        self.touch(None)
        # The prox is taken of x less `base`, whose differences lie at the links' kinks.
        steps = self._steps()
        self.base: Numbers = np.append(0.0, np.cumsum(steps)) if varies(steps) else 0.0
        self.bounds = tuple(self._bound(bound) for bound in (direct.lower, direct.upper))
        self.middle = kinks.common_place(self.own._replace(place=self.own.place - self.base))
        self.is_valid, self.has_prox = steps is not None, self.middle is not None

    def touch(self, x: Array | None) -> None:
        """Makes the tangents touch at x."""
        x = None if x is None else np.ravel(x)
        self.own = Kink(*map(self.along, kinks.tangent(self.direct, x)))
        self.kinks = [term.kink(x) for term in self.terms]
        pairs = list(zip(self.terms, self.kinks, strict=True))
        self.slopes_by_term = [(self._placed(t, k.left), self._placed(t, k.right)) for t, k in pairs]
        self.links = tuple(sum(side[1:], side[0]) for side in zip(*self.slopes_by_term, strict=True))

    def along(self, values: Numbers) -> Numbers:
        if not varies(values):
            return float(values)
        return np.ravel(values) if self.order is None else np.ravel(values)[self.order]

    def _bound(self, bound: Numbers) -> Numbers:
        return self.along(bound) - self.base if np.isfinite(bound).any() else float(np.max(bound))

    def _placed(self, term: Links, values: Numbers, elsewhere: float = 0.0) -> Numbers:
        """A term's numbers on all links."""
        if isinstance(term.places, slice) and term.places == slice(0, self.size - 1):
            return values
        full = np.full(self.size - 1, elsewhere)
        full[term.places] = values
        return full

    def _steps(self) -> Numbers | None:
        """The difference at each link's kink. None if two terms disagree."""
        if all(is_number(kink.place, 0) for kink in self.kinks):
            return 0.0
        steps = np.full(self.size - 1, math.nan)
        for term, kink in zip(self.terms, self.kinks, strict=True):
            own = self._placed(term, kink.place, math.nan)
            if np.any(np.abs(own - steps) > 0):
                return None
            steps = np.fmin(steps, own)
        return np.nan_to_num(steps) if np.any(np.abs(steps) > 0) else 0.0

    def value(self, z: Array) -> float:
        x = np.ravel(z)
        return self.direct.value(x) + sum(term.function.value(term.argument(x)) for term in self.terms)

    def prox(self, v: Array, step: Numbers) -> Array:
        centres = np.subtract(self.along(v), self.base)
        weights = 1 / self.along(spread(step, v.shape) if varies(step) else step)
        x = self._solve(centres, weights, self.own.right)
        if is_present(self.own.left != self.own.right):
            # Which entries lie above a level depends on the slopes at that level alone.
            assert self.middle is not None
            x = np.where(
                x > self.middle, x, np.minimum(self._solve(centres, weights, self.own.left), self.middle)
            )
        self._last = x, centres, weights
        return self.restored(x).reshape(v.shape)

    def restored(self, x: Array) -> Array:
        """From the chains' order, and from less `base`."""
        if varies(self.base):
            x = np.clip(x + self.base, self.along(self.direct.lower), self.along(self.direct.upper))
        if self.order is not None:
            x, along = np.empty(self.size), x
            x[self.order] = along
        return x

    def calls(self, count: int, way: int = 1) -> Iterator[tuple[int, int]]:
        """The ranges of entries for the kernel's calls. A `way` of -1 starts at the far end."""
        for first in range(0, count, ENTRIES_PER_CALL)[::way]:
            if count > ENTRIES_PER_CALL:
                heed(self.expired)
            yield first, min(first + ENTRIES_PER_CALL, count)

    def _solve(self, centres: Array, weights: Numbers, tilts: Numbers) -> Array:
        if sign := self._direction():
            return self._pooled((centres, *alike(self.size, weights, tilts)), sign)
        numbers = alike(self.size, weights, tilts, *self.links, *(self.bounds if self.has_walls else ()))
        data, links = (centres, *numbers[:2]), numbers[2:4]
        if not self.has_walls and (x := self._by_taut_string(data, links)) is not None:
            return x
        return self._by_elimination(
            data, links, numbers[4:] or alike(self.size, numbers[0], *self.bounds)[1:]
        )

    def _direction(self) -> float:
        """Up or down, if all links are one plain order and all entries have the same bounds. Else zero."""
        if any(map(varies, (*self.links, *self.bounds))):
            return 0.0
        return float(self.links == (-math.inf, 0.0)) - float(self.links == (0.0, math.inf))

    def _pooled(self, data: tuple[Numbers, ...], sign: float) -> Array:
        # Only the memory that the pools reach is ever touched.
        pools, top = (np.empty(self.size), np.empty(self.size), np.empty(self.size, np.intp)), 0
        for span in self.calls(self.size):
            top = kernel(chain_loops).run("pool", STEPS_PER_ENTRY * self.size, data, sign, pools, top, *span)
        moments, masses, lengths = pools[0][:top], pools[1][:top], np.diff(pools[2][:top], prepend=0)
        return np.repeat(
            np.minimum(np.maximum(sign * moments / masses, self.bounds[0]), self.bounds[1]), lengths
        )

    def _by_taut_string(self, data: tuple[Numbers, ...], links: tuple[Numbers, ...]) -> Array | None:
        size, x, state = self.size, np.empty(self.size), np.array([0, 0, 2.0 * self.size])
        arguments = data, links, x, state, MOST_READINGS, ENTRIES_PER_CALL
        while (
            0 <= (done := kernel(chain_loops).run("taut_string", STEPS_PER_ENTRY * size, *arguments)) < size
        ):
            heed(self.expired)
        return x if done == size else None

    def _by_elimination(self, *numbers: tuple[Numbers, ...]) -> Array:
        size, loops = self.size, kernel(chain_loops)
        # The knots spread from the middle, and only the memory that they reach is ever touched.
        knots, floors, ceilings = np.empty(6 * size + 3), np.empty(size), np.empty(size)
        memory = knots, floors, ceilings, np.array([size, size, -math.inf, math.inf, 0, 0, 0, 0])
        for span in self.calls(size):
            loops.run("forward", STEPS_PER_ENTRY * size, *numbers, memory, *span)
        for span in self.calls(size - 1, -1):
            loops.run("backward", size, floors, ceilings, *span)
        return floors

    def multipliers(self, totals: Array | None = None) -> list[Array]:
        """For each term, its subgradient in the `rows` of its argument: from the links', or the last prox."""
        totals, found = self._link_multipliers() if totals is None else totals, []
        for k, term in enumerate(self.terms):
            share = totals
            if k < len(self.terms) - 1:
                share = self._share(k, totals)
                totals = totals - share
            found.append(share[term.places] if is_number(term.gain, 1) else share[term.places] / term.gain)
        return found

    def _share(self, k: int, totals: Array) -> Array:
        """The part of term k in multipliers that it bears together with the later terms."""
        later = zip(*self.slopes_by_term[k + 1 :], strict=True)
        least, most = (sum(side) for side in later)
        return np.clip(totals - np.clip(totals, least, most), *self.slopes_by_term[k])

    def _link_multipliers(self) -> Array:
        x, centres, weights = self._last
        if not self.direct.is_constraint or self.direct.bounded:
            pull = weights * (x - centres)
            return self.balancing(x, pull, pull)
        numbers, out = alike(self.size, weights, *self.links), np.empty(self.size - 1)
        for span in self.calls(out.size):
            kernel(chain_loops).run(
                "running_sums", self.size, x, centres, numbers[0], numbers[1:], out, *span
            )
        return out

    def balancing(self, x: Array, least: Array, most: Array) -> Array:
        """The links' multipliers at a minimiser x, at which the loss has subgradients in that interval."""
        place, left, right = self.own
        middle = place - self.base
        least = np.where(x <= self.bounds[0], -math.inf, least + np.where(x > middle, right, left))
        most = np.where(x >= self.bounds[1], math.inf, most + np.where(x < middle, left, right))
        return self.within(x, (least, most), self.links)

    def within(self, x: Array, forces: tuple[Array, Array], slopes: tuple[Numbers, ...]) -> Array:
        """Subgradients of links with those slopes at x, that balance some force in each entry's interval."""
        links, loops = alike(self.size, *slopes), kernel(chain_loops)
        ranges = np.empty(self.size - 1), np.empty(self.size - 1)
        for span in self.calls(self.size - 1):
            loops.run("running_ranges", self.size, x, forces, links, ranges, *span)
        for span in self.calls(self.size - 1, -1):
            loops.run("choose_in_ranges", self.size, forces, ranges, *span)
        return ranges[0]


def alike(size: int, *numbers: Numbers) -> tuple[Numbers, ...]:
    """All as floats or all as arrays, so that a kernel is compiled in two forms only."""
    if not any(map(varies, numbers)):
        return tuple(map(float, numbers))
    return tuple(np.require(n, float, ["C", "W"]) if varies(n) else np.full(size, float(n)) for n in numbers)
