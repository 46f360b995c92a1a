"""Weighted sums of sorted entries: SLOPE, and the sum of the largest."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, inner, lowest, ratio, rms
from vsmodel.atoms.base import Hessian, Proximable
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.sets.simplex import SORT_WORK

# The conic form has a variable for each entry and each distinct weight. It is cheap for a few weights, or
# up to this many variables.
FEW_WEIGHTS, MOST_CONIC_VARIABLES = 2, 2500


class Ordered(Proximable):
    """The falling, nonnegative weights times the falling entries, or with `absolute` their magnitudes."""

    def __init__(self, weights: Array, absolute: bool) -> None:
        self.weights, self.absolute = weights, absolute
        self.slope, self.prox_work = rms(weights), SORT_WORK * weights.size
        self._drops = -np.diff(weights, append=0.0)
        distinct = np.count_nonzero(self._drops)
        self.has_conic_form = bool(distinct <= max(FEW_WEIGHTS, MOST_CONIC_VARIABLES / weights.size))

    @property
    def is_nonnegative(self) -> bool:
        return self.absolute

    def _sizes(self, z: Array) -> Array:
        return np.ravel(np.abs(z) if self.absolute else z)

    def value(self, z: Array) -> float:
        return inner(self.weights, np.sort(self._sizes(z))[::-1])

    def dual_scale(self, y: Array) -> float:
        sums = np.cumsum(np.sort(self._sizes(y))[::-1])
        return min(lowest(ratio(np.cumsum(self.weights), sums, 1.0)), 1.0) if self.absolute else 0.0

    def conic(self, program: ConicProgram, z: Rows, shape: Shape) -> None:
        # The sum of the k largest is the least k t + sum(max(z - t, 0)).
        sizes = program.above([z, -z]) if self.absolute else z
        for last in np.flatnonzero(self._drops):
            level = program.variables(z.size, shared=True)
            excess = program.above([sizes - level, 0.0 * level])
            program.add_cost(self._drops[last] * (excess + (last + 1) / z.size * level))

    def _pooled(self, v: Array, step: Numbers) -> tuple[Array, Array, Array]:
        """The falling order, the prox's sizes in that order, and the lengths of its runs of ties."""
        from scipy.optimize import isotonic_regression

        sizes = self._sizes(v)
        order = np.argsort(-sizes, kind="stable")
        fit = isotonic_regression(sizes[order] - step * self.weights, increasing=False)
        return order, np.maximum(fit.x, 0.0) if self.absolute else fit.x, np.diff(fit.blocks)

    def prox(self, v: Array, step: Numbers) -> Array:
        order, sizes, _ = self._pooled(v, step)
        out = np.empty(np.size(v))
        out[order] = sizes
        return out.reshape(np.shape(v)) * (np.sign(v) if self.absolute else 1.0)

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        import scipy.sparse as sp

        order, sizes, lengths = self._pooled(v, step)
        run = np.repeat(np.arange(lengths.size), lengths)
        at_zero = (sizes == 0) & self.absolute
        tied = (lengths[run] > 1) & ~at_zero
        diagonal = np.zeros(order.size)
        diagonal[order[tied | at_zero]] = 1 / step
        if not tied.any():
            return Hessian(diagonal)
        # A run of ties moves freely as a whole.
        runs, columns = np.unique(run[tied], return_inverse=True)
        signs = np.sign(np.ravel(v)[order[tied]]) if self.absolute else 1.0
        entries = signs / np.sqrt(lengths[run[tied]]), (order[tied], columns)
        return Hessian(
            diagonal, sp.csr_array(entries, (order.size, runs.size)), np.full(runs.size, -1 / step)
        )
