"""A filter with few taps, applied directly. Run only through `cache.kernel`, which binds the name below."""

from __future__ import annotations

from typing import Any

add_multiple: Any = None


def correlate(out: Any, image: Any, offsets: Any, weights: Any) -> None:
    """out[i, j] is the sum of weight * image[i + down, j + right] over the taps that fall inside."""
    rows, width = out.shape
    for i in range(rows):
        row = out[i]
        for j in range(width):
            row[j] = 0.0
        for tap in range(len(weights)):
            source, right = i + offsets[tap, 0], offsets[tap, 1]
            first, last = max(0, -right), min(width, image.shape[1] - right)
            if 0 <= source < image.shape[0] and first < last:
                add_multiple(row[first:], weights[tap], image[source][first + right :], last - first)
