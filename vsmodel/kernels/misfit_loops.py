"""Products with the Hessian of a sparse factorisation, in the layout of `sparse_loops.py`.

Run only through `cache.kernel`, which binds the names below.
"""

from __future__ import annotations

from typing import Any

from vsmodel.kernels.sparse_loops import _add_vectors, _lanes, _sparse_row  # noqa: F401

add_vector: Any = None
address: Any = None
distinct: Any = None


def _add_rows(sums: Any, factors: Any, rows: Any, size: int, width: int, count: int) -> None:
    for k in range(0, size, width):
        _add_vectors(sums, factors[k], address(rows, k), count)


def take_move(vector: Any, scales: Any, factor: Any, move: Any, sums: Any, overlap: Any, tile: int) -> None:
    """Writes move = scales * vector, and adds move.T @ factor to `overlap`.

    It passes through `sums` for a tile of rows at a time, so that no sum in single precision is long.
    """
    distinct()
    (rank, width), lanes = overlap.shape, _lanes(vector[0])
    for start in range(0, len(vector), tile * width):
        count, own = min(tile * width, len(vector) - start), address(move, start)
        given, scale = address(vector, start), address(scales, start)
        for k in range(count):
            own[k] = scale[k] * given[k]
        for k in range(len(sums)):
            sums[k] = 0.0
        for r in range(rank):
            for s in range(0, width, 2 * lanes):
                total, rows = address(sums, r * width + s), address(factor, start + s)
                if width - s > lanes:
                    _add_rows(total, address(own, r), rows, count, width, 2)
                else:
                    _add_rows(total, address(own, r), rows, count, width, 1)
        for r in range(rank):
            for s in range(width):
                overlap[r, s] += sums[r * width + s]


def _image_rows(
    out: Any, matrix: Any, dense: Any, r: int, shape: Any, count: int, first: int, last: int
) -> None:
    (other, move, own, factor, across), (rank, width) = dense, shape
    for i in range(first, last):
        sums, moved, held = address(out, i * width + r), address(move, i * width), address(factor, i * width)
        _sparse_row(sums, matrix, i, address(other, r), width, count)
        for s in range(rank):
            _add_vectors(sums, moved[s], address(own, s * width + r), count)
            _add_vectors(sums, held[s], address(across, s * width + r), count)


def respond(out: Any, matrix: Any, dense: Any, entrywise: Any, shape: Any, first: int, last: int) -> None:
    """Writes some rows of scales * (matrix @ other + move @ own + factor @ across) + diagonal * vector."""
    distinct()
    (scales, diagonal, vector), width, lanes = entrywise, shape[1], _lanes(out[0])
    for r in range(0, width, 3 * lanes):
        if width - r > 2 * lanes:
            _image_rows(out, matrix, dense, r, shape, 3, first, last)
        elif width - r > lanes:
            _image_rows(out, matrix, dense, r, shape, 2, first, last)
        else:
            _image_rows(out, matrix, dense, r, shape, 1, first, last)
    image, scale = address(out, first * width), address(scales, first * width)
    bend, given = address(diagonal, first * width), address(vector, first * width)
    for k in range((last - first) * width):
        image[k] = scale[k] * image[k] + bend[k] * given[k]
