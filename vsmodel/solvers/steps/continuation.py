"""Continuation: a nonconvex penalty starts steep enough to hold zero, and relaxes to the one written."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array
from vsmodel.atoms.base import Proximable

RATIO = 0.6


def first_factor(function: Proximable, gradient: Array, step: Array) -> float:
    """About the largest dilation at which a step from zero leaves zero; 1 if none is needed."""
    if function.rho == 0:
        return 1.0
    target = -step * gradient
    # What no dilation holds, such as an intercept, does not count.
    held = function.dilated(1e30).prox(target, step) == 0
    factor = 1.0
    while factor < 1e8 and np.any(held & (function.dilated(factor / RATIO).prox(target, step) != 0)):
        factor /= RATIO
    return factor
