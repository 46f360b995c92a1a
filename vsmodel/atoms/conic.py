"""The words in which an atom gives its conic form: affine rows, cones, and costs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from vsmodel.arrays import Array, Numbers, varies


@dataclass(frozen=True)
class Rows:
    """A vector of affine expressions of a program's columns, as triplets.

    SciPy's sparse types would cost more per call than a small program takes to solve.
    """

    row: Array
    column: Array
    value: Array
    offset: Array

    # So that an array on the left defers to the methods below.
    __array_ufunc__ = None

    @staticmethod
    def nothing(size: int) -> Rows:
        return Rows(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0), np.zeros(size))

    @property
    def size(self) -> int:
        return self.offset.size

    def __add__(self, other: Rows | Numbers) -> Rows:
        if not isinstance(other, Rows):
            return Rows(self.row, self.column, self.value, self.offset + other)
        row, column, value = map(np.concatenate, zip(self.triplets, other.triplets, strict=True))
        return Rows(row, column, value, self.offset + other.offset)

    def __mul__(self, factor: Numbers) -> Rows:
        own = factor[self.row] if varies(factor) else factor
        return Rows(self.row, self.column, self.value * own, self.offset * factor)

    __rmul__ = __mul__

    def __neg__(self) -> Rows:
        return self * -1.0

    def __sub__(self, other: Rows | Numbers) -> Rows:
        return self + -other

    def __rsub__(self, other: Numbers) -> Rows:
        return -self + other

    @property
    def triplets(self) -> tuple[Array, Array, Array]:
        return self.row, self.column, self.value

    def where(self, kept: Array) -> Rows:
        own = kept[self.row]
        return Rows(
            (np.cumsum(kept) - 1)[self.row[own]], self.column[own], self.value[own], self.offset[kept]
        )

    def moved(self, positions: Array, size: int) -> Rows:
        """`size` rows, each the sum of those that `positions` sends to it."""
        return Rows(positions[self.row], self.column, self.value, np.bincount(positions, self.offset, size))

    def total(self) -> Rows:
        return self.moved(np.zeros(self.size, np.intp), 1)


@dataclass
class ConicProgram:
    """Minimises the sum of `costs` and of weighted squares of variables, with rows in cones."""

    columns: int = 0
    zero: list[Rows] = field(default_factory=list)
    nonnegative: list[Rows] = field(default_factory=list)
    # Rows, and the sizes of the consecutive second-order cones that they fall into.
    second_order: list[tuple[Rows, Array]] = field(default_factory=list)
    # A matrix's upper triangle by columns, with √2 times the entries off the diagonal; and its side.
    semidefinite: list[tuple[Rows, int]] = field(default_factory=list)
    # Rows in threes (x, y, z), and a: y exp(x / y) <= z where that is zero, and else |z| <= x^a y^(1 - a).
    triples: list[tuple[Rows, float]] = field(default_factory=list)
    costs: list[Rows] = field(default_factory=list)
    # Variables' columns, and their weights.
    squares: list[tuple[Array, Numbers]] = field(default_factory=list)

    def variables(self, size: int, shared: bool = False) -> Rows:
        """New columns: one for each row, or one that is `shared` by all."""
        rows = np.arange(size)
        columns = self.columns + rows * (not shared)
        self.columns += 1 if shared else size
        return Rows(rows, columns, np.ones(size), np.zeros(size))

    def above(self, pieces: Sequence[Rows], shared: bool = False) -> Rows:
        """Variables that are at least each of the pieces."""
        top = self.variables(pieces[0].size, shared)
        self.nonnegative += [top - piece for piece in pieces]
        return top

    def norms(self, z: Rows, groups: Array) -> Rows:
        """Variables that are at least the Euclidean norm of each group of z's rows."""
        sizes = np.bincount(groups) + 1
        top, order = self.variables(sizes.size), np.argsort(groups, kind="stable")
        positions = np.empty(z.size, np.intp)
        positions[order] = np.arange(z.size) + groups[order] + 1
        total = int(sizes.sum())
        self.second_order.append(
            (top.moved(np.cumsum(sizes) - sizes, total) + z.moved(positions, total), sizes)
        )
        return top

    def sums_of_squares(self, z: Rows, groups: Array, usual: Array) -> Rows:
        """Variables that are at least each group's sum of squares, which should be of the `usual` size."""
        top, size = self.variables(usual.size), z.size + usual.size
        legs = (2 * np.sqrt(usual)[groups] * z).moved(np.arange(z.size), size)
        legs += (top - usual).moved(np.arange(z.size, size), size)
        self.nonnegative.append(top + usual - self.norms(legs, np.append(groups, np.arange(usual.size))))
        return top

    def add_triples(self, x: Rows, y: Rows, z: Rows, exponent: float) -> None:
        first, second, third = (
            rows.moved(3 * np.arange(x.size) + k, 3 * x.size) for k, rows in enumerate((x, y, z))
        )
        self.triples.append((first + second + third, exponent))

    def exponentials(self, t: Rows) -> Rows:
        """Variables that are at least exp(t)."""
        top = self.variables(t.size)
        self.add_triples(t, Rows.nothing(t.size) + 1.0, top, 0.0)
        return top

    def relative_entropies(self, a: Rows, b: Rows) -> Rows:
        """Variables that are at least a log(a / b)."""
        top = self.variables(a.size)
        self.add_triples(-top, a, b, 0.0)
        return top

    @contextmanager
    def costs_apart(self) -> Iterator[tuple[list[Rows], list[tuple[Array, Numbers]]]]:
        """Gives the costs and squares that are added meanwhile, and keeps them out of the objective."""
        kept = self.costs, self.squares
        self.costs, self.squares = [], []
        yield self.costs, self.squares
        self.costs, self.squares = kept

    def add_cost(self, rows: Rows) -> None:
        """The rows must be of variables, not of arguments."""
        self.costs.append(rows)

    def add_squares(self, weight: Numbers, z: Rows) -> Rows:
        """Returns variables that equal z."""
        copy = self.variables(z.size)
        self.zero.append(copy - z)
        self.squares.append((copy.column, weight))
        return copy
