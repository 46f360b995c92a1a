"""The layout of a saved result: one JSON document, or arrays beside a JSON manifest."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vsmodel.arrays import as_complex, as_pair, is_sparse
from vsmodel.display import printable
from vsmodel.errors import fault
from vsmodel.io import predictor
from vsmodel.io.archives import MANIFEST, Archive, json_array
from vsmodel.io.dataset import dataset_from
from vsmodel.limits import check_array_size
from vsmodel.result import EXIT_CODES, HISTORY_KEYS, Result

FORMAT_VERSION = 2
FLOAT_FIELDS = ("objective", "residual", "seconds")
# The groups of arrays, each with the prefix of its entries' names in .npz and .mat files.
GROUPS = {
    "variables": "",
    "reports": "",
    "params": "param_",
    "history": "history_",
    "multipliers": "multiplier_",
    "predictor_arrays": "predictor_",
}
ABSENT_FROM_FORMAT_1: dict[str, Any] = {
    "evidence": "none",
    "gap": None,
    "predictor": None,
    "predictor_arrays": {},
}


def as_array(value: Any) -> np.ndarray:
    if is_sparse(value):
        check_array_size(value.shape, "the dense form of a sparse matrix")
        value = value.toarray()
    array = np.asarray(value)
    kind = array.dtype.kind
    return array if kind in "iu" else array.astype(complex if kind == "c" else float, copy=False)


def json_numbers(value: Any) -> Any:
    """A number or nested lists, with None for what is not finite. Complex values are an object of two."""
    array = as_array(value)
    if np.iscomplexobj(array):
        return {"type": "complex", "real": json_numbers(array.real), "imag": json_numbers(array.imag)}
    finite = np.isfinite(array)
    return (array if finite.all() else np.where(finite, array.astype(object), np.array(None))).tolist()


def result_to_json(result: Result, full: bool = False) -> dict[str, Any]:
    """Strictly valid JSON data. `full` adds what `load_result` needs."""
    groups, extras = (
        _contents(result) if full else ({"variables": result.variables, "reports": result.reports}, {})
    )
    document = _summary(result)
    for group, members in groups.items():
        document[group] = {name: json_numbers(value) for name, value in members.items()}
    own = {
        name: values for name, values in result.history.items() if name not in HISTORY_KEYS and len(values)
    }
    if own and not full:
        document["measures"] = {name: json_numbers(float(values[-1])) for name, values in own.items()}
    return {MANIFEST: FORMAT_VERSION} | document | extras | _non_finite(result, groups) if full else document


def _contents(result: Result) -> tuple[dict[str, dict[str, Any]], dict[str, Any]]:
    """The groups of arrays, and what a saved result holds beside them and the summary."""
    described, arrays = predictor.to_json(result.predictor) if result.predictor else (None, {})
    members = result.variables, result.reports, result.params, result.history, result.multipliers, arrays
    return dict(zip(GROUPS, members, strict=True)), {"model_text": result.model_text, "predictor": described}


def result_to_arrays(result: Result, legal_name: Callable[[str], str]) -> dict[str, np.ndarray]:
    """The entries of an .npz or .mat file, whose rules for names `legal_name` applies."""
    groups, extras = _contents(result)
    manifest: dict[str, Any] = {
        MANIFEST: FORMAT_VERSION,
        **_summary(result),
        **extras,
        **_non_finite(result, {}),
    }
    entries = []
    for group, prefix in GROUPS.items():
        manifest[group] = dict.fromkeys(groups[group])
        for number, (name, value) in enumerate(groups[group].items(), 1):
            entries.append((group, name, prefix + (str(number) if group == "multipliers" else name), value))
    arrays: dict[str, np.ndarray] = {}
    # Names that are legal as they stand go first, so that a respelt one cannot take theirs.
    for group, name, wish, value in sorted(entries, key=lambda entry: legal_name(entry[2]) != entry[2]):
        key, number = legal_name(wish), 1
        while key in arrays or key == MANIFEST:
            number += 1
            key = f"{legal_name(wish)[:55]}_{number}"
        arrays[key] = as_array(value)
        manifest[group][name] = {"array": key, "shape": arrays[key].shape}
        if np.iscomplexobj(arrays[key]):
            manifest[group][name]["type"] = "complex"
    return arrays | {MANIFEST: np.array(json.dumps(manifest, allow_nan=False))}


def _summary(result: Result) -> dict[str, Any]:
    summary = {
        "status": str(result.status),
        "evidence": result.evidence,
        "objective": json_numbers(result.objective),
        "gap": None if result.gap is None else json_numbers(result.gap),
        "iterations": int(result.iterations),
        "residual": json_numbers(result.residual),
        "method": result.method,
        "seconds": json_numbers(result.seconds),
    }
    if result.maximized:
        summary["maximized"] = True
    if result.labels:
        summary["labels"] = {name: list(labels) for name, labels in result.labels.items()}
    if result.advice:
        summary["advice"] = result.advice
    if result.start_objectives:
        summary["start_objectives"] = json_numbers(result.start_objectives)
    return summary


def _non_finite(result: Result, inline_groups: dict[str, dict[str, Any]]) -> dict[str, Any]:
    values = dict(zip(FLOAT_FIELDS, (result.objective, result.residual, result.seconds), strict=True))
    values["gap"] = result.gap or 0.0
    for group, members in inline_groups.items():
        values |= {f"{group}/{name}": value for name, value in members.items()}
    nulls = {}
    for place, value in values.items():
        array = as_pair(value) if np.iscomplexobj(value) else as_array(value)
        if not (finite := np.isfinite(array)).all():
            nulls[place] = [str(entry) for entry in array[~finite].tolist()]
    return {"non_finite": nulls}


def restore(archive: Archive, path: Path) -> Result:
    try:
        version = _typed(archive.manifest[MANIFEST], int)
        if version > FORMAT_VERSION:
            raise fault(
                f"{path} is a result in format {version}, which is newer than this vsmodel reads "
                f"(format {FORMAT_VERSION})",
                "upgrade vsmodel",
            )
        return _restore(archive, path, version)
    except (LookupError, OverflowError, TypeError, ValueError, AttributeError) as error:
        cause = "lacks an entry" if isinstance(error, KeyError) else "has an entry of the wrong form"
        raise fault(f"{path} is a damaged result: it {cause}") from None


def _typed(value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise TypeError(kind)
    return value


def _restore(archive: Archive, path: Path, version: int) -> Result:
    manifest = archive.manifest if version > 1 else archive.manifest | ABSENT_FROM_FORMAT_1

    def numbers(place: str, entry: Any) -> Any:
        kind = printable(str(entry.get("type", "real"))) if isinstance(entry, dict) else "real"
        if kind not in ("real", "complex"):
            raise fault(
                f"{path} holds an array of type `{kind}`, which this vsmodel cannot read", "upgrade vsmodel"
            )
        if isinstance(entry, dict) and "array" in entry:
            array = dataset_from(archive.readers[entry["array"]]()).values
            if math.prod(_typed(side, int) for side in entry["shape"]) != array.size:
                raise ValueError(place)
            # MATLAB saves complex values as real ones if no imaginary part is left.
            array = array.reshape(entry["shape"]).astype(
                complex if kind == "complex" else array.dtype, copy=False
            )
        else:
            inline = [entry["real"], entry["imag"]] if kind == "complex" else entry
            array = dataset_from(json_array(inline, f"an entry of the result {path}")).values
            array[np.isnan(array)] = [float(text) for text in manifest["non_finite"].get(place, ["nan"])]
            array = as_complex(array) if kind == "complex" else array
        return array if array.ndim else array.item()

    groups = {
        group: {name: numbers(f"{group}/{name}", entry) for name, entry in manifest[group].items()}
        for group in GROUPS
    }
    history = groups["history"]
    if "iteration" in history and np.isfinite(history["iteration"]).all():
        history["iteration"] = np.asarray(history["iteration"]).astype(np.int64)
    if manifest["status"] not in EXIT_CODES:
        raise ValueError("status")
    objective, residual, seconds = (_typed(numbers(field, manifest[field]), float) for field in FLOAT_FIELDS)
    has_gap = manifest["gap"] is not None or "gap" in manifest.get("non_finite", ())
    return Result(
        status=manifest["status"],
        objective=objective,
        residual=residual,
        iterations=_typed(manifest["iterations"], int),
        method=_typed(manifest["method"], str),
        seconds=seconds,
        variables=groups["variables"],
        reports=groups["reports"],
        history=history,
        multipliers={name: np.asarray(value) for name, value in groups["multipliers"].items()},
        params=groups["params"],
        labels={name: tuple(map(str, labels)) for name, labels in manifest.get("labels", {}).items()},
        model_text=_typed(manifest["model_text"], str),
        advice=_typed(manifest.get("advice", ""), str),
        start_objectives=tuple(
            math.nan if value is None else float(value) for value in manifest.get("start_objectives", ())
        ),
        maximized=_typed(manifest.get("maximized", False), bool),
        evidence=_typed(manifest["evidence"], str),
        gap=_typed(numbers("gap", manifest["gap"]), float) if has_gap else None,
        predictor=manifest["predictor"]
        and predictor.from_json(manifest["predictor"], groups["predictor_arrays"]),
    )


def as_archive(result: Result) -> Archive:
    """What `load` may pick from a saved result."""
    named = result.variables | result.reports
    return Archive({name: partial(as_array, value) for name, value in named.items()})
