"""The live line on standard error while a method runs."""

from __future__ import annotations

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

Progress = Callable[[int, float, float], None]
# A shorter run shows nothing, and so does not wait for Rich's import.
QUIET_SECONDS = 0.4


@contextmanager
def live_progress(title: str, tol: float) -> Iterator[Progress | None]:
    """Yields what takes the iteration, objective and residual; None unless standard error is a terminal."""
    display = _Display(title, tol)
    with _shown(display) as visible:
        yield display.update if visible else None


@contextmanager
def counted_progress(title: str) -> Iterator[Callable[[int], None] | None]:
    """Likewise, what takes the number of solves planned, once after each."""
    counter = _Counter(title, 0.0)
    with _shown(counter) as visible:
        yield counter.count if visible else None


@contextmanager
def _shown(display: _Display) -> Iterator[bool]:
    if sys.stderr is None or not sys.stderr.isatty():
        yield False
        return
    thread = threading.Thread(target=display.show, daemon=True)
    thread.start()
    try:
        yield True
    finally:
        display.finished.set()
        # An interrupt here comes too late to shorten the run, and must not discard its result.
        with suppress(KeyboardInterrupt):
            thread.join()


class _Display:
    def __init__(self, title: str, tol: float) -> None:
        self.title, self.tol = title, tol
        self.began = time.perf_counter()
        self.finished = threading.Event()
        self.latest: tuple[int, float, float] | None = None

    def update(self, iteration: int, objective: float, residual: float) -> None:
        self.latest = iteration, objective, residual

    def show(self) -> None:
        if self.finished.wait(QUIET_SECONDS):
            return
        from rich.console import Console
        from rich.live import Live

        console = Console(stderr=True)
        with suppress(OSError), Live(console=console, transient=True, auto_refresh=False) as live:
            while not self.finished.wait(0.1):
                live.update(self._line(console.width), refresh=True)

    def _line(self, width: int) -> Any:
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        words, done, total = self._state()
        words += f"  {time.perf_counter() - self.began:.1f} s"
        room = min(20, width - len(self.title) - 70)
        bar = [ProgressBar(total, done, room)] if room > 0 else []
        line = Table.grid(padding=(0, 1))
        line.add_row(Text(self.title, "bold"), *bar, Text(words, no_wrap=True, overflow="crop"))
        return line

    def _state(self) -> tuple[str, float, float]:
        """The words, and how much of how much the bar shows."""
        digits_wanted = -math.log10(min(max(self.tol, 1e-16), 0.1))
        if not self.latest:
            return "starting", 0.0, digits_wanted
        iteration, objective, residual = self.latest
        words = f"iteration {iteration}  objective {objective:.7g}  residual {residual:.1e}"
        return words, -math.log10(residual) if 0 < residual < 1 else 0.0, digits_wanted


class _Counter(_Display):
    done = planned = 0

    def count(self, planned: int) -> None:
        self.done, self.planned = self.done + 1, planned

    def _state(self) -> tuple[str, float, float]:
        return (
            f"{self.done} of {self.planned} solves" if self.done else "solving",
            self.done,
            self.planned or 1,
        )
