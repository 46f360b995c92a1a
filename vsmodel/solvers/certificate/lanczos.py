"""The direction of least curvature that a few Lanczos steps find."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, inner
from vsmodel.solvers.certificate import tolerances

# The most entries of a basis that is stored.
LARGEST_BASIS = 5e5
# The steps that bring the lowest Ritz value this near its last are enough for its vector.
CONVERGED = 1e-5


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


def lowest_direction(pencil: Pencil, size: int, expired: Callable[[], bool]) -> list[Array]:
    """The lowest Ritz vector, if it is flat or bends down.

    A large basis is not stored, so Lanczos runs twice, which only a direction that bends down is worth.
    """
    diagonal, beside, basis = [], [], []
    for vector, own, coupling in _lanczos(pencil, size, expired):
        basis += [vector] if size * tolerances.LANCZOS_STEPS <= LARGEST_BASIS else []
        diagonal.append(own)
        beside.append(coupling)
    if not diagonal:
        return []
    matrix = np.diag(diagonal) + np.diag(beside[:-1], -1)
    least, most = np.linalg.eigvalsh(matrix)[[0, -1]]
    if least > (tolerances.NEGLIGIBLE if basis else -pencil.error) * abs(most):
        return []
    # Once a Ritz value has converged, rounding makes copies of it, whose vectors may cancel.
    for steps in range(1, len(matrix) + 1):
        values, vectors = np.linalg.eigh(matrix[:steps, :steps])
        if values[0] - least <= CONVERGED * abs(least):
            break
    total = np.zeros(vector.size)
    again = basis or (vector for vector, _, _ in _lanczos(pencil, size, expired))
    for weight, vector in zip(vectors[:, 0], again, strict=False):
        total += weight * vector
    return [pencil.direction(total)]


def _lanczos(pencil: Pencil, size: int, expired: Callable[[], bool]) -> Iterator[tuple[Array, float, float]]:
    """Each basis vector, with its entry on the tridiagonal matrix's diagonal and the one beside that."""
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
        yield basis, own, coupling
        if coupling <= tolerances.VANISHING**2 * abs(own):
            return
