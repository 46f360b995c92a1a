"""Composite terms that penalise or order differences along chains: they join the direct term, whose prox is
exact. MCP and its like are reweighted (Zou and Li's local linear approximation).

For each weighting a squared distance then takes one prox, and another loss of each entry one bisection.
Beside an intercept it takes a few proxes. Any other loss takes prox-gradient steps.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from vsmodel.arrays import Array, Shape, flat, highest, inner, magnitude, ratio
from vsmodel.atoms import kinks
from vsmodel.atoms.chain_levels import Levels
from vsmodel.atoms.chain_limits import Limited
from vsmodel.atoms.chains import Chained
from vsmodel.atoms.links import Links, lay_out, links_of
from vsmodel.atoms.separable import Separable
from vsmodel.problem.costs import gradient_work
from vsmodel.problem.problem import Problem, Term
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.held import Held, short_blocks
from vsmodel.solvers.auto.profile import Profile
from vsmodel.solvers.auto.prox_gradient import PROX_GRADIENT
from vsmodel.solvers.auto.single_prox import SINGLE_PROX
from vsmodel.solvers.protocol import Iterate, Iterates, Run
from vsmodel.solvers.steps.momentum import Momentum

# The usual number of weightings, and of steps for an entrywise loss and for any other.
WEIGHTINGS, ENTRYWISE_STEPS, COUPLED_STEPS = 20, 30, 150
# A bisection costs about so many gradients, and one short unknown takes so many proxes.
BISECTION, TRIALS = 25, 6
# A weighting is not worth a certificate while it moves x by more than this share of the first one's move.
MOVING = 1e-3

Chains = dict[int, Chained]


def _chained(direct: Separable, terms: list[Links], shape: Shape) -> Chained | None:
    """The sum of the terms and of the direct one, if they form chains."""
    size = math.prod(shape)
    if not (kinks.has_tangent(direct) and (laid := lay_out(terms, size))):
        return None
    own = direct.rearranged(lambda values: flat(values, shape))
    if all(term.has_kink for term in terms) and (chain := Chained(own, *laid, size)).is_valid:
        return chain
    has_only_limits = direct.is_constraint and all(term.function.is_constraint for term in terms)
    return chain if has_only_limits and (chain := Limited(own, *laid, size)).is_valid else None


def _chains(problem: Problem) -> Chains:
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
        chain = _chained(direct, terms, problem.blocks[i].shape) if direct else None
        if chain is None:
            return {}
        chains[i] = chain
    return chains


def _as_direct(problem: Problem, chains: Chains) -> Problem | None:
    functions = [chains.get(i, block.direct) for i, block in enumerate(problem.blocks)]
    has_prox = all(chain.has_prox for chain in chains.values())
    return replace(problem.with_direct(functions), composite=[]) if has_prox else None


def _held(direct: Problem) -> Held | None:
    """If there are short unknowns without a direct term, and one prox gives the others."""
    short = short_blocks(direct)
    if not short or any(direct.blocks[i].direct for i in short):
        return None
    return held if SINGLE_PROX.cost((held := Held(direct)).inner, False) else None


def _has_levels(problem: Problem) -> bool:
    is_alone = len(problem.blocks) == 1 and problem.remembered(_chains)[0].has_levels
    return is_alone and all(term.is_entrywise and term.is_convex for term in problem.smooth)


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if not (problem.composite and (chains := problem.remembered(_chains))):
        return None
    direct = _as_direct(problem, chains)
    weightings = WEIGHTINGS if any(chain.is_reweighted for chain in chains.values()) else 1
    if direct and (cost := SINGLE_PROX.cost(direct, measured)):
        return cost._replace(steps=weightings)
    if direct and (held := _held(direct)) and (cost := SINGLE_PROX.cost(held.inner, measured)):
        return Cost(cost.step * TRIALS * math.sqrt(held.places.size), weightings)
    if _has_levels(problem):
        return Cost(BISECTION * gradient_work(problem), math.sqrt(weightings))
    cost = PROX_GRADIENT.cost(direct, measured) if direct else None
    is_entrywise = all(term.is_entrywise for term in problem.smooth)
    return cost and cost._replace(steps=ENTRYWISE_STEPS if is_entrywise else COUPLED_STEPS)


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    chains, point = {i: copy.copy(chain) for i, chain in problem.remembered(_chains).items()}, start
    for chain in chains.values():
        chain.expired = run.expired
    try:
        with closing(_points(problem, chains, start, run)) as points:
            for point in points:
                yield point
    except TimeoutError:
        yield replace(point, check=False, known=None)


def _points(problem: Problem, chains: Chains, start: Iterate, run: Run) -> Iterates:
    direct = _as_direct(problem, chains)

    def touch(x: Array) -> bool:
        """Returns whether any penalty bends."""
        for i, chain in chains.items():
            if chain.is_reweighted:
                chain.touch(x[problem.blocks[i].place])
        return any(chain.is_reweighted for chain in chains.values())

    def by_prox() -> Iterate:
        assert direct is not None
        return Iterate(next(SINGLE_PROX.iterate(direct, start, run)).x, _multipliers(problem, chains))

    if direct and SINGLE_PROX.cost(direct, True):
        yield from _reweighted(by_prox, touch, start.x)
        return
    x, minimise = start.x, partial(_by_levels, problem, chains) if _has_levels(problem) else None
    if direct and (held := _held(direct)):
        profile = Profile(held, x, lambda: next(SINGLE_PROX.iterate(held.inner, start, run)).x, run.expired)
        minimise = partial(_by_profile, problem, chains, profile)
    for point in _reweighted(minimise, touch, x) if minimise else ():
        yield point
        x = point.x
    # Bisection finds nothing where a loss has a domain that no bound states, and stops short of an exact fit.
    if direct is None:
        return
    touch(x)
    with closing(PROX_GRADIENT.iterate(direct, Iterate(x, []), run)) as steps:
        for point in steps:
            yield replace(point, multipliers=_multipliers(problem, chains))
            touch(point.x)


def _reweighted(minimise: Callable[[], Iterate | None], touch: Callable[[Array], bool], x: Array) -> Iterates:
    first, bends, ahead, momentum = 0.0, touch(x), x, Momentum()
    while point := minimise():
        step = point.x - x if bends else np.zeros(1)
        move, x = max(step.max(), -step.min()), point.x
        first = first or move
        yield replace(point, check=True if not move else False if move > MOVING * first else None)
        if not (move > 0 or momentum.streak):
            return
        # The last jumps creep, each by a share of its last move, so the tangents are laid ahead of x.
        momentum.advance(inner(ahead - x, step) if move else 1.0)
        touch(ahead := x + momentum.weight * step)


def _by_profile(problem: Problem, chains: Chains, profile: Profile) -> Iterate | None:
    x = profile.minimiser()
    return Iterate(x, _multipliers(problem, chains))


def _by_levels(problem: Problem, chains: Chains) -> Iterate | None:
    maps = [(term.affine, term.affine.parts[0].diagonal) for term in problem.smooth if term.affine]
    places = [ratio(affine.offset, gain) for affine, gain in maps if gain is not None]
    reach = max(highest(magnitude(own)) for own in (*places, chains[0].own.place)) or 1.0
    found = Levels(chains[0], lambda x: problem.smooth_gradient(x)[1]).minimiser(reach)
    return found and Iterate(found[0], _multipliers(problem, chains, found[1]))


def _multipliers(problem: Problem, chains: Chains, totals: Array | None = None) -> list[Array]:
    pending = {i: zip(chain.terms, chain.multipliers(totals), strict=True) for i, chain in chains.items()}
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
