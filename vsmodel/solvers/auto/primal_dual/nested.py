"""Nonconvex models with stencil terms beside a costly or a nonconvex loss, such as tomography with MCP and
blind deconvolution: inertial prox-gradient steps, whose prox is an inner run of the fused kernel.

The inner iterations cost little beside a gradient. The outer ones do not cycle, as primal-dual steps may.
"""

from __future__ import annotations

import math
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

import numpy as np

from vsmodel.arrays import Array, Numbers, collapse, inner
from vsmodel.atoms.base import Proximable
from vsmodel.operators.algebra import Scale, chain
from vsmodel.problem.problem import Problem, Term
from vsmodel.problem.scales import Scales
from vsmodel.solvers.auto.convolution_sweeps import CONVOLUTION_SWEEPS
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.primal_dual.division import Division, divide, is_distance
from vsmodel.solvers.auto.primal_dual.engine import LOADING, kernel_work
from vsmodel.solvers.auto.primal_dual.plain_step import LEAST_METRIC, diagonal_bound
from vsmodel.solvers.auto.prox_gradient import PROX_GRADIENT
from vsmodel.solvers.auto.proxes import FollowedProx
from vsmodel.solvers.protocol import Iterate, Iterates, Run
from vsmodel.solvers.steps.momentum import Momentum

# The usual number of steps.
STEPS = 1500
# Each prox takes between so many inner iterations. They double when the residual has not fallen to this
# share while the run grew by this factor.
FEWEST_INNER, MOST_INNER, PROGRESS, GROWTH = 32, 256, 0.25, 1.3
# Without a kink, the inner iterations converge linearly.
SMOOTH_INNER = 6
# In the first steps, a residual that does not fall is no sign of inner errors.
FIRST_STEPS = 200


class _Followed(Proximable):
    """All terms of a problem in one block, as a direct term. No step may exceed `largest_safe_step`."""

    separable = is_inexact = True

    def __init__(self, alone: Problem, start: Iterate, run: Run) -> None:
        self.alone, self.inner = alone, FollowedProx(alone, [], start, run)
        gains = [1.0] * bool(alone.blocks[0].direct) + self.inner.gains
        self.slope = sum(function.slope for function in alone.functions)
        self.rho = sum(function.rho * gain for function, gain in zip(alone.functions, gains, strict=True))

    def value(self, z: Array) -> float:
        return self.alone.objective(z.ravel())

    def prox(self, v: Array, step: Numbers) -> Array:
        self.inner.bend([1 / step])
        return self.inner(v.ravel(), np.zeros(v.size)).reshape(v.shape)


def _stencil_terms(problem: Problem) -> dict[int, tuple[list[Term], Problem, Division]]:
    """By block, where all composite terms that read it alone are stencils: those, and their own problem."""
    found = {}
    for i, block in enumerate(problem.blocks):
        terms = [term for term in problem.composite if list(term.affine.parts) == [i]]
        own = [replace(term, affine=replace(term.affine, parts={0: term.affine.parts[i]})) for term in terms]
        division = divide(alone := Problem([replace(block, place=slice(0, block.size))], [], own))
        if block.entrywise and division and len(division.inside) == len(terms):
            found[i] = terms, alone, division
    return found


def _outside(problem: Problem) -> Problem:
    inside = {term for terms, *_ in problem.remembered(_stencil_terms).values() for term in terms}
    return replace(problem, composite=[term for term in problem.composite if term not in inside])


def _outer_engine(problem: Problem) -> Engine:
    return CONVOLUTION_SWEEPS if CONVOLUTION_SWEEPS.cost(problem, False) else PROX_GRADIENT


def _first_effort(problem: Problem) -> int:
    scalars = (term.function.innermost.entrywise for term in problem.composite)
    return SMOOTH_INNER if all(scalar and scalar.atom.smooth for scalar in scalars) else FEWEST_INNER


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if not problem.composite or problem.is_convex or all(map(is_distance, problem.smooth)):
        return None
    if not (problem.is_weakly_convex and (found := problem.remembered(_stencil_terms))):
        return None
    outside = _outside(problem)
    cost = _outer_engine(outside).cost(outside, measured)
    assert cost is not None
    work = sum(kernel_work(division, problem.blocks[i].size) for i, (*_, division) in found.items())
    return Cost(
        cost.step + _first_effort(problem) * work, cost.steps if outside.composite else STEPS, LOADING
    )


def _is_least_squares(problem: Problem) -> bool:
    is_fit = all(term.is_least_squares and term.is_convex for term in problem.smooth)
    return is_fit and not problem.composite and len(problem.blocks) == 1


def _fixed_steps(problem: Problem, start: Iterate, run: Run) -> Iterates:
    """A bound on the Hessian spares the line search, which would double the products with the operator."""
    metric = LEAST_METRIC * Scales(problem, start.x).metric
    (bound,) = problem.split(metric)
    for term in problem.smooth:
        assert term.affine is not None
        bound += diagonal_bound(chain(term.affine.parts[0], Scale(term.steepest**0.5, term.affine.shape)))
    np.maximum(metric, max(1 / function.largest_safe_step() for function in problem.functions), out=metric)
    x, before, step, momentum = start.x, start.x, collapse(1 / metric), Momentum()
    while True:
        ahead = x + momentum.weight * (x - before)
        before, x = x, problem.prox(ahead - step * problem.smooth_gradient(ahead)[1], step)
        momentum.advance(inner(metric * (ahead - x), x - before))
        yield Iterate(x, [])


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    multipliers = dict(zip(problem.composite, start.multipliers, strict=True))
    with ExitStack() as stack, suppress(StopIteration):
        proxes = {}
        for i, (terms, alone, _) in problem.remembered(_stencil_terms).items():
            own = Iterate(start.x[problem.blocks[i].place], [multipliers[term] for term in terms])
            proxes[i] = _Followed(alone, own, run)
            step = stack.enter_context(closing(proxes[i].inner)).step
            multipliers.update(zip(terms, (dual.multiplier for dual in step.duals), strict=True))
        outer = _outside(problem).with_direct([proxes.get(i, b.direct) for i, b in enumerate(problem.blocks)])
        first = Iterate(start.x, [multipliers[term] for term in outer.composite])
        method = _fixed_steps if _is_least_squares(outer) else _outer_engine(outer).iterate
        steps = stack.enter_context(closing(method(outer, first, replace(run, warm=True))))
        effort, count, least, least_at = _first_effort(problem), 0, math.inf, FIRST_STEPS
        certificate = None
        while True:
            for prox in proxes.values():
                prox.inner.iterations = effort
            point, count = steps.send(certificate), count + 1
            multipliers.update(zip(outer.composite, point.multipliers, strict=True))
            certificate = yield replace(point, multipliers=list(multipliers.values()))
            if certificate and certificate.residual < PROGRESS * least:
                least, least_at = certificate.residual, max(count, FIRST_STEPS)
            elif certificate and count > GROWTH * least_at:
                effort, least_at = min(2 * effort, MOST_INNER), count


NESTED = Engine(
    "prox-gradient with a fused prox",
    "the model is not convex, and the prox of its stencil terms costs little beside the loss's gradient",
    _cost,
    _iterate,
    compiled=True,
)
