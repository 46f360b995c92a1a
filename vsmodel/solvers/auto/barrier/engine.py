"""Entrywise convex losses, kinks, bounds and l1 balls: a primal-dual interior-point method that keeps them as
they are, in place of a conic form (as Kim, Koh, Boyd and Gorinevsky, 2009). MCP and its like are reweighted.

The maps must form a band, as in trend filtering, or have few long rows, as in a factor model.
"""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, rms
from vsmodel.atoms import kinks
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import Scales
from vsmodel.solvers.auto.barrier.central_path import CentralPath
from vsmodel.solvers.auto.barrier.rows import Rows
from vsmodel.solvers.auto.barrier.systems import BandedSystem, System, WideSystem
from vsmodel.solvers.auto.conic.form import nonsmooth_terms
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.protocol import Iterate, Iterates, Run

# The usual number of steps, without and with reweighting, and the most.
USUAL_STEPS, REWEIGHTED_STEPS, MOST_STEPS = 25, 70, 300
# The interpreter's steps in one of this engine's, and its work for each row or unknown.
OVERHEADS, PER_ROW = 8, 2e3
# A wide system has at most so many long rows. A step reads them so often, and their Gram matrix and its
# factorisation are this much slower than a large one.
MOST_WIDE_ROWS, WIDE_READS, GRAM_SLOWNESS = 1000, 16, 4
# No ordering is sought beyond this much fill for each unknown, which a band of about 30 has.
MOST_FILL = 3e4
# A run ends at this relative gap, where the unknowns have their digits, or after a step this short.
FINAL_GAP, SHORTEST = 1e-12, 1e-6
# From this relative gap on, x is near enough to the kinks for tangents to follow it.
FIRST_TOUCH = 1e-3
# An entry within about this share of its size from a kink or a bound that holds it is put there.
SNAPPING = 1e-6


def _fits(problem: Problem) -> bool:
    functions = [term.function for term in nonsmooth_terms(problem)]
    is_coupled = bool(problem.composite) or not all(block.entrywise for block in problem.blocks)
    return (
        is_coupled
        and all(term.affine and term.is_convex for term in problem.smooth)
        and all(f.l1_radius or (f.entrywise and kinks.has_tangent(f.entrywise)) for f in functions)
    )


def _mixing_rows(problem: Problem) -> int:
    """At least so many read several unknowns."""
    return sum(affine.size for affine in problem.affine_maps if costs.map_width(affine) > 1)


def _is_wide(problem: Problem, count: int) -> bool:
    """Other engines are quick on such a model too, and reach lower minima if it is not convex."""
    return problem.is_convex and count <= min(
        problem.size / 2, MOST_WIDE_ROWS, costs.MOST_DENSE_ENTRIES / problem.size
    )


def _laid_out(problem: Problem) -> tuple[Rows, System, float] | None:
    """With the work of the linear algebra in one step."""
    rows = Rows(problem)
    count = int(np.sum(np.diff(rows.matrix.indptr) > 1))
    if not (rows.kinked and count):
        return None
    if _is_wide(problem, count):
        return rows, WideSystem(rows.matrix), _wide_work(problem, count)
    if not all(map(costs.is_thin, problem.affine_maps)):
        return None
    system = BandedSystem(rows.matrix)
    entries = 3 * system.order.size * system.width
    work = entries * (costs.WRITE + costs.SPARSE_OPERATION * system.width)
    return (rows, system, work) if entries <= costs.MOST_DENSE_ENTRIES else None


def _wide_work(problem: Problem, count: int) -> float:
    return count * problem.size * (GRAM_SLOWNESS * count + WIDE_READS * costs.READ)


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if not _fits(problem) or problem.least_factorisation.least == math.inf:
        return None
    is_wide, algebra = _is_wide(problem, count := _mixing_rows(problem)), 0.0
    is_thin = all(map(costs.is_thin, problem.affine_maps))
    if not (is_wide or (is_thin and problem.least_factorisation.fill_in <= MOST_FILL * problem.size)):
        return None
    if measured:
        if not (found := problem.remembered(_laid_out)):
            return None
        algebra = found[2]
    elif is_wide:
        algebra = _wide_work(problem, count)
    rows = problem.size + sum(affine.size for affine in problem.affine_maps)
    steps = USUAL_STEPS if problem.is_convex else REWEIGHTED_STEPS
    return Cost(OVERHEADS * costs.OVERHEAD + PER_ROW * rows + algebra, steps)


def _point(path: CentralPath) -> tuple[Array, list[Array]]:
    """Each direct term's own prox puts x exactly on its kinks and bounds."""
    problem, found, x = path.rows.problem, path.rows.multipliers(path.multipliers()), path.x.copy()
    forces = problem.split(np.zeros(problem.size))
    for block, part, force in zip(problem.blocks, problem.split(x), forces, strict=True):
        for term in block.terms:
            term.affine.add_adjoint(found[term], forces)
        if block.direct:
            size = rms(path.x_sizes[block.place])
            step = SNAPPING * size / max(rms(force), path.energy / (problem.size * size))
            step = min(step, block.direct.largest_safe_step())
            part[...] = block.direct.prox(part + step * force, step)
    return x, [found[term] for term in problem.composite]


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    found = problem.remembered(_laid_out)
    assert found is not None
    path, pending = CentralPath(*found[:2], start.x, Scales(problem, start.x)), 0.0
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


BARRIER = Engine(
    "structured interior point",
    "its kinks and losses read only neighbours, or have few long rows, so each Newton step is quick",
    _cost,
    _iterate,
)
