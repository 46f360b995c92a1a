"""The sums and the sums of squares of a dense matrix's columns, from one reading of its rows."""

from __future__ import annotations

import math
from contextlib import closing

import numpy as np

from vsmodel.arrays import Array
from vsmodel.kernels import matrix_loops
from vsmodel.kernels.cache import kernel
from vsmodel.kernels.threads import Crew, available_cores

# Shorter rows than this are laid end to end, since each costs a loop's overhead.
LEAST_LENGTH = 512
# A band of rows is one call. From three on they repay a thread.
BAND_ENTRIES = 4_000_000


def column_powers(values: Array, compiled: bool) -> Array:
    """Of a matrix in C's order. Neither the kernel nor its threads change the order of the additions."""
    rows, width = values.shape
    joined = min(math.ceil(LEAST_LENGTH / width), rows)
    whole = rows - rows % joined
    long_rows = values[:whole].reshape(-1, joined * width)
    height = math.ceil(len(long_rows) / math.ceil(values.size / BAND_ENTRIES))
    bands = [long_rows[first : first + height] for first in range(0, len(long_rows), height)]
    totals, loops = np.zeros((len(bands), 2, joined * width)), kernel(matrix_loops)

    def add(k: int) -> None:
        if compiled:
            loops.run("add_column_powers", math.inf, bands[k], totals[k])
        else:
            totals[k] = _plain_powers(bands[k])

    is_shared = len(bands) > 2 and loops.is_ready("add_column_powers")
    with closing(Crew(available_cores() if is_shared else 1)) as crew:
        crew.each(add, len(bands), alternate=False)
    powers = totals.reshape(-1, 2, joined, width).sum(axis=(0, 2))
    return powers + _plain_powers(values[whole:]) if whole < rows else powers


def _plain_powers(values: Array) -> Array:
    return np.array([values.sum(axis=0), np.einsum("ij,ij->j", values, values)])
