"""The log-determinant as a step on a tape."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse
from vsmodel.operators.algebra import Scale, chain
from vsmodel.operators.base import Operator
from vsmodel.operators.selection import Total
from vsmodel.operators.systems import log_determinant
from vsmodel.problem.tape_steps import SecondDerivative, Step


@dataclass
class LogDetStep(Step):
    """Of the symmetric part of a matrix with this side. It is NaN unless that is positive definite."""

    side: int

    needs_definite = True

    @property
    def coupled(self) -> int:
        return self.side**2

    @property
    def work(self) -> float:
        return 3.0 * self.side**3

    def linearise(self, inputs: Sequence[Array]) -> tuple[Array, list[Operator]]:
        value, inverse = log_determinant(inputs[0])
        return np.asarray(value), [chain(Scale(inverse, inverse.shape), Total(inverse.shape, (0, 1)))]

    def second(self, inputs: Sequence[Array], sensitivity: Array) -> list[SecondDerivative]:
        return [SecondDerivative(0, 0, _Congruence(log_determinant(inputs[0])[1], -float(sensitivity)))]

    def curvature_bounds(self, inputs: Sequence[Array], weight: Array) -> dict[int, Array]:
        diagonal = log_determinant(inputs[0])[1].diagonal()
        return {self.operands[0]: weight * np.outer(diagonal, diagonal)}

    def degree(self, degrees: Sequence[float]) -> float:
        return math.inf

    def width(self, widths: Sequence[float]) -> float:
        return widths[0] * self.side**2


class _Congruence(Operator):
    """gain * W X W, of the symmetric part of X, for a symmetric W."""

    def __init__(self, values: Array, gain: float) -> None:
        self.values, self.gain = values, gain
        self.in_shape = self.out_shape = values.shape

    def apply(self, x: Array) -> Array:
        product = self.values @ x @ self.values
        return (self.gain / 2) * (product + product.T)

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def matrix(self) -> DenseOrSparse:
        pairs = np.einsum("ik,jl->ijkl", self.gain / 2 * self.values, self.values)
        return (pairs + pairs.swapaxes(2, 3)).reshape(self.in_size, self.in_size)
