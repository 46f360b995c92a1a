"""Small array helpers shared by every layer."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import sparray
    from typing_extensions import TypeIs

Array: TypeAlias = NDArray[Any]
# One number for all entries, or an array that broadcasts to them.
Numbers: TypeAlias = float | Array
Sparse: TypeAlias = "sparray"
DenseOrSparse: TypeAlias = "Array | Sparse"
Shape: TypeAlias = tuple[int, ...]

EPSILON = float(np.finfo(float).eps)
# The relative accuracy of a polished composite term's zeros.
POLISHED = 1e-8
# Stands in for a curvature of zero.
FLAT = 1e-150
CACHE_LINE = 64
# BLAS would wake its threads for a longer vector, and they would then compete with the kernels'.
LONGEST_DOT = 10_000
# A few arrays of so many entries fit the second-level cache.
PIECE = 32_768


def is_sparse(value: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


def dense(value: DenseOrSparse) -> Array:
    return value.toarray() if is_sparse(value) else value  # type: ignore[union-attr]


def negative(value: DenseOrSparse) -> DenseOrSparse:
    """A compressed sparse matrix shares its index arrays."""
    if isinstance(value, np.ndarray) or not hasattr(value, "indptr"):
        return -value
    return type(value)((-value.data, value.indices, value.indptr), value.shape)


def varies(value: object) -> TypeIs[Array]:
    """Whether it is an array with axes. Much quicker than asking NumPy, which matters in small solves."""
    return isinstance(value, np.ndarray) and value.ndim > 0


def highest(value: Numbers) -> float:
    return float(value.max() if varies(value) else value)


def lowest(value: Numbers) -> float:
    return float(value.min() if varies(value) else value)


def average(value: Numbers) -> float:
    return float(value.sum() / value.size if varies(value) else value)


def magnitude(value: Numbers) -> Numbers:
    return np.abs(value) if varies(value) else math.fabs(value)


def is_present(value: Numbers) -> bool:
    """Whether any entry is not zero."""
    return bool(value.any() if varies(value) else value)


def nonzeros(value: Numbers) -> int:
    # NumPy counts booleans several times faster than floats.
    return int(np.count_nonzero(value != 0 if varies(value) and value.size > 1000 else value))


def is_number(value: Numbers | None, number: float) -> bool:
    """Whether `value` is that very scalar, so that arithmetic with it can be skipped."""
    return not varies(value) and bool(value == number)


def add_up(arrays: Iterable[Array]) -> Array:
    """The sum of at least one array."""
    return reduce(add, arrays)


def inner(a: Numbers, b: Numbers) -> float:
    if not varies(a) or a.size < LONGEST_DOT:
        return float(np.vdot(a, b))
    a, b, cut = a.ravel(), np.ravel(b), a.size % LONGEST_DOT
    pieces = np.vecdot(a[cut:].reshape(-1, LONGEST_DOT), b[cut:].reshape(-1, LONGEST_DOT))
    return float(pieces.sum(dtype=float)) + float(np.vdot(a[:cut], b[:cut]))


def norm(a: Numbers) -> float:
    return math.sqrt(inner(a, a))


def rms(a: Numbers) -> float:
    return norm(a) / math.sqrt(max(a.size, 1)) if varies(a) else abs(float(a))


def weighted_sum(weight: Numbers, values: Numbers) -> float:
    return float(
        (weight * values).sum() if varies(weight) else weight * (values.sum() if varies(values) else values)
    )


def weighted_squares(weight: Numbers, values: Numbers) -> float:
    if not varies(weight):
        return weight * inner(values, values)
    if varies(values) and weight.shape == values.shape:
        return sum(inner(own * part, part) for part, own in in_pieces(values, weight))
    return float((weight * values**2).sum())


def ratio(a: Numbers, b: Numbers, fallback: Numbers = 0.0) -> Array:
    """a / b, and `fallback` where b is zero. Of plain numbers it is a NumPy scalar."""
    if not (varies(a) or varies(b) or varies(fallback)):
        return np.float64(float(a) / float(b) if b else fallback)  # type: ignore[return-value]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        quotient, zero = np.divide(a, b), b == 0
    return np.where(zero, fallback, quotient) if varies(fallback) or is_present(zero) else quotient


def chosen(condition: bool | Array, a: Numbers, b: Numbers) -> Numbers:
    """`numpy.where`, without its cost for one condition."""
    return np.where(condition, a, b) if varies(condition) else a if condition else b


def between(start: Numbers, end: Numbers, share: Numbers) -> Numbers:
    """That share of the way. Equal ends, infinite ones too, are returned as they are."""
    if varies(start) or varies(end):
        return start if np.array_equal(start, end) else start + share * (end - start)
    return start if start == end else start + share * (end - start)


def made_finite(values: Array, infinity: float) -> Array:
    """NaN becomes zero, and an infinity that number with its sign."""
    if np.isfinite(values).all():
        return values
    return np.nan_to_num(values, nan=0.0, posinf=infinity, neginf=-infinity)


def spread(value: Numbers, shape: Shape) -> Array:
    """`value` broadcast to `shape`, read-only and without a copy."""
    if isinstance(value, np.ndarray | np.generic) and value.shape == shape:
        return value
    if isinstance(value, float):
        # NumPy's own way takes ten times as long.
        return np.ndarray(shape, float, np.float64(value).tobytes(), strides=(0,) * len(shape))
    return np.broadcast_to(value, shape)


def flat(value: Numbers, shape: Shape) -> Array:
    return np.ravel(spread(value, shape))


def collapse(value: Numbers) -> Numbers:
    """A float if all entries are equal, else the array."""
    if not varies(value):
        return float(value)
    first = value.flat[0]
    return float(first) if not any(value.strides) or (value == first).all() else value


def compact(values: Array) -> Array:
    """With length one along each axis on which it is constant."""
    for axis in range(values.ndim):
        first = values[(*[slice(None)] * axis, slice(1))]
        if not values.strides[axis] or (values == first).all():
            values = first
    return values


def in_pieces(whole: Array, *others: Numbers) -> Iterator[tuple[Any, ...]]:
    """Matching views, so short that the temporaries of a formula on them stay in the processor's cache.

    The arrays come back as they are if they are small, or are not all laid out alike.
    """
    arrays = whole, *others
    if whole.size <= PIECE or any(
        varies(a) and not (a.shape == whole.shape and a.flags.c_contiguous) for a in arrays
    ):
        yield arrays
        return
    flats = [a.reshape(-1) if varies(a) else a for a in arrays]
    for first in range(0, whole.size, PIECE):
        yield tuple(a[first : first + PIECE] if varies(a) else a for a in flats)


def as_slice(positions: Array) -> Array | slice:
    """A slice if they are consecutive, which spares a copy at every use."""
    first, last = (int(positions[0]), int(positions[-1])) if positions.size else (0, -1)
    is_range = last - first == positions.size - 1 and np.all(positions[1:] > positions[:-1])
    return slice(first, last + 1) if is_range else positions


def as_pair(z: Array | complex) -> Array:
    """The real and imaginary parts, on a new first axis. Solvers know complex arrays only in this form."""
    z = np.asarray(z)
    pair = np.empty((2, *z.shape))
    pair[0], pair[1] = z.real, z.imag
    return pair


def as_complex(pair: Array) -> Array:
    z = np.empty(pair.shape[1:], complex)
    z.real, z.imag = pair
    return z


def squared_modulus(z: Array) -> Array:
    return np.square(z.real) + np.square(z.imag) if np.iscomplexobj(z) else z**2


def aligned_zeros(size: int) -> Array:
    """They start on a cache line, so that no vector load of a kernel straddles two."""
    buffer = np.zeros(size + CACHE_LINE // 8)
    skipped = -buffer.ctypes.data % CACHE_LINE // 8
    return buffer[skipped : skipped + size]


def aligned(pieces: Sequence[Array], padding: int = 0) -> Array:
    """The pieces laid flat and end to end, then so many zeros, on a cache line."""
    out, first = aligned_zeros(sum(piece.size for piece in pieces) + padding), 0
    for piece in pieces:
        out[first : first + piece.size].reshape(piece.shape)[...] = piece
        first += piece.size
    return out


def show_shape(shape: Shape) -> str:
    return "a scalar" if not shape else f"shape ({', '.join(map(str, shape))}{',' * (len(shape) == 1)})"


def softplus(z: Array) -> Array:
    return np.maximum(z, 0.0) + np.log1p(np.exp(-np.abs(z)))


def sigmoid(z: Array) -> Array:
    return 1 / (1 + np.exp(-np.maximum(z, -700.0)))
