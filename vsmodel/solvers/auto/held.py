"""A problem in its long unknowns alone. The short ones, such as an intercept, are held in its offsets."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, flat, highest, ratio
from vsmodel.operators.affine import Affine
from vsmodel.problem.problem import Block, Problem
from vsmodel.problem.tape import SmoothTerm
from vsmodel.problem.tape_steps import AffineStep

# The short unknowns have at most so many entries in all, and the longest one this multiple of each.
MOST_SHORT, LONGER = 32, 8


def short_blocks(problem: Problem) -> list[int]:
    """None unless they can be held."""
    sizes = [block.size for block in problem.blocks]
    short = [i for i, size in enumerate(sizes) if size <= MOST_SHORT and LONGER * size <= max(sizes)]
    fits = (
        sum(sizes[i] for i in short) <= MOST_SHORT
        and all(t.affine and (t.blocks - {*short} or highest(t.steepest) < math.inf) for t in problem.smooth)
        and all(term.affine.parts.keys() - short for term in problem.composite)
    )
    return short if fits else []


class Shift(NamedTuple):
    """The offset `base + c @ images`, laid flat, where c holds the short unknowns."""

    base: Array
    images: Array


class Held:
    """`inner` has the same composite terms, and those smooth ones that read a long unknown."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.short = problem, short_blocks(problem)
        self.long = [i for i in range(len(problem.blocks)) if i not in self.short]
        # Where the short unknowns lie in x.
        self.places = np.concatenate([np.r_[problem.blocks[i].place] for i in self.short])
        # For each inner map that had a short part.
        self.shifts: dict[Affine, Shift] = {}
        # The problem's term for each inner one, and the terms of the short unknowns alone.
        self.origins = {self._smooth(term): term for term in problem.smooth if term.blocks - {*self.short}}
        self.own_terms = [(t, t.affine) for t in problem.smooth if t.affine and t.blocks <= {*self.short}]
        # A bound on the curvature of those.
        self.own_hessian = sum(
            gram(self.images(own), flat(t.steepest, own.shape)) for t, own in self.own_terms
        )
        ends = [0, *accumulate(problem.blocks[i].size for i in self.long)]
        blocks = [self._block(problem.blocks[i], slice(*ends[k : k + 2])) for k, i in enumerate(self.long)]
        composite = [replace(term, affine=self._map(term.affine)) for term in problem.composite]
        linear = None if problem.linear is None else np.delete(problem.linear, self.places)
        self.inner = Problem(blocks, list(self.origins), composite, linear)

    def _block(self, block: Block, place: slice) -> Block:
        terms = [replace(term, affine=self._map(term.affine)) for term in block.terms]
        return replace(block, place=place, terms=terms)

    def _smooth(self, term: SmoothTerm) -> SmoothTerm:
        assert term.affine is not None and term.outer is not None
        affine = self._map(term.affine)
        argument = AffineStep((), affine.shape, frozenset(affine.parts), affine)
        return replace(term, steps=[argument, replace(term.outer, blocks=argument.blocks)])

    def _map(self, affine: Affine) -> Affine:
        parts = {k: affine.parts[i] for k, i in enumerate(self.long) if i in affine.parts}
        if len(parts) == len(affine.parts):
            return replace(affine, parts=parts)
        base = flat(affine.offset, affine.shape)
        own = Affine(parts, base.reshape(affine.shape).copy(), affine.shape)
        self.shifts[own] = Shift(base, self.images(affine))
        return own

    def images(self, affine: Affine) -> Array:
        """What one of the problem's maps makes of each short entry, as rows."""
        rows = np.zeros((self.places.size, affine.size))
        units = ((i, unit) for i in self.short for unit in np.eye(self.problem.blocks[i].size))
        for row, (i, unit) in zip(rows, units, strict=True):
            if operator := affine.parts.get(i):
                row.reshape(affine.shape)[...] = operator.apply(unit.reshape(operator.in_shape))
        return rows

    def hold(self, c: Array) -> None:
        for affine, (base, images) in self.shifts.items():
            np.add(base, combined(c, images), out=np.ravel(affine.offset))

    def place(self, parts: list[Array], x: Array) -> None:
        """Writes the long blocks into x."""
        for i, part in zip(self.long, parts, strict=True):
            x[self.problem.blocks[i].place] = np.ravel(part)

    def force(self, x: Array, slope: Callable[[Affine], Array]) -> Array:
        """On the short unknowns in x, but for their direct terms. `slope` gives that of each shifted map."""
        problem = self.problem
        force = np.zeros(self.places.size) if problem.linear is None else problem.linear[self.places]
        for term, affine in self.own_terms:
            force += along(self.images(affine), term.slope(affine(problem.split(x))))
        return force + sum(along(shift.images, slope(affine)) for affine, shift in self.shifts.items())


# These keep clear of BLAS, whose threads would spin beside a kernel's.
def along(rows: Array, values: Array) -> Array:
    return np.einsum("ik,k->i", rows, np.ravel(values))


def combined(weights: Array, rows: Array) -> Array:
    return np.einsum("i,ik->k", weights, rows)


def gram(rows: Array, weights: Numbers) -> Array:
    return np.einsum("ik,jk->ij", rows * weights, rows)


def solved(matrix: Array, right: Array) -> Array:
    """With a Gram matrix of rows that may repeat each other, and have any units."""
    units = ratio(1.0, np.sqrt(matrix.diagonal()))
    return units * np.linalg.lstsq(units[:, None] * matrix * units, units * right)[0]
