"""The two halves of a primal-dual iteration, as loops over one row of the grid."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import Array, Numbers, is_number
from vsmodel.atoms.separable import Separable
from vsmodel.kernels.stencil_source import Loop, Place, assembled
from vsmodel.operators.stencil import Tap, Weights
from vsmodel.solvers.auto.primal_dual.division import Division, Split
from vsmodel.solvers.auto.primal_dual.planes import Field, Planes
from vsmodel.solvers.auto.primal_dual.row_sums import RowSum
from vsmodel.solvers.auto.primal_dual.wavefront import Wavefront

# A loop is written out for so many taps, or for so many per channel. Longer ones compile slowly.
MOST_TAPS, MOST_TAPS_PER_CHANNEL = 16, 6
# A norm of more channels than this is summed in a loop over them.
LARGEST_GROUP = 8


class HalfSteps:
    """Each dual is added, and then each block. `step` is where its step will be in the kernel's `steps`."""

    def __init__(self, division: Division, shapes: Sequence[tuple[int, ...]]) -> None:
        self.planes = planes = Planes(division.grid)
        self.points = [planes.field(*own) for own in zip(shapes, division.axes, strict=True)]
        self.aheads = [planes.field(*own) for own in zip(shapes, division.axes, strict=True)]
        self.dual_loops: list[Loop] = []
        self.primal_loops: list[Loop] = []
        self.adjoints = defaultdict[tuple[int, int], list[Tap]](list)

    def add_dual(self, split: Split, step: int, weights: Array | None) -> Field:
        """p moves towards (q - prox(q)) / mu at q = A ahead + offset + mu p, where mu = weights^2 / sigma."""
        planes, stencil, structure = self.planes, split.stencil, split.function.along_axes
        assert stencil is not None and structure is not None
        (scalar, grouped), shape, axes = structure, stencil.shape, stencil.axes
        field, channels = planes.field(shape, axes), stencil.channels
        for start, taps in zip(field.starts, channels, strict=True):
            for tap in taps:
                self.adjoints[tap.source].append(tap.transposed((start, 0)))
        offsets = planes.constants(split.affine.offset, shape, axes)
        outer_shape = tuple(size for axis, size in enumerate(shape) if axis not in grouped)
        outer_axes = tuple(axis - sum(other < axis for other in grouped) for axis in axes)
        frames = zip(*(planes.constants(n, outer_shape, outer_axes) for n in scalar.numbers), strict=True)
        numbering = np.arange(len(channels)).reshape(stencil.cells.shape)
        groups = np.moveaxis(numbering, grouped, range(len(shape) - len(grouped), len(shape)))
        softness = None if weights is None else planes.at(planes.constant(Weights(weights**2)))
        update = _DualUpdate(self, scalar, step, softness)
        for group, frame in zip(
            groups.reshape(-1, np.prod([shape[a] for a in grouped], dtype=int)), frames, strict=True
        ):
            most = max(MOST_TAPS_PER_CHANNEL, MOST_TAPS // len(group))
            members = [
                (planes.at(field.starts[c]), self._argument(channels[c], most), offsets[c]) for c in group
            ]
            if not grouped:
                update.entry(members[0], frame)
            elif len(group) <= LARGEST_GROUP:
                update.group(members, frame)
            else:
                update.large_group(members, frame)
        return field

    def _argument(self, taps: Sequence[Tap], most: int) -> RowSum:
        placed = (tap._replace(source=(self.aheads[tap.source[0]].starts[tap.source[1]], 0)) for tap in taps)
        return RowSum(placed, self.planes, self.dual_loops, most)

    def add_block(
        self, block: int, step: int, direct: Separable, curvature: Numbers, slope: Numbers | Field
    ) -> None:
        """x moves towards the prox of direct + curvature x^2 / 2 + slope x, and `ahead` goes twice as far."""
        planes, (starts, shape, axes) = self.planes, self.points[block]
        frames = zip(*(planes.constants(n, shape, axes) for n in direct.numbers), strict=True)
        curvatures = planes.constants(curvature, shape, axes)
        slopes = (
            list(map(planes.at, slope.starts))
            if isinstance(slope, Field)
            else planes.constants(slope, shape, axes)
        )
        for c, frame in enumerate(frames):
            force = RowSum(self.adjoints[block, c], planes, self.primal_loops, MOST_TAPS)
            loop = Loop(planes.width, step)
            x, ahead = loop.target(planes.at(starts[c])), loop.target(planes.at(self.aheads[block].starts[c]))
            own = loop.entry(curvatures[c])
            loop.body += [
                f"old, tau = {x}, 1 / (step + {own})",
                f"moved = old - tau * ({force.expression(loop)} + ({loop.entry(slopes[c])} + {own} * old))",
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
        kernel, tables = assembled(self.dual_loops, self.primal_loops, planes.rows)
        work = planes.rows * sum(loop.work for loop in self.dual_loops + self.primal_loops)
        return Wavefront(kernel, tables, planes.memory, planes.spare, slabs, (-min(steps), max(steps)), work)


# A channel's multiplier, the linear part of its argument, and the offset.
_Member = tuple[Place, RowSum, "float | Place"]
_Frame = Sequence["float | Place"]


class _DualUpdate:
    def __init__(self, owner: HalfSteps, scalar: Separable, step: int, softness: Place | None) -> None:
        self.planes, self.loops, self.step, self.softness = owner.planes, owner.dual_loops, step, softness
        self.code = scalar.prox_code(plain=True)

    def _loop(self) -> Loop:
        loop = Loop(self.planes.width, self.step)
        loop.head.append("mu, kept = 1 / step, 1 - relaxation")
        self.loops.append(loop)
        return loop

    def _mu(self, loop: Loop) -> str:
        return f"(mu * {loop.entry(self.softness)})" if self.softness else "mu"

    def _shifted(self, loop: Loop, member: _Member, p: str) -> str:
        _, argument, offset = member
        constant = (
            "" if not isinstance(offset, Place) and is_number(offset, 0) else f" + {loop.entry(offset)}"
        )
        return f"{argument.expression(loop)}{constant} + {self._mu(loop)} * {p}"

    def _gain(self, loop: Loop, squares: str, frame: _Frame) -> None:
        """What turns a group's q into its relaxed multiplier."""
        nearest, mu = loop.prox(self.code, frame, "length", self._mu(loop)), self._mu(loop)
        loop.body.append(f"length = sqrt({squares})")
        loop.body.append(f"gain = relaxation * (length - {nearest}) / maximum({mu} * length, 1e-300)")

    def entry(self, member: _Member, frame: _Frame) -> None:
        loop = self._loop()
        p, mu = loop.target(member[0]), self._mu(loop)
        loop.body.append(f"q = {self._shifted(loop, member, p)}")
        loop.body.append(
            f"{p} = kept * {p} + relaxation / {mu} * (q - {loop.prox(self.code, frame, 'q', mu)})"
        )

    def group(self, members: Sequence[_Member], frame: _Frame) -> None:
        loop = self._loop()
        multipliers = [loop.target(member[0]) for member in members]
        for c, (member, p) in enumerate(zip(members, multipliers, strict=True)):
            loop.body.append(f"q{c} = {self._shifted(loop, member, p)}")
        self._gain(loop, " + ".join(f"q{c} * q{c}" for c in range(len(members))), frame)
        loop.body += [f"{p} = kept * {p} + gain * q{c}" for c, p in enumerate(multipliers)]

    def large_group(self, members: Sequence[_Member], frame: _Frame) -> None:
        shared, lines = self.planes.line(), [self.planes.line() for _ in members]
        for member, line in zip(members, lines, strict=True):
            loop = self._loop()
            loop.body.append(
                f"{loop.target(line)} = q = {self._shifted(loop, member, loop.entry(member[0]))}"
            )
            loop.body.append(f"{loop.target(shared)} {'=' if line is lines[0] else '+='} q * q")
        loop = self._loop()
        total = loop.target(shared)
        self._gain(loop, total, frame)
        loop.body.append(f"{total} = gain")
        for member, line in zip(members, lines, strict=True):
            loop = self._loop()
            p = loop.target(member[0])
            loop.body.append(f"{p} = kept * {p} + {loop.entry(shared)} * {loop.entry(line)}")
