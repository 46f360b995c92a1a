"""The unknowns that are updated in turn: a factor against the other one, and a bias against the residual."""

from __future__ import annotations

from functools import partial

import numpy as np

from vsmodel.arrays import Array, Numbers, flat, inner, is_number, spread, varies
from vsmodel.atoms.separable import Separable
from vsmodel.kernels import factor_loops
from vsmodel.kernels.cache import kernel
from vsmodel.kernels.threads import share
from vsmodel.operators.sampling import PRODUCTS_PER_THREAD, for_kernel, spans
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.factors.fit import Fit
from vsmodel.solvers.protocol import Run

# The products cost far more than a sweep when each column meets this many times the rank in entries, so they
# serve one more sweep for each such length, up to so many.
LENGTH_PER_SWEEP, MOST_SWEEPS = 10, 6
# A sampled column's Gram matrix costs a sweep for every few entries.
SAMPLED_SWEEPS = 4


class Part:
    """One unknown. Its next update starts from `ahead`, which is where momentum has carried `value`."""

    def __init__(self, problem: Problem, fit: Fit, i: int, x: Array, flipped: bool = False) -> None:
        self.block, self.flipped = problem.blocks[i], flipped
        self.value = self._stored(x[self.block.place].reshape(self.block.shape))
        self.ahead, self.overshoot = self.value.copy(), 0.0
        extras = [term for term in problem.smooth if term is not fit.term and i in term.blocks]
        self.ridge = self._stored(problem.least_curvatures[i])
        self.linear_target = self._stored(
            -problem.split(problem.smooth_gradient(np.zeros(problem.size), extras)[1])[i]
        )
        self.penalty = (self.block.entrywise or Separable()).rearranged(self._stored)
        self.is_plain = not (self.ridge.any() or self.linear_target.any())

    def _stored(self, values: Numbers) -> Array:
        full = spread(values, self.block.shape)
        return np.array(full.T if self.flipped else full, float, order="C")

    def write(self, value: Array, x: Array) -> None:
        x[self.block.place].reshape(self.block.shape)[...] = value.T if self.flipped else value

    def _advance(self, new: Array, momentum: float, curvature: float) -> None:
        pushed_back, self.ahead = self.ahead - new, np.asarray(new - self.value)
        self.overshoot = inner(pushed_back, self.ahead) * curvature
        self.ahead *= momentum
        self.ahead += new
        if self.penalty.bounded:
            np.clip(self.ahead, self.penalty.lower, self.penalty.upper, out=self.ahead)
        self.value = new

    def rest_at(self, value: Array) -> None:
        self.value = self.ahead = value

    def own_terms(self, at: Array) -> float:
        return self.penalty.value(at) + (
            0.0 if self.is_plain else inner(self.ridge * at / 2 - self.linear_target, at)
        )


class Bias(Part):
    def __init__(self, problem: Problem, fit: Fit, i: int, x: Array) -> None:
        super().__init__(problem, fit, i, x)
        self.operator, self.weights = fit.biases[i], fit.weights
        self.curvature = self.operator.squared_adjoint(spread(fit.weights, self.operator.out_shape))

    def update(self, residual: Array, momentum: float) -> None:
        """The residual comes with this bias at `ahead`, and is left with it at its new `value`."""
        before, weights = self.ahead, self.weights
        slope = (
            self.operator.adjoint(weights * residual)
            if varies(weights)
            else weights * self.operator.adjoint(residual)
        )
        step = 1 / (self.curvature + self.ridge + 1e-150)
        new = self.penalty.prox(before - step * (slope + self.ridge * before - self.linear_target), step)
        self._advance(np.asarray(new), momentum, float(np.mean(self.curvature)))
        residual += self.operator.apply(self.value - before)


class Factor(Part):
    """One side, stored with the shared axis first. Each kind of data has its own subclass."""

    def __init__(self, problem: Problem, fit: Fit, side: int, x: Array, run: Run) -> None:
        i, is_transposed = fit.sides[side]
        super().__init__(problem, fit, i, x, flipped=is_transposed == (side == 1))
        self.side, self.fit, self.run = side, fit, run
        self.numbers = self.penalty.kernel_numbers(self.value.shape)
        self.kernel = kernel(factor_loops, prox=self.penalty.prox_code(plain=True))
        self.scratch = np.zeros(max(self.value.shape))
        self._prepare()
        self.aim_at(-fit.offset)

    def _prepare(self) -> None:
        """Lays the weights out for this side."""

    def aim_at(self, target: Numbers) -> None:
        """Sets what the product should be."""

    def update(self, other: Array, momentum: float) -> None:
        """Sweeps against the other factor."""
        new, (gram, target) = self.ahead.copy(), self._normal_equations(other)
        if not self.is_plain:
            target += self.linear_target
        sweeps = int(min(1 + self._length(other) / (LENGTH_PER_SWEEP * len(new)), MOST_SWEEPS))
        name = "shared_gram_sweeps" if gram.ndim == 2 else "own_gram_sweeps"
        self.kernel.run(
            name, sweeps * new.size * 2, new, gram, target, self.ridge, self.numbers, self.scratch, sweeps
        )
        self._advance(new, momentum, float(np.mean(np.einsum("...aa->...a", gram))))
        self.products = gram, target

    def _normal_equations(self, other: Array) -> tuple[Array, Array]:
        """One Gram matrix for all columns or one for each, and the right-hand sides."""
        raise NotImplementedError

    def _length(self, other: Array) -> float:
        """How many entries of the data each column meets."""
        return other.shape[1]

    def loss(self) -> float:
        """At the last update, less its constant."""
        value, (gram, target) = self.value, self.products
        bend = (
            inner(gram, value @ value.T)
            if gram.ndim == 2
            else float(np.einsum("jab,aj,bj->", gram, value, value))
        )
        return bend / 2 - inner(target, value) + inner(self.linear_target, value)


class DenseFactor(Factor):
    def _prepare(self) -> None:
        weights = self.fit.weights
        self.weights = self._oriented(weights) if varies(weights) else weights

    def _oriented(self, values: Numbers) -> Array:
        full = spread(values, self.fit.product.shape)
        return full if self.side else full.T

    def aim_at(self, target: Numbers) -> None:
        own = self._oriented(target)
        self.target = np.ascontiguousarray(own * self.weights if varies(self.weights) else own)

    def _normal_equations(self, other: Array) -> tuple[Array, Array]:
        if not varies(self.weights):
            scaled = other if self.weights == 1 else self.weights * other
            return scaled @ other.T, scaled @ self.target
        rank, width = self.value.shape
        grams = self.weights.T @ (other[:, None] * other).reshape(rank**2, -1).T
        return grams.reshape(width, rank, rank), other @ self.target


class SparseFactor(Factor):
    """Against a sparse matrix whose zeros count too."""

    def _prepare(self) -> None:
        target = self.fit.product.target
        assert target is not None
        self.target = target.transposed if self.side else target

    def _normal_equations(self, other: Array) -> tuple[Array, Array]:
        scaled = other if is_number(self.fit.weights, 1) else self.fit.weights * other
        return scaled @ other.T, self.target.times(
            (scaled if self.fit.gain == 1 else scaled / self.fit.gain).T
        )

    def _length(self, other: Array) -> float:
        # A sparse product takes several times as long for each entry.
        return LENGTH_PER_SWEEP * self.target.matrix.nnz / self.value.shape[1]


class SampledFactor(Factor):
    """Against some entries only."""

    def _prepare(self) -> None:
        entries = self.fit.product.entries
        assert entries is not None
        own, weights = entries.transposed if self.side else entries, self.fit.weights
        self.pointers, self.order = own.by_row()
        self.partners = own.along[1][self.order]
        self.weights = flat(weights, self.order.shape)[self.order] if varies(weights) else float(weights)
        self.figures = np.zeros((2, self.value.shape[1]))

    def aim_at(self, target: Numbers) -> None:
        self.target = flat(target, self.order.shape)[self.order]
        if not self.fit.biases:
            # It is never aimed again.
            del self.order

    def update(self, other: Array, momentum: float) -> None:
        new, rows, rank = self.ahead.copy(), for_kernel(other.T), len(other)
        data = self.pointers, self.partners, self.weights, self.target
        own, work = (self.linear_target, self.ridge, self.numbers), self.partners.size * rank**2

        def sweep(start: int, first: int, last: int) -> None:
            arguments = new, rows, data, own, np.zeros((rank + 2, rank)), self.figures, SAMPLED_SWEEPS
            self.kernel.run("sampled_sweeps", work, *arguments, start + first, start + last)

        threads = int(work / PRODUCTS_PER_THREAD) if self.kernel.is_ready("sampled_sweeps") else 1
        for start, end in spans(self.pointers, rank**2):
            if not self.run.expired():
                share(partial(sweep, start), end - start, threads)
        self._advance(new, momentum, float(np.mean(self.figures[1])))

    def loss(self) -> float:
        return float(np.sum(self.figures[0]))
