"""Projects the point of a run that was cut short onto its constraints, where that takes little time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vsmodel.arrays import Array, inner, rms
from vsmodel.operators.affine import Affine
from vsmodel.problem import costs
from vsmodel.problem.problem import Block, Problem
from vsmodel.problem.tape import squared_distance
from vsmodel.solvers.certificate.tolerances import CHEAP
from vsmodel.solvers.protocol import Iterate, Run
from vsmodel.solvers.steps.lagrangian import Lagrangian
from vsmodel.solvers.steps.newton import NewtonSteps

# All projections together may overrun the time limit by this many seconds.
GRACE = 0.7
# Rounds of the method of multipliers, their Newton steps, and how much each round stiffens the envelopes.
ROUNDS, STEPS, STIFFENING = 12, 12, 30.0
# A step or an update that promises less than this share of the squared size of x ends its loop.
SETTLED = 1e-26


def nearest_feasible(problem: Problem, x: Array, deadline: float) -> Array | None:
    """Only the blocks that a composite constraint reaches are moved. None if there is no way to move them."""
    reached = sorted({i for term in problem.constraints for i in term.affine.parts})
    if not np.isfinite(x).all() or not reached:
        return None
    parts, numbers = problem.split(x), {i: k for k, i in enumerate(reached)}
    blocks, position = [], 0
    for block in (problem.blocks[i] for i in reached):
        domain = block.direct and block.direct.domain()
        blocks.append(Block(block.name, block.shape, slice(position, position + block.size), domain))
        position += block.size
    constraints = [
        replace(
            term,
            function=term.function.domain() or term.function,
            affine=Affine(
                {numbers[i]: op for i, op in term.affine.parts.items()}, term.affine.offset, term.affine.shape
            ),
        )
        for term in problem.constraints
    ]
    distances = [squared_distance(k, parts[i], 1 / (rms(parts[i]) or 1.0) ** 2) for i, k in numbers.items()]
    start = problem.join([parts[i] for i in reached])
    projection = Problem(blocks, distances, constraints).on_support(start)
    if not projection.is_convex or costs.gradient_work(projection) > CHEAP:
        return None
    found = _solve(projection, start, deadline)
    restored = x.copy()
    for i, part in zip(reached, projection.split(found), strict=True):
        problem.split(restored)[i][...] = part
    return restored


def _solve(projection: Problem, x: Array, deadline: float) -> Array:
    run = Run(0.0, deadline)
    start = Iterate(x, [np.zeros(term.affine.shape) for term in projection.composite])
    lagrangian = Lagrangian(projection, start, warm=False)
    steps = NewtonSteps(lagrangian, run, factored=projection.affords(CHEAP))
    for _ in range(ROUNDS):
        for _ in range(STEPS):
            direction = steps.direction(0.0)[0]
            promised = -inner(lagrangian.gradient, direction)
            if (
                not steps.take(direction)
                or promised <= max(0.01 * lagrangian.pending, SETTLED * x.size)
                or run.expired()
            ):
                break
        if lagrangian.pending <= SETTLED * x.size or run.expired():
            break
        lagrangian.update_multipliers(0.0, STIFFENING)
    return lagrangian.snapped(lagrangian.x)
