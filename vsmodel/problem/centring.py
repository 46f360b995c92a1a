"""A change of variables that takes an offset, such as that of Unix seconds, out of a matrix's columns.

A column that nearly repeats the unpenalised ones is replaced by what is left of it beside them, and their
unknowns absorb the rest. Every penalty and constraint keeps its meaning, since none reaches those unknowns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, dense, flat, is_present, ratio
from vsmodel.operators.affine import Affine
from vsmodel.operators.algebra import chain
from vsmodel.operators.base import Operator, diagonal_matrix
from vsmodel.operators.matrix import Matrix
from vsmodel.operators.selection import Reshape
from vsmodel.problem.costs import MOST_DENSE_ENTRIES
from vsmodel.problem.design import joined_column_squares
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape_steps import AffineStep

# Columns are centred on at most this many unknowns: an intercept for each class, or a few covariates.
MOST_PIVOTS = 16
# A column is replaced if less than this share of its squared length is its own: an offset of 100 spreads.
OWN_SHARE = 1e-4
# Pivots that are independent by less than this are one.
RANK_CUTOFF = 1e-10
# A column of which less than this share is left repeats the pivots, but for rounding.
REPEATED = 1e-14


@dataclass
class Centring:
    """The centred unknowns at `pivots` are the model's, plus `weights` times those at `centred`."""

    problem: Problem
    pivots: Array
    centred: Array
    weights: Array

    def to_centred(self, x: Array, sign: float = 1.0) -> Array:
        x = x.copy()
        x[self.pivots] += sign * (self.weights @ x[self.centred])
        return x

    def to_model(self, x: Array) -> Array:
        return self.to_centred(x, -1.0)


def centre(problem: Problem) -> Centring | None:
    """None if no column needs it. A map that is used twice with the same columns counts once."""
    maps = [m for m in problem.affine_maps if any(op.holds_data for op in m.parts.values())]
    if not maps or any(op.remote or op.entries > MOST_DENSE_ENTRIES for op in maps[0].parts.values()):
        return None
    if not any(is_present(block.direct.is_free) if block.direct else True for block in problem.blocks):
        return None
    affine = maps[0]
    pivots = _pivots(problem, affine)
    if not pivots.size:
        return None
    basis = np.column_stack([np.ravel(affine.linear(problem.split(_unit(problem, j)))) for j in pivots])
    lengths = np.linalg.norm(basis, axis=0)
    units = basis / np.where(lengths > 0, lengths, 1.0)
    # One column is left as it is, since the product with a constant one is at hand.
    is_single = pivots.size == 1 and lengths[0] > 0
    left, values, right = (
        (units, np.ones(1), np.eye(1)) if is_single else np.linalg.svd(units, full_matrices=False)
    )
    rank = int(np.sum(values > RANK_CUTOFF * values[0]))
    overlaps, squares = np.zeros((rank, problem.size)), _column_squares(problem, affine)
    for row, vector in zip(overlaps, left.T, strict=False):
        affine.add_adjoint(vector.reshape(affine.shape), problem.split(row))
    for i, operator in affine.parts.items():
        if not (operator.holds_data and (operator.has_columns or operator.sparse)):
            squares[problem.blocks[i].place] = 0.0
    squares[pivots] = 0.0
    centred = np.flatnonzero((squares > 0) & (np.sum(overlaps**2, axis=0) > (1 - OWN_SHARE) * squares))
    if not centred.size:
        return None
    weights = (right[:rank].T / values[:rank] / np.where(lengths > 0, lengths, 1.0)[:, None]) @ overlaps[
        :, centred
    ]
    change = Centring(problem, pivots, centred, weights)
    change.problem = _substituted(problem, change, affine, basis)
    return change


def _unit(problem: Problem, position: int) -> Array:
    unit = np.zeros(problem.size)
    unit[position] = 1.0
    return unit


def _pivots(problem: Problem, affine: Affine) -> Array:
    """Entries that no term but this map reaches, and the linear one. The smallest blocks come first.

    If they are all of x or too many, the one whose column is most nearly constant stands for them.
    """
    found, many = np.zeros(0, np.intp), []
    for i in sorted(affine.parts, key=lambda i: problem.blocks[i].size):
        block = problem.blocks[i]
        is_free = block.direct.is_free if block.direct else True
        for other in problem.affine_maps if np.any(is_free) else ():
            if i in other.parts and not _is_same(other, affine):
                is_free = is_free & (other.parts[i].squared_adjoint(np.ones(other.shape)) == 0)
        own = block.place.start + np.flatnonzero(flat(is_free, block.shape)) if np.any(is_free) else found[:0]
        if found.size + own.size <= MOST_PIVOTS:
            found = np.concatenate([found, own])
        else:
            many.append(own)
    if found.size < problem.size and (found.size or not many):
        return found
    found, sums = np.concatenate([found, *many]), np.zeros(problem.size)
    affine.add_adjoint(np.ones(affine.shape), problem.split(sums))
    return found[[np.argmax(ratio(sums**2, _column_squares(problem, affine))[found])]]


def _column_squares(problem: Problem, affine: Affine) -> Array:
    return joined_column_squares(affine.parts, [0, *(block.place.stop for block in problem.blocks)])


def _is_same(first: Affine, second: Affine) -> bool:
    if first is second or first.shape != second.shape or first.parts.keys() != second.parts.keys():
        return first is second
    generator = np.random.default_rng(0)
    point = {i: generator.standard_normal(operator.in_shape) for i, operator in first.parts.items()}
    return bool(np.all(first.linear(point) == second.linear(point)))


def _substituted(problem: Problem, change: Centring, affine: Affine, basis: Array) -> Problem:
    parts = dict(affine.parts)
    for i, operator in affine.parts.items():
        place = problem.blocks[i].place
        own = (change.centred >= place.start) & (change.centred < place.stop)
        if own.any():
            matrix = _less(
                operator.matrix(), change.centred[own] - place.start, basis @ change.weights[:, own]
            )
            parts[i] = _shaped(Matrix(matrix, operator.label), operator)

    def new(old: Affine) -> Affine:
        return Affine(parts, old.offset, old.shape) if _is_same(old, affine) else old

    smooth = [
        replace(
            term,
            steps=[
                AffineStep((), step.shape, step.blocks, new(term.maps[k])) if k in term.maps else step
                for k, step in enumerate(term.steps)
            ],
        )
        for term in problem.smooth
    ]
    linear = problem.linear
    if linear is not None:
        linear = linear.copy()
        linear[change.centred] -= linear[change.pivots] @ change.weights
    composite = [replace(term, affine=new(term.affine)) for term in problem.composite]
    return Problem(problem.blocks, smooth, composite, linear, problem.constant)


def _less(matrix: DenseOrSparse, columns: Array, amounts: Array) -> DenseOrSparse:
    """A copy of the matrix, with `amounts` taken off those columns. What is left of a repeat is zero."""
    old = dense(matrix[:, columns])
    new = old - amounts
    new *= np.linalg.norm(new, axis=0) > REPEATED * np.linalg.norm(old, axis=0)
    if isinstance(matrix, np.ndarray):
        copy = matrix.copy()
        copy[:, columns] = new
        return copy
    import scipy.sparse as sp

    count, others = columns.size, np.ones(matrix.shape[1])
    others[columns] = 0.0
    placed = sp.csr_array((np.ones(count), (np.arange(count), columns)), (count, matrix.shape[1]))
    return sp.csr_array(matrix @ diagonal_matrix(others) + sp.csr_array(new) @ placed)


def _shaped(matrix: Matrix, like: Operator) -> Operator:
    before = [Reshape(like.in_shape, matrix.in_shape)] * (like.in_shape != matrix.in_shape)
    after = [Reshape(matrix.out_shape, like.out_shape)] * (like.out_shape != matrix.out_shape)
    return chain(*before, matrix, *after)
