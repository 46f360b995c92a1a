"""Least squares on tall data as the same sum of squares in few rows: a square root of its Gram matrix."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from vsmodel.arrays import EPSILON, Array, Numbers, Shape, flat, norm, varies
from vsmodel.operators.affine import Affine
from vsmodel.operators.base import Operator
from vsmodel.operators.systems import cholesky_factor
from vsmodel.problem import costs
from vsmodel.problem.design import Columns
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import SmoothTerm
from vsmodel.problem.tape_steps import AffineStep

# Data is folded if it has this many times more rows than columns, and at least this many entries.
TALL, FEWEST_ENTRIES = 4, 1e5
# Forming the Gram matrix costs about one pass over the data for this many columns.
COLUMNS_PER_PASS = 14
# With more columns, a check for dependent ones would keep Ctrl-C waiting.
MOST_COLUMNS = 1000
LIMIT_SHARE = 0.1
# A pivot p leaves a relative error near EPSILON / p, which may be this share of `tol` or of the loosest.
ERROR_SHARE, LOOSEST_TOL = 1e-2, 1e-6
# Unit columns are dependent, as indicators and an intercept are, if a unit combination is this short.
DEPENDENT = 1e-12
# Each such combination takes a pass to confirm, so there may be only so many.
MOST_DEPENDENCIES = 32


class Folded(Operator):
    """A short matrix with the Gram matrix of a tall one, for a block of any shape."""

    has_columns = has_row_blocks = holds_data = True

    def __init__(self, values: Array, shape: Shape, rows: int) -> None:
        self.values, self.in_shape, self.out_shape = np.ascontiguousarray(values), shape, values.shape[:1]
        self.folded_rows = rows / len(values)

    def apply(self, x: Array) -> Array:
        return self.values @ x.ravel()

    def adjoint(self, y: Array) -> Array:
        return (y @ self.values).reshape(self.in_shape)

    def matrix(self) -> Array:
        return self.values

    def columns(self, index: Array) -> Array:
        return self.values[:, index]

    def row_block(self, span: slice) -> Array:
        return self.values[span]

    def squared_apply(self, x: Array) -> Array:
        return self._squares @ x.ravel()

    def squared_adjoint(self, y: Array) -> Array:
        return (y @ self._squares).reshape(self.in_shape)

    @cached_property
    def _squares(self) -> Array:
        return self.values**2


def folded(problem: Problem, passes: int, tol: float, time_limit: float = math.inf) -> Problem:
    """The same objective, with each term folded where that saves time over so many passes and is accurate."""
    design = problem.design
    if design is None or design.tasks > 1 or design.lines > min(COLUMNS_PER_PASS * passes, MOST_COLUMNS):
        return problem
    # No time limit stops the Gram matrix, so it may take about a second, or a small part of the limit.
    if design.entries * design.lines > costs.AFFORDABLE * max(1.0, LIMIT_SHARE * time_limit):
        return problem
    least_pivot, smooth = EPSILON / (ERROR_SHARE * min(max(tol, EPSILON), LOOSEST_TOL)), list(problem.smooth)
    for k, columns in design.terms.items():
        term, is_tall = smooth[k], columns.rows >= max(TALL * design.lines, FEWEST_ENTRIES / design.lines)
        if is_tall and term.is_least_squares and term.is_convex and columns.has_row_blocks:
            smooth[k] = _folded_term(term, columns, least_pivot) or term
    if smooth == problem.smooth:
        return problem
    return Problem(problem.blocks, smooth, problem.composite, problem.linear, problem.constant)


def _folded_term(term: SmoothTerm, columns: Columns, least_pivot: float) -> SmoothTerm | None:
    """Weights that vary go into the factor, and a single one stays outside."""
    assert term.affine is not None
    weights, offset = flat(term.weight, columns.shape) if varies(term.weight) else 1.0, term.affine.offset
    gram = columns.streamed_gram(weights, np.float64, flat(offset, columns.shape)[:, None])
    upper = _root(gram, columns, weights, least_pivot) if np.isfinite(gram).all() else None
    if upper is None:
        return None
    edges, shape = columns.edges, upper.shape[:1]
    parts: dict[int, Operator] = {
        i: Folded(upper[:, edges[i] : edges[i + 1]], operator.in_shape, columns.rows)
        for i, operator in columns.parts.items()
    }
    argument = AffineStep((), shape, term.blocks, Affine(parts, upper[:, -1].copy(), shape))
    steps = [argument, replace(term.steps[1], shape=shape)]
    return replace(term, steps=steps, weight=1.0 if varies(term.weight) else term.weight)


def _root(gram: Array, columns: Columns, weights: Numbers, least_pivot: float) -> Array | None:
    """R with RᵀR = gram, whose last column is the offset's. None if rounding may have spoilt it."""
    lengths = np.sqrt(gram.diagonal())
    used = np.flatnonzero(lengths)
    unit = gram[used][:, used] / lengths[used] / lengths[used, None]
    if (lower := cholesky_factor(unit, least_pivot)) is not None:
        root = lower.T
    else:
        values, vectors = np.linalg.eigh(unit)
        is_null = values < least_pivot
        nulls = np.zeros((int(is_null.sum()), len(gram)))
        nulls[:, used] = vectors[:, is_null].T / lengths[used]
        if len(nulls) > MOST_DEPENDENCIES or not all(_vanishes(columns, weights, null) for null in nulls):
            return None
        root = (vectors[:, ~is_null] * np.sqrt(values[~is_null])).T
    upper = np.zeros((len(root), len(gram)))
    upper[:, used] = root * lengths[used]
    return upper if upper.size else None


def _vanishes(columns: Columns, weights: Numbers, x: Array) -> bool:
    """On the data itself, since the Gram matrix cannot tell a short combination from none.

    It leaves out the offset, so that a nearly exact fit is never taken for one.
    """
    return norm(np.sqrt(weights) * np.ravel(columns.apply(x))) <= DEPENDENT and norm(x[:-1]) > 0
