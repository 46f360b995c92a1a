"""The array steps that a smooth term is made of. Each gives its own derivatives as operators."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, Numbers, Shape, add_up
from vsmodel.operators.affine import Affine
from vsmodel.operators.algebra import Adjoint, Scale, Sum, chain
from vsmodel.operators.base import Operator, along_axis
from vsmodel.operators.cumulative import Cumulative
from vsmodel.operators.data_rows import DataRows
from vsmodel.operators.sampling import Entries
from vsmodel.operators.selection import Total, Transpose

# A sum of exponentials keeps all its digits down to this.
SMALLEST_SUM = 1e-290

Program = Callable[..., list[Any]]
Programs = tuple[Program, Program, Program, Program]
# Most models have no other formulas, and should not wait for SymPy's import.
SQUARE_PROGRAMS: Programs = lambda z: [z * z], lambda z: [z * z, 2 * z], lambda z: [2 * z], lambda z: [2.0]
PRODUCT_PROGRAMS: Programs = (
    lambda a, b: [a * b],
    lambda a, b: [a * b, b, a],
    lambda a, b: [b, a],
    lambda a, b: [0.0, 1.0, 1.0, 0.0],
)


class SecondDerivative(NamedTuple):
    """How the gradient in the operand `row` changes with the operand `column`."""

    row: int
    column: int
    operator: Operator


@dataclass
class Step:
    """`operands` are the positions of earlier steps. A step without any is an affine map of the unknowns."""

    operands: tuple[int, ...]
    shape: Shape
    blocks: frozenset[int]

    # Whether it multiplies unknowns by unknowns, so that it has no gradient at zero.
    is_product = False
    # Whether that product is of two matrices.
    multiplies_matrices = False
    # Whether it is a whole term: a sum of squares of residuals that it never forms. It then has no matrices,
    # and gives what an outer square would through `sizes`, `curvature_bounds` and `gauss_newton`.
    holds_squares = False
    # For a product that is never formed: the entries that are read, or the matrix that it fits.
    entries: Entries | None = field(default=None, kw_only=True)
    target: DataRows | None = field(default=None, kw_only=True)
    # Whether it is defined only for a positive definite matrix.
    needs_definite = False
    # Whether `second_diagonals` holds for it.
    has_diagonals = False

    @property
    def coupled(self) -> int:
        """How many entries of its operand have a dense Hessian of full rank."""
        return 0

    @property
    def filled(self) -> int:
        """How many entries of its operands a sparse factorisation of the Hessian is taken to fill in."""
        return 0

    @property
    def work(self) -> float:
        """Beyond writing its value, in the unit of `costs.py`."""
        return 0.0

    def linearise(self, inputs: Sequence[Array]) -> tuple[Array, list[Operator]]:
        """The value, and its derivative in each operand."""
        raise NotImplementedError

    def second(self, inputs: Sequence[Array], sensitivity: Array) -> list[SecondDerivative]:
        """The second derivatives of <sensitivity, value>. A linear step has none."""
        return []

    def second_diagonals(self, inputs: Sequence[Array], sensitivity: Array) -> list[tuple[int, Numbers]]:
        """The diagonal of `second`, by the operand's position."""
        return [
            (self.operands[row], operator.diagonal)
            for row, column, operator in self.second(inputs, sensitivity)
            if row == column and operator.diagonal is not None
        ]

    def curvature_bounds(self, inputs: Sequence[Array], weight: Array) -> dict[int, Array]:
        """For a convex step, a diagonal above the Hessian of <weight, value>, by the operand's position."""
        return {}

    def gauss_newton(self, inputs: Sequence[Array], sensitivity: Array) -> list[SecondDerivative]:
        """The part of `second` that is never negative."""
        return []

    def sizes(self, inputs: Sequence[Array]) -> tuple[float, float]:
        """The sum of the squares of what is fitted, and that of the data."""
        raise NotImplementedError

    @property
    def rounding(self) -> float:
        """The error of its value through cancellation inside it."""
        return 0.0

    def degree(self, degrees: Sequence[float]) -> float:
        """As a polynomial of the unknowns, given its operands'; inf if it is none."""
        return max(degrees)

    def width(self, widths: Sequence[float]) -> float:
        """About how many unknowns one entry depends on, given its operands'."""
        return sum(widths)

    @property
    def rescaling(self) -> tuple[Numbers, Numbers] | None:
        """Its gain and offset, if it only scales and shifts the sum of its operands."""
        return None


@dataclass
class AffineStep(Step):
    affine: Affine

    has_diagonals = True

    def degree(self, degrees: Sequence[float]) -> float:
        return 1

    def width(self, widths: Sequence[float]) -> float:
        return sum(operator.entries for operator in self.affine.parts.values()) / self.affine.size


@dataclass
class LinearStep(Step):
    operator: Operator

    has_diagonals = True

    def linearise(self, inputs: Sequence[Array]) -> tuple[Array, list[Operator]]:
        return self.operator.apply(inputs[0]), [self.operator]

    def width(self, widths: Sequence[float]) -> float:
        return widths[0] * self.operator.entries / self.operator.out_size

    @property
    def rescaling(self) -> tuple[Numbers, Numbers] | None:
        return None if self.operator.diagonal is None else (self.operator.diagonal, 0.0)


@dataclass
class SumStep(Step):
    offset: Numbers

    has_diagonals = True

    def linearise(self, inputs: Sequence[Array]) -> tuple[Array, list[Operator]]:
        return add_up(inputs) + self.offset, [Scale(1.0, self.shape)] * len(inputs)

    @property
    def rescaling(self) -> tuple[Numbers, Numbers] | None:
        return 1.0, self.offset


@dataclass
class ProductStep(Step):
    """The product of two matrices, whose shared axis has the length `rank`."""

    rank: int

    is_product = multiplies_matrices = True

    def linearise(self, inputs: Sequence[Array]) -> tuple[Array, list[Operator]]:
        left, right = inputs
        return left @ right, [_Times(right.T, left.shape, 1), _Times(left, right.shape, 0)]

    def second(self, inputs: Sequence[Array], sensitivity: Array) -> list[SecondDerivative]:
        left, right = (factor.shape for factor in inputs)
        return [
            SecondDerivative(0, 1, chain(Transpose(right), _Times(sensitivity, right[::-1], 0))),
            SecondDerivative(1, 0, chain(Transpose(left), _Times(sensitivity.T, left[::-1], 1))),
        ]

    def degree(self, degrees: Sequence[float]) -> float:
        return sum(degrees)

    def width(self, widths: Sequence[float]) -> float:
        return self.rank * sum(widths)


@dataclass
class LogSumExpStep(Step):
    """log(total(exp(z))) for a sum or a running sum, with the largest exponent taken out first."""

    total: Total | Cumulative

    has_diagonals = True

    def _parts(self, z: Array) -> tuple[Array, Array, Array]:
        """The largest exponents, the exponentials without them, and the sums of those."""
        largest = np.max(z, axis=self.total.axes, keepdims=True)
        powers = np.exp(z - largest)
        return largest, powers, self.total.apply(powers)

    def linearise(self, inputs: Sequence[Array]) -> tuple[Array, list[Operator]]:
        largest, powers, sums = self._parts(inputs[0])
        if isinstance(self.total, Cumulative) and sums.min() < SMALLEST_SUM:
            # Its first sums may underflow beside the largest entry.
            value = np.logaddexp.accumulate(inputs[0], self.total.axis)
        else:
            value = (largest if sums.shape == powers.shape else largest.reshape(self.shape)) + np.log(sums)
        return value, [chain(Scale(powers, powers.shape), self.total, Scale(1 / sums, self.shape))]

    def second(self, inputs: Sequence[Array], sensitivity: Array) -> list[SecondDerivative]:
        _, powers, sums = self._parts(inputs[0])
        outer, middle = Scale(powers, powers.shape), Scale(-sensitivity / sums**2, self.shape)
        own = Scale(powers * self.total.adjoint(sensitivity / sums), powers.shape)
        return [
            SecondDerivative(0, 0, Sum([own, chain(outer, self.total, middle, Adjoint(self.total), outer)]))
        ]

    def second_diagonals(self, inputs: Sequence[Array], sensitivity: Array) -> list[tuple[int, Numbers]]:
        _, powers, sums = self._parts(inputs[0])
        shares, back = sensitivity / sums, self.total.adjoint
        return [(self.operands[0], powers * (back(shares) - powers * back(shares / sums)))]

    def curvature_bounds(self, inputs: Sequence[Array], weight: Array) -> dict[int, Array]:
        _, powers, sums = self._parts(inputs[0])
        return {self.operands[0]: powers * self.total.adjoint(weight / sums)}

    def degree(self, degrees: Sequence[float]) -> float:
        return math.inf

    def width(self, widths: Sequence[float]) -> float:
        return widths[0] * math.prod(self.total.in_shape[axis] for axis in self.total.axes)


@dataclass
class FormulaStep(Step):
    """Programs of the operands' values: [value], [value, *gradient], gradient, and the Hessian by rows."""

    value: Program
    value_and_gradient: Program
    gradient: Program
    hessian: Program
    # The formula's degree, given its operands'.
    polynomial: Callable[[Sequence[float]], float] = lambda degrees: math.inf

    has_diagonals = True

    def linearise(self, inputs: Sequence[Array]) -> tuple[Array, list[Operator]]:
        value, *partials = self.value_and_gradient(*inputs)
        return value, [Scale(partial, self.shape) for partial in partials]

    def second(self, inputs: Sequence[Array], sensitivity: Array) -> list[SecondDerivative]:
        return [
            SecondDerivative(*divmod(k, len(inputs)), Scale(sensitivity * entry, self.shape))
            for k, entry in enumerate(self.hessian(*inputs))
            if np.any(entry)
        ]

    def degree(self, degrees: Sequence[float]) -> float:
        return self.polynomial(degrees)


class _Times(Operator):
    """`values @ X` for axis 0, and `X @ values.T` for axis 1."""

    sparse = True

    def __init__(self, values: Array, shape: Shape, axis: int) -> None:
        self.values, self.axis, self.in_shape = values, axis, shape
        self.out_shape = (len(values), shape[1]) if axis == 0 else (shape[0], len(values))

    def _times(self, values: Array, x: Array) -> Array:
        return values @ x if self.axis == 0 else x @ values.T

    def apply(self, x: Array) -> Array:
        return self._times(self.values, x)

    def adjoint(self, y: Array) -> Array:
        return self._times(self.values.T, y)

    def squared_adjoint(self, y: Array) -> Array:
        return self._times(self.values.T**2, y)

    def matrix(self) -> DenseOrSparse:
        return along_axis(self.values, self.in_shape, self.axis)
