"""A convex formula of several straight pieces, such as a tube around zero, as a sum of single kinks."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from vsmodel.arrays import varies
from vsmodel.atoms.base import ScalarAtom
from vsmodel.atoms.kinks import Kink
from vsmodel.atoms.separable import FAR, Separable

MOST_CORNERS = 6
# The outer pieces are sought at these distances. Slopes are read this share of that distance beside a corner.
REACHES, BESIDE = 4.0 ** np.arange(-60, 61), 1e-10


def corners(function: Separable) -> list[Kink]:
    """They add up to its penalty, but for a constant. There are none unless it is of that kind."""
    if function.rho or function.atom.smooth or any(map(varies, function.params)):
        return []
    found = _of_atom(function.atom, tuple(map(float, function.params)))
    weighted = (Kink(place, function.weight * left, function.weight * right) for place, left, right in found)
    return [kink.through(function.scale, function.shift) for kink in weighted]


@lru_cache(maxsize=256)
def _of_atom(atom: ScalarAtom, params: tuple[float, ...]) -> tuple[Kink, ...]:
    """Where two tangents meet there is a corner, or else a new tangent (Eisner and Severance, 1976)."""

    def tangent(t: float) -> tuple[float, float]:
        slope = float(atom.derivative(np.array(t), *params))
        return slope, float(atom.value(np.array(t), *params)) - slope * t

    with np.errstate(all="ignore"):
        ends = np.outer([-1, 1], np.append(REACHES, FAR))
        slopes = atom.derivative(ends, *params)
        straight = REACHES[np.all(slopes[:, :-1] == slopes[:, -1:], axis=0)]
        if not straight.size:
            return ()
        reach, found = 2 * float(straight[0]), list[Kink]()
        lines = [tangent(reach), tangent(-reach)]
        while len(lines) > 1:
            (right, right_level), (left, left_level) = lines[-2:]
            if not left < right or len(lines) + len(found) > MOST_CORNERS + 1:
                return ()
            place = (left_level - right_level) / (right - left)
            beside = (tangent(place + side * BESIDE * reach) for side in (-1, 1))
            if between := [line for line in beside if left < line[0] < right]:
                lines.insert(-1, between[0])
            else:
                lines.pop()
                found.append(Kink(place, 0.0, right - left) if found else Kink(place, left, right))
    return tuple(found)
