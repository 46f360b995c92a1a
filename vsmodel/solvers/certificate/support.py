"""The second-order test for direct terms on entries or groups: only the free entries count."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, Numbers, flat, inner, nonzeros, ratio
from vsmodel.atoms.group_penalty import GroupPenalty
from vsmodel.atoms.separable import Separable
from vsmodel.problem import costs, coupling
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import curvature_diagonal
from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.certificate.tolerances import CHEAP, WELL_CONDITIONED
from vsmodel.solvers.protocol import Iterate
from vsmodel.solvers.steps.support_system import support_solver

# A norm is nearly quadratic while a step turns its group by less than this angle.
SMALL_TURN = 0.1
# A nonconvex model has no other evidence, so the Hessian of a coupled loss may cost so many gradients.
PASSES_FOR_A_MINIMUM = 30
# Gathering and factoring a Gram matrix's rows makes about so many copies of them.
GATHERING = 5


def support_of(problem: Problem, point: Iterate, certificate: Certificate) -> Support:
    """For a problem that `restriction.has_columns`."""
    penalty = problem.sparsity_penalty
    assert penalty is not None
    if isinstance(penalty, GroupPenalty):
        return _GroupSupport(problem, point, certificate, penalty)
    return _EntrySupport(problem, point, certificate, penalty)


def gap_comes_first(problem: Problem, x: Array) -> bool:
    """Whether a duality gap, which costs about a pass, is cheaper than factoring the Hessian on the support.

    Single entries of one task are left out, since the working sets keep their factor up to date.
    """
    design = problem.design
    assert design is not None
    if design.is_coupled:
        work = coupling.hessian_work(design, nonzeros(x))
    elif design.tasks > 1 or problem.separable_penalty is None:
        lines = nonzeros(design.any_in_line(x != 0))
        work = (lines / 3 + GATHERING * costs.WRITE) * lines**2
    else:
        return False
    return problem.is_convex and work > costs.gradient_work(problem) and not problem.affords(CHEAP)


class Support:
    bends: Array

    def __init__(self, problem: Problem, point: Iterate, certificate: Certificate) -> None:
        assert problem.design is not None
        self.problem, self.design, self.x, self.known = problem, problem.design, point.x, point.known
        self.gradient, self.forces = certificate.gradient, certificate.forces
        self.traces = (
            point.known.traces if point.known else [t.at(problem.split(self.x)) for t in problem.smooth]
        )
        self.diagonal = curvature_diagonal(problem, self.traces)
        self.is_free = self.bends < math.inf

    def leaving(self, decrement: float) -> Array:
        """The entries at a kink or a bound that a step with this Newton decrement could pull off it.

        By Cauchy and Schwarz, it changes no gradient by more than sqrt(2 * decrement * diagonal).
        """
        raise NotImplementedError

    def decrement(self, most_work: float) -> float | None:
        """Twice what Newton's step on the free entries gains. None unless their Hessian is safely definite,
        and the other entries stay where they are.
        """
        raise NotImplementedError

    def work(self, count: int) -> float:
        """Of forming and factoring the Hessian of that many entries, as one matrix."""
        rows = sum(term.rows for term in self.design.terms.values())
        return (rows / self.design.tasks + count / 3) * count**2 if rows else 0.0

    def _ridge(self, entries: Array) -> Array:
        """The Hessian of the entrywise terms."""
        if len(self.traces) == len(self.design.terms):
            return np.zeros(entries.shape)
        ridge = np.zeros(self.problem.size)
        for trace in self.traces:
            if trace.term.is_entrywise:
                trace.add_adjoint(trace.curvature, self.problem.split(ridge), squared=True)
        return ridge[entries]

    def _solved(
        self, bends: Array, net: Array, most_work: float, groups: GroupPenalty | None = None
    ) -> float | None:
        """The decrement on the entries whose `bends` are finite."""
        design, lines = self.design, np.flatnonzero(self.design.any_in_line(bends < math.inf))
        if not lines.size:
            return 0.0
        if lines.size**3 / 3 > costs.AFFORDABLE:
            return None
        if design.is_coupled:
            return self._solved_whole(bends, net, most_work, groups)
        if self.known and design.tasks == 1 and groups is None:
            found = self.known.decrement(lines, bends[lines], net[lines])
            if found is not None:
                return found
        grams = self.known.grams(lines) if self.known else None
        if grams is None:
            if design.tasks * (self.work(lines.size) + lines.size**3 / 3) > most_work:
                return None
            grams = design.grams([trace.curvature for trace in self.traces], lines)
        entries, places = design.entries_of(lines).reshape(design.tasks, -1), np.arange(lines.size)
        ridge = self._ridge(entries)
        if ridge.any():
            is_shared = len(grams) == 1 and (ridge == ridge[0]).all()
            grams = grams if is_shared or len(grams) > 1 else grams.repeat(design.tasks, 0)
            grams[:, places, places] += ridge[: len(grams)]
        ties = (groups.softening(self.x)[entries], groups.member[entries]) if groups else ()
        solve = support_solver(grams, bends[entries], WELL_CONDITIONED, *ties)
        return solve and inner(net[entries], solve(net[entries]))

    def _solved_whole(
        self, bends: Array, net: Array, most_work: float, groups: GroupPenalty | None
    ) -> float | None:
        """The same where a loss couples its entries, so that all tasks make one system."""
        problem, design, is_free = self.problem, self.design, bends < math.inf
        is_level = (bends == 0) & (net == self.gradient) & (self.x != 0)
        is_free[coupling.redundant_entries(problem, self.traces, self.gradient, self.forces, is_level)] = (
            False
        )
        if not problem.is_convex:
            most_work = min(
                max(most_work, PASSES_FOR_A_MINIMUM * costs.gradient_work(problem)), costs.AFFORDABLE
            )
        if coupling.hessian_work(design, nonzeros(is_free)) > most_work:
            return None
        lines = np.flatnonzero(design.any_in_line(is_free))
        entries = design.entries_of(lines).reshape(design.tasks, -1)
        hessian = coupling.hessian_on(design, self.traces, lines, is_free[entries])
        if hessian is None:
            return None
        entries = entries[is_free[entries]][None]
        hessian.flat[:: len(hessian) + 1] += self._ridge(entries[0])
        ties = (groups.softening(self.x)[entries], groups.member[entries]) if groups else ()
        solve = support_solver(hessian[None], bends[entries], WELL_CONDITIONED, *ties)
        return solve and inner(net[entries], solve(net[entries]))


def _moved(penalty: Separable, x: Array, gradient: Array, radius: Array, step: Array) -> list[Array]:
    """Prox-gradient steps, with the gradient changed by `radius` either way."""
    return [penalty.prox(x - step * (gradient + side), step) for side in (radius, -radius)]


def _safe_step(penalty: Separable, diagonal: Array) -> Array:
    step = ratio(1.0, diagonal, 1.0)
    if penalty.rho == math.inf:
        # So short a step that it does not jump out of zero.
        return step * WELL_CONDITIONED**3
    return np.minimum(step, penalty.largest_safe_step()) if penalty.rho else step


def leaving_entries(
    penalty: Separable, x: Array, gradient: Array, diagonal: Array, is_free: Array, decrement: Numbers
) -> Array:
    radius = np.sqrt(2 * decrement * diagonal)
    if (is_free | penalty.is_held(x, np.abs(gradient) + radius)).all():
        return np.zeros(x.shape, bool)
    up, down = _moved(penalty, x, gradient, radius, _safe_step(penalty, diagonal))
    return ((up != x) | (down != x)) & ~is_free


class _EntrySupport(Support):
    def __init__(
        self, problem: Problem, point: Iterate, certificate: Certificate, penalty: Separable
    ) -> None:
        self.penalty, self.bends = penalty, flat(penalty.curvature(point.x), point.x.shape)
        super().__init__(problem, point, certificate)

    def leaving(self, decrement: float) -> Array:
        return leaving_entries(self.penalty, self.x, self.gradient, self.diagonal, self.is_free, decrement)

    def decrement(self, most_work: float) -> float | None:
        net = self.gradient + self.penalty.derivative(self.x)
        if self.design.terms:
            decrement = self._solved(self.bends, net, most_work)
        else:
            free = self.is_free
            pivots = (self.diagonal + self.bends)[free]
            is_definite = self.problem.has_convex_loss and np.all(
                pivots > WELL_CONDITIONED * self.diagonal[free]
            )
            decrement = inner(net[free], net[free] / pivots) if is_definite else None
        if decrement is None:
            return None
        leaving = self.leaving(decrement)
        if not leaving.any():
            return decrement
        # An entry on the verge is counted as free, with the force that its kink does not hold.
        step = np.minimum(ratio(1.0, self.diagonal[leaving], 1.0), self.penalty.largest_safe_step())
        here, own = self.x[leaving], self.penalty.take(np.flatnonzero(leaving), self.x.shape)
        net[leaving] = (here - own.prox(here - step * self.gradient[leaving], step)) / step
        return self._solved(np.where(leaving, 0.0, self.bends), net, most_work)


class _GroupSupport(Support):
    def __init__(
        self, problem: Problem, point: Iterate, certificate: Certificate, penalty: GroupPenalty
    ) -> None:
        self.penalty, self.bends = penalty, penalty.curvature(point.x)
        self.norms = penalty.norms(point.x)
        super().__init__(problem, point, certificate)

    def leaving(self, decrement: float) -> Array:
        penalty, x, norms, radial = self.penalty, self.x, self.norms, self.penalty.radial
        totals = penalty.sums(self.diagonal)
        step = _safe_step(radial, totals / penalty.sizes)
        if not penalty.has_entry_terms:
            farthest = radial.prox(
                step * (penalty.norms(self.gradient) + np.sqrt(2 * decrement * totals)), step
            )
            return penalty.spread((norms > 0) | (farthest > 0)) & ~self.is_free
        radius = np.sqrt(2 * decrement * self.diagonal)
        up, down = _moved(penalty.entries, x, self.gradient, radius, penalty.spread(step))
        farthest = radial.prox(penalty.norms(np.maximum(np.abs(up), np.abs(down))), step)
        # A group on a kink away from zero can still turn, which this test does not follow.
        is_open = penalty.spread((norms > 0) | (farthest > 0))
        return is_open & ((up != x) | (down != x) | (x != 0)) & ~self.is_free

    def decrement(self, most_work: float) -> float | None:
        if not self.design.terms:
            return None
        penalty, norms = self.penalty, self.norms
        decrement = self._solved(self.bends, self.gradient + penalty.derivative(self.x), most_work, penalty)
        if decrement is None or self.leaving(decrement).any():
            return None
        # Turning a group by a small angle costs this times the angle squared.
        stiffness = norms * penalty.radial.derivative(norms)
        return None if np.any((stiffness > 0) & (SMALL_TURN**2 * stiffness < decrement)) else decrement
