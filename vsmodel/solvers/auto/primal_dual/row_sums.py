"""A sum of taps along one row of the grid, as an expression in a loop.

A long sum is gathered into a spare line beforehand, by short loops that share their code, so the time to
compile does not grow with the stencil.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Numbers
from vsmodel.kernels.stencil_source import Loop, Place
from vsmodel.operators.stencil import Interval, Tap
from vsmodel.solvers.auto.primal_dual.planes import LINE, Planes

# A loop is written out for so many taps. Longer ones compile slowly.
MOST_TAPS = 16
# The taps in one gathering loop, whose numbers and addresses then still fit the registers.
GATHERED = 9
# A filter counts as an outer product if it is one to this share of its largest entry.
SEPARABLE = 1e-15


class Read(NamedTuple):
    """gain * the product of the rows at `places`, within `interval`."""

    gain: Numbers
    places: tuple[Place, ...]
    interval: Interval


class RowSum:
    def __init__(self, taps: Iterable[Tap], planes: Planes, loop: Loop, most: int = MOST_TAPS) -> None:
        """A tap's source is its plane's start. The loop reads `most` taps itself, at most."""
        self.planes, self.loop, self.whole = planes, loop, (0, planes.width)
        by_source = defaultdict(list)
        for tap in taps:
            by_source[tap.source[0]].append(tap)
        reads = [read for own in by_source.values() for read in self._in_two_passes(own) or self._reads(own)]
        edges = [read for read in reads if 2 * (read.interval[1] - read.interval[0]) < planes.width]
        wide = [read for read in reads if 2 * (read.interval[1] - read.interval[0]) >= planes.width]
        self.reads, rest = (wide, edges) if len(wide) <= most else ([], reads)
        self.line = self._gathered(rest) if rest else None

    def expression(self) -> str:
        loop = self.loop
        terms = [loop.entry(self.line)] if self.line else []
        for interval, reads in _by_interval(self.reads).items():
            mask = "" if interval == self.whole else f"{loop.entry(self.planes.mask(interval))} * "
            terms.append(f"{mask}({_products(loop, reads)})")
        return " + ".join(terms) or "0.0"

    def _interval(self, offset: int, interval: Interval) -> Interval:
        """The zeros beside a row serve as a mask for a tap that only stops where its source does."""
        inside = max(0, -offset), min(self.planes.width, self.planes.width - offset)
        return self.whole if abs(offset) <= LINE and interval == inside else interval

    def _reads(self, taps: Sequence[Tap]) -> list[Read]:
        """Taps that differ only in the rows that they apply to become one."""
        planes, gains = self.planes, defaultdict[Tap, Numbers](float)
        for tap in taps:
            wrapped = (
                *(d % size for d, size in zip(tap.offsets, planes.outer, strict=False)),
                tap.offsets[-1],
            )
            key = tap._replace(offsets=wrapped, box=tap.box[-1:], number=0.0)
            gains[key] += tap.number * planes.rows_within(tap.box[:-1])
        reads = []
        for tap, gain in gains.items():
            weights = (planes.at(planes.constant(array), offsets) for array, offsets in tap.weights)
            places = planes.at(tap.source[0], tap.offsets), *weights
            reads.append(Read(gain, places, self._interval(tap.offsets[-1], tap.box[0])))
        return reads

    def _in_two_passes(self, taps: Sequence[Tap]) -> list[Read] | None:
        """An outer product is summed across the rows first, and then along that one row."""
        if len(taps) <= GATHERED or any(tap.weights for tap in taps):
            return None
        across, along = dict[Tap, int](), dict[tuple[int, Interval], int]()
        rows, columns = [], []
        for tap in taps:
            key = Tap(tap.source, (*tap.offsets[:-1], 0), (*tap.box[:-1], self.whole), (), 1.0)
            rows.append(across.setdefault(key, len(across)))
            columns.append(along.setdefault((tap.offsets[-1], tap.box[-1]), len(along)))
        matrix = np.zeros((len(across), len(along)))
        np.add.at(matrix, (rows, columns), [tap.number for tap in taps])
        row, column = np.unravel_index(np.argmax(np.abs(matrix)), matrix.shape)
        left, right = matrix[:, column] / matrix[row, column], matrix[row]
        error = np.max(np.abs(np.outer(left, right) - matrix))
        if sum(matrix.shape) >= len(taps) or not error <= SEPARABLE * abs(matrix[row, column]):
            return None
        line = self._gathered(self._reads([tap.times(n) for tap, n in zip(across, left, strict=True)]))
        return [
            Read(gain, (line.shifted(offset),), self._interval(offset, interval))
            for (offset, interval), gain in zip(along, right, strict=True)
        ]

    def _gathered(self, reads: Sequence[Read]) -> Place:
        line, is_first = self.planes.line(), True
        for (start, stop), own in {self.whole: [], **_by_interval(reads)}.items():
            for first in range(0, len(own) or 1, GATHERED):
                loop = Loop(stop - start)
                total = _products(loop, own[first : first + GATHERED], start) or "0.0"
                loop.body.append(f"{loop.target(line.shifted(start))} {'=' if is_first else '+='} {total}")
                self.loop.before.append(loop)
                is_first = False
        return line


def _by_interval(reads: Sequence[Read]) -> dict[Interval, list[Read]]:
    found = defaultdict(list)
    for read in reads:
        found[read.interval].append(read)
    return found


def _products(loop: Loop, reads: Sequence[Read], start: int = 0) -> str:
    return " + ".join(
        " * ".join([loop.value(read.gain), *(loop.entry(place.shifted(start)) for place in read.places)])
        for read in reads
    )
