"""Ends work that has no point to return, once the time limit has passed. Its engine catches the error."""

from __future__ import annotations

from collections.abc import Callable


def heed(expired: Callable[[], bool]) -> None:
    if expired():
        raise TimeoutError
