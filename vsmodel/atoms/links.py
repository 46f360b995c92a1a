"""Finds the chains along which terms penalise or order neighbours' differences, in whatever spelling."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsmodel.arrays import Array, Numbers, as_slice, collapse, flat, is_number, varies
from vsmodel.atoms import kinks
from vsmodel.atoms.kinks import Kink
from vsmodel.atoms.separable import Separable
from vsmodel.kernels import chain_loops
from vsmodel.kernels.cache import kernel
from vsmodel.operators.base import Operator, Pick

Positions = Array | slice


@dataclass
class Links:
    """function(gain * (x[after] - x[before]) + offset), laid flat, for the `rows` that depend on x at all."""

    function: Separable
    gain: Numbers
    offset: Numbers
    rows: Positions
    before: Positions
    after: Positions
    # Where each link lies, once the chains are laid end to end.
    places: Positions | None = None

    def argument(self, x: Array) -> Array:
        steps = x[self.after] - x[self.before]
        return steps if self._is_plain else self.gain * steps + self.offset

    @property
    def _is_plain(self) -> bool:
        return is_number(self.gain, 1) and is_number(self.offset, 0)

    @property
    def joins_neighbours(self) -> bool:
        if isinstance(self.before, slice) and isinstance(self.after, slice):
            return bool(self.after.start == self.before.start + 1)
        return bool(np.all(_listed(self.after) - _listed(self.before) == 1))

    def kink(self, x: Array | None = None) -> Kink:
        """As a function of the differences. A penalty that bends is touched at x."""
        function = self.function
        t = self.argument(x) if x is not None and kinks.is_reweighted(function) else None
        kink = kinks.wall(function) if function.is_constraint else kinks.tangent(function, t)
        assert kink is not None
        return kink if self._is_plain else kink.through(self.gain, self.offset)

    @property
    def has_kink(self) -> bool:
        return not self.function.bounded or kinks.wall(self.function) is not None

    def limits(self) -> tuple[Numbers, Numbers]:
        """Of the differences."""
        one, other = ((end - self.offset) / self.gain for end in (self.function.lower, self.function.upper))
        return np.minimum(one, other), np.maximum(one, other)


def _listed(positions: Positions) -> Array:
    return np.arange(positions.start, positions.stop) if isinstance(positions, slice) else positions


def links_of(function: Separable, operator: Operator, offset: Numbers) -> Links | None:
    """None unless each row is a difference of two entries, under limits or a function with one kink."""
    if not (operator.sparse and operator.in_size > 1):
        return None
    if not (function.is_constraint if function.bounded else kinks.has_tangent(function)):
        return None
    picks = operator.picks(Pick.every_entry(operator.in_shape))
    if picks is None or len(picks) != 2 or np.any(picks[0].gain != -picks[1].gain):
        return None
    shape = operator.out_shape
    before, after = sorted(picks, key=lambda pick: pick.positions.flat[0])
    ends, rows = [np.ravel(before.positions), np.ravel(after.positions)], slice(None)

    def of_rows(values: Numbers) -> Numbers:
        return collapse(flat(values, shape)[rows]) if varies(values) else values

    if not np.all(after.gain):
        if not np.any(after.gain):
            return None
        rows = as_slice(np.flatnonzero(flat(after.gain, shape)))  # type: ignore[assignment]
    own = function.rearranged(of_rows)  # type: ignore[arg-type]
    return Links(own, of_rows(after.gain), of_rows(offset), rows, *(as_slice(own[rows]) for own in ends))


def lay_out(terms: Sequence[Links], size: int) -> tuple[Array | None, list[Links]] | None:
    """The order of the entries that puts each link's ends side by side, and the terms with their `places`.

    The order is None if it is the entries' own. There is no answer if the links branch or form a ring.
    """
    if all(term.joins_neighbours for term in terms):
        order, places = None, [term.before for term in terms]
    else:
        successors, is_head = np.full(size, -1), np.ones(size, bool)
        for term in terms:
            successors[term.before], is_head[term.after] = _listed(term.after), False
        branches = any(np.any(successors[term.before] != _listed(term.after)) for term in terms)
        if branches or np.count_nonzero(successors >= 0) != size - np.count_nonzero(is_head):
            return None
        order, rank = np.empty(size, np.intp), np.empty(size, np.intp)
        if kernel(chain_loops).run("walk", size, successors, np.flatnonzero(is_head), order) < size:
            return None
        rank[order] = np.arange(size)
        places = [as_slice(rank[term.before]) for term in terms]
    if any(not isinstance(own, slice) and np.bincount(own).max() > 1 for own in places):
        return None
    return order, [replace(term, places=own) for term, own in zip(terms, places, strict=True)]
