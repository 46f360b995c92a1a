"""Finds the grid that a problem's unknowns lie on, and the terms that are stencils over it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from vsmodel.arrays import Shape, highest, varies
from vsmodel.atoms import calculus
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.separable import Separable
from vsmodel.operators.affine import Affine
from vsmodel.operators.algebra import Scale, chain, split_number
from vsmodel.operators.base import Operator
from vsmodel.operators.stencil import NotAStencil, Stencil, add_stencils
from vsmodel.problem.problem import Block, Problem
from vsmodel.problem.tape import SmoothTerm

# An axis up to the first length always numbers channels, and one up to the second if that fits more terms.
FEW_CHANNELS, MOST_CHANNELS = 4, 64
# Shorter rows do not fill the processor's vectors for long enough, so a longer axis takes their place.
SHORTEST_ROW = 32


class Split(NamedTuple):
    """A term that is split off with a multiplier. With a stencil, its step is taken inside the kernel."""

    function: Proximable
    affine: Affine
    stencil: Stencil | None = None
    # What it stands for, if not a composite term: a smooth one, or some of the direct term of a block.
    smooth: SmoothTerm | None = None
    block: int | None = None
    # What was applied to the smooth term's argument, if anything.
    flattening: Operator | None = None


class Division(NamedTuple):
    grid: Shape
    # For each block, which of its axes each of the grid's is.
    axes: list[tuple[int, ...]]
    # The composite terms come first, in their order.
    splits: list[Split]
    # What the primal prox takes of each block's direct term.
    directs: list[Separable]

    @property
    def inside(self) -> list[Stencil]:
        return [split.stencil for split in self.splits if split.stencil]


def divide(problem: Problem) -> Division | None:
    """None unless a stencil joins neighbours, and every other term can be dealt with outside the kernel."""
    if not problem.composite or any(len(block.shape) < 2 for block in problem.blocks):
        return None
    return problem.remembered(_best_division)


def _best_division(problem: Problem) -> Division | None:
    has_steps = all(t.affine and (t.function or highest(t.steepest) < math.inf) for t in problem.smooth)
    if not (has_steps and problem.is_weakly_convex):
        return None
    splits, best = _splits(problem), None
    lengths = {
        size for block in problem.blocks for size in block.shape if FEW_CHANNELS < size <= MOST_CHANNELS
    }
    for longest in (FEW_CHANNELS, *sorted(lengths)):
        division = _on_grid(problem, splits, longest)
        if division and len(division.inside) > (len(best.inside) if best else 0):
            best = division
        if best and len(best.inside) == len(best.splits):
            break
    channels = (taps for stencil in best.inside for taps in stencil.channels) if best else ()
    return best if any(len({tap.offsets for tap in taps}) > 1 for taps in channels) else None


def is_distance(term: SmoothTerm) -> bool:
    """Whether it is a weighted squared distance, which the primal prox absorbs."""
    return term.function is not None and term.is_square and term.is_entrywise


def _splits(problem: Problem) -> list[Split]:
    splits = [Split(term.function, term.affine) for term in problem.composite]
    for term in problem.smooth:
        if term.function and term.affine and not is_distance(term):
            splits.append(_flattened(Split(term.function, term.affine, smooth=term)))
    return splits


def _flattened(split: Split) -> Split:
    """The same sum of squares behind a better conditioned operator, if that offers one."""
    term, only = split.smooth, split.affine.only_part()
    is_even = term is not None and term.is_square and not varies(term.weight)
    if not (term and term.function and is_even and only and (found := split_number(only[1])[1].flattening())):
        return split
    (transform, gains), shape = found, split.affine.shape
    flattening = chain(transform, Scale(gains, shape))
    function = replace(term.function, weight=term.function.weight / gains**2)
    return Split(function, split.affine.then(flattening), smooth=term, flattening=flattening)


def _as_written(block: Block, i: int) -> tuple[Separable, list[Split]]:
    """A direct term's entrywise part, and the others: a simplex is its bounds and a sum over channels."""
    direct, splits = Separable(), []
    for term in block.terms:
        own = calculus.through(term.function, term.affine.parts[i], term.affine.offset)
        total = own and own.entrywise and calculus.added(direct, own)
        if total and total.entrywise:
            direct = total.entrywise
        else:
            splits.append(Split(term.function, term.affine, block=i))
    return direct, splits


def _on_grid(problem: Problem, splits: list[Split], longest_channel: int) -> Division | None:
    shapes = [block.shape for block in problem.blocks]
    axes = [tuple(axis for axis, size in enumerate(shape) if size > longest_channel) for shape in shapes]
    if len(axes[0]) < 2 or any(len(own) != len(axes[0]) for own in axes):
        return None
    extents = [[shape[axis] for axis in own] for shape, own in zip(shapes, axes, strict=True)]
    grid = [max(sizes) for sizes in zip(*extents, strict=True)]
    if any(2 * math.prod(own) < math.prod(grid) for own in extents):
        return None
    last = max(range(len(grid)), key=lambda axis: (min(grid[axis], SHORTEST_ROW), axis))
    order = [*(axis for axis in range(len(grid)) if axis != last), last]
    axes = [tuple(own[axis] for axis in order) for own in axes]
    found = [split._replace(stencil=_stencil(split, shapes, axes)) for split in splits]
    directs = [block.entrywise or Separable() for block in problem.blocks]
    for i, block in enumerate(problem.blocks):
        if block.direct and not block.entrywise:
            direct, parts = _as_written(block, i)
            parts = [split._replace(stencil=_stencil(split, shapes, axes)) for split in parts]
            if parts and all(split.stencil for split in parts):
                directs[i], found = direct, found + parts
            else:
                found.append(Split(block.direct, problem.identities[i], block=i))
    return Division(tuple(grid[axis] for axis in order), axes, found, directs)


def _stencil(split: Split, shapes: list[Shape], axes: list[tuple[int, ...]]) -> Stencil | None:
    if not (structure := split.function.along_axes):
        return None
    try:
        parts = split.affine.parts.items()
        stencil = add_stencils([op.stencil(Stencil.of_block(i, shapes[i], axes[i])) for i, op in parts])
    except NotAStencil:
        return None
    return stencil if set(structure[1]).isdisjoint(stencil.axes) else None
