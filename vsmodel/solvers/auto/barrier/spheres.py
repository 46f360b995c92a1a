"""Finds the bounds on Euclidean norms, such as a limit on risk."""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

from vsmodel.arrays import flat, highest
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.lifts import Grouped
from vsmodel.operators.affine import Affine, add_affine
from vsmodel.operators.algebra import Adjoint, Chain, Scale, Sum, chain, split_number
from vsmodel.operators.selection import Index
from vsmodel.problem.problem import Problem, Term
from vsmodel.solvers.auto.conic.form import nonsmooth_terms


class Sphere(NamedTuple):
    radius: float
    # The argument, end to end.
    segments: list[Affine]


def radius_of(function: Proximable) -> float | None:
    is_one_norm = isinstance(function, Grouped) and math.prod(function.groups.out_shape) == 1
    scalar = function.inner.entrywise if isinstance(function, Grouped) and is_one_norm else None
    if not (scalar and scalar.is_constraint and highest(scalar.lower) <= 0):
        return None
    return radius if 0 < (radius := highest(scalar.upper)) < math.inf else None


def spheres_of(problem: Problem) -> dict[Term, Sphere]:
    radii = {term: radius_of(term.function) for term in nonsmooth_terms(problem)}
    return {term: Sphere(radius, _segments(term.affine)) for term, radius in radii.items() if radius}


def _segments(affine: Affine) -> list[Affine]:
    """A sum of squares lays its arguments end to end, and a diagonal one must not pass for long rows."""
    found = defaultdict[tuple[int, int], list[Affine]](list)
    for i, operator in affine.parts.items():
        for number, part in map(split_number, operator.parts if isinstance(operator, Sum) else [operator]):
            *earlier, last = part.factors if isinstance(part, Chain) else [part]
            key = (
                last.operator.key if isinstance(last, Adjoint) and isinstance(last.operator, Index) else None
            )
            if not (
                isinstance(key, tuple) and len(affine.shape) == len(key) == 1 and isinstance(key[0], slice)
            ):
                return [affine]
            start, stop, step = key[0].indices(affine.size)
            if step != 1:
                return [affine]
            own = chain(*earlier, Scale(number, last.in_shape))
            found[start, stop].append(Affine({i: own}, 0.0, last.in_shape))
    spans, offset = sorted(found), flat(affine.offset, affine.shape)
    if spans != list(pairwise([0, *(stop for _, stop in spans[:-1]), affine.size])):
        return [affine]
    return [Affine(add_affine(found[a, b], (b - a,)).parts, offset[a:b], (b - a,)) for a, b in spans]
