"""Several values of a path on folded data at once, as arrays with one row for each value."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vsmodel.arrays import Array, between, dense, flat, is_present, spread
from vsmodel.atoms.separable import Separable
from vsmodel.problem.problem import Problem


@dataclass
class Stack:
    """constant + weight * |matrix x + offset|² + <ridge, x²> / 2 + penalty(x), in each row."""

    matrix: Array
    offset: Array
    weight: float
    # How many rows of data the matrix stands for.
    rows: float
    # Where each row lies on the way between two problems.
    shares: Array
    constants: Array
    ridges: Array
    # One for each row, and one that takes all rows.
    penalties: list[Separable]
    penalty: Separable

    def __post_init__(self) -> None:
        self.gram = 2 * self.weight * (self.matrix.T @ self.matrix)


def stack_between(low: Problem, high: Problem, shares: Array) -> Stack | None:
    """The problems at those shares of the way from `low` to `high`, which differ in weights and penalties.

    None unless they are one folded term with ridges, and a weakly convex penalty on each entry.
    """
    design, first, last = low.design, low.separable_penalty, high.separable_penalty
    if not (
        design and len(design.terms) == 1 and first and last and low.linear is None and low.is_weakly_convex
    ):
        return None
    ((k, columns),) = design.terms.items()
    term, folded_rows = low.smooth[k], min(operator.folded_rows for operator in columns.parts.values())
    ridges = [_ridge(problem, k) for problem in (low, high)]
    if folded_rows == 1 or term is not high.smooth[k] or ridges[0] is None or ridges[1] is None:
        return None
    if (penalty_at := first.towards(last, shares)) is None:
        return None
    rows = np.arange(shares.size)
    assert term.affine is not None
    return Stack(
        dense(columns.at(np.arange(low.size))),
        flat(term.affine.offset, columns.shape),
        float(term.weight),
        folded_rows * columns.rows,
        shares,
        spread(between(low.constant, high.constant, shares), shares.shape),
        spread(between(ridges[0], ridges[1], shares[:, None]), (shares.size, low.size)),
        list(map(penalty_at, rows.tolist())),
        penalty_at(rows[:, None]),
    )


def _ridge(problem: Problem, loss: int) -> Array | None:
    """The Hessian of the terms other than that one, if they are squares of the entries."""
    ridge = np.zeros(problem.size)
    for term in problem.smooth[:loss] + problem.smooth[loss + 1 :]:
        if not (term.affine and term.squared_distance) or is_present(term.affine.offset):
            return None
        block, diagonal = term.squared_distance
        problem.split(ridge)[block] += diagonal
    return ridge
