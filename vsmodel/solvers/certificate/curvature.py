"""Tells a minimum from a saddle, a maximum or a plateau, where the gradient vanishes too.

Directions of negative or no curvature are found in the Hessian of a stiff augmented Lagrangian, which holds
the active constraints and zeros in place. Each is then followed, and only a real descent counts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from vsmodel.arrays import Array, inner, lowest, ratio
from vsmodel.problem.problem import Problem
from vsmodel.solvers.certificate import tolerances
from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.protocol import Iterate, Run
from vsmodel.solvers.steps.hessian import NewtonSystem
from vsmodel.solvers.steps.lagrangian import Lagrangian


def is_convex_as_a_whole(problem: Problem) -> bool:
    """Whether squared distances outweigh all that the penalties bend down."""
    if not (problem.is_weakly_convex and all(term.is_convex for term in problem.smooth)):
        return False
    bends = [block.direct.rho if block.direct else 0.0 for block in problem.blocks]
    for term in problem.composite:
        for i, operator in term.affine.parts.items() if term.function.rho else ():
            bends[i] += term.function.rho * len(term.affine.parts) * operator.norm**2
    return all(lowest(own) >= bend for own, bend in zip(problem.least_curvatures, bends, strict=True))


def probe(
    problem: Problem, lagrangian: Lagrangian, certificate: Certificate, run: Run, factored: bool
) -> tuple[Iterate | None, bool]:
    """A lower point if there is one, and whether the Hessian was shown to have no negative curvature.

    The Lagrangian is the problem's own, or that of its smooth stand-in on the present support.
    """
    x, allowed = lagrangian.x, certificate.allowance(run.tol)
    # Entries at zero get the size that the scales give them.
    sizes = np.where(np.abs(x) > tolerances.VANISHING**2 * lagrangian.sizes, np.abs(x), lagrangian.sizes)
    energy = max(certificate.energy, tolerances.VANISHING * certificate.gross_energy) or inner(
        lagrangian.metric, lagrangian.sizes**2
    )
    system = NewtonSystem(lagrangian, convexify=False, factored=factored, release_idle=True)
    if system.is_dense and x.size <= tolerances.LARGEST_EIGENPROBLEM:
        values, vectors = np.linalg.eigh(np.nan_to_num(system.matrix) * sizes * sizes[:, None])
        flat = tolerances.FLAT * energy + tolerances.ROUNDING * abs(values[-1])
        directions = list((vectors[:, values <= flat].T * sizes)[: tolerances.MOST_DIRECTIONS])
        # A plateau may be flat in one unknown alone, which the eigenvectors mix with the others.
        level = np.flatnonzero(system.diagonal * sizes**2 <= flat)[: tolerances.MOST_DIRECTIONS]
        directions += list(np.eye(x.size)[level] * sizes)
        is_definite = system.is_exact and values[0] >= -flat
    else:
        shift = tolerances.FLAT * energy / sizes**2
        is_definite = system.is_exact and system.factor(shift) is not None
        directions = []
        if not (is_definite and system.factor(0 * shift)):
            convex = NewtonSystem(lagrangian, convexify=True, factored=factored, release_idle=True)
            precondition = convex.factor(shift + lagrangian.metric * (not problem.has_convex_loss) * 1e-2)
            directions = _lowest_direction(system.product, precondition or shift.__rtruediv__, x.size)
    # Where curvature says nothing, as at a corner or an inflection, any direction may lead down.
    directions.append(sizes * np.random.default_rng(0).uniform(-1, 1, x.size))
    merit = _Merit(problem, lagrangian)
    here, clear = merit(x)[0], tolerances.CLEAR_DESCENT * allowed + certificate.allowance(0.0)
    least, best = here - clear, None
    for direction in directions:
        unit = ratio(direction, float(np.max(np.abs(direction) / sizes)))
        for sign in (1, -1):
            for stride in tolerances.STRIDES:
                value, point = merit(x + sign * stride * unit)
                if value < least:
                    least, best = value, point
                # What lies beyond a rise is another basin.
                if not value <= here + allowed:
                    break
        if best is not None or run.expired():
            break
    return None if best is None else Iterate(best, lagrangian.iterate().multipliers), is_definite


class _Merit:
    """The objective at a point's projection, with the composite terms replaced by their envelopes."""

    def __init__(self, problem: Problem, lagrangian: Lagrangian) -> None:
        self.problem, self.lagrangian = problem, lagrangian

    def __call__(self, x: Array) -> tuple[float, Array]:
        problem = self.problem
        x = problem.project(self.lagrangian.snapped(x))
        parts, envelopes = problem.split(x), self.lagrangian.envelopes[: len(problem.composite)]
        value = problem.trial_value(x, problem.smooth) + problem.direct_value(x)
        value += sum(envelope.at(envelope.affine(parts))[0] for envelope in envelopes)
        return value if math.isfinite(value) else math.inf, x


def _lowest_direction(
    product: Callable[[Array], Array], precondition: Callable[[Array], Array], size: int
) -> list[Array]:
    """The lowest Ritz vector, if it is flat or bends down. Lanczos runs twice, so that it stores no basis."""
    diagonal, beside = [], []
    for _, own, coupling in _lanczos(product, precondition, size):
        diagonal.append(own)
        beside.append(coupling)
    if not diagonal:
        return []
    values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[:-1], -1))
    if values[0] > tolerances.NEGLIGIBLE * abs(values[-1]):
        return []
    direction = np.zeros(size)
    for weight, (vector, _, _) in zip(vectors[:, 0], _lanczos(product, precondition, size), strict=False):
        direction += weight * vector
    return [direction]


def _lanczos(
    product: Callable[[Array], Array], precondition: Callable[[Array], Array], size: int
) -> Iterator[tuple[Array, float, float]]:
    """Each basis vector, with its entry on the tridiagonal matrix's diagonal and the one beside that."""
    # A product removes the units, so that the start is even in the preconditioner's own measure.
    residual, previous = np.random.default_rng(0).standard_normal(size), np.zeros(size)
    residual /= np.sqrt(np.abs(precondition(residual) / residual)) + tolerances.TINY
    vector = precondition(residual)
    coupling = math.sqrt(max(inner(residual, vector), 0.0))
    for _ in range(min(tolerances.LANCZOS_STEPS, size)):
        if not 0 < coupling < math.inf:
            return
        residual, vector = residual / coupling, vector / coupling
        image = product(vector)
        own = inner(vector, image)
        previous, residual = residual, image - own * residual - coupling * previous
        basis, vector = vector, precondition(residual)
        coupling = math.sqrt(max(inner(residual, vector), 0.0))
        if not math.isfinite(own + coupling):
            return
        yield basis, own, coupling
        if coupling <= tolerances.VANISHING**2 * abs(own):
            return
