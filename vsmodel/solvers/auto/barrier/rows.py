"""Lays all terms out as rows of one matrix: first those with a kink, then the smooth ones."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, flat
from vsmodel.atoms import kinks
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.corners import corners
from vsmodel.atoms.kinks import Kink
from vsmodel.operators.affine import Affine
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem, Term
from vsmodel.problem.tape import SmoothTerm
from vsmodel.solvers.auto.barrier.row_matrix import RowMatrix
from vsmodel.solvers.auto.barrier.systems import Expired, heed
from vsmodel.solvers.auto.conic.form import nonsmooth_terms


def has_pieces(function: Proximable) -> bool:
    scalar = function.entrywise
    return bool(function.l1_radius or (scalar and (kinks.has_tangent(scalar) or corners(scalar))))


class _Piece(NamedTuple):
    """On some entries of a term: the `fixed` kink of a bound, a corner or an l1 ball, or its penalty's."""

    term: Term
    entries: Array
    fixed: Kink | None


def _pieces(term: Term) -> Iterator[_Piece]:
    function, shape = term.function.entrywise, term.affine.shape
    if function is None:
        yield _Piece(term, np.arange(term.affine.size), Kink(0.0, 0.0, 0.0))
        return
    if not function.is_constraint:
        entries = np.flatnonzero(flat(function.weight, shape))
        if kinks.has_tangent(function):
            yield _Piece(term, entries, None)
        else:
            yield from (_Piece(term, entries, corner) for corner in corners(function))
    if function.bounded:
        lower, upper = function.lower, function.upper
        above = Kink(lower, -math.inf, np.where(lower == upper, math.inf, 0.0))
        yield _Piece(term, np.flatnonzero(flat(lower > -math.inf, shape)), above)
        has_top = (upper < math.inf) & (lower < upper)
        yield _Piece(term, np.flatnonzero(flat(has_top, shape)), Kink(upper, 0.0, math.inf))


def is_sparse_map(affine: Affine) -> bool:
    """Whether its rows are short. Beside a sparse part, that may be despite a few columns of data."""
    widths = [(op.sparse, op.in_size) for op in affine.parts.values()]
    is_mostly_sparse = sum(size if is_sparse else -size for is_sparse, size in widths) > 0
    return is_mostly_sparse and costs.map_width(affine) <= costs.WIDEST_SPARSE_ROW


def _rows_of(problem: Problem, affine: Affine, entries: Array | slice) -> DenseOrSparse:
    import scipy.sparse as sp

    matrix = problem.matrix_of(affine)
    matrix = sp.csr_array(matrix) if is_sparse_map(affine) else matrix
    return matrix if isinstance(entries, slice) or entries.size == affine.size else matrix[entries]


class Rows:
    def __init__(self, problem: Problem, expired: Expired = lambda: False) -> None:
        self.problem = problem
        self.pieces = [piece for term in nonsmooth_terms(problem) for piece in _pieces(term)]
        self.losses = [(term, term.affine) for term in problem.smooth if term.affine]
        self.is_quadratic = all(term.is_square for term in problem.smooth)
        maps: list[tuple[Affine, Array | slice]] = [
            (piece.term.affine, piece.entries) for piece in self.pieces
        ]
        maps += [(affine, slice(None)) for _, affine in self.losses]
        matrices = []
        for affine, entries in maps:
            matrices.append(_rows_of(problem, affine, entries))
            heed(expired)
        self.matrix = RowMatrix(matrices)
        self.offset = np.concatenate([flat(affine.offset, affine.shape)[entries] for affine, entries in maps])
        ends = [0, *accumulate(matrix.shape[0] for matrix in matrices)]
        self.spans, self.kinked = list(map(slice, ends, ends[1:])), ends[len(self.pieces)]
        radii = [piece.term.function.l1_radius for piece in self.pieces]
        balls = [k for k, radius in enumerate(radii) if radius]
        # For each l1 ball, its radius, and ones on its rows.
        self.radii, self.members = np.array([radii[k] for k in balls]), np.zeros((len(balls), self.kinked))
        for own, k in zip(self.members, balls, strict=True):
            own[self.spans[k]] = 1.0

    def kinks(self, x: Array) -> list[Array]:
        """Their places, left slopes and right slopes. A penalty that bends is touched at x."""
        found = []
        for term, entries, kink in self.pieces:
            if kink is None:
                assert term.function.entrywise is not None
                kink = kinks.tangent(term.function.entrywise, term.affine(self.problem.split(x)))
            found.append([flat(values, term.affine.shape)[entries] for values in kink])
        return [np.concatenate(column) for column in zip(*found, strict=True)]

    def slopes(self, z: Array) -> Array:
        """Of the smooth rows, given all rows' values."""
        own = (term.slope(argument) for term, argument in self._smooth(z))
        return np.concatenate([z[:0], *map(np.ravel, own)])

    def curvatures(self, z: Array) -> Array:
        own = (flat(term.loss_curvature(argument), argument.shape) for term, argument in self._smooth(z))
        return np.concatenate([z[:0], *own])

    def is_inside(self, z: Array) -> bool:
        return all(math.isfinite(term.loss(argument)) for term, argument in self._smooth(z))

    def _smooth(self, z: Array) -> Iterator[tuple[SmoothTerm, Array]]:
        for (term, affine), span in zip(self.losses, self.spans[len(self.pieces) :], strict=True):
            yield term, z[span].reshape(affine.shape)

    def multipliers(self, p: Array) -> dict[Term, Array]:
        totals = {term: np.zeros(term.affine.shape) for term in nonsmooth_terms(self.problem)}
        for (term, entries, _), span in zip(self.pieces, self.spans, strict=False):
            totals[term].reshape(-1)[entries] += p[span]
        return totals
