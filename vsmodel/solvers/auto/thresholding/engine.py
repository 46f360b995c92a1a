"""Composite terms that are not weakly convex, as in the Potts and Mumford-Shah models and Hankel low rank.

A search with their own proxes finds what vanishes. Entrywise and grouped terms then give way to convex
stand-ins. Others, such as a rank, stay in the method of multipliers until they hold to rounding.
"""

from __future__ import annotations

import math

from vsmodel.arrays import Array, norm
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem, Term
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.primal_dual.balance import Balance
from vsmodel.solvers.auto.primal_dual.plain_step import PlainStep
from vsmodel.solvers.auto.thresholding.search import Search, exact_minimiser, natural_stiffness
from vsmodel.solvers.auto.thresholding.settling import settle
from vsmodel.solvers.certificate.residual import certify
from vsmodel.solvers.protocol import Iterate, Iterates, Run

# The usual number of iterations.
STEPS = 3000
# How near the search brings each argument to its prox. If those zeros cannot be kept, it goes on to the next.
ACCURACIES = 1e-3, 1e-6, 1e-10
# Without stand-ins, envelopes start at the first share of their natural stiffness. They grow by the factor
# unless an epoch cuts the distance to the prox to the last share.
FIRST_STIFFNESS, STIFFENING, PROGRESS = 0.5, 1.5, 0.9
# An epoch lasts this share of the iterations so far, and at least so many.
EPOCH, SHORTEST_EPOCH = 0.1, 20
# Within this share of its argument, that distance is too small for the objective or a report to count.
EXACT = 1e-10


def _cost(problem: Problem, measured: bool) -> Cost | None:
    return Cost(2 * costs.gradient_work(problem), STEPS) if problem.hard_terms else None


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    def arguments_at(point: Iterate) -> dict[Term, Array]:
        return {term: term.argument(problem.split(point.x)) for term in problem.hard_terms}

    if not any(term.function.majoriser(z) for term, z in arguments_at(start).items()):
        yield from _multiplier_steps(problem, start, run)
        return
    if (x := exact_minimiser(problem, run)) is not None:
        start = Iterate(x, start.multipliers)
        if run.expired():
            yield Iterate(x, start.multipliers, settled=False)
        yield from settle(problem, start, arguments_at(start), run)
        return
    search = Search(problem, start, run)
    given = certify(problem, start.x, start.multipliers) if run.warm else None
    for accuracy in ACCURACIES:
        yield from search.run(accuracy)
        # The search forgets its start, which may be the better of the two.
        if given and given.violation <= run.tol and given.objective <= search.objective():
            given = None
            yield from settle(problem, start, arguments_at(start), run)
        yield from settle(problem, search.point(), search.arguments(), run)


def _multiplier_steps(problem: Problem, start: Iterate, run: Run) -> Iterates:
    step = PlainStep(problem, start)
    hard = [k for k, term in enumerate(problem.composite) if term.function.rho == math.inf]
    balance, stiffness = Balance(step, False, 0.0), natural_stiffness(problem, start.x, problem.hard_terms)
    balance.hold({k: FIRST_STIFFNESS * own for k, own in zip(hard, stiffness, strict=True)})
    iterations, last = 0, math.inf
    while True:
        worst = 0.0
        for _ in range(max(SHORTEST_EPOCH, int(EPOCH * iterations))):
            before = step.point()[1]
            iterations += step.advance(1)
            x, multipliers = step.point()
            moves = (norm(multipliers[k] - before[k]) / step.duals[k].sigma for k in hard)
            sizes = (norm(step.duals[k].affine(problem.split(x))) or 1.0 for k in hard)
            distance = max(move / size for move, size in zip(moves, sizes, strict=True))
            worst = max(worst, distance)
            yield Iterate(x, multipliers, settled=distance <= EXACT)
        factor = STIFFENING if worst > max(EXACT, PROGRESS * last) else 1.0
        balance.hold({k: factor * step.duals[k].sigma for k in hard})
        last = worst


THRESHOLDING = Engine(
    "thresholding",
    "a composite term is not weakly convex, so its own prox finds the zeros, which are then held exactly; "
    "along a chain, dynamic programming finds them",
    _cost,
    _iterate,
)
