"""Expressions after name and shape checking. Whatever depends on no unknown is folded to a Constant."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vsmodel.arrays import Array, DenseOrSparse, Numbers, Shape, Sparse, is_sparse
from vsmodel.atoms.base import Proximable, ScalarAtom
from vsmodel.atoms.lifts import Groups
from vsmodel.errors import Diagnostic, ModelError, Span, fault, located
from vsmodel.io.dataset import Axes, Dataset
from vsmodel.limits import MAX_ARRAY_ENTRIES, MAX_EXPANDED_OPERATIONS, MAX_NESTING, check_array_size
from vsmodel.operators.base import Operator
from vsmodel.operators.complex_data import ComplexMatrix
from vsmodel.operators.filtering import Filtering
from vsmodel.operators.matrix import Matrix

# A product of unknowns up to this size is quick to form, whatever is read of it.
LARGEST_PRODUCT_ALWAYS_FORMED = 250_000
ONLY_BOUNDED = (
    "a maximum can be minimised or bounded from above, and a minimum maximised or bounded from below"
)


class Node:
    span: Span | None = None
    # The declared name, for a `let`, a role or a constant.
    name = ""
    affine = False
    # Only a `Complex` or a `Constant` can be.
    is_complex = False
    # The names of the entries along each axis.
    axes: Axes = ()
    variables: frozenset[int] = frozenset()
    operands: tuple[Node, ...] = ()
    depth = 0
    # The number of operations if every `let` were written out.
    operations = 1
    # A better hint than the general one, for where it is refused as nonsmooth.
    remedy = ""
    # Whether it is a large product of unknowns, or comes from one entry by entry. Lowering may find that it
    # need not be formed, so until then its size is not checked, and sparse data beside it stays sparse.
    holds_large_product = False
    # For `y[:, None] * X` and its product with unknowns: y, and its name.
    row_factor: tuple[Array, str] | None = None
    # Given positions along every axis and their text, gives those entries without forming the others.
    entries_at: Callable[[Sequence[Array], str], Node] | None = None

    def __init__(self, shape: Shape, operands: Sequence[Node] = ()) -> None:
        self.shape = shape
        if not operands:
            return
        self.operands = tuple(operands)
        depth = operations = 0
        for operand in operands:
            if operand.is_complex and not isinstance(self, Opaque):
                raise not_real(operand, "this operation is defined for real values only")
            # A sum takes over the operands of the sums in it.
            merged = isinstance(operand, Add) and isinstance(self, Add)
            depth, operations = max(depth, operand.depth - merged), operations + operand.operations - merged
        self.depth, self.operations = 1 + depth, 1 + operations
        self.variables = operands[0].variables
        if len(shape) == 2:
            self.holds_large_product = any(o.holds_large_product and o.size == self.size for o in operands)
        if len(operands) > 1:
            self.variables = self.variables.union(*[operand.variables for operand in operands[1:]])
        if self.depth > 2 * MAX_NESTING:
            message = (
                f"with every `let` written out, this is nested too deeply; the limit is {2 * MAX_NESTING}"
            )
            raise fault(message, "write repeated steps as one array operation")
        if self.operations > MAX_EXPANDED_OPERATIONS:
            limit = f"the limit is {MAX_EXPANDED_OPERATIONS:,} operations"
            message = f"with every `let` written out, this expression is too large; {limit}"
            raise fault(message, "write repeated steps as one array operation")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def label(self) -> str:
        return self.name or (self.span.text if self.span else "")

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names along the last axis."""
        return self.axes[-1].names if self.axes and self.axes[-1] else None

    def require_formable(self) -> None:
        """For the sizes that were left unchecked when it was built."""
        if self.size > MAX_ARRAY_ENTRIES:
            with located(self.span):
                check_array_size(self.shape)

    def place(self, span: Span) -> None:
        """Gives the span to this node, and to those below it that have none."""
        if self.span is None:
            self.span = span
            for operand in self._unplaced():
                operand.place(span)

    def _unplaced(self) -> Sequence[Node]:
        return self.operands

    def walk(self) -> Iterator[Node]:
        """Each node once, operands first."""
        seen: set[int] = set()
        pending: list[tuple[Node, bool]] = [(self, False)]
        while pending:
            node, expanded = pending.pop()
            if expanded:
                yield node
            elif id(node) not in seen:
                seen.add(id(node))
                pending.append((node, True))
                for operand in reversed(node.operands):
                    pending.append((operand, False))


def not_real(node: Node, reason: str) -> ModelError:
    subject = f"`{node.label}`" if node.label else "a value here"
    return fault(f"{reason}, but {subject} is complex", "take its `real`, `imag` or `abs`")


class Constant(Node):
    """`value` is a float64 or complex128 array, a sparse matrix, or an Operator that can only multiply."""

    affine = True
    # Whether it holds the two parts of a complex constant.
    is_pair = False
    # Whether it is true and false, so that as an index it is a mask; or else which of its columns are.
    is_mask = False
    mask_columns: frozenset[str] = frozenset()
    # What it was read as, unless it was computed.
    dataset: Dataset | None = None
    # Where the file that it came from has its first gap.
    gap_note: str | None = None
    # The constant that it was computed from, to be named if both hold NaN or infinity.
    blame: Constant | None = None

    def __init__(self, value: ArrayLike | Sparse | Operator, finite: bool = False) -> None:
        self.value: DenseOrSparse | Operator
        if isinstance(value, Operator):
            self.value, self.shape, finite = value, (value.out_size, value.in_size), True
            self.is_complex = value.is_complex
        else:
            stored: Sparse = value
            if not is_sparse(stored) and (stored := np.asarray(stored)).dtype != float:
                stored = np.asarray(stored, complex if stored.dtype.kind == "c" else float)
            self.value, self.shape, self.is_complex = stored, stored.shape, stored.dtype.kind == "c"
        if finite:
            self.finite = True

    @property
    def array(self) -> Array:
        """The value of a constant that is known to be dense: a scalar, or an operand beside an unknown."""
        assert isinstance(self.value, np.ndarray)
        return self.value

    @property
    def stored(self) -> Array:
        """All entries of a dense constant, and those that a sparse one holds."""
        assert not isinstance(self.value, Operator)
        return self.value if isinstance(self.value, np.ndarray) else self.value.data

    def equals(self, number: float) -> bool:
        """Whether it is that very scalar."""
        return not self.shape and bool(self.value == number)

    @cached_property
    def finite(self) -> bool:
        if not (self.shape or self.is_complex):
            return math.isfinite(self.array)
        # One pass over a big dense matrix serves this check and the solver's scaling.
        is_big = len(self.shape) == 2 and not self.is_complex and self.stored.size > max(10_000, *self.shape)
        if is_big and not is_sparse(self.value) and np.isfinite(self.matrix.column_squares).all():
            return True
        return bool(np.isfinite(self.stored).all())

    @cached_property
    def derived(self) -> dict[object, Any]:
        """Costly things computed from it, kept for when the model is checked again with other parameters."""
        return {}

    @cached_property
    def matrix(self) -> Operator:
        if isinstance(self.value, Operator):
            return self.value
        return (ComplexMatrix if self.is_complex else Matrix)(self.value, self.label)

    def require_finite(self, allow_infinity: bool = False) -> None:
        if self.finite:
            return
        entries = None if isinstance(self.value, np.ndarray | Operator) else self.value.tocoo()
        values = self.array if entries is None else entries.data
        bad = np.isnan(values) if allow_infinity else ~np.isfinite(values)
        if not bad.any():
            return
        if self.blame is not None:
            self.blame.require_finite(allow_infinity)
        first = int(np.argmax(bad))
        index = np.unravel_index(first, self.shape) if entries is None else [c[first] for c in entries.coords]
        where = f" at index [{', '.join(map(str, index))}]" if self.shape else ""
        if not np.isnan(values.flat[first]):
            hint = "infinity can only be a bound in a constraint"
            raise ModelError([Diagnostic(f"`{self.label}` is infinite{where}", hint, in_value=True)])
        note = f" ({self.gap_note})" if self.gap_note else ""
        hint = f"data with gaps can be used through `known({self.label})` and `fill({self.label}, 0)`"
        raise ModelError([Diagnostic(f"`{self.label}` is NaN{where}{note}", hint, in_value=True)])


class Variable(Node):
    affine = True
    is_symmetric = False
    # Whether it holds the two parts of a complex unknown.
    is_pair = False

    def __init__(self, name: str, index: int, shape: Shape) -> None:
        super().__init__(shape)
        self.name, self.index, self.variables = name, index, frozenset([index])


class Complex(Node):
    """A complex expression of unknowns. Other nodes are built on `pair`: its two parts, on a first axis."""

    is_complex = True

    def __init__(self, pair: Node, parts: tuple[Node, Node] | None = None) -> None:
        """`parts` are the real and the imaginary part, where they are simpler than the pair."""
        super().__init__(pair.shape[1:], [pair])
        self.pair, self.parts, self.affine = pair, parts, pair.affine


class Linear(Node):
    def __init__(self, operator: Operator, operand: Node, role: str = "") -> None:
        super().__init__(operator.out_shape, [operand])
        self.operator, self.affine, self.role = operator, operand.affine, role


class Add(Node):
    """Operands that depend on unknowns have its shape. A constant one broadcasts. None is itself a sum."""

    def __init__(self, shape: Shape, parts: Sequence[Node]) -> None:
        # Nothing here loops over the operands of a part, or a running sum would take quadratic time.
        super().__init__(shape, parts)
        self.affine = all(part.affine for part in parts)
        operands: list[Node] = []
        self._new: list[Node] = []
        for part in parts:
            leaves = part.operands if isinstance(part, Add) else (part,)
            operands += leaves
            self._new += leaves if part.span is None else ()
        self.operands = tuple(operands)

    def _unplaced(self) -> Sequence[Node]:
        return self._new

    @property
    def has_sparse_constant(self) -> bool:
        constants = (o for o in self.operands if isinstance(o, Constant))
        return self.holds_large_product and any(is_sparse(constant.value) for constant in constants)


class Entrywise(Node):
    """A smooth function of each entry. `symbolic.py` knows the names."""

    def __init__(self, function: str, shape: Shape, operands: Sequence[Node]) -> None:
        super().__init__(shape, operands)
        self.function = function


class Product(Node):
    """The product of two matrices of unknowns."""

    def __init__(self, left: Node, right: Node) -> None:
        super().__init__((left.shape[0], right.shape[1]), [left, right])
        self.holds_large_product = self.size > LARGEST_PRODUCT_ALWAYS_FORMED


class StackedProduct(Node):
    """The products of two stacks of matrices of unknowns, which have the same leading axes."""

    def __init__(self, left: Node, right: Node) -> None:
        super().__init__((*left.shape[:-1], right.shape[-1]), [left, right])


class Convolved(Node):
    """The convolution of an unknown image with an unknown kernel."""

    def __init__(self, filtering: Filtering, image: Node, kernel: Node) -> None:
        super().__init__(filtering.out_shape, [image, kernel])
        self.filtering = filtering


class Penalty(Node):
    """A scalar atom of each entry, not yet summed. `bounds` are those of its domain."""

    # For a user's penalty: its formula, and the values of that formula's parameters.
    written: tuple[tuple[Any, ...], Sequence[Numbers]] | None = None
    # For a formula that stood inline: the expression that it was read from.
    spelt: Node | None = None
    # For the kink of max(a, b), which is built as b + max(a - b, 0): a and b.
    rivals: tuple[Node, Node] | None = None

    def __init__(
        self,
        atom: ScalarAtom,
        operand: Node,
        params: Sequence[Numbers] = (),
        bounds: tuple[Numbers, Numbers] = (-math.inf, math.inf),
    ) -> None:
        super().__init__(operand.shape, [operand])
        self.atom, self.params, self.bounds = atom, tuple(params), bounds


class Norms(Node):
    def __init__(self, groups: Groups, operand: Node) -> None:
        super().__init__(groups.out_shape, [operand])
        self.groups = groups


class SingularValues(Node):
    def __init__(self, matrix: Node) -> None:
        self.of_pair = isinstance(matrix, Complex)
        super().__init__(
            (*matrix.shape[:-2], min(matrix.shape[-2:])),
            [matrix.pair if isinstance(matrix, Complex) else matrix],
        )


class Extreme(Node):
    """The largest entry, or the largest magnitude."""

    def __init__(self, operand: Node, absolute: bool) -> None:
        super().__init__((), [operand])
        self.absolute = absolute


class SortedSum(Node):
    """Falling weights times the falling entries, or magnitudes."""

    def __init__(self, operand: Node, weights: Array, absolute: bool) -> None:
        super().__init__((), [operand])
        self.weights, self.absolute = weights, absolute


class Divergence(Node):
    """a log(a / b) for each entry, with the affine a and b stacked on a first axis."""

    def __init__(self, both: Node) -> None:
        super().__init__(both.shape[1:], [both])


class LogDet(Node):
    def __init__(self, operand: Node) -> None:
        super().__init__((), [operand])


class Opaque(Node):
    """Something that a report can compute from the solution, but that cannot be optimised."""

    def __init__(self, shape: Shape, operands: Sequence[Node], hint: str, operation: str = "") -> None:
        """`operation` is the function or the sign that made it, which a penalty's formula may know."""
        super().__init__(shape, operands)
        self.hint, self.operation = hint, operation


class AxisMaximum(Opaque):
    """The largest entries, or magnitudes, along some axes. It is optimised through a bound on them."""

    def __init__(self, operand: Node, axes: tuple[int, ...], absolute: bool) -> None:
        shape = tuple(size for axis, size in enumerate(operand.shape) if axis not in axes)
        super().__init__(shape, [operand], ONLY_BOUNDED)
        self.along, self.absolute = axes, absolute


class LargestEigenvalue(Opaque):
    """Of a symmetric operand. It is optimised through a bound on it."""

    def __init__(self, operand: Node) -> None:
        super().__init__((), [operand], ONLY_BOUNDED)


class Membership(Opaque):
    """That the operand lies in a set."""

    def __init__(self, function: Proximable, operand: Node) -> None:
        super().__init__((), [operand], "it names a set, so it stands by itself after `subject to`")
        self.function = function
