"""Sorts the entries at which a product is read. Run only through `cache.kernel`."""

from __future__ import annotations

from typing import Any


def group(keys: Any, free: Any, order: Any) -> None:
    """A counting sort. `free` holds where each key's places begin, and is used up."""
    for k in range(len(keys)):
        order[free[keys[k]]] = k
        free[keys[k]] += 1
