"""The Kullback-Leibler divergence of counts from a product of two nonnegative matrices, with entrywise
penalties: one Newton step for each entry in turn (Hsieh and Dhillon, 2011), with momentum.

Only the nonzero counts are read.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, Sparse, flat, highest, inner, lowest, spread, varies
from vsmodel.atoms.scalar.barrier import BARRIER
from vsmodel.kernels import poisson_loops
from vsmodel.kernels.cache import kernel
from vsmodel.problem import costs
from vsmodel.problem.factor_layout import Band, layouts_of
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import SmoothTerm
from vsmodel.problem.tape_steps import Step
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.factors.engine import ROUNDING
from vsmodel.solvers.auto.factors.fit import residual_of
from vsmodel.solvers.protocol import Iterate, Iterates, Run
from vsmodel.solvers.steps.momentum import Momentum

USUAL_SWEEPS, INNER_SWEEPS = 500, 1
# One call of the kernel reads about so many counts, times the rank.
CALL_WORK = 5e7
# Momentum leaves an entry this share of itself at least, so that no mean falls to zero.
LEAST_KEPT = 0.1
# A certificate costs several sweeps, so none is made in the first so many while the squared move is above
# this share of the factor's.
UNCHECKED_SWEEPS, MOVING = 500, 1e-10


class Part(NamedTuple):
    """sum(weight * product), or with an offset sum(weight * log(product + offset))."""

    product: Step
    sides: list[Band]
    weight: Numbers
    offset: float | None

    def matrix(self) -> Sparse:
        import scipy.sparse as sp

        if entries := self.product.entries:
            return sp.csr_array((flat(self.weight, (entries.size,)), entries.along), entries.shape)
        return sp.csr_array(spread(self.weight, self.product.shape))


def _part(term: SmoothTerm) -> Part | None:
    products = [k for k, step in enumerate(term.steps) if step.multiplies_matrices and not step.holds_squares]
    if len(products) != 1 or not (found := layouts_of(term, term.steps[products[0]])) or found[1] < 0:
        return None
    product, (layouts, number) = term.steps[products[0]], found
    if not all(layout.is_plain for layout in layouts):
        return None
    sides = [layout.bands[0] for layout in layouts]
    if product is term.steps[-1]:
        return Part(product, sides, number * term.weight, None) if lowest(term.weight) >= 0 else None
    if not (term.unit and term.unit.atom is BARRIER and highest(term.weight) <= 0):
        return None
    gain, offset, biases = residual_of(term, products[0]) or (0.0, 0.0, [])
    offset = offset + term.unit.shift
    if biases or varies(gain) or varies(offset) or gain <= 0 or offset < 0:
        return None
    return Part(product, sides, term.weight, float(offset / (gain * number)))


def _parts(problem: Problem) -> tuple[Part, Part] | None:
    """The logarithmic one, and the linear one."""
    others = [term for term in problem.smooth if not (term.is_entrywise and term.squared_distance)]
    if problem.composite or len(problem.blocks) != 2 or len(others) != 2:
        return None
    if not all(
        (own := block.entrywise) and lowest(own.lower) >= 0 and own.rho < math.inf for block in problem.blocks
    ):
        return None
    first, second = map(_part, sorted(others, key=lambda term: not term.outer))
    if not (first and second and first.offset is not None and second.offset is None):
        return None
    return (first, second) if first.sides == second.sides else None


def _cost(problem: Problem, measured: bool) -> Cost | None:
    return Cost(costs.gradient_work(problem), USUAL_SWEEPS) if _parts(problem) else None


class _Factor:
    """Held with the shared axis last."""

    def __init__(
        self, problem: Problem, parts: tuple[Part, Part], counts: Sparse, which: int, x: Array
    ) -> None:
        band, (logarithm, linear) = parts[0].sides[which], parts
        i = band.block
        self.block, self.is_flipped = problem.blocks[i], not band.is_transposed
        ridges = [term for term in problem.smooth if term.squared_distance]
        slope = problem.split(problem.smooth_gradient(np.zeros(problem.size), ridges)[1])[i]
        self.slope, self.ridge = self._held(slope), self._held(problem.least_curvatures[i])
        self.value = self.earlier = self._held(problem.split(x)[i])
        assert self.block.entrywise is not None
        self.penalty = self.block.entrywise.rearranged(self._held)
        self.loops = kernel(poisson_loops, prox=self.penalty.prox_code())
        self.data = counts.indptr, counts.indices, counts.data, logarithm.offset
        self.weights: Sparse = linear.matrix() if linear.product.entries else linear.weight
        if np.ndim(self.weights):
            self.weights = (
                self.weights if linear.product.entries else spread(self.weights, linear.product.shape)
            )
            self.weights = self.weights.T if which else self.weights
        rank, self.means = self.value.shape[1], np.empty(counts.nnz)
        self.scratch = np.empty((rank + 1, int(np.diff(counts.indptr).max()) + 1))
        self.width = math.ceil(CALL_WORK * len(self.value) / (rank * max(counts.nnz, 1)))

    def _held(self, values: Numbers) -> Array:
        values = spread(values, self.block.shape)
        return np.array(values.T if self.is_flipped else values, float, order="C")

    def ahead(self, weight: float) -> Array:
        moved = np.maximum(self.value + weight * (self.value - self.earlier), LEAST_KEPT * self.value)
        return np.clip(moved, self.penalty.lower, self.penalty.upper, out=moved)

    def update(self, start: Array, other: Array, run: Run) -> None:
        """From `start`, which is overwritten."""
        origin = start.copy()
        self.totals = self.weights @ other if np.ndim(self.weights) else self.weights * other.sum(axis=0)
        own = self.slope + self.totals, self.ridge, self.penalty.kernel_numbers(start.shape)
        for first in range(0, len(start), self.width):
            span = INNER_SWEEPS, first, min(first + self.width, len(start))
            steps = USUAL_SWEEPS * self.means.size
            self.loops.run(
                "poisson_sweeps", steps, start, other, self.data, own, self.scratch, self.means, *span
            )
            if run.expired():
                break
        self.overshoot = inner(self.totals * (origin - start) / (start + origin + 1e-300), start - self.value)
        self.earlier, self.value = self.value, start

    def own_terms(self) -> float:
        return self.penalty.value(self.value) + inner(self.slope + self.ridge / 2 * self.value, self.value)

    def loss(self) -> float:
        """After its own update."""
        return float(np.sum(self.totals * self.value)) - inner(self.data[2], np.log(self.means))

    def write(self, x: Array) -> None:
        x[self.block.place] = np.ravel(self.value.T if self.is_flipped else self.value)


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    parts = _parts(problem)
    assert parts is not None
    counts, x, momentum, count = -parts[0].matrix(), start.x.copy(), Momentum(ROUNDING), 0
    counts.eliminate_zeros()
    left, right = (_Factor(problem, parts, own, k, x) for k, own in enumerate((counts, counts.T.tocsr())))
    while True:
        first, second = left.ahead(momentum.weight), right.ahead(momentum.weight)
        left.update(first, second, run)
        right.update(second, first, run)
        value = right.loss() + left.own_terms() + right.own_terms()
        if (
            not momentum.advance(
                left.overshoot + right.overshoot, value if math.isfinite(value) else math.nan
            )
            and not run.expired()
        ):
            left.value, right.value = left.earlier, right.earlier
            continue
        if not (math.isfinite(value) or run.expired()):
            return
        left.write(x)
        right.write(x)
        count, move = count + 1, right.value - right.earlier
        is_moving = count < UNCHECKED_SWEEPS and inner(move, move) > MOVING * inner(right.value, right.value)
        yield Iterate(x, [], check=False if is_moving else None)


POISSON_FACTORS = Engine(
    "Poisson factor sweeps",
    "the loss is the divergence of counts from a matrix product, so each entry takes its own Newton step",
    _cost,
    _iterate,
    compiled=True,
)
