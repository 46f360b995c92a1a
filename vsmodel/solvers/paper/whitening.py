"""The inverse of D + RᵀR as a diagonal plus or minus BᵀB, so that applying it reads one matrix once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, aligned, aligned_zeros, dense, flat
from vsmodel.kernels import gram_loops
from vsmodel.kernels.cache import kernel
from vsmodel.kernels.threads import Crew
from vsmodel.operators.base import Operator
from vsmodel.operators.systems import LARGEST_DENSE, cholesky_factor

# The kernel reads so many rows at a time.
ROWS_AT_ONCE = 4
# From this many entries on, several threads read the matrix. They share a fixed number of parts, so that the
# sum is the same however many they are.
FEWEST_THREADED, PARTS = 1_500_000, 8
# Forward substitution takes so many rows at a time, which leaves nearly all its work to matrix products.
# SciPy's own is no quicker, and its threads would fight NumPy's.
BLOCK = 128
# An operator that can only be probed is made a matrix up to this many entries.
MOST_PROBED_ENTRIES = 2e7


class Whitened(NamedTuple):
    diagonal: Array
    sign: float
    # B, with rows of zeros up to a multiple of ROWS_AT_ONCE.
    root: Array

    def solve(self, right: Array, crew: Crew) -> Array:
        entries, root = np.ravel(right), self.root
        product = (
            (root @ entries) @ root if root.size < FEWEST_THREADED else _gram_product(root, entries, crew)
        )
        return (self.diagonal * entries + self.sign * product).reshape(right.shape)


def _gram_product(root: Array, right: Array, crew: Crew) -> Array:
    groups, loops = len(root) // ROWS_AT_ONCE, kernel(gram_loops)
    parts = min(PARTS, groups)
    edges = [ROWS_AT_ONCE * (groups * k // parts) for k in range(parts + 1)]
    v, sums = aligned([right]), aligned_zeros(parts * right.size).reshape(parts, -1)

    def work(k: int) -> None:
        loops.run("gram_product", math.inf, root[edges[k] : edges[k + 1]], v, sums[k])

    # The first call compiles, which Ctrl-C can only interrupt in the main thread.
    (crew if loops.is_ready("gram_product") else Crew()).each(work, parts)
    return sums.sum(axis=0)


def whitened(terms: Sequence[tuple[Numbers, Operator]]) -> Whitened | None:
    """For I plus the sum of Aᵀ weight A. None if that is too large to factor."""
    size = terms[0][1].in_size
    mixing = [(weight, operator) for weight, operator in terms if operator.diagonal is None]
    rows = sum(operator.out_size for _, operator in mixing)
    if min(rows, size) > LARGEST_DENSE or any(
        op.remote or not (op.has_columns or op.entries <= MOST_PROBED_ENTRIES) for _, op in mixing
    ):
        return None
    diagonal = np.ones(size)
    for weight, operator in terms:
        if operator.diagonal is not None:
            diagonal += flat(weight * operator.diagonal**2, operator.in_shape)
    root, first = aligned_zeros(_padded(rows) * size).reshape(-1, size), 0
    for weight, operator in mixing:
        place, first = root[first : first + operator.out_size], first + operator.out_size
        np.multiply(dense(operator.matrix()), np.sqrt(flat(weight, operator.out_shape))[:, None], out=place)
    if rows >= size:
        gram, root = root.T @ root + np.diag(diagonal), np.eye(_padded(size), size)
        return Whitened(np.zeros(size), 1.0, root) if _divide(gram, root[:size]) else None
    # Woodbury's identity, for the smaller Gram matrix.
    if np.any(diagonal != 1):
        scaled, root = root, root / diagonal
        gram = root @ scaled.T
    else:
        gram = root @ root.T
    gram[np.diag_indices_from(gram)] += 1.0
    return Whitened(1 / diagonal, -1.0, root) if _divide(gram, root) else None


def _padded(rows: int) -> int:
    return rows + -rows % ROWS_AT_ONCE


def _divide(gram: Array, rows: Array) -> bool:
    """Overwrites the rows with L⁻¹ times them, where LLᵀ = gram. False if there is no such L."""
    lower = cholesky_factor(gram)
    if lower is None:
        return False
    for first in range(0, len(rows), BLOCK):
        own = slice(first, first + BLOCK)
        rest = rows[own] - lower[own, :first] @ rows[:first]
        np.matmul(np.linalg.inv(lower[own, own]), rest, out=rows[own])
    return True
