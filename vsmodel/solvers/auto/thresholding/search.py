"""Finds which entries, groups or singular values vanish: primal-dual steps on the nonconvex terms themselves,
under ever stiffer envelopes (Strekalovskiy and Cremers, 2014).

Jumps along one axis are split off as whole chains, whose prox is exact.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vsmodel.arrays import Array, average, highest, inner, lowest, norm, spread, varies
from vsmodel.atoms.segments import Segmented, segmented
from vsmodel.operators.edges import Edges, edges_of
from vsmodel.problem.problem import Problem, Term
from vsmodel.problem.scales import Scales, curvature_diagonal
from vsmodel.solvers.auto.primal_dual.balance import Balance
from vsmodel.solvers.auto.primal_dual.plain_step import PlainStep
from vsmodel.solvers.protocol import Iterate, Iterates, Run

# The envelopes start at this share of the stiffness of the smooth terms, and grow by this factor in an epoch.
FIRST_STIFFNESS, STIFFENING = 0.005, 1.25
# The iterations of an epoch, with an entrywise loss and with one that couples entries.
EPOCH, COUPLED_EPOCH, MOST_EPOCHS = 10, 30, 150
# An entry that no squared distance reaches gets this share of the others' weight.
LEAST_WEIGHT = 1e-13


def edges_by_term(problem: Problem) -> dict[Term, Edges]:
    """Of the terms that are not weakly convex, and read differences of one block."""
    found = {}
    for term in problem.hard_terms:
        only = term.affine.only_part()
        if only and not np.any(term.affine.offset) and (edges := edges_of(only[1])):
            found[term] = edges
    return found


def _chains_by_term(problem: Problem) -> dict[Term, Segmented]:
    found = problem.remembered(edges_by_term).items()
    chains = {term: segmented(term.function, term.affine.shape, edges) for term, edges in found}
    return {term: own for term, own in chains.items() if own}


def exact_minimiser(problem: Problem, run: Run) -> Array | None:
    """The global one, if the problem is squared distances beside jumps along chains."""
    chains = list(problem.remembered(_chains_by_term).values())
    direct, curvature = (
        problem.blocks[0].entrywise,
        spread(problem.least_curvatures[0], problem.blocks[0].shape),
    )
    is_prox = len(problem.blocks) == len(problem.composite) == len(chains) == 1 and highest(curvature) > 0
    if not (is_prox and direct and direct.is_constraint and all(t.squared_distance for t in problem.smooth)):
        return None
    (chain,), slope = chains, problem.smooth_gradient(np.zeros(problem.size))[1]
    has_springs = np.any((chain.springs > 0) & (chain.springs < math.inf))
    if varies(direct.lower) or varies(direct.upper) or np.ptp(curvature.ravel()[chain.places], axis=1).any():
        return None
    if lowest(curvature) == 0 and slope[curvature.ravel() == 0].any():
        return None
    step = 1 / np.maximum(curvature.ravel(), LEAST_WEIGHT * highest(curvature))
    chain = chain if has_springs else replace(chain, lower=float(direct.lower), upper=float(direct.upper))
    x = replace(chain, expired=run.expired).prox(-step * slope, step)
    inside = problem.project(x)
    return None if has_springs and np.any(inside[chain.places] != x[chain.places]) else inside


def natural_stiffness(problem: Problem, x: Array, terms: list[Term]) -> list[float]:
    """For each term, that at which its envelope curves as much as the smooth terms do."""
    curvatures = problem.split(curvature_diagonal(problem, [t.at(problem.split(x)) for t in problem.smooth]))
    scales, found = Scales(problem, x), []
    for term in terms:
        parts, size = term.affine.parts.items(), term.affine.typical_size(scales.parts) or 1.0
        squares = sum(average(operator.column_squares) for _, operator in parts) or 1.0
        typical = size * np.random.default_rng(0).standard_normal(term.affine.shape)
        own = abs(term.function.value(typical)) or scales.energy
        found.append(sum(average(curvatures[i]) for i, _ in parts) / squares or own / inner(typical, typical))
    return found


class Search:
    """Each `run` goes on from the last."""

    def __init__(self, problem: Problem, start: Iterate, run: Run) -> None:
        self.problem, self.chains = problem, problem.remembered(_chains_by_term)
        terms, multipliers = list(problem.composite), list(start.multipliers)
        self.hard = {term: k for k, term in enumerate(terms) if term in problem.hard_terms}
        for term, chain in self.chains.items():
            k, whole = self.hard[term], problem.identities[next(iter(term.affine.parts))]
            timed = replace(chain, expired=run.expired)
            terms[k], multipliers[k] = replace(term, function=timed, affine=whole), np.zeros(whole.shape)
        split = replace(problem, composite=terms)
        self.step = PlainStep(split, Iterate(start.x, multipliers))
        self.balance = Balance(self.step, False, 0.0)
        self.epoch = EPOCH if all(term.is_entrywise for term in problem.smooth) else COUPLED_EPOCH
        stiffness = zip(
            self.hard.values(), natural_stiffness(problem, start.x, split.hard_terms), strict=True
        )
        self.balance.hold({k: FIRST_STIFFNESS * own for k, own in stiffness})

    def run(self, accuracy: float) -> Iterates:
        """Until the arguments are that near their proxes, relatively, and those keep their zeros."""
        zeros: list[Array] = []
        for _ in range(MOST_EPOCHS):
            for _ in range(self.epoch):
                self.step.advance(1)
                yield replace(self.point(), check=False, settled=False)
            x, found = self.step.point()[0], self.arguments()
            before, zeros = zeros, [nearest == 0 for nearest in found.values()]
            pairs = ((term.affine(self.problem.split(x)), nearest) for term, nearest in found.items())
            is_near = all(norm(z - v) <= accuracy * (norm(z) + accuracy * norm(x)) for z, v in pairs)
            if is_near and before and all(map(np.array_equal, before, zeros)):
                return
            self.balance.hold({k: STIFFENING * self.step.duals[k].sigma for k in self.hard.values()})

    def point(self) -> Iterate:
        x, multipliers = self.step.point()
        pairs = zip(self.problem.composite, multipliers, strict=True)
        return Iterate(x, [spread(0.0, term.affine.shape) if term in self.chains else p for term, p in pairs])

    def arguments(self) -> dict[Term, Array]:
        """Where their proxes put them."""
        (x, multipliers), found = self.step.point(), {}
        for term, k in self.hard.items():
            dual, step = self.step.duals[k], 1 / self.step.duals[k].sigma
            nearest = dual.function.prox(dual.affine(self.problem.split(x)) + step * multipliers[k], step)
            found[term] = (
                term.affine(dict.fromkeys(term.affine.parts, nearest)) if term in self.chains else nearest
            )
        return found

    def objective(self) -> float:
        """With the arguments where their proxes put them."""
        x, rest = self.step.point()[0], [term for term in self.problem.composite if term not in self.hard]
        own = sum(term.function.value(z) for term, z in self.arguments().items())
        return own + replace(self.problem, composite=rest).objective(x)
