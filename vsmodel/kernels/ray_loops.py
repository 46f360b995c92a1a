"""Sums along rays through four interleaved images, with bilinear interpolation, and their adjoint.

A ray is a row of x, y, the step in each, and its number of samples, which all lie inside the images. The
names below are those of `pointers.py`.
"""

from __future__ import annotations

from typing import Any

address: Any = None
add_four: Any = None
distinct: Any = None


def project(sums: Any, images: Any, width: int, rays: Any, first: int, last: int) -> None:
    """Each ray gets eight sums: four from the rows above its samples, and four from those below."""
    distinct()
    for ray in range(first, last):
        x0, y0, dx, dy = rays[ray, 0], rays[ray, 1], rays[ray, 2], rays[ray, 3]
        upper, lower = address(sums, 8 * ray), address(sums, 8 * ray + 4)
        for k in range(int(rays[ray, 4])):
            x, y = x0 + k * dx, y0 + k * dy
            column, row = int(x), int(y)
            right, down, at = x - column, y - row, 4 * (row * width + column)
            both = right * down
            add_four(upper, 1 - right - (down - both), address(images, at))
            add_four(upper, right - both, address(images, at + 4))
            add_four(lower, down - both, address(images, at + 4 * width))
            add_four(lower, both, address(images, at + 4 * width + 4))


def smear(
    sums: Any, images: Any, width: int, rays: Any, first: int, last: int, top: int, bottom: int
) -> None:
    """Only the samples from row `top` up to `bottom`, which write to the rows from `top` to `bottom`."""
    distinct()
    for ray in range(first, last):
        x0, y0, dx, dy = rays[ray, 0], rays[ray, 1], rays[ray, 2], rays[ray, 3]
        # The steps go down the image, so the samples in those rows follow each other.
        start = int(min(max((top - y0) / dy - 1, 0.0), rays[ray, 4]))
        stop = int(min(max((bottom - y0) / dy + 2, 0.0), rays[ray, 4]))
        own = address(sums, 8 * ray)
        for k in range(start, stop):
            x, y = x0 + k * dx, y0 + k * dy
            column, row = int(x), int(y)
            if top <= row < bottom:
                right, down, at = x - column, y - row, 4 * (row * width + column)
                both = right * down
                add_four(address(images, at), 1 - right - (down - both), own)
                add_four(address(images, at + 4), right - both, own)
                add_four(address(images, at + 4 * width), down - both, own)
                add_four(address(images, at + 4 * width + 4), both, own)
