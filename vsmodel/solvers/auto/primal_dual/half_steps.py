"""Builds the kernel for the two halves of a primal-dual iteration, and the memory that it works on."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from vsmodel.arrays import Array, Numbers, Shape
from vsmodel.atoms.separable import Separable
from vsmodel.kernels.stencil_source import Loop, Place, assembled
from vsmodel.operators.stencil import Tap
from vsmodel.solvers.auto.primal_dual.division import Division, Split
from vsmodel.solvers.auto.primal_dual.dual_loops import DualLoops
from vsmodel.solvers.auto.primal_dual.planes import Field, Planes
from vsmodel.solvers.auto.primal_dual.row_sums import RowSum
from vsmodel.solvers.auto.primal_dual.wavefront import Wavefront


class HalfSteps:
    """Each dual is added, and then each block. `step` is where its step will be in the kernel's `steps`."""

    def __init__(self, division: Division, shapes: Sequence[Shape], measures: bool) -> None:
        """With `measures`, the kernel can also sum the terms' slack for each row."""
        self.planes = planes = Planes(division.grid)
        self.points = [planes.field(*own) for own in zip(shapes, division.axes, strict=True)]
        self.aheads = [planes.field(*own) for own in zip(shapes, division.axes, strict=True)]
        self.totals, self.measures = planes.by_row(), measures
        self.dual_loops: list[Loop] = []
        self.primal_loops: list[Loop] = []
        self.slack_loops: list[Loop] = []
        self.adjoints = defaultdict[tuple[int, int], list[Tap]](list)

    def add_dual(self, split: Split, step: int, weights: Array | None, offset: Field | None) -> Field:
        assert split.stencil is not None
        loops = DualLoops(split, self.planes, step, weights, offset)
        self.dual_loops += loops.updates(self.aheads)
        self.slack_loops += loops.slacks(self.points, Place(self.totals)) if self.measures else ()
        for start, taps in zip(loops.multiplier.starts, split.stencil.channels, strict=True):
            for tap in taps:
                self.adjoints[tap.source].append(tap.transposed((start, 0)))
        return loops.multiplier

    def add_block(
        self, block: int, step: int, direct: Separable, curvature: Numbers | Field, slope: Numbers | Field
    ) -> None:
        """x moves towards the prox of direct + curvature x^2 / 2 + slope x, and `ahead` goes twice as far."""
        planes, (starts, shape, axes) = self.planes, self.points[block]
        frames = zip(*(planes.constants(n, shape, axes) for n in direct.numbers), strict=True)
        lengths = planes.lengths([shape[a] for a in axes])
        curvatures, slopes = (planes.constants(own, shape, axes) for own in (curvature, slope))
        for c, frame in enumerate(frames):
            loop = Loop(lengths, step)
            x, ahead = loop.target(planes.at(starts[c])), loop.target(planes.at(self.aheads[block].starts[c]))
            force, own = RowSum(self.adjoints[block, c], planes, loop).expression(), loop.entry(curvatures[c])
            loop.body += [
                f"old, tau = {x}, 1 / (step + {own})",
                f"moved = old - tau * ({force} + ({loop.entry(slopes[c])} + {own} * old))",
                f"new = {loop.prox(direct.prox_code(plain=True), frame, 'moved', 'tau')}",
                f"{x} = new + (relaxation - 1) * (new - old)",
                f"{ahead} = new + (new - old)",
            ]
            self.primal_loops.append(loop)

    def finish(self) -> Wavefront:
        planes, taps = self.planes, [tap for taps in self.adjoints.values() for tap in taps]
        planes.allocate()
        slabs = planes.outer[0]
        steps = [0, *((slabs // 2 - tap.offsets[0]) % slabs - slabs // 2 for tap in taps)]
        program = assembled([self.dual_loops, self.primal_loops, self.slack_loops], planes.rows)
        return Wavefront(program, planes.memory, planes.spare, slabs, (-min(steps), max(steps)))
