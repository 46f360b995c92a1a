"""One list of stops that serves every entry, when entries have different parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vsmodel.analysis.user_penalty.branches import Expression
from vsmodel.analysis.user_penalty.formula import Formula
from vsmodel.analysis.user_penalty.pieces import Budget, RowsDiffer
from vsmodel.analysis.user_penalty.profile import Profile, Stop, profile
from vsmodel.analysis.user_penalty.roots import MOST_PIECES, too_many_pieces
from vsmodel.arrays import Array, Numbers, collapse, flat

_NO_POINT = (0.0, math.inf)
_NO_PIECE = (0.0, 0.0, 0.0, 0.0, 1.0)


@dataclass
class Layout:
    """Its numbers are floats, or arrays shaped like the parameters. A stop that an entry lacks is empty."""

    stops: list[Stop]
    rho: Numbers
    slope: Numbers
    even: bool
    searched: bool
    why_not_weakly_convex: str
    # The profile with the most stops, to describe the penalty by.
    typical: Profile


def lay_out(formula: Formula, parameters: Sequence[Numbers]) -> Layout:
    shape = np.broadcast_shapes(*map(np.shape, parameters))
    columns = [flat(p, shape) if np.ndim(p) else np.asarray(p, float)[()] for p in parameters]
    with np.errstate(all="ignore"):
        groups = _profiles(formula, columns, math.prod(shape))
    groups.sort(key=lambda group: -len(group[1].stops))
    profiles = [found for _, found in groups]
    even = all(found.even for found in profiles)

    def gathered(parts: dict[int, Numbers], elsewhere: float = 0.0) -> Numbers:
        whole = np.full(math.prod(shape), elsewhere)
        for group, part in parts.items():
            whole[groups[group][0]] = part
        return collapse(whole.reshape(shape))

    stops = []
    for branch, members in _aligned([found.right_half if even else found.stops for found in profiles]):
        empty = (_NO_POINT if branch is None else _NO_PIECE)[: len(next(iter(members.values())))]
        numbers = (gathered({g: own[k] for g, own in members.items()}, e) for k, e in enumerate(empty))
        stops.append(Stop(branch, tuple(numbers)))
    return Layout(
        stops,
        gathered({g: found.rho for g, found in enumerate(profiles)}),
        gathered({g: found.slope for g, found in enumerate(profiles)}),
        even,
        any(found.searched for found in profiles),
        next(filter(None, (found.why_not_weakly_convex for found in profiles)), ""),
        profiles[0],
    )


def _profiles(formula: Formula, columns: list[Array], count: int) -> list[tuple[Array, Profile]]:
    pending, groups, budget = [np.arange(count)], [], Budget()
    while pending:
        rows = pending.pop()
        try:
            picked = [column[rows] if np.ndim(column) else column for column in columns]
            groups.append((rows, profile(formula, picked, rows.size, budget)))
        except RowsDiffer as differ:
            pending += [rows[differ.labels == label] for label in np.unique(differ.labels)]
    return groups


def _aligned(lists: list[list[Stop]]) -> list[tuple[Expression | None, dict[int, tuple[Numbers, ...]]]]:
    """A list of branches that holds each given list in order, with the numbers that each group has there."""
    merged: list[tuple[Expression | None, dict[int, tuple[Numbers, ...]]]] = []
    for group, stops in enumerate(lists):
        position = 0
        for stop in stops:
            match = next((k for k in range(position, len(merged)) if merged[k][0] == stop.branch), None)
            if match is None:
                merged.insert(match := position, (stop.branch, {}))
            merged[match][1][group] = stop.numbers
            position = match + 1
    if len(merged) > 2 * MOST_PIECES:
        raise too_many_pieces()
    return merged
