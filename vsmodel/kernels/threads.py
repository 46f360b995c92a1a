"""Plain threads for kernels that release the interpreter's lock.

They sleep when idle and do not outlive their job, so they never compete with BLAS and survive a fork.
"""

from __future__ import annotations

import _thread
import os
from collections import deque
from collections.abc import Callable
from contextlib import closing
from queue import SimpleQueue
from typing import NamedTuple


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("VSMODEL_THREADS", "")
    return max(1, min(cores, int(limit))) if limit.isdecimal() else cores


class _Turn(NamedTuple):
    """Whoever gets the `claim` first has it: a helper, to do the work, or the caller, to call it off."""

    work: Callable[[], None]
    claim: _thread.LockType
    errors: list[BaseException]


def _help(turns: SimpleQueue[_Turn | None]) -> None:
    while turn := turns.get():
        if turn.claim.acquire(blocking=False):
            try:
                turn.work()
            except BaseException as error:
                turn.errors.append(error)
            turn.claim.release()
        del turn


class Crew:
    """Up to `size` threads, the caller's included, that last until `close`.

    An executor would wait for each thread to start and to end, which takes as long as a pass over 16 MB.
    """

    def __init__(self, size: int = 1) -> None:
        self._turns: SimpleQueue[_Turn | None] = SimpleQueue()
        self.size, self._helpers, self._direction = size, 0, 1

    def close(self) -> None:
        for _ in range(self._helpers):
            self._turns.put(None)
        self.size, self._helpers = 1, 0

    __del__ = close

    def each(self, work: Callable[[int], None], count: int, alternate: bool = True) -> None:
        """Calls work(k) for each k below `count`. Whoever is free takes the next.

        With `alternate`, every other call counts down, and so begins with the data that is still cached.
        """
        self._direction = -self._direction if alternate else 1
        waiting = iter(range(count)[:: self._direction])

        def take_turns() -> None:
            for k in waiting:
                work(k)

        turns = [_Turn(take_turns, _thread.allocate_lock(), []) for _ in range(min(self.size, count) - 1)]
        try:
            for k, turn in enumerate(turns):
                self._turns.put(turn)
                if k == self._helpers:
                    self._helpers += 1
                    _thread.start_new_thread(_help, (self._turns,))
            take_turns()
        finally:
            # After Ctrl-C the helpers must find nothing more to take.
            deque(waiting, maxlen=0)
            for turn in turns:
                turn.claim.acquire()
        for turn in turns:
            if turn.errors:
                raise turn.errors[0]


def share(work: Callable[[int, int], None], count: int, most_threads: int) -> None:
    """Calls work(first, last) on ranges that cover `count`."""
    parts = min(most_threads, available_cores()) if most_threads > 1 else 1
    if parts == 1:
        return work(0, count)
    edges = [count * part // parts for part in range(parts + 1)]
    with closing(Crew(parts)) as crew:
        crew.each(lambda part: work(edges[part], edges[part + 1]), parts)
