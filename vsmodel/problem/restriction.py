"""A problem in some of its entries, the others being held where they are."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, flat, spread, varies
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.calculus import Succession
from vsmodel.atoms.group_penalty import GroupPenalty
from vsmodel.atoms.lifts import Grouped, Groups
from vsmodel.atoms.separable import Separable
from vsmodel.operators.affine import Affine
from vsmodel.operators.algebra import chain
from vsmodel.operators.base import along_axis, scale_rows
from vsmodel.operators.matrix import Matrix
from vsmodel.operators.selection import Reshape
from vsmodel.problem.design import Columns
from vsmodel.problem.problem import Block, Problem
from vsmodel.problem.tape_steps import AffineStep


def has_columns(problem: Problem) -> bool:
    """Whether `restricted` applies: direct terms on entries or groups, and losses of a design matrix."""
    return not problem.composite and problem.design is not None and problem.sparsity_penalty is not None


def restricted(problem: Problem, x: Array, entries: Array) -> Problem:
    """Its one block holds `entries`, and its objective there is the whole problem's.

    They are in ascending order, and hold all that is not zero of their groups.
    """
    penalty = problem.sparsity_penalty
    assert penalty is not None
    held = x.copy()
    held[entries] = 0.0
    smooth = []
    for k, term in enumerate(problem.smooth):
        shape, operator = term.maps[0].shape, Matrix(_columns_of(problem, k, entries))
        operators = [operator] + [Reshape(operator.out_shape, shape)] * (operator.out_shape != shape)
        affine = Affine({0: chain(*operators)}, spread(term.maps[0](problem.split(held)), shape), shape)
        only = frozenset([0])
        later = [replace(step, blocks=only) for step in term.steps[1:]]
        smooth.append(replace(term, steps=[AffineStep((), shape, only, affine), *later]))
    direct = _as_direct(penalty.take(entries, x.shape))
    block = Block("", entries.shape, slice(0, entries.size), direct)
    part = Problem([block], smooth, [], None if problem.linear is None else problem.linear[entries])
    part.constant = (
        problem.constant + problem.smooth_value(held, []) + penalty.value(x) - direct.value(x[entries])
    )
    return part


def _as_direct(penalty: Separable | GroupPenalty) -> Proximable:
    if isinstance(penalty, Separable):
        return penalty
    groups = Grouped(penalty.radial, Groups(penalty.member.shape, labels=penalty.member))
    return Succession(penalty.entries, groups) if penalty.has_entry_terms else groups


def _columns_of(problem: Problem, k: int, entries: Array) -> DenseOrSparse:
    """Of a smooth term's map, on flattened arrays."""
    design, affine = problem.design, problem.smooth[k].maps[0]
    assert design is not None
    if k not in design.terms:
        edges = [0, *(block.place.stop for block in problem.blocks)]
        return Columns(affine.parts, affine.shape, edges).at(entries)
    term = design.terms[k]
    if design.positions is None:
        return term.at(entries)
    is_wanted = np.zeros(problem.size, bool)
    is_wanted[entries] = True
    lines = np.flatnonzero(design.any_in_line(is_wanted))
    positions = design.positions[:, lines] if term.axis else design.positions[:, lines].T
    order = np.argsort(positions, axis=None)
    matrix = along_axis(term.at(lines), positions.shape, term.axis)[
        :, order[is_wanted[positions.flat[order]]]
    ]
    return scale_rows(flat(term.gain, term.shape), matrix) if varies(term.gain) else matrix
