"""The one door for data from Python: whatever a caller passes, to whichever function, comes through here."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from vsmodel.arrays import is_sparse
from vsmodel.errors import ModelError, fault
from vsmodel.io.dataset import (
    Dataset,
    check_not_empty,
    check_numbers,
    dataset_from,
    sparse_numbers,
    squeeze_vector,
)
from vsmodel.io.frames import (
    comes_from,
    entries_of,
    index_of,
    is_frame,
    is_gap,
    read_frame,
    read_series,
    read_text_array,
)
from vsmodel.io.objects import as_array, number_array
from vsmodel.io.read import read_selected
from vsmodel.io.row_order import check_row_order, name_by_columns
from vsmodel.io.selection import EVERYTHING, Selection

# A fault waits in its value's place, to be reported with the statement that declares it.
Inputs = dict[str, Dataset | ModelError]


def admit(values: Mapping[str, object], encode: bool = False, beside: Inputs | None = None) -> Inputs:
    """Converts values that are used together, and `beside` earlier ones. Shuffled rows are refused."""
    selection = Selection(encode=True) if encode else EVERYTHING
    inputs: Inputs = {}
    has_index = False
    for name, value in values.items():
        try:
            inputs[name] = dataset = as_dataset(name, value, selection)
            has_index = has_index or dataset.index is not None
        except ModelError as error:
            inputs[name] = error
    if has_index:
        datasets = {n: d for n, d in ((beside or {}) | inputs).items() if isinstance(d, Dataset)}
        named = {n: name_by_columns(d, datasets, f"`{n}`") for n, d in datasets.items() if n in inputs}
        check_row_order(datasets | named)
        inputs |= named
    return inputs


def as_dataset(name: str, value: object, selection: Selection = EVERYTHING) -> Dataset:
    """`value` is never modified, and float64 arrays are not copied."""
    if isinstance(value, Dataset):
        return value
    if isinstance(value, ModelError):
        raise value
    if isinstance(value, Path):
        return read_selected(value, selection)
    what = f"`{name}`"
    dataset = _convert(value, what, selection)
    check_not_empty(dataset.values.shape, what)
    return dataset


def _convert(value: Any, what: str, selection: Selection) -> Dataset:
    if type(value) in (np.ndarray, float, int):
        return _plain(value, what, selection)
    if is_sparse(value):
        return dataset_from(sparse_numbers(value, what))
    if comes_from(value, "pandas") or comes_from(value, "polars"):
        if hasattr(type(value), "collect"):
            raise fault(f"{what} is a lazy frame", "call its collect() first")
        if is_frame(value):
            return read_frame(value, what, selection)
        if hasattr(value, "to_numpy") and hasattr(value, "dtype"):
            return read_series(value, what, selection)
    is_dask_array = comes_from(value, "dask") and hasattr(value, "chunks")
    if is_dask_array or (hasattr(value, "matvec") and hasattr(value, "shape")):
        if getattr(value, "dtype", None) is not None:
            check_numbers(np.dtype(value.dtype), what)
        if is_dask_array and value.dtype.kind == "c":
            raise fault(
                f"{what} is a complex Dask array", "only real matrices stay on workers; call its compute()"
            )
        return Dataset(value, is_mask=is_dask_array and value.dtype == bool)
    return _plain(value, what, selection)


def _plain(value: Any, what: str, selection: Selection) -> Dataset:
    if selection.encode or (selection.like and selection.like.levels):
        array = as_array(value, what)
        if array.dtype.kind in "OUST" and array.ndim in (1, 2):
            return read_text_array(entries_of(value, what), what, selection)
    values, is_mask = number_array(value, what)
    return Dataset(values, is_mask=is_mask)


def as_labels(name: str, value: Any) -> Dataset | None:
    """Labels of any kind, as their positions in sorted order, with NaN at a gap. None if it is no vector."""
    if isinstance(value, Path):
        table = read_selected(value, Selection(encode=True))
        entries, index = (table.values if table.coded is None else table.coded), table.index
    else:
        entries, index = entries_of(value, f"`{name}`"), index_of(value)
    entries = squeeze_vector(entries)
    if entries.ndim != 1:
        return None
    gaps = np.array([is_gap(entry) for entry in entries.tolist()], bool)
    codes = np.full(len(entries), np.nan)
    try:
        codes[~gaps] = np.unique(entries[~gaps], return_inverse=True)[1]
    except TypeError:
        raise fault(f"`{name}` mixes labels of several kinds", "make them all text, or all numbers") from None
    return Dataset(codes, index=index)
