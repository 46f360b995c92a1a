"""What a result keeps so that it can predict, and that as JSON data beside named arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from vsmodel.arrays import Array, Sparse, is_sparse
from vsmodel.errors import Diagnostic
from vsmodel.io.dataset import Axis, Dataset, sparse_floats
from vsmodel.io.schema import Schema


@dataclass(frozen=True)
class Input:
    """Data that new rows replace."""

    # With -1 along the rows.
    shape: tuple[int, ...]
    schema: Schema | None = None
    # The formula that prepared the training rows, which new ones do not pass through.
    preparation: str = ""


@dataclass(frozen=True, eq=False)
class Predictor:
    # `let` statements in the inputs and the constants. The last is the prediction.
    formula: str
    inputs: dict[str, Input]
    # The unknowns, the training statistics, and whatever else has no rows.
    constants: dict[str, Dataset]
    # The name of the number of rows.
    dimension: str | None = None
    # Other data with rows, such as the target. It may be passed along, and is not read.
    spare: tuple[str, ...] = ()


def to_json(predictor: Predictor | Diagnostic) -> tuple[dict[str, Any], dict[str, Array]]:
    if isinstance(predictor, Diagnostic):
        return {"refusal": predictor.message, "hint": predictor.hint}, {}
    for name, constant in predictor.constants.items():
        if not (isinstance(constant.values, np.ndarray) or is_sparse(constant.values)):
            message = f"the prediction needs `{name}`, a matrix-free operator, which cannot be saved"
            return to_json(Diagnostic(message, "predict before saving, or pass it as a matrix"))
    # Each list of names is stored once, and referred to by its position.
    lists: dict[tuple[str, ...], int] = {}

    def listed(names: tuple[str, ...] | None) -> int | None:
        return None if names is None else lists.setdefault(names, len(lists))

    def axis_json(axis: Axis | None) -> dict[str, Any] | None:
        if axis is None or axis.names is None:
            return None
        return {
            "names": listed(axis.names),
            "columns": axis.is_columns,
            "unknowns": axis.is_unknowns,
            "part": axis.is_part,
            "moved": axis.is_moved,
        }

    inputs = {
        name: {
            "shape": list(given.shape),
            "preparation": given.preparation,
            "table": given.schema
            and {
                "count": given.schema.count,
                "names": listed(given.schema.names),
                "levels": [[position, list(levels)] for position, levels in given.schema.levels.items()],
                "first_feature": given.schema.first_feature,
            },
        }
        for name, given in predictor.inputs.items()
    }
    constants, arrays = {}, {}
    for name, constant in predictor.constants.items():
        values = constant.values
        constants[name] = {
            "mask": constant.is_mask,
            "axes": list(map(axis_json, constant.axes)),
            "sparse_shape": list(map(int, values.shape)) if is_sparse(values) else None,
        }
        arrays[name] = _triplets(values) if is_sparse(values) else values
    document = {
        "formula": predictor.formula,
        "dimension": predictor.dimension,
        "spare": list(predictor.spare),
    }
    return document | {"inputs": inputs, "constants": constants, "names": list(map(list, lists))}, arrays


def _triplets(matrix: Sparse) -> Array:
    entries = matrix.tocoo()
    return np.array([entries.row, entries.col, entries.data], entries.dtype)


def from_json(document: dict[str, Any], arrays: dict[str, Any]) -> Predictor | Diagnostic:
    """A damaged document raises one of Python's own errors."""
    if "refusal" in document:
        return Diagnostic(str(document["refusal"]), document["hint"] and str(document["hint"]))
    lists = [tuple(map(str, names)) for names in document["names"]]

    def names_of(number: int | None, count: int) -> tuple[str, ...] | None:
        if number is not None and len(lists[number]) != count:
            raise ValueError("names")
        return None if number is None else lists[number]

    inputs = {}
    for name, entry in document["inputs"].items():
        shape, table, schema = tuple(map(int, entry["shape"])), entry["table"], None
        if table is not None:
            count, first = int(table["count"]), table["first_feature"]
            levels = {range(count)[position]: tuple(map(str, found)) for position, found in table["levels"]}
            schema = Schema(count, names_of(table["names"], count), levels, first and int(first))
        if shape.count(-1) != 1 or (schema and schema.width != (shape[1:] or (1,))[0]):
            raise ValueError("shape")
        inputs[name] = Input(shape, schema, str(entry["preparation"]))
    constants = {}
    for name, entry in document["constants"].items():
        values = np.asarray(arrays[name])
        if entry["sparse_shape"] is not None:
            from scipy import sparse

            stored = values[2], tuple(values[:2].real.astype(np.int64))
            values = sparse_floats(sparse.coo_array(stored, tuple(entry["sparse_shape"])), f"`{name}`")
        axes = tuple(
            axis
            and Axis(
                names_of(axis["names"], length),
                f"`{name}`",
                None,
                *(bool(axis[key]) for key in ("columns", "unknowns", "part", "moved")),
            )
            for axis, length in zip(entry["axes"], values.shape, strict=bool(entry["axes"]))
        )
        constants[name] = Dataset(values, axes, is_mask=bool(entry["mask"]))
    dimension = document["dimension"] and str(document["dimension"])
    return Predictor(
        str(document["formula"]), inputs, constants, dimension, tuple(map(str, document["spare"]))
    )
