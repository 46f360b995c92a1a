"""Several affine maps as one operator on a flat vector."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, Shape, dense, flat
from vsmodel.operators.affine import Affine
from vsmodel.operators.base import Operator

# The share of a sparse matrix that its dense parts may fill.
MOST_FILLED = 0.1


class Stacked(Operator):
    """The maps' linear parts, one below the other, on the blocks in `shapes` laid end to end."""

    def __init__(self, maps: Sequence[Affine], shapes: dict[int, Shape]) -> None:
        self.maps, self.shapes = maps, shapes
        self._in_ends = list(accumulate(map(math.prod, shapes.values())))
        self._out_ends = list(accumulate(affine.size for affine in maps))
        self.in_shape, self.out_shape = (self._in_ends[-1],), (self._out_ends[-1],)
        self._parts = [operator for affine in maps for operator in affine.parts.values()]
        # A few columns of data beside a large sparse part must not fill that in.
        filled = sum(operator.entries for operator in self._parts if not operator.sparse)
        has_sparse_part = any(operator.sparse for operator in self._parts)
        self.sparse = has_sparse_part and filled <= MOST_FILLED * self.in_size * self.out_size
        self.remote = any(operator.remote for operator in self._parts)

    @property
    def offset(self) -> Array:
        return np.concatenate([flat(affine.offset, affine.shape) for affine in self.maps])

    def _blocks(self, x: Array) -> dict[int, Array]:
        pieces = np.split(x, self._in_ends[:-1])
        return {
            i: piece.reshape(shape) for (i, shape), piece in zip(self.shapes.items(), pieces, strict=True)
        }

    def apply(self, x: Array) -> Array:
        blocks = self._blocks(x)
        return np.concatenate([np.ravel(affine.linear(blocks)) for affine in self.maps])

    def adjoint(self, y: Array) -> Array:
        out = np.zeros(self.in_shape)
        totals = self._blocks(out)
        for affine, piece in zip(self.maps, np.split(y, self._out_ends[:-1]), strict=True):
            affine.add_adjoint(piece.reshape(affine.shape), totals)
        return out

    def bound_norm(self) -> float:
        if len(self._parts) > 1 and self.in_size <= 10_000:
            return super().bound_norm()
        return math.hypot(*(operator.norm for operator in self._parts))

    @property
    def entries(self) -> float:
        return sum(operator.entries for operator in self._parts) if self.sparse else super().entries

    def matrix(self) -> DenseOrSparse:
        if len(self._parts) == len(self.shapes) == 1:
            return self._parts[0].matrix()
        import scipy.sparse as sp

        rows = [
            [
                m.parts[i].matrix() if i in m.parts else sp.csr_array((m.size, math.prod(s)))
                for i, s in self.shapes.items()
            ]
            for m in self.maps
        ]
        return (
            sp.block_array([list(map(sp.csr_array, r)) for r in rows], format="csr")
            if self.sparse
            else np.block([list(map(dense, r)) for r in rows])
        )
