"""Numbers, lists and arrays from Python, as real or complex floats."""

from __future__ import annotations

import numbers
from decimal import Decimal
from typing import Any

import numpy as np

from vsmodel.arrays import Array
from vsmodel.display import printable
from vsmodel.errors import fault
from vsmodel.io.dataset import dense_floats
from vsmodel.io.names import quoted
from vsmodel.limits import check_array_size

ENCODE_HINT = "pass encode=True to turn text into indicators"


def number_array(value: Any, what: str, text_hint: str = ENCODE_HINT) -> tuple[Array, bool]:
    """Floats with NaN at the gaps, and whether they were true and false."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return dense_floats(value, what), False
    if isinstance(value, str | bytes):
        raise fault(f"{what} is text, not numbers", "to read a file, pass a pathlib.Path")
    if isinstance(value, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(value)
        shown = np.where(hidden, np.nan, value.data) if value.dtype.kind == "O" else value.data
        values, is_mask = number_array(shown, what, text_hint)
        return np.where(hidden, np.nan, values), is_mask
    if isinstance(value, range):
        check_array_size((max(0, (value.stop - value.start) // value.step),), what)
    if isinstance(value, list | tuple) and any(
        issubclass(t, np.ma.MaskedArray) for t in set(map(type, value))
    ):
        rows = [number_array(row, what, text_hint) for row in value]
        return number_array([row for row, _ in rows], what)[0], all(is_mask for _, is_mask in rows)
    array = as_array(value, what)
    if array.dtype.kind in "UST":
        raise fault(f"{what} holds text, not numbers", text_hint)
    if array.dtype.kind == "O":
        return _from_objects(array, what, text_hint)
    return dense_floats(array, what), array.dtype.kind == "b"


def as_array(value: Any, what: str) -> Array:
    try:
        return np.asarray(value)
    except ValueError:
        raise fault(f"{what} is ragged: its rows differ in length") from None
    except (TypeError, RuntimeError) as error:
        raise fault(f"{what} cannot be read as an array: {printable(str(error), 160)}") from None


def _from_objects(array: Array, what: str, text_hint: str) -> tuple[Array, bool]:
    values, truths = np.zeros(array.shape), 0
    for index, entry in np.ndenumerate(array):
        hint = None
        if isinstance(entry, numbers.Real | Decimal | np.bool_) and not isinstance(entry, np.timedelta64):
            try:
                values[index] = float(entry)
                truths += isinstance(entry, bool | np.bool_)
                continue
            except (OverflowError, ValueError):
                found = "a number outside the range of float64"
        elif isinstance(entry, numbers.Complex) and not isinstance(entry, np.timedelta64):
            values = values.astype(complex, copy=False)
            values[index] = complex(entry)
            continue
        elif isinstance(entry, str):
            found, hint = f"the text {quoted(entry)}", text_hint
        elif entry is None:
            found, hint = "None", "write a missing value as NaN"
        else:
            found = f"a {type(entry).__name__}"
        if not index:
            raise fault(f"{what} is {found}", "pass a number, list, array, sparse matrix or data frame")
        raise fault(f"{what} holds {found} at index {list(index)}, where a number is needed", hint)
    return values, 0 < truths == int(np.count_nonzero(~np.isnan(values)))
