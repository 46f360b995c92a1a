"""Reads the smooth terms as a loss of some entries of one matrix, with biases and ridges."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, collapse, flat, highest, is_number, lowest, spread, varies
from vsmodel.atoms.base import Proximable
from vsmodel.operators.algebra import Scale, chain
from vsmodel.operators.base import Operator, Pick
from vsmodel.operators.sampling import Entries
from vsmodel.operators.selection import Index
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import SmoothTerm


class Loss(NamedTuple):
    """A function of each entry. `steepest` bounds its curvature."""

    value: Callable[[Array], float]
    derivative: Callable[[Array], Array]
    curvature: Callable[[Array], Array]
    steepest: Numbers


class Sample(NamedTuple):
    """loss(gain * X[entries] + biases + offset) + ridge * sum_squares(X) / 2 + penalty(svals(X)).

    X is the unknown number `block`, and the entries are sorted by row.
    """

    block: int
    penalty: Proximable
    entries: Entries
    gain: Numbers
    offset: Numbers
    biases: dict[int, Operator]
    loss: Loss
    ridge: float


def find_sample(problem: Problem) -> Sample | None:
    spectral = [i for i, block in enumerate(problem.blocks) if not block.entrywise]
    if len(spectral) != 1 or problem.composite or problem.linear is not None:
        return None
    i, block = spectral[0], problem.blocks[spectral[0]]
    penalty = block.direct and block.direct.of_singular_values
    if not (block.direct and penalty and block.direct.tracking(spread(0.0, block.shape))):
        return None
    ridges = [term for term in problem.smooth if _is_ridge(term, i)]
    losses = [term for term in problem.smooth if term not in ridges]
    if len(losses) != 1 or not (affine := losses[0].affine) or len(affine.parts) < len(problem.blocks):
        return None
    found = {k: part.picks(Pick.every_entry(part.in_shape)) or [] for k, part in affine.parts.items()}
    if any(len(picks) != 1 for picks in found.values()):
        return None
    term, picks = losses[0], {k: own[0] for k, own in found.items()}
    is_read = {k: spread((pick.gain != 0) & (term.weight != 0), affine.shape) for k, pick in picks.items()}
    kept = np.flatnonzero(is_read[i])
    if not kept.size or any(np.any(own > is_read[i]) for k, own in is_read.items() if k != i):
        return None
    if np.any(np.diff(places := flat(picks[i].positions, affine.shape)[kept]) < 0):
        order = np.argsort(places, kind="stable")
        kept, places = kept[order], places[order]

    def taken(values: Numbers) -> Numbers:
        return collapse(flat(values, affine.shape)[kept]) if varies(values) else values

    biases = {}
    for k, pick in ((k, pick) for k, pick in picks.items() if k != i):
        index = Index((flat(pick.positions, affine.shape)[kept],), (problem.blocks[k].size,), kept.shape)
        biases[k] = chain(index, Scale(taken(pick.gain), kept.shape))
    loss = _loss_at(term, kept, taken(term.steepest))
    if loss is None or (biases and not 0 < lowest(loss.steepest) <= highest(loss.steepest) < math.inf):
        return None
    ridge = sum(float(own[1]) for term in ridges if (own := term.squared_distance) and own[0] == i)
    entries = Entries(*np.divmod(places, block.shape[1]), block.shape)
    return Sample(i, penalty, entries, taken(picks[i].gain), taken(affine.offset), biases, loss, ridge)


def _is_ridge(term: SmoothTerm, matrix: int) -> bool:
    """On the matrix it must be the same for all entries, and centred on zero."""
    if not ((found := term.squared_distance) and term.affine):
        return False
    return (
        term.is_entrywise if found[0] != matrix else not varies(found[1]) and is_number(term.affine.offset, 0)
    )


def _loss_at(term: SmoothTerm, kept: Array, steepest: Numbers) -> Loss | None:
    """Of the entries at those flat positions of the term's argument."""
    assert term.affine is not None
    shape = term.affine.shape
    if term.function and not term.function.bounded:
        atom = term.function.take(kept, shape)
        return Loss(atom.value, atom.derivative, atom.curvature, steepest)
    if not (term.is_convex and highest(steepest) < math.inf):
        return None
    # A formula may hold arrays of its own, so it reads an argument of its own shape.
    argument = np.array(spread(term.affine.offset, shape), float, order="C")

    def whole(z: Array) -> Array:
        argument.put(kept, z)
        return argument

    return Loss(
        lambda z: term.loss(whole(z)),
        lambda z: flat(term.slope(whole(z)), shape)[kept],
        lambda z: flat(term.loss_curvature(whole(z)), shape)[kept],
        steepest,
    )
