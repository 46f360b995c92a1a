"""Bounds on a stencil's norm from the sums of its rows and columns (Pock and Chambolle, 2011)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, highest
from vsmodel.operators.stencil import Interval, Stencil, Tap
from vsmodel.solvers.auto.primal_dual.planes import padded

# No row counts as lighter than this share of the mean, which keeps its dual step finite.
LIGHTEST_ROW = 1e-2


def row_weights(stencil: Stencil, grid: Shape) -> Array | None:
    """How heavy the rows at each point are, at most one; None if they are all alike.

    Dual steps that make up for this keep a weight or a mask from slowing the lighter rows.
    """
    if not any(tap.weights for taps in stencil.channels for tap in taps):
        return None
    sums = (sum(_magnitude(tap, grid) for tap in taps) for taps in stencil.channels)
    heaviest = np.broadcast_to(reduce(np.maximum, sums), grid)
    return np.maximum(heaviest, LIGHTEST_ROW * heaviest.mean()) / heaviest.max() if heaviest.any() else None


def coupling(stencil: Stencil, grid: Shape, blocks: int, weights: Array | None) -> Array:
    """C such that |A x / weights|^2 <= sum of C[i, k] * (s[k] / s[i]) * |x[i]|^2, for any scales s > 0."""
    # For each source and each block: where its column has entries, times their rows' sums in that block.
    columns = defaultdict[tuple[tuple[int, int], int], list[tuple[tuple[Interval, ...], float]]](list)
    for taps in stencil.channels:
        sizes = [highest(_magnitude(tap, grid) / (1.0 if weights is None else weights)) for tap in taps]
        for block in {tap.source[0] for tap in taps}:
            own = [(tap, size) for tap, size in zip(taps, sizes, strict=True) if tap.source[0] == block]
            if weights is None:
                row = _deepest_overlap([(tap.box, size) for tap, size in own])
            else:
                row = highest(sum(_magnitude(tap, grid) for tap, _ in own) / weights)
            for tap, size in zip(taps, sizes, strict=True):
                columns[tap.source, block].append((tap.transposed(tap.source).box, row * size))
    found = np.zeros((blocks, blocks))
    for ((own_block, _), block), entries in columns.items():
        found[own_block, block] = max(found[own_block, block], _deepest_overlap(entries))
    return found


def _magnitude(tap: Tap, grid: Shape) -> Numbers:
    size: Numbers = abs(tap.number)
    for array, offsets in tap.weights:
        size = size * np.roll(np.abs(padded(array.values, grid)), np.negative(offsets), range(len(grid)))
    return size


def _deepest_overlap(boxes: Sequence[tuple[tuple[Interval, ...], float]]) -> float:
    """The largest sum of the sizes of boxes that share a point. It is found at some box's corner."""
    ends, depths = np.array([box for box, _ in boxes]), np.array([size for _, size in boxes])
    for starts, stops in ends.transpose(1, 2, 0):
        corners = np.unique(starts)[:, None]
        depths = depths[..., None, :] * ((starts <= corners) & (corners < stops))
    return float(depths.sum(axis=-1).max())
