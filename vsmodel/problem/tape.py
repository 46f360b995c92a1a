"""A smooth term as a list of array steps, and the chain rule through them."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vsmodel.arrays import Array, Shape, inner, is_number, spread, varies, weighted_sum
from vsmodel.operators.affine import Affine
from vsmodel.operators.base import Operator


@dataclass
class Step:
    """`operands` are the positions of earlier steps."""

    operands: tuple[int, ...]
    shape: Shape
    blocks: frozenset[int]


@dataclass
class AffineStep(Step):
    affine: Affine


@dataclass
class LinearStep(Step):
    operator: Operator


@dataclass
class SumStep(Step):
    offset: Array


@dataclass
class ProductStep(Step):
    pass


@dataclass
class FormulaStep(Step):
    """Programs of the operands' values: [value], [value, *gradient], and the Hessian row by row."""

    value: Callable[..., list[Array]]
    value_and_gradient: Callable[..., list[Array]]
    second: Callable[..., list[Array]]


class SmoothTerm:
    """sum(weight * last step). `curvature` bounds the second derivative of a last formula of one operand."""

    def __init__(
        self, steps: list[Step], weight: Array, curvature: tuple[float, float], role: str, text: str
    ) -> None:
        self.steps, self.weight, self.role, self.text = steps, weight, role, text
        self.blocks, last = steps[-1].blocks, steps[-1]
        self.outer = last if isinstance(last, FormulaStep) and len(last.operands) == 1 else None
        # The argument, if the term is a scalar function of an affine map.
        self.affine = (
            steps[0].affine if self.outer and len(steps) == 2 and isinstance(steps[0], AffineStep) else None
        )
        self.curvature = curvature
        self.is_square = False
        self.is_convex = False
        # Whether it holds a function that levels off, and so underflows far from zero.
        self.saturates = False
        # Whether it holds a root, whose value is finite where its slope is not.
        self.has_root = False
        self._has_zero_weights = not (weight.all() if varies(weight) else weight)

    @property
    def is_quadratic(self) -> bool:
        return self.is_square and self.affine is not None

    @cached_property
    def steepest(self) -> Array:
        """A bound on |weight * second derivative|, entry by entry."""
        bound = max(map(abs, self.curvature))
        return math.inf if bound == math.inf else np.abs(self.weight) * bound

    def weighted(self, values: Array) -> Array:
        """A zero weight also hides log(0)."""
        return (
            np.where(self.weight != 0, self.weight * values, 0.0)
            if self._has_zero_weights
            else self.weight * values
        )

    def loss(self, z: Array) -> float:
        """The term's value, given the argument of its outer function."""
        assert self.outer is not None
        if self.is_square and not varies(self.weight):
            return self.weight * inner(z, z)
        return self.total(self.outer.value(z)[0])

    def total(self, values: Array) -> float:
        values = spread(values, self.steps[-1].shape)
        return (
            float(np.sum(self.weighted(values)))
            if self._has_zero_weights
            else weighted_sum(self.weight, values)
        )

    def loss_and_slope(self, z: Array) -> tuple[float, Array]:
        assert self.outer is not None
        if self.is_square:
            return self.loss(z), self.slope(z)
        value, slope = self.outer.value_and_gradient(z)
        return self.total(value), spread(self.weighted(slope), self.outer.shape)

    def loss_curvature(self, z: Array) -> Array:
        """Zero where it is infinite, at a domain's edge: a line search then finds the step."""
        assert self.outer is not None
        second = self.weighted(self.outer.second(z)[0])
        return second if self.is_square else np.nan_to_num(second, nan=0.0, posinf=0.0, neginf=0.0)

    def partial_gradients(
        self, blocks: Sequence[Array], wanted: Collection[int], times: float = 1.0
    ) -> dict[int, Array]:
        """A multiple of the gradient in the wanted blocks that the term depends on, as new arrays."""
        if self.affine is None:
            totals: Array = {i: np.zeros(np.shape(blocks[i])) for i in self.blocks.intersection(wanted)}
            trace = self.at(blocks)
            trace.pull(times * trace.slope, totals, wanted)
            return totals
        z, factored = self.affine(blocks), self.affine.factored
        slope, times = (
            (z, 2 * self.weight * times)
            if self.is_square and not varies(self.weight)
            else (self.slope(z), times)
        )
        return {i: factored[i][1].adjoint(slope) * (factored[i][0] * times) for i in wanted if i in factored}

    def slope(self, z: Array) -> Array:
        if self.is_square:
            return z if is_number(self.weight, 0.5) else (2 * self.weight) * z
        return self.loss_and_slope(z)[1]

    def at(self, blocks: Sequence[Array]) -> Trace:
        return Trace(self, blocks)


class Trace:
    """A smooth term at one point. The steps before the outer function make its `argument`."""

    def __init__(self, term: SmoothTerm, blocks: Sequence[Array], known: Array = None) -> None:
        """`known` is the value of the term's affine map, if the caller has it."""
        self.term = term
        self.steps = term.steps[:-1] if term.outer else term.steps
        self.values: list[Array] = []
        self.partials: dict[int, list[Array]] = {}
        for position, step in enumerate(self.steps):
            operands = [self.values[k] for k in step.operands]
            if isinstance(step, FormulaStep):
                value, *self.partials[position] = step.value_and_gradient(*operands)
            elif isinstance(step, AffineStep):
                value = step.affine(blocks) if known is None else known
            elif isinstance(step, SumStep):
                value = sum(operands, step.offset)
            else:
                value = (
                    step.operator.apply(operands[0])
                    if isinstance(step, LinearStep)
                    else operands[0] @ operands[1]
                )
            self.values.append(spread(value, step.shape))
        self.argument = self.values[-1]

    @cached_property
    def value(self) -> float:
        return self.term.loss(self.argument) if self.term.outer else self.term.total(self.argument)

    @cached_property
    def slope(self) -> Array:
        """The derivative with respect to `argument`."""
        if not self.term.outer:
            return spread(self.term.weight, self.steps[-1].shape)
        self.value, slope = self.term.loss_and_slope(self.argument)
        return slope

    @cached_property
    def curvature(self) -> Array:
        return self.term.loss_curvature(self.argument) if self.term.outer else 0.0

    def pull(
        self,
        seed: Array,
        totals: Sequence[Array],
        wanted: Collection[int] | None = None,
        squared: bool = False,
        extra: dict[int, Array] | None = None,
    ) -> list[Array]:
        """Adds Jᵀ seed to `totals`, J being the Jacobian of `argument`; with `squared`, its entries squared.

        `extra` enters at earlier steps. Returns what reached each step.
        """
        reached: list[Array] = [(extra or {}).get(position) for position in range(len(self.steps))]
        reached[-1] = seed
        for position in range(len(self.steps) - 1, -1, -1):
            step = self.steps[position]
            if reached[position] is None:
                continue
            arrived = reached[position] = spread(reached[position], step.shape)
            if isinstance(step, AffineStep):
                for i, operator in step.affine.parts.items():
                    if wanted is None or i in wanted:
                        back = operator.squared_adjoint(arrived) if squared else operator.adjoint(arrived)
                        np.add(totals[i], back, out=totals[i])
            for slot, k in enumerate(step.operands):
                if wanted is None or not self.steps[k].blocks.isdisjoint(wanted):
                    back = self._back(position, slot, arrived, squared)
                    reached[k] = back if reached[k] is None else reached[k] + back
        return reached

    def _back(self, position: int, slot: int, arrived: Array, squared: bool) -> Array:
        step = self.steps[position]
        if isinstance(step, SumStep):
            return arrived
        if isinstance(step, LinearStep):
            return step.operator.squared_adjoint(arrived) if squared else step.operator.adjoint(arrived)
        factor = (
            self.partials[position][slot]
            if isinstance(step, FormulaStep)
            else self.values[step.operands[1 - slot]]
        )
        factor = factor**2 if squared else factor
        if isinstance(step, FormulaStep):
            return arrived * factor
        return arrived @ factor.T if slot == 0 else factor.T @ arrived

    def push(self, direction: Sequence[Array]) -> list[Array]:
        """How each step's value changes along a direction."""
        changes: list[Array] = []
        for position, step in enumerate(self.steps):
            moved = [changes[k] for k in step.operands]
            if isinstance(step, AffineStep):
                change = step.affine.linear(direction)
            elif isinstance(step, LinearStep):
                change = step.operator.apply(moved[0])
            elif isinstance(step, FormulaStep):
                change = sum(
                    partial * part for partial, part in zip(self.partials[position], moved, strict=True)
                )
            elif isinstance(step, ProductStep):
                change = moved[0] @ self.values[step.operands[1]] + self.values[step.operands[0]] @ moved[1]
            else:
                change = sum(moved)
            changes.append(spread(change, step.shape))
        return changes

    def add_hessian_product(
        self, direction: Sequence[Array], totals: Sequence[Array], convexify: bool = False
    ) -> None:
        """With `convexify`, the Gauss-Newton product, which is never negative."""
        changes = self.push(direction)
        if convexify or self.term.affine:
            self.pull((np.abs(self.curvature) if convexify else self.curvature) * changes[-1], totals)
            return
        extra: dict[int, Array] = {}
        for position, step in enumerate(self.steps):
            moved, arrived = [changes[k] for k in step.operands], self._sensitivities[position]
            bends: list[Array] = []
            if isinstance(step, ProductStep):
                bends = [arrived @ moved[1].T, moved[0].T @ arrived]
            elif isinstance(step, FormulaStep):
                rows = iter(self._second_partials[position])
                bends = [arrived * sum(next(rows) * part for part in moved) for _ in moved]
            for k, bend in zip(step.operands, bends, strict=False):
                extra[k] = extra.get(k, 0.0) + bend
        self.pull(self.curvature * changes[-1], totals, extra=extra)

    @cached_property
    def _sensitivities(self) -> list[Array]:
        scratch = {
            i: np.zeros(operator.in_shape)
            for step in self.steps
            if isinstance(step, AffineStep)
            for i, operator in step.affine.parts.items()
        }
        return self.pull(self.slope, scratch)  # type: ignore[arg-type]

    @cached_property
    def _second_partials(self) -> dict[int, list[Array]]:
        steps = (
            (position, step) for position, step in enumerate(self.steps) if isinstance(step, FormulaStep)
        )
        return {position: step.second(*(self.values[k] for k in step.operands)) for position, step in steps}
