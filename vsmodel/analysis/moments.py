"""Means and standard deviations that keep their digits under a large offset, and scaling by them."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import EPSILON, Array, DenseOrSparse, Sparse, ratio
from vsmodel.operators.centred import Centred

# A spread this small beside the mean is what a few dozen roundings leave in a constant.
ROUNDING = 64 * EPSILON


def column_moments(values: DenseOrSparse) -> tuple[Array, Array]:
    """The mean and the deviation along the first axis, over the entries that are not gaps."""
    if not isinstance(values, np.ndarray):
        return _sparse_moments(values)
    gaps = np.isnan(values)
    known = ~gaps if gaps.any() else True
    count = np.maximum(len(values) - gaps.sum(axis=0), 1)
    centre = np.sum(values, axis=0, where=known) / count
    centred = np.subtract(values, centre)
    # The sum of equal numbers rounds, and this puts their mean back on them.
    centre = centre + np.sum(centred, axis=0, where=known) / count
    np.square(np.subtract(values, centre, out=centred), out=centred)
    return centre, np.sqrt(np.sum(centred, axis=0, where=known) / count)


def _sparse_moments(matrix: Sparse) -> tuple[Array, Array]:
    entries, (rows, width) = matrix.tocoo(), matrix.shape
    zeros = rows - np.bincount(entries.col, minlength=width)

    def mean_power(centre: Array, power: int) -> Array:
        stored = np.bincount(entries.col, (entries.data - centre[entries.col]) ** power, width)
        return (stored + zeros * (-centre) ** power) / rows

    centre = mean_power(np.zeros(width), 1)
    centre += mean_power(centre, 1)
    return centre, np.sqrt(mean_power(centre, 2))


def inverse_scale(centre: Array, scale: Array) -> Array:
    """Zero for a column that is constant up to rounding."""
    return ratio(1.0, np.where(np.abs(scale) <= ROUNDING * np.abs(centre), 0.0, scale))


def standardized_sparse(matrix: Sparse, centre: Array, factor: Array, label: str) -> Centred:
    """A column whose mean exceeds its spread is centred outright: it is over half full, and would cancel."""
    from scipy import sparse

    full = np.flatnonzero(np.abs(centre * factor) > 1)
    shift = centre * factor
    shift[full] = 0.0
    if full.size:
        rows = matrix.shape[0]
        places = np.repeat(np.arange(rows), full.size), np.tile(full, rows)
        matrix = matrix - sparse.csr_array((np.tile(centre[full], rows), places), matrix.shape)
    return Centred(matrix.multiply(factor).asformat(matrix.format), shift, label)
