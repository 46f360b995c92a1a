"""Tells whether one affine expression is, entry by entry, a multiple of another plus a constant."""

from __future__ import annotations

import numpy as np

from vsmodel.analysis.affine import affine_of
from vsmodel.analysis.graph import Node
from vsmodel.arrays import EPSILON, Array, Numbers, collapse, inner, ratio, rms, spread

# Two spellings of one map agree to this share of their size at a random point.
AGREEMENT = 1e-11
# A number is taken for the nearest one of so many digits, if that is within its rounding.
DIGITS, ROUNDING = 12, 8 * EPSILON


def as_multiple(node: Node, base: Node) -> tuple[Numbers, Numbers] | None:
    """The gain and the offset that make `node` of `base`."""
    if node is base:
        return 1.0, 0.0
    if not (node.affine and base.affine and node.shape == base.shape and node.variables == base.variables):
        return None
    own, other, generator = affine_of(node), affine_of(base), np.random.default_rng(0)
    points = [{i: generator.normal(size=op.in_shape) for i, op in own.parts.items()} for _ in range(3)]
    images, sources = (np.array([m.linear(point) for point in points]) for m in (own, other))
    uniform = _tidied(np.asarray(inner(images, sources) / (inner(sources, sources) or 1.0)), 0.0)
    for gain in (uniform, collapse(ratio(np.sum(images * sources, 0), np.sum(sources**2, 0)))):
        if np.all(np.abs(images - gain * sources) <= AGREEMENT * rms(images)):
            moved = spread(gain * other.offset, node.shape)
            return gain, _tidied(own.offset - moved, float(np.abs(moved).max()))
    return None


def _tidied(values: Array, size: float) -> Numbers:
    """One short number, if they differ from it by the rounding of numbers of that size, or of their own."""
    first = float(np.ravel(values)[0])
    noise = ROUNDING * max(size, abs(first))
    for number in (0.0, float(f"{first:.{DIGITS}g}"), first):
        if np.all(np.abs(values - number) <= noise):
            return number
    return values
