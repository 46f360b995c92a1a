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
    before: Array
    after: Array
    # Where each link lies, once the chains are laid end to end.
    places: Positions | None = None

    def argument(self, x: Array) -> Array:
        return self.gain * (x[self.after] - x[self.before]) + self.offset

    def kink(self, x: Array | None = None) -> Kink:
        """As a function of the differences. A penalty that bends is touched at x."""
        function = self.function
        t = self.argument(x) if x is not None and kinks.is_reweighted(function) else None
        kink = kinks.wall(function) if function.is_constraint else kinks.tangent(function, t)
        assert kink is not None
        is_plain = is_number(self.gain, 1) and is_number(self.offset, 0)
        return kink if is_plain else kink.through(self.gain, self.offset)


def links_of(function: Separable, operator: Operator, offset: Numbers) -> Links | None:
    """None unless each row is a difference of two entries, under a function with one kink."""
    if not (operator.sparse and operator.in_size > 1):
        return None
    if not (kinks.wall(function) if function.bounded else kinks.has_tangent(function)):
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
    return Links(own, of_rows(after.gain), of_rows(offset), rows, ends[0][rows], ends[1][rows])


def lay_out(terms: Sequence[Links], size: int) -> tuple[Array | None, list[Links]] | None:
    """The order of the entries that puts each link's ends side by side, and the terms with their `places`.

    The order is None if it is the entries' own. There is no answer if the links branch or form a ring.
    """
    if all(np.all(term.after - term.before == 1) for term in terms):
        order, ranks = None, [term.before for term in terms]
    else:
        successors, is_head = np.full(size, -1), np.ones(size, bool)
        for term in terms:
            successors[term.before], is_head[term.after] = term.after, False
        branches = any(np.any(successors[term.before] != term.after) for term in terms)
        if branches or np.count_nonzero(successors >= 0) != size - np.count_nonzero(is_head):
            return None
        order, rank = np.empty(size, np.intp), np.empty(size, np.intp)
        if kernel(chain_loops).run("walk", size, successors, np.flatnonzero(is_head), order) < size:
            return None
        rank[order] = np.arange(size)
        ranks = [rank[term.before] for term in terms]
    places = list(map(as_slice, ranks))
    if any(not isinstance(own, slice) and np.bincount(own).max() > 1 for own in places):
        return None
    return order, [replace(term, places=own) for term, own in zip(terms, places, strict=True)]
