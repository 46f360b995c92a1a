"""Runs the kernel's half-steps over a grid's slabs, in several threads. Their number never changes a result.

The slabs form a ring, which is cut into bands. Each band runs ahead on a trapezoid that needs nothing from
its neighbours, and the triangles left at the seams follow.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from vsmodel.arrays import Array
from vsmodel.kernels.stencil_source import Program
from vsmodel.kernels.threads import Crew, available_cores

# Half-steps per wavefront. More would push its rows out of the second-level cache.
DEPTH = 24
# A band with less work than this, in taps, ends before its thread has woken.
LEAST_BAND_WORK = 150_000


class Wavefront:
    """The program's first two parts are the even and the odd half-steps.

    An even one reads `reach` slabs behind and ahead, and an odd one the reverse.
    """

    def __init__(
        self, program: Program, memory: Array, spare: int, slabs: int, reach: tuple[int, int]
    ) -> None:
        self.program, self.kernel = program, program.kernel
        self.memory, self.slabs, self.reach = memory, slabs, reach
        self.work = work = sum(program.work[:2])
        bands = max(1, min(available_cores(), slabs // (2 * sum(reach) or 1), int(work / LEAST_BAND_WORK)))
        self.edges = tuple(slabs * band // bands for band in range(bands + 1))
        self.depth = max(1, min(DEPTH, slabs // bands // (sum(reach) or 1)))
        self.lines = np.zeros((bands, spare))
        self.crew = Crew(bands)

    def close(self) -> None:
        self.crew.close()

    def advance(self, steps: Array, relaxations: Array) -> None:
        """One half-step for each of `relaxations`, starting with an even one."""
        count = len(relaxations)
        fronts = math.ceil(count / self.depth)
        for first, last in pairwise(count * front // fronts for front in range(fronts + 1)):
            for regions in _regions(self.edges, self.reach, first % 2, last - first):
                self._run(steps, regions, np.arange(first, last) % 2, relaxations[first:])

    def run_once(self, part: int, steps: Array) -> None:
        """A part of the program that writes nothing which other rows read."""
        self._run(steps, _regions(self.edges, self.reach, 0, 1)[0], np.array([part]), np.ones(1))

    def _run(self, steps: Array, regions: list[Array], parts: Array, relaxations: Array) -> None:
        shared, ranges = (*self.program.tables, steps, self.slabs), self.program.parts[parts]
        calls: list[tuple[Any, ...]] = [
            ("sweep", math.inf, self.memory, lines, *shared, spans, ranges, relaxations)
            for spans, lines in zip(regions, self.lines, strict=True)
        ]
        # The first call compiles, which Ctrl-C can only interrupt in the main thread.
        crew = self.crew if self.kernel.is_ready("sweep") else Crew()
        crew.each(lambda band: self.kernel.run(*calls[band]), len(calls), alternate=False)


@lru_cache(maxsize=256)
def _regions(edges: tuple[int, ...], reach: tuple[int, int], phase: int, count: int) -> list[list[Array]]:
    """The kernel's spans for each band, and then for each seam."""
    reaches = [(0, 0), *(reach[::-1] if (phase + h) % 2 else reach for h in range(1, count))]
    behind, ahead = np.cumsum(reaches, axis=0).T
    bands = [np.column_stack([top + behind, bottom - ahead, ahead]) for top, bottom in pairwise(edges)]
    seams = [np.column_stack([edge - ahead, edge + behind, ahead]) for edge in edges[1:]]
    return [bands, seams] if behind[-1] + ahead[-1] else [bands]
