"""The second-order test where all nonsmooth terms are entrywise and direct: only the free entries count."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, dense, flat, inner, ratio
from vsmodel.atoms.separable import Separable
from vsmodel.operators.base import scale_rows
from vsmodel.operators.systems import cholesky
from vsmodel.problem.problem import Problem
from vsmodel.problem.restriction import columns_of
from vsmodel.problem.scales import curvature_diagonal
from vsmodel.problem.tape import Trace
from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.certificate.tolerances import WELL_CONDITIONED
from vsmodel.solvers.protocol import Iterate


class Support:
    """For a problem that `restriction.has_columns`."""

    def __init__(self, problem: Problem, point: Iterate, certificate: Certificate) -> None:
        assert problem.separable_penalty is not None
        self.problem, self.x, self.known, self.gradient = problem, point.x, point.known, certificate.gradient
        self.penalty: Separable = problem.separable_penalty
        arguments = point.known.arguments if point.known else [None] * len(problem.smooth)
        parts = problem.split(point.x)
        self.traces = [Trace(term, parts, z) for term, z in zip(problem.smooth, arguments, strict=True)]
        self.diagonal = curvature_diagonal(problem, self.traces)
        self.bends = flat(self.penalty.curvature(self.x), self.x.shape)
        self.is_free = self.bends < math.inf

    def leaving(self, decrement: float) -> Array:
        """The entries at a kink or a bound that a step with this Newton decrement could pull off it.

        By Cauchy and Schwarz, it changes no gradient by more than `radius`.
        """
        penalty, x, radius = self.penalty, self.x, np.sqrt(2 * decrement * self.diagonal)
        step = np.minimum(ratio(1.0, self.diagonal, 1.0), penalty.largest_safe_step())
        if penalty.rho == math.inf:
            # So short a step that it does not jump out of zero.
            step = step * WELL_CONDITIONED**3
        moves = [penalty.prox(x - step * (self.gradient + side), step) != x for side in (radius, -radius)]
        return (moves[0] | moves[1]) & ~self.is_free

    def work(self, count: int) -> float:
        rows = sum(t.affine.size for t in self.problem.smooth if t.affine and not t.is_entrywise)
        return (rows + count / 3) * count**2 if rows else 0.0

    def decrement(self, most_work: float) -> float | None:
        """Twice what Newton's step on the free entries gains. None unless their Hessian is safely definite,
        and the other entries stay where they are.
        """
        free = np.flatnonzero(self.is_free)
        net = (self.gradient + self.penalty.derivative(self.x))[free]
        if all(term.is_entrywise for term in self.problem.smooth):
            pivots = (self.diagonal + self.bends)[free]
            is_definite = self.problem.has_convex_loss and np.all(
                pivots > WELL_CONDITIONED * self.diagonal[free]
            )
            decrement = inner(net, net / pivots) if is_definite else None
        else:
            decrement = self._solved(free, net, most_work) if free.size else 0.0
        if decrement is None:
            return None
        leaving = np.flatnonzero(self.leaving(decrement))
        if not leaving.size:
            return decrement
        # An entry on the verge is counted as free, with the force that its kink does not hold.
        step = np.minimum(ratio(1.0, self.diagonal[leaving], 1.0), self.penalty.largest_safe_step())
        here, entries = self.x[leaving], np.concatenate([free, leaving])
        moved = self.penalty.take(leaving, self.x.shape).prox(here - step * self.gradient[leaving], step)
        order = np.argsort(entries)
        return self._solved(entries[order], np.concatenate([net, (here - moved) / step])[order], most_work)

    def _solved(self, entries: Array, net: Array, most_work: float) -> float | None:
        hessian = self.known.hessian(entries) if self.known else None
        if hessian is None:
            if self.work(entries.size) + entries.size**3 / 3 > most_work:
                return None
            hessian = np.zeros((entries.size,) * 2)
            for trace in self.traces:
                assert trace.term.affine is not None
                columns = columns_of(self.problem, trace.term.affine, entries)
                hessian += dense(columns.T @ scale_rows(flat(trace.curvature, trace.argument.shape), columns))
        own = hessian.diagonal().copy()
        hessian.flat[:: entries.size + 1] += np.where(self.is_free[entries], self.bends[entries], 0.0)
        solve = cholesky(hessian, WELL_CONDITIONED * ratio(own, hessian.diagonal(), 1.0))
        return solve and inner(net, solve(net))
