"""Solves the problem with a convex stand-in for each hard term, which keeps the zeros that the search found.

Differences that are zero tie their entries together, so that those come out exactly equal.
"""

from __future__ import annotations

from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from vsmodel.arrays import Array, Shape, is_present, rms
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.ties import Tied, can_tie
from vsmodel.operators.edges import Edges
from vsmodel.problem.problem import Problem, Term
from vsmodel.solvers.auto.thresholding.search import edges_by_term
from vsmodel.solvers.certificate.residual import Certificate, certify
from vsmodel.solvers.protocol import Iterate, Iterates, Run

# A stand-in is renewed once its own residual is this share of the problem's.
SOLVED_ENOUGH = 0.1
MOST_RENEWALS = 500
# Unless the inner engine asks, its point is certified when the iterations have grown by this factor.
CHECKS = 1.2
# A multiplier is made a subgradient by a prox that moves the argument by this share of its size.
SHORT_STEP = 1e-7


class _Local:
    """The problem with the stand-ins, and the way back from its multipliers."""

    def __init__(self, whole: Problem, models: dict[Term, Proximable]) -> None:
        self.whole, edges = whole, whole.remembered(edges_by_term)
        pinned = {
            term: pins for term in models if term in edges and (pins := _pins(models[term], term)) is not None
        }
        self.ties: dict[int, tuple[Tied, dict[Term, Array]]] = {}
        for i, block in enumerate(whole.blocks):
            rows = {
                t: np.flatnonzero(own & (edges[t].gain != 0))
                for t, own in pinned.items()
                if i in t.affine.parts
            }
            if rows and block.entrywise and can_tie(block.entrywise):
                chosen = zip(*([values[own] for values in edges[t]] for t, own in rows.items()), strict=True)
                tied = Tied(block.entrywise, block.shape, Edges(*map(np.concatenate, chosen)))
                self.ties |= {i: (tied, rows)} if tied.has_room else {}
        self.kept = [t for t in whole.composite if not any(t in rows for _, rows in self.ties.values())]
        blocks = list(whole.blocks)
        for i, (tied, _) in self.ties.items():
            blocks[i] = replace(
                blocks[i], direct=tied, terms=[Term(tied, whole.identities[i], "", "ties", None)]
            )
        terms = {t: replace(t, function=models.get(t, t.function)) for t in whole.composite}
        self.untied = replace(whole, composite=list(terms.values()))
        self.problem = replace(whole, blocks=blocks, composite=[terms[t] for t in self.kept])

    def entered(self, point: Iterate) -> Iterate:
        given, multipliers = dict(zip(self.whole.composite, point.multipliers, strict=True)), []
        x = self.problem.project(point.x)
        for term, own in zip(self.kept, self.problem.composite, strict=True):
            multiplier = given[term]
            if own.function is not term.function:
                z = own.affine(self.problem.split(x))
                z = own.function.prox(z, 1e-300)
                force = rms(multiplier) + own.function.slope * (1 + rms(z))
                step = SHORT_STEP * (rms(z) or 1.0) / (force or 1.0)
                shifted = z + step * multiplier
                multiplier = own.function.subgradient(shifted, own.function.prox(shifted, step), step)
            multipliers.append(multiplier)
        return Iterate(x, multipliers)

    def left(self, point: Iterate, certified: bool) -> tuple[Iterate, Certificate | None]:
        """Only a point that is `certified`, with the stand-ins, gets multipliers for its ties."""
        multipliers = dict(zip(self.kept, point.multipliers, strict=True))
        own = certify(self.problem, point.x, point.multipliers, point.known) if certified else None
        for i, (tied, rows) in self.ties.items() if own else ():
            assert own is not None
            flows = tied.multipliers(*(self.whole.split(a)[i] for a in (point.x, own.gradient, own.forces)))
            for term, chosen in rows.items():
                multipliers[term] = np.zeros(term.affine.shape)
                multipliers[term].put(chosen, flows[: chosen.size])
                flows = flows[chosen.size :]
        found = [multipliers.get(t, np.broadcast_to(0.0, t.affine.shape)) for t in self.whole.composite]
        # Only along its ties does an entry without data feel a force to be measured against.
        own = certify(self.untied, point.x, found) if own and self.ties else own
        return Iterate(point.x, found, point.steps, check=certified, settled=False), own


def _pins(model: Proximable, term: Term) -> Array | None:
    """Which rows the stand-in holds at zero, if that is all it does."""
    scalar = model.innermost.entrywise
    if scalar is None or (not scalar.is_constraint and is_present(scalar.weight)):
        return None
    return np.ravel(_pinned(model, term.affine.shape))


def _pinned(model: Proximable, shape: Shape) -> Array:
    return model.prox(np.ones(shape), 1e-300) == 0


def settle(problem: Problem, start: Iterate, arguments: dict[Term, Array], run: Run) -> Iterates:
    """`arguments` are where the stand-ins first touch their terms. It ends when nothing is left to gain."""
    point: Iterate | None = start
    for _ in range(MOST_RENEWALS):
        assert point is not None
        models = {term: model for term, z in arguments.items() if (model := term.function.majoriser(z))}
        if not (point := (yield from _solve(problem, models, point, run))):
            return
        parts = problem.split(point.x)
        arguments = {term: model.prox(term.argument(parts), 1e-300) for term, model in models.items()}


def _solve(
    problem: Problem, models: dict[Term, Proximable], start: Iterate, run: Run
) -> Generator[Iterate, Certificate | None, Iterate | None]:
    """Returns the point at which the stand-ins are to be renewed, if that comes."""
    assert run.delegate is not None
    local, inner_run = _Local(problem, models), replace(run, warm=True, cache={})
    is_reweighted = any(_pins(model, term) is None for term, model in models.items())
    reached = first = replace(local.entered(start), check=True)
    count, due = 0, 0.0
    with closing(run.delegate(local.problem, first, inner_run)) as steps, suppress(StopIteration):
        while True:
            count += reached.steps
            point, own = local.left(reached, count >= due if reached.check is None else reached.check)
            if own:
                due, point.settled = CHECKS * count, reached.settled and _holds(problem, models, point.x)
            outer = yield point
            if own and outer and is_reweighted and own.residual <= SOLVED_ENOUGH * outer.residual:
                return point
            inner_run.stride = run.stride
            reached = steps.send(None if reached is first else own)
    return None


def _holds(problem: Problem, models: dict[Term, Proximable], x: Array) -> bool:
    """Whether what the stand-ins pin is zero by the measure of the objective and the reports."""
    parts = problem.split(x)
    for term, model in models.items():
        z = term.argument(parts)
        if model.innermost.bounded and np.any(z[_pinned(model, z.shape)]):
            return False
    return True
