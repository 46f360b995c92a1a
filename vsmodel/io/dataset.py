"""The one form that all data takes, and the conversions to it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from vsmodel.errors import ModelError, fault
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
class Dataset:
    # A float64 array, a canonical float64 CSR or CSC array, a linear operator or a dask array.
    values: Any
    columns: tuple[str, ...] | None = None
    # Where the first empty cell of a file's table is. Such cells are NaN in `values`.
    gap_note: str | None = None


def complex_fault(what: str) -> ModelError:
    return fault(f"{what} holds complex numbers", "models are real; pass the real and imaginary parts apart")


def check_real(dtype: np.dtype, what: str) -> None:
    if dtype.kind == "c":
        raise complex_fault(what)
    if dtype.kind not in "biuf":
        raise fault(f"{what} holds {NOT_NUMBERS.get(dtype.kind, dtype)}, not numbers")


def check_not_empty(shape: tuple[int, ...], what: str) -> None:
    if 0 in shape:
        raise fault(f"{what} is empty: its shape is {tuple(shape)}")


def dense_floats(array: np.ndarray, what: str) -> np.ndarray:
    """A float64 array comes back as it is."""
    check_real(array.dtype, what)
    check_array_size(array.shape, what)
    if array.dtype == np.float64:
        return np.asarray(array)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(array, dtype=np.float64)


def sparse_floats(matrix: Any, what: str) -> Any:
    """CSR or CSC with sorted, distinct indices. The argument is never modified."""
    from scipy import sparse

    check_real(matrix.dtype, what)
    if matrix.ndim != 2:
        raise fault(f"{what} is sparse with shape {matrix.shape}", "sparse data must be a matrix")
    check_array_size((max(matrix.shape),), f"one side of {what}")
    kind = sparse.csc_array if matrix.format == "csc" else sparse.csr_array
    if isinstance(matrix, kind) and matrix.dtype == np.float64 and matrix.has_canonical_format:
        return matrix
    if matrix.dtype != np.float64:
        # astype sums repeated entries, in place and in the narrow type, where they could wrap.
        matrix = matrix.tocoo(copy=True) if matrix.format in ("dok", "lil", "dia") else matrix.copy()
        matrix.data = matrix.data.astype(np.float64)
    converted = kind(matrix)
    if not converted.has_canonical_format:
        converted = converted.copy()
        converted.sum_duplicates()
    return converted


def squeeze_vector(values: Any) -> Any:
    """For formats that cannot tell a vector from a matrix with one row or column."""
    if isinstance(values, np.ndarray) and values.ndim == 2 and 1 in values.shape:
        return values.reshape(-1)
    return values
