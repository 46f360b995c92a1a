"""What a composite term's distance Ax + c - v is measured against, v being the point of its subgradient."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import Array, Numbers, average, ratio, rms, spread, varies, weighted_squares
from vsmodel.operators.affine import Affine
from vsmodel.problem.problem import Term
from vsmodel.problem.scales import NEIGHBOURS
from vsmodel.solvers.certificate.tolerances import (
    LEAST_SHARE,
    PASSED_ON,
    ROW_SHARE,
    TINY,
    VANISHING,
)


def uncancelled_size(affine: Affine, parts: Sequence[Array]) -> float:
    """The root mean square that Ax would have if nothing in it cancelled."""
    squares = 0.0
    for i, operator in affine.parts.items():
        # The second summand keeps a scale when the entries that A reads all go to zero.
        columns = operator.column_squares
        squares += weighted_squares(columns + (ROW_SHARE * NEIGHBOURS) ** 2 * average(columns), parts[i])
    return math.sqrt(squares / affine.size)


def distance_scale(
    term: Term,
    z: Array,
    size: float,
    parts: Sequence[Array],
    forces: Sequence[Array],
    stiffness: Sequence[Numbers],
) -> Numbers:
    """`size` is the uncancelled one, `forces` are the other terms', and `stiffness` the smooth curvature."""
    if term.function.is_constraint and term.function.separable:
        return _by_row(term.affine, z, parts, forces, stiffness)
    # Outliers inflate z, and an offset inflates Ax, so neither alone may set the scale.
    own = rms(z)
    scale = min(own, size) + ROW_SHARE**2 * size + VANISHING * min(own, size / NEIGHBOURS or math.inf)
    if term.function.slope:
        squares = 0.0
        for i, operator in term.affine.parts.items():
            push = term.function.slope * np.sqrt(operator.column_squares) + forces[i]
            squares += weighted_squares(operator.column_squares, _reach(push, stiffness[i], math.inf))
        if math.isfinite(squares):
            scale = min(scale, math.sqrt(squares / term.affine.size) + PASSED_ON * LEAST_SHARE * size)
    return max(scale, TINY)


def _reach(forces: Numbers, stiffness: Numbers, unopposed: float) -> Array:
    """How far the forces can move each entry against the smooth terms. No spike or offset changes it."""
    if varies(stiffness):
        stiffness = np.where(stiffness > 0, stiffness, np.mean(stiffness))
    return ratio(forces, stiffness, unopposed)


def _by_row(
    affine: Affine, z: Array, parts: Sequence[Array], forces: Sequence[Array], stiffness: Sequence[Numbers]
) -> Array:
    sizes = list(parts)
    for i in affine.parts:
        magnitude = np.abs(parts[i])
        # In the units of its own column, an entry's usual size is the mean work over its force.
        usual = np.minimum(rms(magnitude), ratio(float(np.mean(magnitude * forces[i])), forces[i], math.inf))
        gross = magnitude + PASSED_ON * usual + ROW_SHARE * NEIGHBOURS * rms(magnitude)
        sizes[i] = np.minimum(
            ROW_SHARE * gross, _reach(forces[i], stiffness[i], math.inf) + LEAST_SHARE * gross
        )
        # At an answer of zero, rounding in a limit is judged against how far x is being pulled.
        sizes[i] = sizes[i] + ROW_SHARE * LEAST_SHARE * _reach(forces[i], stiffness[i], 0.0)
    rows = Affine(affine.parts, LEAST_SHARE * affine.offset, affine.shape).row_sizes(sizes)
    return np.maximum(spread(rows, affine.shape) + LEAST_SHARE * np.abs(z), TINY)
