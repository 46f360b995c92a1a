"""Continuation: a nonconvex penalty starts steep enough to hold zero, and relaxes to the one written."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vsmodel.arrays import Array, Numbers
from vsmodel.atoms.base import Proximable
from vsmodel.problem.problem import Problem

# Each stage keeps this share of the last one's dilation. Longer strides end in worse minima.
RATIO = 0.6
LARGEST_FACTOR = 1e8
# What this dilation does not hold at zero, such as an intercept, no dilation holds.
UNLIMITED = 1e30


def first_factor(function: Proximable, gradient: Array, step: Numbers) -> float:
    """About the largest dilation at which a step from zero leaves zero; 1 if none is needed."""
    if function.rho == 0:
        return 1.0
    target = -step * gradient
    held = function.dilated(UNLIMITED).prox(target, step) == 0
    return releasing_factor(
        function, lambda dilation: bool(np.any(held & (dilation.prox(target, step) != 0)))
    )


def releasing_factor(function: Proximable, releases: Callable[[Proximable], bool]) -> float:
    """About the largest factor whose dilation `releases` an entry from its kink."""
    factor = 1.0
    while factor < LARGEST_FACTOR and releases(function.dilated(factor / RATIO)):
        factor /= RATIO
    return factor


def stages(factor: float, target: float = 1.0) -> list[float]:
    """The dilations of the target's penalty on the way down from `factor`, which is the first of them."""
    count = math.ceil(math.log(factor / target) / -math.log(RATIO) - 1e-9)
    return [(factor / target) ** (k / count) for k in range(count, 0, -1)]


def dilated(problem: Problem, factor: float, composite: bool = False) -> Problem:
    """Its direct terms, and with `composite` the others that are not convex."""
    if composite:
        terms = [
            replace(t, function=t.function.dilated(factor)) if t.function.rho else t
            for t in problem.composite
        ]
        problem = replace(problem, composite=terms)
    return problem.with_direct([block.direct and block.direct.dilated(factor) for block in problem.blocks])
