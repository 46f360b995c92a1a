"""Composite terms that penalise or order differences along chains: they join the direct term, whose prox is
exact. MCP and its like are reweighted (Zou and Li's local linear approximation).

A squared distance then takes one prox for each weighting, and any other loss takes prox-gradient steps.
"""

from __future__ import annotations

import copy
import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from vsmodel.arrays import Array
from vsmodel.atoms.chains import Chained, chained
from vsmodel.atoms.links import Links, links_of
from vsmodel.problem.problem import Problem, Term
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.prox_gradient import PROX_GRADIENT
from vsmodel.solvers.auto.single_prox import SINGLE_PROX
from vsmodel.solvers.protocol import Iterate, Iterates, Run

# The usual number of weightings, and of steps for an entrywise loss and for any other.
WEIGHTINGS, ENTRYWISE_STEPS, COUPLED_STEPS = 20, 30, 150
# A weighting is not worth a certificate while it moves x by more than this share of the first one's move.
MOVING = 1e-3


def _chains(problem: Problem) -> dict[int, Chained]:
    """By block. There are none unless they take in every composite term."""
    by_block: dict[int, list[Links]] = {}
    for term in problem.composite:
        only, function = term.affine.only_part(), term.function.entrywise
        links = links_of(function, only[1], term.affine.offset) if only and function else None
        if only is None or links is None:
            return {}
        by_block.setdefault(only[0], []).append(links)
    chains = {}
    for i, terms in by_block.items():
        direct = problem.blocks[i].entrywise
        chain = chained(direct, terms, problem.blocks[i].shape) if direct else None
        if chain is None:
            return {}
        chains[i] = chain
    return chains


def _as_direct(problem: Problem, chains: dict[int, Chained]) -> Problem:
    functions = [chains.get(i, block.direct) for i, block in enumerate(problem.blocks)]
    return replace(problem.with_direct(functions), composite=[])


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if not (problem.composite and (chains := problem.remembered(_chains))):
        return None
    direct = _as_direct(problem, chains)
    if cost := SINGLE_PROX.cost(direct, measured):
        return cost._replace(steps=WEIGHTINGS if any(c.is_reweighted for c in chains.values()) else 1)
    cost, is_entrywise = PROX_GRADIENT.cost(direct, measured), all(t.is_entrywise for t in problem.smooth)
    return cost and cost._replace(steps=ENTRYWISE_STEPS if is_entrywise else COUPLED_STEPS)


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    chains = {i: copy.copy(chain) for i, chain in problem.remembered(_chains).items()}
    direct, x = _as_direct(problem, chains), start.x
    bending = {i: chain for i, chain in chains.items() if chain.is_reweighted}

    def touch(x: Array) -> None:
        for i, chain in bending.items():
            chain.touch(x[problem.blocks[i].place])

    touch(x)
    if not SINGLE_PROX.cost(direct, True):
        with closing(PROX_GRADIENT.iterate(direct, Iterate(x, []), run)) as steps:
            for point in steps:
                yield replace(point, multipliers=_multipliers(problem, chains))
                touch(point.x)
        return
    first = 0.0
    while True:
        before, x = x, next(SINGLE_PROX.iterate(direct, start, run)).x
        move = float(np.max(np.abs(x - before))) if bending else 0.0
        first = first or move
        check = True if not move else False if move > MOVING * first else None
        yield Iterate(x, _multipliers(problem, chains), check=check)
        if not move > 0:
            return
        touch(x)


def _multipliers(problem: Problem, chains: dict[int, Chained]) -> list[Array]:
    pending = {i: zip(chain.terms, chain.multipliers(), strict=True) for i, chain in chains.items()}
    multipliers = []
    for term in problem.composite:
        (i,) = term.affine.parts
        links, own = next(pending[i])
        if own.size < term.affine.size:
            whole = _idle_slopes(term)
            whole[links.rows], own = own, whole
        multipliers.append(own.reshape(term.affine.shape))
    return multipliers


def _idle_slopes(term: Term) -> Array:
    """A subgradient for each row as if it did not depend on x, laid flat."""
    function, slopes = term.function.entrywise, np.zeros(term.affine.shape)
    assert function is not None
    offset = np.asarray(term.affine.offset)
    slopes[...] = np.where(function.curvature(offset) < math.inf, function.derivative(offset), 0.0)
    return slopes.ravel()


CHAINS = Engine(
    "chain prox",
    "the composite terms act on differences along a chain, which has an exact prox in linear time",
    _cost,
    _iterate,
    compiled=True,
)
