"""Tells a minimum from a saddle or a maximum, where the gradient vanishes too."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, norm, rms
from vsmodel.problem.problem import Problem
from vsmodel.solvers.certificate.residual import Certificate

ALWAYS_PROBED = 500
DESCENT_STEPS = 25
KRYLOV_STEPS = 30


def escape(problem: Problem, x: Array, certificate: Certificate, start_was_given: bool) -> Array | None:
    """A clearly lower point close to x, along negative curvature or downhill from a small nudge; else None.

    A random start does not lead to a saddle, so a large problem is probed only after a start of the user's.
    """
    if problem.composite or all(term.is_convex for term in problem.smooth):
        return None
    if problem.size > ALWAYS_PROBED and not start_was_given:
        return None
    reach, noise = _reach_and_noise(problem, x)
    ceiling = certificate.objective - 1e-4 * certificate.energy - 1e-12 * certificate.gross_energy
    free = problem.join(
        [
            np.ones(b.shape) if not b.direct else p != 0
            for b, p in zip(problem.blocks, problem.split(x), strict=True)
        ]
    )
    concave = _most_concave_direction(problem, x, reach * free, noise)
    for nudge in ([] if concave is None else [concave]) + [1e-3 * reach * noise]:
        for sign in (1, -1):
            point = _descend(problem, problem.project(x + sign * nudge), reach)
            if problem.objective(point) < ceiling:
                return point
    return None


def nudged(problem: Problem, x: Array) -> Array | None:
    """A point beside x, if x could be a saddle that `escape` cannot probe."""
    if not problem.composite or all(term.is_convex for term in problem.smooth):
        return None
    reach, noise = _reach_and_noise(problem, x)
    return problem.project(x + 1e-2 * reach * noise)


def _reach_and_noise(problem: Problem, x: Array) -> tuple[Array, Array]:
    reach = problem.join([np.abs(part) + (1e-2 * rms(part) or 1.0) for part in problem.split(x)])
    noise = np.random.default_rng(0).standard_normal(problem.size)
    return reach, noise


def _most_concave_direction(problem: Problem, x: Array, scaling: Array, first: Array) -> Array | None:
    """From a small Krylov space of the scaled Hessian. None if it shows no negative curvature."""
    traces = [term.at(problem.split(x)) for term in problem.smooth]
    basis, images = [first / norm(first)], []
    for _ in range(min(KRYLOV_STEPS, problem.size)):
        image = np.zeros(problem.size)
        for trace in traces:
            trace.add_hessian_product(problem.split(scaling * basis[-1]), problem.split(image))
        images.append(scaling * image)
        known, fresh = np.array(basis), images[-1]
        for _ in range(2):
            fresh = fresh - (known @ fresh) @ known
        if not norm(fresh) > 1e-10 * norm(images[-1]):
            break
        basis.append(fresh / norm(fresh))
    known = np.array(basis[: len(images)])
    values, vectors = np.linalg.eigh(np.nan_to_num(known @ np.array(images).T))
    direction = vectors[:, 0] @ known
    return (
        0.05 * scaling * direction / np.max(np.abs(direction))
        if values[0] < -1e-6 * abs(values[-1])
        else None
    )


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
