"""A Cholesky factor of the Hessian on the support, which is updated as entries enter and leave."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, nonzeros, ratio
from vsmodel.kernels import cholesky_loops
from vsmodel.kernels.cache import kernel
from vsmodel.operators.systems import cholesky_factor

# Updates need a kernel, which repays itself from this many factorisations on, or this many rows.
UPDATE_AFTER, UPDATE_FROM = 4, 200
# A new factorisation costs about as much as changing this many rows, plus this share of them.
FEW_CHANGES, CHANGED_SHARE = 10, 0.15
# The multiply-adds of one update, which cannot be interrupted: a fraction of a second.
WORK_PER_UPDATE = 1e9


def _most_changes(count: int) -> int:
    return int(min(FEW_CHANGES + CHANGED_SHARE * count, WORK_PER_UPDATE / count**2))


class Factor:
    """Of a Gram matrix's rows at `places`, with `shifts` on the diagonal. The Gram matrix may only grow."""

    def __init__(self) -> None:
        # Whether the shifts of many rows changed before the last factorisation, as under a curved penalty.
        self.factorisations, self.has_moving_shifts = 0, False
        self._spare: Factor | None = None
        self.clear()

    @property
    def spare(self) -> Factor:
        """A second one of the same Gram matrix, for other shifts."""
        self._spare = self._spare or Factor()
        return self._spare

    def clear(self) -> None:
        self.count, self.least_pivot, self.is_padded = 0, 1.0, False
        self.upper: Array = np.zeros((0, 0))
        self.places, self.shifts = np.zeros(0, np.intp), np.zeros(0)
        if self._spare:
            self._spare.clear()

    @property
    def is_updated(self) -> bool:
        """Whether a change of the support costs an update, and not a factorisation."""
        return self.count >= (1 if self.factorisations >= UPDATE_AFTER else UPDATE_FROM)

    def renumber(self, new_places: Array) -> None:
        """-1 is the place of a row that is gone."""
        own = self.places[: self.count]
        own[:] = np.where(own >= 0, new_places[own], -1)
        if self._spare:
            self._spare.renumber(new_places)

    def fit(self, gram: Array, shifts: Array) -> float:
        """Factors the rows whose `shifts` are finite. Returns the least pivot's share of the Gram matrix's
        diagonal, and zero if they are not positive definite.
        """
        if self.is_updated and (least := self._update(gram, shifts)) >= 0:
            return least
        free = np.flatnonzero(shifts < math.inf)
        if (
            np.array_equal(free, self.places[: self.count])
            and (shifts[free] == self.shifts[: self.count]).all()
        ):
            return self.least_pivot
        if self.count:
            places = self.places[: self.count]
            wanted = np.where(places >= 0, shifts[places.clip(0)], math.inf)
            has_moved = (wanted < math.inf) & (wanted != self.shifts[: self.count])
            self.has_moving_shifts = nonzeros(has_moved) > self.count / 2
        matrix = gram[free].take(free, 1).astype(float, copy=False)
        own = matrix.diagonal().copy()
        matrix.flat[:: free.size + 1] += shifts[free]
        lower = cholesky_factor(matrix)
        if lower is None:
            return 0.0
        self.count, self.upper, self.places, self.shifts = 0, lower.T, free, shifts[free]
        self.factorisations, self.is_padded = self.factorisations + 1, False
        self.least_pivot = float(ratio(lower.diagonal() ** 2, own, 1.0).min(initial=1.0))
        self.count = free.size
        return self.least_pivot

    def _update(self, gram: Array, shifts: Array) -> float:
        # Until it is whole again the factor counts as empty, since it outlives an interrupted test.
        count, self.count, size = self.count, 0, shifts.size
        most = _most_changes(count)
        if not self.is_padded or len(self.upper) < min(count + most, size):
            room, old = count + 2 * most, self.upper
            self.upper, self.is_padded = np.empty((room, room)), True
            self.upper[:count, :count] = old[:count, :count]
            self.places, self.shifts = np.resize(self.places, room), np.resize(self.shifts, room)
        state, work = (self.upper, self.places, self.shifts, count), np.empty((2, max(size, count)))
        self.count, least = kernel(cholesky_loops).run("update", count**2, *state, gram, shifts, most, work)
        self.least_pivot = least if least >= 0 else self.least_pivot
        return least

    def walk(self, gram: Array, x: Array, gradient: Array, walls: tuple[Array, Array]) -> tuple[Array, bool]:
        """Newton steps from x in which entries stop at walls, and leave the factor, which must be padded.

        Returns where they end, and whether that minimises the model over the entries that are left.
        """
        state, count, self.count = np.empty((7, x.size)), self.count, 0
        state[0], state[1], state[2], state[3] = x, gradient, *walls
        # Each entry that leaves may cost a solve too.
        arguments = self.upper, self.places, self.shifts, count, gram, state, _most_changes(count) // 2
        self.count, is_done = kernel(cholesky_loops).run(
            "walk", count**2, *arguments, np.empty(count, np.intp)
        )
        return state[0], is_done

    def solve(self, right: Array) -> Array:
        """By places, after a `fit` that succeeded. It is zero at those that are not free."""
        places, out = self.places[: self.count], np.zeros(right.size)
        own = right[places]
        if self.is_padded:
            kernel(cholesky_loops).run("solve", self.count**2, self.upper, own)
        elif self.count:
            from scipy.linalg.blas import dtrsv

            own = dtrsv(self.upper, dtrsv(self.upper, own, trans=1))
        out[places] = own
        return out
