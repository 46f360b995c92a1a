"""The step from a parabola to the prox of all nonsmooth terms: exact for direct ones, and else followed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vsmodel.arrays import Array, Numbers, average, inner, ratio
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.separable import Separable
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import squared_distance
from vsmodel.solvers.auto.primal_dual.division import divide
from vsmodel.solvers.auto.primal_dual.fused_step import RELAXATION, FusedStep
from vsmodel.solvers.auto.primal_dual.plain_step import PlainStep
from vsmodel.solvers.protocol import Iterate, Run

# The inner iterations that cost about one Gram product: all in the kernel, and otherwise. They may double
# so often.
KERNEL_ITERATIONS, OTHER_ITERATIONS, MOST_DOUBLINGS = 18, 3, 4
# Longer dual steps spread news further, and leave the primal ones shorter. x settles in so many iterations
# for each multiple of the curvature that the dual steps take up.
SETTLING = 6
# A step may take this share of the last one's curvature, down to this share of the bound.
RELAXED, LEAST_SHARE = 0.7, 0.25


class DirectProx:
    """`curvatures` are the parabola's, one for each block."""

    def __init__(self, problem: Problem, curvatures: list[float]) -> None:
        self.problem, self.curvatures = problem, curvatures
        self.multipliers: list[Array] = []
        # The share of the curvatures that is in use. A longer step could take a nonconvex prox to another
        # basin.
        self.share = 1.0
        self.least_share = LEAST_SHARE if problem.is_convex and not problem.composite else 1.0

    def adapt(self, step: Array, bend: float) -> None:
        """Follows the curvature that the last step met, `bend` being stepᵀ H step. No step is taken twice."""
        if self.least_share < 1:
            parts = zip(self.curvatures, self.problem.split(step), strict=True)
            met = float(ratio(bend, sum(own * inner(part, part) for own, part in parts), 1.0))
            self.share = min(max(RELAXED * self.share, met, self.least_share), 1.0)

    def __call__(self, x: Array, gradient: Array) -> Array:
        """The result takes the place of `gradient`."""
        split = self.problem.split
        for block, own, out, curvature in zip(
            self.problem.blocks, split(x), split(gradient), self.curvatures, strict=True
        ):
            step = 1 / (self.share * curvature or 1.0)
            out *= -step
            out += own
            if block.direct:
                out[...] = block.direct.prox(out, step)
        return gradient

    def sharpen(self) -> None:
        """Makes the steps surer, at more cost."""
        self.share = self.least_share = 1.0

    def close(self) -> None:
        pass


class FollowedProx(DirectProx):
    """Each goes on from the last one's multipliers, so it becomes exact as its argument comes to rest."""

    def __init__(self, problem: Problem, curvatures: list[float], start: Iterate, run: Run) -> None:
        """Without `curvatures`, the terms must be stencils, and `bend` gives them before each prox."""
        super().__init__(problem, curvatures)
        square = Separable(ATOMS["sum_squares"])
        parabolas = [
            replace(squared_distance(i, np.broadcast_to(0.0, block.shape), curvature / 2), unit=square)
            for i, (block, curvature) in enumerate(zip(problem.blocks, curvatures, strict=False))
            if curvature
        ]
        self.linear, self.run, self.multipliers = np.zeros(problem.size), run, start.multipliers
        local = Problem(problem.blocks, parabolas, problem.composite, self.linear)
        division = divide(local)
        self.step = (
            FusedStep(local, start, tilts=True, bends=not curvatures) if division else PlainStep(local, start)
        )
        self.gains = [sum(op.norm**2 for op in dual.affine.parts.values()) or 1.0 for dual in self.step.duals]
        is_in_kernel = division and len(division.inside) == len(division.splits)
        self.iterations = KERNEL_ITERATIONS if is_in_kernel else OTHER_ITERATIONS
        self.most_iterations = self.iterations * 2**MOST_DOUBLINGS
        self.parabola: list[Numbers] = list(curvatures)
        self._set_steps()

    def bend(self, curvatures: list[Numbers]) -> None:
        """They may differ by entry, and outweigh the terms' concavity, which permits over-relaxation."""
        assert isinstance(self.step, FusedStep)
        self.parabola, self.step.relaxation = curvatures, RELAXATION
        self.step.bend(curvatures)
        self._set_steps()

    def _set_steps(self) -> None:
        curvature = max(map(average, self.parabola), default=1.0)
        load = max(self.iterations / SETTLING, 1.0) * curvature / len(self.gains)
        for dual, gain in zip(self.step.duals, self.gains, strict=True):
            # Below the second, a nonconvex prox would come near to jumping.
            dual.sigma = max(load / gain, 2 / dual.function.largest_safe_step())
        self.step.retune()

    def __call__(self, x: Array, gradient: Array) -> Array:
        split, step, done = self.problem.split, self.step, 0
        for own, out, curvature in zip(split(x), split(self.linear), self.parabola, strict=True):
            np.multiply(own, -curvature, out=out)
        self.linear += gradient
        step.tilt()
        while done < self.iterations and not (done and self.run.expired()):
            done += step.advance(min(self.iterations - done, step.batch), self.run.expired)
        gradient[:], self.multipliers = step.point()
        return gradient

    def sharpen(self) -> None:
        self.iterations = min(2 * self.iterations, self.most_iterations)
        self._set_steps()

    def close(self) -> None:
        self.step.close()
