"""Threads that last for one run. Starting them anew at each iteration would take a third of its time."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

from vsmodel.kernels.threads import available_cores


class Crew:
    """Outside its `with` block, the calling thread does all the work."""

    def __init__(self) -> None:
        self._pool: ThreadPoolExecutor | None = None
        self.size, self._direction = 1, 1

    def __enter__(self) -> Crew:
        self.size = available_cores()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool:
            self._pool.shutdown()
        self._pool, self.size = None, 1

    def each(self, work: Callable[[int], None], count: int) -> None:
        """Calls work(k) for each k below `count`. Whoever is free takes the next.

        Every other call counts down, and so begins with the data that is still in the cache.
        """
        self._direction = -self._direction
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
            pending = [future for future in pending if not future.cancel()]
            wait(pending)
        for future in pending:
            future.result()
