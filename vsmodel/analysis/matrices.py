"""Builds nodes for `@`, `.T`, indexing, reshaping and array literals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from vsmodel.analysis import arithmetic, folding, pairs
from vsmodel.analysis.graph import Constant, Linear, Node, Product
from vsmodel.arrays import Shape, dense, is_sparse, show_shape
from vsmodel.errors import fault
from vsmodel.limits import MAX_ARRAY_ENTRIES, check_array_size
from vsmodel.operators import algebra
from vsmodel.operators.base import Operator
from vsmodel.operators.centred import Centred
from vsmodel.operators.complex_data import composed, conjugated
from vsmodel.operators.matrix import MatrixProduct
from vsmodel.operators.sampling import Factored
from vsmodel.operators.selection import Index, Reshape, Transpose
from vsmodel.operators.stacks import Permutation

# Up to this share of a product's entries are quicker to compute one by one than all of them are at once.
FEW_ENTRIES = 0.05


def transpose(node: Node) -> Node:
    if len(node.shape) < 2:
        return node
    if not isinstance(node, Constant):
        return arithmetic.linear(Transpose(node.shape), node)
    if isinstance(node.value, Operator):
        return Constant(conjugated(algebra.Adjoint(node.value)))
    flipped = folding.rearranged(node, node.value.T)
    flipped.name = f"{node.label}.T" if node.label.isidentifier() else ""
    return flipped


def permuted(node: Node, order: tuple[int, ...]) -> Node:
    if order == tuple(sorted(order)):
        return node
    if order == tuple(sorted(order, reverse=True)):
        return transpose(node)
    if isinstance(node, Constant):
        return folding.rearranged(node, folding.values(node).transpose(order))
    return arithmetic.linear(Permutation(node.shape, order), node)


def conjugate_transpose(node: Node) -> Node:
    flipped = pairs.conjugate(transpose(node))
    if isinstance(flipped, Constant) and node.is_complex:
        flipped.name = f"{node.label}.H" if node.label.isidentifier() else f"({node.label}).H"
    return flipped


def reshape(node: Node, shape: Shape) -> Node:
    if shape == node.shape:
        return node
    check_array_size(shape)
    reshaped = (
        folding.rearranged(node, folding.values(node).reshape(shape))
        if isinstance(node, Constant)
        else arithmetic.linear(Reshape(node.shape, shape), node)
    )
    if node.axes and [n for n in shape if n > 1] == [n for n in node.shape if n > 1]:
        kept = (axis for axis, n in zip(node.axes, node.shape, strict=True) if n > 1)
        reshaped.axes = tuple(next(kept) if n > 1 else None for n in shape)
    return reshaped


def matmul(left: Node, right: Node) -> Node:
    shapes = (
        left.value.array_shapes if isinstance(left, Constant) and isinstance(left.value, Operator) else None
    )
    if shapes and len(right.shape) > 1 and right.shape == shapes[0]:
        return reshape(matmul(left, reshape(right, (right.size,))), shapes[1])
    _check_product(left.shape, right.shape)
    if len(left.shape) == 1 and len(right.shape) == 2:
        return matmul(transpose(right), left)
    if len(left.shape) == 1 or (isinstance(right, Constant) and len(right.shape) == 1 and left.variables):
        return arithmetic.total(arithmetic.multiply(left, right), (len(left.shape) - 1,))
    shape = left.shape[:1] + right.shape[1:]
    # In a report, an array before an operator stands where unknowns stood, and the product is an array.
    is_applied = _is_operator(right) and _is_dense(left) and folding.is_lenient()
    if isinstance(left, Constant) and isinstance(right, Constant) and not is_applied:
        return _multiply_constants(left, right, shape)
    if isinstance(left, Constant) and not is_applied:
        return _apply_matrix(left, right, 0)
    if isinstance(right, Constant):
        flipped = transpose(right)
        assert isinstance(flipped, Constant)
        flipped.name = flipped.name or f"({right.label}).T"
        return _apply_matrix(flipped, left, 1)
    if right.is_complex:
        return arithmetic.by_parts(partial(matmul, left), right)
    if left.is_complex:
        return arithmetic.by_parts(lambda part: matmul(part, right), left)
    return reshape(Product(left, reshape(right, (right.shape[0], right.size // right.shape[0]))), shape)


def takes_arrays(node: Node) -> bool:
    """Whether it is an operator that says which shapes it maps between."""
    return isinstance(node, Constant) and isinstance(node.value, Operator) and bool(node.value.array_shapes)


def _is_operator(node: Node) -> bool:
    return isinstance(node, Constant) and isinstance(node.value, Operator)


def _is_dense(node: Node) -> bool:
    return isinstance(node, Constant) and isinstance(node.value, np.ndarray)


def _check_product(left: Shape, right: Shape) -> None:
    if not (1 <= len(left) <= 2 and 1 <= len(right) <= 2):
        message = f"`@` multiplies vectors and matrices, not {show_shape(left)} by {show_shape(right)}"
        raise fault(message, "the entrywise product is `*`")
    if left[-1] != right[0]:
        hint = None
        if left[0] == right[0] or left[-1] == right[-1]:
            hint = "is a `.T` missing?"
        elif left[-1] == np.prod(right):
            hint = "flatten the right side with `reshape(z, -1)`"
        message = f"cannot multiply {show_shape(left)} by {show_shape(right)}: {left[-1]} is not {right[0]}"
        raise fault(message, hint)


def _apply_matrix(matrix: Constant, node: Node, axis: int) -> Node:
    folding.require_finite(matrix)
    operator = matrix.matrix if len(node.shape) == 1 else MatrixProduct(matrix.matrix, node.shape, axis)
    product = arithmetic.linear(operator, node)
    product.row_factor = matrix.row_factor if len(node.shape) == 1 else None
    return product


def _multiply_constants(left: Constant, right: Constant, shape: Shape) -> Node:
    if isinstance(right.value, Operator) or (isinstance(left.value, Operator) and is_sparse(right.value)):
        folding.require_finite(left)
        folding.require_finite(right)
        return Constant(composed(right.matrix, left.matrix))
    if isinstance(left.value, Operator):
        return _apply_matrix(left, right, 0)
    is_dense = not (is_sparse(left.value) or is_sparse(right.value))
    is_real = not (left.is_complex or right.is_complex)
    if is_dense and is_real and math.prod(shape) > MAX_ARRAY_ENTRIES and folding.is_lenient():
        # A report may read some entries of a factorisation that was never formed.
        return Constant(Factored(left.array, right.array))
    if not (is_sparse(left.value) and is_sparse(right.value)):
        check_array_size(shape)
    return folding.fold(lambda a, b: a @ b, left, right, keep_sparse=True)


def index(node: Node, key: tuple[Any, ...], label: str) -> Node:
    arrays = [part for part in key if isinstance(part, np.ndarray)]
    try:
        counts = ((np.count_nonzero(part),) if part.dtype == bool else part.shape for part in arrays)
        check_array_size(np.broadcast_shapes(*counts))
        # Items of no size let NumPy work out the shape without allocating.
        shape = np.empty(node.shape, dtype=[])[key].shape
    except (IndexError, ValueError) as error:
        reason = str(error).split("\n")[0].rstrip(". ")
        raise fault(f"cannot index {show_shape(node.shape)}: {reason}", "indices count from 0") from None
    if 0 in shape:
        is_masked = any(part.dtype == bool and not part.any() for part in arrays)
        hint = "the mask is false everywhere" if is_masked else "a slice a:b ends before b"
        raise fault(f"this selects no entries of {show_shape(node.shape)}", hint)
    if node.entries_at and arrays and math.prod(shape) <= FEW_ENTRIES * node.size:
        positions = np.nonzero(key[0]) if len(key) == 1 and _is_mask(key[0]) else key
        if len(positions) == len(node.shape) and all(map(_is_positions, positions)):
            return node.entries_at(list(map(np.asarray, positions)), label)
    if not isinstance(node, Constant):
        # Gathered rows may be part of a sampled product, and are checked once they are known to be formed.
        gathers_rows = len(node.shape) == len(shape) == 2 and len(arrays) == 1 and not node.is_complex
        return (Linear if gathers_rows else arithmetic.linear)(Index(key, node.shape, shape, label), node)
    if not isinstance(node.value, np.ndarray | Operator) and _suits_sparse(key):
        part = node.value[key]
        stays_sparse = len(shape) == 2 and len(arrays) < 2
        picked = folding.rearranged(node, part if stays_sparse else np.reshape(dense(part), shape))
    elif isinstance(node.value, Factored) and len(key) == 2 and all(map(_is_positions, key)):
        picked = folding.rearranged(node, node.value.at(*np.broadcast_arrays(*key)))
    elif isinstance(node.value, Centred) and len(shape) == 2 and _picks_rows(key):
        picked = folding.rearranged(node, node.value.rows(key[0]))
    else:
        check_array_size(shape)
        picked = folding.rearranged(node, folding.values(node)[key])
    if node.mask_columns and node.columns and len(key) == len(node.shape) == 2 and key[1] is not None:
        picked.is_mask |= node.mask_columns.issuperset(np.ravel(np.array(node.columns, object)[key[1]]))
    return picked


def first_axes(key: Sequence[Any], count: int) -> list[int]:
    """For each subscript, the first of `count` axes that it applies to. A mask takes as many as it has."""
    taken = [0 if part is None or part is Ellipsis else part.ndim if _is_mask(part) else 1 for part in key]
    widths = (count - sum(taken) if part is Ellipsis else n for part, n in zip(key, taken, strict=True))
    return list(accumulate(widths, initial=0))[:-1]


def _is_mask(part: Any) -> bool:
    return isinstance(part, np.ndarray | np.bool_) and part.dtype == bool


def _is_positions(part: Any) -> bool:
    return isinstance(part, int) or (isinstance(part, np.ndarray) and part.dtype != bool)


def _picks_rows(key: tuple[Any, ...]) -> bool:
    rest_is_whole = all(isinstance(part, slice) and part == slice(None) for part in key[1:])
    return rest_is_whole and (isinstance(key[0], slice) or np.ndim(key[0]) == 1)


def _suits_sparse(key: tuple[Any, ...]) -> bool:
    """Whether SciPy can index a sparse matrix so: it adds no axes, and a matrix of positions adds one."""
    arrays = [part for part in key if isinstance(part, np.ndarray | np.bool_)]
    adds_axes = len(arrays) == 1 and arrays[0].ndim > 1 and arrays[0].dtype != bool
    return not (adds_axes or any(part is None for part in key) or any(a.ndim not in (1, 2) for a in arrays))


def stack(items: Sequence[Node]) -> Node:
    if not items:
        raise fault("an array needs at least one entry")
    for item in items:
        if item.shape != items[0].shape:
            shapes = f"{show_shape(items[0].shape)} and {show_shape(item.shape)}"
            raise fault(f"the rows of this array differ: {shapes}", "give every row the same length")
    shape = (len(items), *items[0].shape)
    check_array_size(shape)
    if all(isinstance(item, Constant) for item in items):
        rows = [folding.values(item) for item in items if isinstance(item, Constant)]
        return folding.masked_like(Constant(np.array(rows)), *items)
    slots = (algebra.Adjoint(Index((i,), shape, shape[1:], str(i))) for i in range(len(items)))
    return arithmetic.add([arithmetic.linear(slot, item) for slot, item in zip(slots, items, strict=True)])
