"""Entrywise convex losses, kinks, bounds and norms: a primal-dual interior-point method that keeps them as
they are, in place of a conic form (as Kim, Koh, Boyd and Gorinevsky, 2009). MCP and its like are reweighted.

The maps must form a band, as in trend filtering, or have few long rows, as in a factor model, or few
columns, as in quantile regression.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np

from vsmodel.arrays import Array, rms
from vsmodel.deadline import heed
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import Scales
from vsmodel.solvers.auto.barrier.bands import BandedSystem
from vsmodel.solvers.auto.barrier.central_path import CentralPath
from vsmodel.solvers.auto.barrier.rows import Rows, has_pieces, is_sparse_map, rounded_terms, row_maps
from vsmodel.solvers.auto.barrier.spheres import spheres_of
from vsmodel.solvers.auto.barrier.systems import Expired, System, TallSystem, WideSystem
from vsmodel.solvers.auto.conic.form import nonsmooth_terms
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.protocol import Iterate, Iterates, Run

# The usual number of steps, without and with reweighting, and the most.
USUAL_STEPS, REWEIGHTED_STEPS, MOST_STEPS = 20, 70, 300
# Euclidean norms take more and dearer steps, while splitting is at its best on them.
SPHERE_STEPS = 50
# The interpreter's steps in one of this engine's, and its work for each row or unknown.
OVERHEADS, PER_ROW = 8, 2e3
# A wide system or a border has at most so many long rows, and a tall system so many columns.
MOST_WIDE_ROWS, MOST_TALL_COLUMNS = 1000, 500
# On fewer rows Clarabel is as quick, and it bears columns that a Gram matrix cannot tell apart.
FEWEST_TALL_ROWS = 200
# A step reads those so often, and their Gram matrix is this much slower than a large one. Its solves with a
# small indefinite matrix take this multiple of that one's size cubed.
DENSE_READS, GRAM_SLOWNESS, PIVOTED_WORK = 8, 1.5, 20
# No ordering is sought beyond this much fill for each unknown, which a band of about 30 has.
MOST_FILL = 3e4
# The time limit does not act while engines are priced, so no band is laid out then for more unknowns.
MOST_MEASURED = 300_000
# A run ends at this relative gap, where the unknowns have their digits, or at the cube of a loose `tol`.
# It also ends after a step this short.
FINAL_GAP, SHORTEST = 1e-12, 1e-6
# A point and its objective cost about a step, and are made after so many.
STEPS_PER_POINT = 8
# From this relative gap on, x is near enough to the kinks for tangents to follow it.
FIRST_TOUCH = 1e-3
# An entry within about this share of its size from a kink or a bound that holds it is put there.
SNAPPING = 1e-6


def _fits(problem: Problem) -> bool:
    functions = [t.function for t in nonsmooth_terms(problem) if t not in problem.remembered(spheres_of)]
    # A direct term with a Euclidean ball has a quick prox.
    has_hard_prox = not (all(block.entrywise for block in problem.blocks) or problem.remembered(spheres_of))
    is_coupled = bool(problem.composite) or has_hard_prox
    return (
        (is_coupled or _has_rounded_links(problem))
        and all(term.affine and term.is_convex for term in problem.smooth)
        and all(map(has_pieces, functions))
    )


def _has_rounded_links(problem: Problem) -> bool:
    """Other engines are quick on Huber's loss of data."""
    links = [
        term
        for term in problem.smooth
        if term.affine and term.function and not (term.is_entrywise or term.is_square)
        if all(op.sparse and not op.holds_data for op in term.affine.parts.values())
    ]
    return bool(links) and not problem.remembered(rounded_terms).keys().isdisjoint(links)


def _mixing_rows(problem: Problem) -> int:
    """At least so many read several unknowns."""
    return sum(affine.size for affine in row_maps(problem) if costs.map_width(affine) > 1)


def _wide_work(problem: Problem, count: int) -> float:
    """Other engines are quick on such a model too, and reach lower minima if it is not convex."""
    most = min(problem.size / 2, MOST_WIDE_ROWS, costs.MOST_DENSE_ENTRIES / problem.size)
    return _gram_work(count, problem.size) if problem.is_convex and count <= most else math.inf


def _tall_work(problem: Problem, count: int) -> float:
    """A loss that is reweighted row by row would take hundreds of steps."""
    has_convex_loss = all(term.function.rho == 0 for term in problem.composite)
    is_tall = count >= FEWEST_TALL_ROWS and problem.size <= min(count / 2, MOST_TALL_COLUMNS)
    if not (is_tall and has_convex_loss and problem.holds_data()):
        return math.inf
    if not all(map(is_sparse_map, row_maps(problem))):
        fits = count * problem.size <= costs.MOST_DENSE_ENTRIES
        return _gram_work(problem.size, count) + PIVOTED_WORK * problem.size**3 if fits else math.inf
    products = sum(affine.size * costs.map_width(affine) ** 2 for affine in row_maps(problem))
    return costs.SPARSE_ASSEMBLY * products + PIVOTED_WORK * problem.size**3


def _gram_work(few: int, many: int) -> float:
    return few * many * (GRAM_SLOWNESS * few + DENSE_READS * costs.READ)


def _border_work(border: int, band: int, width: int) -> float:
    if border > min(band / 2, MOST_WIDE_ROWS, costs.MOST_DENSE_ENTRIES / (band or 1)):
        return math.inf
    solves = border * band * (costs.WRITE + costs.SPARSE_OPERATION * width)
    return solves + 2 * _gram_work(border, band) + PIVOTED_WORK * border**3


def _least_banded_work(problem: Problem, count: int) -> float:
    long = sum(affine.size for affine in row_maps(problem) if not is_sparse_map(affine))
    if long == count or problem.least_factorisation.fill_in > MOST_FILL * problem.size:
        return math.inf
    width = max(costs.map_width(affine) for affine in row_maps(problem) if is_sparse_map(affine)) / 2
    return _band_work(problem.size + count - long, math.ceil(width), long)


def _banded(problem: Problem) -> BandedSystem:
    return BandedSystem(problem.remembered(Rows).matrix)


def _band_work(size: int, width: int, border: int) -> float:
    if not 0 < (entries := 3 * size * width) <= costs.MOST_DENSE_ENTRIES:
        return math.inf
    return entries * (costs.WRITE + costs.SPARSE_OPERATION * width) + _border_work(border, size, width)


def _measured_work(system: BandedSystem) -> float:
    return _band_work(system.order.size, system.width, system.border.size)


def _cheapest_system(problem: Problem, measured: bool) -> tuple[float, type[System]]:
    """With the work of its linear algebra in one step. Only a band must be laid out to tell that."""
    count = _mixing_rows(problem)
    wide, tall = _wide_work(problem, count), _tall_work(problem, count)
    if min(wide, tall) < math.inf:
        return (wide, WideSystem) if wide < tall else (tall, TallSystem)
    least = _least_banded_work(problem, count)
    measured = measured and least < math.inf and problem.size <= MOST_MEASURED
    return _measured_work(problem.remembered(_banded)) if measured else least, BandedSystem


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if not _fits(problem) or problem.least_factorisation.least == math.inf:
        return None
    algebra = _cheapest_system(problem, measured)[0] if _mixing_rows(problem) else math.inf
    rows = problem.size + sum(affine.size for affine in row_maps(problem))
    usual = SPHERE_STEPS if problem.remembered(spheres_of) else USUAL_STEPS
    steps = usual if problem.is_convex else REWEIGHTED_STEPS
    return Cost(OVERHEADS * costs.OVERHEAD + PER_ROW * rows + algebra, steps) if algebra < math.inf else None


def _first_point(problem: Problem, x: Array, expired: Expired) -> CentralPath | None:
    """None if there is no kink or no system, or a band proves too wide."""
    kind = _cheapest_system(problem, False)[1]
    system: System
    if kind is BandedSystem and problem.size <= MOST_MEASURED:
        # Each run has its own memory for the factors.
        rows, system = problem.remembered(Rows), copy.copy(problem.remembered(_banded))
    else:
        rows = Rows(problem, expired)
        system = kind(rows.matrix, expired)
    is_too_wide = isinstance(system, BandedSystem) and _measured_work(system) == math.inf
    if is_too_wide or not ((rows.kinked or rows.spheres) and system.kept.size):
        return None
    scales = Scales(problem, x)
    heed(expired)
    return CentralPath(rows, system, x, scales)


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
    try:
        path, pending = _first_point(problem, start.x, run.expired), 0.0
    except TimeoutError:
        yield replace(start, check=False, settled=False, known=None)
        return
    if path is None:
        return
    size, shown, final = path.energy, 0, max(run.tol**3, FINAL_GAP)
    for count in range(1, MOST_STEPS + 1):
        if run.expired() or path.step(pending, run.expired) < SHORTEST:
            break
        is_shown = count - shown >= min(run.stride, STEPS_PER_POINT)
        if is_shown or not problem.is_convex or path.gap <= final * size:
            size = max(abs(problem.objective(path.x) - problem.constant), FINAL_GAP * path.energy)
        if not problem.is_convex and (pending or path.gap <= FIRST_TOUCH * size):
            pending = path.touch()
        if path.gap + pending <= final * size and path.infeasibility <= final:
            break
        if is_shown:
            yield Iterate(*_point(path), count - shown, check=False, settled=False)
            shown = count
    steps = max(count - shown, 1)
    if run.expired():
        yield Iterate(*_point(path), steps, check=False, settled=False)
    # Where the constraints cannot hold, the iterates are no guide for the next engine.
    is_feasible = path.infeasibility <= run.tol
    yield (
        Iterate(*_point(path), steps, check=True, final=True) if is_feasible else replace(start, steps=steps)
    )


BARRIER = Engine(
    "structured interior point",
    "its kinks and losses read only neighbours, or have few long rows or columns, so each step is quick",
    _cost,
    _iterate,
)
