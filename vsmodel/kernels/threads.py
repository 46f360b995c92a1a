"""Plain threads for kernels that release the interpreter's lock.

They sleep when idle and do not outlive their job, so they never compete with BLAS and survive a fork.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("VSMODEL_THREADS", "")
    return max(1, min(cores, int(limit))) if limit.isdecimal() else cores


def share(work: Callable[[int, int], None], count: int, most_threads: int) -> None:
    """Calls work(first, last) on ranges that cover `count`."""
    parts = max(1, min(most_threads, available_cores()))
    edges = [count * part // parts for part in range(parts + 1)]
    threads = [threading.Thread(target=work, args=span) for span in zip(edges[1:], edges[2:], strict=False)]
    for thread in threads:
        thread.start()
    try:
        work(0, edges[1])
    finally:
        for thread in threads:
            thread.join()
