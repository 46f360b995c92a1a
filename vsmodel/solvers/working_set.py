"""The columns of the smooth terms that belong to a growing set of entries."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, dense, varies
from vsmodel.operators.algebra import Chain, Scale
from vsmodel.operators.base import Operator, scale_rows
from vsmodel.operators.selection import Broadcast
from vsmodel.solvers.problem import Problem
from vsmodel.solvers.tape import SmoothTerm


def is_entrywise(term: SmoothTerm) -> bool:
    """Such a term, a ridge for one, only adds to the Hessian's diagonal."""
    only = term.affine.only_part() if term.affine else None
    return only is not None and only[1].diagonal is not None


class _DenseColumns:
    """One term's columns, each stored as a row."""

    def __init__(self, length: int) -> None:
        self.store, self.count = np.empty((0, length)), 0

    @property
    def matrix(self) -> Array:
        return self.store[: self.count].T

    def append(self, columns: Array | None, count: int) -> None:
        if self.count + count > len(self.store):
            self.store, old = np.empty((2 * (self.count + count), self.store.shape[1])), self.store
            self.store[: self.count] = old[: self.count]
        self.store[self.count : self.count + count] = 0.0 if columns is None else dense(columns).T
        self.count += count

    def keep(self, positions: Array) -> None:
        self.count = positions.size
        for new, old in enumerate(positions):
            self.store[new] = self.store[old]

    def products(self, weights: Array, first: int) -> Array:
        """The rows of BᵀWB from `first` on."""
        rows = self.store[: self.count]
        if varies(weights):
            rows, weights = rows * np.sqrt(np.ravel(weights)), 1.0
        products = rows[first:] @ rows.T
        return products if weights == 1 else weights * products


class _SparseColumns:
    def __init__(self, length: int) -> None:
        import scipy.sparse as sp

        self.matrix = sp.csc_array((length, 0))

    def append(self, columns: Array | None, count: int) -> None:
        import scipy.sparse as sp

        self.matrix = sp.hstack(
            [self.matrix, sp.csc_array((self.matrix.shape[0], count) if columns is None else columns)], "csc"
        )

    def keep(self, positions: Array) -> None:
        self.matrix = self.matrix[:, positions]

    def products(self, weights: Array, first: int) -> Array:
        weighted = scale_rows(np.ravel(weights) if varies(weights) else weights, self.matrix[:, first:])
        return (weighted.T @ self.matrix).toarray()


class WorkingSet:
    """Keeps the columns that it has fetched, so the big matrix is read once per column."""

    def __init__(self, problem: Problem) -> None:
        self.index = np.zeros(0, np.intp)
        self.outside = np.ones(problem.size, bool)
        self.columns: dict[int, _DenseColumns | _SparseColumns] = {}
        for k, term in enumerate(problem.smooth):
            if term.affine and not is_entrywise(term):
                sparse = all(operator.sparse for operator in term.affine.parts.values())
                self.columns[k] = (_SparseColumns if sparse else _DenseColumns)(term.affine.size)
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

    def keep(self, positions: Array) -> None:
        """Shrinks the set to the entries at these ascending positions of `index`."""
        self.outside[self.index] = True
        self.index = self.index[positions]
        self.outside[self.index] = False
        for columns in self.columns.values():
            columns.keep(positions)
        known = positions[positions < self._gram_size]
        self._gram[: known.size, : known.size] = self._gram[known].take(known, axis=1)
        self._gram_size = known.size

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

    def gram(self, curvatures: list[Array], reuse: bool) -> Array:
        """The sum of BᵀWB over the terms, in the top left corner of the array returned.

        With `reuse` the weights are those of the last call, so only the new columns' products are formed.
        """
        size, done = self.index.size, self._gram_size if reuse else 0
        if size > len(self._gram):
            self._gram, old = np.empty((min(size + size // 2, self.outside.size),) * 2), self._gram
            self._gram[:done, :done] = old[:done, :done]
        if size > done:
            first, *rest = (columns.products(curvatures[k], done) for k, columns in self.columns.items())
            self._gram[done:size, :size] = fresh = sum(rest, first)
            self._gram[:done, done:size] = fresh[:, :done].T
        self._gram_size = size
        return self._gram

    def stacked(self) -> Array:
        """All terms' columns as one sparse matrix."""
        import scipy.sparse as sp

        matrices = [columns.matrix for columns in self.columns.values()]
        return matrices[0] if len(matrices) == 1 else sp.vstack(matrices, "csc")


def _signature(problem: Problem) -> list[object]:
    """What the columns and the Gram matrix depend on. Data counts by identity, numbers by value."""
    parts: list[object] = [tuple(block.shape for block in problem.blocks)]
    for term in problem.smooth:
        parts.append((is_entrywise(term), term.is_quadratic))
        if term.affine and not is_entrywise(term):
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
