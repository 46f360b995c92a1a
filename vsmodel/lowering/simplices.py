"""Joins an unknown's bounds and its fixed sum into one direct term."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, Numbers, lowest, spread, varies
from vsmodel.atoms.sets.simplex import Simplex
from vsmodel.operators import algebra
from vsmodel.operators.selection import Total
from vsmodel.problem.problem import Problem, Term


def _fixed_sum(term: Term) -> tuple[int, tuple[int, ...], float, Numbers] | None:
    """The block, the axes, the factor on the sum and the total, if the term fixes an unknown's sums."""
    only, limits = term.affine.only_part(), term.function.entrywise
    if not (only and limits and limits.is_constraint and np.all(limits.lower == limits.upper)):
        return None
    factor, operator = algebra.split_number(only[1])
    if not (factor and isinstance(operator, Total)) or varies(factor):
        return None
    return only[0], operator.axes, factor, (limits.lower - term.affine.offset) / factor


def join_simplices(problem: Problem) -> None:
    """An unknown with sums along two axes, as in transport, keeps its plain bounds."""
    sums = {term: found for term in problem.composite if (found := _fixed_sum(term))}
    for term, (i, axes, _, total) in sums.items():
        block = problem.blocks[i]
        bounds = block.entrywise
        is_alone = sum(other[0] == i for other in sums.values()) == 1
        if is_alone and bounds and bounds.is_constraint and lowest(bounds.lower) > -math.inf:
            simplex = Simplex(block.shape, axes, total, bounds.lower, bounds.upper)
            if simplex.has_interior:
                block.direct = simplex
                block.terms.append(term)
                problem.composite.remove(term)


def simplex_multipliers(problem: Problem, x: Array, gradient: Array) -> dict[str, Array]:
    """Those that the sums would have as composite terms, given the gradient of all other terms."""
    found = {}
    for block in problem.blocks:
        if isinstance(block.direct, Simplex) and (fixed := _fixed_sum(term := block.terms[-1])):
            part, slope = (values[block.place].reshape(block.shape) for values in (x, gradient))
            multiplier = block.direct.multiplier(part, slope) / fixed[2]
            found[term.key] = np.array(spread(multiplier, term.affine.shape))
    return found
