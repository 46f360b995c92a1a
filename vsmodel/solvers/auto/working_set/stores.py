"""Ways to hold one term's columns for a working set. Arrays have a row for each task, or no such axis."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, Numbers, average, dense, varies
from vsmodel.operators.base import scale_rows
from vsmodel.problem.design import Columns

# A sample has this many rows for each column, which gives the Gram matrix to about a tenth. It must show this
# share of each column's squared length.
SAMPLED_ROWS, LEAST_SEEN = 200, 0.6
# Growing means copying, and untouched memory costs nothing, so room for this many entries may be set aside.
MOST_RESERVED = 2e7


class Store:
    # Rows by lines.
    matrix: DenseOrSparse

    def expect(self, count: int) -> None:
        """A hint that it may come to hold so many columns."""

    def append(self, columns: DenseOrSparse | None, count: int) -> None:
        """None stands for columns of zeros."""

    def rearrange(self, order: Array) -> None:
        """Keeps the columns at these places. Only those beyond the new end move."""
        raise NotImplementedError

    def products(self, weights: Numbers, first: int, last: int, precision: type) -> Array:
        """The rows of BᵀWB from `first` to before `last`, as far as that column."""
        raise NotImplementedError

    def root(self, weights: Numbers, precision: type) -> Array:
        """Bᵀ times the root of W."""
        return np.multiply(dense(self.matrix).T, np.sqrt(weights), dtype=precision, order="C")

    def images(self, x: Array) -> Array:
        """The columns times each row of x."""
        return x @ self.matrix.T

    def sums(self, weights: Array, first: int = 0) -> Array:
        """Each row of `weights` times the columns from `first` on."""
        return weights @ (self.matrix[:, first:] if first else self.matrix)

    def sample(self, is_wanted: bool) -> bool:
        """Whether `products` from now on are estimates from some of the rows."""
        return False


class DenseStore(Store):
    """Each column as a row, in double precision and perhaps in single too."""

    def __init__(self, length: int, lines: int, precision: type) -> None:
        self.copies: dict[type, Array] = {
            kind: np.empty((0, length), kind) for kind in (np.float64, precision)
        }
        self.lines = lines
        self._resize(0)

    def _resize(self, count: int) -> None:
        self.count, self.matrix = count, self.copies[np.float64][:count].T

    def expect(self, count: int) -> None:
        room = min(count, int(MOST_RESERVED / len(self.matrix)), self.lines)
        if room > len(self.copies[np.float64]):
            self._grow(room)

    def _grow(self, room: int) -> None:
        for kind, copy in self.copies.items():
            self.copies[kind] = np.empty((room, copy.shape[1]), kind)
            self.copies[kind][: self.count] = copy[: self.count]
        self._resize(self.count)

    def append(self, columns: DenseOrSparse | None, count: int) -> None:
        new = slice(self.count, self.count + count)
        if new.stop > len(self.copies[np.float64]):
            self._grow(min(2 * new.stop, self.lines))
        rows = 0.0 if columns is None else dense(columns).T
        for copy in self.copies.values():
            copy[new] = rows
            rows = copy[new]
        self._resize(new.stop)

    def rearrange(self, order: Array) -> None:
        holes = np.flatnonzero(order >= order.size)
        for copy in self.copies.values():
            copy[holes] = copy[order[holes]]
        self._resize(order.size)

    def products(self, weights: Numbers, first: int, last: int, precision: type) -> Array:
        rows = self.copies[precision][:last]
        if not varies(weights):
            products = rows[first:] @ rows.T
            return products if weights == 1 else float(weights) * products
        if first or last < self.count:
            return (rows[first:] * weights.astype(precision)) @ rows.T
        # A matrix times its own transpose takes half the work.
        rows = self.root(weights, precision)
        return rows @ rows.T

    def root(self, weights: Numbers, precision: type) -> Array:
        return self.copies[precision][: self.count] * np.asarray(np.sqrt(weights), precision)


class SparseStore(Store):
    def __init__(self, length: int) -> None:
        import scipy.sparse as sp

        self.matrix = sp.csc_array((length, 0))

    def images(self, x: Array) -> Array:
        return (self.matrix @ x.T).T

    def append(self, columns: DenseOrSparse | None, count: int) -> None:
        import scipy.sparse as sp

        self.matrix = sp.hstack(
            [self.matrix, sp.csc_array((self.matrix.shape[0], count) if columns is None else columns)], "csc"
        )

    def rearrange(self, order: Array) -> None:
        self.matrix = self.matrix[:, order]

    def products(self, weights: Numbers, first: int, last: int, precision: type) -> Array:
        return dense(scale_rows(weights, self.matrix[:, first:last]).T @ self.matrix)[:, :last]


class StreamedStore(Store):
    """All columns, left where they are: copying a narrow matrix would cost more than all passes over it."""

    def __init__(self, columns: Columns) -> None:
        self.columns, self.stride = columns, 1

    def products(self, weights: Numbers, first: int, last: int, precision: type) -> Array:
        gram = self.columns.streamed_gram(weights, precision, stride=self.stride)
        if self.stride == 1:
            return gram
        # A sample may have missed the few rows that hold a column.
        if np.any(gram.diagonal() < LEAST_SEEN * average(weights) * self.columns.column_squares):
            return self.columns.streamed_gram(weights, precision)
        return gram

    def sums(self, weights: Array, first: int = 0) -> Array:
        return self.columns.adjoint(weights)[0][first:].reshape(*weights.shape[:-1], -1)

    def images(self, x: Array) -> Array:
        return self.columns.apply(x.ravel()).reshape(*x.shape[:-1], -1)

    def sample(self, is_wanted: bool) -> bool:
        self.stride = max(1, self.columns.rows // (SAMPLED_ROWS * self.columns.edges[-1])) if is_wanted else 1
        return self.stride > 1
