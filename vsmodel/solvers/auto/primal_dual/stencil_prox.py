"""The prox of a block's stencil terms and its direct term, by some iterations of the fused kernel."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import Array, Numbers, average
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.separable import Separable
from vsmodel.problem.problem import Block
from vsmodel.solvers.auto.primal_dual import stencil_norms
from vsmodel.solvers.auto.primal_dual.division import Division
from vsmodel.solvers.auto.primal_dual.fused_step import LEG_WORK, RELAXATION
from vsmodel.solvers.auto.primal_dual.half_steps import HalfSteps
from vsmodel.solvers.protocol import Run

# Longer dual steps spread news further, and leave the primal ones shorter. These are as short as lets x
# settle this many times over in one prox.
SETTLINGS = 6.0


class StencilProx(Proximable):
    """Each prox goes on from the last one's multipliers, and becomes exact as its argument settles.

    No step may exceed `largest_safe_step`.
    """

    separable = is_inexact = True

    def __init__(self, block: Block, division: Division, multipliers: Sequence[Array], run: Run) -> None:
        self.direct, self.splits, self.run = block.entrywise or Separable(), division.splits, run
        functions = [self.direct, *(split.function for split in self.splits)]
        self.slope, self.iterations = sum(function.slope for function in functions), 1
        self.least = np.array([1 / function.largest_safe_step() for function in functions])
        halves = HalfSteps(division, [block.shape], measures=False)
        fields, gains = [], []
        for k, (split, stencil) in enumerate(zip(self.splits, division.inside, strict=True)):
            rows = stencil_norms.row_weights(stencil, division.grid)
            fields.append(halves.add_dual(split, k, rows))
            gains.append(stencil_norms.coupling(stencil, division.grid, 1, rows).item() or 1.0)
        parabola = [halves.planes.field(*halves.points[0][1:]) for _ in range(2)]
        halves.add_block(0, len(fields), self.direct, *parabola)
        self.wavefront, self.gains = halves.finish(), np.array(gains)
        self.rho = float(np.dot([function.rho for function in functions], [1.0, *gains]))
        self.x, self.ahead, self.curvature, self.force, *self.multipliers = map(
            halves.planes.view, [*halves.points, *halves.aheads, *parabola, *fields]
        )
        for own, multiplier in zip(self.multipliers, multipliers, strict=True):
            own[...] = multiplier

    def value(self, z: Array) -> float:
        return self.direct.value(z) + sum(split.function.value(split.affine([z])) for split in self.splits)

    def prox(self, v: Array, step: Numbers) -> Array:
        curvature = 1 / step
        self.curvature[...] = curvature
        np.multiply(v, -curvature, out=self.force)
        load = self.iterations / SETTLINGS * average(curvature)
        sigmas = np.maximum(load / (self.gains * len(self.gains)), 2 * self.least[1:])
        # A primal step with no metric puts x where the multipliers want it.
        self.wavefront.run_once(1, np.append(sigmas, self.least[0]))
        self.ahead[...] = self.x
        steps = np.append(sigmas, max(sigmas @ self.gains, self.least[0]))
        relaxations = np.full(2 * self.iterations, RELAXATION)
        relaxations[0] = relaxations[-1] = 1.0
        leg = 2 * math.ceil(LEG_WORK / self.wavefront.work)
        for first in range(0, relaxations.size, leg):
            is_last = self.run.expired()
            self.wavefront.advance(steps, np.ones(2) if is_last else relaxations[first : first + leg])
            if is_last:
                break
        return self.x.copy()

    def close(self) -> None:
        self.wavefront.close()
