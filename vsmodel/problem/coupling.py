"""Losses of a design matrix whose entries interact, as the classes of a row or a risk set's members do."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import Array, dense, flat, norm
from vsmodel.operators.base import scale_rows
from vsmodel.problem import costs
from vsmodel.problem.design import Columns, Design
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import Trace

# Two sums of curvatures or forces agree if they differ by less than this share of their terms.
AGREEMENT = 1e-11
# Applying a tape's Hessian to a column makes about so many new arrays.
ARRAYS_PER_PRODUCT = 4


def ignores_level(trace: Trace) -> bool:
    """Whether the term has no curvature along a constant that is added to its whole image."""
    if trace.term.affine:
        return False
    response = trace.image_hessian_product(np.ones(trace.image.shape))
    return norm(response) < AGREEMENT * norm(trace.image_curvature)


def redundant_entries(
    problem: Problem, traces: Sequence[Trace], gradient: Array, forces: Array, is_level: Array | bool = False
) -> Array:
    """Entries that a test may hold still: one for each unpenalised line whose tasks can all move together at
    no cost, as the intercepts of a multinomial model can. `is_level` marks where a penalty has levelled off.
    """
    design, penalty, none = problem.design, problem.sparsity_penalty, np.zeros(0, np.intp)
    if not (design and design.is_coupled and design.positions is not None and penalty):
        return none
    is_free = np.array(flat(penalty.is_free | is_level, gradient.shape))
    for k, term in enumerate(problem.smooth):
        for i, operator in term.maps[0].parts.items() if k not in design.terms else ():
            problem.split(is_free)[i] &= operator.column_squares * term.weight == 0
    lines = design.positions[:, np.flatnonzero(~design.any_in_line(~is_free))]
    lines = lines[:, np.abs(gradient[lines].sum(axis=0)) <= AGREEMENT * forces[lines].sum(axis=0)]
    for k, columns in design.terms.items() if lines.size else ():
        levels = np.random.default_rng(0).uniform(1, 2, columns.rows)
        response = _response(traces[k], columns, np.tile(levels, (design.tasks, 1)))
        if not norm(response) < AGREEMENT * norm(columns.row_weights(traces[k].image_curvature)):
            return none
    return lines[-1]


def hessian_work(design: Design, count: int) -> float:
    """Of `hessian_on` so many entries, and of its factorisation."""
    rows = sum(columns.rows for columns in design.terms.values())
    return rows * count * (2 * count + ARRAYS_PER_PRODUCT * costs.WRITE) + count**3 / 3


def hessian_on(design: Design, traces: Sequence[Trace], lines: Array, is_free: Array) -> Array | None:
    """Of the terms with columns, on those entries of the lines that are marked, task by task.

    None if there are several tasks, and a term also couples its rows.
    """
    edges = np.concatenate([[0], np.cumsum(is_free.sum(axis=1))])
    total = np.zeros((edges[-1], edges[-1]))
    for k, columns in design.terms.items():
        block = columns.at(lines)
        if design.tasks == 1:
            total += dense(traces[k].hessian(lambda affine, block=block: block))  # type: ignore[misc]
            continue
        own = [block[:, np.flatnonzero(marks)] for marks in is_free]
        probe = np.random.default_rng(0).standard_normal((design.tasks, columns.rows))
        unexplained = _response(traces[k], columns, probe)
        size = norm(unexplained)
        for a in range(design.tasks):
            # If rows do not meet, this holds a column of each row's own Hessian.
            weights = _response(traces[k], columns, np.eye(design.tasks)[:, [a] * columns.rows])
            unexplained = unexplained - weights * probe[a]
            for b in range(a + 1):
                part = dense(scale_rows(weights[b], own[a]).T @ own[b])
                total[edges[a] : edges[a + 1], edges[b] : edges[b + 1]] += part
                if b < a:
                    total[edges[b] : edges[b + 1], edges[a] : edges[a + 1]] += part.T
        if not norm(unexplained) <= AGREEMENT * size:
            return None
    return total


def _response(trace: Trace, columns: Columns, change: Array) -> Array:
    """How the slopes answer a change of the columns' products. Both have a row for each task."""
    return columns.by_task(columns.gained(trace.image_hessian_product(columns.shaped(change))))
