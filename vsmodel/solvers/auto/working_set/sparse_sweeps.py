"""The subproblem on many sparse columns, which have no Gram matrix: sweeps, with Anderson extrapolation."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, Sparse, inner
from vsmodel.atoms.separable import Separable
from vsmodel.kernels import coordinate_loops
from vsmodel.kernels.cache import kernel
from vsmodel.solvers.auto.working_set.local_model import FLAT
from vsmodel.solvers.auto.working_set.subproblem import Quadratic
from vsmodel.solvers.protocol import Run
from vsmodel.solvers.steps.anderson import mixed, mixing_weights

# Sweeps before the round ends unfinished, and between extrapolations.
MOST_SWEEPS, ANDERSON_MEMORY = 2000, 5


def sweep_columns(
    penalty: Separable, quadratic: Quadratic, matrix: Sparse, weights: Array, enough: float, run: Run
) -> Array:
    """`weights` has a row for each task. The tasks do not meet, so they are solved in turn."""
    origin, slope, ridge = (
        a.reshape(len(weights), -1) for a in (quadratic.origin, quadratic.slope, quadratic.ridge)
    )
    x, places = origin.copy(), np.arange(origin.size).reshape(origin.shape)
    for task, own in enumerate(weights):
        if not run.expired():
            part, model = (
                penalty.take(places[task], (x.size,)),
                Quadratic(origin[task], slope[task], ridge[task]),
            )
            x[task] = _sweep_task(part, model, matrix, own, enough / len(weights), run)
    return x.ravel()


def _sweep_task(
    penalty: Separable, part: Quadratic, matrix: Sparse, weights: Array, enough: float, run: Run
) -> Array:
    loops, weighted = (
        kernel(coordinate_loops, prox=penalty.prox_code()),
        matrix.data * weights[matrix.indices],
    )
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

    points, images = (np.empty((ANDERSON_MEMORY + 1, array.size)) for array in (x, image))
    count = 0
    for _ in range(MOST_SWEEPS):
        change = loops.run("column_sweep", matrix.nnz, columns, image, model, x, numbers)
        if not change > enough or run.expired():
            break
        points[count], images[count], count = x, image, count + 1
        if count > ANDERSON_MEMORY:
            shares = mixing_weights(np.diff(points, axis=0), diagonal)
            guess, guess_image = mixed(shares, points[1:]), mixed(shares, images[1:])
            inside = np.all((guess >= penalty.lower) & (guess <= penalty.upper))
            if inside and value(guess, guess_image) < value(x, image):
                x, image = guess, guess_image
            points[0], images[0], count = x, image, 1
    return x
