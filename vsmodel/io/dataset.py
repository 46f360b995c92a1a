"""The one form that all data takes, and the conversions to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, Sparse
from vsmodel.errors import fault
from vsmodel.io.schema import Schema
from vsmodel.limits import check_array_size

NOT_NUMBERS = {
    "U": "text",
    "S": "text",
    "T": "text",
    "M": "dates",
    "m": "durations",
    "V": "records",
    "O": "Python objects",
}


@dataclass(frozen=True, eq=False)
class Axis:
    """What is known of the entries along one axis of an array."""

    names: tuple[str, ...] | None
    # The data that they come from, as a message calls it.
    owner: str = ""
    # The table whose columns they are, while none is left out or moved.
    schema: Schema | None = None
    is_columns: bool = False
    # Whether they are an unknown's entries, whose order everything else follows.
    is_unknowns: bool = False
    # Whether the model has picked them by position, and whether in another order. It then means what
    # it wrote: other names draw no warning, and pairing does not undo the order.
    is_part: bool = False
    is_moved: bool = False

    @property
    def is_informative(self) -> bool:
        return bool(self.names) or (self.schema is not None and self.schema.first_feature is not None)


# One for each axis, or none at all if no axis has names.
Axes = tuple[Axis | None, ...]


@dataclass(frozen=True, eq=False)
class Dataset:
    # A dense, or canonical CSR or CSC, array of float64 or complex128; a linear operator; or a dask array.
    values: Any
    axes: Axes = ()
    # Where the first empty cell of a file's table is. Such cells are NaN in `values`.
    gap_note: str | None = None
    # Whether it was true and false; or else which of its columns were.
    is_mask: bool = False
    mask_columns: frozenset[str] = frozenset()
    # Row labels, from pandas or from a file's index column.
    index: Array | None = None
    # The table before its text became indicators, with each level as its position in the schema.
    coded: Array | None = None
    # For a vector, which has no axis of columns: the one column that it was.
    column: Schema | None = None
    # Warnings for whoever uses it.
    notes: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...] | None:
        return self.axes[1].names if len(self.axes) == 2 and self.axes[1] else None

    @property
    def schema(self) -> Schema | None:
        return self.axes[1].schema if len(self.axes) == 2 and self.axes[1] else self.column

    def as_vector(self) -> Dataset:
        """A table of one column, or of one row of numbers. Any other stays as it is."""
        rows, columns = self.axes
        if self.values.shape[1] == 1 and self.schema and self.schema.count == 1:
            return replace(self, values=self.values[:, 0], axes=(rows,) if rows else (), column=self.schema)
        if len(self.values) == 1 and self.coded is None:
            entries = (Axis(columns.names, columns.owner),) if columns and columns.names else ()
            return replace(self, values=self.values[0], axes=entries, index=None)
        return self

    def as_column(self) -> Dataset:
        """The table that `as_vector` made a vector."""
        assert self.column is not None
        columns = Axis(self.column.encoded_names, "the data", self.column, is_columns=True)
        return replace(self, values=self.values[:, None], axes=(*(self.axes or (None,)), columns))


def dataset_from(values: DenseOrSparse, axes: Axes = ()) -> Dataset:
    """From what `dense_numbers` or `sparse_numbers` returns."""
    is_mask = values.dtype == bool
    floats = values.astype(np.float64) if is_mask else values
    return Dataset(
        floats.filled(np.nan) if is_mask and isinstance(floats, np.ma.MaskedArray) else floats,
        axes,
        is_mask=is_mask,
    )


def with_masks(dataset: Dataset, positions: Sequence[int], schema: Schema) -> Dataset:
    """Marks the table's columns that were true and false."""
    if not positions:
        return dataset
    names = frozenset(map(schema.name, positions))
    return replace(dataset, is_mask=len(positions) == schema.count, mask_columns=names)


def check_numbers(dtype: np.dtype, what: str) -> None:
    if dtype.kind not in "biufc":
        raise fault(f"{what} holds {NOT_NUMBERS.get(dtype.kind, dtype)}, not numbers")


def check_not_empty(shape: tuple[int, ...], what: str) -> None:
    if 0 in shape:
        raise fault(f"{what} is empty: its shape is {tuple(shape)}")


def dense_floats(array: np.ndarray, what: str) -> np.ndarray:
    """In double precision, real or complex. Such an array comes back as it is."""
    check_numbers(array.dtype, what)
    check_array_size(array.shape, what)
    if array.dtype == np.float64:
        return np.asarray(array)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(array, _doubled(array.dtype))


def _doubled(dtype: np.dtype) -> type:
    return np.complex128 if dtype.kind == "c" else np.float64


def dense_numbers(array: np.ndarray, what: str) -> np.ndarray:
    """Floats, unless they are true and false."""
    check_array_size(array.shape, what)
    return array if array.dtype == bool else dense_floats(array, what)


def sparse_numbers(matrix: Sparse, what: str) -> Sparse:
    floats = sparse_floats(matrix, what)
    return floats.astype(bool) if matrix.dtype == bool else floats


def sparse_floats(matrix: Sparse, what: str) -> Sparse:
    """CSR or CSC with sorted, distinct indices. The argument is never modified."""
    from scipy import sparse

    check_numbers(matrix.dtype, what)
    if matrix.ndim != 2:
        raise fault(f"{what} is sparse with shape {matrix.shape}", "sparse data must be a matrix")
    check_array_size((max(matrix.shape),), f"one side of {what}")
    kind = sparse.csc_array if matrix.format == "csc" else sparse.csr_array
    if isinstance(matrix, kind) and matrix.dtype == _doubled(matrix.dtype) and matrix.has_canonical_format:
        return matrix
    if matrix.dtype != _doubled(matrix.dtype):
        # astype sums repeated entries, in place and in the narrow type, where they could wrap.
        matrix = matrix.tocoo(copy=True) if matrix.format in ("dok", "lil", "dia") else matrix.copy()
        matrix.data = matrix.data.astype(_doubled(matrix.dtype))
    converted = kind(matrix)
    if not converted.has_canonical_format:
        # Changing the format sorts the indices, in a quarter of the time that sorting them takes.
        converted = converted.tocsr() if converted.format == "csc" else converted.tocsc()
        converted.sum_duplicates()
    return converted


def squeeze_vector(values: Any) -> Any:
    """For formats that cannot tell a vector from a matrix with one row or column."""
    if isinstance(values, np.ndarray) and values.ndim == 2 and 1 in values.shape:
        return values.reshape(-1)
    return values
