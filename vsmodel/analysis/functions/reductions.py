"""Sums and their relatives."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.analysis import arithmetic, folding, matrices
from vsmodel.analysis.functions.table import function
from vsmodel.analysis.graph import Constant, Node, Norms
from vsmodel.arrays import Array, DenseOrSparse, show_shape
from vsmodel.atoms.lifts import Groups
from vsmodel.errors import fault

GROUP = "Reductions"


@function(GROUP, "sum(z, axis)", "the sum; `axis` is optional", "z axis?", kind="linear")
def total(z: Node, axis: Node | None) -> Node:
    return arithmetic.total(z, folding.axes(axis, z.shape))


@function(GROUP, "mean(z, axis)", "the mean; `axis` is optional", "z axis?", kind="linear", is_statistic=True)
def mean(z: Node, axis: Node | None) -> Node:
    summed = total(z, axis)
    count = Constant(z.size // summed.size)
    count.name = str(z.size // summed.size)
    return arithmetic.divide(summed, count)


@function(GROUP, "dot(a, b)", "the sum of a * b, for arrays of one shape", "a b", kind="linear in each")
def dot(a: Node, b: Node) -> Node:
    if a.shape != b.shape:
        message = f"`dot` needs equal shapes, not {show_shape(a.shape)} and {show_shape(b.shape)}"
        raise fault(message, "the matrix product is `@`")
    return arithmetic.total(arithmetic.multiply(a, b))


@function(
    GROUP,
    "std(z, axis)",
    "the standard deviation, with divisor n; `axis` is optional",
    "z axis?",
    kind="convex",
    is_statistic=True,
)
def std(z: Node, axis: Node | None) -> Node:
    axes = folding.axes(axis, z.shape)
    if isinstance(z, Constant):
        return folding.fold(lambda values: _deviation(values, axes), z, keep_sparse=True)
    kept = tuple(1 if a in axes else size for a, size in enumerate(z.shape))
    centred = arithmetic.subtract(z, matrices.reshape(mean(z, axis), kept))
    return arithmetic.scale(math.sqrt(math.prod(kept) / z.size), Norms(Groups(z.shape, axes), centred))


def _deviation(values: DenseOrSparse, axes: tuple[int, ...]) -> Array:
    if isinstance(values, np.ndarray):
        # The mean of equal numbers may round, which would leave a spread that is only noise.
        return np.std(values, axis=axes) * (np.ptp(values, axis=axes) != 0)
    axis = axes[0] if len(axes) == 1 else None
    return np.sqrt(np.maximum(values.power(2).mean(axis=axis) - values.mean(axis=axis) ** 2, 0.0))
