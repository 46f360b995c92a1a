"""Entrywise functions as two straight pieces that meet at a kink: exactly, or as a bound from above."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import (
    EPSILON,
    Array,
    Numbers,
    chosen,
    collapse,
    highest,
    is_present,
    nonzeros,
    ratio,
    varies,
)
from vsmodel.atoms.concavity import PROBES, ROUNDING
from vsmodel.atoms.separable import FAR, Separable


class Kink(NamedTuple):
    """A function whose slope is `left` before `place` and `right` after it. An infinite one is a wall."""

    place: Numbers
    left: Numbers
    right: Numbers

    def through(self, gain: Numbers, offset: Numbers) -> Kink:
        """Of t -> function(gain * t + offset), for a gain that is never zero."""
        left, right = gain * self.left, gain * self.right
        return Kink(collapse((self.place - offset) / gain), np.minimum(left, right), np.maximum(left, right))


def is_reweighted(function: Separable) -> bool:
    """Whether its `tangent` depends on the point."""
    return not (function.is_constraint or function.atom.is_piecewise_linear or _has_two_slopes(function))


def _has_two_slopes(function: Separable) -> bool:
    """A convex formula is straight on each side of zero if its slope there is the one that it has far out."""
    atom, params = function.atom, function.params
    if function.rho or atom.smooth or not (atom.rho_is_proved and highest(atom.slope(*params)) < math.inf):
        return False
    ends = ([atom.derivative(np.array(side * t), *params) for t in (1 / FAR, FAR)] for side in (-1, 1))
    return all(np.all(near == far) for near, far in ends)


def has_tangent(function: Separable) -> bool:
    """Whether the penalty is piecewise linear, or concave in the magnitude with a finite slope at zero."""
    if not is_reweighted(function):
        return True
    if not (function.atom.even and function.rho < math.inf):
        return False
    # Some entries may be spared by a slope of zero, so the steepest is probed.
    steepest, *params = np.broadcast_arrays(function.atom.slope(*function.params), *function.params)
    slopes = function.atom.derivative(PROBES, *(value.flat[np.argmax(steepest)] for value in params))
    return bool(0 < slopes[0] < math.inf and np.all(np.diff(slopes) <= ROUNDING * slopes[0]))


def tangent(function: Separable, t: Array | None = None) -> Kink:
    """The penalty without its bounds, but for a constant. One that bends is touched at t, or at its kink."""
    atom, params = function.atom, function.params
    if not is_reweighted(function):
        left, right = (atom.derivative(np.array(side), *params) for side in (-FAR, FAR))
    else:
        size = 0.0 if t is None else np.abs(function.scale * t + function.shift if function.shifted else t)
        right = _slopes_at(function, size)
        left = -right
    kink = Kink(atom.kink, function.weight * left, function.weight * right)
    return kink.through(function.scale, function.shift) if function.shifted else kink


def _slopes_at(function: Separable, sizes: Numbers) -> Array:
    """Of its atom. Most sizes are zero as a rule, and then only the others are worth the formula."""
    atom, params = function.atom, function.params
    if not varies(sizes) or any(map(varies, params)) or 2 * nonzeros(sizes) > sizes.size:
        return atom.derivative(np.maximum(sizes, 1 / FAR), *params)
    slopes, moved = np.full(sizes.shape, atom.derivative(np.array(1 / FAR), *params)), sizes != 0
    slopes[moved] = atom.derivative(np.maximum(sizes[moved], 1 / FAR), *params)
    return slopes


def rounded(function: Separable) -> tuple[Kink, Numbers] | None:
    """If it is a kink's Moreau envelope, as Huber's function is: that kink, and the envelope's parameter."""
    atom, params = function.atom, function.params
    if not (atom.smooth and atom.even) or function.bounded or function.rho or any(map(varies, params)):
        return None
    slope, bend = highest(atom.slope(*params)), highest(atom.curvature(np.array(1 / FAR), *params))
    if not (0 < slope * bend < math.inf):
        return None
    probes = PROBES * slope / bend
    if not np.allclose(atom.derivative(probes, *params), np.minimum(bend * probes, slope), ROUNDING, 0.0):
        return None
    kink = Kink(0.0, -function.weight * slope, function.weight * slope)
    return kink.through(function.scale, function.shift), ratio(1.0, bend * function.stretch)


def wall(function: Separable) -> Kink | None:
    """A box as a kink. None if it leaves an entry an interval between two finite ends."""
    has_lower, has_upper = function.lower > -math.inf, function.upper < math.inf
    if is_present(has_lower & has_upper & (function.lower < function.upper)):
        return None
    place = chosen(has_lower, function.lower, chosen(has_upper, function.upper, 0.0))
    return Kink(collapse(place), chosen(has_lower, -math.inf, 0.0), chosen(has_upper, math.inf, 0.0))


def common_place(kink: Kink) -> float | None:
    """Where the kink lies, if that is one place for all entries that have any."""
    if not varies(kink.place):
        return float(kink.place)
    place, is_bent = np.broadcast_arrays(kink.place, kink.left < kink.right)
    found = collapse(place[is_bent]) if is_bent.any() else 0.0
    return None if varies(found) else found


def is_subgradient(function: Separable, z: Array, slopes: Array) -> bool:
    """True only where comparisons show it: for two straight pieces or a wall, to the slopes' last digits."""
    if is_reweighted(function) or (function.bounded and not function.is_constraint):
        return False
    kink = wall(function) if function.is_constraint else tangent(function)
    if kink is None:
        return False
    slack = 0.0 if function.is_constraint else 4 * EPSILON * (kink.right - kink.left)
    least, most = kink.left - slack, kink.right + slack
    if varies(least) or varies(most):
        is_between = bool(np.all((slopes >= least) & (slopes <= most)))
    else:
        is_between = (least == -math.inf or slopes.min() >= least) and (
            most == math.inf or slopes.max() <= most
        )
    return bool(is_between) and not (
        ((z > kink.place) & (slopes < kink.right - slack)).any()
        or ((z < kink.place) & (slopes > kink.left + slack)).any()
    )
