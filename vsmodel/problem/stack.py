"""A regression at all values of a path, as arrays with one row for each value."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vsmodel.arrays import Array, between, is_present, spread, varies
from vsmodel.atoms.base import Row
from vsmodel.atoms.separable import Separable
from vsmodel.problem.problem import Problem


@dataclass
class Stack:
    """constant + gain * (loss(x) + <linear, x> + <ridge, x²> / 2 + penalty(x)), in each row."""

    # It has the linear term, and the loss at that place among its smooth terms.
    problem: Problem
    loss: int
    # Where each row lies on the way between two problems.
    shares: Array
    constants: Array
    gains: Array
    ridges: Array
    # Of one row, or of a column of rows.
    penalty: Callable[[Row], Separable]
    # A row as a whole, for the rare test that needs it.
    problem_at: Callable[[int], Problem]

    def stride_ratio(self, row: int) -> float:
        """The step to that row, over the step before it."""
        earlier, last, this = self.shares[row - 2 : row + 1]
        return float((this - last) / (last - earlier))


def stack_between(
    low: Problem, high: Problem, shares: Array, problem_at: Callable[[int], Problem]
) -> Stack | None:
    """The problems at those shares of the way from `low` to `high`, which differ in weights and penalties.

    None unless they are one convex loss of a matrix product, ridges, and a weakly convex penalty on entries.
    """
    design, first, last = low.design, low.separable_penalty, high.separable_penalty
    if not (design and len(design.terms) == design.tasks == 1 and first and last and low.is_weakly_convex):
        return None
    (k,) = design.terms
    term, other, ridges = low.smooth[k], high.smooth[k], [_ridge(problem, k) for problem in (low, high)]
    if (
        varies(design.terms[k].gain)
        or not (term.affine and term.is_convex)
        or ridges[0] is None
        or ridges[1] is None
    ):
        return None
    if (penalty := first.towards(last, shares)) is None:
        return None
    ridge, gains = between(ridges[0], ridges[1], shares[:, None]), np.ones(shares.size)
    if term is not other:
        if low.linear is not None or varies(term.weight) or not term.weight * other.weight > 0:
            return None
        gains = spread(between(1.0, other.weight / term.weight, shares), shares.shape)
        ridge, penalty = ridge / gains[:, None], _divided(penalty, gains)
    constants = spread(between(low.constant, high.constant, shares), shares.shape)
    return Stack(
        low, k, shares, constants, gains, spread(ridge, (shares.size, low.size)), penalty, problem_at
    )


def _divided(penalty: Callable[[Row], Separable], gains: Array) -> Callable[[Row], Separable]:
    def at(row: Row) -> Separable:
        own = penalty(row)
        return replace(own, weight=own.weight / gains[row])

    return at


def _ridge(problem: Problem, loss: int) -> Array | None:
    """The Hessian of the terms other than that one, if they are squares of the entries."""
    ridge = np.zeros(problem.size)
    for term in problem.smooth[:loss] + problem.smooth[loss + 1 :]:
        if not (term.affine and term.squared_distance) or is_present(term.affine.offset):
            return None
        block, diagonal = term.squared_distance
        problem.split(ridge)[block] += diagonal
    return ridge
