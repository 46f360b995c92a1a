"""The subproblem on many sparse columns, which have no Gram matrix: sweeps, with Anderson extrapolation."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, Sparse, inner
from vsmodel.solvers.auto.working_set.local_model import FLAT
from vsmodel.solvers.auto.working_set.subproblem import EntrySubproblem
from vsmodel.solvers.steps.anderson import mixed, mixing_weights

# Sweeps before the round ends unfinished, and between extrapolations.
MOST_SWEEPS, ANDERSON_MEMORY = 2000, 5


def sweep_columns(part: EntrySubproblem, matrix: Sparse, weights: Array, enough: float) -> Array:
    penalty, weighted = part.penalty, matrix.data * weights[matrix.indices]
    columns = matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data, weighted
    squares = type(matrix)((weighted * matrix.data, matrix.indices, matrix.indptr), matrix.shape).sum(axis=0)
    diagonal = np.maximum(squares + part.ridge, FLAT)
    model = part.origin, part.slope, diagonal, part.ridge
    x, image = part.origin.copy(), np.zeros(matrix.shape[0])
    numbers = penalty.kernel_numbers(x.shape)

    def value(x: Array, image: Array) -> float:
        move = x - part.origin
        return (
            inner(part.slope + part.ridge * move / 2, move)
            + inner(weights * image, image) / 2
            + penalty.value(x)
        )

    trail: list[tuple[Array, Array]] = []
    for _ in range(MOST_SWEEPS):
        change = part.kernel.run("column_sweep", matrix.nnz, columns, image, model, x, numbers)
        if not change > enough or part.run.expired():
            break
        trail.append((x.copy(), image.copy()))
        if len(trail) > ANDERSON_MEMORY:
            points, images = (np.array(arrays) for arrays in zip(*trail, strict=True))
            shares = mixing_weights(np.diff(points, axis=0), diagonal)
            guess, guess_image = mixed(shares, points[1:]), mixed(shares, images[1:])
            inside = np.all((guess >= penalty.lower) & (guess <= penalty.upper))
            if inside and value(guess, guess_image) < value(x, image):
                x, image = guess, guess_image
            trail = [(x.copy(), image.copy())]
    return x
