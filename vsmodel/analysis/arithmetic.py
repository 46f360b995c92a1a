"""Builds nodes for the operators, checking shapes and recognising other spellings of the atoms."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from vsmodel.analysis import folding, pairs
from vsmodel.analysis.graph import (
    Add,
    Complex,
    Constant,
    Entrywise,
    Linear,
    Node,
    Norms,
    Opaque,
    Penalty,
    SingularValues,
)
from vsmodel.arrays import (
    Numbers,
    Shape,
    collapse,
    is_number,
    is_sparse,
    lowest,
    negative,
    show_shape,
)
from vsmodel.atoms.lifts import Groups
from vsmodel.atoms.registry import ATOMS
from vsmodel.display import printable
from vsmodel.errors import ModelError, fault
from vsmodel.limits import check_array_size
from vsmodel.operators import algebra
from vsmodel.operators.base import Operator
from vsmodel.operators.complex_data import ComplexScale, composed, for_complex
from vsmodel.operators.sampling import Mask
from vsmodel.operators.selection import Broadcast, Index, Total

# A complex power is a product, of so many factors at most.
HIGHEST_COMPLEX_POWER = 64
# Added to a squared modulus, it keeps the chain rule for its powers finite at zero, and changes nothing else.
LEAST_SQUARE = 1e-300


def common_shape(first: Shape, second: Shape) -> Shape:
    if first == second or not second:
        return first
    for whole, part in ((first, second), (second, first)):
        if len(part) <= len(whole) and all(
            p in (1, w) for p, w in zip(part[::-1], whole[::-1], strict=False)
        ):
            return whole
    hint = "one operand must broadcast to the other's shape"
    if np.prod(first) == np.prod(second):
        hint = "they hold equally many entries: make one fit with `reshape`, `.T` or `[:, 0]`"
    elif first[-1:] == second[:1] or first[:1] == second[:1]:
        hint += "; a matrix product is written `@`, and `w[:, None]` makes a column"
    if all(1 in pair or pair[0] == pair[1] for pair in zip(first[::-1], second[::-1], strict=False)):
        sizes = ", ".join(map(str, np.broadcast_shapes(first, second)))
        hint += f". If all pairs are meant, first add `zeros({sizes})` to one side"
    raise fault(f"{show_shape(first)} does not match {show_shape(second)}", hint)


def linear(operator: Operator, operand: Node) -> Node:
    if not (operand.holds_large_product and operator.out_size == operator.in_size):
        check_array_size(operator.out_shape)
    if isinstance(operand, Constant):
        return folding.fold((for_complex(operator) if operand.is_complex else operator).apply, operand)
    if operand.is_complex or operator.is_complex:
        return pairs.mapped(operator, operand)
    return Linear(operator, operand)


def by_parts(build: Callable[[Node], Node], z: Node) -> Node:
    """For a `build` that is linear, and takes only real values."""
    return add([build(pairs.part(z, 0)), multiply(Constant(1j), build(pairs.part(z, 1)))])


def fitted(node: Node, shape: Shape) -> Node:
    """An operand beside an unknown: a finite dense constant, or a node of the full shape."""
    if not isinstance(node, Constant):
        if node.shape == shape:
            return node
        return (pairs.mapped if node.is_complex else Linear)(Broadcast(node.shape, shape), node)
    folding.require_finite(node)
    if isinstance(node.value, np.ndarray):
        return node
    dense = Constant(folding.values(node, beside_unknowns=True), finite=True)
    dense.name = node.label
    return dense


def scale(factor: Numbers, node: Node, label: str = "") -> Node:
    if isinstance(node, Constant):
        return multiply(Constant(factor), node)
    if is_number(factor, 1):
        return node
    if node.is_complex:
        return pairs.scaled(factor, node, label)
    return Linear(algebra.Scale(factor, node.shape, label), node)


def add(operands: Sequence[Node]) -> Node:
    shape = operands[0].shape
    for operand in operands[1:]:
        shape = common_shape(shape, operand.shape)
    constants = [operand for operand in operands if isinstance(operand, Constant)]
    if len(constants) == len(operands):
        sparse = all(is_sparse(c.value) and c.shape == shape for c in constants)
        return folding.fold(lambda first, *rest: sum(rest, first), *constants, keep_sparse=sparse)
    if any(operand.is_complex for operand in operands):
        return pairs.added([fitted(operand, shape) for operand in operands], shape)
    return Add(shape, [o if _stays_sparse(o, operands) else fitted(o, shape) for o in operands])


def _stays_sparse(node: Node, beside: Sequence[Node]) -> bool:
    if not (isinstance(node, Constant) and is_sparse(node.value)):
        return False
    folding.require_finite(node)
    return any(other.holds_large_product and other.shape == node.shape for other in beside)


def subtract(left: Node, right: Node) -> Node:
    return add([left, negate(right)])


def negate(node: Node) -> Node:
    if not isinstance(node, Constant):
        negated = scale(-1.0, node)
    elif not isinstance(node.value, Operator) and node.finite:
        negated = Constant(negative(node.value), finite=True)
    else:
        negated = _multiply_constants(Constant(-1.0), node)
    negated.axes = node.axes
    negated.row_factor = node.row_factor if isinstance(node, Constant) else None
    if isinstance(node, Constant) and (label := node.label):
        negated.name = f"-{label}" if label.isidentifier() else f"-({label})"
    return negated


def multiply(left: Node, right: Node) -> Node:
    shape = common_shape(left.shape, right.shape)
    if isinstance(left, Constant) and isinstance(right, Constant):
        product = _multiply_constants(left, right)
        for column in (left, right):
            if (
                len(shape) == 2
                and column.shape == (shape[0], 1) != shape
                and isinstance(column.value, np.ndarray)
                and not product.is_complex
            ):
                product.row_factor = column.value[:, 0], column.label
        return folding.masked_like(product, left, right)
    if isinstance(right, Constant):
        left, right = right, left
    if isinstance(left, Constant):
        if not left.is_complex and _stays_sparse(left, [right]):
            return Linear(Mask(left.value, left.label), right)
        factor = fitted(left, shape)
        assert isinstance(factor, Constant)
        if factor.is_complex:
            return pairs.scaled(factor.array, fitted(right, shape), left.label)
        return scale(collapse(factor.array), fitted(right, shape), left.label)
    if left.is_complex or right.is_complex:
        return pairs.product(fitted(left, shape), fitted(right, shape))
    if left is right:
        return power(left, Constant(2.0))
    return entrywise("multiply", left, right)


def _multiply_constants(left: Constant, right: Constant) -> Constant:
    if not isinstance(right.value, np.ndarray):
        left, right = right, left
    if isinstance(left.value, Operator) and not right.shape:
        number = folding.constant_values(right, "the factor", may_be_complex=True).item()
        factor = (ComplexScale if right.is_complex else algebra.Scale)(number, left.value.out_shape)
        return Constant(composed(left.value, factor))
    if is_sparse(left.value) and common_shape(left.shape, right.shape) == left.shape:
        return folding.fold(lambda a, b: a.multiply(b).asformat(a.format), left, right, keep_sparse=True)
    return folding.fold(np.multiply, left, right)


def divide(left: Node, right: Node) -> Node:
    common_shape(left.shape, right.shape)
    if not isinstance(right, Constant):
        return multiply(left, power(right, Constant(-1.0)))
    try:
        if isinstance(left, Constant) and isinstance(left.value, np.ndarray):
            return folding.fold(np.divide, left, right)
        inverse = folding.fold(lambda value: 1 / value, right)
    except ModelError as error:
        raise _division_by_zero(left, right) or error from None
    inverse.name = f"1/{right.label}" if right.label.isidentifier() else f"1/({right.label})"
    return multiply(left, inverse)


def _division_by_zero(left: Node, right: Constant) -> ModelError | None:
    if not isinstance(right.value, np.ndarray) or right.value.all():
        return None
    zero = np.unravel_index(np.argmax(right.value == 0), right.shape)
    where = f" at index [{', '.join(map(str, zero))}]" if right.shape else ""
    columns = right.columns or left.columns
    if columns and right.shape[-1:] == (len(columns),):
        where += f', column "{printable(columns[zero[-1]])}"'
    hint = (
        "leave out the entries whose divisor is zero, or give them one with `where`" if right.shape else None
    )
    if right.label.startswith("std("):
        hint = "a constant column has no spread: leave it out, or use `standardize(X)`, which makes it zero"
    return fault(f"division by zero: `{right.label}` is 0{where}", hint)


def power(base: Node, exponent: Node) -> Node:
    common_shape(base.shape, exponent.shape)
    if (base.is_complex or exponent.is_complex) and (base.variables or exponent.variables):
        return _complex_power(base, exponent)
    if not isinstance(exponent, Constant):
        if isinstance(base, Constant):
            # Zero to an unknown power is taken as zero, as a power law through the origin needs.
            logarithm = folding.fold(lambda value: np.log(np.where(value == 0, 1.0, value)), base)
            logarithm.name = f"log({base.label})"
            nonzero = collapse(1.0 * (folding.values(base) != 0))
            return scale(nonzero, entrywise("exp", multiply(logarithm, exponent)), f"({base.label} != 0)")
        return entrywise("power", base, exponent)
    degree = None if exponent.shape or exponent.is_complex else float(exponent.array)
    if isinstance(base, Constant):
        if is_sparse(base.value) and degree is not None and degree > 0:
            return folding.fold(lambda matrix: matrix.power(degree), base, keep_sparse=True)
        return folding.fold(np.power, base, exponent)
    if degree == 1:
        return base
    return (degree is not None and _other_spelling(base, degree)) or entrywise("power", base, exponent)


def _complex_power(base: Node, exponent: Node) -> Node:
    shape = common_shape(base.shape, exponent.shape)
    if isinstance(base, Constant):
        product = multiply(folding.fold(lambda value: np.log(value + 0j), base), exponent)
        assert isinstance(product, Complex)
        return pairs.exponential(product)
    counts = range(-HIGHEST_COMPLEX_POWER, HIGHEST_COMPLEX_POWER + 1)
    degree = next((n for n in counts if n and isinstance(exponent, Constant) and exponent.equals(n)), None)
    if degree is None or exponent.is_complex:
        hint = "a complex unknown has whole powers only; for its modulus, write `abs(z)^p`"
        return Complex(Opaque((2, *shape), [base, exponent], hint))
    if degree < 0:
        inverse = divide(pairs.conjugate(base), power(pairs.modulus(base), Constant(2.0)))
        return _complex_power(inverse, Constant(-degree))
    if degree == 1:
        return base
    half = _complex_power(base, Constant(degree // 2))
    return pairs.product(pairs.product(half, half), base) if degree % 2 else pairs.product(half, half)


def _other_spelling(base: Node, degree: float) -> Node | None:
    """Powers of nonsmooth things that are smooth, and roots of smooth things that are atoms."""
    inner = base.operands[0] if base.operands else base
    if isinstance(base, Penalty) and base.atom is ATOMS["norm1"]:
        if degree == 0.5:
            return Penalty(ATOMS["lhalf"], inner)
        if degree > 1:
            return (
                power(inner, Constant(2.0))
                if degree == 2
                else entrywise("abs_power", inner, Constant(degree))
            )
    if (
        isinstance(base, Penalty)
        and base.atom is ATOMS["pinball"]
        and is_number(base.params[0], 1)
        and degree > 1
    ):
        return entrywise("positive_power", inner, Constant(degree))
    if isinstance(base, Norms) and degree == 2:
        return group_totals(power(inner, Constant(2.0)), base.groups)
    if isinstance(base, Norms) and degree > 2 and pairs.holds_pair(inner):
        return entrywise(
            "power", add([power(base, Constant(2.0)), Constant(LEAST_SQUARE)]), Constant(degree / 2)
        )
    if isinstance(base, Norms) and degree == 0.5 and pairs.holds_pair(inner):
        return Penalty(ATOMS["lhalf"], base)
    if isinstance(base, Linear) and base.operator.diagonal is not None and not base.affine and not base.role:
        factor = base.operator.diagonal
        if (degree == 2 or (degree > 0 and lowest(factor) >= 0)) and (
            plain := _other_spelling(inner, degree)
        ):
            return scale(factor**degree, plain)
    if degree == 0.5 and (root := squared_operand(base)):
        return Penalty(ATOMS["norm1"], root)
    if degree == 0.5 and isinstance(base, Linear) and isinstance(base.operator, Total):
        root = squared_operand(inner)
        return Norms(Groups(root.shape, base.operator.axes), root) if root else None
    return None


def squared_operand(node: Node) -> Node | None:
    """z, if the node is z^2."""
    if isinstance(node, Entrywise) and node.function == "power":
        base, exponent = node.operands
        if isinstance(exponent, Constant) and exponent.equals(2):
            return base
    return None


def entrywise(function: str, *operands: Node) -> Node:
    shape = operands[0].shape if len(operands) == 1 else common_shape(operands[0].shape, operands[1].shape)
    return Entrywise(function, shape, [fitted(operand, shape) for operand in operands])


def total(node: Node, axes: tuple[int, ...] | None = None) -> Node:
    axes = tuple(range(len(node.shape))) if axes is None else axes
    if isinstance(node, Constant) and is_sparse(node.value):
        axis = axes[0] if len(axes) == 1 else None
        return folding.fold(lambda matrix: matrix.sum(axis=axis), node, keep_sparse=True)
    root = squared_operand(node)
    if isinstance(root, SingularValues) and len(root.shape) - 1 in axes:
        return total(power(root.operands[0], Constant(2.0)), (*axes, len(root.shape)))
    return linear(Total(node.shape, axes), node) if axes else node


def group_totals(node: Node, groups: Groups) -> Node:
    if groups.axes is not None:
        return total(node, groups.axes)
    return linear(algebra.Adjoint(Index(groups.labels, groups.out_shape, groups.shape, "groups")), node)
