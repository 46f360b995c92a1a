"""Mehrotra's predictor and corrector, for smooth convex rows and rows with one kink.

A kink is the largest p (z - place) for p between its two slopes. With z - place split into the part above and
the part below, each part times p's room on that side is led to zero. An infinite slope has no such pair.
A kink that is rounded off, as Huber's is, also has a part that is proportional to p.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, inner, made_finite, ratio, varies, weighted_squares
from vsmodel.problem.scales import Scales
from vsmodel.solvers.auto.barrier.balls import Levels
from vsmodel.solvers.auto.barrier.rows import Rows
from vsmodel.solvers.auto.barrier.systems import Expired, Sizes, Solve, System
from vsmodel.solvers.protocol import OVERFLOWING
from vsmodel.solvers.steps.line_search import line_search

# A step goes between these shares of the way to the boundary: the further, the more it is to gain.
TO_BOUNDARY = 0.99, 0.99999
# A predictor that is shorter than this says little of the curvature of the path, and corrects for less.
TRUSTED_LENGTH = 0.1
# The least and the greatest softness of a row, as shares of its natural one.
SOFTNESS = 1e-40, 1e40
# A kink whose slopes coincide, as a flat tangent's do, gets this share of the usual room.
LEAST_ROOM = 1e-13
# A loss may curve along a step by this multiple of what the step assumed.
UNFORESEEN = 2.0
# A step that is cut to this share is looked along, to this multiple of its length. The curvature met there
# enters the next steps, and falls by this factor in each.
CUT_SHORT, OVERRUN, FORGETTING = 0.3, 2.0, 0.3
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
        squares = rows.matrix.squared_apply(scales.sizes**2)
        self.x_sizes, self.z_sizes = scales.sizes, np.sqrt(np.where(squares > 0, squares, 1.0))
        self.ridge, energy = (
            system.ridge * scales.metric,
            abs(rows.problem.objective(x) - rows.problem.constant),
        )
        self.energy = energy if 0 < energy < math.inf else scales.energy
        self.is_paired, level = np.isfinite([right, left]), self.energy / (count or 1)
        self.is_between, usual = self.is_paired.all(axis=0), level / self.z_sizes
        self.least_room = LEAST_ROOM * usual[:count]
        # A wall between neighbours may have to hold back the forces on a whole stretch.
        held = np.where(np.diff(rows.matrix.sparse.indptr[: count + 1]) > 1, x.size, 1) * usual[:count]
        self.room = np.where(self.is_between, np.maximum((right - left) / 2, self.least_room), held)
        lengths = np.sqrt(2 * np.maximum(rows.half_squares(self.z), rows.half_squares(self.z_sizes)))
        levels = ratio(self.energy, rows.radii, ratio(rows.weights, lengths))
        room = np.where(rows.members.any(axis=0), levels @ rows.members, self.room)
        self.p = np.select(
            [self.is_between, *self.is_paired], [(left + right) / 2, right - room, left + room]
        )
        self.p_sizes, miss = np.concatenate([room, usual[count:]]), self.z[:count] - self.place
        # Each ball adds a pair: what is left of its radius, and its level.
        self.is_paired = np.hstack([self.is_paired, np.outer([0, 1], rows.weights == 0)])
        self.is_moving = (
            np.hstack([self.is_paired[:, :count], np.outer([0, 1], np.ones(levels.size))])
            if rows.weights.any()
            else self.is_paired
        )
        self.rooms, miss = np.tile(np.append(room, levels), (2, 1)), np.pad(miss, (0, levels.size))
        self.parts = self.is_paired * (np.maximum([miss, -miss], 0.0) + level / self.rooms)
        self.pairs = max(int(self.is_paired.sum()), 1)
        # The curvature that the smooth rows showed beyond the end of a step that they cut short.
        self.met: Numbers = 0.0
        # Where the levels of the Euclidean balls lie among the rooms.
        self.spheres = 1, slice(self.rooms.shape[1] - len(rows.spheres), None)
        self.has_walls = not self.is_paired.all()
        # The share of the first residuals that is left.
        self.infeasibility, self.gap = 1.0, inner(self.parts, self.rooms)
        self.sizes = Sizes(self.x_sizes, self.z_sizes, self.p_sizes)
        self.softness_range = [share * self.z_sizes / self.p_sizes for share in SOFTNESS]

    def multipliers(self) -> Array:
        """Of all rows, and zero for a wall or a ball that has far more slack than force."""
        rows, count = self.rows, self.rows.kinked
        natural = np.append(self.z_sizes[:count] ** 2 * count, rows.radii**2) / self.energy
        is_idle = (self.parts > IDLE * natural * self.rooms).any(axis=0)
        in_idle_ball = is_idle[count:] @ rows.members > 0
        p = np.where(np.where(self.is_between, in_idle_ball, is_idle[:count]), 0.0, self.p)
        return (
            np.append(p, rows.slopes(self.z, self.rooms[self.spheres] * ~is_idle[self.spheres[1]]))
            if rows.spheres
            else p
        )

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
        self.room, self.gap = room, inner(self.parts, self.rooms)
        return gain

    def step(self, pending: float, expired: Expired) -> float:
        """Returns its length, or zero. A gap below what is `pending` would only block the next steps."""
        rows, count, gap = self.rows, self.rows.kinked, self.gap
        slopes, curvatures = (of(self.z, self.rooms[self.spheres]) for of in (rows.slopes, rows.curvatures))
        force = rows.matrix.adjoint(np.concatenate([self.p, slopes]))
        force += 0.0 if rows.problem.linear is None else rows.problem.linear
        if not rows.is_quadratic:
            # Where a loss is straight, as softplus is far out, this keeps a step within its argument's size.
            curvatures += gap / self.pairs / (self.z_sizes**2 + self.z**2)[count:] + self.met
        rates = self.parts / self.rooms
        softness = np.concatenate([rates[0, :count] + rates[1, :count], ratio(1.0, curvatures, math.inf)])
        if varies(rows.rounding):
            softness[:count] += rows.rounding
        least, most = self.softness_range
        np.minimum(np.maximum(softness, least, out=softness), most, out=softness)
        if expired() or (solve := self.system.factor(softness, self.ridge, self.sizes, expired)) is None:
            return 0.0
        direction = self._directions(solve, force, rates)
        guess = direction(None, 0.0)
        if expired():
            return 0.0
        primal, dual = self._lengths(guess, 1.0)
        second = guess.parts * guess.rooms
        left = gap + primal * inner(guess.parts, self.rooms) + dual * inner(self.parts, guess.rooms)
        share = max(left + primal * dual * float(second.sum()), 0.0) / (gap or 1.0)
        # Steps that rounding has spoilt can run on until the numbers overflow.
        if not share < OVERFLOWING ** (1 / 3):
            return 0.0
        if not rows.is_quadratic:
            pending += weighted_squares(curvatures, (rows.matrix @ guess.x)[count:])
        product = max(share**3 * gap, min(pending, MOST_GROWTH * gap)) / self.pairs
        # Tangents that are still to move need a point well inside, so it is led there with more caution.
        trusted, furthest = (
            (TRUSTED_LENGTH, TO_BOUNDARY[1]) if rows.problem.is_convex else (1.0, TO_BOUNDARY[0])
        )
        second *= -min(min(primal, dual) / trusted, 1.0)
        bends = rows.half_squares(rows.matrix @ (primal * guess.x)) if rows.spheres else 0.0
        second += product * self.is_paired if self.has_walls else product
        move = direction(np.divide(second, self.rooms, out=second), bends)
        primal, dual = self._lengths(move, min(max(1 - share, TO_BOUNDARY[0]), furthest))
        if expired() or not math.isfinite(inner(move.x, move.x) + inner(move.p, move.p)):
            return 0.0
        if not rows.is_quadratic:
            change = rows.matrix @ move.x
            assumed = weighted_squares(curvatures, change[count:]) + weighted_squares(
                softness[:count], move.p
            )
            primal = dual = self._foreseen(primal, change, slopes, assumed)
        self._advance(move, primal, dual)
        return max(primal, dual)

    def _advance(self, move: _Direction, primal: float, dual: float) -> None:
        """It overwrites the move."""
        self.x = self.x + primal * move.x
        for own, change, length in zip(
            (self.p, self.parts, self.rooms), move[1:], (dual, primal, dual), strict=True
        ):
            own += np.multiply(change, length, out=change)
        self.z, self.gap = self.rows.matrix @ self.x + self.rows.offset, inner(self.parts, self.rooms)
        self.infeasibility *= 1 - min(primal, dual)
        if self.rows.spheres:
            rows, levels = self.rows, self.rooms[1, self.rows.kinked :]
            filled = ratio(rows.half_squares(self.z), rows.radii, ratio(levels * self._norms(), rows.weights))
            self.infeasibility = max(self.infeasibility, *(filled - 1), *((1 - filled) * (rows.weights > 0)))

    def _norms(self) -> Array:
        """The Euclidean ones, rounded off by what the gap is worth, so that no step overshoots zero."""
        rounding = ratio(self.gap, self.rows.weights)
        return np.sqrt(2 * self.rows.half_squares(self.z) + rounding**2)

    def _foreseen(self, length: float, change: Array, slopes: Array, assumed: float) -> float:
        """Shortens a step until the losses curve along it about as much as was `assumed`."""
        rows, levels = self.rows, self.rooms[self.spheres]

        def excess(share: float) -> tuple[float, None]:
            z = self.z + share * length * change
            bend = (
                inner(rows.slopes(z, levels) - slopes, change[rows.kinked :])
                if rows.is_inside(z)
                else math.inf
            )
            return bend - UNFORESEEN * share * length * assumed, None

        share, self.met = line_search(excess, 0.0, 0.0, 0.0), FORGETTING * self.met
        if share < CUT_SHORT:
            # Otherwise each step would stop before the same bend, and never learn of it.
            beyond = OVERRUN * share * length * change
            secants = ratio(rows.slopes(self.z + beyond, levels) - slopes, beyond[rows.kinked :])
            self.met = np.maximum(self.met, made_finite(secants, 0.0))
        return length * share

    def _directions(
        self, solve: Solve, force: Array, rates: Array
    ) -> Callable[[Array | None, Numbers], _Direction]:
        """Newton's direction, given what the parts should become if the rooms stayed. None is for zero."""
        rows, count, push = self.rows, self.rows.kinked, -force
        levels = (
            Levels(rows, solve, rates, self.z, self.rooms[1, count:], self._norms())
            if rows.radii.size
            else None
        )
        misses = np.zeros(self.z.size)

        def direction(wanted: Array | None, bends: Numbers) -> _Direction:
            np.subtract(self.place, self.z[:count], out=misses[:count])
            if varies(rows.rounding):
                misses[:count] += rows.rounding * self.p
            if wanted is not None:
                misses[:count] += wanted[0, :count] - wanted[1, :count]
            (x, p), rooms = solve(push, misses), np.empty(rates.shape)
            if levels:
                x, p, change = levels.completed(x, p, misses, 0 * rates if wanted is None else wanted, bends)
                rooms[:, count:] = 0.0
            np.negative(p[:count], out=rooms[0, :count])
            rooms[1, :count] = p[:count]
            if levels:
                rooms += np.append(change @ rows.members, change)
            if self.has_walls:
                rooms *= self.is_moving
            parts = rates * rooms
            parts += self.parts
            return _Direction(
                x, p[:count], np.subtract(0.0 if wanted is None else wanted, parts, out=parts), rooms
            )

        return direction

    def _lengths(self, move: _Direction, share: float) -> tuple[float, float]:
        """For x and for p: that share of the way to where a part or a room would vanish, or a whole step."""
        falls = np.fmin.reduce(move.parts / self.parts, None, initial=0.0), (move.rooms / self.rooms).min()
        primal, dual = (share / max(-float(fall), share) for fall in falls)
        # A curved loss ties the forces to x, so that both must move alike.
        is_curved = self.rows.losses or self.rows.spheres or varies(self.rows.rounding)
        return (min(primal, dual),) * 2 if is_curved else (primal, dual)
