"""Reads an operator as differences along the edges of a graph, in whatever spelling."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array
from vsmodel.operators.base import Operator

# Beyond this, a matrix with more than a few entries in each row is not searched for zeros.
MOST_SEARCHED, FEW = 4e6, 8


class Edges(NamedTuple):
    """Each row is gain * (x[after] - x[before]) at flat positions, with before < after, or has no gain."""

    before: Array
    after: Array
    gain: Array


def edges_of(operator: Operator) -> Edges | None:
    if operator.remote or not (operator.sparse or operator.has_entries):
        return None
    if operator.entries > max(MOST_SEARCHED, FEW * operator.out_size):
        return None
    import scipy.sparse as sp

    matrix = sp.csr_array(operator.matrix(), copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    counts = np.diff(matrix.indptr)
    if np.any((counts != 0) & (counts != 2)) or np.any(matrix.data[::2] != -matrix.data[1::2]):
        return None
    edges = Edges(*(np.zeros(counts.size, kind) for kind in (np.intp, np.intp, float)))
    for whole, part in zip(
        edges, (matrix.indices[::2], matrix.indices[1::2], matrix.data[1::2]), strict=True
    ):
        whole[counts > 0] = part
    return edges
