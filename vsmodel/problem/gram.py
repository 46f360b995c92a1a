"""The Gram matrix of tall data, from blocks of rows that stay in the processor's cache."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vsmodel.arrays import Array

BLOCK_ENTRIES = 1 << 17

# Writes a range of rows into an array.
Fill = Callable[[int, int, Array], None]


def gram_of(fill: Fill, rows: int, width: int, precision: type) -> Array:
    height = min(max(BLOCK_ENTRIES // width, 2 * width), rows)
    gram = np.zeros((width, width))
    buffer: Array = np.empty((height, width), precision)
    for start in range(0, rows, height):
        block = buffer[: rows - start]
        fill(start, start + len(block), block)
        gram += block.T @ block
    return gram
