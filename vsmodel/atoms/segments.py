"""A price on each jump along chains, or a limit on their number: the exact prox by dynamic programming.

Between jumps the entries are equal, as in the Potts model, or tied by springs, as in Mumford and Shah's.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, flat, lowest, spread, varies
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.lifts import Grouped, Groups
from vsmodel.atoms.separable import FAR, Separable
from vsmodel.atoms.sets.cardinality import Cardinality
from vsmodel.kernels import segment_loops
from vsmodel.kernels.cache import kernel
from vsmodel.operators.edges import Edges

# The candidates that one call to the kernel visits, which takes some 50 ms, and those usual at one entry.
WORK_PER_CALL, USUAL_CANDIDATES = 4_000_000, 8
# A limit on the jumps takes one pass for each, over so many entries in all at most.
MOST_ENTRIES_OF_PASSES = 5e7
# A penalty is compared with a truncated parabola at these multiples of the place where that levels off.
PROBES = 1e-3, 0.1, 0.5, 0.9, 0.999, 1.001, 1.1, 2.0, 10.0, 1e3


@dataclass(eq=False)
class Segmented(Proximable):
    """The sum over links of min(spring * |difference|^2, price), where an infinite spring allows none.

    `places` holds flat positions: a row for each point along the chains, and a column for each channel.
    Link t joins the points t - 1 and t, and has no spring where a chain ends.
    """

    places: Array
    springs: Array
    prices: Array
    most_jumps: int | None = None
    # Only without springs.
    lower: float = -math.inf
    upper: float = math.inf
    # Once it says so, the search ends with no jumps.
    expired: Callable[[], bool] = lambda: False

    rho, separable = math.inf, True

    def prox(self, v: Array, step: Numbers) -> Array:
        """A point's channels must share their step."""
        centres, weights = np.ravel(v)[self.places], 0.5 / flat(step, v.shape)[self.places[:, 0]]
        springs = np.where(self._jumps(centres, weights), 0.0, self.springs)
        kernel(segment_loops).run("fit", 2 * centres.size, centres, weights, springs)
        out = np.array(v, order="C")
        out.put(self.places, centres.clip(self.lower, self.upper))
        return out

    def _jumps(self, centres: Array, weights: Array) -> Array:
        (size, channels), loops = centres.shape, kernel(segment_loops)
        passes = 1 + (self.most_jumps or 0)
        chain, steps = (centres, weights, self.springs, self.prices), 4 * USUAL_CANDIDATES * size * passes
        starts, table = np.zeros((passes, size + 1), np.int32), np.zeros((size + 1, 3 + channels))
        best = np.full(size + 1, math.inf)
        for own in starts:
            entry, best, state = best, np.zeros(size + 1), np.zeros(2, np.intp)
            arrays = best if self.most_jumps is None else entry, best, own, table, state
            while state[0] < size:
                if self.expired():
                    return np.zeros(size, bool)
                loops.run("partition", steps, chain, self.lower, self.upper, *arrays, WORK_PER_CALL)
        jumps = np.zeros(size, bool)
        loops.run("trace_back", size, starts, jumps)
        return jumps


def segmented(function: Proximable, shape: Shape, edges: Edges) -> Segmented | None:
    """A function of the edges' differences, which have that shape, if all edges have one stride."""
    groups, inner = (
        (function.groups, function.inner) if isinstance(function, Grouped) else (Groups(shape, ()), function)
    )
    if groups.axes is None:
        return None
    rows = groups.as_rows(np.arange(math.prod(shape)).reshape(shape))
    before, after, gain = (values[rows] for values in edges)
    parabola: tuple[Numbers, Numbers]
    used, most_jumps = gain.any(axis=1), None
    if isinstance(inner, Cardinality) and inner.groups is None and not varies(inner.count):
        most_jumps, parabola = min(int(inner.count), int(used.sum())), (math.inf, 0.0)
    elif found := inner.entrywise and _truncated_parabola(inner.entrywise):
        parabola = found
    else:
        return None
    springs, prices = (flat(values, groups.out_shape) for values in parabola)
    used &= springs > 0
    before, after, gain, springs, prices = (a[used] for a in (before, after, gain, springs, prices))
    strides, channels = after - before, before - before[:, :1]
    is_even = (strides == strides[:1, :1]) & (channels == channels[:1]) & (gain**2 == gain[:, :1] ** 2)
    if not (used.any() and is_even.all()):
        return None
    tails, stride = before[:, 0], strides[0, 0]
    points = np.flatnonzero(np.bincount(np.append(tails, tails + stride)))
    order = np.argsort(points % stride, kind="stable")
    links = np.argsort(order, kind="stable")[np.searchsorted(points, tails + stride)]
    term = Segmented(
        points[order, None] + channels[0], np.zeros(points.size), np.zeros(points.size), most_jumps
    )
    term.springs[links], term.prices[links] = springs * gain[:, 0] ** 2, prices
    is_repeated = np.bincount(links).max() > 1 or np.bincount(term.places.ravel()).max() > 1
    return None if is_repeated or (most_jumps or 0) * points.size > MOST_ENTRIES_OF_PASSES else term


def _truncated_parabola(function: Separable) -> tuple[Numbers, Numbers] | None:
    """Its spring and its price, if it is min(spring * t^2, price)."""
    if not function.atom.even or function.bounded or np.any(function.shift):
        return None
    with np.errstate(all="ignore"):
        floor = function.values(np.array(0.0))
        near, price = (function.values(np.array(t)) - floor for t in (1 / FAR, FAR))
        if np.all(near == price):
            return (np.where(price > 0, math.inf, 0.0), price) if lowest(price) >= 0 else None
        spring = function.curvature(spread(0.0, np.shape(price))) / 2
        corner = np.sqrt(np.where(spring > 0, price / spring, 0.0))
        fits = (
            np.allclose(function.values(t * corner) - floor, min(t * t, 1.0) * price, rtol=1e-9, atol=0)
            for t in PROBES
        )
        return (spring, price) if np.isfinite(spring + corner).all() and all(fits) else None
