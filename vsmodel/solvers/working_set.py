"""The columns of the smooth terms that belong to a growing set of entries."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, dense, flat, is_sparse
from vsmodel.operators.algebra import Chain, Scale
from vsmodel.operators.base import Operator, scale_rows
from vsmodel.operators.selection import Broadcast
from vsmodel.solvers.problem import Problem
from vsmodel.solvers.tape import SmoothTerm


def is_entrywise(term: SmoothTerm) -> bool:
    """Such a term, a ridge for one, only adds to the Hessian's diagonal."""
    only = term.affine.only_part() if term.affine else None
    return only is not None and only[1].diagonal is not None


class WorkingSet:
    """Holds each batch of columns as it was fetched, so the big matrix is read once per column."""

    def __init__(self, problem: Problem) -> None:
        self.index = np.zeros(0, np.intp)
        self.member = np.zeros(problem.size, bool)
        self.mixing = [k for k, term in enumerate(problem.smooth) if not is_entrywise(term)]
        self.batches: dict[int, list[Array]] = {k: [] for k in self.mixing}
        self.ends = [0]
        self.signature = _signature(problem)
        self._gram, self._gram_batches = np.zeros((0, 0)), 0

    def serves(self, problem: Problem) -> bool:
        """Whether the problem has the same columns, as when only a penalty's parameter changed."""
        other = _signature(problem)
        same = (
            a is b or (isinstance(a, float | tuple) and a == b)
            for a, b in zip(self.signature, other, strict=False)
        )
        return len(other) == len(self.signature) and all(same)

    @property
    def is_sparse(self) -> bool:
        return any(is_sparse(batch) for batches in self.batches.values() for batch in batches)

    def add(self, problem: Problem, entries: Array) -> None:
        entries = np.sort(entries)
        for i, block in enumerate(problem.blocks):
            own = entries[(entries >= block.place.start) & (entries < block.place.stop)]
            if not own.size:
                continue
            for k in self.mixing:
                affine = problem.smooth[k].affine
                assert affine is not None
                self.batches[k].append(
                    affine.parts[i].columns(own - block.place.start) if i in affine.parts else None
                )
            self.index = np.concatenate([self.index, own])
            self.ends.append(self.index.size)
        self.member[entries] = True

    def _placed(self, k: int) -> list[tuple[slice, Array]]:
        spans = map(slice, self.ends, self.ends[1:])
        return [
            (span, batch) for span, batch in zip(spans, self.batches[k], strict=True) if batch is not None
        ]

    def arguments(self, problem: Problem, x: Array) -> list[Array]:
        """Each smooth term's affine map at x, which is zero outside the set."""
        found, inside = [], x[self.index]
        for k, term in enumerate(problem.smooth):
            assert term.affine is not None
            if k not in self.batches:
                found.append(term.affine(problem.split(x)))
                continue
            z = flat(term.affine.offset, term.affine.shape).copy()
            for span, batch in self._placed(k):
                z += batch @ inside[span]
            found.append(z.reshape(term.affine.shape))
        return found

    def gram(self, curvatures: list[Array], reuse: bool) -> Array:
        """The sum of BᵀWB over the mixing terms, in the top left corner of the array returned.

        With `reuse` the weights are those of the last call, so only the new columns' products are formed.
        """
        size, done = self.index.size, self.ends[self._gram_batches] if reuse else 0
        if size > len(self._gram):
            grown = np.empty((min(2 * size + 32, self.member.size),) * 2)
            grown[:done, :done] = self._gram[:done, :done]
            self._gram = grown
        gram = self._gram
        gram[done:size, :size] = 0.0
        for k in self.mixing:
            weights, placed = curvatures[k], self._placed(k)
            if np.ndim(weights):
                placed = [(span, scale_rows(np.sqrt(np.ravel(weights)), batch)) for span, batch in placed]
            for number, (rows, batch) in enumerate(placed):
                for columns, other in placed[: number + 1] if rows.start >= done else ():
                    product = dense(batch.T @ other)
                    gram[rows, columns] += product if np.ndim(weights) else weights * product
        for first, last in zip(self.ends, self.ends[1:], strict=False):
            if first >= done:
                gram[:first, first:last] = gram[first:last, :first].T
        self._gram_batches = len(self.ends) - 1
        return gram

    def stacked(self, problem: Problem) -> Array:
        """All mixing terms' columns as one sparse matrix."""
        import scipy.sparse as sp

        rows = []
        for k in self.mixing:
            affine = problem.smooth[k].affine
            assert affine is not None
            shapes = [(affine.size, width) for width in np.diff(self.ends)]
            pieces = [
                sp.csc_array(shape if b is None else b)
                for b, shape in zip(self.batches[k], shapes, strict=True)
            ]
            rows.append(sp.hstack(pieces, "csc"))
        return rows[0] if len(rows) == 1 else sp.vstack(rows, "csc")


def _signature(problem: Problem) -> list[object]:
    """What the columns and the Gram matrix depend on. Data counts by identity, numbers by value."""
    parts: list[object] = [tuple(block.shape for block in problem.blocks)]
    for term in problem.smooth:
        parts.append((is_entrywise(term), term.is_quadratic))
        if term.affine and not is_entrywise(term):
            parts.append(float(term.weight) if np.ndim(term.weight) == 0 else term.weight)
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
