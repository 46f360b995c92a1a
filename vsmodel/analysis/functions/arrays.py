"""NumPy's functions that move, join and add up entries."""

from __future__ import annotations

from itertools import accumulate

import numpy as np

from vsmodel.analysis import arithmetic, folding, matrices
from vsmodel.analysis.functions.table import function
from vsmodel.analysis.graph import Constant, Linear, Node
from vsmodel.arrays import Shape, show_shape
from vsmodel.errors import fault
from vsmodel.limits import check_array_size
from vsmodel.operators.algebra import Adjoint
from vsmodel.operators.cumulative import Cumulative
from vsmodel.operators.matrix import Matrix, MatrixProduct
from vsmodel.operators.selection import Index

GROUP = "Arrays"


def _one_axis(axis: Node, shape: Shape) -> int:
    folding.number(axis, "`axis`")
    return folding.axes(axis, shape)[0]


def _placed(node: Node, key: tuple[object, ...], shape: Shape, label: str) -> Node:
    """The node at `key` in an array of zeros."""
    return arithmetic.linear(Adjoint(Index(key, shape, node.shape, label)), node)


@function(
    GROUP,
    "diag(z)",
    "the diagonal of a matrix, or the matrix with a vector on its diagonal",
    "z",
    kind="linear",
    mixes_neighbours=True,
)
def diag(z: Node) -> Node:
    if len(z.shape) not in (1, 2):
        raise fault(f"`diag` needs a vector or a matrix, not {show_shape(z.shape)}")
    key = (np.arange(min(z.shape)),) * 2
    if len(z.shape) == 2:
        return _diagonal_of_product(z) or matrices.index(z, key, "i, i")
    if isinstance(z, Linear) and _is_diagonal_of_square(z):
        # As a mask, `S - diag(diag(S))` stays entrywise.
        return arithmetic.scale(np.eye(z.size), z.operands[0], f"eye({z.size})")
    return _placed(z, key, z.shape * 2, "i, i")


def _diagonal_of_product(z: Node) -> Node | None:
    """Of a square product of dense data and unknowns, without the other entries."""
    if not (isinstance(z, Linear) and isinstance(z.operator, MatrixProduct) and z.shape[0] == z.shape[1]):
        return None
    factor, axis = z.operator.factor, z.operator.axis
    if not (isinstance(factor, Matrix) and isinstance(factor.values, np.ndarray)):
        return None
    data = Constant(factor.values, finite=True)
    data.name = factor.label
    weights = data if axis else matrices.transpose(data)
    return arithmetic.total(arithmetic.multiply(weights, z.operands[0]), (axis,))


def _is_diagonal_of_square(z: Linear) -> bool:
    if not (isinstance(z.operator, Index) and z.operator.in_shape == z.shape * 2):
        return False
    return np.array_equal(z.operator.positions, np.arange(z.size) * (z.size + 1))


@function(GROUP, "trace(A)", "the sum of a matrix's diagonal", "A", kind="linear", mixes_neighbours=True)
def trace(matrix: Node) -> Node:
    if len(matrix.shape) != 2:
        raise fault(f"`trace` needs a matrix, not {show_shape(matrix.shape)}")
    return arithmetic.total(diag(matrix))


@function(
    GROUP,
    "outer(a, b)",
    "the matrix of all products a[i] * b[j], of the flattened arrays",
    "a b",
    kind="linear in each",
    mixes_neighbours=True,
)
def outer(a: Node, b: Node) -> Node:
    return matrices.matmul(matrices.reshape(a, (a.size, 1)), matrices.reshape(b, (1, b.size)))


@function(
    GROUP,
    "cumsum(z, axis)",
    "running sums along an axis; without one, of the flattened array",
    "z axis?",
    kind="linear",
    mixes_neighbours=True,
)
def cumsum(z: Node, axis: Node | None) -> Node:
    z = z if axis else matrices.reshape(z, (z.size,))
    return arithmetic.linear(Cumulative(z.shape, _one_axis(axis, z.shape) if axis else 0), z)


@function(
    GROUP,
    "transpose(z, axes)",
    "the axes in that order; without `axes`, reversed as by `.T`",
    "z axes?",
    kind="linear",
    mixes_neighbours=True,
)
def transpose(z: Node, axes: Node | None) -> Node:
    order = folding.axes(axes, z.shape)[:: 1 if axes else -1]
    if len(order) != len(z.shape):
        raise fault(f"`axes` must name each axis of {show_shape(z.shape)} once")
    return matrices.permuted(z, order)


def _items(name: str, arrays: tuple[Node, ...] | Node) -> tuple[Node, ...]:
    if isinstance(arrays, Node):
        raise fault(f"`{name}` takes a list of arrays", f"write {name}([a, b])")
    return arrays


@function(
    GROUP,
    "stack([a, b], axis = 0)",
    "arrays of one shape, side by side on a new axis",
    "arrays axis?",
    kind="linear",
    takes_list=True,
    mixes_neighbours=True,
)
def stack(arrays: tuple[Node, ...] | Node, axis: Node | None) -> Node:
    stacked = matrices.stack(_items("stack", arrays))
    order = list(range(1, len(stacked.shape)))
    order.insert(_one_axis(axis, stacked.shape) if axis else 0, 0)
    return matrices.permuted(stacked, tuple(order))


@function(
    GROUP,
    "concatenate([a, b], axis = 0)",
    "arrays joined along an axis",
    "arrays axis?",
    kind="linear",
    takes_list=True,
    mixes_neighbours=True,
)
def concatenate(arrays: tuple[Node, ...] | Node, axis: Node | None) -> Node:
    items = _items("concatenate", arrays)
    if not all(item.shape for item in items):
        raise fault("`concatenate` joins arrays, not scalars", "put a scalar in brackets: [t]")
    first = items[0].shape
    along = _one_axis(axis, first) if axis else 0
    before, after = first[:along], first[along + 1 :]
    for item in items:
        if len(item.shape) != len(first) or (item.shape[:along], item.shape[along + 1 :]) != (before, after):
            shapes = f"{show_shape(first)} and {show_shape(item.shape)}"
            raise fault(f"cannot join {shapes} along axis {along}", "the other axes must agree")
    edges = list(accumulate((item.shape[along] for item in items), initial=0))
    check_array_size(shape := (*before, edges[-1], *after))
    constants = [item for item in items if isinstance(item, Constant)]
    if len(constants) == len(items):
        joined = Constant(np.concatenate(list(map(folding.values, constants)), along))
        return folding.masked_like(joined, *items)
    return arithmetic.add(
        [
            _placed(
                item, (*[slice(None)] * along, slice(start, stop)), shape, ":, " * along + f"{start}:{stop}"
            )
            for item, start, stop in zip(items, edges, edges[1:], strict=False)
        ]
    )
