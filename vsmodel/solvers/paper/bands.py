"""Runs the sweep kernel on an image with several threads, each on a copy of a band of rows.

An iteration carries information one row far. So a copy with a margin of that many rows gives its own rows
exactly as the whole image would, whatever the number of threads.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from vsmodel.arrays import Array, aligned, aligned_zeros
from vsmodel.kernels.sweep_loops import Link, State, Unknown
from vsmodel.kernels.threads import Crew

# The iterations between two copyings. More would spend as much on the margins as they save in copying.
DEPTH = 25
# Shorter runs, thinner bands or smaller ones do not repay the copying.
FEWEST_ITERATIONS, FEWEST_ROWS, FEWEST_ENTRIES = 8, 4 * DEPTH, 30_000

# Takes the iterations from a first to before a last, on a state.
Advance = Callable[[State, int, int], None]


def advance_in_bands(state: State, count: int, advance: Advance, crew: Crew) -> None:
    link = state.link
    bands = min(crew.size, link.rows // FEWEST_ROWS, link.rows * link.width // FEWEST_ENTRIES)
    if bands < 2 or count < FEWEST_ITERATIONS:
        advance(state, 0, count)
        return
    parts = -(-count // DEPTH)
    for k in range(parts):
        _advance_copies(state, bands, count * k // parts, count * (k + 1) // parts, advance, crew)


def _advance_copies(state: State, bands: int, first: int, last: int, advance: Advance, crew: Crew) -> None:
    link, margin = state.link, last - first + 1
    edges = [link.rows * k // bands for k in range(bands + 1)]
    tops, copies = [max(edge - margin, 0) for edge in edges], {}

    def work(k: int) -> None:
        copies[k] = _copy(state, tops[k], min(edges[k + 1] + margin, link.rows))
        advance(copies[k], first, last)

    def put_back(k: int) -> None:
        own = slice(edges[k] - tops[k], edges[k + 1] - tops[k])
        for whole, part in zip(_moving(state), _moving(copies[k]), strict=True):
            _by_row(whole, link)[:, edges[k] : edges[k + 1]] = _by_row(part, copies[k].link)[:, own]

    crew.each(work, bands)
    crew.each(put_back, bands)


def _moving(state: State) -> list[Array]:
    arrays = [array for u in (state.x, state.y) for array in (u.base, u.earlier, u.point)]
    return [array for array in (*arrays, state.multiplier) if array is not None]


def _by_row(array: Array, link: Link) -> Array:
    """Without x's padding."""
    return array[: array.size - array.size % (link.rows * link.width)].reshape(-1, link.rows, link.width)


def _copy(state: State, top: int, bottom: int) -> State:
    link = state.link

    def cut(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(cut, value))
        if not isinstance(value, np.ndarray):
            return value
        return aligned([_by_row(value, link)[:, top:bottom]], value.size % (link.rows * link.width))

    weight, factor, offset = cut((link.weight, link.factor, link.offset))
    return State(
        Unknown(*cut(state.x)),
        Unknown(*cut(state.y)),
        link._replace(weight=weight, factor=factor, offset=offset, rows=bottom - top),
        cut(state.multiplier),
        *(
            own if own is None else aligned_zeros(own.size)
            for own in (state.shrinkage, state.forces, state.total)
        ),
    )
