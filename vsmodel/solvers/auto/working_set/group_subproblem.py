"""The subproblem of a penalty on groups, or of several tasks: block coordinate descent."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from vsmodel.arrays import Array, Numbers, nonzeros
from vsmodel.atoms.group_penalty import GroupPenalty
from vsmodel.kernels import group_loops
from vsmodel.kernels.cache import Kernel, kernel
from vsmodel.operators.systems import Solve
from vsmodel.solvers.auto.working_set.subproblem import Holds, Penalty, Quadratic, Subproblem
from vsmodel.solvers.protocol import Run
from vsmodel.solvers.steps.support_system import support_solver

# With several tasks, Newton's step inverts its matrices, which costs about this many factorisations.
INVERSION = 4
# A group of correlated columns takes several steps, while they cost less than telling the other entries.
# For each of its entries, a step costs as much as STEP_COST entries of a row times its width plus PROX_COST.
STEP_COST, PROX_COST, MOST_REPEATS = 10, 10, 3


def group_kernel(penalty: GroupPenalty) -> Kernel:
    # Bounds alone are never dilated, so their code needs no scale.
    entries, radial = (f.prox_code(plain=f.is_constraint) for f in (penalty.entries, penalty.radial))
    return kernel(group_loops, prox=entries, radial=radial)


def _numbers(penalty: GroupPenalty) -> tuple[tuple[Numbers, ...], ...]:
    return penalty.entries.kernel_numbers(penalty.member.shape), penalty.radial.kernel_numbers(
        (penalty.count,)
    )


def group_promises(
    penalty: GroupPenalty, loops: Kernel, x: Array, gradient: Array, metric: Array, holds: Holds | None = None
) -> Array:
    """The squared length of each group's own prox-gradient step, in units of the objective."""
    out, work = np.empty(penalty.count), np.empty(x.size)
    arguments = gradient, x, metric, penalty.listing, _numbers(penalty), *(holds or (metric, 0.0))
    loops.run("promises", x.size, *arguments, work, out)
    return out


class GroupSubproblem(Subproblem):
    penalty: GroupPenalty

    def __init__(
        self,
        penalty: GroupPenalty,
        quadratic: Quadratic,
        run: Run,
        tasks: int,
        root: Callable[[], Array | None],
    ) -> None:
        """`root` may give an R with short rows, such that RRᵀ is the Gram matrix."""
        self.root = root
        self.penalty, self.tasks, self.kernel = penalty, tasks, group_kernel(penalty)
        super().__init__(quadratic, run)

    def promise(self, grams: Array) -> float:
        entries, starts = self.penalty.listing
        bounds = self._prepare(grams)[entries[starts[:-1]]]
        return float(group_promises(self.penalty, self.kernel, self.origin, self.slope, bounds).sum())

    def _prepare(self, grams: Array) -> Array:
        self.grams, self.order, bounds = grams, np.arange(self.penalty.count), np.empty(self.origin.size)
        model = grams, self.ridge, self.size, self.penalty.listing
        self.kernel.run("block_bounds", self.penalty.sizes @ self.penalty.sizes / self.tasks, *model, bounds)
        widest = int(self.penalty.sizes.max())
        repeats = min(self.size // (STEP_COST * (widest + PROX_COST)), MOST_REPEATS) if self.tasks == 1 else 0
        self.model = *model, np.empty((4, widest)), repeats
        return bounds

    def _sweeps(self, state: Array, penalty: Penalty, *limits: float) -> tuple[int, float, int, bool]:
        assert isinstance(penalty, GroupPenalty)
        root, rows = self._root, list(state)
        if root.size:
            rows[1], rows[4] = (np.concatenate([state[k], np.zeros(root.shape[1])]) for k in (1, 4))
        arguments = (*self.model, root), tuple(rows), self.order, _numbers(penalty)
        found = self.kernel.run("gram_sweeps", self.origin.size * limits[0], *arguments, limits)
        for k in (1, 4) if root.size else ():
            state[k] = rows[k][: self.size] + root @ rows[k][self.size :].astype(root.dtype)
        return found

    @cached_property
    def _root(self) -> Array:
        root = None if self.loose.size else self.root()
        return np.zeros((0, 0), self.grams.dtype) if root is None else root

    def _solver(self, x: Array, shifts: Array, least_pivot: float) -> Solve | None:
        shape = self.tasks, self.size
        lines = np.flatnonzero((shifts.reshape(shape) < math.inf).any(axis=0))
        if not lines.size:
            return np.zeros_like
        # Without its softening the Hessian is overstated, which is safe where it is not definite.
        ties = (self.penalty.softening(x), self.penalty.member) if least_pivot else ()
        own, *ties_by_task = (values.reshape(shape)[:, lines] for values in (shifts, *ties))
        solve = support_solver(self.given[:, lines].take(lines, 2), own, least_pivot, *ties_by_task)
        if solve is None:
            return None

        def on_set(right: Array) -> Array:
            out = np.zeros(shape)
            out[:, lines] = solve(right.reshape(shape)[:, lines])
            return out.ravel()

        return on_set

    def _factor_work(self, x: Array) -> float:
        counts = np.count_nonzero(x.reshape(self.tasks, -1), axis=1).astype(float)
        if self.tasks == 1:
            return 1 + nonzeros(x) ** 3
        is_shared = len(self.grams) == 1 and not self.penalty.has_entry_terms
        return 1 + INVERSION * float(counts.max() ** 3 if is_shared else np.sum(counts**3))

    def _response(self, move: Array) -> Array:
        moves, grams = move.reshape(self.tasks, -1), self.grams[:, : self.size, : self.size]
        products = moves @ grams[0] if len(grams) == 1 else moves[:, None] @ grams
        return products.ravel() + self.ridge * move
