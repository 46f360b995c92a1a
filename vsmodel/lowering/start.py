"""The starting point: the user's, zero, or seeded random values where zero is a trap."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

import numpy as np

from vsmodel.analysis.model import CheckedModel
from vsmodel.arrays import Array, flat, highest, magnitude, rms
from vsmodel.errors import fault
from vsmodel.problem.problem import Block, Problem
from vsmodel.problem.tape import SmoothTerm


def starting_point(model: CheckedModel, problem: Problem, given: Mapping[str, Array], seed: int) -> Array:
    x = np.zeros(problem.size)
    parts = problem.split(x)
    open_blocks = []
    for i, block in enumerate(problem.blocks):
        if block.name in given:
            parts[i][...] = given[block.name]
        else:
            open_blocks.append(i)
    open_blocks = [i for i in open_blocks if not _placed_by_term(problem.blocks[i], parts[i], (seed, i))]
    if all(term.is_quadratic for term in problem.smooth) and problem.has_convex_loss:
        return _settled(problem, x, open_blocks)
    generator = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        if trapped := _trapped_blocks(problem, x, open_blocks, generator):
            _randomise(problem, x, trapped, generator)
        return _inside_domain(
            model, problem, x, [i for i in open_blocks if i not in trapped], open_blocks, generator
        )


def _placed_by_term(block: Block, part: Array, seed: tuple[int, int]) -> bool:
    """Starts a block for which zero is no place: at random on a set around it, or inside a domain."""
    if block.direct and block.direct.innermost.surrounds_zero:
        values = np.random.default_rng(seed).standard_normal(block.shape)
        is_signed = np.any(block.direct.prox(-np.ones(block.shape), 1e-300) < 0)
        part[...] = block.direct.prox(values if is_signed else np.abs(values), 1e-300)
        return True
    if (scalar := block.entrywise) and scalar.atom.interior:
        inside = (scalar.atom.interior / block.size - scalar.shift) / scalar.scale
        part[...] = np.clip(inside, scalar.lower, scalar.upper)
        return True
    return False


def _settled(problem: Problem, x: Array, open_blocks: list[int]) -> Array:
    """With the blocks that the user left open moved inside their constraints."""
    for i in open_blocks:
        block = problem.blocks[i]
        if block.direct and (block.direct.bounded or x[block.place].any()):
            x[block.place] = np.ravel(block.direct.prox(x[block.place].reshape(block.shape), 1e-300))
    return x


def _trapped_blocks(
    problem: Problem, x: Array, open_blocks: list[int], generator: np.random.Generator
) -> list[int]:
    """Both sides of a matrix product, and whatever feels no gradient even once the other blocks have
    moved.
    """
    suspects = [term for term in problem.smooth if not (term.is_convex or problem.has_convex_loss)]
    trapped: set[int] = set()
    for term in suspects:
        for step in term.steps:
            if step.is_product and step.blocks <= set(open_blocks):
                trapped |= step.blocks
    still = {i for term in suspects for i in term.blocks if i in open_blocks} - trapped
    probe = x.copy()
    for _ in range(2 if still else 0):
        gradients = problem.split(
            problem.smooth_gradient(probe, [t for t in problem.smooth if t.blocks & still])[1]
        )
        still = {i for i in still if not np.any(gradients[i])}
        for i in set(range(len(problem.blocks))) - still:
            probe[problem.blocks[i].place] += 1e-3 * generator.random(problem.blocks[i].size)
    return sorted(trapped | still)


def _randomise(problem: Problem, x: Array, blocks: list[int], generator: np.random.Generator) -> None:
    """Scaled so that the products they form are about as large as the data they are compared with."""
    noise = np.zeros(problem.size)
    for block in (problem.blocks[i] for i in blocks):
        values = generator.standard_normal(block.shape)
        signed = not block.direct or np.any(block.direct.prox(-np.ones(block.shape), 1e-300) < 0)
        noise[block.place] = np.ravel(values if signed else np.abs(values))
    fits = [term for term in problem.smooth if term.blocks & set(blocks) and _is_fit(term)]
    x += (_matching_scale(problem, fits[0], x, noise) if fits else 1.0) * noise


def _is_fit(term: SmoothTerm) -> bool:
    return term.steps[-1].holds_squares or bool(term.outer and not term.affine)


def _held_squares(problem: Problem, term: SmoothTerm, x: Array) -> tuple[float, float]:
    """Of the product and of the data. Affine factors give them without a pass over the data."""
    last, parts = term.steps[-1], problem.split(x)
    if all(k in term.maps for k in last.operands):
        return last.sizes([term.maps[k](parts) for k in last.operands])
    return last.sizes(term.at(parts).inputs)


def _matching_scale(problem: Problem, term: SmoothTerm, x: Array, noise: Array) -> float:
    if term.steps[-1].holds_squares:
        data, origin = math.sqrt(_held_squares(problem, term, x)[1]), None
    else:
        data = rms(origin := term.at(problem.split(x)).argument)
    target, scale = data or 1.0, 1.0
    for _ in range(8):
        if origin is None:
            change = math.sqrt(_held_squares(problem, term, x + scale * noise)[0])
        else:
            change = rms(term.at(problem.split(x + scale * noise)).argument - origin)
        if 0.7 * target < change < 1.1 * target:
            return scale
        scale *= math.sqrt(0.9 * target / change) if 0 < change < math.inf else 0.1
    # Saturating functions never reach the target.
    return scale if 0.1 * target < change < 10 * target and scale < 1 else min(scale, 1.0)


def _inside_domain(
    model: CheckedModel,
    problem: Problem,
    x: Array,
    movable: list[int],
    open_blocks: list[int],
    generator: np.random.Generator,
) -> Array:
    definite = {
        i for term in problem.smooth for step in term.steps if step.needs_definite for i in step.blocks
    }
    fillings = (0.0, 1.0, 0.5, 1e-3, -1.0, None, 1e3, 1e-9) if movable else (0.0,)
    # Equal matrices would cancel in log_det(S - L), so each in turn is the largest.
    for filling, largest in itertools.product(fillings, sorted(definite) or [-1]):
        for i, block in ((i, problem.blocks[i]) for i in movable):
            x[block.place] = generator.random(block.size) if filling is None else filling
            if i in definite and len(block.shape) >= 2 and block.shape[-2] == block.shape[-1]:
                x[block.place] *= flat(np.eye(block.shape[-1]), block.shape)
                x[block.place] /= 1 if i == largest else 2 * len(definite)
        _settled(problem, x, open_blocks)
        term = next((term for term in problem.smooth if not _is_finite(problem, term, x)), None)
        if term is None:
            return x
    assert term is not None
    variable = [*model.variables, *model.bounds][min(term.blocks)]
    message = f"`{term.text}` or its gradient is NaN or infinite at the start"
    raise fault(message, f"give `{variable.name}` an `init` at which it is finite", variable.span)


def _is_finite(problem: Problem, term: SmoothTerm, x: Array) -> bool:
    if term.steps[-1].holds_squares and all(k in term.maps for k in term.steps[-1].operands):
        return math.isfinite(highest(magnitude(term.weight)) * sum(_held_squares(problem, term, x)))
    trace = term.at(problem.split(x))
    slope = trace.slope if term.affine else problem.smooth_gradient(x, [term])[1]
    return math.isfinite(trace.value) and bool(np.isfinite(slope).all())
