"""What a penalty sets to zero as one: single entries, or groups. The rounds treat both alike."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from vsmodel.arrays import Array, nonzeros
from vsmodel.atoms.group_penalty import GroupPenalty
from vsmodel.atoms.separable import Separable
from vsmodel.kernels import coordinate_loops
from vsmodel.kernels.cache import Kernel, kernel
from vsmodel.solvers.auto.working_set.group_subproblem import GroupSubproblem, group_kernel, group_promises
from vsmodel.solvers.auto.working_set.local_model import LocalModel
from vsmodel.solvers.auto.working_set.subproblem import (
    EntrySubproblem,
    Penalty,
    Quadratic,
    Subproblem,
    entry_promises,
)
from vsmodel.solvers.protocol import Run
from vsmodel.solvers.steps import continuation

# A penalty's usual step counts only up to this multiple of the loss's, and no column as flatter than this
# share of the steepest.
LONGEST_UNIT, FLATTEST = 100.0, 1e-12


def cells_of(penalty: Penalty, model: LocalModel) -> Cells:
    return _Groups(penalty, model) if isinstance(penalty, GroupPenalty) else _Entries(penalty, model)


class Cells:
    """`function` is the penalty on each cell's size, and `width` the mean number of entries in a cell."""

    penalty: Penalty
    function: Separable
    kernel: Kernel
    width = 1.0

    def __init__(self, model: LocalModel) -> None:
        self.model, self.design = model, model.chosen.design
        self._measured: Array | None = None

    def _measure(self) -> None:
        """Only when the model's curvature has changed."""
        if self._measured is not self.model.metric:
            self._measured = self.model.metric
            self.metric = metric = self._mean(self.model.metric)
            steps = np.maximum(metric, FLATTEST * metric.max())
            self._penalty_unit = (
                float(np.divide(self.function.slopes**2, steps, out=steps).sum()) / self.model.x.size
            )
            # A step that makes the prox's problem concave may jump over the kink.
            self.holds = self.function.hold * (metric > self.function.rho)

    @property
    def unit(self) -> float:
        """The squared step, in units of the objective, that a force of the usual size causes in one entry."""
        self._measure()
        if self._penalty_unit and self.function.rho < math.inf:
            return min(self._penalty_unit, LONGEST_UNIT * self.model.unit)
        return self.model.unit

    @property
    def final_unit(self) -> float:
        """The same for the forces that the certificate weighs, in which a concave penalty may be idle."""
        unit = self.unit
        if self.function.rho:
            return max(unit / LONGEST_UNIT, self.model.unit)
        return (math.sqrt(self.model.unit) + math.sqrt(unit)) ** 2

    def count(self, promises: Array) -> float:
        """About how many entries would move."""
        return nonzeros(promises) * self.width

    def promises(self, share: float = 1.0, factor: float = 1.0) -> Array:
        """The squared length of each cell's own prox-gradient step, in units of the objective, under that
        share of the penalty dilated by `factor`.
        """
        self._measure()
        penalty = (self.penalty if share == 1 else self.penalty.weighted(share)).dilated(factor)
        return self._promises(penalty, self.model.gradient, share * factor)

    def _promises(self, penalty: Any, gradient: Array, strength: float = 1.0) -> Array:
        """The penalty holds a cell at zero with that multiple of the model's own force."""
        raise NotImplementedError

    def worst_promises(self, error: Array) -> Array:
        """Zero for a cell at zero that stays there, even if each entry of the gradient is off by `error`."""
        raise NotImplementedError

    def by_line(self, values: Array) -> Array:
        """The largest value among each line's cells."""
        raise NotImplementedError

    def on_set(self, factor: float) -> Penalty:
        return self.penalty.take(self.model.chosen.index, self.model.x.shape).dilated(factor)

    def subproblem(self, own: Penalty, quadratic: Quadratic, run: Run) -> Subproblem:
        """`own` is the penalty on the set."""
        if isinstance(own, Separable):
            if self.design.tasks == 1:
                return EntrySubproblem(own, quadratic, self.kernel, run, self.model.chosen.factor)
            own = GroupPenalty(own, Separable(), np.arange(quadratic.origin.size), quadratic.origin.size)
        return GroupSubproblem(own, quadratic, run, self.design.tasks, self.model.chosen.short_root)

    def forces(self) -> Array:
        """What pulls on each cell."""
        raise NotImplementedError

    def _mean(self, by_entry: Array) -> Array:
        raise NotImplementedError

    def first_factor(self) -> float:
        """Where continuation starts. Also sets `thresholds`, the force at which each cell leaves zero."""
        self._measure()
        function, forces = self.function, self.forces()
        self.thresholds = np.where(function.slopes > 0, function.slopes, math.inf)
        if function.rho < math.inf:
            return max(float((np.abs(forces) / self.thresholds).max()), 1.0)
        factor = continuation.first_factor(function, forces, 1 / self.metric)
        self.thresholds = self.thresholds * np.sqrt(self.metric)
        self.thresholds *= float(np.max(np.abs(forces) / self.thresholds)) / factor or 1.0
        return factor

    def pulls(self) -> Array:
        """The dilation at which each line would leave zero."""
        return self.by_line(np.abs(self.forces()) / self.thresholds)


class _Entries(Cells):
    penalty: Separable

    def __init__(self, penalty: Separable, model: LocalModel) -> None:
        super().__init__(model)
        self.penalty = self.function = penalty
        self.kernel = kernel(coordinate_loops, prox=penalty.prox_code())

    def worst_promises(self, error: Array) -> Array:
        gradient = self.model.gradient
        if self.penalty.is_even:
            return self._promises(self.penalty, np.abs(gradient) + error)
        return self._promises(self.penalty, gradient + error) + self._promises(self.penalty, gradient - error)

    def _promises(self, penalty: Separable, gradient: Array, strength: float = 1.0) -> Array:
        return entry_promises(
            penalty, self.kernel, self.model.x, gradient, self.metric, (self.holds, strength)
        )

    def by_line(self, values: Array) -> Array:
        return values if self.design.positions is None else values[self.design.positions].max(axis=0)

    def forces(self) -> Array:
        return self.model.gradient

    def _mean(self, by_entry: Array) -> Array:
        return by_entry


class _Groups(Cells):
    penalty: GroupPenalty

    def __init__(self, penalty: GroupPenalty, model: LocalModel) -> None:
        super().__init__(model)
        self.penalty, self.function, self.width = penalty, penalty.radial, model.x.size / penalty.count
        self.kernel, positions = group_kernel(penalty), self.design.positions
        # Each line's group in the first task. Most lines lie within one group, and `mixed` lists the others.
        self.first = penalty.member if positions is None else penalty.member[positions[0]]
        are_lines = penalty.width == self.design.tasks and not any(self.design.line_axes)
        members = self.first[None] if positions is None or are_lines else penalty.member[positions]
        self.mixed = np.flatnonzero((members != self.first).any(axis=0))
        self.members = members[:, self.mixed]

    def worst_promises(self, error: Array) -> Array:
        if not self.penalty.has_entry_terms:
            return self._promises(self.penalty, np.abs(self.model.gradient) + error)
        # Each entry takes the error on the side that frees it more.
        gradient, entries = self.model.gradient, self.penalty.entries
        up, down = (np.abs(entries.prox(side - gradient, 1.0)) for side in (-error, error))
        return self._promises(self.penalty, gradient + np.where(up > down, error, -error))

    def _promises(self, penalty: GroupPenalty, gradient: Array, strength: float = 1.0) -> Array:
        return group_promises(
            penalty, self.kernel, self.model.x, gradient, self.metric, (self.holds, strength)
        )

    def by_line(self, values: Array) -> Array:
        found = values[self.first]
        found[self.mixed] = values[self.members].max(axis=0)
        return found

    def forces(self) -> Array:
        return self.penalty.norms(self.model.gradient)

    def _mean(self, by_entry: Array) -> Array:
        return self.penalty.sums(by_entry) / self.penalty.sizes
