"""--jobs and --scheduler."""

from __future__ import annotations

import argparse
import signal
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from vsmodel.errors import fault

MOST_JOBS = 1024
# Windows waits on at most 63 handles at once, and the executor needs two of them.
MOST_JOBS_ON_WINDOWS = 61


def add_worker_arguments(parser: argparse.ArgumentParser, work: str) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--jobs", type=int, default=1, metavar="N", help=f"share {work} among N processes")
    group.add_argument("--scheduler", metavar="ADDRESS", help=f"share {work} on this Dask cluster")


@contextmanager
def workers(arguments: argparse.Namespace) -> Iterator[Any]:
    """Yields the executor that the flags ask for, or None."""
    if not 1 <= arguments.jobs <= MOST_JOBS:
        raise fault(f"--jobs must be from 1 to {MOST_JOBS}; it is {arguments.jobs}")
    if arguments.scheduler is not None:
        from vsmodel.selection.cluster import connect

        with connect(arguments.scheduler) as client:
            yield client
    elif arguments.jobs > 1:
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor

        count = min(arguments.jobs, MOST_JOBS_ON_WINDOWS) if sys.platform == "win32" else arguments.jobs
        # Forking would copy the locks of BLAS's and Numba's threads.
        pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _prepare_worker)
        others = set(multiprocessing.active_children())
        try:
            yield pool
        finally:
            # After an interrupt or a fault, nobody waits for the jobs that still run.
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            pool.shutdown(cancel_futures=True)
    else:
        yield None


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, _interrupt_job)


def _interrupt_job(number: int, frame: FrameType | None) -> None:
    """On Ctrl-C a busy worker hands in what it has. An idle one would die, and break the pool."""
    modules = (f.f_globals.get("__name__") for f, _ in traceback.walk_stack(frame))
    if "vsmodel.selection.jobs" in modules:
        raise KeyboardInterrupt
