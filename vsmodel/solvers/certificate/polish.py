"""One Newton step with the active kinks and bounds as equations, which puts the point exactly on them.

Stiffer envelopes get there too, but their Hessian squares the equations' condition number. For high-order
differences that is too much, so here the saddle-point system itself is factored, with pivoting.
"""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import EPSILON, flat
from vsmodel.operators.base import diagonal_matrix, scale_rows
from vsmodel.solvers.protocol import Iterate
from vsmodel.solvers.steps.hessian import JITTER, NewtonSystem
from vsmodel.solvers.steps.lagrangian import Lagrangian

# An entry is on a kink if its envelope has at least this share of the greatest curvature.
ON_KINK = 1 - 1e-9


def on_active_set(lagrangian: Lagrangian, system: NewtonSystem) -> Iterate | None:
    """From a minimum of the Lagrangian. None unless all its envelopes are entrywise."""
    import scipy.sparse as sp
    from scipy.sparse.linalg import splu

    problem, hessian = lagrangian.problem, system.whole()
    if (
        hessian is None
        or not problem.composite
        or not all(e.function.separable for e in lagrangian.envelopes)
    ):
        return None
    rows, misses = [], []
    for envelope, z in zip(lagrangian.envelopes, lagrangian.arguments, strict=True):
        mu = flat(envelope.mu, z.shape)
        active = envelope.hessian(z, convexify=True).diagonal * mu >= ON_KINK
        # In the envelope's own units, the equations are as large as the Hessian's entries.
        weights = 1 / np.sqrt(mu[active])
        rows.append(scale_rows(weights, sp.csr_array(problem.matrix_of(envelope.affine)[active])))
        misses.append(weights * np.ravel(z - envelope.nearest(z))[active])
    scaling = 1 / np.sqrt(np.where(system.diagonal > 0, system.diagonal, lagrangian.metric))
    units = diagonal_matrix(scaling)
    equations = sp.vstack(rows, "csr") @ units
    # The traces on the diagonal keep it regular where the answer or the multipliers are not unique.
    curved = units @ sp.csr_array(hessian) @ units + diagonal_matrix(np.full(problem.size, JITTER))
    slack = diagonal_matrix(np.full(equations.shape[0], -(EPSILON**1.5)))
    try:
        factors = splu(sp.block_array([[curved, equations.T], [equations, slack]], format="csc"))
    except RuntimeError:
        return None
    step = factors.solve(-np.concatenate([scaling * lagrangian.gradient, *misses]))[: problem.size]
    x = lagrangian.snapped(lagrangian.x + scaling * step)
    return Iterate(x, lagrangian.iterate().multipliers) if np.isfinite(x).all() else None
