"""Reads a limit such as 0.1 + 0.2 - 0.3 as the zero that it was meant to be.

Taken at its word, it can make a feasible model infeasible, and it suggests that the unknowns are tiny.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vsmodel.arrays import EPSILON, Array, Numbers, collapse, highest, is_present, magnitude, ratio, spread
from vsmodel.atoms.separable import box
from vsmodel.operators.affine import Affine
from vsmodel.problem.problem import Problem, Term
from vsmodel.problem.scales import ROUNDED_ZERO, curvature_diagonal

# What arithmetic on numbers of ordinary size leaves of a zero.
RESIDUE = 4 * EPSILON


def drop_residues(problem: Problem, terms: list[Term]) -> None:
    """A model whose other numbers are as small is in small units, and keeps its limits."""
    # The sizes are drawn only as far as some term needs them, and each once.
    size, suggested = 0.0, _suggested_sizes(problem, terms)
    for term in terms:
        if not any(map(_has_residue, _limits(term))):
            continue
        norms = _row_norms(problem, term.affine)
        least = float(np.min(norms, where=norms > 0, initial=math.inf))
        while not ROUNDED_ZERO * size * least >= RESIDUE and (more := next(suggested, None)) is not None:
            size = max(size, more)
        noise = np.minimum(RESIDUE, ROUNDED_ZERO * size * norms)
        lower, upper, offset = (collapse(np.where(np.abs(v) <= noise, 0.0, v)) for v in _limits(term))
        term.function, term.affine = box(lower, upper), replace(term.affine, offset=offset)


def _limits(term: Term) -> tuple[Numbers, ...]:
    scalar = term.function.entrywise
    return (scalar.lower, scalar.upper, term.affine.offset) if scalar and scalar.is_constraint else ()


def _has_residue(values: Numbers) -> bool:
    return is_present((values != 0) & (magnitude(values) <= RESIDUE))


def _row_norms(problem: Problem, affine: Affine) -> Array:
    return spread(
        Affine(affine.parts, 0.0, affine.shape).row_sizes(problem.split(np.ones(problem.size))), affine.shape
    )


def _suggested_sizes(problem: Problem, terms: list[Term]) -> Iterator[float]:
    """Of an unknown, by each limit, offset and linear term."""
    maps = [(term.affine, _limits(term) or [term.affine.offset]) for term in terms]
    maps += [(affine, [affine.offset]) for term in problem.smooth for affine in term.maps.values()]
    for affine, limits in maps:
        norms = _row_norms(problem, affine)
        for values in limits:
            yield highest(ratio(np.where(np.abs(values) < math.inf, np.abs(values), 0.0), norms))
    if problem.linear is not None:
        traces = [term.at(problem.split(np.zeros(problem.size))) for term in problem.smooth]
        yield highest(ratio(np.abs(problem.linear), curvature_diagonal(problem, traces)))
