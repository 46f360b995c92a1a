"""Ctrl-C and SIGTERM, both as KeyboardInterrupt."""

from __future__ import annotations

import _thread
import math
import signal
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# Wrappers such as `timeout` deliver one request twice, to the process and to its group.
SAME_REQUEST_SECONDS = 0.1


class _Interrupts:
    def __init__(self) -> None:
        self.count, self._tolerated, self._last = 0, 0.0, -math.inf

    @contextmanager
    def caught(self) -> Iterator[None]:
        self.count, self._tolerated, self._last = 0, 0, -math.inf
        numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
        on_main_thread = threading.current_thread() is threading.main_thread()
        before = {number: signal.signal(number, self._handle) for number in numbers if on_main_thread}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def spare_first(self) -> None:
        """From here on there is a result to lose, so it takes a second request to stop."""
        self._tolerated = 1

    def ignore(self) -> None:
        self._tolerated = math.inf

    def _handle(self, number: int, frame: FrameType | None) -> None:
        # A library that is interrupted while it loads stays broken, and saving the result may need it.
        if frame and any(
            "importlib._bootstrap" in f.f_code.co_filename for f, _ in traceback.walk_stack(frame)
        ):
            _thread.start_new_thread(self._repeat_soon, (number,))
            return
        if time.monotonic() - self._last < SAME_REQUEST_SECONDS:
            return
        self.count, self._last = self.count + 1, time.monotonic()
        if self.count > self._tolerated:
            raise KeyboardInterrupt

    def _repeat_soon(self, number: int) -> None:
        time.sleep(0.02)
        if signal.getsignal(number) == self._handle:
            _thread.interrupt_main(signal.Signals(number))


INTERRUPTS = _Interrupts()
