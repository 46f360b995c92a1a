"""Bounds on l1 norms. Their rows are kinks whose slopes are plus and minus one more multiplier, the level."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array
from vsmodel.solvers.auto.barrier.rows import Rows
from vsmodel.solvers.auto.barrier.systems import Solve


class Levels:
    """Eliminates the levels from one Newton system, by a solve for each.

    `rates` are the parts over the rooms: of the kinks, and then of each ball's own slack and level.
    """

    def __init__(self, rows: Rows, solve: Solve, rates: Array) -> None:
        self.rows, members, count = rows, rows.members, rows.kinked
        above, below = rates[:, :count]
        softness = np.where(above + below > 0, above + below, 1.0)
        self.tilts = members * ((below - above) / softness)
        misses = np.pad(members * (below - above), ((0, 0), (0, rows.offset.size - count)))
        responses = [solve(np.zeros(rows.problem.size), own) for own in misses]
        self.x, self.p = (np.array(own) for own in zip(*responses, strict=True))
        self.matrix = self.tilts @ (rows.matrix @ self.x.T)[:count]
        self.matrix += np.diag(members @ (4 * above * below / softness) + rates[1, count:])

    def completed(self, x: Array, p: Array, misses: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """From the direction that keeps the levels, the one that meets the radii, and the levels' change."""
        rows, count = self.rows, self.rows.kinked
        excess = rows.members @ (wanted[0, :count] + wanted[1, :count]) + wanted[1, count:] - rows.radii
        change = np.linalg.solve(self.matrix, excess - self.tilts @ (rows.matrix @ x - misses)[:count])
        return x + change @ self.x, p + change @ self.p, change
