"""Warnings about models that are valid, and seldom what was meant."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from vsmodel.analysis import matrices, notes
from vsmodel.analysis.functions import FUNCTIONS
from vsmodel.analysis.graph import Add, Constant, Linear, Node
from vsmodel.arrays import Array, DenseOrSparse, Shape, dense, varies
from vsmodel.io.names import quoted
from vsmodel.operators.base import Operator
from vsmodel.operators.selection import Selection
from vsmodel.syntax import tree

# In fewer rows a column may equal the target by chance.
FEWEST_ROWS_OF_A_LEAK = 4
# Few columns of 0 and 1 agree with the target on this many rows by chance.
ROWS_TO_COMPARE = 64


def check_positions(shape: Shape, key: tuple[Any, ...], label: str) -> None:
    """Numbers that look like a mask for the axes that they index."""
    if not any(isinstance(part, np.ndarray) for part in key):
        return
    for part, start in zip(key, matrices.first_axes(key, len(shape)), strict=True):
        fits = isinstance(part, np.ndarray) and part.shape == shape[start : start + part.ndim]
        if fits and part.dtype != bool and part.min() >= 0 and part.max() <= 1:
            notes.warn(
                f"the index in `[{label}]` holds only the numbers 0 and 1, and is read as positions; "
                "for a mask, compare it with 1, as in `y[keep == 1]`"
            )


def own_statistics_warnings(declared: Mapping[str, tree.Statement], fitted: Collection[str]) -> Iterator[str]:
    """For `standardize(new)` beside a fit to `standardize(X)`. `fitted` are the names in the objective."""
    calls = [
        (name, part)
        for name, statement in declared.items()
        for part in (statement.value.walk() if statement.value else ())
        if isinstance(part, tree.Call) and len(part.operands) == 1
        if (function := FUNCTIONS.get(part.function.name)) and function.estimate
    ]
    training = next((call.operands[0].span.text for name, call in calls if name in fitted), None)
    for name, call in calls if training else ():
        if name not in fitted and tree.names_in(call.operands[0]).isdisjoint(fitted):
            arguments = f"{call.operands[0].span.text}, mean({training}, 0), std({training}, 0)"
            yield (
                f"`{call.span.text}` takes the statistics of these rows, and not those of the fit; write "
                f"`{call.function.name}({arguments})`"
            )


def check_margin(argument: Node, loss: str) -> None:
    """A loss of `y * score` pushes every score the same way, or not at all, unless y has both signs."""
    terms = list(_scaled_terms(argument, ()))
    if not all(scalings for scalings, _ in terms) or not any(_is_score(term) for _, term in terms):
        return
    for scalings, _ in terms:
        signs = np.prod(np.broadcast_arrays(*(diagonal for diagonal, _ in scalings)), axis=0)
        low, high = signs.min(), signs.max()
        if low < 0 < high or not ((signs == low) | (signs == high)).all():
            return
    low, high = sorted((abs(low), abs(high)))
    label = terms[0][0][0][1].removeprefix("-") or "y"
    remedy = f"write `(2 * {label} - 1)`" if (low, high) == (0, 1) else "recode them"
    notes.warn(
        f"`{loss}` is a loss of a margin, which needs labels −1 and 1, "
        f"but `{label}` holds {low:g} and {high:g}; {remedy}"
    )


Scalings = tuple[tuple[Array, str], ...]


def _scaled_terms(node: Node, scalings: Scalings) -> Iterator[tuple[Scalings, Node]]:
    """The unknown summands of the node, each with the arrays that multiply it."""
    if isinstance(node, Linear) and (diagonal := node.operator.diagonal) is not None:
        more = ((diagonal, node.operator.label),) if varies(diagonal) else ()
        yield from _scaled_terms(node.operands[0], scalings + more)
    elif isinstance(node, Add) and not scalings:
        for operand in node.operands:
            yield from _scaled_terms(operand, ()) if operand.variables else ()
    elif node.variables:
        yield scalings + ((node.row_factor,) if node.row_factor else ()), node


def _is_score(node: Node) -> bool:
    """Whether it multiplies unknowns by data and, unlike a residual, subtracts none."""
    if any(isinstance(operand, Constant) and operand.shape for operand in node.operands):
        return False
    operators = (part.operator for part in node.walk() if isinstance(part, Linear))
    return any(
        varies(op.diagonal) or (op.diagonal is None and not isinstance(op, Selection)) for op in operators
    )


def leak_warnings(
    data: Mapping[str, Constant],
    declared: Mapping[str, tree.Statement],
    evaluate: Callable[[tree.Expr], Node],
    objective: Node,
) -> Iterator[str]:
    """For a target that is a column of a fitted matrix. Without a `y`, any data may be the target."""
    for name in [name for name in ("y", "Y") if name in data] or data:
        target = data[name]
        if target.dataset is None and (formula := declared[name].value):
            target = _as_loaded(target, formula, evaluate)
        if not isinstance(target.value, np.ndarray) or len(target.shape) not in (1, 2):
            continue
        for owner, table in data.items():
            if table is target or len(table.shape) != 2 or table.shape[0] != target.shape[0]:
                continue
            if not _is_fitted(table.shape, objective):
                continue
            if table not in target.derived:
                target.derived[table] = _column_equal_to(table, target.value)
            column = target.derived[table]
            if column is not None:
                shown = quoted(table.columns[column]) if table.columns else column
                yield (
                    f"`{name}` is also column {shown} of `{owner}`, so the model can copy its target; "
                    "leave that column out of the features"
                )


def _as_loaded(target: Constant, formula: tree.Expr, evaluate: Callable[[tree.Expr], Node]) -> Constant:
    """The column behind a formula such as `log(load(path, "price"))`."""
    if formula not in target.derived:
        loads = [e for e in formula.walk() if isinstance(e, tree.Call) and e.function.name == "load"]
        loaded = evaluate(loads[0]) if len(loads) == 1 else None
        target.derived[formula] = loaded if loaded and loaded.shape == target.shape else None
    return target.derived[formula] or target


def _column_equal_to(table: Constant, target: Array) -> int | None:
    values, rows = table.value, len(target)
    if isinstance(values, Operator) or rows < FEWEST_ROWS_OF_A_LEAK or target.size >= table.size:
        return None
    targets = target.reshape(rows, -1).T
    for wanted, low, high in zip(
        targets, np.fmin.reduce(targets, 1), np.fmax.reduce(targets, 1), strict=True
    ):
        if not -math.inf < low < high < math.inf:
            continue
        # One row rules out nearly every column, without a pass over the table. A zero would rule out few.
        row = int((wanted == (high if high > -low else low)).argmax())
        alike = _columns_holding(values, row, wanted[row])
        # With 0 and 1 many are left, and a few more rows thin them out.
        if len(alike) > 1:
            head, top = dense(values[:ROWS_TO_COMPARE][:, alike]), wanted[:ROWS_TO_COMPARE, None]
            alike = alike[((head == top) | np.isnan(top)).all(axis=0)]
        for column in alike.tolist():
            if np.array_equal(dense(values[:, column : column + 1])[:, 0], wanted, equal_nan=True):
                return column
    return None


def _columns_holding(values: DenseOrSparse, row: int, number: float) -> Array:
    if isinstance(values, np.ndarray) or values.format != "csc":
        return (dense(values[row : row + 1])[0] == number).nonzero()[0]
    # SciPy would take ten times as long to cut a row out of columns.
    places = (values.indices == row).nonzero()[0]
    return values.indptr.searchsorted(places[values.data[places] == number], "right") - 1


def _is_fitted(shape: Shape, objective: Node) -> bool:
    """Whether a matrix of that width is applied. A table that is cut up first is not."""
    products = (node.operator for node in objective.walk() if isinstance(node, Linear))
    return any(
        op.diagonal is None
        and not isinstance(op, Selection)
        and op.out_shape
        and op.in_shape[:1] == shape[1:]
        for op in products
    )
