"""A linear map of unknowns on one grid, written out as the neighbours that each entry reads.

An array's long axes run over the grid, from its origin on. Its other axes number channels.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from operator import sub
from typing import Any, NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, collapse, varies

# With more taps than this, over all channels, an operator's own products are quicker.
MOST_TAPS = 4000
Interval = tuple[int, int]


class NotAStencil(Exception):
    """The operator reads far and wide, or mixes the grid's axes with others."""


@dataclass(frozen=True, eq=False)
class Weights:
    """An array over the grid's axes, some of which may have length one. Equal only to itself."""

    values: Array


class Tap(NamedTuple):
    """At the points i of `box`: number * source[i + offsets], times each weights[i + its offsets]."""

    # A block, and one of its channels.
    source: tuple[int, int]
    offsets: tuple[int, ...]
    box: tuple[Interval, ...]
    weights: tuple[tuple[Weights, tuple[int, ...]], ...]
    number: float

    def moved(self, axis: int, band: Band) -> Tap:
        def shifted(offsets: tuple[int, ...]) -> tuple[int, ...]:
            return _with(offsets, axis, offsets[axis] + band.offset)

        start, stop = (end - band.offset for end in self.box[axis])
        box = _with(self.box, axis, (max(start, band.start), min(stop, band.stop)))
        weights = tuple((array, shifted(offsets)) for array, offsets in self.weights)
        return Tap(self.source, shifted(self.offsets), box, weights, self.number * band.number)

    def transposed(self, source: tuple[int, int]) -> Tap:
        """The adjoint's tap, by which this one's source reads the output that is kept at `source`."""
        box = tuple((start + d, stop + d) for (start, stop), d in zip(self.box, self.offsets, strict=True))
        weights = tuple((array, tuple(map(sub, own, self.offsets))) for array, own in self.weights)
        return Tap(source, tuple(-d for d in self.offsets), box, weights, self.number)

    def times(self, number: float) -> Tap:
        return self._replace(number=self.number * number)


class Band(NamedTuple):
    """Part of a matrix's diagonal: out[i] += number * in[i + offset], for i from `start` up to `stop`."""

    offset: int
    start: int
    stop: int
    number: float = 1.0


Taps = tuple[Tap, ...]


@dataclass(frozen=True, eq=False)
class Stencil:
    shape: Shape
    # Which of the array's axes each of the grid's is.
    axes: tuple[int, ...]
    # Each channel's taps, in an array of objects whose grid axes have length one.
    cells: Array

    @staticmethod
    def of_block(block: int, shape: Shape, axes: tuple[int, ...]) -> Stencil:
        box, here = tuple((0, shape[axis]) for axis in axes), (0,) * len(axes)
        count = math.prod(_channel_shape(shape, axes))
        return _filled(shape, axes, ([Tap((block, c), here, box, (), 1.0)] for c in range(count)))

    @property
    def extents(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.axes)

    @property
    def channels(self) -> list[Taps]:
        return list(self.cells.flat)

    def _mapped(self, change: Callable[[Taps], Iterable[Tap]], shape: Shape) -> Stencil:
        return _filled(shape, self.axes, map(change, self.cells.flat))

    def along(self, axis: int, bands: Sequence[Band], length: int) -> Stencil:
        """After a banded matrix with `length` rows has acted along one axis."""
        shape = _with(self.shape, axis, length)
        if axis in self.axes:
            own = self.axes.index(axis)
            return self._mapped(lambda taps: (tap.moved(own, band) for band in bands for tap in taps), shape)

        def combined(index: tuple[int, ...]) -> Iterable[Tap]:
            for band in bands:
                if band.start <= index[axis] < band.stop:
                    taps = self.cells[_with(index, axis, index[axis] + band.offset)]
                    yield from (tap.times(band.number) for tap in taps)

        return _filled(shape, self.axes, map(combined, np.ndindex(_channel_shape(shape, self.axes))))

    def scaled(self, factor: Numbers) -> Stencil:
        here = (0,) * len(self.axes)

        def times(taps: Taps, own: float | Weights) -> Iterable[Tap]:
            if isinstance(own, Weights):
                return (tap._replace(weights=(*tap.weights, (own, here))) for tap in taps)
            return (tap.times(own) for tap in taps)

        factors = by_channel(factor, self.shape, self.axes)
        return _filled(self.shape, self.axes, map(times, self.cells.flat, factors))

    def indexed(self, key: Any) -> Stencil:
        form, parts = self, _spelt_out(key, len(self.shape))
        for axis, part in enumerate(part for part in parts if part is not None):
            picked = np.atleast_1d(np.arange(self.shape[axis])[part])
            if axis not in self.axes:
                bands = [Band(int(old) - new, new, new + 1) for new, old in enumerate(picked)]
            else:
                bands = [Band(_run_start(part, picked), 0, picked.size)]
            form = form if part == slice(None) else form.along(axis, bands, picked.size)
        return form.reshaped(np.broadcast_to(0, self.shape)[key].shape, _axes_after(parts, self.axes))

    def placed(self, key: Any, shape: Shape) -> Stencil:
        """Zeros of that shape, with this array at `key`: the adjoint of indexing."""
        parts = _spelt_out(key, len(shape))
        taken = [part for part in parts if part is not None]
        sliced = [axis for axis, part in enumerate(taken) if isinstance(part, slice)]
        origins = dict(zip(_axes_after(parts, sliced), sliced, strict=True))
        picks = [np.atleast_1d(np.arange(size)[part]) for size, part in zip(shape, taken, strict=True)]
        form = self.reshaped(tuple(map(len, picks)), tuple(origins[axis] for axis in self.axes))
        for axis, (part, picked) in enumerate(zip(taken, picks, strict=True)):
            if axis not in form.axes:
                bands = [Band(old - int(new), int(new), int(new) + 1) for old, new in enumerate(picked)]
            else:
                start = _run_start(part, picked)
                bands = [Band(-start, start, start + picked.size)]
            form = form if part == slice(None) else form.along(axis, bands, shape[axis])
        return form

    def reshaped(self, shape: Shape, axes: tuple[int, ...] | None = None) -> Stencil:
        """Only the channels may be regrouped. `axes` are the grid's new places, if they are known."""
        if axes is None:
            places = {(math.prod(shape[:axis]), size): axis for axis, size in enumerate(shape)}
            axes = tuple(places.get((math.prod(self.shape[:a]), self.shape[a]), -1) for a in self.axes)
        if min(axes) < 0:
            raise NotAStencil
        return Stencil(shape, axes, self.cells.reshape(_channel_shape(shape, axes)))

    def transposed(self) -> Stencil:
        return Stencil(self.shape[::-1], tuple(len(self.shape) - 1 - a for a in self.axes), self.cells.T)

    def broadcast(self, shape: Shape) -> Stencil:
        axes = tuple(axis + len(shape) - len(self.shape) for axis in self.axes)
        channels = _channel_shape(shape, axes)
        if tuple(shape[axis] for axis in axes) != self.extents or math.prod(channels) > MOST_TAPS:
            raise NotAStencil
        return _filled(shape, axes, np.broadcast_to(self.cells, channels).flat)

    def summed(self, axes: Iterable[int]) -> Stencil:
        """The axes are kept, with length one."""
        form = self
        for axis in axes:
            if axis in self.axes:
                raise NotAStencil
            form = form.along(axis, [Band(k, 0, 1) for k in range(self.shape[axis])], 1)
        return form


def add_stencils(forms: Sequence[Stencil]) -> Stencil:
    first = forms[0]
    if any(form.axes != first.axes for form in forms):
        raise NotAStencil
    cells = zip(*(form.cells.flat for form in forms), strict=True)
    return _filled(first.shape, first.axes, ((tap for taps in cell for tap in taps) for cell in cells))


def stack_stencils(forms: Sequence[Stencil]) -> Stencil:
    cells = np.stack([form.cells for form in forms])
    return replace(forms[0], shape=(len(forms), *forms[0].shape), axes=_later(forms[0].axes), cells=cells)


def by_channel(values: Numbers, shape: Shape, axes: tuple[int, ...]) -> list[float | Weights]:
    """What broadcasts to `shape`, as a number or an array for each channel. Channels share what they can."""
    channels = _channel_shape(shape, axes)
    if not varies(values):
        return [float(values)] * math.prod(channels)
    values = values.reshape((1,) * (len(shape) - values.ndim) + values.shape)
    values = values[tuple(slice(None) if stride else slice(1) for stride in values.strides)]
    distinct = _channel_shape(values.shape, axes)
    planes = np.moveaxis(values, axes, range(-len(axes), 0))
    found = [collapse(planes[index]) for index in np.ndindex(planes.shape[: -len(axes)])]
    own = [Weights(plane) if varies(plane) else float(plane) for plane in found]
    return [own[k] for k in np.broadcast_to(np.arange(len(own)).reshape(distinct), channels).flat]


def _filled(shape: Shape, axes: tuple[int, ...], channels: Iterable[Iterable[Tap]]) -> Stencil:
    """Taps that differ only in their number are merged, and those that do nothing are dropped."""
    cells, count = np.empty(_channel_shape(shape, axes), object), 0
    for position, taps in enumerate(channels):
        numbers: dict[Any, float] = {}
        for tap in taps:
            if all(start < stop for start, stop in tap.box):
                numbers[tap[:-1]] = numbers.get(tap[:-1], 0.0) + tap.number
        cells.reshape(-1)[position] = tuple(Tap._make((*key, n)) for key, n in numbers.items() if n)
        if (count := count + len(numbers)) > MOST_TAPS:
            raise NotAStencil
    return Stencil(shape, axes, cells)


def _with(values: tuple[Any, ...], position: int, value: Any) -> tuple[Any, ...]:
    return (*values[:position], value, *values[position + 1 :])


def _later(axes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(axis + 1 for axis in axes)


def _channel_shape(shape: Shape, axes: tuple[int, ...]) -> Shape:
    return tuple(1 if axis in axes else size for axis, size in enumerate(shape))


def _spelt_out(key: Any, ndim: int) -> list[Any]:
    """A basic index with one integer or slice for every axis, and its Nones."""
    parts = list(key) if isinstance(key, tuple) else [key]
    if not all(part is None or part is Ellipsis or type(part) in (int, slice) for part in parts):
        raise NotAStencil
    at = parts.index(Ellipsis) if Ellipsis in parts else len(parts)
    named = sum(part is not None and part is not Ellipsis for part in parts)
    return [*parts[:at], *[slice(None)] * (ndim - named), *parts[at + 1 :]]


def _axes_after(parts: list[Any], axes: Iterable[int]) -> tuple[int, ...]:
    """Where indexing puts these sliced axes."""
    positions = [k for k, part in enumerate(parts) if part is not None]
    return tuple(sum(not isinstance(part, int) for part in parts[: positions[axis]]) for axis in axes)


def _run_start(part: int | slice, picked: Array) -> int:
    """On the grid, only a run of neighbours may be picked."""
    if not isinstance(part, slice) or part.step not in (None, 1):
        raise NotAStencil
    return int(picked[0])
