"""Smooth terms as losses of a design matrix, whose columns can be fetched.

In `X @ W`, each column of W is a task, and a line is the entries that multiply one column of X: one for each
task. With a vector of unknowns there is one task, and each entry is a line.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from vsmodel.arrays import (
    Array,
    DenseOrSparse,
    Numbers,
    Shape,
    add_up,
    dense,
    flat,
    is_sparse,
    spread,
    varies,
)
from vsmodel.operators.algebra import Scale, chain
from vsmodel.operators.base import Operator, scale_rows
from vsmodel.problem.gram import gram_of
from vsmodel.problem.tape import SmoothTerm


def joined_column_squares(parts: dict[int, Operator], edges: Sequence[int]) -> Array:
    """Of operators side by side. Part i starts at `edges[i]`, and one that is missing is zero."""
    squares = np.zeros(edges[-1])
    for i, operator in parts.items():
        squares[edges[i] : edges[i + 1]] = flat(operator.column_squares, operator.in_shape)
    return squares


@dataclass(eq=False)
class Columns:
    """One term's map: gain * (the sum of `parts[i]` on each task of block i), with the rows along `axis`."""

    parts: dict[int, Operator]
    shape: Shape
    # The first line of each block, and the number of lines.
    edges: list[int]
    tasks: int = 1
    axis: int = 0
    gain: Numbers = 1.0

    def __post_init__(self) -> None:
        self.rows = next(iter(self.parts.values())).out_size
        self.is_sparse = all(operator.sparse for operator in self.parts.values())

    def by_task(self, values: Array) -> Array:
        """An array of the term's shape, with one row for each task."""
        if self.tasks == 1:
            return flat(values, self.shape)[None]
        return spread(values, self.shape) if self.axis else spread(values, self.shape).T

    def gained(self, values: Array, power: int = 1) -> Array:
        return values * self.gain**power if varies(self.gain) else values

    def shaped(self, images: Array) -> Array:
        """The map's value, from the products of the columns with each task."""
        return self.gained(images.reshape(self.shape) if self.tasks == 1 or self.axis else images.T)

    def row_weights(self, curvature: Numbers) -> Numbers:
        """A number, or the weights of the rows in each task's Hessian; only once if all tasks agree."""
        if not (varies(curvature) or varies(self.gain)):
            return curvature
        weights = self.by_task(self.gained(np.asarray(curvature), 2))
        return weights[:1] if self.tasks > 1 and (weights == weights[0]).all() else weights

    def pieces(self, lines: Array) -> Iterator[tuple[DenseOrSparse | None, int]]:
        """The columns of these ascending lines, block by block, and how many. None stands for zeros."""
        cuts = lines.searchsorted(self.edges).tolist()
        for i, (first, last) in enumerate(pairwise(cuts)):
            if last > first:
                own = lines[first:last] - self.edges[i]
                yield (self.parts[i].columns(own) if i in self.parts else None), last - first

    def at(self, lines: Array) -> DenseOrSparse:
        pieces = [np.zeros((self.rows, n)) if piece is None else piece for piece, n in self.pieces(lines)]
        if len(pieces) == 1 or not any(map(is_sparse, pieces)):
            return pieces[0] if len(pieces) == 1 else np.hstack(list(map(dense, pieces)))
        import scipy.sparse as sp

        return sp.hstack(list(map(sp.csc_array, pieces)), "csc")

    @cached_property
    def column_squares(self) -> Array:
        """Of each line."""
        return joined_column_squares(self.parts, self.edges)

    @cached_property
    def column_norms(self) -> Array:
        return np.sqrt(self.column_squares)

    def apply(self, x: Array) -> Array:
        """The columns times one task's entries."""
        pieces = ((op, x[self.edges[i] : self.edges[i + 1]]) for i, op in self.parts.items())
        return add_up(operator.apply(own.reshape(operator.in_shape)) for operator, own in pieces)

    def adjoint(self, y: Array, may_be_rough: bool = False) -> tuple[Array, Numbers]:
        """Their products with one task's slopes, and a bound on the error of each."""
        if len(self.edges) == 2:
            operator = self.parts[0]
            y = y.reshape(operator.out_shape)
            sums, error = operator.rough_adjoint(y) if may_be_rough else (operator.adjoint(y), 0.0)
            return sums.ravel(), error.ravel() if varies(error) else error
        sums, errors = np.zeros(self.edges[-1]), np.zeros(self.edges[-1] if may_be_rough else 0)
        for i, operator in self.parts.items():
            own, slopes = slice(self.edges[i], self.edges[i + 1]), y.reshape(operator.out_shape)
            if may_be_rough:
                sums[own], errors[own] = map(np.ravel, operator.rough_adjoint(slopes))
            else:
                sums[own] = np.ravel(operator.adjoint(slopes))
        return sums, errors if may_be_rough else 0.0

    @property
    def has_row_blocks(self) -> bool:
        return all(operator.has_row_blocks for operator in self.parts.values())

    def streamed_gram(
        self, weights: Numbers, precision: type, beside: Array | None = None, stride: int = 1
    ) -> Array:
        """BᵀWB for all columns and those `beside` them, from one reading of the rows and with no copy.

        With a `stride` it is an estimate, from every so many rows.
        """

        def pieces(span: slice) -> list[Array]:
            height = len(range(self.rows)[span])
            found = [
                self.parts[i].row_block(span) if i in self.parts else np.zeros((height, last - first))
                for i, (first, last) in enumerate(pairwise(self.edges))
            ]
            return found if beside is None else [*found, beside[span]]

        gram = gram_of(pieces, range(0, self.rows, stride), weights if varies(weights) else None, precision)
        return gram * (stride if varies(weights) else stride * weights)


@dataclass(eq=False)
class Design:
    # By their place among the smooth terms. The others are entrywise.
    terms: dict[int, Columns]
    lines: int
    # Whether a loss couples the entries of its image, so that `grams` is not its Hessian.
    is_coupled: bool
    tasks: int = 1
    # Each task's entry in each line, as a position in x. None for one task.
    positions: Array | None = None
    # The axis of each block along which its lines run.
    line_axes: tuple[int, ...] = ()

    def entries_of(self, lines: Array) -> Array:
        """Task by task."""
        return lines if self.positions is None else self.positions[:, lines].ravel()

    def any_in_line(self, marks: Array) -> Array:
        if self.positions is None:
            return marks
        blocks = zip(pairwise(next(iter(self.terms.values())).edges), self.line_axes, strict=True)
        found = np.zeros(self.lines, bool)
        for (first, last), axis in blocks:
            own = marks[first * self.tasks : last * self.tasks]
            places = np.flatnonzero(own)
            found[first + (places % (last - first) if axis else places // self.tasks)] = True
        return found

    @cached_property
    def has_row_blocks(self) -> bool:
        """Whether the data is dense and at most rescaled, which also makes its columns' norms exact."""
        return all(term.has_row_blocks for term in self.terms.values())

    @cached_property
    def entries(self) -> float:
        """How many numbers one pass over the columns reads."""
        return sum(operator.entries for term in self.terms.values() for operator in term.parts.values())

    def grams(self, curvatures: Sequence[Numbers], lines: Array) -> Array:
        """These terms' Hessian on the lines: a matrix for each task, or one that all share."""
        total = np.zeros((1, lines.size, lines.size))
        for k, term in self.terms.items():
            columns, weights = term.at(lines), term.row_weights(curvatures[k])
            each = weights if varies(weights) else [weights]
            total = total + np.array([dense(columns.T @ scale_rows(own, columns)) for own in each])
        return total


def design_of(smooth: Sequence[SmoothTerm], places: Sequence[slice]) -> Design | None:
    """`places` are those of the blocks in x."""
    if not all(term.image_map for term in smooth):
        return None
    maps = {k: term.maps[0] for k, term in enumerate(smooth) if not term.is_entrywise}
    is_coupled = not all(term.affine for term in smooth)
    edges = [0, *(place.stop for place in places)]
    if all(operator.has_columns for affine in maps.values() for operator in affine.parts.values()):
        return Design({k: Columns(m.parts, m.shape, edges) for k, m in maps.items()}, edges[-1], is_coupled)
    terms: dict[int, Columns] = {}
    axes: dict[int, int] = {}
    for k, affine in maps.items():
        found = (_by_slices(affine.parts, affine.shape, axis, edges) for axis in (0, 1))
        columns, own = next(filter(None, found), (None, axes))
        if columns is None or any(axes.setdefault(i, axis) != axis for i, axis in own.items()):
            return None
        terms[k] = columns
    tasks = columns.tasks if columns else 1
    if any(term.tasks != tasks for term in terms.values()):
        return None
    ranges = [np.arange(place.start, place.stop) for place in places]
    layouts = [r.reshape(tasks, -1) if axes.get(i) else r.reshape(-1, tasks).T for i, r in enumerate(ranges)]
    positions, line_axes = (
        np.hstack(layouts) if tasks > 1 else None,
        tuple(axes.get(i, 0) for i in range(len(places))),
    )
    return Design(terms, edges[-1] // tasks, is_coupled, tasks, positions, line_axes)


def _by_slices(
    parts: dict[int, Operator], shape: Shape, axis: int, edges: list[int]
) -> tuple[Columns, dict[int, int]] | None:
    """The map's columns if its rows run along `axis`, and the axis along which each block's lines do."""
    if len(shape) != 2 or any(edge % shape[1 - axis] for edge in edges):
        return None
    factors, axes, gains = {}, {}, []
    for i, operator in parts.items():
        form = operator.slicewise(axis)
        if form is None or not form.factor.has_columns:
            return None
        gains.append(flat(form.gain, shape) if varies(form.gain) else np.ones(1))
        # A sign or a number may have merged into one part's gain.
        largest = np.argmax(np.abs(gains[0]))
        number = gains[-1][largest] / gains[0][largest] if gains[-1].shape == gains[0].shape else np.nan
        if not np.array_equal(gains[-1], number * gains[0]):
            return None
        factors[i], axes[i] = chain(form.factor, Scale(number, form.factor.out_shape)), form.axis
    tasks, gain = shape[1 - axis], gains[0].reshape(shape) if gains[0].size > 1 else 1.0
    return Columns(factors, shape, [edge // tasks for edge in edges], tasks, axis, gain), axes
