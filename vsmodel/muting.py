"""Hides another library's warnings for a while, safely among threads."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def muted(module: str = "", message: str = "") -> Iterator[None]:
    """Adds one filter and takes it away again.

    `warnings.catch_warnings` puts back a copy of all filters, so that two threads leave each other's behind.
    """
    entry = ("ignore", re.compile(message), Warning, re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)
