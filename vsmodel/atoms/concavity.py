"""Even penalties that are concave in the magnitude or in its square, and so lie below their tangents."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import EPSILON, Array, Numbers
from vsmodel.atoms.base import ScalarAtom

# The magnitudes at which a penalty's slope is compared, and the rise that counts as rounding.
PROBES, ROUNDING = np.geomspace(1e-12, 1e12, 193), 1e-9
# Before every kink but that at zero. A slope there of this multiple of the usual one counts as infinite.
NEAR, STEEP = 1e-100, 1e30


def concave_power(atom: ScalarAtom, params: Sequence[Numbers]) -> int | None:
    """The first power of the magnitude, if any, in which it is concave, for its first parameters."""
    places = np.append(0.0, PROBES)
    values = atom.value(places, *(np.ravel(value)[0] for value in params))
    for degree in (1, 2) if atom.even else ():
        slopes = np.diff(values) / np.diff(places**degree)
        noise = ROUNDING * slopes + 8 * EPSILON * np.abs(values[1:]) / np.diff(places**degree)
        if np.all(np.diff(slopes) <= noise[1:] + noise[:-1]):
            return degree
    return None


def is_steep(atom: ScalarAtom, params: Sequence[Numbers]) -> Array:
    """Whether it leaves zero by a jump or with an infinite slope."""
    floor, near, usual = (atom.value(np.array(t), *params) for t in (0.0, NEAR, 1.0))
    return near - floor > STEEP * NEAR * np.abs(usual - floor)
