"""Entries that must equal their neighbours along some edges of a graph, as a direct term."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, flat, ratio, varies
from vsmodel.atoms.base import Hessian, Proximable
from vsmodel.atoms.separable import Separable
from vsmodel.operators.edges import Edges
from vsmodel.operators.systems import Solve


def can_tie(direct: Separable | None) -> bool:
    """Whether its sum over equal entries is a multiple of itself, but for the bounds."""
    if direct is None:
        return False
    return not any(map(varies, (*direct.frame[:3], *direct.params))) and direct.rho == 0


class Tied(Proximable):
    """`direct`, on the arrays that are constant over each connected piece."""

    separable = True

    def __init__(self, direct: Separable, shape: Shape, edges: Edges) -> None:
        import scipy.sparse as sp
        from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

        self.direct, self.shape, self.edges = direct, shape, edges
        self.slope, self.is_constraint = direct.slope, direct.is_constraint
        self.size = size = int(np.prod(shape))
        # An edge's weight is its number, which is how those of the forest are known again.
        distinct = np.unique(edges.before * size + edges.after, return_index=True)[1]
        ends = (own[distinct].astype(np.int32) for own in edges[:2])
        forest = minimum_spanning_tree(sp.csr_array((distinct + 1.0, tuple(ends)), (size, size)))
        self.forest = forest.data.astype(np.intp) - 1
        count, self.pieces = connected_components(forest, directed=False)
        self.sizes = np.bincount(self.pieces)
        lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
        if direct.bounded:
            np.maximum.at(lower, self.pieces, flat(direct.lower, shape))
            np.minimum.at(upper, self.pieces, flat(direct.upper, shape))
        self.has_room = bool(np.all(lower <= upper))
        self.of_pieces = Separable(direct.atom, direct.params, *direct.frame[:3]).with_bounds(lower, upper)
        self._flows: Solve | None = None

    @property
    def bounded(self) -> bool:
        return True

    def value(self, z: Array) -> float:
        return self.direct.value(z)

    def _pooled(self, v: Array, step: Numbers) -> tuple[Array, Array]:
        """Each piece's mean, and its step."""
        shortest = float(np.min(step))
        weights = flat(shortest / step, self.shape)
        totals = np.bincount(self.pieces, weights)
        return np.bincount(self.pieces, weights * np.ravel(v)) / totals, shortest * self.sizes / totals

    def prox(self, v: Array, step: Numbers) -> Array:
        return self.of_pieces.prox(*self._pooled(v, step))[self.pieces].reshape(self.shape)

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        import scipy.sparse as sp

        (means, steps), weights = self._pooled(v, step), flat(1 / step, self.shape)
        follows = 1 - steps * self.of_pieces.envelope_hessian(means, steps).diagonal
        columns = sp.csr_array((weights, self.pieces, np.arange(self.size + 1)))
        return Hessian(weights.copy(), columns, -follows * steps / self.sizes)

    def multipliers(self, x: Array, gradient: Array, forces: Array) -> Array:
        """For each edge, given the other terms' gradient and the size of the forces in that.

        What a piece has over is left to its bounds, or else shared out in proportion to the forces.
        """
        # A penalty pushes all entries alike.
        shares = 1.0 if self.slope else np.ravel(forces)
        at_bound = 1.0 * flat((x <= self.direct.lower) | (x >= self.direct.upper), self.shape)
        bearing = np.where(np.bincount(self.pieces, at_bound)[self.pieces] > 0, at_bound, shares)
        left_over = ratio(np.bincount(self.pieces, np.ravel(gradient)), np.bincount(self.pieces, bearing))
        found = np.zeros(self.edges.gain.size)
        found[self.forest] = self._along_forest(left_over[self.pieces] * bearing - np.ravel(gradient))
        return found

    def _along_forest(self, forces: Array) -> Array:
        """The multipliers that add up to each entry's force. A piece's first follows from the rest."""
        import scipy.sparse as sp
        from scipy.sparse.linalg import splu

        if not self.forest.size:
            return np.zeros(0)
        kept = np.ones(self.size, bool)
        kept[np.unique(self.pieces, return_index=True)[1]] = False
        if self._flows is None:
            before, after, gain = (own[self.forest] for own in self.edges)
            places = np.append(before, after), np.tile(np.arange(gain.size), 2)
            incidence = sp.csr_array((np.append(-gain, gain), places), (self.size, gain.size))
            self._flows = splu(sp.csc_array(incidence[kept]), relax=1, panel_size=1).solve
        return self._flows(forces[kept])
