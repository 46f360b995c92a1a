"""Builds the Problem, giving each block the nonsmooth terms whose sum has a prox."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from vsmodel.analysis.affine import affine_of
from vsmodel.analysis.constraints import require_room
from vsmodel.analysis.model import CheckedModel
from vsmodel.analysis.pairs import holds_pair
from vsmodel.analysis.terms import SmoothPart
from vsmodel.arrays import spread, weighted_sum
from vsmodel.atoms import calculus
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.sets.symmetric import Symmetric, mirrored
from vsmodel.errors import fault, located
from vsmodel.lowering.limits import drop_residues
from vsmodel.lowering.products import without_large_product
from vsmodel.lowering.simplices import join_simplices
from vsmodel.lowering.smooth import smooth_term
from vsmodel.lowering.squares import as_square
from vsmodel.lowering.symmetry import declared_symmetries, drop_implied_cones, symmetric_block
from vsmodel.problem.problem import Block, Problem, Term


def lower(model: CheckedModel) -> Problem:
    blocks, position = [], 0
    for variable in (*model.variables, *model.bounds):
        blocks.append(Block(variable.name, variable.shape, slice(position, position + variable.size)))
        position += variable.size
    with np.errstate(all="ignore"):
        problem = Problem(
            blocks,
            [smooth_term(without_large_product(as_square(part))) for part in model.terms.smooth],
            [],
            None,
            model.terms.constant,
        )
        for part in model.terms.linear:
            _add_linear(problem, part)
        terms = _atom_terms(model)
        drop_residues(problem, terms)
        drop_implied_cones(problem, terms)
        for atom, term in zip(model.terms.atoms, terms, strict=True):
            atom.function = term.function
        _place_atoms(problem, terms + declared_symmetries(model, problem))
        join_simplices(problem)
    return problem


def _add_linear(problem: Problem, part: SmoothPart) -> None:
    if problem.linear is None:
        problem.linear = np.zeros(problem.size)
    affine = affine_of(part.node)
    affine.add_adjoint(spread(part.weight, affine.shape), problem.split(problem.linear))
    problem.constant += weighted_sum(part.weight, spread(affine.offset, affine.shape))


def _atom_terms(model: CheckedModel) -> list[Term]:
    terms = []
    seen: Counter[str] = Counter()
    for part in model.terms.atoms:
        text = part.span.text if part.span else "term"
        if bound := model.bound_held_by(part):
            text = f"{bound.name} bounds {text}"
        seen[text] += 1
        key = text if seen[text] == 1 else f"{text} ({seen[text]})"
        terms.append(
            Term(
                part.function, affine_of(part.argument), part.role, key, part.span, holds_pair(part.argument)
            )
        )
    return terms


def _place_atoms(problem: Problem, terms: list[Term]) -> None:
    direct: dict[Term, tuple[Block, Proximable]] = {}
    symmetries = {term: i for term in terms if (i := symmetric_block(term)) is not None}
    terms = [term for term in terms if term not in symmetries]
    for term in terms:
        if only := term.affine.only_part():
            function = calculus.through(term.function, only[1], term.affine.offset)
            if function and only[0] in symmetries.values():
                function = mirrored(function, problem.blocks[only[0]].shape)
            if function is not None:
                direct[term] = problem.blocks[only[0]], function
    placed = set()
    for term, (block, function) in sorted(direct.items(), key=lambda item: _priority(item[1][1])):
        total = function if block.direct is None else calculus.added(block.direct, function)
        if total is not None:
            with located(term.span):
                require_room(total)
            block.direct = total
            block.terms.append(term)
            placed.add(term)
    for term, i in symmetries.items():
        block = problem.blocks[i]
        block.direct = block.direct if block.direct and block.direct.on_symmetric else _symmetric(block, term)
        block.terms.append(term)
    problem.composite = [term for term in terms if term not in placed]


def _symmetric(block: Block, term: Term) -> Symmetric:
    """A sum of terms that were mirrored one by one may have to be mirrored again."""
    inner = block.direct and mirrored(block.direct, block.shape)
    if block.direct and not inner:
        raise fault(f"the terms on `{block.name}` have no prox on a symmetric unknown", None, term.span)
    return Symmetric(inner)


def _priority(function: Proximable) -> int:
    """What cannot be smoothed goes first. Then bounds, so that they hold exactly; then entrywise zeros."""
    if function.rho == math.inf:
        return -1 if function.surrounds_zero else 0
    if function.separable:
        return 1 if function.is_constraint else 2
    return 3
