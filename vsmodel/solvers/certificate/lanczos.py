"""The direction of least curvature that a few Lanczos steps find."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, inner, varies
from vsmodel.solvers.certificate import tolerances

# The most entries of a basis that is stored.
LARGEST_BASIS = 5e5
# The steps that bring the lowest Ritz value this near its last are enough for its vector.
CONVERGED = 1e-5
# A random start gives an eigenvector less than this share of its usual weight once in 125 times.
LEAST_WEIGHT = 1e-4


class _Step(NamedTuple):
    """A basis vector, with its entry on the tridiagonal matrix's diagonal and the one beside that."""

    vector: Array
    own: float
    coupling: float


class Pencil(NamedTuple):
    """A Hessian and the inverse of its preconditioner, which is None if the Hessian is scaled already."""

    product: Callable[[Array], Array]
    precondition: Callable[[Array], Array] | None
    # Takes noise to a first residual that is even in the preconditioner's own measure.
    start: Callable[[Array], Array]
    # Takes a sum of basis vectors to a move of x.
    direction: Callable[[Array], Array] = lambda vector: vector
    # The share of the largest Ritz value below which rounding in the products hides a sign.
    error: float = 0.0

    @staticmethod
    def preconditioned(product: Callable[[Array], Array], precondition: Callable[[Array], Array]) -> Pencil:
        def start(noise: Array) -> Array:
            # A product removes the units.
            return noise / (np.sqrt(np.abs(precondition(noise) / noise)) + tolerances.TINY)

        return Pencil(product, precondition, start)


def bends_down(pencil: Pencil, size: int, expired: Callable[[], bool], harmless: float) -> bool:
    """Whether a Ritz value is negative, or none was found. Curvature above -`harmless` need not be seen."""
    matrix = _tridiagonal(_lanczos(pencil, size, expired), size, harmless, pencil.error)
    return not matrix.size or _is_negative(matrix, pencil.error)


def lowest_direction(
    pencil: Pencil, size: int, expired: Callable[[], bool], harmless: float = 0.0
) -> list[Array]:
    """The lowest Ritz vector, if it is flat or bends down.

    A large basis is not stored, so Lanczos runs twice, which only a direction that bends down is worth.
    """
    if size * tolerances.LANCZOS_STEPS <= LARGEST_BASIS:
        stored = list(_lanczos(pencil, size, expired))
        matrix, error = _tridiagonal(stored, size, 0.0, 0.0), -tolerances.NEGLIGIBLE
    else:
        stored, error = [], pencil.error
        matrix = _tridiagonal(_lanczos(pencil, size, expired), size, harmless, error)
    if not _is_negative(matrix, error):
        return []
    least = np.linalg.eigvalsh(matrix)[0]
    # Once a Ritz value has converged, rounding makes copies of it, whose vectors may cancel.
    for steps in range(1, len(matrix) + 1):
        values, vectors = np.linalg.eigh(matrix[:steps, :steps])
        if values[0] - least <= CONVERGED * abs(least):
            break
    pairs = zip(vectors[:, 0], stored or _lanczos(pencil, size, expired), strict=False)
    total = sum(weight * step.vector for weight, step in pairs)
    # The time limit may have left no second run.
    return [pencil.direction(total)] if varies(total) else []


def _is_negative(matrix: Array, error: float) -> bool:
    """Whether the least eigenvalue is no more than -`error` times the largest."""
    values = np.linalg.eigvalsh(matrix)
    return bool(values.size and values[0] <= -error * abs(values[-1]))


def _tridiagonal(steps: Iterable[_Step], size: int, harmless: float, error: float) -> Array:
    """Its lower half. It ends early once an eigenvalue below -`harmless` could hardly have stayed hidden.

    The start's weight on all such is at most one over the sum of the Lanczos polynomials' squares there, by
    the inequality of Chebyshev, Markov and Stieltjes.
    """
    matrix, count = np.zeros((tolerances.LANCZOS_STEPS + 1,) * 2), 0
    earlier, polynomial, squares = 0.0, 1.0, 1.0
    for count, (_, own, coupling) in enumerate(steps, 1):
        matrix[count - 1 : count + 1, count - 1] = own, coupling
        if not (harmless and coupling):
            continue
        # The first entry is the mean eigenvalue, which a loose preconditioner leaves far below one.
        edge = -harmless * min(abs(matrix[0, 0]), 1.0)
        recurrence = (edge - own) * polynomial - matrix[count - 1, count - 2] * earlier
        earlier, polynomial = polynomial, recurrence / coupling
        squares += polynomial * polynomial
        if squares * LEAST_WEIGHT > size and not _is_negative(matrix[:count, :count], error):
            break
    return matrix[:count, :count]


def _lanczos(pencil: Pencil, size: int, expired: Callable[[], bool]) -> Iterator[_Step]:
    precondition = pencil.precondition
    residual = pencil.start(np.random.default_rng(0).standard_normal(size))
    previous, vector = np.zeros_like(residual), precondition(residual) if precondition else residual
    coupling = math.sqrt(max(inner(residual, vector), 0.0))
    for _ in range(min(tolerances.LANCZOS_STEPS, size)):
        if not 0 < coupling < math.inf or expired():
            return
        residual = residual * (1 / coupling)
        basis = vector / coupling if precondition else residual
        image = pencil.product(basis)
        own = inner(basis, image)
        image -= own * residual
        image -= coupling * previous
        previous, residual, vector = residual, image, precondition(image) if precondition else image
        coupling = math.sqrt(max(inner(residual, vector), 0.0))
        if not math.isfinite(own + coupling):
            return
        yield _Step(basis, own, coupling)
        if coupling <= tolerances.VANISHING**2 * abs(own):
            return
