"""The leading singular triplets by subspace iteration, where the others are zero or will be shrunk to it."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import EPSILON, Array, inner, norm, ratio
from vsmodel.atoms.stacked_svd import stacked_values

# Shrinks all singular values, largest first.
Shrink = Callable[[Array], Array]

# A subspace holds so many vectors beyond those that are kept, or this share of them if that is more.
GUARD, GUARD_SHARE = 6, 0.4
FIRST_WIDTH = 16
# A full SVD is quicker than a subspace wider than this share of the shorter side, and than steps whose
# widths add up to this multiple of that side.
WIDEST, MOST_WORK = 0.25, 1.5
# Triplets are exact once their residual is this share of the values' norm.
EXACT = 32 * EPSILON
# Halvings in the search for the largest value that is shrunk to zero.
BISECTIONS = 16
# A tracked subspace that is full for so many proxes in a row is widened. Early iterates have a far higher
# rank than the answer, and lose little by being cut.
PATIENCE = 4
# So many steps give the leading values to a few per cent.
ESTIMATING_STEPS = 3
# Cholesky's QR loses about so many units of rounding, and its squares must stay within the range of floats.
MOST_SKEW, SHORTEST_COLUMN = 8.0, 1e-140
# A bound on the norm presumes this relative gap below the leading values, and is of use if it is this tight.
LEAST_GAP, LOOSEST = 0.02, 1e-8


class Triplets(NamedTuple):
    left: Array
    values: Array
    right: Array

    def rebuilt(self, values: Array) -> Array:
        """The matrix with other singular values."""
        kept = np.flatnonzero(values[: self.values.size])
        return (self.left[:, kept] * values[kept]) @ self.right[kept]


def is_worthwhile(shape: tuple[int, ...], width: int = FIRST_WIDTH) -> bool:
    return width <= WIDEST * min(shape)


def full_svd(matrix: Array) -> Triplets:
    return Triplets(*np.linalg.svd(np.asarray(matrix), full_matrices=False))


def _orthonormalised(tall: Array) -> tuple[Array, Array]:
    """Its QR factors. Columns that are nearly orthogonal get them several times sooner from Cholesky's."""
    gram = tall.T @ tall
    lengths = np.sqrt(gram.diagonal())
    if SHORTEST_COLUMN < lengths.min() <= lengths.max() < 1 / SHORTEST_COLUMN:
        with suppress(np.linalg.LinAlgError):
            upper = np.linalg.cholesky(gram / lengths / lengths[:, None]).T
            inverse = np.linalg.inv(upper)
            if inner(inverse, inverse) <= len(gram) + MOST_SKEW:
                return tall @ (inverse / lengths[:, None]), upper * lengths
    return np.linalg.qr(tall)


def _step(matrix: Array, image: Array) -> Triplets:
    """The best triplets whose left vectors lie in the span of `image`."""
    basis = _orthonormalised(image)[0]
    rows, triangle = _orthonormalised((basis.T @ matrix).T)
    right, values, left = np.linalg.svd(triangle)
    return Triplets(basis @ left.T, values, right.T @ rows.T)


def _widened(right: Array, width: int) -> Array:
    """The first `width` of these rows, and random ones if they are too few."""
    return (
        right[:width]
        if len(right) >= width
        else np.vstack([right, _random_rows(width, right.shape[1])[len(right) :]])
    )


def _random_rows(count: int, length: int) -> Array:
    return np.random.default_rng(count).standard_normal((count, length))


def padded(values: Array, matrix: Array, rest: float = 0.0) -> Array:
    return np.append(values, np.full(min(matrix.shape) - values.size, rest))


def _rank(values: Array) -> int:
    return int(np.max(np.flatnonzero(values), initial=-1)) + 1


def _width_for(rank: int) -> int:
    return rank + max(GUARD, int(GUARD_SHARE * rank))


def singular_values(matrix: Array) -> Array:
    """Over the last two axes. Those at rounding level become zero, so that counting them gives the rank."""
    if not np.isfinite(matrix).all():
        return np.full((*matrix.shape[:-2], min(matrix.shape[-2:])), np.nan)
    noise = 4 * EPSILON * max(matrix.shape[-2:])
    values = _values_if_few(matrix, noise) if matrix.ndim == 2 else None
    values = stacked_values(matrix) if values is None else values
    return np.where(values > noise * values[..., :1], values, 0.0)


def rough_singular_values(matrix: Array) -> Array:
    """From the Gram matrix, which is three times quicker. Only the large ones keep all their digits."""
    size = float(np.max(np.abs(matrix)))
    if not (0 < size < math.inf and is_worthwhile(matrix.shape)):
        return singular_values(matrix)
    return size * np.sqrt(np.maximum(np.linalg.eigvalsh(_gram(matrix / size))[::-1], 0.0))


def norm_bound(matrix: Array, rows: Array) -> float | None:
    """Just above the largest singular value, if these orthonormal rows nearly hold its right vector."""
    size = float(np.max(np.abs(matrix)))
    if not 0 < size < math.inf:
        return None
    scaled = matrix / size
    image = scaled @ rows.T
    small = image.T @ image
    largest, residual = np.linalg.eigvalsh(small)[-1], image.T @ scaled - small @ rows
    # A Ritz value is off by at most its squared residual over the gap to the other eigenvalues.
    error = float(ratio(inner(residual, residual), LEAST_GAP * largest))
    bound = largest + error + EXACT * max(matrix.shape) * largest
    return size * math.sqrt(bound) if error <= LOOSEST * largest and _is_below(scaled, bound) else None


def _is_below(matrix: Array, square: float) -> bool:
    """Whether each squared singular value is, which Cholesky's factorisation shows."""
    rest = _gram(matrix)
    np.negative(rest, out=rest).flat[:: len(rest) + 1] += square
    try:
        # The transpose is in LAPACK's order.
        np.linalg.cholesky(rest.T)
    except np.linalg.LinAlgError:
        return False
    return True


def leading_values(matrix: Array) -> Array:
    """Estimates of the largest few, from below, and zeros for the rest."""
    right = _random_rows(FIRST_WIDTH, matrix.shape[1])
    for _ in range(ESTIMATING_STEPS):
        _, values, right = _step(matrix, matrix @ right.T)
    return padded(values, matrix)


def _gram(matrix: Array) -> Array:
    return matrix.T @ matrix if matrix.shape[0] >= matrix.shape[1] else matrix @ matrix.T


def _values_if_few(matrix: Array, noise: float) -> Array | None:
    width = FIRST_WIDTH
    while is_worthwhile(matrix.shape, width):
        image = matrix @ _random_rows(width, matrix.shape[1]).T
        lengths = np.abs(np.diagonal(np.linalg.qr(image, "r")))
        if lengths[-1] <= math.sqrt(noise) * lengths[0]:
            found = _step(matrix, image)
            rest = found.rebuilt(found.values)
            rest -= matrix
            if norm(rest) <= noise * found.values[0]:
                return padded(found.values, matrix)
        width *= 2
    return None


def surviving_triplets(matrix: Array, shrink: Shrink) -> Triplets:
    """All that `shrink` does not turn to zero, to rounding. They are few only where that is proved."""
    width, work = FIRST_WIDTH, MOST_WORK * min(matrix.shape)
    image = matrix @ _random_rows(width, matrix.shape[1]).T if is_worthwhile(matrix.shape) else None
    while image is not None and is_worthwhile(matrix.shape, width):
        found, work = _step(matrix, image), work - width
        values, rank = found.values, _rank(shrink(padded(found.values, matrix)))
        if rank >= width - 1:
            width *= 2
            image = matrix @ _widened(found.right, width).T
            continue
        image = matrix @ found.right.T
        error = norm(image[:, :rank] - found.left[:, :rank] * values[:rank])
        if error <= EXACT * norm(values):
            if _rest_vanishes(matrix, found, rank, shrink):
                return found
            break
        rate = (values[-1] / values[rank - 1]) ** 2
        if work < width or error * rate ** (work / width) > EXACT * norm(values):
            break
    return full_svd(matrix)


def _rest_vanishes(matrix: Array, found: Triplets, rank: int, shrink: Shrink) -> bool:
    """Whether the next singular value is shrunk to zero."""
    values = found.values
    if not values[0]:
        return not matrix.any()
    low, high, bound = max(values[rank], EPSILON * values[0]), values[rank - 1] if rank else norm(matrix), 0.0
    for _ in range(BISECTIONS):
        middle = math.sqrt(low) * math.sqrt(high)
        if shrink(padded(values[:rank], matrix, middle))[rank:].any():
            high = middle
        else:
            low = bound = middle
    rest = found.rebuilt(values[:rank])
    rest -= matrix
    if not bound or norm(rest) <= bound:
        return bound > 0
    rest /= bound
    return _is_below(rest, 1.0)


class Subspace:
    """Follows the leading triplets of a matrix that changes slowly, by one step for each new matrix."""

    def __init__(self, start: Array) -> None:
        """The first matrix is taken to be near `start`."""
        width = max(_width_for(_rank(singular_values(start))) if start.any() else 0, 2 * GUARD)
        self.right, self.times_full = _widened(start[:0], min(width, min(start.shape))), 0
        # Set, it makes the next triplets exact. Steps are slow to find a value that barely survives.
        self.is_doubted = False

    def triplets(self, matrix: Array, shrink: Shrink) -> Triplets:
        width = len(self.right)
        is_narrow = is_worthwhile(matrix.shape, width)
        if is_narrow and self.is_doubted:
            found, is_narrow, self.is_doubted = surviving_triplets(np.asarray(matrix), shrink), False, False
        else:
            found = _step(matrix, matrix @ self.right.T) if is_narrow else full_svd(matrix)
        rank = _rank(shrink(padded(found.values, matrix))[: found.values.size])
        # Unless the next value is seen to vanish, the subspace may be too narrow.
        self.times_full = self.times_full + 1 if is_narrow and rank == width else 0
        may_grow = self.times_full % PATIENCE == 0
        self.right = _widened(found.right, min(_width_for(rank) if may_grow else width, min(matrix.shape)))
        return found
