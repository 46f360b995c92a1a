"""Bounds on norms. Each has one more multiplier, its level.

The rows of an l1 ball are kinks whose slopes are plus and minus the level. Those of a Euclidean ball are
squares whose curvature is the level. So are a Euclidean norm's, whose level times its length is its weight.
"""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, Numbers
from vsmodel.solvers.auto.barrier.rows import Rows
from vsmodel.solvers.auto.barrier.systems import Solve


class Levels:
    """Eliminates the levels from one Newton system, by a solve for each.

    `rates` are the parts over the rooms: of the kinks, and then of each ball's own slack and level.
    """

    def __init__(
        self, rows: Rows, solve: Solve, rates: Array, z: Array, levels: Array, lengths: Array
    ) -> None:
        self.rows, members, count = rows, rows.members, rows.kinked
        above, below = rates[:, :count]
        softness = np.where(above + below > 0, above + below, 1.0)
        self.tilts, misses = np.zeros((2, len(members), z.size))
        misses[:, :count] = members * (below - above)
        self.tilts[:, :count] = misses[:, :count] / softness
        for k, span in enumerate(rows.spheres.values(), -len(rows.spheres)):
            self.tilts[k, span], misses[k, span] = -z[span], -z[span] / levels[k]
        self.is_ball = rows.weights == 0
        self.left = np.where(
            self.is_ball, rows.radii - rows.half_squares(z), lengths * (rows.weights / levels - lengths)
        )
        responses = [solve(np.zeros(rows.problem.size), own) for own in misses]
        self.x, self.p = (np.array(own) for own in zip(*responses, strict=True))
        self.matrix = self.tilts @ (rows.matrix @ self.x.T)
        self.matrix += np.diag(members @ (4 * above * below / softness) + rates[1, count:])
        self.matrix -= np.diag(~self.is_ball * lengths**2 / levels)

    def completed(
        self, x: Array, p: Array, misses: Array, wanted: Array, bends: Numbers
    ) -> tuple[Array, Array, Array]:
        """From the direction that keeps the levels, the one that meets the radii, and the levels' change.

        `bends` is what the squares should add along it, beyond their tangents.
        """
        rows, count = self.rows, self.rows.kinked
        excess = (
            rows.members @ (wanted[0, :count] + wanted[1, :count])
            + wanted[1, count:]
            + self.is_ball * bends
            - self.left
        )
        moved = rows.matrix @ x
        moved[:count] -= misses[:count]
        change = np.linalg.solve(self.matrix, excess - self.tilts @ moved)
        return x + change @ self.x, p + change @ self.p, change
