"""Tells a minimum from a saddle or a maximum, where the gradient vanishes too."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, rms
from vsmodel.solvers.certificate import Certificate
from vsmodel.solvers.problem import Problem

ALWAYS_PROBED = 500
DESCENT_STEPS = 25


def escape(problem: Problem, x: Array, certificate: Certificate, start: Array) -> Array | None:
    """A clearly lower point close to x, found by descending from a small nudge; else None.

    A large problem is probed only if it never left its start, which is how runs come to end at saddles.
    """
    if problem.composite or all(term.is_convex for term in problem.smooth):
        return None
    if problem.size > ALWAYS_PROBED and not np.array_equal(x, start):
        return None
    reach = problem.join([np.abs(part) + (1e-2 * rms(part) or 1.0) for part in problem.split(x)])
    nudge = 1e-3 * reach * np.random.default_rng(0).standard_normal(problem.size)
    margin = 1e-4 * certificate.energy + 1e-12 * certificate.gross_energy
    for sign in (1, -1):
        point = _descend(problem, problem.project(x + sign * nudge), reach)
        if problem.objective(point) < certificate.objective - margin:
            return point
    return None


def _descend(problem: Problem, x: Array, reach: Array) -> Array:
    """Prox-gradient steps that start short, so as to stay in a true minimum's basin."""
    value, radius = problem.objective(x), 1e-3
    for _ in range(DESCENT_STEPS):
        gradient = problem.smooth_gradient(x)[1]
        speed = float(np.max(np.abs(gradient * reach)))
        if not speed > 0:
            break
        step = radius * reach**2 / speed
        trial = problem.prox(x - step * gradient, step)
        trial_value = problem.objective(trial)
        if trial_value <= value:
            x, value, radius = trial, trial_value, 2 * radius
        else:
            radius /= 4
    return x
