"""Mehrotra's predictor and corrector, for smooth convex rows and rows with one kink.

A kink is the largest p (z - place) for p between its two slopes. With z - place split into the part above and
the part below, each part times p's room on that side is led to zero. An infinite slope has no such pair.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, inner, ratio, weighted_squares
from vsmodel.problem.scales import Scales
from vsmodel.solvers.auto.barrier.balls import Levels
from vsmodel.solvers.auto.barrier.rows import Rows
from vsmodel.solvers.auto.barrier.systems import Solve, System
from vsmodel.solvers.steps.line_search import line_search

# A step goes this share of the way to the boundary.
TO_BOUNDARY = 0.99
# The least and the greatest softness of a row, as shares of its natural one.
SOFTNESS = 1e-40, 1e40
# A kink whose slopes coincide, as a flat tangent's do, gets this share of the usual room.
LEAST_ROOM = 1e-13
# A loss may curve along a step by this multiple of what the step assumed.
UNFORESEEN = 2.0
# One step aims at no more than this multiple of the gap.
MOST_GROWTH = 3.0
# A constraint holds nothing back once its slack is this many times its multiplier, each in its natural unit.
IDLE = 1e6


class _Direction(NamedTuple):
    x: Array
    p: Array
    # Each has two rows: for the side above the kink, and the side below.
    parts: Array
    rooms: Array


class CentralPath:
    def __init__(self, rows: Rows, system: System, x: Array, scales: Scales) -> None:
        self.rows, self.system, self.x, count = rows, system, x, rows.kinked
        self.z, (self.place, left, right) = rows.matrix @ x + rows.offset, rows.kinks(x)
        squares = rows.matrix.power(2) @ scales.sizes**2
        self.x_sizes, self.z_sizes = scales.sizes, np.sqrt(np.where(squares > 0, squares, 1.0))
        self.ridge, energy = (
            system.RIDGE * scales.metric,
            abs(rows.problem.objective(x) - rows.problem.constant),
        )
        self.energy = energy if 0 < energy < math.inf else scales.energy
        self.is_paired, level = np.isfinite([right, left]), self.energy / count
        self.is_between, usual = self.is_paired.all(axis=0), level / self.z_sizes
        self.least_room = LEAST_ROOM * usual[:count]
        # A wall between neighbours may have to hold back the forces on a whole stretch.
        held = np.where(np.diff(rows.matrix.indptr[: count + 1]) > 1, x.size, 1) * usual[:count]
        self.room = np.where(self.is_between, np.maximum((right - left) / 2, self.least_room), held)
        levels = self.energy / rows.radii
        room = np.where(rows.members.any(axis=0), levels @ rows.members, self.room)
        self.p = np.select(
            [self.is_between, *self.is_paired], [(left + right) / 2, right - room, left + room]
        )
        self.p_sizes, miss = np.concatenate([room, usual[count:]]), self.z[:count] - self.place
        # Each ball adds a pair: what is left of its radius, and its level.
        self.is_paired = np.hstack([self.is_paired, np.outer([0, 1], np.ones(levels.size))])
        self.rooms, miss = np.tile(np.append(room, levels), (2, 1)), np.pad(miss, (0, levels.size))
        self.parts = self.is_paired * (np.maximum([miss, -miss], 0.0) + level / self.rooms)
        self.pairs = max(int(self.is_paired.sum()), 1)
        # The share of the first residuals that is left.
        self.infeasibility = 1.0

    @property
    def gap(self) -> float:
        return inner(self.parts, self.rooms)

    def multipliers(self) -> Array:
        """p, and zero for a wall or a ball that has far more slack than force."""
        rows, count = self.rows, self.rows.kinked
        natural = np.append(self.z_sizes[:count] ** 2 * count, rows.radii**2) / self.energy
        is_idle = (self.parts > IDLE * natural * self.rooms).any(axis=0)
        in_idle_ball = is_idle[count:] @ rows.members > 0
        return np.where(np.where(self.is_between, in_idle_ball, is_idle[:count]), 0.0, self.p)

    def touch(self) -> float:
        """Moves the tangents to x, with p as far between their slopes as before. Returns about the gain."""
        _, left, right = self.rows.kinks(self.x)
        room = np.where(self.is_between, np.maximum((right - left) / 2, self.least_room), self.room)
        gain = inner(np.abs(room - self.room), np.abs(self.z[: room.size] - self.place))
        moved = np.flatnonzero(room != self.room)
        growth, shared = room[moved] / self.room[moved], self.parts[:, moved].min(axis=0)
        self.rooms[:, moved] *= growth
        self.parts[:, moved] += shared / growth - shared
        self.p[moved] = (left[moved] + right[moved] + self.rooms[1, moved] - self.rooms[0, moved]) / 2
        self.room = room
        return gain

    def step(self, pending: float) -> float:
        """Returns its length, or zero. A gap below what is `pending` would only block the next steps."""
        rows, count, gap = self.rows, self.rows.kinked, self.gap
        slopes, curvatures = rows.slopes(self.z), rows.curvatures(self.z)
        force = rows.transposed @ np.concatenate([self.p, slopes])
        force += 0.0 if rows.problem.linear is None else rows.problem.linear
        if not rows.is_quadratic:
            # Where a loss is straight, as Huber's is far out, this keeps the step within its argument's size.
            curvatures += gap / self.pairs / (self.z_sizes**2 + self.z**2)[count:]
        rates, natural = self.parts / self.rooms, self.z_sizes / self.p_sizes
        softness = np.concatenate([rates[0, :count] + rates[1, :count], ratio(1.0, curvatures, math.inf)])
        softness = np.clip(softness, SOFTNESS[0] * natural, SOFTNESS[1] * natural)
        if (solve := self.system.factor(softness, self.ridge, self.x_sizes, self.p_sizes)) is None:
            return 0.0
        direction = self._directions(solve, force, rates)
        guess = direction(np.zeros(rates.shape))
        length = min(self._reach(guess), 1.0)
        left = inner(self.parts + length * guess.parts, self.rooms + length * guess.rooms)
        if not rows.is_quadratic:
            pending += weighted_squares(curvatures, (rows.matrix @ guess.x)[count:])
        wanted = max((left / (gap or 1.0)) ** 3 * gap, min(pending, MOST_GROWTH * gap))
        products = wanted / self.pairs * self.is_paired - length * guess.parts * guess.rooms
        move = direction(products / self.rooms)
        length, change = min(TO_BOUNDARY * self._reach(move), 1.0), rows.matrix @ move.x
        if not np.isfinite(change).all():
            return 0.0
        if not rows.is_quadratic:
            assumed = weighted_squares(curvatures, change[count:]) + weighted_squares(
                softness[:count], move.p
            )
            length = self._foreseen(length, change, slopes, assumed)
        self.x, self.p = self.x + length * move.x, self.p + length * move.p
        self.parts, self.rooms = self.parts + length * move.parts, self.rooms + length * move.rooms
        self.z, self.infeasibility = rows.matrix @ self.x + rows.offset, (1 - length) * self.infeasibility
        return length

    def _foreseen(self, length: float, change: Array, slopes: Array, assumed: float) -> float:
        """Shortens a step until the losses curve along it about as much as was `assumed`."""
        rows = self.rows

        def excess(share: float) -> tuple[float, None]:
            z = self.z + share * length * change
            bend = inner(rows.slopes(z) - slopes, change[rows.kinked :]) if rows.is_inside(z) else math.inf
            return bend - UNFORESEEN * share * length * assumed, None

        return length * line_search(excess, 0.0, 0.0, 0.0)

    def _directions(self, solve: Solve, force: Array, rates: Array) -> Callable[[Array], _Direction]:
        """Newton's direction, given what the parts should become if the rooms stayed."""
        rows, count = self.rows, self.rows.kinked
        levels = Levels(rows, solve, rates) if rows.radii.size else None

        def direction(wanted: Array) -> _Direction:
            misses, rooms = np.zeros(self.z.size), np.zeros(rates.shape)
            misses[:count] = self.place - self.z[:count] + (wanted[0, :count] - wanted[1, :count])
            x, p = solve(-force, misses)
            if levels:
                x, p, change = levels.completed(x, p, misses, wanted)
                rooms += np.append(change @ rows.members, change)
            rooms[0, :count] -= p[:count]
            rooms[1, :count] += p[:count]
            rooms *= self.is_paired
            return _Direction(x, p[:count], wanted - self.parts - rates * rooms, rooms)

        return direction

    def _reach(self, move: _Direction) -> float:
        """The length at which a part or a room would vanish."""
        falls = np.nanmin(move.parts / self.parts, initial=0.0), np.min(move.rooms / self.rooms)
        return 1 / max(-min(falls), 1e-300)
