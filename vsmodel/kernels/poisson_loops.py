"""Coordinate descent on one factor of a product that is the mean of counts.

Run only through `cache.kernel`, which binds the names below.
"""

from __future__ import annotations

from typing import Any

from vsmodel.arrays import FLAT

prox: Any = None
add_multiple: Any = None
sqrt: Any = None
uintp: Any = None


def _sum_shares(column: Any, inverses: Any, counts: Any, size: int) -> Any:
    """Of a column's shares in the means: the counts times them, times their squares, and their squares."""
    first, second, squares = 0.0, 0.0, 0.0
    for k in range(size):
        share = column[k] * inverses[k]
        first += counts[k] * share
        second += counts[k] * share * share
        squares += share * share
    return first, second, squares


def poisson_sweeps(
    factor: Any, other: Any, data: Any, own: Any, scratch: Any, means: Any, sweeps: int, first: int, last: int
) -> None:
    """Both factors have the shared axis last. `means` gets the fitted value at each count."""
    (pointers, partners, all_counts, offset), (linear, ridge, numbers) = data, own
    rank, inverses = factor.shape[1], scratch[factor.shape[1]]
    for j in range(first, last):
        size, row = pointers[j + 1] - pointers[j], factor[j]
        fitted, counts, places = means[pointers[j] :], all_counts[pointers[j] :], partners[pointers[j] :]
        for k in range(size):
            fitted[k], partner = offset, other[uintp(places[k])]
            for r in range(rank):
                scratch[r, k] = partner[r]
        for r in range(rank):
            add_multiple(fitted, row[r], scratch[r], size)
        for k in range(size):
            inverses[k] = 1 / fitted[k]
        for _ in range(sweeps):
            for r in range(rank):
                column, old = scratch[r], row[r]
                pull, curvature, squares = _sum_shares(column, inverses, counts, size)
                gradient = linear[j, r] + ridge[j, r] * old - pull
                # On the way down the logarithm steepens, at most as it does for the largest share.
                largest = min(sqrt(squares), 1 / (old + 1e-300))
                step = 1 / (curvature + ridge[j, r] + largest * max(gradient, 0.0) + FLAT)
                new = prox(old - step * gradient, step, numbers, j * rank + r)
                move = max(new - old, -0.9 / (largest + 1e-300))
                if move != 0:
                    row[r] = new if move == new - old else old + move
                    for k in range(size):
                        fitted[k] += move * column[k]
                        inverses[k] = 1 / fitted[k]
