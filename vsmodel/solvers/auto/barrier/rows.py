"""Lays all terms out as rows of one matrix: first those with a kink, then the smooth ones."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, Numbers, flat, inner
from vsmodel.atoms import kinks
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.corners import corners
from vsmodel.atoms.kinks import Kink
from vsmodel.deadline import heed
from vsmodel.operators.affine import Affine
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem, Term
from vsmodel.problem.tape import SmoothTerm
from vsmodel.solvers.auto.barrier.row_matrix import RowMatrix
from vsmodel.solvers.auto.barrier.spheres import spheres_of
from vsmodel.solvers.auto.barrier.systems import Expired
from vsmodel.solvers.auto.conic.form import nonsmooth_terms


def rounded_terms(problem: Problem) -> dict[SmoothTerm, tuple[Kink, Numbers]]:
    """Huber's function may be so sharp that its curvature is no guide, so it counts as a kink."""
    found = {term: kinks.rounded(term.function) for term in problem.smooth if term.function}
    return {term: own for term, own in found.items() if own}


def row_maps(problem: Problem) -> list[Affine]:
    """The problem's maps, with a Euclidean ball's in its segments."""
    segments = {term.affine: sphere.segments for term, sphere in problem.remembered(spheres_of).items()}
    return [own for affine in problem.affine_maps for own in segments.get(affine, [affine])]


def has_pieces(function: Proximable) -> bool:
    scalar = function.entrywise
    return bool(function.l1_radius or (scalar and (kinks.has_tangent(scalar) or corners(scalar))))


class _Piece(NamedTuple):
    """On some entries of a term: the `fixed` kink of a bound, a corner or an l1 ball, or its penalty's."""

    term: Term
    entries: Array
    fixed: Kink | None
    # How far the argument moves for each unit of slope, if the kink is rounded off.
    rounding: Numbers = 0.0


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
        spheres = problem.remembered(spheres_of)
        self.pieces = [
            piece for term in nonsmooth_terms(problem) if term not in spheres for piece in _pieces(term)
        ]
        for smooth, own in (rounded := problem.remembered(rounded_terms)).items():
            assert smooth.function is not None and smooth.affine is not None
            weighted = np.flatnonzero(flat(smooth.weight, smooth.affine.shape))
            self.pieces.append(_Piece(Term(smooth.function, smooth.affine, "", "", None), weighted, *own))
        self.losses = [(term, term.affine) for term in problem.smooth if term.affine and term not in rounded]
        self.is_quadratic = all(term.is_square for term, _ in self.losses)
        maps: list[tuple[Affine, Array | slice]] = [
            (piece.term.affine, piece.entries) for piece in self.pieces
        ]
        maps += [(affine, slice(None)) for _, affine in self.losses]
        maps += [(affine, slice(None)) for sphere in spheres.values() for affine in sphere.segments]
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
        # The rows of each Euclidean ball, which come last.
        ends = [
            *accumulate((t.affine.size for t in spheres), initial=ends[len(self.pieces) + len(self.losses)])
        ]
        self.spheres = dict(zip(spheres, map(slice, ends, ends[1:]), strict=True))
        # For each l1 ball, its radius and ones on its rows. Then each Euclidean one's half squared radius.
        self.radii = np.array([*(radii[k] for k in balls), *(own.radius**2 / 2 for own in spheres.values())])
        # The weight of a norm that has no bound.
        self.weights = np.array([0.0] * len(balls) + [own.weight for own in spheres.values()])
        self.members = np.zeros((self.radii.size, self.kinked))
        self.rounding: Numbers = 0.0
        if rounded:
            self.rounding = np.concatenate(
                [flat(p.rounding, p.term.affine.shape)[p.entries] for p in self.pieces]
            )
        for own, k in zip(self.members, balls, strict=False):
            own[self.spans[k]] = 1.0

    def kinks(self, x: Array) -> list[Array]:
        """Their places, left slopes and right slopes. A penalty that bends is touched at x."""
        found = [[np.zeros(0)] * 3]
        for term, entries, kink, _ in self.pieces:
            if kink is None:
                assert term.function.entrywise is not None
                kink = kinks.tangent(term.function.entrywise, term.affine(self.problem.split(x)))
            found.append([flat(values, term.affine.shape)[entries] for values in kink])
        return [np.concatenate(column) for column in zip(*found, strict=True)]

    def slopes(self, z: Array, levels: Array) -> Array:
        """Of the smooth rows, given all rows' values and the Euclidean balls' multipliers."""
        own = [np.ravel(term.slope(argument)) for term, argument in self._smooth(z)]
        own += [level * z[span] for level, span in zip(levels, self.spheres.values(), strict=True)]
        return np.concatenate([z[:0], *own])

    def curvatures(self, z: Array, levels: Array) -> Array:
        own = [flat(term.loss_curvature(argument), argument.shape) for term, argument in self._smooth(z)]
        return np.concatenate([z[:0], *own, np.repeat(levels, [term.affine.size for term in self.spheres])])

    def half_squares(self, z: Array) -> Array:
        """For each ball; zero for one of the l1 norm."""
        own = [inner(z[span], z[span]) / 2 for span in self.spheres.values()]
        return np.array([0.0] * (self.radii.size - len(own)) + own)

    def is_inside(self, z: Array) -> bool:
        return all(math.isfinite(term.loss(argument)) for term, argument in self._smooth(z))

    def _smooth(self, z: Array) -> Iterator[tuple[SmoothTerm, Array]]:
        for (term, affine), span in zip(self.losses, self.spans[len(self.pieces) :], strict=False):
            yield term, z[span].reshape(affine.shape)

    def multipliers(self, p: Array) -> dict[Term, Array]:
        """From those of all rows."""
        totals = {term: np.zeros(term.affine.shape) for term in nonsmooth_terms(self.problem)}
        for piece, span in zip(self.pieces, self.spans, strict=False):
            if piece.term in totals:
                totals[piece.term].reshape(-1)[piece.entries] += p[span]
        for term, span in self.spheres.items():
            totals[term].reshape(-1)[:] = p[span]
        return totals
