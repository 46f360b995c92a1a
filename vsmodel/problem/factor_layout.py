"""Where the unknowns lie in a factor of a matrix product, which may hold biases and constants too."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, collapse, is_number, spread, varies
from vsmodel.operators.affine import Affine
from vsmodel.operators.algebra import split_number
from vsmodel.operators.base import Operator
from vsmodel.operators.selection import Transpose
from vsmodel.problem.tape import SmoothTerm
from vsmodel.problem.tape_steps import Step


class Band(NamedTuple):
    """Some rows of a factor are `gain` times one block, or its transpose."""

    block: int
    block_shape: Shape
    rows: slice
    is_transposed: bool = False
    gain: Numbers = 1.0
    # Above one, the block is a number, which fills one row of that length.
    copies: int = 1

    def laid(self, values: Numbers) -> Array:
        """One number for each entry of the block, as the factor's rows. A view, if it is whole."""
        full = spread(values, self.block_shape)
        return (full.T if self.is_transposed else full).reshape(self.rows.stop - self.rows.start, -1)


class Layout(NamedTuple):
    """A factor with the shared axis first. The rows that no band covers are those of `constants`."""

    shape: Shape
    bands: list[Band]
    constants: Numbers = 0.0

    @property
    def is_plain(self) -> bool:
        """Whether the factor is one unknown, or its transpose."""
        band = self.bands[0]
        return band.rows == slice(0, self.shape[0]) and is_number(band.gain, 1) and band.copies == 1

    @property
    def tied(self) -> list[Band]:
        return [band for band in self.bands if band.copies > 1]

    def laid(self, blocks: Sequence[Numbers], power: int = 1, rest: Numbers = 0.0) -> Array:
        """The blocks times that power of the gain: 1 for a point, -1 for a slope, -2 for a curvature.

        Copies share those two.
        """
        out = np.empty(self.shape) if self.is_plain else np.full(self.shape, rest, float)
        for band in self.bands:
            own = band.laid(blocks[band.block])
            out[band.rows] = own if is_number(band.gain, 1) or not power else own * band.gain**power
        for band in self.tied if power < 0 else ():
            out[band.rows] /= band.copies
        return out

    def write(self, factor: Array, blocks: Sequence[Array], power: int = 1) -> None:
        """Undoes `laid`."""
        for band in self.bands:
            own = factor[band.rows, :: band.copies]
            own = own if is_number(band.gain, 1) or not power else own / band.gain**power
            blocks[band.block][...] = (own.T if band.is_transposed else own).reshape(band.block_shape)


def layouts_of(term: SmoothTerm, product: Step) -> tuple[list[Layout], float] | None:
    """Those of both factors, and the number that multiplies their product. No unknown may appear twice."""
    layouts, number = [], 1.0
    for side, affine in enumerate(map(term.maps.get, product.operands)):
        if not (found := affine and _layout(affine, is_flipped=side == 0)):
            return None
        layouts.append(found[0])
        number *= found[1]
    blocks = [band.block for layout in layouts for band in layout.bands]
    return (layouts, number) if len(set(blocks)) == len(blocks) else None


def _layout(affine: Affine, is_flipped: bool) -> tuple[Layout, float] | None:
    found = [_band(i, operator, is_flipped) for i, operator in affine.parts.items()]
    bands = sorted((band for band in found if band), key=lambda band: band.rows.start)
    if not bands or len(bands) < len(found):
        return None
    offset = spread(affine.offset, affine.shape)
    offset, end = offset.T if is_flipped else offset, 0
    for band in bands:
        if band.rows.start < end or (not is_number(affine.offset, 0) and offset[band.rows].any()):
            return None
        end = band.rows.stop
    number = float(np.ravel(bands[0].gain)[0])
    bands = [band._replace(gain=band.gain / number) for band in bands]
    return Layout(offset.shape, bands, 0.0 if is_number(affine.offset, 0) else offset / number), number


def _band(block: int, operator: Operator, is_flipped: bool) -> Band | None:
    (number, rest), shape = split_number(operator), operator.in_shape
    rank, width = operator.out_shape[::-1] if is_flipped else operator.out_shape
    if isinstance(rest, Transpose) or is_number(rest.diagonal, 1):
        is_transposed = is_flipped != isinstance(rest, Transpose)
        return Band(block, shape, slice(0, rank), is_transposed, number) if number else None
    if operator.in_size == 1 < width:
        image = spread(operator.apply(np.ones(shape)), operator.out_shape)
        image = image.T if is_flipped else image
        (filled,) = np.nonzero(image.any(axis=1))
        if filled.size != 1 or np.ptp(image[row := int(filled[0])]):
            return None
        return Band(block, shape, slice(row, row + 1), gain=float(image[row, 0]), copies=width)
    if not operator.sparse or operator.in_size % width or len(shape) > 2:
        return None
    matrix = operator.matrix().tocsc()  # type: ignore[union-attr]
    if np.any(np.diff(matrix.indptr) != 1) or not matrix.data.all():
        return None
    places = matrix.indices % rank * width + matrix.indices // rank if is_flipped else matrix.indices
    first = int(places[0]) // width
    rows = slice(first, first + places.size // width)
    for band in (Band(block, shape, rows), Band(block, shape, rows, is_transposed=True)):
        if np.array_equal(band.laid(places.reshape(shape)).ravel(), first * width + np.arange(places.size)):
            gain = collapse(band.laid(matrix.data.reshape(shape)))
            return band._replace(gain=np.ascontiguousarray(gain) if varies(gain) else gain)
    return None
