"""Anderson's extrapolation of an iteration that converges linearly."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array

# This share of their trace keeps the moves' products definite.
REGULARISATION = 1e-12


def mixing_weights(moves: Array, metric: Array) -> Array:
    """They sum to one, and give the shortest combination of the rows of `moves`."""
    products = (moves * metric) @ moves.T
    products /= products.trace() or 1.0
    weights = np.linalg.solve(products + REGULARISATION * np.eye(len(moves)), np.ones(len(moves)))
    return weights / weights.sum()


def mixed(weights: Array, points: Array) -> Array:
    """Written as a correction of the last point, so that an entry that has not moved stays where it is."""
    return points[-1] + np.einsum("i,ik->k", weights, points - points[-1])
