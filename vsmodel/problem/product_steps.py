"""Steps that stand for a product of two matrices without forming it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from vsmodel.arrays import Array, Shape, Sparse, inner
from vsmodel.operators.algebra import chain
from vsmodel.operators.base import Operator, along_axis
from vsmodel.operators.data_rows import DataRows
from vsmodel.operators.sampling import Entries
from vsmodel.operators.selection import Transpose
from vsmodel.operators.thin import tall_inner, tall_times
from vsmodel.problem.costs import READ
from vsmodel.problem.scales import NEIGHBOURS
from vsmodel.problem.tape_steps import ProductStep, SecondDerivative


@dataclass
class SampledStep(ProductStep):
    """Some entries of left @ right."""

    entries: Entries = field(kw_only=True)

    def linearise(self, inputs: Sequence[Array]) -> tuple[Array, list[Operator]]:
        left, right = inputs[0], inputs[1].T
        of_right = chain(Transpose(inputs[1].shape), _Sample(self.entries.transposed, left))
        return self.entries.sample(left, right), [_Sample(self.entries, right), of_right]

    def second(self, inputs: Sequence[Array], sensitivity: Array) -> list[SecondDerivative]:
        right = inputs[1].shape
        to_left = _Times(self.entries, sensitivity, self.rank)
        to_right = _Times(self.entries.transposed, sensitivity, self.rank)
        return [
            SecondDerivative(0, 1, chain(Transpose(right), to_left)),
            SecondDerivative(1, 0, chain(to_right, Transpose(right[::-1]))),
        ]

    @property
    def filled(self) -> int:
        # Scattered entries link each row to all others within a few steps.
        return self.rank * min(*self.entries.shape, self.entries.size)

    @property
    def work(self) -> float:
        return READ * self.entries.size * self.rank


class _Sample(Operator):
    """X -> the entries of X @ other.T."""

    sparse = True

    def __init__(self, where: Entries, other: Array) -> None:
        self.where, self.other = where, other
        self.in_shape, self.out_shape = (where.shape[0], other.shape[1]), (where.size,)

    def apply(self, x: Array) -> Array:
        return self.where.sample(x, self.other)

    def adjoint(self, y: Array) -> Array:
        return self.where.times(y, self.other)

    def squared_adjoint(self, y: Array) -> Array:
        return self.where.times(y, self.other**2)

    @property
    def entries(self) -> float:
        return self.where.size * self.in_shape[1]

    def matrix(self) -> Sparse:
        import scipy.sparse as sp

        (rows, columns), rank = self.where.along, self.in_shape[1]
        places = np.ravel(rows[:, None] * rank + np.arange(rank))
        arrays = np.ravel(self.other[columns]), places, rank * np.arange(rows.size + 1)
        return sp.csr_array(arrays, (rows.size, self.in_size))


class _Times(Operator):
    """X -> S @ X, where the sparse S has these values at the entries."""

    sparse = True

    def __init__(self, where: Entries, values: Array, rank: int) -> None:
        self.where, self.values = where, values
        self.out_shape, self.in_shape = ((length, rank) for length in where.shape)

    def apply(self, x: Array) -> Array:
        return self.where.times(self.values, x)

    def adjoint(self, y: Array) -> Array:
        return self.where.transposed.times(self.values, y)

    def matrix(self) -> Sparse:
        import scipy.sparse as sp

        return along_axis(sp.csr_array((self.values, self.where.along), self.where.shape), self.in_shape, 0)


@dataclass
class MisfitStep(ProductStep):
    """The sum of the squares of left @ right - target, from Gram matrices and products with the target."""

    target: DataRows = field(kw_only=True)

    holds_squares = True

    @property
    def work(self) -> float:
        return READ * self.target.entries.size * self.rank

    @property
    def rounding(self) -> float:
        return self.target.cancellation * self.target.squares

    def degree(self, degrees: Sequence[float]) -> float:
        return 2 * sum(degrees)

    def sizes(self, inputs: Sequence[Array]) -> tuple[float, float]:
        left, right = inputs
        return inner(tall_inner(left, left), tall_inner(right.T, right.T)), self.target.squares

    def linearise(self, inputs: Sequence[Array]) -> tuple[Array, list[Operator]]:
        left, right = inputs
        by_row, by_column = _Side(left.T, right, self.target), _Side(right, left.T, self.target.transposed)
        value = np.asarray(max(float(np.sum(by_row.squares)), 0.0))
        return value, [chain(Transpose(left.shape), by_row), by_column]

    def curvature_bounds(self, inputs: Sequence[Array], weight: Array) -> dict[int, Array]:
        left, right = inputs
        squares = np.sum(right**2, axis=1), np.sum(left**2, axis=0)[:, None]
        return {k: 2 * weight * own for k, own in zip(self.operands, squares, strict=True)}

    def second(self, inputs: Sequence[Array], sensitivity: Array) -> list[SecondDerivative]:
        return self._second(inputs, 2 * float(sensitivity), exact=True)

    def gauss_newton(self, inputs: Sequence[Array], sensitivity: Array) -> list[SecondDerivative]:
        return self._second(inputs, 2 * abs(float(sensitivity)), exact=False)

    def _second(self, inputs: Sequence[Array], gain: float, exact: bool) -> list[SecondDerivative]:
        left, right = inputs

        def across(own: Array, other: Array, target: DataRows, move: Array) -> Array:
            """Both factors have the shared axis last, and so has the other's `move`."""
            coupling = gain * tall_inner(move, other)
            if not exact:
                return tall_times(own, coupling)
            image = tall_times(own, coupling + coupling.T)
            image -= target.times(gain * move)
            return image

        of_left, of_right = gain * tall_inner(right.T, right.T), gain * tall_inner(left, left)
        maps: dict[tuple[int, int], Callable[[Array], Array]] = {
            (0, 0): lambda move: tall_times(move, of_left),
            (1, 1): lambda move: tall_times(move.T, of_right).T,
            (0, 1): lambda move: across(left, right.T, self.target, move.T),
            (1, 0): lambda move: across(right.T, left, self.target.transposed, move).T,
        }
        return [
            SecondDerivative(*at, _Map(f, inputs[at[1]].shape, inputs[at[0]].shape)) for at, f in maps.items()
        ]


class _Side(Operator):
    """The derivative of the misfit in `own`. Both factors have the shared axis first."""

    def __init__(self, own: Array, other: Array, target: DataRows) -> None:
        self.own, self.other, self.target = own, other, target
        self.in_shape, self.out_shape = own.shape, ()

    @cached_property
    def squares(self) -> Array:
        """Of the residual, summed over each of the target's rows."""
        return self.target.residual_squares(self.own, self.other)

    @cached_property
    def _half_gradient(self) -> Array:
        other = self.other.T
        return tall_times(self.own.T, tall_inner(other, other)).T - self.target.remembered_times(other)

    def apply(self, x: Array) -> Array:
        return np.asarray(2 * inner(self._half_gradient, x))

    def adjoint(self, y: Array) -> Array:
        return (2 * y) * self._half_gradient

    def squared_adjoint(self, y: Array) -> Array:
        """As if the residual's squares were spread evenly over each row."""
        squares = np.maximum(self.squares, 0.0)
        return np.outer(4 * y * np.mean(self.other**2, axis=1), squares + NEIGHBOURS**2 * np.mean(squares))


class _Map(Operator):
    def __init__(self, apply: Callable[[Array], Array], in_shape: Shape, out_shape: Shape) -> None:
        self.function, self.in_shape, self.out_shape = apply, in_shape, out_shape

    def apply(self, x: Array) -> Array:
        return self.function(x)
