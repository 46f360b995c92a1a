"""One array that holds all that the stencil kernel reads and writes, as planes of the grid's shape."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape
from vsmodel.kernels.stencil_source import Place
from vsmodel.operators.stencil import Interval, Weights, by_channel

# The numbers in a cache line. Each row starts on one, and at least so many zeros follow it.
LINE = 8


class Field(NamedTuple):
    """An array that is kept as one plane for each channel. Its `axes` are the grid's."""

    starts: range
    shape: Shape
    axes: tuple[int, ...]


class Planes:
    """Places are handed out first, and `allocate` then makes the memory."""

    memory: Array

    def __init__(self, grid: Shape) -> None:
        self.outer, self.width = grid[:-1], grid[-1]
        self.rows, self.pitch = math.prod(self.outer), LINE * (math.ceil(self.width / LINE) + 1)
        # A row of zeros lies between planes, because a masked read may stray by a row's length.
        self.size = self.spare = self.pitch
        self._positions = np.indices(self.outer).reshape(len(self.outer), -1)
        self._constants: dict[Weights, int] = {}
        self._masks: dict[Interval, int] = {}

    def _reserve(self, rows: int, count: int = 1) -> range:
        start, stride = self.size, (rows + 1) * self.pitch
        self.size += count * stride
        return range(start, self.size, stride)

    def field(self, shape: Shape, axes: tuple[int, ...]) -> Field:
        channels = math.prod(size for axis, size in enumerate(shape) if axis not in axes)
        return Field(self._reserve(self.rows, channels), shape, axes)

    def line(self) -> Place:
        """A row that each thread has to itself."""
        self.spare += 2 * self.pitch
        return Place(self.spare - 2 * self.pitch, is_spare=True)

    def by_row(self) -> Array:
        """One number for each row."""
        return self._reserve(math.ceil(self.rows / self.pitch)).start + np.arange(self.rows)

    def lengths(self, extents: Sequence[int]) -> Array:
        """Of each row of an array that may be smaller than the grid."""
        return extents[-1] * self.rows_within([(0, size) for size in extents[:-1]])

    def mask(self, interval: Interval) -> Place:
        if interval not in self._masks:
            self._masks[interval] = self._reserve(1).start
        return Place(self._masks[interval])

    def constant(self, weights: Weights) -> int:
        if weights not in self._constants:
            self._constants[weights] = self._reserve(self.rows).start
        return self._constants[weights]

    def constants(self, values: Numbers | Field, shape: Shape, axes: tuple[int, ...]) -> list[float | Place]:
        """For each channel."""
        if isinstance(values, Field):
            return list(map(self.at, values.starts))
        found = by_channel(values, shape, axes)
        return [self.at(self.constant(own)) if isinstance(own, Weights) else own for own in found]

    def at(self, start: int, offsets: Sequence[int] = ()) -> Place:
        """For each row, where it finds its neighbour in a plane. All axes but the last wrap around."""
        if not any(offsets):
            return Place(start + self.pitch * np.arange(self.rows))
        moved = self._positions + np.array(offsets[:-1])[:, None]
        return Place(
            start + self.pitch * np.ravel_multi_index(tuple(moved), self.outer, "wrap") + offsets[-1]
        )

    def rows_within(self, box: Sequence[Interval]) -> Array:
        starts, stops = np.array(box).T[:, :, None]
        return ((starts <= self._positions) & (self._positions < stops)).all(axis=0)

    def allocate(self) -> None:
        memory = np.zeros(self.size + LINE)
        self.memory = memory[-memory.ctypes.data // memory.itemsize % LINE :]
        for (first, last), start in self._masks.items():
            self.memory[start + first : start + last] = 1.0
        while self._constants:
            weights, start = self._constants.popitem()
            plane = self._planes(range(start, start + 1, (self.rows + 1) * self.pitch))[0, ..., : self.width]
            plane[...] = padded(weights.values, plane.shape)

    def _planes(self, starts: range) -> Array:
        whole = self.memory[starts.start : starts.start + len(starts) * starts.step].reshape(len(starts), -1)
        return whole[:, : -self.pitch].reshape(-1, *self.outer, self.pitch)

    def view(self, field: Field) -> Array:
        """In the array's own shape."""
        extents = [field.shape[axis] for axis in field.axes]
        channels = [size for axis, size in enumerate(field.shape) if axis not in field.axes]
        planes = self._planes(field.starts)[(slice(None), *map(slice, extents))]
        return np.moveaxis(planes.reshape(*channels, *extents), range(-len(extents), 0), field.axes)


def padded(values: Array, grid: Shape) -> Array:
    """What broadcasts to the grid. Beyond the array its edge repeats, so that its range stays."""
    missing = [(0, full - own if own > 1 else 0) for own, full in zip(values.shape, grid, strict=True)]
    return np.pad(values, missing, "edge") if np.any(missing) else values
