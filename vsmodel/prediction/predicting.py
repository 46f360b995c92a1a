"""Evaluates a predictor on new rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np

from vsmodel import io
from vsmodel.analysis import folding, matrices, notes, pairing
from vsmodel.analysis.affine import affine_of
from vsmodel.analysis.evaluate import Evaluator
from vsmodel.analysis.graph import Constant, Node, Variable
from vsmodel.analysis.inputs import constant_of
from vsmodel.arrays import Array, Numbers, show_shape, spread
from vsmodel.errors import Diagnostic, ModelError, Source, fault, suggest
from vsmodel.io.encoding import encoded_like
from vsmodel.io.predictor import Input, Predictor
from vsmodel.io.schema import Schema
from vsmodel.prediction.rows import no_files
from vsmodel.syntax.parser import parse

# Takes a name, its value and how to read it.
Reader = Callable[[str, Any, io.Selection], io.Dataset]


def usable(predictor: Predictor | Diagnostic | None) -> Predictor:
    if predictor is None:
        raise fault(
            "this result cannot predict: it was saved in format 1, which keeps neither the training "
            "statistics nor the levels",
            "solve again, with this result as the start (--init), and save the new one",
        )
    if isinstance(predictor, Diagnostic):
        raise ModelError([predictor])
    return predictor


def predict(
    predictor: Predictor, data: Mapping[str, Any], read: Reader = io.as_dataset
) -> tuple[Constant, list[str]]:
    """The prediction and its warnings, none of them issued yet."""
    _check_names(predictor, data)
    datasets = {
        name: read(name, data[name], io.Selection(like=given.schema))
        for name, given in predictor.inputs.items()
    }
    io.check_row_order(datasets)
    with notes.collected() as found:
        inputs = {name: _fitted(name, datasets[name], given) for name, given in predictor.inputs.items()}
        # An overflow is an answer, but a gap that the formula does not fill is a fault.
        with folding.lenient() if all(node.finite for node in inputs.values()) else nullcontext():
            node = _evaluate(predictor, inputs)
    assert isinstance(node, Constant)
    prediction = Constant(np.array(folding.values(node)))
    prediction.axes = node.axes
    return prediction, list(dict.fromkeys(found))


def _check_names(predictor: Predictor, data: Mapping[str, Any]) -> None:
    first = next(iter(predictor.inputs), "X")
    if not isinstance(data, Mapping):
        message = f"the new rows must be a dict from names to values, not {type(data).__name__}"
        raise fault(message, f'write predict({{"{first}": ...}})')
    needed = ", ".join(f"`{name}`" for name in predictor.inputs)
    for name in data:
        if name not in predictor.inputs and name not in predictor.spare:
            hint = suggest(str(name), predictor.inputs) or f"it takes {needed}"
            raise fault(f"the prediction takes no new `{name}`", hint)
    for name in predictor.inputs:
        if name not in data:
            hint = f'supply it with --data {name}=FILE, or {{"{name}": ...}} in Python'
            raise fault(f"the prediction needs `{name}` for the new rows", hint)


def _fitted(name: str, dataset: io.Dataset, given: Input) -> Constant:
    """The data in the shape, the order and the encoding that it had in training."""
    schema, what = given.schema, f"`{name}`"
    if given.preparation:
        notes.warn(f"in training {what} was `{given.preparation}`; the new rows are taken as they are")
    data: Any = constant_of(name, dataset)
    width = given.shape[-1]
    if schema and len(data.shape) < 2:
        is_column = schema.count == 1 and (data.size != width or width in (1, -1))
        data = matrices.reshape(data, (data.size, 1) if is_column else (1, data.size))
    if schema and len(data.shape) == 2:
        if schema.levels and not data.axes and not _is_encoded(data, schema):
            data = constant_of(name, encoded_like(io.Dataset(folding.values(data)), schema, what))
        columns = io.Axis(schema.encoded_names, "the training data", schema, is_columns=True)
        data = pairing.conformed(data, 1, columns, schema.width)
        if len(given.shape) == 1 and data.shape[1] == 1:
            data = matrices.reshape(data, (data.size,))
        elif data.shape[1] == schema.width and columns.names:
            data.axes = (pairing.axis_of(data, 0), columns)
    if len(data.shape) != len(given.shape) or any(
        n not in (-1, size) for n, size in zip(given.shape, data.shape, strict=True)
    ):
        expected = ", ".join("rows" if n < 0 else str(n) for n in given.shape)
        raise fault(f"{what} has {show_shape(data.shape)}, but the training data has shape ({expected})")
    data.name = name
    return data


def _is_encoded(data: Constant, schema: Schema) -> bool:
    """Whether an array without names holds the indicators, and not the levels themselves."""
    if data.shape[1] != schema.width or schema.width != schema.count:
        return data.shape[1] != schema.count
    plain = {schema.name(j) for j in range(schema.count) if j not in schema.levels}
    indicators = folding.values(data)[:, [name not in plain for name in schema.encoded_names or ()]]
    return bool(np.isin(indicators[~np.isnan(indicators)], (0, 1)).all())


def _evaluate(predictor: Predictor, inputs: Mapping[str, Node]) -> Node:
    counts = {name: inputs[name].shape[given.shape.index(-1)] for name, given in predictor.inputs.items()}
    if len(set(counts.values())) > 1:
        raise fault(
            "the new rows differ in number: " + ", ".join(f"{n} in `{name}`" for name, n in counts.items())
        )
    names: dict[str, Node] = {name: constant_of(name, value) for name, value in predictor.constants.items()}
    if predictor.dimension and counts:
        names[predictor.dimension] = Constant(next(iter(counts.values())))
    for name, node in names.items():
        node.name = name
    names |= inputs
    evaluate, last = Evaluator(names, no_files), None
    with np.errstate(all="ignore"):
        for statement in parse(Source(predictor.formula, "<prediction>")):
            if statement.kind == "let" and statement.name and statement.value:
                last = names[statement.name.name] = evaluate(statement.value)
    if last is None:
        raise fault("the result is damaged: its prediction has no formula")
    return last


def coefficients(predictor: Predictor) -> tuple[Array, Numbers] | None:
    """The slopes and intercept in the units of the raw features, if the prediction is affine in them."""
    ((name, given),) = predictor.inputs.items()
    features = Variable(name, 0, tuple(map(abs, given.shape)))
    if given.schema and len(given.shape) == 2:
        features.axes = (None, io.Axis(given.schema.encoded_names, is_columns=True))
    try:
        with folding.lenient():
            node = _evaluate(predictor, {name: features})
    except ModelError:
        return None
    if node.is_complex or not (node.affine and node.variables):
        return None
    line = affine_of(node)
    slopes = np.array(
        [np.ravel(line.parts[0].adjoint(unit.reshape(node.shape))) for unit in np.eye(node.size)]
    )
    offsets = np.array(spread(line.offset, node.shape), float).ravel()
    return (slopes[0], float(offsets[0])) if len(node.shape) == 1 else (slopes, offsets)
