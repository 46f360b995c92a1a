"""Plain threads for kernels that release the interpreter's lock.

They sleep when idle and do not outlive their job, so they never compete with BLAS and survive a fork.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("VSMODEL_THREADS", "")
    return max(1, min(cores, int(limit))) if limit.isdecimal() else cores


class Crew:
    """Up to `size` threads, the caller's included, that last until `close`.

    Starting them anew at each iteration would take a third of its time.
    """

    def __init__(self, size: int = 1) -> None:
        self._pool: ThreadPoolExecutor | None = None
        self.size, self._direction = size, 1

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
        self._pool, self.size = None, 1

    def each(self, work: Callable[[int], None], count: int, alternate: bool = True) -> None:
        """Calls work(k) for each k below `count`. Whoever is free takes the next.

        With `alternate`, every other call counts down, and so begins with the data that is still cached.
        """
        self._direction = -self._direction if alternate else 1
        waiting, pending = iter(range(count)[:: self._direction]), []

        def take_turns() -> None:
            for k in waiting:
                work(k)

        if (helpers := min(self.size, count) - 1) > 0:
            self._pool = self._pool or ThreadPoolExecutor(self.size - 1)
            pending = [self._pool.submit(take_turns) for _ in range(helpers)]
        try:
            take_turns()
        finally:
            # After Ctrl-C the helpers must find nothing more to take.
            deque(waiting, maxlen=0)
            pending = [future for future in pending if not future.cancel()]
            wait(pending)
        for future in pending:
            future.result()


def share(work: Callable[[int, int], None], count: int, most_threads: int) -> None:
    """Calls work(first, last) on ranges that cover `count`."""
    parts = min(most_threads, available_cores()) if most_threads > 1 else 1
    if parts == 1:
        return work(0, count)
    edges = [count * part // parts for part in range(parts + 1)]
    with closing(Crew(parts)) as crew:
        crew.each(lambda part: work(edges[part], edges[part + 1]), parts)
