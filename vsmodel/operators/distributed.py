"""A row-chunked dask.array as an operator. Only a matrix that came from Dask makes this import it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from vsmodel import io
from vsmodel.arrays import Array, DenseOrSparse, add_up, dense
from vsmodel.errors import ModelError, fault
from vsmodel.limits import check_array_size
from vsmodel.muting import muted
from vsmodel.operators.base import Operator
from vsmodel.operators.matrix import Matrix

MOST_KEPT_ENTRIES = 25_000_000


def from_dask(array: Any, name: str) -> DenseOrSparse | RowBlocks:
    """A matrix stays where it is. Anything else, a one-column table included, is computed."""
    with _explained(name):
        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        if array.ndim != 2 or min(array.shape) <= 1:
            check_array_size(array.shape, f"`{name}`")
            return io.as_dataset(name, array.compute()).values
    import dask

    chunks = zip(array.rechunk({1: -1}).to_delayed().ravel(), array.chunks[0], strict=True)
    blocks = [(dask.delayed(_as_floats)(name, chunk), rows) for chunk, rows in chunks if rows]
    return RowBlocks(blocks, array.shape[1], name)


class RowBlocks(Operator):
    """A matrix whose blocks of rows stay on the workers. A pass over it is one task per block."""

    has_columns = True
    remote = holds_data = True
    column_squares: Array

    def __init__(self, blocks: Sequence[tuple[Any, int]], width: int, label: str) -> None:
        """Each block is a dask.delayed matrix, with its number of rows."""
        self.blocks, self.label = [block for block, _ in blocks], label
        ends = list(accumulate((int(rows) for _, rows in blocks), initial=0))
        self.places = [slice(*pair) for pair in pairwise(ends)]
        self.out_shape, self.in_shape = (ends[-1],), (int(width),)
        self.passes = 0
        # Columns fetched so far, and the last products: a method and its certificate ask for the same ones.
        self._kept: dict[int, Array] = {}
        self._last: dict[str, tuple[Array, Array]] = {}
        self._client = _current_client()
        if self._client is not None:
            with _explained(label):
                self.blocks = self._client.persist(self.blocks)
        self.column_squares = add_up(self._each(_column_squares))
        if not np.isfinite(self.column_squares).all():
            self._refuse_gaps()

    def _each(self, task: Callable[..., Any], arguments: Sequence[Any] | None = None) -> Sequence[Any]:
        """One pass. The answers come in the blocks' order, so that their sum always rounds alike."""
        import dask

        self.passes += 1
        extras = [()] * len(self.blocks) if arguments is None else [(a,) for a in arguments]
        call = dask.delayed(task, name=f"vsmodel-{self.passes}", pure=False)
        calls = [call(block, *extra) for block, extra in zip(self.blocks, extras, strict=True)]
        with _explained(self.label):
            return dask.compute(*calls, scheduler=self._client, optimize_graph=False)

    def _refuse_gaps(self) -> None:
        for place, found in zip(self.places, self._each(_first_gap), strict=True):
            if found:
                row, column, value = found
                kind = "NaN" if np.isnan(value) else "infinite"
                hint = "fill the gaps of a Dask matrix beforehand, for example with dask.array.nan_to_num"
                raise fault(f"`{self.label}` is {kind} at index [{place.start + row}, {column}]", hint)

    def _down(self, method: str, x: Array) -> Array:
        return np.concatenate(self._each(partial(_on_block, method), [x] * len(self.blocks)))

    def _up(self, method: str, y: Array) -> Array:
        return add_up(self._each(partial(_on_block, method), [y[place] for place in self.places]))

    def _remembered(self, product: Callable[[str, Array], Array], method: str, vector: Array) -> Array:
        last = self._last.get(method)
        if last is None or not np.array_equal(last[0], vector):
            last = self._last[method] = np.array(vector), product(method, np.array(vector))
        return last[1].copy()

    def apply(self, x: Array) -> Array:
        support, kept = np.flatnonzero(x if x.ndim == 1 else x.any(axis=1)).tolist(), self._kept
        if all(j in kept for j in support):
            image = np.zeros(self.out_shape + x.shape[1:])
            for j in support:
                image += np.multiply.outer(kept[j], x[j])
            return image
        return self._remembered(self._down, "apply", x)

    def adjoint(self, y: Array) -> Array:
        return self._remembered(self._up, "adjoint", y)

    def squared_apply(self, x: Array) -> Array:
        return self._remembered(self._down, "squared_apply", x)

    def squared_adjoint(self, y: Array) -> Array:
        # Sizes only set scales, so the mean weight will do, and it costs no pass.
        return np.multiply.outer(self.column_squares, np.mean(y, axis=0))

    def columns(self, index: Array) -> Array:
        wanted, kept = np.asarray(index).tolist(), dict(self._kept)
        if missing := [j for j in wanted if j not in kept]:
            check_array_size((self.out_size, len(wanted)), f"the block of active columns of `{self.label}`")
            kept.update(
                zip(missing, np.ascontiguousarray(self._down("columns", np.array(missing)).T), strict=True)
            )
            fits = len(kept) * self.out_size <= MOST_KEPT_ENTRIES
            self._kept = kept if fits else {j: kept[j] for j in wanted}
        return np.array([kept[j] for j in wanted]).reshape(len(wanted), self.out_size).T

    def bound_norm(self) -> float:
        return 1.01 * self._largest_gram_eigenvalue() ** 0.5

    def matrix(self) -> Array:
        raise fault(
            f"this method would factorise `{self.label}`, but a Dask matrix is never gathered",
            f"if it fits in memory, pass {self.label}.compute(); otherwise try the method auto or pg",
        )

    def rows(self, index: Array) -> RowBlocks:
        """The rows at these ascending positions, picked on the workers."""
        picks = [index[(index >= p.start) & (index < p.stop)] - p.start for p in self.places]
        blocks = [
            (block[pick], len(pick)) for block, pick in zip(self.blocks, picks, strict=True) if len(pick)
        ]
        return RowBlocks(blocks, self.in_size, self.label)


def _current_client() -> Any:
    distributed = sys.modules.get("distributed")
    try:
        return distributed and distributed.get_client()
    except ValueError:
        return None


@contextmanager
def _explained(name: str) -> Iterator[None]:
    """The chunks come from the user's code and machines, so anything may go wrong."""
    try:
        # A long vector is part of the graph by design.
        with muted(message="Sending large graph"):
            yield
    except ModelError:
        raise
    except Exception as error:
        raise fault(f"Dask could not compute `{name}`: {type(error).__name__}: {error}") from error


def _as_floats(name: str, chunk: Any) -> DenseOrSparse:
    return io.as_dataset(name, chunk).values


def _on_block(method: str, block: DenseOrSparse, argument: Array) -> Array:
    return dense(getattr(Matrix(block), method)(argument))


def _column_squares(block: DenseOrSparse) -> Array:
    return Matrix(block).column_squares


def _first_gap(block: DenseOrSparse) -> tuple[int, int, float] | None:
    if not isinstance(block, np.ndarray):
        entries = block.tocoo()
        bad = np.flatnonzero(~np.isfinite(entries.data))
        return (entries.row[bad[0]], entries.col[bad[0]], entries.data[bad[0]]) if bad.size else None
    row, column = divmod(int(np.argmin(np.isfinite(block))), block.shape[1])
    return None if np.isfinite(block[row, column]) else (row, column, block[row, column])
