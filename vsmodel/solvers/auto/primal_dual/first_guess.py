"""A start for unknowns on a grid that have none: the data, where there is any, and its mean in the holes."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, Numbers, highest, lowest, ratio, rms, spread
from vsmodel.atoms.separable import Separable
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.primal_dual.division import is_distance

# A direct term's kinks and bounds are within reach of a step this many times their distance over its slope.
LONG_STEP = 1e6


def first_guess(problem: Problem, x: Array, curvatures: list[Numbers], slopes: list[Numbers]) -> list[Array]:
    """`curvatures` and `slopes` are those of each block's squared distances and linear term."""
    parts = problem.split(x)
    others = [term for term in problem.smooth if not is_distance(term)]
    if x.any():
        return parts
    curvatures, slopes = list(curvatures), list(slopes)
    for term in others:
        if highest(term.steepest) < np.inf and term.affine:
            for i, gradient in term.partial_gradients(parts, term.blocks).items():
                slopes[i] = slopes[i] + gradient
                curvatures[i] = curvatures[i] + problem.lipschitz([i], term.blocks, [term])
    return [
        _minimiser(block.entrywise or Separable(), curvature, spread(slope, block.shape))
        for block, curvature, slope in zip(problem.blocks, curvatures, slopes, strict=True)
    ]


def _minimiser(direct: Separable, curvature: Numbers, slope: Array) -> Array:
    guess = np.require(ratio(slope, -curvature), float, "W")
    if direct.shifted or direct.bounded:
        far = min(LONG_STEP * rms(direct.offset) / (direct.slope or 1.0), direct.largest_safe_step())
        guess = direct.prox(guess, ratio(1.0, curvature, far))
    holes = (curvature == 0) & (guess == 0) if lowest(curvature) == 0 else np.False_
    if holes.any() and not holes.all():
        guess[holes] = guess[~holes].mean()
    return np.clip(guess, direct.lower, direct.upper, out=guess) if direct.bounded else guess
