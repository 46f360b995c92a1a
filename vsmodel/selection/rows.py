"""Evaluates a model's expressions on rows that it was not fitted to.

Whatever has one entry per row is computed from the new rows. Whatever goes into such an expression without
having rows itself, such as `mean(X, 0)` in `X - mean(X, 0)`, is a statistic and comes from the training rows.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vsmodel.analysis import folding, matrices
from vsmodel.analysis.evaluate import Evaluator
from vsmodel.analysis.graph import Constant, Node
from vsmodel.analysis.model import CheckedModel
from vsmodel.arrays import Array, Shape
from vsmodel.errors import Diagnostic, ModelError, fault
from vsmodel.operators.base import Operator
from vsmodel.operators.distributed import RowBlocks
from vsmodel.selection.outline import Key, Outline, key_of
from vsmodel.syntax import tree

# An axis runs along the rows if it has these lengths when the data does.
PROBE_ROWS = (7, 11)


@dataclass
class Rows:
    """Where the rows are in a model."""

    dimension: str | None
    # The data that is divided, each with its axis.
    sources: dict[str, int]
    with_rows: set[Key] = field(default_factory=set)
    statistics: set[Key] = field(default_factory=set)
    # The shapes of computed `data` whose brackets reshape it, with -1 for the rows.
    reshaped: dict[str, Shape] = field(default_factory=dict)

    @property
    def names(self) -> set[str]:
        return {*self.sources, self.dimension or ""}


def take(name: str, data: Constant, axis: int, index: Array) -> Constant:
    value = data.value
    if isinstance(value, RowBlocks) and axis == 0:
        return Constant(value.rows(index))
    if isinstance(value, Operator):
        raise fault(f"`{name}` is a matrix-free operator, so it cannot be divided along axis {axis}")
    part = Constant(value[(slice(None),) * axis + (index,)])
    part.name, part.columns = name, data.columns if axis == 0 else None
    return part


class NewRows(Evaluator):
    """`data` holds each source's new rows, and `trained` evaluates an expression on the training rows."""

    def __init__(
        self, outline: Outline, rows: Rows, data: Mapping[str, Node], trained: Callable[[tree.Expr], Node]
    ) -> None:
        super().__init__({}, _no_files)
        self.outline, self.rows, self.data, self.trained = outline, rows, data, trained
        # Values by expression: computed already, or put here to replace it.
        self.known: dict[Key, Node] = {}

    def __call__(self, expr: tree.Expr) -> Node:
        key = key_of(expr)
        if key not in self.known:
            with folding.lenient():
                self.known[key] = self.trained(expr) if self._is_trained(expr) else super().__call__(expr)
        return self.known[key]

    def _is_trained(self, expr: tree.Expr) -> bool:
        return key_of(expr) in self.rows.statistics or not self.outline.depends(expr, self.rows.names)

    def _look_up(self, name: str) -> Node:
        if name in self.data:
            return self.data[name]
        if name == self.rows.dimension:
            source, node = next(iter(self.data.items()))
            return Constant(node.shape[self.rows.sources[source]])
        if name in self.rows.sources:
            raise fault(f"this needs `{name}` for the new rows, where it is not known")
        node = self(self.outline.formulas[name])
        if shape := self.rows.reshaped.get(name):
            return matrices.reshape(
                node, tuple(node.size // -int(np.prod(shape)) if n < 0 else n for n in shape)
            )
        return node


def _no_files(*arguments: Any) -> Node:
    raise fault("the file to load cannot depend on the rows")


def find_rows(
    model: CheckedModel, outline: Outline, rows: Rows, roots: Sequence[tree.Expr], hint: str
) -> None:
    """Fills in `rows` for these expressions, by comparing their shapes on two small samples of the data."""
    for name, dimensions in model.dimensions.items():
        if name in outline.formulas and rows.dimension and rows.dimension in dimensions:
            sizes = zip(dimensions, model.data[name].shape, strict=True)
            rows.reshaped[name] = tuple(-1 if d == rows.dimension else size for d, size in sizes)
    snapshot = model.at([np.ones(variable.shape) for variable in model.variables])
    shapes = []
    for count in PROBE_ROWS:
        data = {
            name: take(name, model.data[name], axis, np.sort(np.arange(count) % model.data[name].shape[axis]))
            for name, axis in rows.sources.items()
        }
        probe = NewRows(outline, rows, data, snapshot.node)
        probe.penalties = model.evaluator.penalties
        try:
            with np.errstate(all="ignore"):
                probe.each(tuple(roots))
        except ModelError as error:
            raise _unfit(error.diagnostics[0], hint) from None
        shapes.append({key: node.shape for key, node in probe.known.items()})
    _classify(outline, rows, roots, *shapes)


def _unfit(found: Diagnostic, hint: str) -> ModelError:
    message = f"this does not work on other rows: with a sample of them, {found.message}"
    return ModelError([replace(found, message=message, hint=hint)])


def _classify(
    outline: Outline, rows: Rows, roots: Sequence[tree.Expr], few: dict[Key, Shape], more: dict[Key, Shape]
) -> None:
    exprs = [expr for root in roots for expr in outline.walk(root) if key_of(expr) in few]
    rows.with_rows = {key for key in few if few[key] != more[key]}
    for expr in exprs:
        key = key_of(expr)
        function = outline.function(expr)
        of_rows = bool(expr.operands) and key_of(expr.operands[0]) in rows.with_rows
        changed = [sizes for sizes in zip(few[key], more[key], strict=True) if sizes[0] != sizes[1]]
        picks = isinstance(expr, tree.Index) and of_rows and not changed
        if changed not in ([], [PROBE_ROWS]) or picks or (of_rows and function and function.mixes_neighbours):
            message = (
                f"`{expr.span.text}` ties rows to each other or to their positions, so they cannot be divided"
            )
            raise fault(
                message, "compute it beforehand and pass it as data, or select by a `report`", expr.span
            )
        if changed and function and function.is_random:
            message = f"`{expr.span.text}` would draw other numbers for each set of rows"
            raise fault(message, f"make it data: `data noise[{rows.dimension}] = ...`", expr.span)
        if changed and not (function and function.takes_sizes):
            rows.statistics |= {key_of(operand) for operand in expr.operands} - rows.with_rows
        name = expr.name if isinstance(expr, tree.Name) else ""
        is_param = name in outline.declared and outline.declared[name].kind == "param"
        if is_param and not changed and name != rows.dimension:
            rows.statistics.add(key)
