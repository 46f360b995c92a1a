"""Portnoy and Koenker's preprocessing (1997), for any convex loss with straight pieces, beside any terms.

A fit to a sample tells which rows lie far from the loss's kinks. They are merged into one, which leaves a
small problem for the other engines. Its answer is the model's if no merged row has left its straight piece.
"""

from __future__ import annotations

import math
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from vsmodel.arrays import Array
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem, Term
from vsmodel.solvers.auto.barrier.engine import BARRIER
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.screening.loss import StandIn, TallLoss, is_straight_far_out
from vsmodel.solvers.certificate.residual import certify
from vsmodel.solvers.protocol import Iterate, Iterates, Run

# The sample has this multiple of (rows * sqrt(unknowns))^(2/3) rows, which balances its cost and the band's.
SAMPLE = 1.1
# The band holds this multiple of sqrt(unknowns / sampled rows) of all rows: three standard errors each way.
BAND = 2.4
# It does not pay for fewer rows than this, or where the band would hold more than this share of them.
FEWEST_ROWS, LARGEST_SHARE = 8000, 0.5
# The sample's fit needs only this accuracy.
ROUGH = 0.25
# Rows that have left their pieces join the band if they are at most this share of it. More show that the fit
# has run off, and the band is made this many times wider.
FEW_STRAYS, WIDENING = 0.1, 2.0
# After few strays the fit is nearly exact, and a band this many times narrower is laid around it.
NARROWING = 6.0
MOST_ROUNDS, MOST_INNER_STEPS = 8, 300
# The usual work, in gradients of the whole problem and of the sample's and the band's.
WHOLE_GRADIENTS, SMALL_GRADIENTS, USUAL_ROUNDS = 4, 60, 3


def _tall_term(problem: Problem) -> Term | None:
    term = max(problem.composite, key=lambda term: term.affine.size, default=None)
    if term is None or term.affine.size < FEWEST_ROWS or _band_share(problem, term) > LARGEST_SHARE:
        return None
    if isinstance(term, StandIn):
        return None
    function, operators = term.function.entrywise, term.affine.parts.values()
    has_rows = all(not op.remote and op.entries <= costs.MOST_DENSE_ENTRIES for op in operators)
    fits = has_rows and any(op.holds_data for op in operators) and problem.is_weakly_convex
    return term if fits and function and is_straight_far_out(function) else None


def _sample_size(problem: Problem, term: Term) -> int:
    return math.ceil(SAMPLE * (term.affine.size * math.sqrt(problem.size)) ** (2 / 3))


def _band_share(problem: Problem, term: Term) -> float:
    return BAND * math.sqrt(problem.size / _sample_size(problem, term))


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if not (term := _tall_term(problem)):
        return None
    gradients = WHOLE_GRADIENTS + SMALL_GRADIENTS * _band_share(problem, term)
    return Cost(gradients * costs.gradient_work(problem), USUAL_ROUNDS)


def _solved(problem: Problem, start: Iterate, run: Run, tol: float) -> Iterate | None:
    """None if the engines do not get there."""
    assert run.delegate is not None
    inner_run, certificate, count = replace(run, tol=tol, cache={}, stride=MOST_INNER_STEPS), None, 0
    # Its ridge keeps x from running off along repeated columns, which rounding in the merged row tilts.
    method = BARRIER.iterate if problem.is_convex and BARRIER.cost(problem, True) else run.delegate
    with closing(method(problem, start, inner_run)) as steps, suppress(StopIteration):
        while count < MOST_INNER_STEPS and not run.expired():
            point = steps.send(certificate)
            count += point.steps
            certificate = None if point.check is False else certify(problem, point.x, point.multipliers)
            if certificate and point.settled and (point.final or certificate.residual <= tol):
                return point
    return None


def _with(problem: Problem, loss: TallLoss, terms: list[StandIn], x: Array) -> tuple[Problem, Iterate]:
    """With those terms in place of the loss, after all others."""
    composite = [*(term for term in problem.composite if term is not loss.term), *terms]
    smaller = replace(problem, composite=composite, _matrices={term.affine: term.matrix for term in terms})
    return smaller, Iterate(x, [np.zeros(term.affine.shape) for term in composite])


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    term = _tall_term(problem)
    assert term is not None
    loss, share, count = TallLoss(problem, term), _band_share(problem, term), _sample_size(problem, term)
    sample = np.sort(np.random.default_rng(0).choice(loss.height, count, replace=False))
    rough = _solved(*_with(problem, loss, [loss.on_rows(sample, loss.height / count)], start.x), run, ROUGH)
    if rough is None:
        yield replace(start, check=False)
        return
    x, leverages, has_strayed = rough.x, loss.leverages(sample), np.zeros(loss.height, bool)
    z = loss.argument(x)
    for _ in range(MOST_ROUNDS):
        yield Iterate(x, start.multipliers, check=False, settled=False)
        is_near, slopes = loss.near_kinks(z, leverages, share) | has_strayed, loss.function.derivative(z)
        if (near := np.flatnonzero(is_near)).size > (1 + FEW_STRAYS) * LARGEST_SHARE * loss.height:
            return
        terms = [loss.on_rows(near), loss.merged(z, slopes, ~is_near)]
        if not (found := _solved(*_with(problem, loss, terms, x), replace(run, warm=True), run.tol)):
            yield Iterate(x, start.multipliers, check=False, settled=False)
            return
        reached = loss.argument(found.x)
        strays = loss.have_left(reached, slopes) & ~is_near
        if not strays.any():
            *multipliers, slopes[near], _ = found.multipliers
            multipliers.insert(problem.composite.index(term), slopes.reshape(term.affine.shape))
            yield Iterate(found.x, multipliers, check=True, final=True)
            return
        if np.count_nonzero(strays) <= FEW_STRAYS * near.size:
            x, z, share = found.x, reached, share if has_strayed.any() else share / NARROWING
            has_strayed |= strays
        else:
            share *= WIDENING


SCREENING = Engine(
    "row screening",
    "its loss is straight but for kinks, so a fit to a sample tells which few of the many rows matter",
    _cost,
    _iterate,
)
