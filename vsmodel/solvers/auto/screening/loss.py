"""A loss of many rows of data, and the smaller ones that stand in for it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, dense, flat, inner
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.separable import FAR, Separable
from vsmodel.operators.affine import Affine
from vsmodel.operators.algebra import chain
from vsmodel.operators.matrix import CHUNK_ENTRIES, Matrix
from vsmodel.operators.selection import Reshape
from vsmodel.problem.problem import Problem, Term

# The share of its diagonal that keeps a sample's Gram matrix regular.
JITTER = 1e-10
# A row is on a kink within this share of the rows' usual size, which is as near as a solver gets.
ON_KINK = 1e-10
# The width of the band around the kinks is sought on so many rows, in so many halvings, between these
# multiples of the rows' usual size.
PROBED_ROWS, HALVINGS, WIDTHS = 1500, 12, (1e-8, 1e3)


def is_straight_far_out(function: Separable) -> bool:
    """Whether it is convex, and has the same finite slope all along its ends."""
    if function.rho or function.bounded:
        return False
    atom, params = function.atom, function.params
    ends = [
        [atom.derivative(np.array(side * far), *params) for far in (FAR, math.sqrt(FAR))] for side in (-1, 1)
    ]
    return all(np.all(np.isfinite(outer) & (outer == inside)) for outer, inside in ends)


@dataclass(eq=False, kw_only=True)
class StandIn(Term):
    """For some of a loss's rows. It is not screened again."""

    matrix: DenseOrSparse


class TallLoss:
    """Its rows are laid flat."""

    def __init__(self, problem: Problem, term: Term) -> None:
        function, shape = term.function.entrywise, term.affine.shape
        assert function is not None
        self.problem, self.term, self.height = problem, term, term.affine.size
        self.function = function.rearranged(lambda values: flat(values, shape))
        self.matrix, self.offset = problem.matrix_of(term.affine), flat(term.affine.offset, shape)

    def argument(self, x: Array) -> Array:
        return self.matrix @ x + self.offset

    def _stand_in(self, function: Separable, matrix: DenseOrSparse, offset: Array) -> StandIn:
        parts = {}
        for i in self.term.affine.parts:
            block, own = self.problem.blocks[i], Matrix(matrix[:, self.problem.blocks[i].place])
            parts[i] = own if block.shape == own.in_shape else chain(Reshape(block.shape, own.in_shape), own)
        return StandIn(
            function, Affine(parts, offset, offset.shape), "", self.term.key, self.term.span, matrix=matrix
        )

    def on_rows(self, rows: Array, weight: float = 1.0) -> StandIn:
        function = self.function.take(rows, (self.height,)).weighted(weight)
        return self._stand_in(function, self.matrix[rows], self.offset[rows])

    def merged(self, z: Array, slopes: Array, is_merged: Array) -> StandIn:
        """One row for the sum of those rows' tangents at z, which bounds them from below.

        It is cut off where it has lost all their value, so that the smaller problem has a minimum too.
        """
        slopes = slopes * is_merged
        level = inner(np.abs(self.function.values(z)), 1.0 * is_merged) + inner(slopes, self.offset - z)
        row = (slopes @ self.matrix)[None]
        if not isinstance(self.matrix, np.ndarray):
            row = type(self.matrix)(row)
        return self._stand_in(Separable(ATOMS["pinball"], (1.0,)), row, np.array([level]))

    def have_left(self, z: Array, slopes: Array) -> Array:
        """The rows whose pieces had those slopes. One that has only come to a kink, as ties do, has not."""
        reach = ON_KINK * float(np.mean(np.abs(z) + self.function.offset))
        return (slopes < self.function.derivative(z - reach)) | (slopes > self.function.derivative(z + reach))

    def leverages(self, sample: Array) -> Array:
        """How far each row's value is in doubt after a fit to the sample, but for a common factor."""
        rows, squares = self.matrix[sample], np.empty(self.height)
        gram = dense(rows.T @ rows)
        units = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), JITTER))
        values, vectors = np.linalg.eigh(gram / units / units[:, None])
        whitening = vectors / units[:, None] / np.sqrt(np.maximum(values, JITTER))
        count = max(CHUNK_ENTRIES // units.size, 1)
        for first in range(0, self.height, count):
            whitened = self.matrix[first : first + count] @ whitening
            squares[first : first + count] = np.einsum("ij,ij->i", whitened, whitened)
        return np.sqrt(squares)

    def near_kinks(self, z: Array, leverages: Array, share: float) -> Array:
        """About that share of the rows: those on which it bends within a multiple of their leverage."""
        probed = np.random.default_rng(0).integers(self.height, size=PROBED_ROWS)
        own, own_z, own_leverages = self.function.take(probed, z.shape), z[probed], leverages[probed]
        usual = (np.mean(np.abs(own_z) + own.offset) or 1.0) / (np.mean(own_leverages) or 1.0)
        narrow, wide = (usual * width for width in WIDTHS)
        # Ties may put many rows right on a kink, and they must not crowd out their neighbours.
        share += float(np.mean(_bends(own, own_z, narrow * own_leverages)))
        for _ in range(HALVINGS):
            middle = math.sqrt(narrow) * math.sqrt(wide)
            is_enough = np.mean(_bends(own, own_z, middle * own_leverages)) >= share
            narrow, wide = (narrow, middle) if is_enough else (middle, wide)
        return _bends(self.function, z, wide * leverages)


def _bends(function: Separable, z: Array, reach: Array) -> Array:
    """A convex function is straight between two points at which its slopes agree."""
    return function.derivative(z - reach) != function.derivative(z + reach)
