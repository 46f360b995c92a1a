"""A dense matrix in 16-bit integers. Its products read a quarter of the memory, and have a known error."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from vsmodel.arrays import Array, norm, ratio
from vsmodel.kernels import matrix_loops
from vsmodel.kernels.cache import kernel
from vsmodel.kernels.threads import share

# Each column is scaled to this length, so that no entry overflows, whatever its units.
LENGTH = 32_000
SINGLE_EPSILON = float(np.finfo(np.float32).eps)
# Starting a thread costs as much as reading a tenth of so many entries.
ENTRIES_PER_THREAD = 8_000_000
# The copy is made so many entries at a time, so that Ctrl-C acts.
BAND_ENTRIES = 1e8


class Rounded:
    """It keeps the layout of the matrix, which is stored either by rows or by columns."""

    def __init__(self, values: Array, column_norms: Array) -> None:
        self.column_norms, self.by_rows = column_norms, values.flags.c_contiguous
        self.loops, self.threads = kernel(matrix_loops), values.size // ENTRIES_PER_THREAD
        gains = np.ones(len(values)), ratio(LENGTH, column_norms)
        stored, gains = (values, gains) if self.by_rows else (values.T, gains[::-1])
        self.stored = np.empty(stored.shape, np.int16)
        height = math.ceil(BAND_ENTRIES / stored.shape[1])
        for band in (slice(start, start + height) for start in range(0, len(stored), height)):
            arrays = stored[band], gains[0][band], gains[1], self.stored[band]
            share(partial(self.loops.run, "round_rows", math.inf, *arrays), len(arrays[0]), self.threads)
        # Each entry is off by a half at most, and a sum by twice its worst rounding.
        self.error = math.sqrt(len(values)) / (2 * LENGTH) + (len(values) + 2) * SINGLE_EPSILON

    def adjoint(self, y: Array) -> tuple[Array, Array]:
        """With a bound on each entry's error."""
        size = norm(y)
        unit, out = np.zeros(y.size + 3, np.float32), np.zeros(self.column_norms.size, np.float32)
        unit[: y.size] = y / (size or 1.0)
        name = "add_rounded_rows" if self.by_rows else "multiply_rounded_rows"
        share(
            lambda *span: self.loops.run(name, math.inf, self.stored, unit, *span, out),
            out.size,
            self.threads,
        )
        product = self.column_norms * (size / LENGTH)
        product *= out
        return product, self.column_norms * (size * self.error)
