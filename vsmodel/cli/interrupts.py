"""Ctrl-C and SIGTERM, both as KeyboardInterrupt."""

from __future__ import annotations

import _thread
import math
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

# Wrappers such as `timeout` deliver one request twice, to the process and to its group.
SAME_REQUEST_SECONDS = 0.1


class _Interrupts:
    def __init__(self) -> None:
        self.count, self._tolerated, self._last, self._held = 0, 0.0, -math.inf, False

    @contextmanager
    def caught(self) -> Iterator[None]:
        """A request waits until `release`."""
        self.count, self._tolerated, self._last, self._held = 0, 0, -math.inf, True
        numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
        before = {}
        # Only the main thread may set a handler.
        with suppress(ValueError):
            before = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def release(self) -> None:
        self._held = False
        if self.count:
            raise KeyboardInterrupt

    def spare_first(self) -> None:
        """From here on there is a result to lose, so it takes a second request to stop."""
        self._tolerated = 1

    def ignore(self) -> None:
        self._tolerated = math.inf

    def _handle(self, number: int, frame: FrameType | None) -> None:
        # A library that is interrupted while it loads stays broken, and saving the result may need it.
        if not self._held and _is_importing(frame):
            _thread.start_new_thread(self._repeat_soon, (number,))
            return
        if time.monotonic() - self._last < SAME_REQUEST_SECONDS:
            return
        self.count, self._last = self.count + 1, time.monotonic()
        if self.count > self._tolerated and not self._held:
            raise KeyboardInterrupt

    def _repeat_soon(self, number: int) -> None:
        time.sleep(0.02)
        if signal.getsignal(number) == self._handle:
            _thread.interrupt_main(signal.Signals(number))


def _is_importing(frame: FrameType | None) -> bool:
    while frame and "importlib._bootstrap" not in frame.f_code.co_filename:
        frame = frame.f_back
    return frame is not None


INTERRUPTS = _Interrupts()
