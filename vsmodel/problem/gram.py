"""The Gram matrix of tall data, from blocks of rows that stay in the processor's cache."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from vsmodel.arrays import Array
from vsmodel.kernels.threads import share

BLOCK_ENTRIES = 1 << 17
# BLAS does not spread a Gram matrix up to this wide over its threads. Ours do, in products of so many rows
# and columns, which are too small for BLAS to take its lock.
NARROW, TILE_ROWS, TILE_COLUMNS = 130, 64, 32
# Blocks are summed in lanes of so many, whatever the number of threads. Ctrl-C waits for so many lanes.
LANE_BLOCKS, LANES_AT_ONCE = 4, 32

# Writes a range of rows into an array.
Fill = Callable[[int, int, Array], None]


def gram_of(fill: Fill, rows: int, width: int, precision: type) -> Array:
    height = TILE_ROWS * max(BLOCK_ENTRIES // (TILE_ROWS * width), 1)
    if width > NARROW or rows <= height:
        return _wide_gram(fill, rows, width, precision)
    gram, starts = np.zeros((width, width)), range(0, rows, LANE_BLOCKS * height)

    def add_lanes(own: range, sums: Array, first: int, last: int) -> None:
        buffer: Array = np.empty((height, width), precision)
        for lane in range(first, last):
            sums[lane] = _upper_gram(fill, range(own[lane], min(own[lane] + own.step, rows), height), buffer)

    for first in range(0, len(starts), LANES_AT_ONCE):
        own = starts[first : first + LANES_AT_ONCE]
        # A thread that fails leaves NaN.
        sums = np.full((len(own), width, width), np.nan)
        share(partial(add_lanes, own, sums), len(own), len(own))
        gram += sums.sum(axis=0)
    return np.triu(gram) + np.triu(gram, 1).T


def _upper_gram(fill: Fill, starts: range, buffer: Array) -> Array:
    """Right on and above the diagonal."""
    width = buffer.shape[1]
    upper, tiles = np.zeros((width, width)), buffer.reshape(-1, TILE_ROWS, width)
    with np.errstate(all="ignore"):
        for start in starts:
            count = min(len(buffer), starts.stop - start)
            fill(start, start + count, buffer[:count])
            buffer[count:] = 0.0
            for column in range(0, width, TILE_COLUMNS):
                # A matrix times its own transpose would go to the routine that takes the lock.
                panel, rest = slice(column, column + TILE_COLUMNS), slice(max(column - 1, 0), None)
                upper[panel, rest] += (tiles[:, :, panel].transpose(0, 2, 1) @ tiles[:, :, rest]).sum(axis=0)
    return upper


def _wide_gram(fill: Fill, rows: int, width: int, precision: type) -> Array:
    height = min(max(BLOCK_ENTRIES // width, 2 * width), rows)
    gram = np.zeros((width, width))
    buffer: Array = np.empty((height, width), precision)
    for start in range(0, rows, height):
        block = buffer[: rows - start]
        fill(start, start + len(block), block)
        gram += block.T @ block
    return gram
