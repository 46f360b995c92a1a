"""Entrywise convex losses, kinks and bounds behind sparse maps that form a band, as in trend filtering: a
primal-dual interior-point method (Kim, Koh, Boyd and Gorinevsky, 2009). MCP and its like are reweighted.
"""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, rms
from vsmodel.atoms import kinks
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import Scales
from vsmodel.solvers.auto.banded.central_path import CentralPath
from vsmodel.solvers.auto.banded.rows import Rows
from vsmodel.solvers.auto.banded.system import BandedSystem
from vsmodel.solvers.auto.conic.form import nonsmooth_terms
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.protocol import Iterate, Iterates, Run

# The usual number of steps, without and with reweighting, and the most.
USUAL_STEPS, REWEIGHTED_STEPS, MOST_STEPS = 25, 70, 300
# The interpreter's steps in one of this engine's, and its work for each row or unknown.
OVERHEADS, PER_ROW = 8, 2e3
# No ordering is sought beyond this much fill for each unknown, which a band of about 30 has.
MOST_FILL = 3e4
# A run ends at this relative gap, where the unknowns have their digits, or after a step this short.
FINAL_GAP, SHORTEST = 1e-12, 1e-6
# From this relative gap on, x is near enough to the kinks for tangents to follow it.
FIRST_TOUCH = 1e-3
# An entry within about this share of its size from a kink or a bound that holds it is put there.
SNAPPING = 1e-6


def _fits(problem: Problem) -> bool:
    scalars = (term.function.entrywise for term in nonsmooth_terms(problem))
    return bool(
        problem.composite
        and all(map(costs.is_thin, problem.affine_maps))
        and all(term.affine and term.is_convex for term in problem.smooth)
        and all(scalar and kinks.has_tangent(scalar) for scalar in scalars)
        and problem.least_factorisation.fill_in <= MOST_FILL * problem.size
    )


def _laid_out(problem: Problem) -> tuple[Rows, BandedSystem] | None:
    rows = Rows(problem)
    return (
        (rows, BandedSystem(rows.matrix)) if rows.kinked and np.diff(rows.matrix.indptr).max() > 1 else None
    )


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if not _fits(problem):
        return None
    step = OVERHEADS * costs.OVERHEAD + PER_ROW * (problem.size + sum(m.size for m in problem.affine_maps))
    if measured:
        if not (found := problem.remembered(_laid_out)):
            return None
        size, width = found[1].order.size, found[1].width
        if 3 * size * width > costs.MOST_DENSE_ENTRIES:
            return None
        step += size * width * (3 * costs.WRITE + 4 * costs.SPARSE_OPERATION * width)
    return Cost(step, USUAL_STEPS if problem.is_convex else REWEIGHTED_STEPS)


def _point(path: CentralPath) -> tuple[Array, list[Array]]:
    """Each direct term's own prox puts x exactly on its kinks and bounds."""
    problem, found, x = path.rows.problem, path.rows.multipliers(path.p), path.x.copy()
    forces = problem.split(np.zeros(problem.size))
    for block, part, force in zip(problem.blocks, problem.split(x), forces, strict=True):
        for term in block.terms:
            term.affine.add_adjoint(found[term], forces)
        if block.direct:
            step = SNAPPING * rms(path.x_sizes[block.place]) / (rms(force) or 1.0)
            step = min(step, block.direct.largest_safe_step())
            part[...] = block.direct.prox(part + step * force, step)
    return x, [found[term] for term in problem.composite]


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    found = problem.remembered(_laid_out)
    assert found is not None
    path, pending = CentralPath(*found, start.x, Scales(problem, start.x)), 0.0
    for _ in range(MOST_STEPS):
        if path.step(pending) < SHORTEST:
            break
        size = max(abs(problem.objective(path.x) - problem.constant), FINAL_GAP * path.energy)
        if not problem.is_convex and (pending or path.gap <= FIRST_TOUCH * size):
            pending = path.touch()
        if path.gap + pending <= FINAL_GAP * size and path.infeasibility <= FINAL_GAP:
            break
        yield Iterate(*_point(path), check=False, settled=False)
    # Where the constraints cannot hold, the iterates are no guide for the next engine.
    yield Iterate(*_point(path), check=True, final=True) if path.infeasibility <= run.tol else start


BANDED = Engine(
    "banded interior point",
    "its kinks and losses read only neighbouring entries, so each Newton step is a banded solve",
    _cost,
    _iterate,
)
