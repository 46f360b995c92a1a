"""Evaluates a model's expressions on rows that it was not fitted to.

Whatever has one entry per row is computed from the new rows. Whatever goes into such an expression without
having rows itself, such as `mean(X, 0)` in `X - mean(X, 0)`, is a statistic and comes from the training rows.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vsmodel.analysis import folding, matrices
from vsmodel.analysis.evaluate import Evaluator
from vsmodel.analysis.functions import Function
from vsmodel.analysis.graph import Constant, Node
from vsmodel.analysis.model import CheckedModel
from vsmodel.arrays import Array, Shape
from vsmodel.errors import Diagnostic, ModelError, fault
from vsmodel.operators.base import Operator
from vsmodel.operators.distributed import RowBlocks
from vsmodel.prediction.outline import Key, Outline, key_of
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
    # Calls such as `standardize(X)`, which take from the training rows what they would estimate.
    estimating: set[Key] = field(default_factory=set)
    # The shapes of computed `data` whose brackets reshape it, with -1 for the rows.
    reshaped: dict[str, Shape] = field(default_factory=dict)

    @property
    def names(self) -> set[str]:
        return {*self.sources, self.dimension or ""}


def divided_data(model: CheckedModel, whole: Outline, along: str, among: Container[str]) -> dict[str, int]:
    """The data with that dimension, less what can be computed from the rest, and so is computed per fold."""
    sources: dict[str, int] = {}
    for name, dimensions in model.dimensions.items():
        if along not in dimensions or name not in among:
            continue
        outline = Outline(whole.source, whole.given | {*sources, along})
        if dimensions.count(along) > 1:
            message = f"`{name}` has `{along}` on two axes, so its rows cannot be divided"
            raise fault(message, None, outline.declared[name].span)
        axis, formula = dimensions.index(along), outline.formulas.get(name)
        parts = outline.walk(formula) if formula else ()
        calls = [(part, function) for part in parts if (function := outline.function(part))]
        count = model.data[name].shape[axis]
        fresh = [
            f for call, f in calls if (f.is_random or f.reads_files) and count in model.evaluator(call).shape
        ]
        if formula and outline.depends(formula, sources) and not fresh:
            continue
        sources[name] = axis
        if any(function.is_random for function in fresh):
            continue
        for call, function in calls:
            if (function.is_statistic or function.estimate) and _reduces(model, call, count, function):
                raise fault(
                    f"`{call.span.text}` is taken over all rows before `{name}` is divided, so it would leak",
                    f"declare the raw data with `{along}` in its brackets, and compute `{name}` from that",
                    call.span,
                )
    return sources


def _reduces(model: CheckedModel, call: tree.Expr, count: int, function: Function) -> bool:
    with folding.lenient():
        shape = model.evaluator(call.operands[0]).shape
        if function.estimate:
            return len(call.operands) == 1 and shape[0] == count
        return shape.count(count) > model.evaluator(call).shape.count(count)


def take(name: str, data: Constant, axis: int, index: Array) -> Constant:
    value, key = data.value, (slice(None),) * axis + (index,)
    if isinstance(value, RowBlocks) and axis == 0:
        return Constant(value.rows(index))
    if isinstance(value, Operator):
        raise fault(f"`{name}` is a matrix-free operator, so it cannot be divided along axis {axis}")
    part = Constant(value[key])
    part.name, part.is_mask, part.mask_columns = name, data.is_mask, data.mask_columns
    # All data is divided alike, so the names of the rows have nothing left to pair.
    part.axes = tuple(None if position == axis else names for position, names in enumerate(data.axes))
    return part


def _sample(name: str, data: Constant, axis: int, count: int) -> Constant:
    """That many rows. Where they would be costly or impossible to fetch, zeros have the same shape."""
    if isinstance(data.value, np.ndarray):
        return take(name, data, axis, np.sort(np.arange(count) % data.shape[axis]))
    from scipy import sparse

    sample = Constant(sparse.csr_array((data.shape[0], count) if axis else (count, data.shape[1])))
    sample.name, sample.is_mask = name, data.is_mask
    return sample


class NewRows(Evaluator):
    """`data` holds each source's new rows, and `trained` evaluates an expression on the training rows."""

    def __init__(
        self, outline: Outline, rows: Rows, data: Mapping[str, Node], trained: Callable[[tree.Expr], Node]
    ) -> None:
        super().__init__({}, no_files)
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

    def _call(self, call: tree.Call) -> Node:
        function = self.outline.function(call)
        if not (function and function.estimate and key_of(call) in self.rows.estimating):
            return super()._call(call)
        training = self.trained(call.operands[0])
        assert isinstance(training, Constant)
        return function.call([self(call.operands[0]), *function.estimate(training)], {})

    def _look_up(self, name: str) -> Node:
        if name in self.data:
            return self.data[name]
        if name == self.rows.dimension:
            source, node = next(iter(self.data.items()))
            return Constant(node.shape[self.rows.sources[source]])
        node = self(self.outline.formulas[name])
        if shape := self.rows.reshaped.get(name):
            return matrices.reshape(
                node, tuple(node.size // -int(np.prod(shape)) if n < 0 else n for n in shape)
            )
        return node


class _Probe(NewRows):
    """A mask of the rows keeps them all here, so that what it picks is seen to have rows."""

    def _subscript(self, expr: tree.Expr) -> Any:
        part = super()._subscript(expr)
        source, node = next(iter(self.data.items()))
        has_rows = isinstance(part, Constant) and part.shape == (node.shape[self.rows.sources[source]],)
        return (
            Constant(np.ones(part.shape))
            if has_rows and self.outline.depends(expr, self.rows.names)
            else part
        )


def no_files(*arguments: Any) -> Node:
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
        data = {name: _sample(name, model.data[name], axis, count) for name, axis in rows.sources.items()}
        probe = _Probe(outline, rows, data, snapshot.node)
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
            listed = expr.operands[0].operands if function and function.takes_list else ()
            operands = (*listed, *expr.operands[1:]) if listed else expr.operands
            rows.statistics |= set(map(key_of, operands)) - rows.with_rows
        if (
            changed
            and function
            and function.estimate
            and len(expr.operands) == 1
            and few[key][0] != more[key][0]
        ):
            rows.estimating.add(key)
        name = expr.name if isinstance(expr, tree.Name) else ""
        is_param = name in outline.declared and outline.declared[name].kind == "param"
        if is_param and not changed and name != rows.dimension:
            rows.statistics.add(key)
