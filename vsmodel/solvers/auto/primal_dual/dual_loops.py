"""A stencil term's loops over one row of the grid: its multiplier's update, and its part of the gap."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array
from vsmodel.kernels.stencil_source import Loop, Place
from vsmodel.operators.stencil import Taps, Weights
from vsmodel.solvers.auto.primal_dual.division import Split
from vsmodel.solvers.auto.primal_dual.planes import Field, Planes
from vsmodel.solvers.auto.primal_dual.row_sums import MOST_TAPS, RowSum

# A norm of more channels than this is summed in a loop over them. Below it, each may have so many taps.
LARGEST_GROUP, MOST_TAPS_PER_CHANNEL = 8, 6
Frame = Sequence["float | Place"]


class _Channel(NamedTuple):
    multiplier: Place
    taps: Taps
    offset: float | Place


class DualLoops:
    """With z the term's argument and mu = weights^2 / sigma, the new multiplier is (q - prox(q)) / mu at
    q = z + mu p. `step` is where sigma is in the kernel's `steps`.
    """

    def __init__(
        self, split: Split, planes: Planes, step: int, weights: Array | None, offset: Field | None
    ) -> None:
        """`offset` takes the place of the term's own, if that is to move."""
        stencil, structure = split.stencil, split.function.along_axes
        assert stencil is not None and structure is not None
        (scalar, grouped), shape, axes = structure, stencil.shape, stencil.axes
        self.planes, self.step, self.code = planes, step, scalar.prox_code(plain=True)
        self.multiplier, self.is_entrywise = planes.field(shape, axes), not grouped
        self.lengths = planes.lengths(stencil.extents)
        self.softness = None if weights is None else planes.at(planes.constant(Weights(weights**2)))
        places = map(planes.at, self.multiplier.starts)
        offsets = planes.constants(offset or split.affine.offset, shape, axes)
        channels = list(map(_Channel, places, stencil.channels, offsets))
        numbering = np.arange(len(channels)).reshape(stencil.cells.shape)
        members = np.moveaxis(numbering, grouped, range(-len(grouped), 0))
        self.groups = [
            [channels[c] for c in own] for own in members.reshape(-1, math.prod(shape[a] for a in grouped))
        ]
        outer_shape = tuple(size for axis, size in enumerate(shape) if axis not in grouped)
        outer_axes = tuple(axis - sum(other < axis for other in grouped) for axis in axes)
        self.frames = list(
            zip(*(planes.constants(n, outer_shape, outer_axes) for n in scalar.numbers), strict=True)
        )

    def _loop(self) -> tuple[Loop, str]:
        """A new loop, and its name for mu."""
        loop = Loop(self.lengths, self.step)
        return loop, f"(1 / step * {loop.entry(self.softness)})" if self.softness else "(1 / step)"

    def _argument(self, loop: Loop, channel: _Channel, blocks: Sequence[Field], most: int = MOST_TAPS) -> str:
        taps = (tap._replace(source=(blocks[tap.source[0]].starts[tap.source[1]], 0)) for tap in channel.taps)
        linear = RowSum(taps, self.planes, loop, most).expression()
        return f"{linear} + {loop.entry(channel.offset)}" if channel.offset else linear

    def updates(self, ahead: Sequence[Field]) -> Iterator[Loop]:
        for group, frame in zip(self.groups, self.frames, strict=True):
            if len(group) > LARGEST_GROUP:
                yield from self._update_in_turn(group, frame, ahead)
                continue
            (loop, mu), most = self._loop(), max(MOST_TAPS_PER_CHANNEL, MOST_TAPS // len(group))
            multipliers = [loop.target(channel.multiplier) for channel in group]
            for c, (channel, p) in enumerate(zip(group, multipliers, strict=True)):
                loop.body.append(f"q{c} = {self._argument(loop, channel, ahead, most)} + {mu} * {p}")
            if self.is_entrywise:
                moves = [f"relaxation / {mu} * (q0 - {loop.prox(self.code, frame, 'q0', mu)})"]
            else:
                self._gain(loop, mu, " + ".join(f"q{c} * q{c}" for c in range(len(group))), frame)
                moves = [f"gain * q{c}" for c in range(len(group))]
            loop.body += [
                f"{p} = (1 - relaxation) * {p} + {m}" for p, m in zip(multipliers, moves, strict=True)
            ]
            yield loop

    def _gain(self, loop: Loop, mu: str, squares: str, frame: Frame) -> None:
        """What turns a group's q into its relaxed multiplier."""
        loop.body.append(f"length = sqrt({squares})")
        loop.body.append(f"shrunk = {loop.prox(self.code, frame, 'length', mu)}")
        loop.body.append(f"gain = relaxation * (length - shrunk) / maximum({mu} * length, 1e-300)")

    def _update_in_turn(
        self, group: Sequence[_Channel], frame: Frame, ahead: Sequence[Field]
    ) -> Iterator[Loop]:
        shared, lines = self.planes.line(), [self.planes.line() for _ in group]
        for channel, line in zip(group, lines, strict=True):
            loop, mu = self._loop()
            shifted = f"{self._argument(loop, channel, ahead)} + {mu} * {loop.entry(channel.multiplier)}"
            loop.body.append(f"{loop.target(line)} = q = {shifted}")
            loop.body.append(f"{loop.target(shared)} {'=' if line is lines[0] else '+='} q * q")
            yield loop
        loop, mu = self._loop()
        total = loop.target(shared)
        self._gain(loop, mu, total, frame)
        loop.body.append(f"{total} = gain")
        yield loop
        for channel, line in zip(group, lines, strict=True):
            loop = Loop(self.lengths)
            p = loop.target(channel.multiplier)
            loop.body.append(f"{p} = (1 - relaxation) * {p} + {loop.entry(shared)} * {loop.entry(line)}")
            yield loop

    def slacks(self, points: Sequence[Field], totals: Place) -> Iterator[Loop]:
        """Adds |f(z) - f(v) - <(q - v) / mu, z - v>| at v = prox(q) to each row's total.

        Each channel's z is gathered by the short loops that all sums share, since speed matters less here
        than the time to compile.
        """
        lines = [self.planes.line() for _ in range(4)]
        for group, frame in zip(self.groups, self.frames, strict=True):
            if self.is_entrywise:
                loop, mu = self._shifted(group[0], points)
                loop.body.append(f"v = {loop.prox(self.code, frame, 'q', mu)}")
                loop.body.append(f"work = (q - v) * (z - v) / {mu}")
            else:
                for channel in group:
                    loop, _ = self._shifted(channel, points)
                    kept = loop.value(float(channel is not group[0]))
                    for total, product in zip(
                        map(loop.target, lines[1:]), ("z * z", "q * q", "q * z"), strict=True
                    ):
                        loop.body.append(f"{total} = where({kept} > 0, {total}, 0.0) + {product}")
                    yield loop
                loop, mu = self._loop()
                zz, qq, qz = map(loop.entry, lines[1:])
                loop.body.append(f"z, q = sqrt({zz}), sqrt({qq})")
                loop.body.append(f"v = {loop.prox(self.code, frame, 'q', mu)}")
                loop.body.append(f"work = (q - v) * ({qz} / maximum(q, 1e-300) - v) / {mu}")
            loop.body.append(
                f"{loop.target(lines[0])} = abs({loop.penalty('z')} - {loop.penalty('v')} - work)"
            )
            yield loop
            loop = Loop(self.lengths)
            loop.body.append(f"{loop.target(totals, '0')} += {loop.entry(lines[0])}")
            yield loop

    def _shifted(self, channel: _Channel, points: Sequence[Field]) -> tuple[Loop, str]:
        loop, mu = self._loop()
        loop.body.append(f"z = {self._argument(loop, channel, points, most=0)}")
        loop.body.append(f"q = z + {mu} * {loop.entry(channel.multiplier)}")
        return loop, mu
