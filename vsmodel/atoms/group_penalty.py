"""A penalty on the norms of disjoint groups of a flat array, in the form that sparse methods need."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, flat, ratio, varies
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.separable import Separable, concatenate

# From this many entries in a group on, summing it as a slice is quicker.
LONG_RUN = 16


@dataclass(eq=False)
class GroupPenalty:
    """entries(x) + radial(the groups' norms). `member` is each entry's group, one of `count`.

    Its prox is that of `entries` and then that of the norms: in a penalised group, `entries` is homogeneous.
    """

    entries: Separable
    radial: Separable
    member: Array
    count: int

    def __post_init__(self) -> None:
        self.lower, self.upper = self.entries.lower, self.entries.upper
        self.has_entry_terms = self.entries.bounded or not self.entries.is_constraint

    @property
    def rho(self) -> float:
        return self.radial.rho

    @property
    def is_free(self) -> Array | bool:
        return self.entries.is_free & self.spread(self.radial.is_free)  # type: ignore[arg-type,operator]

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.member, minlength=self.count)

    @cached_property
    def listing(self) -> tuple[Array, Array]:
        """The entries group by group, and where each group starts among them."""
        return np.argsort(self.member, kind="stable"), np.concatenate([[0], np.cumsum(self.sizes)])

    def spread(self, by_group: Numbers) -> Numbers:
        return by_group[self.member] if varies(by_group) else by_group

    def sums(self, values: Array) -> Array:
        if self._are_runs:
            return np.add.reduceat(values, self.listing[1][:-1])
        return np.bincount(self.member, values, self.count)

    @cached_property
    def _are_runs(self) -> bool:
        """Whether the groups are long stretches in order, on which `bincount` is slow."""
        return self.member.size >= LONG_RUN * self.count and bool((self.member[1:] >= self.member[:-1]).all())

    def norms(self, x: Array) -> Array:
        return np.sqrt(self.sums(x * x))

    def value(self, x: Array) -> float:
        return self.entries.value(x) + self.radial.value(self.norms(x))

    def derivative(self, x: Array) -> Array:
        """Where it is twice differentiable."""
        norms = self.norms(x)
        return self.entries.derivative(x) + x * ratio(self.radial.derivative(norms), norms)[self.member]

    def curvature(self, x: Array) -> Array:
        """The diagonal part of the Hessian: inf at a kink or a bound. `softening` is the rest."""
        across, along = self._bends(self.norms(x))
        return self.entries.curvature(x) + np.where(along < math.inf, across, math.inf)[self.member]

    def softening(self, x: Array) -> Array:
        """Each group takes v vᵀ off the Hessian, where v is its part of this vector.

        A group that is stiffer along its radius than across takes nothing, which understates the Hessian.
        """
        norms = self.norms(x)
        across, along = self._bends(norms)
        return x * ratio(np.sqrt(np.where(across > along, across - along, 0.0)), norms)[self.member]

    def _bends(self, norms: Array) -> tuple[Array, Array]:
        """Each group's curvature across its radius, and along it."""
        along = flat(self.radial.curvature(norms), norms.shape)
        return ratio(self.radial.derivative(norms), norms, along), along

    def next_kink(self, x: Array, direction: Array) -> Array:
        return self.entries.next_kink(x, direction)

    def dilated(self, factor: float) -> GroupPenalty:
        if factor == 1:
            return self
        return self._with(self.entries.dilated(factor), self.radial.dilated(factor))

    def weighted(self, factor: float) -> GroupPenalty:
        return self._with(self.entries.weighted(factor), self.radial.weighted(factor))

    def _with(self, entries: Separable, radial: Separable) -> GroupPenalty:
        other = replace(self, entries=entries, radial=radial)
        other.listing, other.sizes = self.listing, self.sizes
        return other

    def take(self, index: Array, shape: Shape) -> GroupPenalty:
        """The function of the entries at these positions, if the rest of their groups is zero."""
        groups, member = np.unique(self.member[index], return_inverse=True)
        radial = self.radial.take(groups, (self.count,))
        return GroupPenalty(self.entries.take(index, shape), radial, member, groups.size)

    def scattered(self, positions: Array, size: int) -> GroupPenalty:
        """The function of a longer array's entries at `positions`. Each other entry is a free group."""
        member, spare = np.full(size, -1), size - positions.size
        member[positions] = self.member
        member[member < 0] = self.count + np.arange(spare)
        radial = concatenate([self.radial, Separable()], [(self.count,), (spare,)]) if spare else self.radial
        assert radial is not None and not self.has_entry_terms
        return GroupPenalty(self.entries, radial, member, self.count + spare)


def join_groups(functions: Sequence[Proximable | None], shapes: Sequence[Shape]) -> GroupPenalty | None:
    """One penalty of the flattened arrays laid end to end, if their groups share one atom."""
    parts = []
    for function, shape in zip(functions, shapes, strict=True):
        size, own = math.prod(shape), function.entrywise if function else Separable()
        if own is not None and own.rho == 0:
            own = own.rearranged(lambda value, shape=shape: flat(value, shape))  # type: ignore[misc]
            parts.append(GroupPenalty(own, Separable(), np.arange(size), size))
        elif function and (groups := function.groupwise):
            parts.append(groups)
        else:
            return None
    if len(parts) == 1:
        return parts[0]
    entries = concatenate([part.entries for part in parts], [part.member.shape for part in parts])
    radial = concatenate([part.radial for part in parts], [(part.count,) for part in parts])
    firsts = np.cumsum([0, *(part.count for part in parts)])
    member = np.concatenate([part.member + first for part, first in zip(parts, firsts, strict=False)])
    return GroupPenalty(entries, radial, member, int(firsts[-1])) if entries and radial else None
