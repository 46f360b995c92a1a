"""Checks rays against the model: that it is infeasible, is unbounded, or has its infimum at infinity."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, inner, rms, spread
from vsmodel.atoms.separable import Separable
from vsmodel.operators.affine import Affine
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import NEIGHBOURS, Scales
from vsmodel.solvers.certificate import tolerances
from vsmodel.solvers.certificate.gap import fenchel_young
from vsmodel.solvers.certificate.tolerances import RAY_ACCURACY


def proves_infeasible(problem: Problem, x: Array, multipliers: list[Array]) -> bool:
    """Farkas's lemma: the multipliers combine the constraints into one that no point meets."""
    parts, gradient = problem.split(x), np.zeros(problem.size)
    sizes = Scales(problem, x).sizes + np.abs(x)
    margin = rounding = 0.0
    for term, y in zip(problem.composite, multipliers, strict=True):
        domain = term.function.domain()
        if domain is None or domain.rho or not np.any(y):
            continue
        z, reach = term.affine(parts), term.affine.row_sizes(problem.split(sizes))
        inside = domain.prox(z, 1.0)
        own, y, _ = fenchel_young(domain, inside, y, rms(reach) + rms(inside))
        margin += inner(y, z - inside) - own
        rounding += inner(np.abs(y), spread(reach, z.shape) + np.abs(inside))
        term.affine.add_adjoint(y, problem.split(gradient))
    arrays = (problem.split(array) for array in (x, gradient, sizes))
    for block, part, slope, size in zip(problem.blocks, *arrays, strict=True):
        domain = block.direct and block.direct.domain()
        domain = domain if domain and not domain.rho else Separable()
        inside = domain.prox(part, 1.0)
        own, _, excess = fenchel_young(domain, inside, -slope, rms(size))
        margin += (
            inner(slope, inside - part) - own - tolerances.INFEASIBLE_RADIUS * inner(np.abs(excess), size)
        )
    return margin > tolerances.LEAST_MARGIN * rounding


def _image(affine: Affine, direction: list[Array]) -> Array:
    """With what is zero but for the ray's own inaccuracy set to zero."""
    image = affine.linear(direction)
    gross = Affine(affine.parts, 0.0, affine.shape).row_sizes(direction)
    return np.where(np.abs(image) > RAY_ACCURACY * gross, image, 0.0)


def proves_unbounded(problem: Problem, x: Array, direction: Array) -> bool:
    """From the feasible point x, the constraints hold along the ray, and the objective falls linearly."""
    sizes = Scales(problem, 0 * x).sizes
    largest = float(np.max(np.abs(direction) / sizes))
    if not 0 < largest < math.inf:
        return False
    # Entries that are only the ray's inaccuracy are tried as they are, and at zero.
    for cutoff in (0.0, RAY_ACCURACY, math.sqrt(RAY_ACCURACY)):
        ray = np.where(np.abs(direction) > cutoff * largest * sizes, direction / largest, 0.0)
        near, far = (_slope_along(problem, x, ray, length) for length in tolerances.FAR)
        if near < 0 and far <= near / 2:
            return True
    return False


def _slope_along(problem: Problem, x: Array, ray: Array, length: float) -> float:
    """The objective's mean slope out to that length, plus its uncertainty; NaN if a constraint fails."""
    parts, moves = problem.split(x), problem.split(ray)
    values = [] if problem.linear is None else [inner(problem.linear, ray) * length]
    doubt = 0.0 if problem.linear is None else inner(np.abs(problem.linear), np.abs(ray)) * length
    for smooth in problem.smooth:
        if smooth.affine:
            values.append(smooth.loss(smooth.affine(parts) + length * _image(smooth.affine, moves)))
        elif smooth.is_quadratic:
            bent, gross = np.zeros((2, problem.size))
            trace = smooth.at(parts)
            trace.add_hessian_product(moves, problem.split(bent))
            trace.add_hessian_product(
                problem.split(ray * np.cos(np.arange(ray.size) + 1.0) * 2), problem.split(gross)
            )
            is_flat = np.all(np.abs(bent) <= RAY_ACCURACY * rms(gross))
            slope = inner(problem.smooth_gradient(x, [smooth])[1], ray) - inner(
                problem.smooth_gradient(x, [])[1], ray
            )
            values.append(slope * length + (0.0 if is_flat else inner(bent, ray) * length**2 / 2))
        else:
            values.append(smooth.at(problem.split(x + length * ray)).value)
    for term in [*problem.composite, *(term for block in problem.blocks for term in block.terms)]:
        z = term.affine(parts) + length * _image(term.affine, moves)
        domain = term.function.domain()
        if domain and np.any(
            np.abs(domain.prox(z, 1.0) - z) > RAY_ACCURACY * (np.abs(z) + math.sqrt(length))
        ):
            return math.nan
        values.append(term.function.value(z))
    doubt += sum(abs(value) for value in values if math.isfinite(value))
    return (sum(values) + RAY_ACCURACY * doubt) / length


def recedes(
    problem: Problem, x: Array, direction: Array, sizes: Array, least_share: float = NEIGHBOURS
) -> bool:
    """Whether a term that levels off falls on and on along the direction, while nothing else rises.

    So it is with a logistic loss on classes that can be separated. This is no proof. `sizes` are the
    unknowns' natural ones. Entries of the direction below `least_share` of the largest are left out.
    """
    largest = float(np.max(np.abs(direction) / sizes))
    if not 0 < largest < math.inf:
        return False
    direction = np.where(np.abs(direction) > least_share * largest * sizes, direction, 0.0)
    direction *= float(np.max(np.abs(x * (direction != 0)) / sizes)) / largest
    saturating = [term for term in problem.smooth if term.saturates]

    def levelling(stride: float) -> float:
        """The terms that level off, with the linear one."""
        return problem.smooth_value(problem.project(x + stride * direction), saturating)

    def rest(stride: float) -> float:
        """All the others; NaN outside the constraints."""
        moved = problem.project(x + stride * direction)
        parts = problem.split(moved)
        for term in problem.constraints:
            z = term.affine(parts)
            if rms(
                term.function.prox(z, tolerances.TINY) - z
            ) > tolerances.VANISHING * term.affine.typical_size(parts):
                return math.nan
        others = [term.at(parts).value for term in problem.smooth if not term.saturates]
        return (
            sum(others)
            + problem.direct_value(moved)
            + sum(t.function.value(t.affine(parts)) for t in problem.composite)
        )

    # These come first, since a penalty that rises settles it without a pass over the data.
    others = rest(0.0)
    if not all(rest(stride) <= others + tolerances.VANISHING * abs(others) for stride in tolerances.RECEDING):
        return False
    here = levelling(0.0)
    linear = 0.0 if problem.linear is None else inner(np.abs(problem.linear), np.abs(x) + np.abs(direction))
    for stride in tolerances.RECEDING:
        noise = tolerances.VANISHING**2 * (abs(here) + stride * linear)
        if not levelling(stride) <= here + noise:
            return False
    stays = np.array_equal(problem.project(x + direction), x)
    return (
        not stays and not math.isnan(rest(-1.0)) and levelling(-1.0) > here + tolerances.VANISHING * abs(here)
    )
