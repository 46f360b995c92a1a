"""Pairs the entries of two operands by their names, and hands the names on to the result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vsmodel.analysis import matrices, notes
from vsmodel.analysis.graph import Constant, Node
from vsmodel.analysis.inputs import constant_of
from vsmodel.arrays import Array, Shape, is_sparse
from vsmodel.errors import fault
from vsmodel.io.dataset import Axes, Axis
from vsmodel.io.encoding import encoded_like, padded
from vsmodel.io.schema import Schema, different_names, positions_of


@dataclass(frozen=True, eq=False)
class OpenAxis(Axis):
    """An unknown's axis that has no names yet. It notes those that it meets, and whether in a product."""

    met: list[tuple[Axis, bool]] = field(default_factory=list)


def axis_of(node: Node, position: int) -> Axis | None:
    return node.axes[position] if node.axes else None


def entrywise(nodes: Sequence[Node]) -> list[Node]:
    """The operands of an entrywise operation, with equal names in equal places."""
    paired = list(nodes)
    if sum(bool(node.axes) for node in nodes) > 1:
        for back in range(1, 1 + max(len(node.shape) for node in nodes)):
            places = {i: len(node.shape) - back for i, node in enumerate(nodes) if len(node.shape) >= back}
            length = max(nodes[i].shape[k] for i, k in places.items())
            pair(paired, {i: k for i, k in places.items() if nodes[i].shape[k] == length})
    return paired


def along(first: Node, position: int, second: Node, is_product: bool = False) -> list[Node]:
    """The two, paired along that axis of the first and the first axis of the second."""
    paired = [first, second]
    if first.shape and second.shape and (first.axes or second.axes):
        position %= len(first.shape)
        pair(paired, {0: position, 1: 0}, is_product)
        if is_product and paired[0] is first and not axis_of(second, 0):
            paired[0] = conformed(first, position, None, second.shape[0])
    return paired


def product(left: Node, right: Node) -> Node:
    """`left @ right`, paired along the shared axis."""
    left, right = along(left, -1, right, is_product=True)
    result = matrices.matmul(left, right)
    return give(result, _of_product(left, right)) if left.axes or right.axes else result


def pair(nodes: list[Node], places: dict[int, int], is_product: bool = False) -> None:
    """Replaces nodes so that their names agree along one axis of each, which `places` gives."""
    axes = {i: axis for i, k in places.items() if (axis := axis_of(nodes[i], k))}
    named = {i: axis for i, axis in axes.items() if not isinstance(axis, OpenAxis)}
    if len(axes) < 2 or not named:
        return
    # By the axes alone, so that the choice is the same when the unknowns have values.
    lead = max(named, key=lambda i: (not named[i].is_moved, named[i].is_unknowns, named[i].is_columns))
    length = nodes[lead].shape[places[lead]]
    for i, axis in axes.items():
        if not isinstance(axis, OpenAxis):
            nodes[i] = conformed(nodes[i], places[i], named[lead], length)
        elif nodes[i].shape[places[i]] == length:
            axis.met.append((named[lead], is_product))


def following(constant: Constant, position: int, node: Node, place: int) -> Constant:
    """The constant in the order of an axis of the node, which is never moved."""
    own, target = axis_of(constant, position), axis_of(node, place)
    if isinstance(target, OpenAxis):
        if own and constant.shape[position] == node.shape[place]:
            target.met.append((own, False))
        return constant
    return conformed(constant, position, target, node.shape[place]) if target else constant


def conformed(node: Node, position: int, target: Axis | None, length: int) -> Any:
    """The node with the entries along one axis in the target's order. A constant stays one."""
    axis = axis_of(node, position)
    if axis is None or axis is target or axis.is_moved:
        return node
    if not isinstance(node, Constant):
        return _in_order(node, position, target)
    key = position, target, length
    if key not in node.derived:
        with notes.collected() as found:
            fitted = _in_order(
                _with_columns_of(node, target, length) if position == 1 else node, position, target
            )
        if fitted is node and not found:
            return node
        fitted.name = fitted.name or node.label
        node.derived[key] = fitted, found
    fitted, found = node.derived[key]
    notes.warn(*found)
    return fitted


def _with_columns_of(table: Constant, target: Axis | None, length: int) -> Constant:
    """A file may lack the last features or some levels of another, and still hold the same columns."""
    axis = table.axes[1]
    assert axis is not None
    own, like = axis.schema, target.schema if target else None
    if own is None:
        return table
    if own.first_feature is not None and is_sparse(table.value):
        like = like or Schema(max(length, own.count))
        if (like.width, like.first_feature) in ((own.count, own.first_feature), (own.count, None)):
            return table
        wider = Constant(padded(table.value, own, like, axis.owner))
        wider.axes = (table.axes[0], target)
        return wider
    if target is None or like is None or own == like or not (own.levels or like.levels):
        return table
    if table.dataset is not None:
        return constant_of(table.name, encoded_like(table.dataset, like, axis.owner))
    levels = {like.name(j): found for j, found in like.levels.items()}
    if any(levels.get(own.name(j), found) != found for j, found in own.levels.items()):
        raise fault(
            f"{axis.owner} and {target.owner} do not have the same levels",
            "declare both with one name for their columns, as in `data X[m, n]` and `data new[k, n]`",
        )
    return table


def _in_order(node: Node, position: int, target: Axis | None) -> Node:
    axis = axis_of(node, position)
    if not (axis and target and axis.names and target.names) or axis.names == target.names:
        return node
    if len(axis.names) != len(target.names):
        return node
    order = positions_of(target.names, axis.names)
    if order is None:
        if not (axis.is_part or target.is_part):
            notes.warn(different_names(target.owner, target.names, axis.owner, axis.names))
        return node
    key = (*[slice(None)] * position, np.array(order))
    moved = matrices.index(node, key, ", ".join([*":" * position, "by_name"]))
    moved.axes = (*node.axes[:position], target, *node.axes[position + 1 :])
    return moved


def give(result: Node, axes: Axes) -> Node:
    """A result that has a place in the text already is one of the operands, and keeps its own names."""
    if result.span is None and len(axes) == len(result.shape) and any(axes):
        result.axes = axes
    return result


def common(nodes: Sequence[Node], shape: Shape) -> Axes:
    """The axes of an entrywise result of paired operands."""
    axes: list[Axis | None] = [None] * len(shape)
    for node in nodes:
        for back in range(1, 1 + min(len(shape), len(node.axes))):
            axis, held = node.axes[-back], axes[-back]
            # An unknown's axis goes on, so that an open one meets all that it should.
            if (
                axis
                and node.shape[-back] == shape[-back]
                and (not held or axis.is_unknowns > held.is_unknowns)
            ):
                axes[-back] = axis
    return tuple(axes)


def _of_product(left: Node, right: Node) -> Axes:
    return (left.axes or (None,) * len(left.shape))[:-1] + (right.axes or (None,) * len(right.shape))[1:]


def indexed(axes: Axes, key: tuple[Any, ...]) -> Axes:
    """Empty for the keys whose axes NumPy mixes."""
    arrays = [part for part in key if isinstance(part, np.ndarray | np.bool_)]
    if not axes or len(arrays) > 1 or (arrays and (arrays[0].ndim != 1 or len(key) > 2)):
        return ()
    spare = len(axes) - sum(part is not None and part is not Ellipsis for part in key)
    whole = key if any(part is Ellipsis for part in key) else (*key, Ellipsis)
    left, result = list(axes), []
    for part in whole:
        if part is Ellipsis:
            result += [left.pop(0) for _ in range(spare)]
        elif isinstance(part, int):
            left.pop(0)
        else:
            result.append(None if part is None else picked(left.pop(0), part))
    return tuple(result)


def picked(axis: Axis | None, part: slice | Array) -> Axis | None:
    if isinstance(part, slice) and part == slice(None):
        return axis
    if axis is None or axis.names is None:
        return None
    positions = np.arange(len(axis.names))[part]
    names = tuple(axis.names[i] for i in positions.tolist())
    is_moved = axis.is_moved or bool((np.diff(positions) <= 0).any())
    return replace(axis, names=names, schema=None, is_part=True, is_moved=is_moved)
