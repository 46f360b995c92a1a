"""Singular values of a stack of matrices, and the matrices with other ones.

Many tiny matrices get one-sided Jacobi rotations, each applied to the whole stack at once. LAPACK's set-up
would take many times as long.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np

from vsmodel.arrays import EPSILON, Array, Shape, ratio

# Rotations pay for at least so many matrices, up to this shorter side.
FEWEST_ROTATED, LONGEST_ROTATED = 200, 4
# So many entries are rotated together, which keeps them in the cache.
BATCH = 24_000
MOST_SWEEPS = 30


def is_rotated(shape: Shape) -> bool:
    return min(shape[-2:]) <= LONGEST_ROTATED and math.prod(shape[:-2]) >= FEWEST_ROTATED


def stacked_values(stack: Array) -> Array:
    if not is_rotated(stack.shape):
        return np.linalg.svd(stack, compute_uv=False)
    return _Rotations(stack, keep=False).values


def with_values(stack: Array, change: Callable[[Array], Array]) -> Array:
    """The matrices whose singular values are `change` of all of the stack's. Those that are zero stay so."""
    if is_rotated(stack.shape):
        rotations = _Rotations(stack, keep=True)
        return rotations.undone(ratio(change(rotations.values), rotations.values))
    left, values, right = np.linalg.svd(stack, full_matrices=False)
    return left * change(values)[..., None, :] @ right


class _Rotations:
    """Turns each matrix's rows, or its columns if those are fewer, until they are orthogonal and sorted."""

    def __init__(self, stack: Array, keep: bool) -> None:
        self.shape, self.is_tall = stack.shape, stack.shape[-2] > stack.shape[-1]
        # The stack's axes go last, so that each operation runs along them.
        lines = np.moveaxis(stack, (-2, -1), (1, 0) if self.is_tall else (0, 1))
        self.unit = math.ldexp(1.0, math.frexp(max(stack.max(), -stack.min()))[1] - 1)
        self.lines = np.divide(lines, self.unit, order="C").reshape(*lines.shape[:2], -1)
        width = max(BATCH // math.prod(lines.shape[:2]), FEWEST_ROTATED)
        self.batches = [slice(first, first + width) for first in range(0, self.lines.shape[2], width)]
        self.turns: list[Array] = []
        for batch in self.batches:
            own = self.lines[:, :, batch]
            if keep:
                self.turns.append(np.repeat(np.eye(len(own))[:, :, None], own.shape[2], 2))
            _orthogonalise(own, self.turns[-1] if keep else None)
        lengths = self.unit * np.sqrt(np.einsum("ijb,ijb->ib", self.lines, self.lines))
        self.values = lengths.T.reshape(*stack.shape[:-2], -1)

    def undone(self, gains: Array) -> Array:
        self.lines *= self.unit * gains.reshape(-1, len(self.lines)).T[:, None]
        for batch, turn in zip(self.batches, self.turns, strict=True):
            self.lines[:, :, batch] = np.einsum("kib,kjb->ijb", turn, self.lines[:, :, batch])
        lines = self.lines.reshape(*self.lines.shape[:2], *self.shape[:-2])
        return np.moveaxis(lines, (1, 0) if self.is_tall else (0, 1), (-2, -1))


def _orthogonalise(lines: Array, turn: Array | None) -> None:
    # One rotation settles two lines.
    for _ in range(MOST_SWEEPS if len(lines) > 2 else 1):
        is_settled = True
        for i, k in combinations(range(len(lines)), 2):
            first, second, cross = (
                np.einsum("jb,jb->b", lines[a], lines[b]) for a, b in ((i, i), (k, k), (i, k))
            )
            # A line that is only the rounding of a longer one needs no further turning.
            noise = 8 * EPSILON * (np.sqrt(first * second) + EPSILON * first)
            if len(lines) > 2 and not np.any((np.abs(cross) > noise) | (second > first + noise)):
                continue
            is_settled, excess = False, (first - second) / 2
            along = np.abs(excess) + np.sqrt(excess**2 + cross**2)
            along[along < 1e-150] = 1.0
            cos, sin = np.where(excess >= 0, (along, cross), (cross, along)) / np.sqrt(along**2 + cross**2)
            for array in (lines,) if turn is None else (lines, turn):
                array[i], array[k] = cos * array[i] + sin * array[k], cos * array[k] - sin * array[i]
        if is_settled:
            break
