"""The Gram matrix of tall data, from blocks of rows that stay in the processor's cache."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, combinations_with_replacement, pairwise, starmap

import numpy as np

from vsmodel.arrays import Array
from vsmodel.kernels import matrix_loops
from vsmodel.kernels.cache import kernel

# The entries of a block that is copied, and of one that is only read.
COPIED_ENTRIES, READ_ENTRIES = 1 << 17, 1 << 19
# On this many entries the compiled copy saves the time of one interpreted step.
ENTRIES_PER_STEP = 5000

# Some rows of matrices that stand side by side.
Pieces = Callable[[slice], Sequence[Array]]


def gram_of(pieces: Pieces, rows: range, weights: Array | None, precision: type) -> Array:
    """Of those rows. With weights, their products are taken in that precision."""
    edges = [0, *accumulate(piece.shape[1] for piece in pieces(slice(1)))]
    width, places = edges[-1], list(starmap(slice, pairwise(edges)))
    is_copied = weights is not None or rows.step > 1
    height = min(max((COPIED_ENTRIES if is_copied else READ_ENTRIES) // width, 2 * width), len(rows))
    gram = np.zeros((width, width))
    buffer: Array = np.empty((height * is_copied, width), precision)
    for start in range(0, len(rows), height):
        own = rows[start : start + height]
        span, block = slice(own.start, own.stop, own.step), buffer[: len(own)]
        placed = zip(places, pieces(span), strict=True)
        if is_copied:
            roots = np.ones(len(own)) if weights is None else np.sqrt(weights[span])
            for place, piece in placed:
                _copy_multiples(piece, roots, block, place)
            gram += block.T @ block
        else:
            for (above, left), (beside, right) in combinations_with_replacement(placed, 2):
                gram[above, beside] += left.T @ right
    return np.triu(gram) + np.triu(gram, 1).T


def _copy_multiples(rows: Array, factors: Array, block: Array, place: slice) -> None:
    loops = kernel(matrix_loops)
    if rows.flags.c_contiguous and rows.shape[1] > 1 and loops.repays(rows.size / ENTRIES_PER_STEP):
        loops.run("place_rows", math.inf, rows, factors, place.start, block)
    else:
        np.multiply(rows, factors[:, None], out=block[:, place], casting="same_kind")
