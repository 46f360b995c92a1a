"""Checks `data`, `param` and `var` against their declared shapes."""

from __future__ import annotations

from collections.abc import MutableMapping

import numpy as np

from vsmodel.analysis import folding, matrices
from vsmodel.analysis.evaluate import Evaluator
from vsmodel.analysis.graph import Constant, Node
from vsmodel.arrays import Array, Shape, show_shape
from vsmodel.errors import fault, located
from vsmodel.limits import check_array_size
from vsmodel.syntax import tree


def fit_dimensions(
    name: str,
    data: Constant,
    dimensions: tuple[tree.Expr, ...],
    evaluate: Evaluator,
    names: MutableMapping[str, Node | None],
) -> Constant:
    """The data in its declared shape. Each new dimension name is added to `names`."""
    new = [d.name if isinstance(d, tree.Name) and d.name not in names else None for d in dimensions]
    if len(dimensions) == 1 and (not data.shape or (len(data.shape) == 2 and 1 in data.shape)):
        data = _reshaped(data, (data.size,))
    elif len(dimensions) == 2 and len(data.shape) < 2:
        # A file with one row or one column reads as a vector; it is a column unless a size says otherwise.
        rows, columns = (
            None if n else folding.integer(evaluate(d), "a size")
            for n, d in zip(new, dimensions, strict=True)
        )
        data = _reshaped(data, (1, data.size) if rows == 1 or (columns or 1) > 1 else (data.size, 1))
    if len(data.shape) != len(dimensions):
        declaration = f"`{name}` is declared with {len(dimensions)} dimension(s)"
        hint = (
            'pick one column with load(path, "name")'
            if data.columns
            else "correct the brackets, or leave them out"
        )
        raise fault(f"{declaration}, but its data has {show_shape(data.shape)}", hint)
    for axis, (dimension, size) in enumerate(zip(dimensions, data.shape, strict=True)):
        if isinstance(dimension, tree.Name) and dimension.name not in names:
            bound = names[dimension.name] = Constant(size, finite=True)
            bound.name, bound.span = dimension.name, dimension.span
            bound.entry_names = data.columns if axis == 1 else None
            continue
        with located(dimension.span):
            declared = folding.integer(evaluate(dimension), "a size")
            if declared != size:
                stated = (
                    dimension.span.text
                    if isinstance(dimension, tree.Number)
                    else f"`{dimension.span.text}` = {declared}"
                )
                raise fault(
                    f"`{name}` has {show_shape(data.shape)}, but axis {axis} is declared as {stated}",
                    "is it transposed?" if declared in data.shape else None,
                )
    return data


def _reshaped(data: Constant, shape: Shape) -> Constant:
    reshaped = matrices.reshape(data, shape)
    assert isinstance(reshaped, Constant)
    reshaped.blame = None
    return reshaped


def variable_shape(statement: tree.Statement, evaluate: Evaluator) -> tuple[Shape, tuple[str, ...] | None]:
    """The shape of a `var`, and the names of its entries if its first size came from a table's columns."""
    if statement.like is not None:
        if statement.items:
            raise fault("give a shape in brackets or with `like`, not both")
        with folding.lenient():
            return evaluate(statement.like).shape, None
    sizes = evaluate.each(statement.items)
    shape = []
    for size, expr in zip(sizes, statement.items, strict=True):
        with located(expr.span):
            shape.append(folding.integer(size, "a size", 1))
    check_array_size(tuple(shape))
    return tuple(shape), sizes[0].entry_names if sizes and isinstance(sizes[0], Constant) else None


def start_value(name: str, shape: Shape, node: Node) -> Array:
    value = folding.constant_values(node, f"the start of `{name}`")
    if value.size == np.prod(shape) and np.squeeze(value).ndim <= 1 and sum(size > 1 for size in shape) <= 1:
        return value.reshape(shape)
    if len(value.shape) > len(shape) or any(
        a not in (1, b) for a, b in zip(value.shape[::-1], shape[::-1], strict=False)
    ):
        raise fault(
            f"the start of `{name}` has {show_shape(value.shape)}, but `{name}` has {show_shape(shape)}"
        )
    return np.broadcast_to(value, shape)
