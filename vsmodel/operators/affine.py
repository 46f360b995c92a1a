"""An affine map of several blocks of unknowns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vsmodel.arrays import (
    EPSILON,
    POLISHED,
    Array,
    Numbers,
    Shape,
    is_number,
    rms,
    spread,
    weighted_squares,
)
from vsmodel.operators import algebra
from vsmodel.operators.base import Operator
from vsmodel.operators.differences import recognised

# The noise of a transform and its inverse.
ROUND_TRIP = 64 * EPSILON
# Where x itself is near zero, its noise is that of this share of its neighbours.
NEIGHBOURS = 0.3
# Arrays by their block's number.
Blocks = Sequence[Array] | Mapping[int, Array]


@dataclass(frozen=True, eq=False)
class Affine:
    """The sum of `parts[i](blocks[i])`, plus an offset that broadcasts to `shape`."""

    parts: dict[int, Operator]
    offset: Numbers
    shape: Shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __call__(self, blocks: Blocks) -> Array:
        linear = self.linear(blocks)
        return linear if is_number(self.offset, 0) else linear + self.offset

    @cached_property
    def factored(self) -> dict[int, tuple[float, Operator]]:
        """Each part as a number times an operator, so that numbers can merge instead of costing a pass."""
        return {i: algebra.split_number(operator) for i, operator in self.parts.items()}

    @cached_property
    def _summands(self) -> list[tuple[int, bool, Operator]]:
        """Each block, whether to subtract, and its operator. Those to add come first."""
        signed = [
            (i, n == -1, rest if abs(n) == 1 else self.parts[i]) for i, (n, rest) in self.factored.items()
        ]
        return sorted(signed, key=lambda summand: summand[1])

    def linear(self, blocks: Blocks) -> Array:
        (i, subtract, operator), *others = self._summands
        total = -operator.apply(blocks[i]) if subtract else operator.apply(blocks[i])
        for i, subtract, operator in others:
            image = operator.apply(blocks[i])
            total = total - image if subtract else total + image
        return total

    def add_adjoint(self, y: Array, totals: Blocks) -> None:
        for i, operator in self.parts.items():
            np.add(totals[i], operator.adjoint(y), out=totals[i])

    def typical_size(self, blocks: Blocks) -> float:
        """The root mean square that the output would have if nothing in it cancelled."""
        squares = sum(weighted_squares(op.column_squares, blocks[i]) for i, op in self.parts.items())
        return math.sqrt(squares / self.size + self._offset_size**2)

    @cached_property
    def _offset_size(self) -> float:
        return rms(self.offset)

    def row_sizes(self, blocks: Blocks) -> Array:
        """The same, entry by entry."""
        squares = sum(op.squared_apply(blocks[i] ** 2) for i, op in self.parts.items())
        return np.sqrt(squares + np.square(self.offset))

    def is_noise(self, z: Array, blocks: Blocks) -> Array:
        """Which entries of its value z are zero but for rounding and the limits of a polish."""
        sizes, size = np.abs(z), self.typical_size(blocks)
        noise = POLISHED * np.minimum(sizes.max(), self.row_sizes(blocks) + NEIGHBOURS * size)
        return sizes <= noise + ROUND_TRIP * max(float(sizes.max()), size)

    def then(self, operator: Operator) -> Affine:
        offset: Numbers
        if is_number(self.offset, 0):
            offset = 0.0
        elif operator.diagonal is not None:
            offset = operator.diagonal * self.offset
        else:
            offset = operator.apply(spread(self.offset, self.shape))
        parts = {i: algebra.chain(part, operator) for i, part in self.parts.items()}
        return Affine(parts, offset, operator.out_shape)

    @property
    def plain_block(self) -> int | None:
        """The block, if the map gives it back as it is."""
        only = self.only_part()
        return only[0] if only and is_number(only[1].diagonal, 1) and is_number(self.offset, 0) else None

    def only_part(self) -> tuple[int, Operator] | None:
        return next(iter(self.parts.items())) if len(self.parts) == 1 else None


def add_affine(maps: Sequence[Affine], shape: Shape) -> Affine:
    by_block: dict[int, list[Operator]] = {}
    for affine in maps:
        for i, operator in affine.parts.items():
            by_block.setdefault(i, []).append(operator)
    offsets = [affine.offset for affine in maps if not is_number(affine.offset, 0)] or [0.0]
    parts = {i: recognised(algebra.add(operators)) for i, operators in by_block.items()}
    return Affine(parts, sum(offsets[1:], offsets[0]), shape)
