"""Continuation: a nonconvex penalty starts steep enough to hold zero, and relaxes to the one written."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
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
# A stage ends after so many steps, or when the squared step has fallen to this share of its first.
STAGE_STEPS, STAGE_ACCURACY = 30, 1e-3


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


def relax(factor: float, restart: Callable[[float], None], step: Callable[[], float]) -> Iterator[None]:
    """Takes a method through the stages, pausing after each step, and restarts it on the written problem.

    `restart` gets a dilation, and `step` returns the squared length of its move.
    """
    for dilation in stages(factor):
        restart(dilation)
        first = 0.0
        for _ in range(STAGE_STEPS):
            move = step()
            yield
            if move <= STAGE_ACCURACY * (first := first or move):
                break
    restart(1.0)


def dilated(problem: Problem, factor: float, composite: bool = False) -> Problem:
    """Its direct terms, and with `composite` the others that are not convex."""
    if factor == 1:
        return problem
    if composite:
        terms = [
            replace(t, function=t.function.dilated(factor)) if t.function.rho else t
            for t in problem.composite
        ]
        problem = replace(problem, composite=terms)
    return problem.with_direct([block.direct and block.direct.dilated(factor) for block in problem.blocks])
