"""Coordinate descent on one factor of a product.

Run only through `cache.kernel`, which binds the names below.
"""

from __future__ import annotations

from typing import Any

prox: Any = None
add_multiple: Any = None
uintp: Any = None


def shared_gram_sweeps(
    factor: Any, gram: Any, target: Any, ridge: Any, numbers: Any, scratch: Any, sweeps: int
) -> None:
    """Minimises <F, gram F> / 2 - <target, F> + <F, ridge F> / 2 row by row, every column at once."""
    rank, width = factor.shape
    for _ in range(sweeps):
        for r in range(rank):
            row, wanted, extra = factor[r], target[r], ridge[r]
            for j in range(width):
                scratch[j] = wanted[j]
            for other in range(rank):
                if other != r:
                    add_multiple(scratch, -gram[r, other], factor[other], width)
            own, base = gram[r, r], uintp(r * width)
            for j in range(width):
                # The small pull to the old value keeps a dead component finite.
                step = 1 / (own + extra[j] + 1e-150)
                row[j] = prox(step * (scratch[j] + 1e-150 * row[j]), step, numbers, base + uintp(j))


def own_gram_sweeps(
    factor: Any, grams: Any, target: Any, ridge: Any, numbers: Any, scratch: Any, sweeps: int
) -> None:
    """The same where weights give each column a Gram matrix of its own."""
    rank, width = factor.shape
    for j in range(width):
        gram = grams[j]
        for r in range(rank):
            scratch[r] = target[r, j]
        for r in range(rank):
            add_multiple(scratch, -factor[r, j], gram[r], rank)
        for _ in range(sweeps):
            for r in range(rank):
                step = 1 / (gram[r, r] + ridge[r, j] + 1e-150)
                new = prox(
                    step * (scratch[r] + (gram[r, r] + 1e-150) * factor[r, j]), step, numbers, r * width + j
                )
                add_multiple(scratch, factor[r, j] - new, gram[r], rank)
                factor[r, j] = new
