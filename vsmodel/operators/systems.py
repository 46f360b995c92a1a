"""Exact solves with sums of AᵀA, wherever structure makes them cheap."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from vsmodel.arrays import (
    Array,
    DenseOrSparse,
    Numbers,
    Shape,
    Sparse,
    as_complex,
    as_pair,
    dense,
    flat,
    is_sparse,
    ratio,
    varies,
)
from vsmodel.operators.algebra import Scale, chain
from vsmodel.operators.base import Operator, diagonal_matrix, scale_rows

Solve = Callable[[Array], Array]
LARGEST_DENSE = 5000
LARGEST_SPARSE_ENTRIES = 2e6
# About a second.
MOST_SPARSE_OPERATIONS = 3e9
WIDEST_BAND = 64
# Each takes a dense column, and a solve with the rest.
MOST_HUBS = 32
# SuperLU's supernodes and panels only pay above this size.
LARGEST_WITHOUT_PANELS = 3000
# A singular covariance matrix, computed in floats, has eigenvalues about this far below zero.
SEMIDEFINITE_ROUNDING = 1e-11


def dividing_by(diagonal: Array) -> Solve:
    """Not an array's bound `__mul__`: NumPy takes its only reference for a temporary, and overwrites it."""
    return lambda right: (right.T / diagonal).T


def cholesky_factor(matrix: Array, least_pivot: Numbers = 0.0) -> Array | None:
    """None unless the matrix is positive definite, with pivots above that fraction of its diagonal."""
    # NumPy factorises, because SciPy's BLAS has a second pool of threads that would fight NumPy's.
    try:
        lower = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    return lower if (lower.diagonal() ** 2 > least_pivot * matrix.diagonal()).all() else None


def cholesky(matrix: Array, least_pivot: Numbers = 0.0) -> Solve | None:
    lower = cholesky_factor(matrix, least_pivot)
    if lower is None:
        return None
    from scipy.linalg.blas import dtrsv

    return lambda right: dtrsv(lower.T, dtrsv(lower.T, right, trans=1))


def sparse_cholesky(matrix: Sparse, least_pivot: float = 0.0) -> Solve | None:
    """The same for a sparse matrix, by an LU factorisation that keeps the diagonal pivots."""
    import scipy.sparse as sp
    from scipy.sparse.linalg import splu

    # It is symmetric, so its rows serve as its columns.
    stored = matrix if is_sparse(matrix) and matrix.format in ("csr", "csc") else sp.csr_array(matrix)
    size, rows = stored.shape[0], stored.indices
    if 0 < (hubs := _hubs(stored)).sum() <= MOST_HUBS:
        return _bordered_cholesky(stored, hubs, least_pivot)
    columns = np.repeat(np.arange(size), np.diff(stored.indptr))
    width = int(np.max(rows - columns, initial=0))
    if width <= WIDEST_BAND:
        lower = rows >= columns
        bands = np.bincount((columns * width + rows)[lower], stored.data[lower], size * (width + 1))
        return _banded_cholesky(bands.reshape(size, -1).T, least_pivot)
    panels = {"relax": 1, "panel_size": 1} if size <= LARGEST_WITHOUT_PANELS else {}
    by_column = stored if stored.format == "csc" else stored.T
    try:
        factors = splu(by_column, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}, **panels)
    except RuntimeError:
        return None
    pivots = factors.U.diagonal()[factors.perm_c]
    return factors.solve if np.all(pivots > least_pivot * np.abs(stored.diagonal())) else None


def _hubs(matrix: Sparse) -> Array:
    """The unknowns that meet very many others, as an intercept does. Eliminated last, they fill nothing."""
    return np.diff(matrix.indptr) > 10 * np.sqrt(matrix.shape[0])


def _bordered_cholesky(matrix: Sparse, hubs: Array, least_pivot: float) -> Solve | None:
    """By the hubs' Schur complement. With them in it, a minimum-degree ordering takes quadratic time."""
    others, last = np.flatnonzero(~hubs), np.flatnonzero(hubs)
    solve = sparse_cholesky(matrix[others][:, others], least_pivot)
    if solve is None:
        return None
    border, corner = (dense(matrix[last])[:, part] for part in (others, last))
    solved = solve(border.T)
    schur = corner - border @ solved
    lower = cholesky_factor(schur, ratio(least_pivot * corner.diagonal(), schur.diagonal()))
    if lower is None:
        return None

    def bordered(right: Array) -> Array:
        x = np.empty(right.shape)
        x[last] = np.linalg.solve(lower.T, np.linalg.solve(lower, right[last] - solved.T @ right[others]))
        x[others] = solve(right[others]) - solved @ x[last]
        return x

    return bordered


def _banded_cholesky(bands: Array, least_pivot: float) -> Solve | None:
    from scipy.linalg.lapack import dpbtrf, dpbtrs

    factor, failed = dpbtrf(bands, lower=True)
    if failed or not np.all(factor[0] ** 2 > least_pivot * bands[0]):
        return None
    return lambda right: dpbtrs(factor, right, lower=True)[0]


def factorisation_operations(matrix: Sparse) -> float:
    """A bound on those of a sparse factorisation, from its profile after Cuthill-McKee ordering.

    The matrix is symmetric, and has a whole diagonal.
    """
    import scipy.sparse as sp
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    matrix = sp.csr_array(matrix)
    local = ~_hubs(matrix)
    hubs, pattern = float(np.sum(~local)), matrix[local][:, local]
    if not pattern.nnz:
        return hubs**3 / 3
    position = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    starts = np.minimum(pattern.indptr[:-1], pattern.nnz - 1)
    reach = position - np.minimum.reduceat(position[pattern.indices], starts)
    return float(np.sum((reach + hubs) ** 2)) + hubs**3 / 3


def is_semidefinite(matrix: DenseOrSparse) -> bool:
    """Whether a symmetric matrix has no negative eigenvalue beyond rounding, once its diagonal is one."""
    diagonal = matrix.diagonal()
    if not np.all(diagonal >= 0):
        return False
    sums = abs(matrix).sum(axis=1)
    if np.all(sums <= 2 * diagonal * (1 + SEMIDEFINITE_ROUNDING / 2)):
        return True
    if np.any(sums[diagonal == 0]):
        return False
    shift = np.where(diagonal > 0, SEMIDEFINITE_ROUNDING * diagonal, 1.0)
    if isinstance(matrix, np.ndarray):
        return cholesky_factor(matrix + np.diag(shift)) is not None
    return sparse_cholesky(matrix + diagonal_matrix(shift)) is not None


def gram_solver(
    terms: Sequence[tuple[Numbers, Operator]], shape: Shape, largest: int = LARGEST_DENSE
) -> Solve | None:
    """Solves (sum of Aᵀ weight A) x = b for weights >= 0. None if no cheap factorisation applies."""
    diagonal: Numbers = 0.0
    mixing: list[tuple[Numbers, Operator]] = []
    for weight, operator in terms:
        gain = operator.gram_spectrum("") if not varies(weight) else None
        if gain is not None:
            diagonal = diagonal + weight * gain
        elif operator.diagonal is not None:
            diagonal = diagonal + weight * operator.diagonal**2
        else:
            mixing.append((weight, operator))
    if not mixing:
        return (lambda right: right / diagonal) if np.all(diagonal > 0) else None
    solve = _in_a_basis(diagonal, mixing) or _factorised(flat(diagonal, shape), mixing, largest)
    return solve if solve is None or len(shape) == 1 else lambda right: solve(right).reshape(shape)


def _in_a_basis(diagonal: Numbers, mixing: Sequence[tuple[Numbers, Operator]]) -> Solve | None:
    if varies(diagonal):
        return None
    # Weights on frequencies are part of the spectrum.
    mixing = [(1.0, chain(op, Scale(np.sqrt(w), op.out_shape))) if varies(w) else (w, op) for w, op in mixing]
    for basis in ("dct", "fft", "complex fft"):
        spectra = [found for _, operator in mixing if (found := operator.gram_spectrum(basis)) is not None]
        if len(spectra) < len(mixing):
            continue
        import scipy.fft

        total = diagonal + sum(
            weight * spectrum for (weight, _), spectrum in zip(mixing, spectra, strict=True)
        )
        if np.min(total) <= 1e-14 * np.max(total):
            return None
        if basis == "dct":
            return lambda b: scipy.fft.idctn(scipy.fft.dctn(b, norm="ortho") / total, norm="ortho")  # noqa: B023
        if basis == "complex fft":
            return lambda b: as_pair(scipy.fft.ifftn(scipy.fft.fftn(as_complex(b)) / total))  # noqa: B023
        half = np.atleast_1d(total)[..., : mixing[0][1].in_shape[-1] // 2 + 1]
        return lambda b: scipy.fft.irfftn(scipy.fft.rfftn(b) / half, b.shape)  # noqa: B023
    return None


def _factorised(diagonal: Array, mixing: Sequence[tuple[Numbers, Operator]], largest: int) -> Solve | None:
    size, rows = diagonal.size, sum(operator.out_size for _, operator in mixing)
    sparse = all(operator.sparse for _, operator in mixing)
    fill = sum(operator.entries**2 / operator.out_size for _, operator in mixing)
    wide = rows < size and rows <= largest and bool(np.all(diagonal > 0))
    affordable = all(not op.remote and (op.has_columns or op.entries <= 2e7) for _, op in mixing)
    if not (affordable and (wide or size <= largest or (sparse and fill <= LARGEST_SPARSE_ENTRIES))):
        return None
    roots = [
        scale_rows(np.sqrt(w if not varies(w) else flat(w, op.out_shape)), op.matrix()) for w, op in mixing
    ]
    gram = None
    if sparse and fill <= LARGEST_SPARSE_ENTRIES and size > 200:
        gram = sum((root.T @ root for root in roots), diagonal_matrix(np.array(diagonal, float)))
        # A mesh fills in little, but the pattern of data may be anything.
        holds_data = any(operator.holds_data for _, operator in mixing)
        gram = None if holds_data and factorisation_operations(gram) > MOST_SPARSE_OPERATIONS else gram
    if gram is not None:
        solve = sparse_cholesky(gram, 1e-13)
    elif wide and (len(roots) == 1 or not any(operator.sparse for _, operator in mixing)):
        solve = _woodbury(diagonal, roots[0] if len(roots) == 1 else np.vstack(roots))
    elif size <= largest:
        solve = cholesky(sum((dense(root.T @ root) for root in roots), np.diag(diagonal)), 1e-13)
    else:
        return None
    return solve and (lambda right: solve(right.ravel()))


def _woodbury(diagonal: Array, root: DenseOrSparse) -> Solve | None:
    """Factors the smaller Gram matrix."""
    inverse = ratio(1.0, diagonal)
    uniform = np.ptp(inverse) == 0
    gram = dense(inverse[0] * (root @ root.T) if uniform else root @ scale_rows(inverse, root.T))
    gram[np.diag_indices_from(gram)] += 1.0
    # For a small system one product beats two triangular solves, and is as accurate if it is well
    # conditioned.
    small = np.linalg.inv(gram).dot if len(gram) <= 500 and gram.trace() < 1e5 else cholesky(gram)
    if small is None:
        return None
    flipped = root.T

    def solve(right: Array) -> Array:
        scaled = inverse * right
        return scaled - inverse * (flipped @ small(root @ scaled))

    return solve


def conjugate_gradient(
    product: Solve, right: Array, precondition: Solve, accuracy: float, most: int, expired: Callable[[], bool]
) -> Array | None:
    """Solves product(x) = right from zero. None if it meets a direction that does not curve upwards."""
    x, residual = np.zeros_like(right), right
    direction = precondition(residual)
    size = first = float(np.vdot(residual, direction))
    for _ in range(most):
        if size <= accuracy**2 * first:
            break
        image = product(direction)
        curvature = float(np.vdot(direction, image))
        if not curvature > 0:
            return None
        x, residual = x + size / curvature * direction, residual - size / curvature * image
        preconditioned = precondition(residual)
        previous, size = size, float(np.vdot(residual, preconditioned))
        direction = preconditioned + size / previous * direction
        if expired():
            break
    return x if first >= 0 else None


def log_determinant(matrix: Array) -> tuple[float, Array]:
    """Of the symmetric part, and that part's inverse. Both are NaN unless it is positive definite."""
    symmetric = (matrix + matrix.T) / 2
    if (lower := cholesky_factor(symmetric)) is None:
        return np.nan, np.full(matrix.shape, np.nan)
    half = np.linalg.inv(lower)
    value, inverse = 2 * float(np.sum(np.log(lower.diagonal()))), half.T @ half
    return value, inverse
