"""What the certificate measures a composite term's gap Ax + c - v against."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import Array, inner, ratio, rms, spread, varies, weighted_squares
from vsmodel.operators.affine import Affine
from vsmodel.problem.problem import Term

TINY = 1e-60


def uncancelled_size(affine: Affine, parts: Sequence[Array]) -> float:
    """The root mean square that Ax would have if nothing in it cancelled."""
    squares = 0.0
    for i, operator in affine.parts.items():
        # The second summand keeps a scale when the entries that A reads all go to zero.
        squares += weighted_squares(operator.column_squares, parts[i])
        squares += 1e-10 * float(np.mean(operator.column_squares)) * inner(parts[i], parts[i])
    return math.sqrt(squares / affine.size)


def allowed_gap(
    term: Term,
    z: Array,
    size: float,
    parts: Sequence[Array],
    forces: Sequence[Array],
    stiffness: Sequence[Array],
) -> Array:
    """`size` is the uncancelled one, `forces` are the other terms', and `stiffness` the smooth curvature."""
    if term.function.is_constraint and term.function.separable:
        return _by_row(term.affine, z, parts, forces, stiffness)
    # Outliers inflate z, and an offset inflates Ax, so neither alone may set the scale.
    own = rms(z)
    allowed = min(own, size) + 1e-4 * size + 1e-6 * min(own, 1e3 * size or math.inf)
    if term.function.slope:
        squares = 0.0
        for i, operator in term.affine.parts.items():
            push = term.function.slope * np.sqrt(operator.column_squares) + forces[i]
            squares += weighted_squares(operator.column_squares, _reach(push, stiffness[i]))
        if math.isfinite(squares):
            allowed = min(allowed, math.sqrt(squares / term.affine.size) + 1e-8 * size)
    return max(allowed, TINY)


def _reach(forces: Array, stiffness: Array) -> Array:
    """How far the forces can move each entry against the smooth terms.

    Spikes and offsets do not change it.
    """
    if varies(stiffness):
        stiffness = np.where(stiffness > 0, stiffness, np.mean(stiffness))
    return ratio(forces, stiffness, math.inf)


def _by_row(
    affine: Affine, z: Array, parts: Sequence[Array], forces: Sequence[Array], stiffness: Sequence[Array]
) -> Array:
    sizes = list(parts)
    for i in affine.parts:
        magnitude = np.abs(parts[i])
        # In the units of its own column, an entry's usual size is the mean work over its force.
        usual = np.minimum(rms(magnitude), ratio(np.mean(magnitude * forces[i]), forces[i], math.inf))
        gross = magnitude + 0.1 * usual + 1e-5 * rms(magnitude)
        sizes[i] = np.minimum(1e-2 * gross, _reach(forces[i], stiffness[i]) + 1e-7 * gross)
    rows = Affine(affine.parts, 1e-7 * affine.offset, affine.shape).row_sizes(sizes)
    return np.maximum(spread(rows, affine.shape) + 1e-7 * np.abs(z), TINY)
