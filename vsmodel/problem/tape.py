"""A smooth term as a list of array steps, and the chain rule through them."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vsmodel.arrays import (
    Array,
    DenseOrSparse,
    Numbers,
    add_up,
    flat,
    inner,
    is_number,
    lowest,
    made_finite,
    magnitude,
    spread,
    varies,
    weighted_squares,
    weighted_sum,
)
from vsmodel.atoms.separable import Separable
from vsmodel.operators.affine import Affine, Blocks
from vsmodel.operators.algebra import Scale, matrix_sum
from vsmodel.operators.base import Operator, scale_rows
from vsmodel.problem.tape_steps import SQUARE_PROGRAMS, AffineStep, FormulaStep, SecondDerivative, Step

# A step's Jacobian by its position on the tape.
Jacobians = Callable[[int], DenseOrSparse]


@dataclass(eq=False)
class SmoothTerm:
    """sum(weight * last step). `curvature` bounds the second derivative of a last formula of one operand."""

    steps: list[Step]
    weight: Numbers
    curvature: tuple[float, float]
    role: str
    text: str
    is_square: bool = False
    is_convex: bool = False
    # Whether it holds a function that levels off, and so may have its infimum at infinity.
    saturates: bool = False
    # Whether it holds a root, whose value is finite where its slope is not.
    has_root: bool = False
    # The outer function with a weight of one or minus one, if it is a scalar atom.
    unit: Separable | None = None

    def __post_init__(self) -> None:
        last = self.steps[-1]
        self.blocks = last.blocks
        self.maps = {k: step.affine for k, step in enumerate(self.steps) if isinstance(step, AffineStep)}
        self.outer = last if isinstance(last, FormulaStep) and len(last.operands) == 1 else None
        # The argument, if the term is a scalar function of an affine map.
        self.affine = self.maps[0] if self.outer and len(self.steps) == 2 else None
        self._has_zero_weights = not (self.weight.all() if varies(self.weight) else self.weight)

    @property
    def is_least_squares(self) -> bool:
        """Whether it is a weighted sum of squares of an affine map. The weights may be negative."""
        return self.is_square and self.affine is not None

    @cached_property
    def image_map(self) -> Affine | None:
        """`affine`; or the one map of data in a convex loss that couples its entries, as logsumexp does."""
        if self.affine or not (self.is_convex and len(self.maps) == 1):
            return self.affine
        holds_data = any(operator.holds_data for operator in self.maps[0].parts.values())
        return self.maps[0] if holds_data and all(step.has_diagonals for step in self.steps) else None

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether its Hessian is constant, in whatever spelling."""
        degrees: list[float] = []
        for step in self.steps:
            degrees.append(step.degree([degrees[k] for k in step.operands]))
        return degrees[-1] <= 2

    @cached_property
    def is_entrywise(self) -> bool:
        """Such a term, a ridge for one, only adds to the Hessian's diagonal."""
        only = self.affine.only_part() if self.affine else None
        return only is not None and only[1].diagonal is not None

    @cached_property
    def squared_distance(self) -> tuple[int, Numbers] | None:
        """Its block and its Hessian's diagonal, if it is convex and the Hessian has nothing else."""
        only = self.affine.only_part() if self.affine and self.is_square and self.is_convex else None
        if only is None:
            return None
        i, operator = only
        if operator.diagonal is not None:
            return i, 2 * self.weight * operator.diagonal**2
        gain = None if varies(self.weight) else operator.gram_spectrum("")
        return None if gain is None else (i, 2 * self.weight * gain)

    @property
    def log_det_block(self) -> int | None:
        """The block, if the term is a negative multiple of its log-determinant."""
        fits = len(self.steps) == 2 and self.steps[1].needs_definite and lowest(self.weight) < 0
        return self.maps[0].plain_block if fits else None

    @cached_property
    def function(self) -> Separable | None:
        """The term as a convex function of `affine` that has a prox."""
        if not (self.unit and self.affine) or lowest(weight := self.weight * self.unit.weight) < 0:
            return None
        return replace(self.unit, weight=weight)

    @cached_property
    def steepest(self) -> Numbers:
        """A bound on |weight * second derivative|, entry by entry."""
        bound = max(map(abs, self.curvature))
        return math.inf if bound == math.inf else magnitude(self.weight) * bound

    def weighted(self, values: Array) -> Array:
        """A zero weight also hides log(0)."""
        product = self.weight * values
        return np.where(self.weight != 0, product, 0.0) if self._has_zero_weights else product

    def loss(self, z: Array) -> float:
        """The term's value, given the argument of its outer function."""
        assert self.outer is not None
        if self.is_square and not (varies(self.weight) and self._has_zero_weights):
            return weighted_squares(self.weight, z)
        return self.total(self.outer.value(z)[0])

    def total(self, values: Array) -> float:
        values = spread(values, self.steps[-1].shape)
        if self._has_zero_weights:
            return float(np.sum(self.weighted(values)))
        return weighted_sum(self.weight, values)

    def loss_and_slope(self, z: Array) -> tuple[float, Array]:
        assert self.outer is not None
        if self.is_square:
            return self.loss(z), self.slope(z)
        value, slope = self.outer.value_and_gradient(z)
        return self.total(value), spread(self.weighted(slope), self.outer.shape)

    def slope(self, z: Array) -> Array:
        if self.is_square:
            return z if is_number(self.weight, 0.5) else (2 * self.weight) * z
        assert self.outer is not None
        return spread(self.weighted(self.outer.gradient(z)[0]), self.outer.shape)

    def loss_curvature(self, z: Array) -> Numbers:
        """Zero where it is infinite, at a domain's edge: a line search then finds the step."""
        assert self.outer is not None
        second = self.weighted(self.outer.hessian(z)[0])
        return second if self.is_square else made_finite(second, 0.0)

    def partial_gradients(
        self, blocks: Blocks, wanted: Collection[int], times: float = 1.0
    ) -> dict[int, Array]:
        """A multiple of the gradient in the wanted blocks that the term depends on, as new arrays."""
        if self.affine is None:
            totals = {i: np.zeros(np.shape(blocks[i])) for i in self.blocks.intersection(wanted)}
            trace = self.at(blocks)
            trace.add_adjoint(times * trace.slope, totals, wanted)
            return totals
        z, factored = self.affine(blocks), self.affine.factored
        if self.is_square and not varies(self.weight):
            slope, times = z, 2 * self.weight * times
        else:
            slope = self.slope(z)
        return {i: factored[i][1].adjoint(slope) * (factored[i][0] * times) for i in wanted if i in factored}

    def at(self, blocks: Blocks) -> Trace:
        return Trace(self, blocks)


def squared_distance(block: int, centre: Array, weight: float) -> SmoothTerm:
    shape, blocks = np.shape(centre), frozenset([block])
    difference = AffineStep((), shape, blocks, Affine({block: Scale(1.0, shape)}, -centre, shape))
    steps = [difference, FormulaStep((0,), shape, blocks, *SQUARE_PROGRAMS, lambda degrees: 2 * degrees[0])]
    return SmoothTerm(steps, weight, (2.0, 2.0), "", "", is_square=True, is_convex=True)


class Trace:
    """A smooth term at one point. The steps before the outer function make its `argument`."""

    def __init__(self, term: SmoothTerm, blocks: Blocks, known: Array | None = None) -> None:
        """`known` is the value of the term's affine map, if the caller has it."""
        self.term = term
        self.steps = term.steps[:-1] if term.outer else term.steps
        self.values: list[Array] = []
        self.derivatives: list[list[Operator]] = []
        for position, step in enumerate(self.steps):
            if step.operands:
                value, derivatives = step.linearise([self.values[k] for k in step.operands])
            else:
                value, derivatives = term.maps[position](blocks) if known is None else known, []
            self.values.append(spread(value, step.shape))
            self.derivatives.append(derivatives)
        # The values of the first affine map and of the last step. They are one if the term has an `affine`.
        self.image, self.argument = self.values[0], self.values[-1]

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
    def curvature(self) -> Numbers:
        return self.term.loss_curvature(self.argument) if self.term.outer else 0.0

    @property
    def image_slope(self) -> Array:
        """The gradient in `image`, for a term with an `image_map`."""
        return self.slope if self.term.affine else self._sensitivities[0]

    @property
    def image_curvature(self) -> Numbers:
        """The Hessian's diagonal there."""
        return self.curvature if self.term.affine else self._coupled_diagonal

    @cached_property
    def _coupled_diagonal(self) -> Array:
        earlier: dict[int, Array] = {}
        for position, step in enumerate(self.steps):
            inputs = [self.values[k] for k in step.operands]
            for k, own in step.second_diagonals(inputs, self._sensitivities[position]):
                earlier[k] = np.add(earlier.get(k, 0.0), own)
        return made_finite(self._pulled_back(self.curvature, None, True, earlier)[0], 0.0)

    def image_hessian_product(self, change: Array) -> Array:
        seed, earlier = self._hessian_seeds(self.changes((), change), False)
        return self._pulled_back(seed, None, False, earlier)[0]

    def last_curvatures(self) -> dict[int, Array]:
        """By operand, a diagonal that bounds the Hessian of a last step which is no entrywise function."""
        last = self.steps[-1]
        if self.term.outer:
            return {}
        return last.curvature_bounds(self.inputs, np.abs(self.slope))

    def add_adjoint(
        self,
        seed: Numbers,
        totals: Blocks,
        wanted: Collection[int] | None = None,
        squared: bool = False,
        earlier: dict[int, Array] | None = None,
    ) -> None:
        """Adds Jᵀ seed to `totals`, J being the Jacobian of `argument`; with `squared`, its entries squared.

        `earlier` holds seeds for earlier steps.
        """
        reached = self._pulled_back(seed, wanted, squared, earlier)
        for position, affine in reversed(self.term.maps.items()):
            for i, operator in affine.parts.items() if position in reached else ():
                if wanted is None or i in wanted:
                    back = (operator.squared_adjoint if squared else operator.adjoint)(reached[position])
                    np.add(totals[i], back, out=totals[i])

    def _pulled_back(
        self, seed: Numbers, wanted: Collection[int] | None, squared: bool, earlier: dict[int, Array] | None
    ) -> dict[int, Array]:
        """What reaches each step."""
        reached = {**(earlier or {}), len(self.steps) - 1: spread(seed, self.argument.shape)}
        for position in range(len(self.steps) - 1, -1, -1):
            step = self.steps[position]
            if position not in reached:
                continue
            arrived = reached[position] = spread(reached[position], step.shape)
            for k, operator in zip(step.operands, self.derivatives[position], strict=True):
                if wanted is None or not self.steps[k].blocks.isdisjoint(wanted):
                    back = operator.squared_adjoint(arrived) if squared else operator.adjoint(arrived)
                    reached[k] = reached[k] + back if k in reached else back
        return reached

    def changes(self, direction: Blocks, known: Array | None = None) -> list[Array]:
        """How each step's value changes along a direction. `known` is the affine map's change."""
        found: list[Array] = []
        for position, step in enumerate(self.steps):
            if step.operands:
                pairs = zip(self.derivatives[position], step.operands, strict=True)
                change = add_up(operator.apply(found[k]) for operator, k in pairs)
            else:
                change = self.term.maps[position].linear(direction) if known is None else known
            found.append(spread(change, step.shape))
        return found

    def derivatives_along(self, direction: Blocks) -> tuple[float, float]:
        """The term's first and second derivative."""
        changes = self.changes(direction)
        second = float(np.sum(self.curvature * changes[-1] ** 2))
        for row, column, operator in self._second_derivatives:
            second += inner(changes[row], spread(operator.apply(changes[column]), changes[row].shape))
        return inner(self.slope, changes[-1]), second

    def add_hessian_product(self, direction: Blocks, totals: Blocks, convexify: bool = False) -> None:
        """With `convexify`, the Gauss-Newton product, which is never negative."""
        seed, earlier = self._hessian_seeds(self.changes(direction), convexify)
        self.add_adjoint(seed, totals, earlier=earlier)

    def _hessian_seeds(self, changes: list[Array], convexify: bool) -> tuple[Array, dict[int, Array]]:
        earlier: dict[int, Array] = {}
        for row, column, operator in self._gauss_newton if convexify else self._second_derivatives:
            earlier[row] = earlier.get(row, 0.0) + operator.apply(changes[column])
        curvature = magnitude(self.curvature) if convexify else self.curvature
        return curvature * changes[-1], earlier

    @property
    def inputs(self) -> list[Array]:
        """Those of the step that makes `argument`."""
        return [self.values[k] for k in self.steps[-1].operands]

    @cached_property
    def _gauss_newton(self) -> list[SecondDerivative]:
        last = self.steps[-1]
        found = last.gauss_newton(self.inputs, self.slope) if last.holds_squares else []
        return [SecondDerivative(last.operands[row], last.operands[column], op) for row, column, op in found]

    def jacobians(self, matrix_of: Callable[[Affine], DenseOrSparse]) -> Jacobians:
        """Each step's, given the matrices of the affine maps. They are formed when they are asked for."""
        found: list[DenseOrSparse] = []

        def jacobian(wanted: int) -> DenseOrSparse:
            wanted %= len(self.steps)
            for position in range(len(found), wanted + 1):
                step = self.steps[position]
                if step.operands:
                    pairs = zip(self.derivatives[position], step.operands, strict=True)
                    found.append(matrix_sum([operator.times(found[k]) for operator, k in pairs]))
                else:
                    found.append(matrix_of(self.term.maps[position]))
            return found[wanted]

        return jacobian

    def inner_hessian(self, jacobians: Jacobians) -> DenseOrSparse | None:
        """What the Hessian has beyond Jᵀ curvature J; None if nothing."""
        halves = []
        for row, column, operator in self._second_derivatives:
            if row <= column:
                right = scale_rows(0.5 if row == column else 1.0, operator.times(jacobians(column)))
                only = self.term.maps[row].only_part() if row in self.term.maps else None
                is_whole = only and only[1].in_size == right.shape[1] and is_number(only[1].diagonal, 1)
                halves.append(right if is_whole else jacobians(row).T @ right)
        if not halves:
            return None
        half = matrix_sum(halves)
        return half + half.T

    def hessian(self, matrix_of: Callable[[Affine], DenseOrSparse]) -> DenseOrSparse:
        jacobians = self.jacobians(matrix_of)
        inside = self.inner_hessian(jacobians)
        if inside is not None and not self.term.outer:
            return inside
        outer = jacobians(-1).T @ scale_rows(flat(self.curvature, self.argument.shape), jacobians(-1))
        return outer if inside is None else matrix_sum([inside, outer])

    @cached_property
    def _sensitivities(self) -> dict[int, Array]:
        """The term's gradient in each step's value."""
        return self._pulled_back(self.slope, None, False, None)

    @cached_property
    def _second_derivatives(self) -> list[SecondDerivative]:
        """Of all steps, with operands by their position on the tape."""
        if self.term.affine:
            return []
        return [
            SecondDerivative(step.operands[row], step.operands[column], operator)
            for position, step in enumerate(self.steps)
            for row, column, operator in step.second(
                [self.values[k] for k in step.operands], self._sensitivities[position]
            )
        ]
