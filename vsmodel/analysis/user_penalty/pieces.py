"""Cuts the line into pieces on which the formula is smooth and its curvature is monotone.

Every number here is an array with one entry per row of parameters. Rows go together for as long as they
agree on each decision. When they do not, `RowsDiffer` has the caller start again with each group.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vsmodel.analysis.user_penalty import branches, roots
from vsmodel.analysis.user_penalty.branches import Expression, Signs, degree, derivative
from vsmodel.analysis.user_penalty.formula import Formula, too_complex
from vsmodel.analysis.user_penalty.rounding import evaluate
from vsmodel.arrays import Array

# Cuts this close, relative to their size, are one cut.
SAME_POINT = 1e-13
MOST_WORK = 40_000
_FRACTIONS = np.array([0.47, 0.21, 0.83, 1e-3, 1e-7, 1 - 1e-4])[:, None]
_DISTANCES = np.array([0.7, 23.0, 1e-2, 1e3, 1e-5, 1e6, 1e-9, 1e12])[:, None]


class RowsDiffer(Exception):
    def __init__(self, labels: Array) -> None:
        self.labels = labels


class Piece(NamedTuple):
    branch: Expression
    lo: Array
    hi: Array


class Budget:
    """Counts the sizes of the expressions handled, so that the limit does not depend on the machine."""

    def __init__(self) -> None:
        self.spent = 0

    def spend(self, expression: Expression) -> None:
        self.spent += 10 + branches.size(expression)
        if self.spent > MOST_WORK:
            raise too_complex("it has too many cases, or their derivatives are too large")


def agreed(labels: Array) -> int:
    if (labels != labels[0]).any():
        raise RowsDiffer(labels)
    return int(labels[0])


def probes(lo: Array, hi: Array) -> Array:
    """A few points inside an interval, at several scales."""
    if np.isfinite(lo[0] + hi[0]):
        return np.where(hi > 0, lo + (hi - lo) * _FRACTIONS, hi - (hi - lo) * _FRACTIONS)
    end, direction = (lo, 1) if np.isinf(hi[0]) else (hi, -1)
    return end + direction * np.where(end == 0, 1.0, np.abs(end)) * _DISTANCES


def sign_inside(expression: Expression, lo: Array, hi: Array, parameters: Sequence[Array]) -> Array:
    """The sign of an expression that keeps one sign between lo and hi."""
    found = np.zeros(lo.size)
    for point in probes(lo, hi)[: 1 if degree(expression) == 0 else None]:
        found = np.where(found, found, np.nan_to_num(np.sign(evaluate(expression, point, parameters).clean)))
        if found.all():
            break
    return found


class Cutter:
    def __init__(self, formula: Formula, parameters: Sequence[Array], rows: int, budget: Budget) -> None:
        self.formula, self.parameters, self.rows, self.budget = formula, parameters, rows, budget
        # Whether any cut was looked for numerically.
        self.searched = False

    def pieces(self) -> list[Piece]:
        """From left to right. Zero is always a cut."""
        found = []
        for lo, hi in pairwise(np.full(self.rows, end) for end in (-np.inf, 0.0, np.inf)):
            for piece in self._cut(lo, hi, ()):
                found.append(piece)
                if len(found) > roots.MOST_PIECES:
                    raise roots.too_many_pieces()
        return found

    def _cut(self, lo: Array, hi: Array, signs: Signs) -> Iterator[Piece]:
        expression, is_switch = branches.specialise(self.formula, signs)
        self.budget.spend(expression)
        if is_switch:
            for a, b in self._between_zeros(expression, lo, hi):
                sign = agreed(sign_inside(expression, a, b, self.parameters))
                yield from self._cut(a, b, (*signs, (expression, sign)))
            return
        third = derivative(expression, 3)
        for a, b in self._between_zeros(third, lo, hi):
            self.budget.spend(third)
            yield Piece(expression, a, b)

    def _between_zeros(self, expression: Expression, lo: Array, hi: Array) -> Iterator[tuple[Array, Array]]:
        zeros: list[Array] = []
        for factor in branches.vanishing_factors(expression):
            if degree(factor) <= 2:
                zeros += roots.polynomial_roots(factor, self.rows, self.parameters)
            else:
                self.searched = True
                zeros += roots.searched_roots(factor, lo, hi, self.parameters)
        cuts = [lo]
        for zero in np.sort(np.where((lo < zeros) & (zeros < hi), zeros, np.nan), axis=0) if zeros else ():
            if agreed(np.minimum(zero - cuts[-1], hi - zero) > SAME_POINT * np.abs(zero)):
                cuts.append(zero)
        return pairwise([*cuts, hi])
