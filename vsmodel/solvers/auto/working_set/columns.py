"""The columns of the smooth terms that belong to a growing set of entries."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, Numbers, Sparse, dense, highest, nonzeros, varies
from vsmodel.operators.algebra import Chain, Scale
from vsmodel.operators.base import Operator, scale_rows
from vsmodel.operators.selection import Broadcast
from vsmodel.problem.problem import Problem

# Gram matrices are kept in single precision from this many entries of data on, if its scale is within this
# factor of one.
SINGLE_FROM, SINGLE_RANGE = 1e6, 1e12


class _DenseColumns:
    """One term's columns, each stored as a row, in double precision and perhaps in single too."""

    def __init__(self, length: int, precision: type) -> None:
        self.stores: dict[type, Array] = {
            kind: np.empty((0, length), kind) for kind in (np.float64, precision)
        }
        self.count = 0

    @property
    def matrix(self) -> Array:
        return self.stores[np.float64][: self.count].T

    def append(self, columns: DenseOrSparse | None, count: int) -> None:
        new = slice(self.count, self.count + count)
        rows = 0.0 if columns is None else dense(columns).T
        for kind, store in self.stores.items():
            if new.stop > len(store):
                self.stores[kind] = np.empty((2 * new.stop, store.shape[1]), kind)
                self.stores[kind][: self.count] = store[: self.count]
            self.stores[kind][new] = rows
            rows = self.stores[kind][new]
        self.count += count

    def rearrange(self, holes: Array, fillers: Array, count: int) -> None:
        for store in self.stores.values():
            store[holes] = store[fillers]
        self.count = count

    def products(self, weights: Numbers, first: int, precision: type) -> Array:
        """The rows of BᵀWB from `first` on."""
        rows = self.stores[precision][: self.count]
        if varies(weights):
            rows, weights = rows * np.sqrt(np.ravel(weights)).astype(precision), 1.0
        products = rows[first:] @ rows.T
        return products if weights == 1 else float(weights) * products


class _SparseColumns:
    def __init__(self, length: int) -> None:
        import scipy.sparse as sp

        self.matrix = sp.csc_array((length, 0))

    def append(self, columns: DenseOrSparse | None, count: int) -> None:
        import scipy.sparse as sp

        self.matrix = sp.hstack(
            [self.matrix, sp.csc_array((self.matrix.shape[0], count) if columns is None else columns)], "csc"
        )

    def rearrange(self, holes: Array, fillers: Array, count: int) -> None:
        order = np.arange(count)
        order[holes] = fillers
        self.matrix = self.matrix[:, order]

    def products(self, weights: Numbers, first: int, precision: type) -> Array:
        weighted = scale_rows(np.ravel(weights) if varies(weights) else weights, self.matrix[:, first:])
        return (weighted.T @ self.matrix).toarray()


class WorkingSet:
    """Keeps the columns that it has fetched, so the big matrix is read once per column."""

    def __init__(self, problem: Problem) -> None:
        self.index = np.zeros(0, np.intp)
        self.outside = np.ones(problem.size, bool)
        self.columns: dict[int, _DenseColumns | _SparseColumns] = {}
        mixing = {k: t.affine for k, t in enumerate(problem.smooth) if t.affine and not t.is_entrywise}
        operators = [operator for affine in mixing.values() for operator in affine.parts.values()]
        self.entries = sum(operator.entries for operator in operators)
        # Single precision halves the cost of the Gram matrix and its sweeps. Gradients stay in double,
        # so each round corrects the last one's rounding.
        weights = [problem.smooth[k].weight for k in mixing]
        large = sum(operator.entries for operator in operators if not operator.sparse) >= SINGLE_FROM
        moderate = large and all(
            1 / SINGLE_RANGE < highest(s) < SINGLE_RANGE
            for s in (*weights, *(op.column_squares for op in operators))
        )
        self.precision: type = np.float32 if moderate else np.float64
        for k, affine in mixing.items():
            sparse = all(operator.sparse for operator in affine.parts.values())
            self.columns[k] = (
                _SparseColumns(affine.size) if sparse else _DenseColumns(affine.size, self.precision)
            )
        self.is_sparse = all(isinstance(columns, _SparseColumns) for columns in self.columns.values())
        self.signature = _signature(problem)
        self._gram, self._gram_size = np.zeros((0, 0)), 0

    def serves(self, problem: Problem) -> bool:
        """Whether the problem has the same columns, as when only a penalty's parameter changed."""
        other = _signature(problem)
        same = (
            a is b or (isinstance(a, float | tuple) and isinstance(b, float | tuple) and a == b)
            for a, b in zip(self.signature, other, strict=False)
        )
        return len(other) == len(self.signature) and all(same)

    def add(self, problem: Problem, entries: Array) -> None:
        entries = np.sort(entries)
        for i, block in enumerate(problem.blocks):
            own = (
                entries[slice(*entries.searchsorted([block.place.start, block.place.stop]))]
                - block.place.start
            )
            for k, columns in self.columns.items() if own.size else ():
                operator = problem.smooth[k].affine.parts.get(i)  # type: ignore[union-attr]
                columns.append(operator.columns(own) if operator else None, own.size)
        self.index = np.concatenate([self.index, entries])
        self.outside[entries] = False

    def keep(self, kept: Array) -> None:
        """Shrinks the set to where `kept` is true. The last entries fill the holes, so little is copied."""
        size, count = kept.size, nonzeros(kept)
        holes, fillers = np.flatnonzero(~kept[:count]), count + np.flatnonzero(kept[count:])
        self.outside[self.index[~kept]] = True
        self.index[holes] = self.index[fillers]
        self.index = self.index[:count]
        for columns in self.columns.values():
            columns.rearrange(holes, fillers, count)
        if self._gram_size == size:
            self._gram[holes, :size] = self._gram[fillers, :size]
            self._gram[:count, holes] = self._gram[:count, fillers]
        self._gram_size = count if self._gram_size == size else 0

    def use_double_precision(self) -> None:
        if self.precision is not np.float64:
            self.precision, self._gram, self._gram_size = np.float64, np.zeros((0, 0)), 0

    def arguments(self, problem: Problem, x: Array) -> list[Array]:
        """Each smooth term's affine map at x, which is zero outside the set."""
        found = []
        for k, term in enumerate(problem.smooth):
            assert term.affine is not None
            if k in self.columns:
                found.append(
                    (self.columns[k].matrix @ x[self.index]).reshape(term.affine.shape) + term.affine.offset
                )
            else:
                found.append(term.affine(problem.split(x)))
        return found

    def gram(self, curvatures: list[Numbers], reuse: bool) -> Array:
        """The sum of BᵀWB over the terms, in the top left corner of the array returned.

        With `reuse` the weights are those of the last call, so only the new columns' products are formed.
        """
        size, done = self.index.size, self._gram_size if reuse else 0
        if size > len(self._gram):
            self._gram, old = (
                np.empty((min(size + size // 2, self.outside.size),) * 2, self.precision),
                self._gram,
            )
            self._gram[:done, :done] = old[:done, :done]
        if size > done:
            first, *rest = (
                columns.products(curvatures[k], done, self.precision) for k, columns in self.columns.items()
            )
            self._gram[done:size, :size] = fresh = sum(rest, first)
            self._gram[:done, done:size] = fresh[:, :done].T
        self._gram_size = size
        return self._gram

    def stacked(self) -> Sparse:
        """All terms' columns as one sparse matrix."""
        import scipy.sparse as sp

        matrices = [columns.matrix for columns in self.columns.values()]
        return matrices[0] if len(matrices) == 1 else sp.vstack(matrices, "csc")


def _signature(problem: Problem) -> list[object]:
    """What the columns and the Gram matrix depend on. Data counts by identity, numbers by value."""
    parts: list[object] = [tuple(block.shape for block in problem.blocks)]
    for term in problem.smooth:
        parts.append((term.is_entrywise, term.is_least_squares))
        if term.affine and not term.is_entrywise:
            parts.append(float(term.weight) if not varies(term.weight) else term.weight)
            for i, operator in term.affine.parts.items():
                parts += [
                    (i,),
                    *map(_identity, operator.factors if isinstance(operator, Chain) else [operator]),
                ]
    return parts


def _identity(operator: Operator) -> object:
    if isinstance(operator, Broadcast):
        return operator.in_shape, operator.out_shape
    return operator.diagonal if isinstance(operator, Scale) else operator
