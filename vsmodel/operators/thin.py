"""Dense matrices with one short side, beside kernels that run on threads of their own.

BLAS would wake its threads for these products. They gain nothing here, and then spin on the kernels' cores.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from vsmodel.arrays import Array, add_up, aligned_zeros

# OpenBLAS keeps a product of up to so many multiplications on one thread.
UNTHREADED = 2**18
# Where that leaves shorter pieces than this, the product is large enough for BLAS's threads.
SHORTEST_PIECE = 250
# The bytes of one vector operation.
VECTOR = 32


def _pieces(length: int, products_per_entry: int) -> list[slice]:
    step = UNTHREADED // max(products_per_entry, 1)
    step = step if step >= SHORTEST_PIECE else length
    return [slice(first, first + step) for first in range(0, length, step)]


def tall_times(tall: Array, small: Array, out: Array | None = None) -> Array:
    """tall @ small, stored as `tall` is."""
    out = np.empty_like(tall, shape=(len(tall), small.shape[1])) if out is None else out
    for piece in _pieces(len(tall), small.size):
        np.matmul(tall[piece], small, out=out[piece])
    return out


def tall_inner(first: Array, second: Array) -> Array:
    """first.T @ second."""
    return add_up(first[p].T @ second[p] for p in _pieces(len(first), first.shape[1] * second.shape[1]))


def padded_width(rank: int, kind: DTypeLike = float) -> int:
    return rank + -rank % (VECTOR // np.dtype(kind).itemsize)


def padded_zeros(length: int, rank: int, kind: DTypeLike = float) -> Array:
    """With rows that are whole vectors."""
    width = padded_width(rank, kind)
    return aligned_zeros(length * width * np.dtype(kind).itemsize // 8).view(kind).reshape(length, width)


def padded(tall: Array, kind: DTypeLike = float) -> Array:
    out = padded_zeros(*tall.shape, kind)  # type: ignore[call-arg]
    out[:, : tall.shape[1]] = tall
    return out
