"""Text columns as indicators, and new rows in the form of the training rows."""

from __future__ import annotations

import math
import numbers
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vsmodel.arrays import Array, Sparse
from vsmodel.errors import fault
from vsmodel.io.cells import readings
from vsmodel.io.dataset import Axis, Dataset
from vsmodel.io.names import folded, listing, quoted
from vsmodel.io.schema import Schema, different_names
from vsmodel.limits import check_array_size

# In a shorter table it is no surprise if most rows have a level of their own.
FEWEST_ROWS_OF_IDENTIFIERS = 20


def level_name(value: object) -> str:
    """The same for a value from a file as from a data frame, where a gap turns integers into floats."""
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return unicodedata.normalize("NFC", text.strip())


def _number(level: str) -> float | None:
    point, comma = readings(level)
    return comma if point is None else point


def level_codes(cells: Sequence[object], from_file: bool = False) -> tuple[Array, tuple[str, ...]]:
    """The sorted levels, and each cell's position among them. A gap is None, and gets NaN."""
    names = {cell: level_name(cell) for cell in set(cells) if cell is not None}
    ordered = sorted(names, key=names.__getitem__)
    if all(
        isinstance(cell, numbers.Real) or (from_file and _number(names[cell]) is not None) for cell in names
    ):
        ordered.sort(key=lambda cell: _number(names[cell]) or 0.0)
    levels = tuple(dict.fromkeys(names[cell] for cell in ordered))
    places = {level: place for place, level in enumerate(levels)}
    return np.array([math.nan if cell is None else places[names[cell]] for cell in cells], float), levels


def tabulate(coded: Array, own: Schema, what: str, like: Schema | None = None) -> Dataset:
    """A table whose text columns hold `level_codes`, as a matrix. `like` gives the levels to use."""
    if np.iscomplexobj(coded) and (own.levels or (like and like.levels)):
        raise fault(f"{what} holds both complex numbers and levels", "pass the complex columns apart")
    schema, notes = own, _doubts(own, len(coded), what) if own.levels and like is None else []
    if like is not None:
        if like.names and own.names and list(map(folded, like.names)) != list(map(folded, own.names)):
            notes.append(different_names("the training data", like.names, what, own.names))
        schema, coded = like, _recoded(coded, own, like, what)
    axes = (None, Axis(schema.encoded_names, what, schema=schema, is_columns=True))
    if not schema.levels:
        return Dataset(coded, axes, notes=tuple(notes))
    if not schema.width:
        raise fault(
            f"{what} holds no more than one level in {listing([own.name(j) for j in own.levels])}, "
            "so there is nothing to tell apart",
            "give it as numbers, or together with rows of the other levels",
        )
    check_array_size((len(coded), schema.width), f"{what}, with an indicator for each level,")
    values, start = np.empty((len(coded), schema.width), order="F"), 0
    for position, column in enumerate(coded.T):
        block = column[:, None]
        if position in schema.levels:
            block = np.where(np.isnan(block), np.nan, block == np.arange(1, len(schema.levels[position])))
        values[:, start : start + block.shape[1]] = block
        start += block.shape[1]
    return Dataset(values, axes, coded=coded, notes=tuple(notes))


def _doubts(schema: Schema, rows: int, what: str) -> list[str]:
    notes = []
    for position, levels in schema.levels.items():
        column = f"column {quoted(schema.name(position))} of {what}"
        if rows >= FEWEST_ROWS_OF_IDENTIFIERS and 2 * len(levels) > rows:
            notes.append(
                f"{column} has {len(levels):,} levels in {rows:,} rows; if it holds names, dates or "
                "numbers with units, leave it out or make it numbers"
            )
        spellings: dict[str, list[str]] = {}
        for level in levels:
            spellings.setdefault(folded(level).rstrip("."), []).append(level)
        if alike := next((group for group in spellings.values() if len(group) > 1), None):
            notes.append(
                f"{column} has levels that differ only in case, spacing or a full stop: {listing(alike)}"
            )
    return notes


def _recoded(coded: Array, own: Schema, like: Schema, what: str) -> Array:
    recoded = np.array(coded) if own.levels or like.levels else coded
    for position in sorted({*own.levels, *like.levels}):
        column = f"column {quoted(own.name(position) if own.names else like.name(position))} of {what}"
        if position not in like.levels:
            raise fault(f"{column} holds text, but in the training data it holds numbers")
        codes, levels = coded[:, position], own.levels.get(position)
        if levels is None:
            codes, levels = level_codes([None if math.isnan(cell) else cell for cell in codes.tolist()])
        places = {level: place for place, level in enumerate(like.levels[position])}
        # One program writes 4 or TRUE where another writes 4.0 or True.
        by_number = {_number(level): place for level, place in places.items()}
        places |= {
            level: by_number[number]
            for level in levels
            if level not in places and (number := _number(level)) is not None and number in by_number
        }
        if unseen := [level for level in levels if level not in places]:
            raise fault(
                f"{column} holds {listing(unseen)}, which the training data does not",
                f"the levels seen in training are {listing(like.levels[position])}",
            )
        # A gap looks up the last entry.
        lookup = np.array([*(places[level] for level in levels), math.nan])
        recoded[:, position] = lookup[np.nan_to_num(codes, nan=-1).astype(int)]
    return recoded


def encoded_like(dataset: Dataset, like: Schema, what: str) -> Dataset:
    """A table that was read on its own, with the columns and levels of another."""
    own = dataset.schema or Schema(dataset.values.shape[1])
    order, is_raw = like.locate(own.names, own.count, what)
    if not is_raw:
        return dataset
    coded = (dataset.values if dataset.coded is None else dataset.coded).reshape(-1, own.count)
    names = own.names and tuple(own.names[j] for j in order)
    levels = {place: own.levels[j] for place, j in enumerate(order) if j in own.levels}
    table = tabulate(coded[:, order], Schema(len(order), names, levels), what, like)
    rows = dataset.axes[0] if len(dataset.axes) == 2 else None
    return replace(table, axes=(rows, table.axes[1]), gap_note=dataset.gap_note, index=dataset.index)


def padded(matrix: Sparse, own: Schema, like: Schema, what: str) -> Sparse:
    """A LIBSVM file's matrix, with zeros for the features that the file never mentions."""
    assert own.first_feature is not None
    first = own.first_feature if like.first_feature is None else like.first_feature
    shift = own.first_feature - first
    if shift < 0 or own.count + shift > like.width:
        feature = 0 if shift < 0 else own.count - 1 + own.first_feature
        raise fault(
            f"{what} has feature {feature}, but the training data has features "
            f"{first} to {first + like.width - 1}",
            "remove the features that training did not see",
        )
    rows = matrix.tocsr()
    return type(rows)((rows.data, rows.indices + shift, rows.indptr), (rows.shape[0], like.width))
