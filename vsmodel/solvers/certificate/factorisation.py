"""The curvature test of a large factorisation, with its zeros held exactly. It spares the Lagrangian."""

from __future__ import annotations

from contextlib import closing

import numpy as np

from vsmodel.arrays import Array, average, rms
from vsmodel.problem.misfit_hessian import misfit_hessian
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import curvature_diagonal
from vsmodel.solvers.certificate import tolerances
from vsmodel.solvers.certificate.lanczos import Pencil, bends_down
from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.certificate.support import leaving_entries
from vsmodel.solvers.protocol import Run


def shows_no_saddle(problem: Problem, x: Array, certificate: Certificate, run: Run) -> bool:
    """False also for any other problem, and where a component has died. `curvature.probe` then decides."""
    coupling = [term for term in problem.smooth if not term.is_entrywise]
    fits = len(coupling) == 1 and coupling[0].steps[-1].target and not problem.composite
    if not (fits and problem.is_weakly_convex and all(block.entrywise for block in problem.blocks)):
        return False
    traces = {term: term.at(problem.split(x)) for term in problem.smooth}
    diagonal = curvature_diagonal(problem, list(traces.values()))
    if not all(part.any() for values in (x, diagonal) for part in problem.split(values)):
        return False
    misfit = traces.pop(coupling[0])
    left, right = misfit.inputs
    # A kink holds a dead component however much it could gain, and the probe's envelopes let it go.
    has_kinks = not all(function.is_constraint for function in problem.functions)
    if has_kinks and not (left.any(axis=0) & right.any(axis=1)).all():
        return False
    bends, is_free = _penalty_curvature(problem, x, certificate.gradient, diagonal, run.tol)
    scales = is_free / np.sqrt(diagonal + np.maximum(bends, 0.0) + ~is_free)
    for trace in traces.values():
        trace.add_adjoint(trace.curvature, problem.split(bends), squared=True)
    if not (hessian := misfit_hessian(problem, misfit, bends, scales)):
        return False
    with closing(hessian):
        # Trading size between the factors is flat only as far as the point is stationary.
        harmless = certificate.harmless_curvature
        error = max(hessian.error, min(certificate.residual, harmless))

        def start(noise: Array) -> Array:
            return hessian.without_trades(hessian.packed(noise * is_free), harmless)

        return not bends_down(
            Pencil(hessian.product, None, start, error=error), x.size, run.expired, harmless
        )


def _penalty_curvature(
    problem: Problem, x: Array, gradient: Array, diagonal: Array, tol: float
) -> tuple[Array, Array]:
    """With which entries are free. One that its kink or bound barely holds is, and bends down all it can."""
    bends, is_free = np.zeros(x.size), np.zeros(x.size, bool)
    for block, own, slope, stiffness in zip(
        problem.blocks, *map(problem.split, (x, gradient, diagonal)), strict=True
    ):
        penalty = block.entrywise
        assert penalty is not None
        second = penalty.curvature(own)
        # A dead component has no stiffness of its own to measure its forces by.
        is_smooth, stiffness = second < np.inf, np.maximum(stiffness, average(stiffness))
        nudge = max(tol, tolerances.IDLE) * rms(own)
        is_idle = leaving_entries(penalty, own, slope, stiffness, is_smooth, nudge**2 / 2 * stiffness)
        if not penalty.is_constraint:
            bends[block.place] = np.ravel(np.where(is_smooth, second, -penalty.rho * is_idle))
        is_free[block.place] = np.ravel(is_smooth | is_idle)
    return bends, is_free
