"""Writes the kernel that sweeps a grid's rows, from the loops that each row is to run.

A loop's text holds only names. Its numbers and addresses go into tables with one line per row, so loops that
differ in nothing else share their code, and a kernel serves every size of grid.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers
from vsmodel.kernels.cache import Kernel
from vsmodel.kernels.codegen import PREAMBLE, ProxCode, prox_source

# Half-step h does the slabs from spans[h, 0] up to spans[h, 1], spans[h, 2] slabs behind the front, so that
# a slab stays in the cache for all of them. It runs the program's lines parts[h, 0:2].
SWEEP = """
@entry
def sweep(whole, lines, program, places, numbers, steps, slabs, spans, parts, relaxations):
    memory, spare, count = address(whole, 0), address(lines, 0), len(spans)
    rows = len(places) // slabs
    first, last = slabs, 0
    for h in range(count):
        first, last = minimum(first, spans[h, 0] + spans[h, 2]), maximum(last, spans[h, 1] + spans[h, 2])
    for front in range(first, last):
        for h in range(count):
            slab, relaxation = front - spans[h, 2], relaxations[h]
            if not spans[h, 0] <= slab < spans[h, 1]:
                continue
            for row in range(slab % slabs * rows, (slab % slabs + 1) * rows):
                for k in range(parts[h, 0], parts[h, 1]):
                    kind, step = program[k, 0], steps[program[k, 1]]
                    at, own = address(places[row], program[k, 2]), address(numbers[row], program[k, 3])
"""
ARGUMENTS = "memory, spare, at, own, step, relaxation"


class Place(NamedTuple):
    """Where something starts, for each row or for all: in the memory, or in the thread's spare lines."""

    start: int | Array
    is_spare: bool = False

    def shifted(self, offset: int | Array) -> Place:
        return Place(self.start + offset, self.is_spare)


class Loop:
    """`body` is run for j up to `length`. It may use `step`, `relaxation`, and the names handed out here."""

    def __init__(self, length: int | Array, step: int = 0) -> None:
        self.step = step
        # The loops that prepare spare lines for it.
        self.before: list[Loop] = []
        self.places: list[int | Array] = [length]
        self.numbers: list[Numbers] = []
        self.proxes: list[ProxCode] = []
        self.head: list[str] = []
        self.body: list[str] = []
        self._targets: list[str] = []
        self._sources: dict[tuple[bytes, bool], str] = {}

    def _address(self, place: Place) -> str:
        self.places.append(place.start)
        return f"address({'spare' if place.is_spare else 'memory'}, at[{len(self.places) - 1}])"

    def target(self, place: Place, index: str = "j") -> str:
        """An entry that the loop writes. It must not be reached under any other name."""
        self._targets.append(self._address(place))
        return f"w{len(self._targets) - 1}[{index}]"

    def value(self, value: Numbers | Place) -> str:
        """The name of a number, which may differ by row, or of the row at a place."""
        if not isinstance(value, Place):
            self.numbers.append(value)
            self.head.append(f"n{len(self.numbers) - 1} = own[{len(self.numbers) - 1}]")
            return f"n{len(self.numbers) - 1}"
        key = np.asarray(value.start).tobytes(), value.is_spare
        if key not in self._sources:
            self._sources[key] = f"a{len(self._sources)}"
            self.head.append(f"{self._sources[key]} = {self._address(value)}")
        return self._sources[key]

    def entry(self, value: Numbers | Place) -> str:
        return self.value(value) + "[j]" * isinstance(value, Place)

    def prox(self, code: ProxCode, numbers: Sequence[float | Place], point: str, step: str) -> str:
        """The call of a prox. A loop has one at most."""
        self.proxes.append(code._replace(varying=tuple(isinstance(n, Place) for n in numbers)))
        self.head.append(f"frame = ({''.join(self.value(n) + ', ' for n in numbers)})")
        return f"PROX({point}, {step}, frame, j)"

    def penalty(self, point: str) -> str:
        """The value of the function whose prox the loop has called."""
        return f"PROX_penalty({point}, frame, j)"

    @property
    def structure(self) -> _Structure:
        lines = ["distinct()", *self.head, "for j in range(at[0]):", *(f"    {line}" for line in self.body)]
        return _Structure(tuple(self._targets), "\n    ".join(lines), tuple(self.proxes))


class _Structure(NamedTuple):
    targets: tuple[str, ...]
    text: str
    proxes: tuple[ProxCode, ...]


class Program(NamedTuple):
    kernel: Kernel
    # The kernel's `program`, `places` and `numbers`.
    tables: tuple[Array, Array, Array]
    # For each part: its range of the program's lines, and about how many numbers it moves.
    parts: Array
    work: list[int]


def assembled(parts: Sequence[Sequence[Loop]], rows: int) -> Program:
    parts = [[each for loop in part for each in (*loop.before, loop)] for part in parts]
    loops, kinds = [loop for part in parts for loop in part], dict[_Structure, int]()
    places = np.empty((rows, sum(len(loop.places) for loop in loops)), np.intp)
    numbers = np.empty((rows, sum(len(loop.numbers) for loop in loops)))
    lines, place, number = [], 0, 0
    for loop in loops:
        lines.append((kinds.setdefault(loop.structure, len(kinds)), loop.step, place, number))
        for start in loop.places:
            places[:, place], place = start, place + 1
        for value in loop.numbers:
            numbers[:, number], number = value, number + 1
    ranges = np.array(list(pairwise(accumulate(map(len, parts), initial=0))), np.intp)
    work = [rows * sum(int(np.max(loop.places[0])) * len(loop.places) for loop in part) for part in parts]
    return Program(_kernel(tuple(kinds)), (np.array(lines, np.intp), places, numbers), ranges, work)


@lru_cache(maxsize=256)
def _kernel(kinds: tuple[_Structure, ...]) -> Kernel:
    codes = list(dict.fromkeys(code for kind in kinds for code in kind.proxes))
    parts = [PREAMBLE, "from vsmodel.kernels.pointers import address, distinct"]
    parts += [prox_source(f"prox{k}", code) for k, code in enumerate(codes)]
    calls = []
    for k, (targets, text, proxes) in enumerate(kinds):
        text = text.replace("PROX", f"prox{codes.index(proxes[0])}") if proxes else text
        names = "".join(f"w{position}, " for position in range(len(targets)))
        parts.append(f"@helper\ndef loop{k}({names}{ARGUMENTS}):\n    {text}\n")
        calls += [f"{'elif' if k else 'if'} kind == {k}:", f"    loop{k}({', '.join(targets)}, {ARGUMENTS})"]
    return Kernel("\n".join(parts) + SWEEP + "".join(f"{' ' * 20}{line}\n" for line in calls))
