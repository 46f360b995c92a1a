"""A matrix of sparse rows, among which dense ones of data stay as they are."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, as_slice


class RowMatrix:
    """`sparse` is empty in the rows `full`, which `dense` holds."""

    def __init__(self, blocks: Sequence[DenseOrSparse]) -> None:
        import scipy.sparse as sp

        is_dense = [isinstance(block, np.ndarray) for block in blocks]
        pairs = list(zip(blocks, is_dense, strict=True))
        self.sparse = sp.vstack([sp.csr_array(b.shape if own else b) for b, own in pairs], "csr")
        self.sparse.eliminate_zeros()
        self.height, self.size = self.sparse.shape
        self.full = np.flatnonzero(np.repeat(is_dense, [block.shape[0] for block in blocks]))
        held = [block for block, own in pairs if own]
        self.dense: Array = held[0] if len(held) == 1 else np.vstack([np.zeros((0, self.size)), *held])
        if self.full.size > self.size:
            # Products and scaling are quickest along the longer side.
            self.dense = np.asfortranarray(self.dense)
        # The entries in each row.
        self.lengths = np.diff(self.sparse.indptr)
        self.lengths[self.full] = self.size
        self._full = as_slice(self.full)

    @cached_property
    def _transposed(self) -> DenseOrSparse:
        return self.sparse.T.tocsr()

    def __matmul__(self, x: Array) -> Array:
        if self.full.size == self.height:
            return self.dense @ x
        z = self.sparse @ x
        if self.full.size:
            z[self._full] = self.dense @ x
        return z

    def adjoint(self, p: Array) -> Array:
        force = self._transposed @ p if self.sparse.nnz else np.zeros(self.size)
        return force + p[self._full] @ self.dense if self.full.size else force

    def squared_apply(self, x: Array) -> Array:
        z = self.sparse.power(2) @ x
        z[self.full] = np.einsum("ij,ij,j->i", self.dense, self.dense, x)
        return z

    def at(self, index: Array) -> Array:
        """Some rows, in ascending order, as a dense matrix."""
        if np.array_equal(index, self.full):
            return self.dense
        found, is_full = self.sparse[index].toarray(), np.isin(index, self.full)
        found[is_full] = self.dense[np.searchsorted(self.full, index[is_full])]
        return found
