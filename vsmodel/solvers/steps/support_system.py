"""Newton's system on the free entries of a few lines: Gram matrices, a diagonal and one term per group."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from vsmodel.arrays import Array, ratio
from vsmodel.operators.systems import LARGEST_DENSE, Solve, cholesky

# Woodbury's matrix is a difference from the identity, so entries below this are rounding.
LEAST_CAPACITANCE = 1e-10


def support_solver(
    grams: Array,
    shifts: Array,
    least_pivot: float,
    softening: Array | None = None,
    member: Array | None = None,
) -> Solve | None:
    """Solves with grams + diag(shifts) - v vᵀ for each group's part v of `softening`.

    There is a Gram matrix for each task, or one for all. The other arrays, and those that the solver takes
    and gives, have a row for each task. An entry whose shift is inf stays put. None unless the matrix is
    positive definite, with pivots above that share of the Gram matrix's diagonal.
    """
    if len(shifts) == 1 and softening is not None and member is not None:
        grams = grams - np.equal(member.T, member) * (softening.T * softening)
        return _by_task(grams, shifts, least_pivot, softening**2)
    if softening is None or member is None or not softening.any():
        return _by_task(grams, shifts, least_pivot)
    return _by_woodbury(grams, shifts, least_pivot, softening, member)


def _runs(grams: Array, *rows: Array) -> list[slice]:
    """Stretches of tasks that share one matrix."""
    tasks = len(rows[0])
    differs = np.full(tasks - 1, len(grams) > 1)
    for values in rows if tasks > 1 else ():
        differs |= (values[1:] != values[:-1]).any(axis=1)
    return [slice(*ends) for ends in pairwise([0, *(1 + np.flatnonzero(differs)).tolist(), tasks])]


def _factored(
    gram: Array, shift: Array, least_pivot: float, taken: Array | None = None
) -> tuple[Array, Array, Solve] | None:
    """The free entries, their matrix and its solver. `taken` is what the Gram matrix's diagonal has lost."""
    free = np.flatnonzero(shift < math.inf)
    matrix = gram.astype(float) if free.size == shift.size else gram[free].take(free, 1).astype(float)
    own = matrix.diagonal() + (0.0 if taken is None else taken[free])
    matrix.flat[:: free.size + 1] += shift[free]
    if not free.size:
        return free, matrix, lambda right: right
    solve = cholesky(matrix, least_pivot * ratio(own, matrix.diagonal(), 1.0))
    return solve and (free, matrix, solve)


def _by_task(grams: Array, shifts: Array, least_pivot: float, taken: Array | None = None) -> Solve | None:
    solvers = []
    for run in _runs(grams, shifts):
        gram, own = grams[run.start % len(grams)], None if taken is None else taken[run.start]
        if not (found := _factored(gram, shifts[run.start], least_pivot, own)):
            return None
        solvers += [found] * (run.stop - run.start)

    def solve(right: Array) -> Array:
        out = np.zeros(right.shape)
        for row, wanted, (free, _, own) in zip(out, right, solvers, strict=True):
            row[free] = own(wanted[free])
        return out

    return solve


def _by_woodbury(
    grams: Array, shifts: Array, least_pivot: float, softening: Array, member: Array
) -> Solve | None:
    """Only the groups tie the tasks together, so the one system across tasks has a row for each group."""
    member = np.unique(member, return_inverse=True)[1].reshape(member.shape)
    count, inverses = int(member.max()) + 1, []
    if count > LARGEST_DENSE:
        return None
    capacitance = np.eye(count)
    for run in _runs(grams, shifts, member):
        if not (found := _factored(grams[run.start % len(grams)], shifts[run.start], least_pivot)):
            return None
        free, inverse = found[0], np.linalg.inv(found[1])
        vectors, groups = softening[run, free], member[run.start, free]
        pairs = (groups[:, None] * count + groups).ravel()
        coupling = np.bincount(pairs, (inverse * (vectors.T @ vectors)).ravel(), count**2)
        capacitance -= coupling.reshape(count, count)
        inverses.append((run, free, inverse))
    across = cholesky(capacitance, least_pivot) if capacitance.diagonal().min() > LEAST_CAPACITANCE else None
    if across is None:
        return None

    def within_tasks(right: Array) -> Array:
        out = np.zeros(right.shape)
        for run, free, inverse in inverses:
            out[run, free] = right[run, free] @ inverse
        return out

    def solve(right: Array) -> Array:
        plain = within_tasks(right)
        forces = across(np.bincount(member.ravel(), (softening * plain).ravel(), count))
        return plain + within_tasks(softening * forces[member])

    return solve
