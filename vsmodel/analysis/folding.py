"""Arithmetic on constants, and reading constants as sizes, axes and options."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from vsmodel.analysis.graph import Constant, Node, not_real
from vsmodel.arrays import Array, DenseOrSparse, Numbers, Shape, Sparse, dense, is_sparse, show_shape
from vsmodel.errors import fault
from vsmodel.limits import LARGEST_SPARSE_MADE_DENSE, check_array_size
from vsmodel.operators.base import Operator

_lenient = ContextVar("lenient", default=False)


@contextmanager
def lenient() -> Iterator[None]:
    """Lets NaN and infinity through: inside `known`, `fill` and `where`, and in reports."""
    token = _lenient.set(True)
    try:
        yield
    finally:
        _lenient.reset(token)


def is_lenient() -> bool:
    return _lenient.get()


def require_finite(constant: Constant, allow_infinity: bool = False) -> None:
    if not _lenient.get():
        constant.require_finite(allow_infinity)


def values(constant: Constant, beside_unknowns: bool = False) -> Array:
    """The constant as a dense array. Beside an unknown of its own size, a sparse one may be any size."""
    value = constant.value
    if isinstance(value, Operator) and not value.has_entries:
        hint = "it can be multiplied (`A @ x`), transposed (`A.T`) and scaled by a number"
        raise fault(f"`{constant.label}` is a matrix-free operator, so its entries are not available", hint)
    if isinstance(value, np.ndarray):
        return value
    check_array_size(constant.shape, f"the dense form of `{constant.label}`")
    if constant.size > LARGEST_SPARSE_MADE_DENSE and not beside_unknowns:
        hint = "scaling and `standardize` keep a matrix sparse; in place of centring it, add an intercept"
        raise fault(f"this would make the large sparse matrix `{constant.label}` dense", hint)
    return dense(value.matrix() if isinstance(value, Operator) else value)


def fold(
    compute: Callable[..., Numbers | Sparse], *operands: Constant, keep_sparse: bool = False
) -> Constant:
    """Computes a constant. Making a NaN or an infinity out of finite numbers is an error."""
    for operand in operands:
        require_finite(operand, allow_infinity=True)
    arrays = [c.value if keep_sparse and is_sparse(c.value) else values(c) for c in operands]
    with np.errstate(all="ignore"):
        result = Constant(compute(*arrays))
    if _lenient.get() or result.finite:
        return result
    result.blame = next((operand for operand in operands if not operand.finite), None)
    entries = result.stored
    if result.blame is None:
        first = int(np.argmax(~np.isfinite(entries)))
        index = ", ".join(map(str, np.unravel_index(first, entries.shape)))
        where = f" at index [{index}]" if entries.shape and not is_sparse(result.value) else ""
        if np.isnan(entries.flat[first]):
            raise fault(f"this gives NaN{where}", "look for 0/0, or a root or logarithm of a negative number")
        message = f"this is too large for a float: it gives infinity{where}"
        raise fault(message, "look for an overflow, a division by zero or log(0)")
    if np.isnan(entries).any():
        result.blame.require_finite()
    return result


def test_stored(test: Callable[..., Array], operands: Sequence[Constant]) -> Constant | None:
    """For a sparse matrix too large to fill in, against a number, where its zeros all fail: `X != 0`."""
    arrays = [operand for operand in operands if operand.shape]
    if not (len(arrays) == 1 and is_sparse(arrays[0].value) and arrays[0].size > LARGEST_SPARSE_MADE_DENSE):
        return None
    require_finite(arrays[0])
    if test(*(0.0 if operand.shape else operand.array for operand in operands)):
        return None
    matrix: Sparse = arrays[0].value
    passed = matrix.copy()
    passed.data = 1.0 * test(*(operand.stored for operand in operands))
    passed.eliminate_zeros()
    return Constant(passed, finite=True)


def rearranged(constant: Constant, value: DenseOrSparse | Operator) -> Constant:
    """Some of the constant's entries. Gaps pass, to be refused where they are used."""
    result = Constant(value, finite=constant.finite)
    result.gap_note = constant.gap_note if result.size == constant.size else None
    result.blame = constant if result.size == constant.size else None
    result.is_mask, result.mask_columns = constant.is_mask, constant.mask_columns
    return result


def masked_like(result: Node, *operands: Node | None) -> Node:
    """The result of an operation that gives true and false when all these operands are."""
    if isinstance(result, Constant) and result.span is None:
        result.is_mask = all(isinstance(node, Constant) and node.is_mask for node in operands if node)
    return result


def constant_values(node: Node, what: str, may_be_complex: bool = False) -> Array:
    if not isinstance(node, Constant):
        raise fault(f"{what} must be a constant, but it depends on an unknown")
    if node.is_complex and not may_be_complex:
        raise not_real(node, f"{what} must be real")
    require_finite(node)
    return values(node)


def number(node: Node, what: str) -> float:
    value = constant_values(node, what)
    if value.size != 1:
        raise fault(f"{what} must be one number, but it has {show_shape(node.shape)}")
    return float(value.item())


def integers(node: Node, what: str) -> Array:
    value = constant_values(node, what)
    whole = np.round(value)
    wrong = ~(np.abs(value - whole) <= 1e-9)
    if wrong.any():
        raise fault(f"{what} must be a whole number, not {value[wrong].flat[0]:g}")
    return np.clip(whole, -(2.0**62), 2.0**62).astype(np.int64)


def integer(node: Node, what: str, least: int | None = None) -> int:
    given = number(node, what)
    value = int(given) if given.is_integer() else int(integers(node, what).item())
    if least is not None and value < least:
        raise fault(f"{what} must be at least {least}, not {value}")
    return value


def axes(node: Node | None, shape: Shape) -> tuple[int, ...]:
    """All axes if none is given."""
    if node is None:
        return tuple(range(len(shape)))
    given = [int(axis) for axis in np.ravel(integers(node, "an axis"))]
    for axis in given:
        if not -len(shape) <= axis < len(shape):
            raise fault(f"there is no axis {axis} in {show_shape(shape)}", "axes count from 0")
    chosen = tuple(axis % len(shape) for axis in given)
    if len(set(chosen)) < len(chosen):
        raise fault(f"the axes {given} name one axis twice")
    return chosen
