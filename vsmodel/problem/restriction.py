"""A problem in some of its entries, the others being held where they are."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, dense, is_sparse, spread
from vsmodel.operators.affine import Affine
from vsmodel.operators.algebra import chain
from vsmodel.operators.matrix import Matrix
from vsmodel.operators.selection import Reshape
from vsmodel.problem.problem import Block, Problem
from vsmodel.problem.tape_steps import AffineStep


def has_columns(problem: Problem) -> bool:
    """Whether `restricted` applies: entrywise direct terms, and losses of maps whose columns are at hand."""
    return (
        not problem.composite
        and all(t.affine and all(op.has_columns for op in t.affine.parts.values()) for t in problem.smooth)
        and problem.separable_penalty is not None
    )


def columns_of(problem: Problem, affine: Affine, entries: Array) -> DenseOrSparse:
    """The map's columns for these flat positions, which are in ascending order."""
    pieces = []
    for i, block in enumerate(problem.blocks):
        own = entries[slice(*entries.searchsorted([block.place.start, block.place.stop]))] - block.place.start
        if own.size:
            pieces.append(
                affine.parts[i].columns(own) if i in affine.parts else np.zeros((affine.size, own.size))
            )
    if len(pieces) == 1 or not any(map(is_sparse, pieces)):
        return pieces[0] if len(pieces) == 1 else np.hstack(list(map(dense, pieces)))
    import scipy.sparse as sp

    return sp.hstack(list(map(sp.csc_array, pieces)), "csc")


def restricted(problem: Problem, x: Array, entries: Array) -> Problem:
    """Its one block holds `entries`, and its objective there is the whole problem's."""
    penalty = problem.separable_penalty
    assert penalty is not None
    held = x.copy()
    held[entries] = 0.0
    smooth = []
    for term in problem.smooth:
        assert term.affine is not None
        shape, operator = term.affine.shape, Matrix(columns_of(problem, term.affine, entries))
        operators = [operator] + [Reshape(operator.out_shape, shape)] * (operator.out_shape != shape)
        affine = Affine({0: chain(*operators)}, spread(term.affine(problem.split(held)), shape), shape)
        only = frozenset([0])
        smooth.append(
            replace(term, steps=[AffineStep((), shape, only, affine), replace(term.steps[1], blocks=only)])
        )
    block = Block("", entries.shape, slice(0, entries.size), penalty.take(entries, x.shape))
    part = Problem([block], smooth, [], None if problem.linear is None else problem.linear[entries])
    assert block.direct is not None
    part.constant = (
        problem.constant + problem.smooth_value(held, []) + penalty.value(x) - block.direct.value(x[entries])
    )
    return part
