"""Least squares whose Gram operator is quick, as in MRI: inexact FISTA (Schmidt, Le Roux and Bach, 2011).

The gradient is updated by one product with the last move. That may be in single precision, since its error
shrinks with the move. With composite terms the prox is a denoising problem, which primal-dual steps follow.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing

import numpy as np

from vsmodel.arrays import EPSILON, Array, Numbers, inner, varies
from vsmodel.operators.algebra import Scale, chain
from vsmodel.operators.systems import gram_solver
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import SmoothTerm
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.primal_dual.engine import LOADING
from vsmodel.solvers.auto.proxes import DirectProx, FollowedProx
from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.protocol import Iterate, Iterates, Run
from vsmodel.solvers.steps import continuation
from vsmodel.solvers.steps.checks import Checks
from vsmodel.solvers.steps.momentum import Momentum

# The usual number of iterations. Each gains as much as another engine's, at this share of a gradient's work.
STEPS, SHARE_OF_GRADIENT = 1200, 0.1
# The gradient is computed anew, in double precision, once the move has fallen to this share.
REFRESH = 1e-4
# For `Checks`: a certificate costs many steps.
AIM, FIRST_CHECK, GROWTH = 0.7, 100, 1.5
# The steps are too rough if the error stays above this share of the last, and the objective falls by less
# than the composite terms' slack.
PROGRESS = 0.5

Product = Callable[[Array], Array]


def _grams(problem: Problem) -> dict[SmoothTerm, tuple[int, Product]]:
    """For each term that has a quick one: its block, and the product with its Hessian."""
    found = {}
    for term in problem.smooth:
        only = term.affine.only_part() if term.affine else None
        if only and (gram := only[1].rough_gram(term.steepest)):
            found[term] = only[0], gram
    return found


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if not all(term.is_least_squares and term.is_convex for term in problem.smooth):
        return None
    if (problem.composite and not problem.is_weakly_convex) or not problem.remembered(_grams):
        return None
    fitted = {i for term in problem.smooth for i in term.blocks}
    if not problem.composite and len(fitted) < len(problem.blocks):
        return None
    # Where one transform diagonalises all terms, prox-gradient divides by their spectrum and is done.
    terms = [(t.steepest, part) for t in problem.smooth if t.affine for part in t.affine.parts.values()]
    if not problem.functions and len(problem.blocks) == 1 and gram_solver(terms, problem.blocks[0].shape, 0):
        return None
    return Cost(SHARE_OF_GRADIENT * costs.gradient_work(problem), STEPS, LOADING * bool(problem.composite))


def _curvatures(problem: Problem) -> list[float]:
    """For each block, a multiple of the identity. Together they lie above the Hessian."""
    bounds = [0.0] * len(problem.blocks)
    for term in problem.smooth:
        assert term.affine is not None
        weight: Numbers = term.steepest * len(term.affine.parts)
        for i, operator in term.affine.parts.items():
            if varies(weight):
                bounds[i] += chain(operator, Scale(np.sqrt(weight), operator.out_shape)).norm ** 2
            else:
                bounds[i] += weight * operator.norm**2
    return bounds


class _Steps:
    def __init__(self, problem: Problem, start: Iterate, run: Run) -> None:
        self.problem, self.grams, self.momentum = problem, problem.remembered(_grams), Momentum()
        # Between steps, the gradient is that before the last move.
        self.x, self.move = start.x.copy(), np.zeros(problem.size)
        self.gradient, self.longest = problem.smooth_gradient(self.x)[1], 0.0
        # The last prox-gradient step backwards, and that step's product with the gradient's change by
        # momentum.
        self.back, self.lead = np.zeros(problem.size), 0.0
        self.curvatures = _curvatures(problem)
        self.prox, self.run = DirectProx(problem, self.curvatures), run
        self.prox.multipliers = start.multipliers

    def first_factor(self) -> float:
        """The dilation at which no nonconvex term lets anything through from a plain gradient step.

        Otherwise the artefacts of that step would be taken for edges, which cost nothing and so stay.
        """
        problem, factors = self.problem, [1.0]
        if problem.is_convex or self.run.warm:
            return 1.0
        plain = DirectProx(problem.with_direct([None] * len(problem.blocks)), self.curvatures)
        parts = problem.split(plain(self.x, self.gradient.copy()))
        for block, part, curvature in zip(problem.blocks, parts, self.curvatures, strict=True):
            if block.direct and curvature:
                factors.append(continuation.first_factor(block.direct, -curvature * part, 1 / curvature))
        for term in problem.composite:
            if (step := term.function.largest_safe_step()) < math.inf:
                factors.append(continuation.first_factor(term.function, -term.affine(parts) / step, step))
        return max(factors)

    def restart(self, factor: float) -> None:
        """With the nonconvex terms dilated by that factor."""
        self.close()
        stage = continuation.dilated(self.problem, factor, composite=True)
        start = Iterate(self.x, self.prox.multipliers)
        self.prox = (
            FollowedProx(stage, self.curvatures, start, self.run)
            if stage.composite
            else DirectProx(stage, self.curvatures)
        )
        self.momentum.restart()

    def close(self) -> None:
        self.prox.close()

    def step(self) -> float:
        """Returns the length of the prox-gradient step, relative to x."""
        weight, change = self.momentum.weight, self._hessian_times(self.move)
        self.gradient += change
        length = inner(self.move, self.move)
        self.longest = max(self.longest, length)
        if length < REFRESH**2 * self.longest:
            self.gradient, self.longest = self.problem.smooth_gradient(self.x)[1], 0.0
        # In place, because on an image each new array costs as much as the arithmetic.
        ahead = self.move
        ahead *= weight
        ahead += self.x
        self.prox.adapt(self.back, -inner(self.back, change) - self.lead)
        change *= weight
        reached = self.prox(ahead, change + self.gradient)
        self.x, self.move = reached, reached - self.x
        self.back = np.subtract(ahead, reached, out=ahead)
        self.lead = -inner(self.back, change)
        self.momentum.advance(inner(self.back, self.move))
        return math.sqrt(inner(self.back, self.back) / (inner(reached, reached) or 1.0)) * self.prox.share

    def _hessian_times(self, direction: Array) -> Array:
        product = np.zeros(direction.size)
        parts, totals = self.problem.split(direction), self.problem.split(product)
        for term in self.problem.smooth:
            if term in self.grams:
                i, gram = self.grams[term]
                totals[i] += gram(parts[i])
            elif term.affine:
                term.affine.add_adjoint(term.steepest * term.affine.linear(parts), totals)
        return product


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    with closing(_Steps(problem, start, run)) as steps:
        for _ in continuation.relax(steps.first_factor(), steps.restart, lambda: steps.step() ** 2):
            yield Iterate(steps.x, steps.prox.multipliers, check=False, settled=False)
        count, checks, last = 0, Checks(run.tol, AIM, FIRST_CHECK, GROWTH), None
        while True:
            move, count = steps.step(), count + 1
            is_due = checks.is_due(move, count)
            certificate = yield Iterate(steps.x, steps.prox.multipliers, check=is_due)
            if not (is_due and certificate):
                continue
            if not move > EPSILON and not problem.composite:
                return
            if last and _is_stuck(last, certificate, run.tol):
                steps.prox.sharpen()
            checks.record(move, count, certificate.error)
            last = certificate


def _is_stuck(before: Certificate, after: Certificate, tol: float) -> bool:
    fall = before.objective - after.objective
    return after.error > PROGRESS * before.error and fall < max(after.allowance(tol), abs(before.slack))


GRAM_STEPS = Engine(
    "Gram steps",
    "its least squares lie behind a Fourier transform, so one filter replaces the transform and its adjoint",
    _cost,
    _iterate,
    compiled=True,
)
