"""A convex problem's duality gap, from the multipliers at hand and without any factorisation.

The gap is a sum of Fenchel-Young gaps, one per term. What makes it hard is that the gradient which is left
must lie where the direct terms' conjugates are finite.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import (
    EPSILON,
    Array,
    Numbers,
    flat,
    highest,
    inner,
    lowest,
    ratio,
    rms,
    spread,
    weighted_squares,
)
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.separable import FAR, Separable
from vsmodel.operators.affine import Affine
from vsmodel.operators.systems import cholesky
from vsmodel.problem.costs import MOST_DENSE_ENTRIES
from vsmodel.problem.coupling import redundant_entries
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import Trace
from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.certificate.tolerances import (
    BALANCED,
    BALANCING_TRIES,
    LONG_STEP,
    MOST_FREE_ENTRIES,
    TINY,
    WELL_CONDITIONED,
)
from vsmodel.solvers.protocol import Iterate


class Gap(NamedTuple):
    # Valid over all points; inf where the multipliers give no such bound.
    everywhere: float
    # Valid over the points whose entries differ from x's by no more than their size plus their neighbours'.
    nearby: float


def fenchel_young(function: Proximable, z: Array, y: Array, reach: float) -> tuple[float, Array, Array]:
    """f(z) + f*(q) - <q, z>, for the q nearest to y at which the conjugate is finite; then q, and y - q.

    A prox with a long step from z finds the conjugate's maximiser, so no atom needs a formula for it.
    """
    force: Numbers = rms(y) or function.slope or 1.0
    if function.separable and function.bounded:
        # However slight its multiplier, an entry goes as far as its bound.
        force = np.maximum(np.abs(y), EPSILON * force)
    step = LONG_STEP * (reach or 1.0) / force
    # In place, because on an image each new array costs as much as the arithmetic.
    shifted = np.asarray(step * y)
    shifted += z
    q = function.subgradient(shifted, function.prox(shifted, step), step)
    # Entries that ran off stay put once their multiplier is q.
    np.multiply(step, q, out=shifted)
    shifted += z
    maximiser = function.prox(shifted, step)
    gap = function.value(z) - function.value(maximiser)
    gap -= inner(q, np.subtract(z, maximiser, out=shifted))
    return gap, q, np.subtract(y, q, out=shifted)


def duality_gap(problem: Problem, point: Iterate, certificate: Certificate, enough: float = 0.0) -> Gap:
    """A bound that is within `enough` is not improved on."""
    if problem.composite and (quick := strongly_convex_gap(problem, point.x, certificate)) <= enough:
        return Gap(quick, quick)
    x, known = point.x, point.known
    parts, total = problem.split(x), 0.0
    split = [(t.function, t.affine, p) for t, p in zip(problem.composite, point.multipliers, strict=True)]
    smooth = list(problem.smooth)
    # A squared distance stays a smooth term, whose curvature absorbs the gradient that is left.
    for term, multiplier in point.losses.items() if split else ():
        if term.function and term.affine and not term.squared_distance:
            smooth.remove(term)
            split.append((term.function, term.affine, multiplier))
    gradient = problem.smooth_gradient(x, smooth)[1] if split else certificate.gradient
    taken = []
    for function, affine, multiplier in split:
        z = affine(parts)
        own, multiplier = fenchel_young(function, z, spread(multiplier, z.shape), rms(z))[:2]
        affine.add_adjoint(multiplier, problem.split(gradient))
        total += abs(own)
        taken += [(function, affine, multiplier)] if problem.holds_data() else []
        del z, multiplier
    gaps = [_with_direct_terms(problem, x, gradient, certificate.energy, enough - total)]
    if gaps[0].everywhere == math.inf and problem.composite:
        if balanced := _balanced(problem, x, taken, gradient, certificate.forces):
            gap = _with_direct_terms(problem, x, balanced[0], certificate.energy)
            gaps.append(Gap(gap.everywhere + balanced[1] - total, math.inf))
    elif gaps[0].everywhere == math.inf:
        traces = known.traces if known else [term.at(parts) for term in problem.smooth]
        if repaired := _without_free_entries(problem, traces, gradient, certificate.forces):
            gap = _with_direct_terms(problem, x, repaired[0], certificate.energy)
            gaps.append(Gap(gap.everywhere + repaired[1], math.inf))
    # Zero is a bound too where no term is ever negative, which settles an exact fit.
    above_zero = certificate.energy if problem.is_nonnegative else math.inf
    everywhere = min(total + min(gap.everywhere for gap in gaps), above_zero)
    return Gap(everywhere, min(total + gaps[0].nearby, everywhere))


def strongly_convex_gap(problem: Problem, x: Array, certificate: Certificate) -> float:
    """From the certificate's own subgradients. It is inf unless squared distances reach every entry."""
    if min(map(lowest, problem.least_curvatures)) <= 0:
        return math.inf
    blocks = zip(
        problem.blocks,
        problem.split(x),
        problem.split(certificate.gradient),
        problem.least_curvatures,
        strict=True,
    )
    return abs(certificate.slack) + sum(
        _strongly_convex(block.direct, part, slope, curvature)
        if block.direct
        else weighted_squares(0.5 / curvature, slope)
        for block, part, slope, curvature in blocks
    )


def _with_direct_terms(
    problem: Problem, x: Array, gradient: Array, energy: float, enough: float = 0.0
) -> Gap:
    everywhere = nearby = 0.0
    blocks = zip(
        problem.blocks, problem.split(x), problem.split(gradient), problem.least_curvatures, strict=True
    )
    for block, part, slope, curvature in blocks:
        function = block.direct or Separable()
        own, share = Gap(math.inf, math.inf), enough / len(problem.blocks)
        if lowest(curvature) == 0 or function.slope:
            own = _merely_convex(function, part, slope, curvature, energy, share)
        # A costly prox, such as a full SVD, is spared where it could only tighten a bound that is enough.
        if lowest(curvature) > 0 and not (function.prox_work and own.everywhere <= share):
            bound = _strongly_convex(function, part, slope, curvature)
            own = Gap(min(bound, own.everywhere), min(bound, own.nearby))
        everywhere, nearby = everywhere + own.everywhere, nearby + min(own)
    return Gap(everywhere, nearby)


def _strongly_convex(function: Proximable, x: Array, gradient: Array, curvature: Numbers) -> float:
    """The smooth terms lie above a parabola, whose sum with the direct term one prox minimises."""
    curvature = curvature if function.separable else lowest(curvature)
    move = function.prox(x - gradient / curvature, 1 / curvature) - x
    return function.value(x) - function.value(x + move) - inner(gradient + curvature * move / 2, move)


def unabsorbed_cost(x: Array, force: Array, curvature: Numbers) -> float:
    """The most that a net force can gain over the points near x."""
    reach, push = np.abs(x), np.abs(force)
    if highest(curvature) == 0:
        return inner(reach, push) + rms(reach) * float(push.sum())
    reach += rms(reach)
    return float(np.minimum(reach * push, ratio(force**2, 2 * curvature, math.inf)).sum())


def _merely_convex(
    function: Proximable, x: Array, gradient: Array, curvature: Numbers, energy: float, enough: float
) -> Gap:
    if (scalar := function.entrywise) and scalar.has_plain_conjugate:
        best = scalar.tilted_minimiser(gradient)
        own = scalar.value(x) - scalar.value(best) + inner(gradient, x) - inner(gradient, best)
        return Gap(*[own if math.isfinite(own) else math.inf] * 2)
    # The penalty, made steeper by 1 / scale, absorbs the whole gradient. At the minimiser it is at most the
    # sum of the terms' magnitudes, which bounds what that steepening has added.
    scale, value = function.dual_scale(-gradient), function.value(x)

    def everywhere(steeper: float) -> float:
        return (steeper + (1 - scale) * (energy - value)) / scale

    quick = (
        everywhere(value + scale * inner(gradient, x)) if scale >= TINY and function.is_homogeneous else None
    )
    if quick is not None and (function.prox_work or quick <= enough):
        return Gap(quick, quick)
    own, _, excess = fenchel_young(function, x, -gradient, rms(x))
    nearby = own + unabsorbed_cost(x, excess, curvature if function.separable else 0.0)
    if quick is not None or scale < TINY:
        return Gap(math.inf if quick is None else quick, nearby)
    steeper = own if scale == 1 and not excess.any() else _scaled_gap(function, x, -scale * gradient)
    return Gap(everywhere(steeper), nearby)


def _scaled_gap(function: Proximable, x: Array, y: Array) -> float:
    """Bounds that lie beyond the long step leave an excess, and then nothing is claimed."""
    own, _, excess = fenchel_young(function, x, y, rms(x))
    far = function.bounded and np.max(np.abs(excess)) > np.max(np.abs(y)) / math.sqrt(LONG_STEP)
    return math.inf if far else own + abs(inner(excess, x))


def _few_free_entries(problem: Problem) -> Array:
    """Those that neither a penalty nor a ridge reaches; none if they are many."""
    pairs = zip(problem.blocks, problem.least_curvatures, strict=True)
    is_free = [(not block.direct or block.direct.is_free) & (curvature == 0) for block, curvature in pairs]
    free = np.flatnonzero(
        problem.join([flat(f, b.shape) for f, b in zip(is_free, problem.blocks, strict=True)])
    )
    return free if free.size <= min(MOST_FREE_ENTRIES, problem.size - 1) else free[:0]


def _balanced(
    problem: Problem, x: Array, terms: list[tuple[Proximable, Affine, Array]], gradient: Array, forces: Array
) -> tuple[Array, float] | None:
    """The gradient and the terms' gaps, under multipliers that leave no force on the few unpenalised entries.

    Each multiplier moves in proportion to its distance from the function's steepest slopes.
    """
    free = _few_free_entries(problem) if terms else np.zeros(0, np.intp)
    if not free.size or free.size * sum(affine.size for _, affine, _ in terms) > MOST_DENSE_ENTRIES:
        return None
    matrix, responses = np.zeros((free.size, free.size)), []
    for function, affine, multiplier in terms:
        units = (problem.split(np.eye(1, problem.size, position)[0]) for position in free.tolist())
        columns, room = (
            np.array([flat(affine.linear(u), affine.shape) for u in units]),
            np.zeros(affine.shape),
        )
        if (scalar := function.entrywise) and not scalar.bounded:
            low, high = (scalar.derivative(np.full(affine.shape, far)) for far in (-FAR, FAR))
            room = np.clip(np.minimum(multiplier - low, high - multiplier), 0.0, rms(multiplier))
        responses.append(columns * room.ravel())
        matrix += responses[-1] @ columns.T
    solve = cholesky(matrix, WELL_CONDITIONED)
    if solve is None:
        return None
    step, moved = np.zeros(free.size), gradient
    # The nearest multiplier with a known conjugate is a hair off the one asked for, so it takes a few tries.
    for _ in range(BALANCING_TRIES):
        step, moved, total = step + solve(moved[free]), gradient.copy(), 0.0
        for (function, affine, multiplier), response in zip(terms, responses, strict=True):
            z, wanted = affine(problem.split(x)), multiplier - (step @ response).reshape(affine.shape)
            own, nearest = fenchel_young(function, z, wanted, rms(z))[:2]
            affine.add_adjoint(nearest - multiplier, problem.split(moved))
            total += abs(own)
        if np.all(np.abs(moved[free]) <= BALANCED * forces[free]):
            moved[free] = 0.0
            return moved, total
    return None


def _without_free_entries(
    problem: Problem, traces: list[Trace], gradient: Array, forces: Array
) -> tuple[Array, float] | None:
    """The gradient after a Newton step in the few unpenalised entries, and what that step gains."""
    if not (free := _few_free_entries(problem)).size:
        return None
    moving = np.setdiff1d(free, redundant_entries(problem, traces, gradient, forces))
    columns = np.zeros((moving.size, problem.size))
    for column, position in zip(columns, moving, strict=True):
        unit = np.zeros(problem.size)
        unit[position] = 1.0
        for trace in traces:
            trace.add_hessian_product(problem.split(unit), problem.split(column))
    solve = cholesky(columns[:, moving], WELL_CONDITIONED)
    if solve is None:
        return None
    step = solve(gradient[moving])
    repaired = gradient - step @ columns
    repaired[free] = 0.0
    return repaired, inner(step, gradient[moving])
