"""Sums and their relatives."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.analysis import arithmetic, folding, matrices, moments, pairing, pairs
from vsmodel.analysis.functions.penalties import norms
from vsmodel.analysis.functions.table import function
from vsmodel.analysis.graph import Constant, Node
from vsmodel.arrays import Array, DenseOrSparse, Sparse, is_sparse, rms, show_shape, spread
from vsmodel.errors import fault
from vsmodel.operators.base import Operator

GROUP = "Reductions"
# A covariance matrix computed in single precision is Hermitian to this share of its largest entry.
HERMITIAN_ROUNDING = 1e-6


@function(GROUP, "sum(z, axis)", "the sum; `axis` is optional", "z axis?", kind="linear")
def total(z: Node, axis: Node | None) -> Node:
    return arithmetic.total(z, folding.axes(axis, z.shape))


@function(GROUP, "mean(z, axis)", "the mean; `axis` is optional", "z axis?", kind="linear", is_statistic=True)
def mean(z: Node, axis: Node | None) -> Node:
    summed = total(z, axis)
    count = Constant(z.size // summed.size)
    count.name = str(z.size // summed.size)
    average = arithmetic.divide(summed, count)
    if not axis or z.is_complex:
        return average
    if isinstance(z, Constant) and isinstance(z.value, np.ndarray) and isinstance(average, Constant):
        # The sum of equal numbers rounds, and centring them would leave noise for a divisor to magnify.
        axes = folding.axes(axis, z.shape)
        average.value = np.asarray(np.clip(average.array, z.value.min(axes), z.value.max(axes)))
    return average


@function(GROUP, "dot(a, b)", "the sum of a * b, for arrays of one shape", "a b", kind="linear in each")
def dot(a: Node, b: Node) -> Node:
    if a.shape != b.shape:
        message = f"`dot` needs equal shapes, not {show_shape(a.shape)} and {show_shape(b.shape)}"
        raise fault(message, "the matrix product is `@`")
    return arithmetic.total(arithmetic.multiply(a, b))


@function(
    GROUP,
    "logsumexp(z, axis)",
    "log(sum(exp(z))), without overflow; `axis` is optional",
    "z axis?",
    kind="smooth",
)
def logsumexp(z: Node, axis: Node | None) -> Node:
    axes = folding.axes(axis, z.shape)
    if isinstance(z, Constant):
        return folding.fold(lambda values: np.logaddexp.reduce(values, axes), z)
    return arithmetic.entrywise("log", arithmetic.total(arithmetic.entrywise("exp", z), axes)) if axes else z


@function(
    GROUP,
    "quad_form(x, P)",
    "x @ P @ x; for complex values, the real part of x.H @ P @ x",
    "x P",
    kind="smooth",
    mixes_neighbours=True,
    takes_complex=True,
)
def quad_form(x: Node, matrix: Node) -> Node:
    if len(x.shape) != 1 or matrix.shape != x.shape * 2:
        shapes = f"{show_shape(x.shape)} and {show_shape(matrix.shape)}"
        raise fault(f"`quad_form` needs a vector and a square matrix of its length, not {shapes}")
    if isinstance(matrix, Constant) and matrix.is_complex and not isinstance(matrix.value, Operator):
        values: Sparse = matrix.value
        if abs(values - values.conj().T).max() > HERMITIAN_ROUNDING * abs(values).max():
            raise fault(
                f"`{matrix.label}` is not Hermitian, so its form is not real", "write `real(x.H @ P @ x)`"
            )
    return pairs.part(pairing.product(pairing.product(pairs.conjugate(x), matrix), x), 0)


@function(
    GROUP,
    "std(z, axis)",
    "the standard deviation, with divisor n; `axis` is optional",
    "z axis?",
    kind="convex",
    is_statistic=True,
    takes_complex=True,
)
def std(z: Node, axis: Node | None) -> Node:
    axes = folding.axes(axis, z.shape)
    if isinstance(z, Constant) and not z.is_complex:
        return folding.fold(lambda values: _deviation(values, axes), z, keep_sparse=True)
    kept = tuple(1 if a in axes else size for a, size in enumerate(z.shape))
    centred = arithmetic.subtract(z, matrices.reshape(mean(z, axis), kept))
    return arithmetic.scale(
        math.sqrt(math.prod(kept) / z.size), norms(centred, axis, None, everything=not axis)
    )


def _deviation(values: DenseOrSparse, axes: tuple[int, ...]) -> Array:
    if isinstance(values, np.ndarray):
        # The mean of equal numbers may round, which would leave a spread that is only noise.
        return np.std(values, axis=axes) * (np.ptp(values, axis=axes) != 0)
    if len(axes) == 1:
        return moments.column_moments(values.T if axes[0] else values)[1]
    centres, spreads = moments.column_moments(values)
    return np.hypot(rms(spreads), _deviation(centres, (0,)))


def _column_statistics(data: Constant) -> tuple[Constant, ...]:
    if "statistics" not in data.derived:
        is_ready = not isinstance(data.value, Operator) and data.finite
        values: Sparse = data.value if is_ready else folding.values(data)
        if not data.finite and np.isinf(data.stored).any():
            data.require_finite()
        with np.errstate(all="ignore"):
            data.derived["statistics"] = tuple(map(Constant, moments.column_moments(values)))
    return data.derived["statistics"]


@function(
    "Entrywise",
    "standardize(X), standardize(new, centre, scale)",
    "each column less its mean, over its `std`; or with that centre and scale. A column that is constant up "
    "to rounding becomes zero, gaps stay gaps, and a sparse matrix is not filled in",
    "X centre? scale?",
    kind="of data",
    takes_gaps=True,
    estimate=_column_statistics,
)
def standardize(z: Node, centre: Node | None, scale: Node | None) -> Node:
    if not z.shape:
        raise fault("`standardize` needs a vector or a matrix, not a scalar")
    if centre and scale:
        return _standardized(z, centre, scale)
    if centre or scale:
        raise fault("give `standardize` both `centre` and `scale`, or neither")
    if not isinstance(z, Constant):
        raise fault("`standardize` estimates from data, and this depends on an unknown")
    if "standardized" not in z.derived:
        z.derived["standardized"] = _standardized(z, *_column_statistics(z))
    return z.derived["standardized"]


def _standardized(z: Node, *statistics: Node) -> Node:
    if any(arithmetic.common_shape(z.shape[1:], node.shape) != z.shape[1:] for node in statistics):
        raise fault(
            f"`centre` and `scale` must be one number, or one for each column of {show_shape(z.shape)}"
        )
    centre, scale = (spread(folding.constant_values(node, "a statistic"), z.shape[1:]) for node in statistics)
    factor = moments.inverse_scale(centre, scale)
    if not isinstance(z, Constant):
        return arithmetic.scale(factor, arithmetic.subtract(z, Constant(centre)))
    if is_sparse(z.value) and z.finite:
        return Constant(moments.standardized_sparse(z.value, centre, factor, f"standardize({z.label})"))
    centred = np.subtract(folding.values(z), centre)
    result = Constant(np.multiply(centred, factor, out=centred))
    result.blame = None if z.finite else z
    return result
