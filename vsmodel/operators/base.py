"""What every linear operator provides."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import (
    Array,
    DenseOrSparse,
    Numbers,
    Shape,
    Sparse,
    add_up,
    dense,
    flat,
    spread,
    squared_modulus,
    varies,
)
from vsmodel.operators.stencil import NotAStencil, Stencil

EXACT_NORM_SIZE = 300
PROBES = 16
ROUGH_MARGIN = 1.05


class Slicewise(NamedTuple):
    """`gain` times the result of applying `factor` to each column of a matrix (`axis` 0), or to each row."""

    factor: Operator
    axis: int
    gain: Numbers = 1.0


class Pick(NamedTuple):
    """gain * x.flat[positions]. Where the gain is zero, the position may be any."""

    positions: Array
    gain: Numbers

    @staticmethod
    def every_entry(shape: Shape) -> Pick:
        size = math.prod(shape)
        return Pick(np.arange(size, dtype=np.int32 if size < 2**31 else np.intp).reshape(shape), 1.0)

    def moved(self, move: Callable[[Array], Array], factor: Numbers = 1.0) -> Pick:
        gain = move(spread(self.gain, self.positions.shape)) if varies(self.gain) else self.gain
        return Pick(move(self.positions), factor * gain)


class Operator:
    """A linear map between arrays. `apply` and `adjoint` may return a view of their input.

    A subclass needs only those two. The other members have general versions, to be overridden
    where the structure gives something cheaper.
    """

    in_shape: Shape
    out_shape: Shape
    # The entrywise factor, if that is all the operator does.
    diagonal: Numbers | None = None
    # Its data or subscript as typed in the model, if it has any.
    label = ""
    # Whether it is square and its adjoint is its inverse.
    orthogonal = False
    # Whether `matrix` comes back sparse.
    sparse = False
    # Whether `columns` costs much less than applying the operator once per column.
    has_columns = False
    # Whether it stands for data at hand, whose entries a model may ask for.
    has_entries = False
    # Whether `matrix` must not be called: the entries are on Dask workers, or too many to fill in.
    remote = False
    # Whether it multiplies by a matrix of the user's, whose pattern and conditioning may be anything.
    holds_data = False
    # Whether `row_block` works, at the cost of reading those rows.
    has_row_blocks = False
    # How many rows of data each of its rows stands for.
    folded_rows = 1.0
    # Whether each output entry is a multiple of one input entry, so that AᵀWA is diagonal.
    copies_entries = False
    # Whether its entries are complex. Solvers then meet it only inside a `ComplexMap`.
    is_complex = False
    # Whether `apply` and `adjoint` are right for complex arrays as they stand.
    takes_complex = False
    # Whether `after` and `before` are worth asking.
    fuses = False
    # The shapes of the arrays that a user's operator maps, if it declares any beside its flat ones.
    array_shapes: tuple[Shape, Shape] | None = None

    def apply(self, x: Array) -> Array:
        raise NotImplementedError

    def adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    @property
    def in_size(self) -> int:
        return math.prod(self.in_shape)

    @property
    def out_size(self) -> int:
        return math.prod(self.out_shape)

    @cached_property
    def norm(self) -> float:
        """An upper bound on the spectral norm."""
        return self.bound_norm()

    def bound_norm(self) -> float:
        if self.orthogonal:
            return 1.0
        if min(self.in_size, self.out_size) <= EXACT_NORM_SIZE and self.entries <= 1e7 and not self.remote:
            matrix = self.matrix()
            gram = matrix.T @ matrix if self.in_size <= self.out_size else matrix @ matrix.T
            return math.sqrt(max(np.linalg.eigvalsh(dense(gram))[-1], 0.0)) * (1 + 1e-12)
        # Lanczos approaches the norm from below, so its converged value gets a margin.
        return 1.01 * math.sqrt(self._largest_gram_eigenvalue())

    def rough_norm(self) -> float:
        """From a few Lanczos steps and a margin. They suffice where many singular values lie near the top."""
        return ROUGH_MARGIN * math.sqrt(self._largest_gram_eigenvalue(most=10))

    def _largest_gram_eigenvalue(self, most: int = 200) -> float:
        vector = np.random.default_rng(0).standard_normal(self.in_shape)
        vector /= np.linalg.norm(vector)
        previous, coupling, largest = 0.0 * vector, 0.0, 0.0
        diagonal: list[float] = []
        beside: list[float] = []
        gram = self.rough_gram(1.0)
        for count in range(1, most + 1):
            image = gram(vector) if gram else self.adjoint(self.apply(vector))
            diagonal.append(float(np.vdot(vector, image)))
            image = image - diagonal[-1] * vector - coupling * previous
            coupling = float(np.linalg.norm(image))
            exhausted = coupling <= 1e-12 * max(diagonal)
            if exhausted or count % 10 == 0:
                estimate = float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))[-1])
                if exhausted or estimate <= largest * (1 + 1e-4):
                    return max(estimate, 0.0)
                largest = estimate
            beside.append(coupling)
            previous, vector = vector, image / coupling
        return largest

    @property
    def entries(self) -> float:
        """About how many numbers `matrix` holds."""
        return float(self.in_size) * self.out_size

    @property
    def reads(self) -> float:
        """About how many numbers one product reads. A fast transform needs far fewer than its entries."""
        return self.entries

    def matrix(self) -> DenseOrSparse:
        """The operator on flattened arrays, as a dense or sparse matrix."""
        if self.in_size <= self.out_size:
            return self.columns(np.arange(self.in_size))
        return np.array([np.ravel(self.adjoint(_unit(i, self.out_shape))) for i in range(self.out_size)])

    def columns(self, index: Array) -> DenseOrSparse:
        """Some columns of `matrix`."""
        if self.sparse:
            return self._by_column[:, index]
        return np.array([np.ravel(self.apply(_unit(i, self.in_shape))) for i in index]).T

    def times(self, columns: DenseOrSparse, transposed: bool = False) -> DenseOrSparse:
        """`matrix`, or its transpose, times those columns."""
        if (factor := self.diagonal) is not None:
            return scale_rows(flat(factor, self.in_shape) if varies(factor) else factor, columns)
        return (self.matrix().T if transposed else self.matrix()) @ columns

    def row_block(self, span: slice) -> Array:
        """Some rows of `matrix`, dense and perhaps as a view."""
        raise NotImplementedError

    def slicewise(self, axis: int) -> Slicewise | None:
        """The operator as a map of slices, if its output is a matrix that it mixes along `axis` only."""
        return None

    def flattening(self) -> tuple[Operator, Array] | None:
        """An orthogonal transform of its output, and gains after that which even out its singular values."""
        return None

    def rough_adjoint(self, y: Array) -> tuple[Array, Numbers]:
        """Perhaps sooner than `adjoint`, and with a bound on each entry's error."""
        return self.adjoint(y), 0.0

    def rough_gram(self, weight: Numbers) -> Callable[[Array], Array] | None:
        """x -> Aᵀ weight A x, to single precision at least, if that is much quicker than its two products."""
        return None

    def after(self, first: Operator) -> Operator | None:
        """One operator for `first` and then this one, if that is quicker than the two."""
        return None

    def before(self, second: Operator) -> Operator | None:
        return None

    @cached_property
    def _by_column(self) -> Sparse:
        matrix: Sparse = self.matrix()
        return matrix.tocsc()

    def squared_apply(self, x: Array) -> Array:
        """The operator with squared entries, applied to x >= 0. It sets scales, so estimates will do."""
        if self.orthogonal:
            return spread(float(np.mean(x)), self.out_shape)
        return (
            add_up(squared_modulus(self.apply(np.sqrt(x) * signs)) for signs in _signs(self.in_shape))
            / PROBES
        )

    def squared_adjoint(self, y: Array) -> Array:
        """The diagonal of AᵀYA for the weights y >= 0, or an estimate."""
        if self.orthogonal:
            return spread(float(np.mean(y)), self.in_shape)
        return (
            add_up(squared_modulus(self.adjoint(np.sqrt(y) * signs)) for signs in _signs(self.out_shape))
            / PROBES
        )

    @cached_property
    def column_squares(self) -> Numbers:
        """Squared column norms, broadcastable to `in_shape`."""
        return self.squared_adjoint(spread(1.0, self.out_shape))

    def picks(self, source: Pick) -> list[Pick] | None:
        """The image of `source` as a sum of a few picks; None if it is no such sum."""
        return None

    @cached_property
    def column_norms(self) -> Numbers:
        return np.sqrt(self.column_squares)

    def gram_spectrum(self, basis: str) -> Numbers | None:
        """The eigenvalues of AᵀA in the "dct" or "fft" basis, or for a pair in the "complex fft" basis.
        None if that basis does not diagonalise it.
        """
        return 1.0 if self.orthogonal else None

    def stencil(self, x: Stencil) -> Stencil:
        """`apply` for an array that is written as a stencil, if the result is one too."""
        raise NotAStencil

    def adjoint_stencil(self, y: Stencil) -> Stencil:
        raise NotAStencil


def _unit(position: int, shape: Shape) -> Array:
    unit = np.zeros(shape)
    unit.flat[position] = 1.0
    return unit


def _signs(shape: Shape) -> Iterator[Array]:
    generator = np.random.default_rng(0)
    return (2.0 * generator.integers(2, size=shape) - 1 for _ in range(PROBES))


def along_axis(matrix: DenseOrSparse, shape: Shape, axis: int) -> Sparse:
    """The sparse matrix that applies `matrix` along one axis of a flattened array."""
    import scipy.sparse as sp

    before, after = sp.eye_array(math.prod(shape[:axis])), sp.eye_array(math.prod(shape[axis + 1 :]))
    return sp.csr_array(sp.kron(sp.kron(before, matrix, "csr"), after, "csr"))


def scale_rows(weights: Numbers, matrix: DenseOrSparse) -> DenseOrSparse:
    if not varies(weights):
        return matrix if weights == 1 else weights * matrix
    if isinstance(matrix, np.ndarray):
        return weights[:, None] * matrix
    rows = np.repeat(weights, np.diff(matrix.indptr)) if matrix.format == "csr" else None
    if rows is None and matrix.format != "csc":
        return matrix.multiply(weights[:, None]).asformat(matrix.format)
    entries = matrix.data * (weights[matrix.indices] if rows is None else rows)
    return type(matrix)((entries, matrix.indices, matrix.indptr), matrix.shape)


def diagonal_matrix(entries: Array) -> Sparse:
    import scipy.sparse as sp

    return sp.csr_array((entries, np.arange(entries.size), np.arange(entries.size + 1)), (entries.size,) * 2)
