"""Finds the Euclidean norms: bounded, as by a limit on risk, or as a square-root loss."""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import flat, highest
from vsmodel.atoms.lifts import Grouped
from vsmodel.operators.affine import Affine, add_affine
from vsmodel.operators.algebra import Adjoint, Chain, Scale, Sum, chain, split_number
from vsmodel.operators.selection import Index
from vsmodel.problem.problem import Problem, Term
from vsmodel.solvers.auto.conic.form import nonsmooth_terms


class Sphere(NamedTuple):
    """A norm with a radius, or else with a weight. The other is zero."""

    radius: float
    weight: float
    # The argument, end to end.
    segments: list[Affine]


def spheres_of(problem: Problem) -> dict[Term, Sphere]:
    """A weighted norm counts only as a loss, which is seldom zero, and beside other terms."""
    found, terms = {}, nonsmooth_terms(problem)
    for term in terms:
        function, is_loss = term.function, term in problem.composite or np.any(term.affine.offset)
        if not (isinstance(function, Grouped) and math.prod(function.groups.out_shape) == 1):
            continue
        if (scalar := function.inner.entrywise) is None or scalar.shifted:
            continue
        if scalar.is_constraint and highest(scalar.lower) <= 0 < highest(scalar.upper) < math.inf:
            found[term] = Sphere(highest(scalar.upper), 0.0, _segments(term.affine))
        elif scalar.is_homogeneous and scalar.is_even and scalar.slope > 0 and is_loss:
            found[term] = Sphere(0.0, scalar.slope, _segments(term.affine))
    return found if len(terms) > sum(own.weight > 0 for own in found.values()) else {}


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
