"""The product of two stacks of unknown matrices as a step on a tape."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from vsmodel.arrays import Array, Shape
from vsmodel.operators.algebra import chain
from vsmodel.operators.base import Operator
from vsmodel.operators.stacks import LEFT, RIGHT, Permutation, StackProduct
from vsmodel.problem.tape_steps import ProductStep, SecondDerivative


def _flipped(shape: Shape) -> Permutation:
    count = len(shape)
    return Permutation(shape, (*range(count - 2), count - 1, count - 2))


@dataclass
class StackProductStep(ProductStep):
    multiplies_matrices = False

    def linearise(self, inputs: Sequence[Array]) -> tuple[Array, list[Operator]]:
        left, right = inputs
        return left @ right, [StackProduct(right, left.shape, RIGHT), StackProduct(left, right.shape, LEFT)]

    def second(self, inputs: Sequence[Array], sensitivity: Array) -> list[SecondDerivative]:
        left, right = (_flipped(factor.shape) for factor in inputs)
        return [
            SecondDerivative(0, 1, chain(right, StackProduct(sensitivity, right.out_shape, LEFT))),
            SecondDerivative(1, 0, chain(left, StackProduct(sensitivity, left.out_shape, RIGHT))),
        ]
