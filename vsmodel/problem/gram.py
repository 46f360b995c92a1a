"""The Gram matrix of tall data, from blocks of rows that stay in the processor's cache."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from vsmodel.arrays import Array
from vsmodel.kernels import matrix_loops
from vsmodel.kernels.cache import kernel

BLOCK_ENTRIES = 1 << 17
# On this many entries the compiled loop saves the time of one interpreted step.
ENTRIES_PER_STEP = 5000

# Writes a range of rows into an array.
Fill = Callable[[int, int, Array], None]


def place_rows(rows: Array, factors: Array | None, block: Array, start: int) -> None:
    """Writes their multiples into the block, from that column on."""
    loops, own = kernel(matrix_loops), block[:, start : start + rows.shape[1]]
    if factors is None:
        own[:] = rows
    elif rows.flags.c_contiguous and rows.shape[1] > 1 and loops.repays(rows.size / ENTRIES_PER_STEP):
        loops.run("place_rows", math.inf, rows, factors, start, block)
    else:
        np.multiply(rows, factors[:, None], out=own, casting="same_kind")


def gram_of(fill: Fill, rows: int, width: int, precision: type) -> Array:
    height = min(max(BLOCK_ENTRIES // width, 2 * width), rows)
    gram = np.zeros((width, width))
    buffer: Array = np.empty((height, width), precision)
    for start in range(0, rows, height):
        block = buffer[: rows - start]
        fill(start, start + len(block), block)
        gram += block.T @ block
    return gram
