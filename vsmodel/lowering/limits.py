"""Reads a limit such as 0.1 + 0.2 - 0.3 as the zero that it was meant to be.

Taken at its word, it can make a feasible model infeasible, and it suggests that the unknowns are tiny.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vsmodel.arrays import EPSILON, Array, Numbers, collapse, highest, ratio, spread
from vsmodel.atoms.separable import box
from vsmodel.operators.affine import Affine
from vsmodel.problem.problem import Problem, Term
from vsmodel.problem.scales import ROUNDED_ZERO, curvature_diagonal

# What arithmetic on numbers of ordinary size leaves of a zero.
RESIDUE = 4 * EPSILON


def drop_residues(problem: Problem, terms: list[Term]) -> None:
    """A model whose other numbers are as small is in small units, and keeps its limits."""
    doubtful = [term for term in terms if any(map(_has_residue, _limits(term)))]
    size = _largest_size(problem, terms) if doubtful else 0.0
    for term in doubtful:
        noise = np.minimum(RESIDUE, ROUNDED_ZERO * size * _row_norms(problem, term.affine))
        lower, upper, offset = (collapse(np.where(np.abs(v) <= noise, 0.0, v)) for v in _limits(term))
        term.function, term.affine = box(lower, upper), replace(term.affine, offset=offset)


def _limits(term: Term) -> tuple[Numbers, ...]:
    scalar = term.function.entrywise
    return (scalar.lower, scalar.upper, term.affine.offset) if scalar and scalar.is_constraint else ()


def _has_residue(values: Numbers) -> bool:
    return bool(np.any((values != 0) & (np.abs(values) <= RESIDUE)))


def _row_norms(problem: Problem, affine: Affine) -> Array:
    return spread(
        Affine(affine.parts, 0.0, affine.shape).row_sizes(problem.split(np.ones(problem.size))), affine.shape
    )


def _largest_size(problem: Problem, terms: list[Term]) -> float:
    """The largest size of an unknown that any limit, offset or linear term suggests."""
    pairs = [(term.affine, values) for term in terms for values in _limits(term) or [term.affine.offset]]
    pairs += [(affine, affine.offset) for term in problem.smooth for affine in term.maps.values()]
    sizes = [
        highest(ratio(np.where(np.abs(values) < math.inf, np.abs(values), 0.0), _row_norms(problem, affine)))
        for affine, values in pairs
    ]
    if problem.linear is not None:
        traces = [term.at(problem.split(np.zeros(problem.size))) for term in problem.smooth]
        sizes.append(highest(ratio(np.abs(problem.linear), curvature_diagonal(problem, traces))))
    return max(sizes)
