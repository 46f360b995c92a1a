"""A penalty on the norms of disjoint groups of a flat array, in the form that sparse methods need."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vsmodel.arrays import Array, Shape, flat, ratio, varies
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.separable import Separable, concatenate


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
        is_free = self.radial.is_free
        return self.entries.is_free & (self.spread(is_free) if varies(is_free) else is_free)

    @cached_property
    def width(self) -> int:
        """The groups' one size, if they are the rows of a matrix, and else zero. That spares all indexing."""
        width, spare = divmod(self.member.size, self.count)
        rows = None if spare else self.member.reshape(self.count, width)
        return width if rows is not None and (rows == np.arange(self.count)[:, None]).all() else 0

    @cached_property
    def sizes(self) -> Array:
        return (
            np.full(self.count, self.width) if self.width else np.bincount(self.member, minlength=self.count)
        )

    @cached_property
    def listing(self) -> tuple[Array, Array]:
        """The entries group by group, and where each group starts among them."""
        entries = np.arange(self.member.size) if self.width else np.argsort(self.member, kind="stable")
        return entries, np.concatenate([[0], np.cumsum(self.sizes)])

    def spread(self, by_group: Array) -> Array:
        return by_group.repeat(self.width) if self.width else by_group[self.member]

    def sums(self, values: Array) -> Array:
        if self.width:
            return np.einsum("ij->i", values.reshape(self.count, -1))
        return np.bincount(self.member, values, self.count)

    def norms(self, x: Array) -> Array:
        if self.width:
            return np.sqrt(np.einsum("ij,ij->i", rows := x.reshape(self.count, -1), rows))
        return np.sqrt(self.sums(x * x))

    def value(self, x: Array) -> float:
        return self.entries.value(x) + self.radial.value(self.norms(x))

    def derivative(self, x: Array) -> Array:
        """Where it is twice differentiable."""
        norms = self.norms(x)
        pull = x * self.spread(ratio(self.radial.derivative(norms), norms))
        return pull + self.entries.derivative(x) if self.has_entry_terms else pull

    def curvature(self, x: Array) -> Array:
        """The diagonal part of the Hessian: inf at a kink or a bound. `softening` is the rest."""
        across, along = self._bends(self.norms(x))
        bends = self.spread(np.where(along < math.inf, across, math.inf))
        return bends + self.entries.curvature(x) if self.has_entry_terms else bends

    def softening(self, x: Array) -> Array:
        """Each group takes v vᵀ off the Hessian, where v is its part of this vector.

        A group that is stiffer along its radius than across takes nothing, which understates the Hessian.
        """
        norms = self.norms(x)
        across, along = self._bends(norms)
        return x * self.spread(ratio(np.sqrt(np.where(across > along, across - along, 0.0)), norms))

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
        other.listing, other.sizes, other.width = self.listing, self.sizes, self.width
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
