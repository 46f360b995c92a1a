"""Solves Rᵀp + ridge x = a and R x - softness p = b. Rows that read a single unknown are eliminated."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, as_slice, dense
from vsmodel.deadline import heed
from vsmodel.operators.base import scale_rows
from vsmodel.operators.systems import cholesky
from vsmodel.solvers.auto.barrier.row_matrix import RowMatrix

Solve = Callable[[Array, Array], tuple[Array, Array]]
Expired = Callable[[], bool]
# The share of a Gram matrix's diagonal that outweighs its rounding, where rows repeat each other.
JITTER = 1e-14
# A row is stiff once its softness is below this share of its natural one. At most so many for each unknown
# stay equations, and any others are softened to this share.
STIFF, MOST_STIFF_ROWS, SOFTENED = 1e-7, 2, 1e-13


class Sizes(NamedTuple):
    """Those that the unknowns, the rows' values and their multipliers usually have."""

    x: Array
    z: Array
    p: Array


class System:
    # The share of the natural metric that keeps it regular.
    ridge: float

    def __init__(self, rows: RowMatrix, expired: Expired = lambda: False) -> None:
        heed(expired)
        self.rows, self.height, self.size = rows, rows.height, rows.size
        is_single = np.diff(rows.sparse.indptr) == 1
        self.single, self.kept = np.flatnonzero(is_single), np.flatnonzero((rows.lengths > 0) & ~is_single)
        self._kept = as_slice(self.kept)
        firsts = rows.sparse.indptr[self.single]
        self.readers, self.gains = rows.sparse.indices[firsts].astype(np.intp), rows.sparse.data[firsts]

    def factor(self, softness: Array, ridge: Array, sizes: Sizes, expired: Expired) -> Solve | None:
        """None if it is singular, or time has run out."""
        kept, stiffness = self._kept, self.gains / softness[self.single]
        curvature = ridge + np.bincount(self.readers, self.gains * stiffness, self.size)
        reduced = self._factor(
            curvature, softness[kept], Sizes(sizes.x, sizes.z[kept], sizes.p[kept]), expired
        )
        if reduced is None or self.kept.size == self.height:
            return reduced

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            own, p = b[self.single], np.zeros(self.height)
            x, p[kept] = reduced(a + np.bincount(self.readers, stiffness * own, self.size), b[kept])
            p[self.single] = (self.gains * x[self.readers] - own) / softness[self.single]
            return x, p

        return solve

    def _factor(self, curvature: Array, softness: Array, sizes: Sizes, expired: Expired) -> Solve | None:
        """The same for the rows that are kept."""
        raise NotImplementedError


class WideSystem(System):
    """Few rows are left, as in a factor model, so x is eliminated too."""

    ridge = 1e-9

    @cached_property
    def _rows(self) -> Array:
        return self.rows.at(self.kept)

    def _factor(self, curvature: Array, softness: Array, sizes: Sizes, expired: Expired) -> Solve | None:
        rows, scaled = self._rows, self._rows * curvature**-0.5
        gram = scaled @ scaled.T
        np.fill_diagonal(gram, (1 + JITTER) * gram.diagonal() + softness)
        if (small := cholesky(gram)) is None:
            return None

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            p = small(rows @ (a / curvature) - b)
            return (a - p @ rows) / curvature, p

        return solve


class TallSystem(System):
    """There are few unknowns, as in a regression, so p is eliminated. Stiff rows stay equations, since their
    products would drown the others'.
    """

    ridge = 1e-14

    @cached_property
    def _rows(self) -> DenseOrSparse:
        return self.rows.at(self.kept) if self.rows.full.size else self.rows.sparse[self.kept]

    def _factor(self, curvature: Array, softness: Array, sizes: Sizes, expired: Expired) -> Solve | None:
        rows, size, natural = self._rows, self.size, sizes.z / sizes.p
        stiff = np.flatnonzero(softness < STIFF * natural)
        stiff = stiff[np.argsort(softness[stiff] / natural[stiff])[: MOST_STIFF_ROWS * size]]
        weights = 1 / np.maximum(softness, SOFTENED * natural)
        weights[stiff] = 0.0
        scaled, equations = scale_rows(np.sqrt(weights), rows), dense(rows[stiff])
        gram = dense(scaled.T @ scaled)
        np.fill_diagonal(gram, (1 + JITTER) * gram.diagonal() + curvature)
        whole = np.diag(np.append(curvature, -np.maximum(softness[stiff], SOFTENED * natural[stiff])))
        whole[:size, :size], whole[:size, size:], whole[size:, :size] = gram, equations.T, equations
        small = pivoted(whole, np.append(sizes.x, sizes.p[stiff]))

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            found = small(np.append(a + (weights * b) @ rows, b[stiff]))
            p = weights * (rows @ found[:size] - b)
            p[stiff] = found[size:]
            return found[:size], p

        return solve


def pivoted(matrix: Array, sizes: Array) -> Callable[[Array], Array]:
    """Solves with a small indefinite matrix, given the answer's usual sizes. NaN if it is singular."""
    scaling = 1 / (np.abs(matrix) @ sizes)
    scaled = scaling[:, None] * matrix

    def solve(right: Array) -> Array:
        try:
            return np.linalg.solve(scaled, scaling * right)
        except np.linalg.LinAlgError:
            return np.full(right.shape, math.nan)

    return solve
