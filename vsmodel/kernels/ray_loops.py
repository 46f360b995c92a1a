"""Sums along rays through four interleaved images, with bilinear interpolation, and their adjoint.

A ray is a row of x, y, the step in each, and its number of samples, which all lie inside the images. Places
are in fixed point with `bits` binary places, so that stepping is exact. The names below are `pointers.py`'s.
"""

from __future__ import annotations

from typing import Any

address: Any = None
add_vector: Any = None
distinct: Any = None


def _sample(x: int, y: int, width: int, bits: int) -> tuple[int, float, float, float, float]:
    """Where its upper left pixel is, and the weights of the four, row by row."""
    mask, unit = (1 << bits) - 1, 1 / (1 << bits)
    right, down = (x & mask) * unit, (y & mask) * unit
    both = right * down
    return 4 * ((y >> bits) * width + (x >> bits)), 1 - right - (down - both), right - both, down - both, both


def project(sums: Any, images: Any, width: int, bits: int, rays: Any, first: int, last: int) -> None:
    """Each ray gets eight sums: four from the rows above its samples, and four from those below."""
    distinct()
    for ray in range(first, last):
        x, y, dx, dy = rays[ray, 0], rays[ray, 1], rays[ray, 2], rays[ray, 3]
        upper, lower = address(sums, 8 * ray), address(sums, 8 * ray + 4)
        for _ in range(rays[ray, 4]):
            at, a, b, c, d = _sample(x, y, width, bits)
            add_vector(upper, a, address(images, at))
            add_vector(upper, b, address(images, at + 4))
            add_vector(lower, c, address(images, at + 4 * width))
            add_vector(lower, d, address(images, at + 4 * width + 4))
            x, y = x + dx, y + dy


def smear(
    sums: Any, images: Any, width: int, bits: int, rays: Any, first: int, last: int, top: int, bottom: int
) -> None:
    """Only the samples from row `top` up to `bottom`, which write to the rows from `top` to `bottom`."""
    distinct()
    for ray in range(first, last):
        x, y, dx, dy = rays[ray, 0], rays[ray, 1], rays[ray, 2], rays[ray, 3]
        # The steps go down the image, so the samples in those rows follow each other.
        if y >= bottom << bits or y + rays[ray, 4] * dy <= top << bits:
            continue
        start, stop = max(-((y - (top << bits)) // dy), 0), min(-((y - (bottom << bits)) // dy), rays[ray, 4])
        own = address(sums, 8 * ray)
        for k in range(start, stop):
            at, a, b, c, d = _sample(x + k * dx, y + k * dy, width, bits)
            add_vector(address(images, at), a, own)
            add_vector(address(images, at + 4), b, own)
            add_vector(address(images, at + 4 * width), c, own)
            add_vector(address(images, at + 4 * width + 4), d, own)


def interleave(images: Any, square: Any) -> None:
    """Lays the square's four quarter turns side by side."""
    last = len(square) - 1
    for i in range(last + 1):
        for j in range(last + 1):
            at = 4 * (i * (last + 1) + j)
            images[at], images[at + 1] = square[i, j], square[last - j, i]
            images[at + 2], images[at + 3] = square[last - i, last - j], square[j, last - i]


def add_turns(images: Any, square: Any) -> None:
    """The adjoint of that, onto zeros."""
    last = len(square) - 1
    for i in range(last + 1):
        for j in range(last + 1):
            at = 4 * (i * (last + 1) + j)
            square[i, j] += images[at]
            square[last - j, i] += images[at + 1]
            square[last - i, last - j] += images[at + 2]
            square[j, last - i] += images[at + 3]
