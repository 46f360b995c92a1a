"""Total variation or an order along chains, with an entrywise penalty and bounds: the exact prox in linear
time. Penalties that are concave in the magnitude stand in by their tangents, which `touch` moves.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import Array, Numbers, flat, is_number, is_present, spread, varies
from vsmodel.atoms import kinks
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.kinks import Kink
from vsmodel.atoms.links import Links, lay_out
from vsmodel.atoms.separable import Separable
from vsmodel.kernels import chain_loops
from vsmodel.kernels.cache import kernel

# The entries of one call to the kernel, which takes some 50 ms and cannot be interrupted.
ENTRIES_PER_CALL = 2_000_000
# An entry costs the interpreter about as much as this many of its usual loop steps.
STEPS_PER_ENTRY = 5
# Dynamic programming costs as much as reading each entry this often.
MOST_READINGS = 8


def chained(direct: Separable, terms: Sequence[Links], shape: tuple[int, ...]) -> Chained | None:
    """The sum of the terms and of the direct one, if it has this prox."""
    laid = lay_out(terms, math.prod(shape)) if kinks.has_tangent(direct) else None
    if laid is None:
        return None
    function = Chained(direct.rearranged(lambda values: flat(values, shape)), *laid, math.prod(shape))
    return function if function.has_prox else None


class Chained(Proximable):
    """Its methods take arrays in the unknown's own order. All that it stores is in that of the chains."""

    separable = True

    def __init__(self, direct: Separable, order: Array | None, terms: list[Links], size: int) -> None:
        self.direct, self.order, self.terms, self.size = direct, order, terms, size
        functions = [direct, *(term.function for term in terms)]
        self.is_reweighted = any(map(kinks.is_reweighted, functions))
        self.rho, self.slope = sum(f.rho for f in functions), sum(f.slope for f in functions)
        self.has_walls = any(f.bounded for f in functions)
        self.touch(None)
        # The prox is taken of x less `base`, whose differences lie at the links' kinks.
        steps = self._steps()
        self.base: Numbers = np.append(0.0, np.cumsum(steps)) if varies(steps) else 0.0
        self.bounds = tuple(self._bound(bound) for bound in (direct.lower, direct.upper))
        self.middle = kinks.common_place(self.own._replace(place=self.own.place - self.base))
        self.has_prox = steps is not None and self.middle is not None

    def touch(self, x: Array | None) -> None:
        """Makes the tangents touch at x."""
        x = None if x is None else np.ravel(x)
        self.own = Kink(*map(self._along, kinks.tangent(self.direct, x)))
        self.kinks = [term.kink(x) for term in self.terms]
        pairs = list(zip(self.terms, self.kinks, strict=True))
        self.slopes_by_term = [(self._placed(t, k.left), self._placed(t, k.right)) for t, k in pairs]
        self.links = tuple(sum(side[1:], side[0]) for side in zip(*self.slopes_by_term, strict=True))

    def _along(self, values: Numbers) -> Numbers:
        if not varies(values):
            return float(values)
        return np.ravel(values) if self.order is None else np.ravel(values)[self.order]

    def _bound(self, bound: Numbers) -> Numbers:
        return self._along(bound) - self.base if np.isfinite(bound).any() else float(np.max(bound))

    def _placed(self, term: Links, values: Numbers, elsewhere: float = 0.0) -> Numbers:
        """A term's numbers on all links."""
        if isinstance(term.places, slice) and term.before.size == self.size - 1:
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
        centres = np.subtract(self._along(v), self.base)
        weights = 1 / self._along(spread(step, v.shape) if varies(step) else step)
        x = self._solve(centres, weights, self.own.right)
        if is_present(self.own.left != self.own.right):
            # Which entries lie above a level depends on the slopes at that level alone.
            assert self.middle is not None
            x = np.where(
                x > self.middle, x, np.minimum(self._solve(centres, weights, self.own.left), self.middle)
            )
        self._last = x, centres, weights
        if varies(self.base):
            x = np.clip(x + self.base, self._along(self.direct.lower), self._along(self.direct.upper))
        if self.order is not None:
            x, along = np.empty(self.size), x
            x[self.order] = along
        return x.reshape(v.shape)

    def _solve(self, centres: Array, weights: Numbers, tilts: Numbers) -> Array:
        size, loops, floors = self.size, kernel(chain_loops), np.empty(self.size)
        numbers = _alike(size, weights, tilts, *self.links, *(self.bounds if self.has_walls else ()))
        data, links, steps = (centres, *numbers[:2]), numbers[2:4], STEPS_PER_ENTRY * size
        if not self.has_walls and loops.run("taut_string", steps, data, links, floors, MOST_READINGS):
            return floors
        bounds = numbers[4:] or _alike(size, numbers[0], *self.bounds)[1:]
        # The knots spread from the middle, and only the memory that they reach is ever touched.
        knots, ceilings = np.empty(6 * size + 3), np.empty(size)
        memory = knots, floors, ceilings, np.array([size, size, -math.inf, math.inf, 0, 0, 0, 0])
        for first in range(0, size, ENTRIES_PER_CALL):
            last = min(first + ENTRIES_PER_CALL, size)
            loops.run("forward", steps, data, links, bounds, memory, first, last)
        loops.run("backward", size, floors, ceilings)
        return floors

    def multipliers(self) -> list[Array]:
        """Of the last prox: for each term, its subgradient in the `rows` of its argument."""
        totals, found = self._link_multipliers(), []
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
        (x, centres, weights), loops, out = self._last, kernel(chain_loops), np.empty(self.size - 1)
        if self.direct.is_constraint and not self.direct.bounded:
            numbers = _alike(self.size, weights, *self.links)
            loops.run("running_sums", self.size, x, centres, numbers[0], numbers[1:], out)
            return out
        pull, (_, left, right), middle = weights * (x - centres), self.own, self.middle
        least = np.where(x <= self.bounds[0], -math.inf, pull + np.where(x > middle, right, left))
        most = np.where(x >= self.bounds[1], math.inf, pull + np.where(x < middle, left, right))
        numbers = _alike(self.size, least, most, *self.links)
        loops.run("running_ranges", 2 * self.size, x, numbers[:2], numbers[2:], out, np.empty(out.size))
        return out


def _alike(size: int, *numbers: Numbers) -> tuple[Numbers, ...]:
    """All as floats or all as arrays, so that a kernel is compiled in two forms only."""
    if not any(map(varies, numbers)):
        return tuple(map(float, numbers))
    return tuple(np.require(n, float, ["C", "W"]) if varies(n) else np.full(size, float(n)) for n in numbers)
