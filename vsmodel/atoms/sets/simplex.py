"""Entries between bounds with a given sum: the simplex, with or without caps."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import EPSILON, Array, Numbers, Shape, flat, highest, ratio, spread
from vsmodel.atoms.base import Hessian, Proximable
from vsmodel.atoms.lifts import Groups

# Sorting an entry, in the unit of `problem/costs.py`.
SORT_WORK = 1500.0


class Simplex(Proximable):
    """lower <= x <= upper, and sum(x, axes) == total. The lower bounds are finite."""

    is_constraint = True

    def __init__(
        self, shape: Shape, axes: tuple[int, ...], total: Numbers, lower: Numbers, upper: Numbers = math.inf
    ) -> None:
        self.groups, self.lower, self.upper = Groups(shape, axes), lower, upper
        self.prox_work = SORT_WORK * math.prod(shape)
        floors = self.groups.as_rows(spread(lower, shape))
        # What each row has to share out above its lower bounds, and how much of it each entry can take.
        self.volume = flat(total, self.groups.out_shape)[:, None] - floors.sum(axis=1, keepdims=True)
        self.room = self.groups.as_rows(spread(upper, shape)) - floors

    @property
    def has_interior(self) -> bool:
        """Whether the sum leaves the entries any choice."""
        most = self.room.sum(axis=1, keepdims=True) * (1 - EPSILON * self.room.shape[1])
        return bool(np.all((self.volume > 0) & (self.volume < most)))

    def dual_scale(self, y: Array) -> float:
        return 1.0

    def _level(self, heights: Array) -> Array:
        """Of each row: the one above which the heights, cut off at their room, add up to the volume."""
        if highest(-self.room) == -math.inf:
            sums = np.cumsum(np.sort(heights, axis=1)[:, ::-1], axis=1)
            return np.max((sums - self.volume) / np.arange(1, sums.shape[1] + 1), axis=1, keepdims=True)
        # As the level falls, an entry starts to fill at one corner and is full at another.
        corners = np.hstack([heights, heights - np.minimum(self.room, 2 * self.volume)])
        order = np.argsort(-corners, axis=1, kind="stable")
        corners = np.take_along_axis(corners, order, 1)
        filling = np.cumsum(np.where(order < heights.shape[1], 1, -1), axis=1)[:, :-1]
        filled = np.cumsum(filling * -np.diff(corners, axis=1), axis=1)
        last = np.sum(filled[:, :-1] < self.volume, axis=1, keepdims=True)
        corner, excess, count = (
            np.take_along_axis(values, last, 1) for values in (corners[:, 1:], filled - self.volume, filling)
        )
        return corner + ratio(excess, count)

    def prox(self, v: Array, step: Numbers) -> Array:
        heights = self.groups.as_rows(v - self.lower)
        heights = heights - self._level(heights)
        # Far from the set the level is found to the rounding of v, and a second cut to that of the answer.
        if np.any(np.abs(np.clip(heights, 0, self.room).sum(axis=1) / self.volume[:, 0] - 1) > 64 * EPSILON):
            heights = np.clip(heights, -self.volume, 2 * self.volume)
            heights -= self._level(heights)
        # What rounding leaves on an entry at its bound would count as a nonzero.
        heights[heights <= EPSILON * self.volume] = 0.0
        return np.minimum(self.lower + self.groups.from_rows(heights), self.upper)

    def _is_between(self, x: Array) -> Array:
        return (x > self.lower) & (x < self.upper)

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        free = 1.0 * self._is_between(self.prox(v, step))
        means = self.groups.unit_columns(free)
        return Hessian(np.ravel(1 - free) / step, means, np.full(means.shape[1], 1 / step))

    def multiplier(self, x: Array, gradient: Array) -> Array:
        """Of the sums, at a point where the other terms have that gradient."""
        axes, free = self.groups.axes, self._is_between(x)
        at_a_corner = np.min(np.where(x < self.upper, gradient, math.inf), axis=axes)
        return -ratio(np.sum(gradient * free, axis=axes), np.sum(free, axis=axes), at_a_corner)
