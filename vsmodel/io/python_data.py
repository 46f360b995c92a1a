"""Data passed from Python."""

from __future__ import annotations

import numbers
import sys
from collections import Counter
from collections.abc import Mapping
from decimal import Decimal
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from vsmodel.arrays import is_sparse
from vsmodel.display import printable
from vsmodel.errors import fault
from vsmodel.io.dataset import (
    Dataset,
    check_not_empty,
    check_real,
    complex_fault,
    dense_floats,
    sparse_floats,
)
from vsmodel.io.names import quoted
from vsmodel.io.read import read_data
from vsmodel.limits import check_array_size


def as_dataset(name: str, value: object) -> Dataset:
    """`value` is never modified, and float64 arrays are not copied."""
    if isinstance(value, Dataset):
        return value
    if isinstance(value, Path):
        return read_data(value)
    what = f"`{name}`"
    dataset = _convert(value, what)
    check_not_empty(dataset.values.shape, what)
    return dataset


def check_row_order(values: Mapping[str, object]) -> None:
    """Rows are paired by position, which is a mistake if pandas labels say that they are shuffled."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return
    labelled = (pandas.DataFrame, pandas.Series)
    indexes = [(name, value.index) for name, value in values.items() if isinstance(value, labelled)]
    for (first, rows), (second, others) in combinations(indexes, 2):
        if len(rows) != len(others) or rows.equals(others):
            continue
        if list(rows) != list(others) and Counter(rows) == Counter(others):
            raise fault(
                f"`{first}` and `{second}` have the same index labels in a different order, "
                "but rows are paired by position",
                f"align them with `{second}.loc[{first}.index]`, "
                f"or pass `{second}.to_numpy()` to keep the order as it is",
            )


def _comes_from(value: object, package: str) -> bool:
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)


def _convert(value: Any, what: str) -> Dataset:
    if type(value) in (np.ndarray, float, int):
        return Dataset(_array(value, what))
    if is_sparse(value):
        return Dataset(sparse_floats(value, what))
    if _comes_from(value, "pandas") or _comes_from(value, "polars"):
        if hasattr(type(value), "collect"):
            raise fault(f"{what} is a lazy frame", "call its collect() first")
        if hasattr(type(value), "columns"):
            return _frame(value, what)
        if hasattr(value, "to_numpy"):
            return Dataset(_series(value, what))
    is_dask_array = _comes_from(value, "dask") and hasattr(value, "chunks")
    if is_dask_array or (hasattr(value, "matvec") and hasattr(value, "shape")):
        if getattr(value, "dtype", None) is not None:
            check_real(np.dtype(value.dtype), what)
        return Dataset(value)
    return Dataset(_array(value, what))


def _frame(frame: Any, what: str) -> Dataset:
    check_array_size(frame.shape, what)
    check_not_empty(frame.shape, what)
    names = tuple(str(name) for name in frame.columns)
    is_pandas = _comes_from(frame, "pandas")
    if is_pandas and all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in frame.dtypes):
        return Dataset(frame.to_numpy(dtype=np.float64), names)
    values = np.empty(frame.shape, order="F")
    for position, name in enumerate(names):
        column = frame.iloc[:, position] if is_pandas else frame.to_series(position)
        values[:, position] = _series(column, f"column {quoted(name)} of {what}")
    return Dataset(values, names)


def _series(series: Any, what: str) -> np.ndarray:
    entries = np.asarray(series.to_numpy())
    if entries.dtype.kind == "O":
        missing = series.isna() if hasattr(series, "isna") else series.is_null()
        entries = np.where(np.asarray(missing), np.nan, entries)
    values = _array(entries, what)
    if values.ndim != 1:
        raise fault(f"{what} holds lists, not numbers")
    return values


def _array(value: Any, what: str) -> np.ndarray:
    if isinstance(value, str | bytes):
        raise fault(f"{what} is text, not numbers", "to read a file, pass a pathlib.Path")
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _array(value.data, what))
    if isinstance(value, range):
        check_array_size((max(0, (value.stop - value.start) // value.step),), what)
    if isinstance(value, list | tuple) and np.ma.MaskedArray in set(map(type, value)):
        value = [_array(row, what) for row in value]
    try:
        array = np.asarray(value)
    except ValueError:
        raise fault(f"{what} is ragged: its rows differ in length") from None
    except (TypeError, RuntimeError) as error:
        raise fault(f"{what} cannot be read as an array: {printable(str(error), 160)}") from None
    return _from_objects(array, what) if array.dtype.kind == "O" else dense_floats(array, what)


def _from_objects(array: np.ndarray, what: str) -> np.ndarray:
    values = np.empty(array.shape)
    for index, entry in np.ndenumerate(array):
        if isinstance(entry, numbers.Real | Decimal | np.bool_) and not isinstance(entry, np.timedelta64):
            try:
                values[index] = float(entry)
                continue
            except (OverflowError, ValueError):
                found = "a number outside the range of float64"
        elif isinstance(entry, numbers.Complex) and not isinstance(entry, np.timedelta64):
            raise complex_fault(what)
        elif isinstance(entry, str):
            found = f"the text {quoted(entry)}"
        else:
            found = "None" if entry is None else f"a {type(entry).__name__}"
        if not index:
            raise fault(f"{what} is {found}", "pass a number, list, array, sparse matrix or data frame")
        hint = "write a missing value as NaN" if entry is None else None
        raise fault(f"{what} holds {found} at index {list(index)}, where a number is needed", hint)
    return values
