"""The first-order test and the test on the support, for all rows of a stack together.

They leave out the floors for rounding and the forces of ridges, and take the worst entry where a single run
takes each block's mean. So a point that passes here passes there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from vsmodel.arrays import Array, spread
from vsmodel.problem.stack import Stack
from vsmodel.solvers.certificate.residual import Certificate, prox_gradient
from vsmodel.solvers.certificate.support import leaving_entries
from vsmodel.solvers.certificate.tolerances import NEGLIGIBLE, TINY
from vsmodel.solvers.certificate.verdict import LOCAL_MINIMUM, OPTIMAL, Finding

# gᵀH⁻¹g for the Gram matrix plus a diagonal, where that is finite; inf unless H is safely definite.
Decrement = Callable[[Array, Array], float]


def examine_stack(
    stack: Stack, x: Array, tol: float, decrement_of: Decrement
) -> Iterator[tuple[Certificate, Finding]]:
    """For the rows of x before the first that fails."""
    penalty, residuals = stack.penalty, x @ stack.matrix.T + stack.offset
    squares = np.sum(residuals**2, axis=1)
    gradient = 2 * stack.weight * (residuals @ stack.matrix) + stack.ridges * x
    values = (
        stack.weight * squares,
        np.sum(stack.ridges * x**2, axis=1) / 2,
        np.sum(penalty.values(x), axis=1),
    )
    objectives, energies = stack.constants + sum(values), np.sum(np.abs(values), axis=0)

    diagonal = stack.gram.diagonal()
    forces = np.sqrt(2 * stack.weight * diagonal * squares[:, None] / stack.rows)
    errors = prox_gradient(penalty, x, gradient, forces)
    forces += 0.0 if penalty.is_constraint else np.abs(errors - gradient)
    stationarities = np.max(np.abs(errors) / np.maximum(forces, TINY), axis=1)

    bends = spread(penalty.curvature(x), x.shape)
    rows = zip(bends + stack.ridges, gradient + penalty.derivative(x), strict=True)
    decrements = np.array([decrement_of(shifts, net) for shifts, net in rows])
    leaving = leaving_entries(
        penalty, x, gradient, diagonal + stack.ridges, bends < math.inf, decrements[:, None]
    )

    for row, leaves in enumerate(np.logical_or.reduce(leaving, axis=1)):
        certificate = Certificate(
            objective=float(objectives[row]),
            stationarity=float(stationarities[row]),
            distances=[],
            violation=0.0,
            gradient=gradient[row],
            forces=forces[row],
            slack=0.0,
            energy=float(energies[row]),
            gross_energy=0.0,
            rounding=0.0,
        )
        decrement = float(decrements[row])
        if leaves or not (
            certificate.residual <= tol and decrement <= NEGLIGIBLE * certificate.allowance(tol)
        ):
            return
        yield certificate, Finding(LOCAL_MINIMUM) if penalty.rho else Finding(OPTIMAL, decrement)
