"""Data frames and series of pandas and polars, and arrays that hold text."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from vsmodel.arrays import Array
from vsmodel.errors import fault
from vsmodel.io.dataset import Dataset, check_not_empty, with_masks
from vsmodel.io.encoding import level_codes, tabulate
from vsmodel.io.names import quoted
from vsmodel.io.objects import ENCODE_HINT, as_array, number_array
from vsmodel.io.row_order import with_index
from vsmodel.io.schema import Schema
from vsmodel.io.selection import Selection
from vsmodel.limits import check_array_size


class Column(NamedTuple):
    # With NaN at the gaps.
    entries: Array
    is_categorical: bool = False


def comes_from(value: object, package: str) -> bool:
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)


def is_frame(value: object) -> bool:
    return hasattr(type(value), "columns") and (comes_from(value, "pandas") or comes_from(value, "polars"))


def index_of(value: Any) -> Array | None:
    """The row labels of a pandas frame or series."""
    return np.asarray(value.index.values) if comes_from(value, "pandas") and hasattr(value, "iloc") else None


def entries_of(value: Any, what: str) -> Array:
    """An array of whatever it holds, with NaN at the gaps."""
    if (
        (comes_from(value, "pandas") or comes_from(value, "polars"))
        and hasattr(value, "dtype")
        and hasattr(value, "to_numpy")
    ):
        return _column(value).entries
    array = as_array(value, what)
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, array.astype(object))
    # In a list, NumPy turns the numbers beside text into text too.
    return np.array(value, object) if array.dtype.kind in "UST" else array


def read_frame(frame: Any, what: str, selection: Selection) -> Dataset:
    check_array_size(frame.shape, what)
    check_not_empty(frame.shape, what)
    names = tuple(str(name) for name in frame.columns)
    is_pandas = comes_from(frame, "pandas")
    chosen, like = selection.narrowed(names, list(range(len(names))), what)
    kinds = {kind.kind if isinstance(kind, np.dtype) else "O" for kind in frame.dtypes}
    if is_pandas and kinds <= set("iuf") and chosen == list(range(len(names))):
        dataset = tabulate(frame.to_numpy(dtype=np.float64), Schema(len(names), names), what, like)
    else:
        column = (lambda j: frame.iloc[:, j]) if is_pandas else frame.to_series
        picked = tuple(names[j] for j in chosen)
        dataset = _tabulated([_column(column(j)) for j in chosen], picked, what, selection, like)
    return with_index(dataset, index_of(frame), what)


def read_series(series: Any, what: str, selection: Selection) -> Dataset:
    name = None if getattr(series, "name", None) in (None, "") else (str(series.name),)
    return with_index(_vector(_column(series), name, what, selection), index_of(series), what)


def read_text_array(array: Array, what: str, selection: Selection) -> Dataset:
    """A vector or matrix of text or objects."""
    check_not_empty(array.shape, what)
    if array.ndim == 1:
        return _vector(Column(array), None, what, selection)
    _, like = selection.narrowed(None, list(range(array.shape[1])), what)
    return _tabulated([Column(entries) for entries in array.T], None, what, selection, like)


def _vector(column: Column, name: tuple[str] | None, what: str, selection: Selection) -> Dataset:
    check_not_empty(column.entries.shape, what)
    like = selection.like if selection.like and selection.like.count == 1 else None
    return _tabulated([column], name, what, selection, like, lambda _: what).as_vector()


def _column(series: Any) -> Column:
    kind = str(series.dtype).lower()
    if comes_from(series, "polars") and "int128" in kind:
        # NumPy has no such type. Within a list or a struct it is refused like any other.
        if not kind.endswith("int128"):
            return Column(np.empty((len(series), 2)))
        series = series.cast(float)
    entries = np.asarray(series.to_numpy())
    if entries.dtype.kind == "O" and entries.ndim == 1:
        missing = series.isna() if hasattr(series, "isna") else series.is_null()
        entries = np.where(np.asarray(missing), np.nan, entries)
    return Column(entries, kind.startswith(("categor", "enum", "dictionary")))


def is_gap(entry: object) -> bool:
    if isinstance(entry, str):
        return not entry.strip()
    return entry is None or (isinstance(entry, float) and math.isnan(entry))


def _holds_text(entries: Array, what: str) -> bool:
    if entries.dtype.kind != "O":
        return entries.dtype.kind in "UST"
    filled = [entry for entry in entries.tolist() if not is_gap(entry)]
    texts = [entry for entry in filled if isinstance(entry, str | bytes)]
    if texts and len(texts) < len(filled):
        raise fault(
            f"{what} mixes text, such as {quoted(str(texts[0]))}, with other values",
            "write a missing value as NaN; if they are all levels, convert the column to text",
        )
    return bool(texts)


def _tabulated(
    columns: Sequence[Column],
    names: tuple[str, ...] | None,
    what: str,
    selection: Selection,
    like: Schema | None,
    describe: Callable[[int], str] | None = None,
) -> Dataset:
    schema = Schema(len(columns), names)
    coded = np.zeros((len(columns[0].entries), len(columns)), order="F")
    levels, masks = {}, []
    for position, (entries, is_categorical) in enumerate(columns):
        place = describe(position) if describe else f"column {quoted(schema.name(position))} of {what}"
        if entries.ndim != 1:
            raise fault(f"{place} holds lists, not numbers")
        if like is not None:
            is_text = position in like.levels
        else:
            is_text = bool(selection.encode) and (is_categorical or _holds_text(entries, place))
        if is_text:
            cells = [None if is_gap(entry) else entry for entry in entries.tolist()]
            coded[:, position], levels[position] = level_codes(cells)
            continue
        hint = "in the training data it holds numbers" if selection.like else ENCODE_HINT
        numbers, is_mask = number_array(entries, place, hint)
        coded = coded.astype(complex, copy=False) if np.iscomplexobj(numbers) else coded
        coded[:, position] = numbers
        masks += [position] * is_mask
    return with_masks(tabulate(coded, replace(schema, levels=levels), what, like), masks, schema)
