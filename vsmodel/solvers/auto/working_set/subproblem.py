"""Minimises a quadratic plus a penalty over a working set, through its Gram matrices."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from vsmodel.arrays import FLAT, Array, inner, is_present, nonzeros, varies
from vsmodel.atoms.group_penalty import GroupPenalty
from vsmodel.atoms.separable import Separable
from vsmodel.kernels.cache import Kernel
from vsmodel.operators.systems import Solve
from vsmodel.problem import costs
from vsmodel.solvers.auto.working_set.factor import Factor
from vsmodel.solvers.protocol import Run
from vsmodel.solvers.steps.line_search import line_search
from vsmodel.solvers.steps.newton import NOISE

Penalty = Separable | GroupPenalty
# Each cell at zero stays there under a force below its entry of the array, times the number.
Holds = tuple[Array, float]

# Batches of sweeps before the round ends unfinished, and sweeps at each stage of continuation.
MOST_BATCHES, STAGE_SWEEPS = 30, 5
# Multiply-adds per kernel call: a few hundredths of a second, so that Ctrl-C and time limits act.
WORK_PER_CALL = 1e8
# In multiply-adds of a sweep: what a sweep costs however small the set is, and what a Newton step does.
SWEEP_OVERHEAD, NEWTON_OVERHEAD = 5e3, 3e5
# Newton's step also costs this many sweeps in products. With an updated factor it is taken sooner, since the
# certificate needs those updates anyway.
NEWTON_SWEEPS, UPDATE_SWEEPS = 10, 4
# A large factorisation costs this share of the cube of its size.
REFACTORING = 0.25
# Sweeps without inertia are this much slower, so Newton's step is worth that much more.
SHUFFLED_SLOWDOWN = 5
# Newton's step is trusted if its pivots keep this share of the diagonal, by the Gram matrix's item size.
TRUSTED_PIVOT = {8: 1e-9, 4: 1e-3}
# This share of a diagonal or of a value is rounding.
ROUNDING = 1e-12
# An unpenalised column leans on another if their squared cosine is above this.
LEANING = 0.5
# Loose columns that differ by less than the first share are one, and a centred column keeps the second.
RANK_CUTOFF, LEAST_CENTRED = 1e-13, 1e-14


@dataclass
class Quadratic:
    """<slope, x - origin> + (x - origin)ᵀ(BᵀWB + diag(ridge))(x - origin) / 2, laid out task by task."""

    origin: Array
    slope: Array
    ridge: Array
    # Whether sweeps go in random order and without inertia. It is set once inertia has failed.
    shuffled: bool = False


def extrapolated(penalty: Penalty, before: Array, x: Array, share: float) -> Array:
    """Further along a path by that share of its last step, if that is at most one."""
    return moved_on(penalty, x, (x - before) * min(share, 1.0))


def moved_on(penalty: Penalty, x: Array, move: Array) -> Array:
    """Entries at zero stay there, and the others stop at kinks."""
    move = move * (x != 0)
    wall = penalty.next_kink(x, move)
    return np.where(np.abs(wall - x) < np.abs(move), wall, x + move)


def entry_promises(
    penalty: Separable, kernel: Kernel, x: Array, gradient: Array, metric: Array, holds: Holds | None = None
) -> Array:
    """The squared length of each entry's own prox-gradient step, in units of the objective."""
    if not kernel.is_worth_compiling(0):
        step = 1 / metric
        move = penalty.prox(x - step * gradient, step) - x
        return metric * move * move
    out, numbers = np.empty(x.size), penalty.kernel_numbers(x.shape)
    kernel.run("promises", math.inf, gradient, x, metric, numbers, *(holds or (metric, 0.0)), out)
    return out


class Subproblem:
    """A sweep's squared length, in units of the objective, is compared with `enough` to end the sweeps."""

    penalty: Penalty
    tasks = 1

    def __init__(self, quadratic: Quadratic, run: Run) -> None:
        self.origin, self.slope, self.ridge = quadratic.origin, quadratic.slope, quadratic.ridge
        self.shuffled, self.run, self.size = quadratic.shuffled, run, quadratic.origin.size // self.tasks
        # Whether the sweeps ran out before they were done.
        self.struggled = False

    def promise(self, grams: Array) -> float:
        """About the squared length of a first sweep, and much cheaper."""
        raise NotImplementedError

    def _prepare(self, grams: Array) -> Array:
        """Sets `order` and whatever else the sweeps need, and returns the curvature of each entry's step."""
        raise NotImplementedError

    def _sweeps(self, state: Array, penalty: Penalty, *limits: float) -> tuple[int, float, int, bool]:
        raise NotImplementedError

    def _solver(self, x: Array, shifts: Array, least_pivot: float) -> Solve | None:
        """Of Newton's system, with the Gram matrices as they were given."""
        raise NotImplementedError

    def _walk(self, x: Array, net: Array, is_trusted: bool) -> tuple[Array, bool] | None:
        """As `Factor.walk`, if the last solver's factor can be updated."""
        return None

    def _factor_work(self, x: Array) -> float:
        """Of a factorisation at x, in multiply-adds of a sweep. Zero if it only takes an update."""
        raise NotImplementedError

    def _response(self, move: Array) -> Array:
        """How the gradient changes."""
        raise NotImplementedError

    def leaning(self, grams: Array) -> Array:
        """The unpenalised lines, if one of their columns leans on another column."""
        is_free, size = self.penalty.is_free, self.size
        if not (varies(is_free) and is_free.any()):
            return np.zeros(0, int)
        squares, ridge = grams.diagonal(0, 1, 2)[:, :size].astype(float), self.ridge.reshape(-1, size)
        is_loose = (is_free.reshape(-1, size) & (ridge == ridge[0]) & (squares > 0)).all(axis=0)
        loose = np.flatnonzero(is_loose)
        close = (
            grams[:, loose, :size].astype(float) ** 2 > LEANING * squares[:, loose, None] * squares[:, None]
        )
        return loose if nonzeros(close) > loose.size * len(grams) else loose[:0]

    def solve(self, grams: Array, loose: Array, stages: list[float], enough: float, finish: bool) -> Array:
        """Unpenalised lines that lean on the others, as an intercept does on uncentred columns, would slow
        the sweeps to a crawl. These `loose` ones are minimised out first, which centres the Gram matrices.
        """
        self.given, self.loose, size = grams, loose, self.size
        if not loose.size:
            return self._solve(grams, stages, enough, finish)
        rows, slopes = grams[:, loose, :size], self.slope.reshape(-1, size, 1)
        own = rows[:, :, loose] + np.diag(self.ridge[loose])
        lengths = np.sqrt(own.diagonal(0, 1, 2))
        scales = lengths[:, :, None] * lengths[:, None]
        inverse = np.linalg.pinv(own / scales, RANK_CUTOFF, hermitian=True) / scales
        across, places = rows.transpose(0, 2, 1), np.arange(size)
        centred = grams[:, :size, :size] - across @ (inverse @ rows)
        centred[:, loose], centred[:, :, loose] = 0.0, 0.0
        least = LEAST_CENTRED * grams[:, places, places]
        centred[:, places, places] = np.maximum(centred[:, places, places], least)
        reduced = slopes - across @ (inverse @ slopes[:, loose])
        reduced[:, loose] = 0.0
        self.slope = reduced.ravel()
        x = self._solve(centred, stages, enough, finish)
        moves = (x - self.origin).reshape(-1, size, 1)
        x.reshape(-1, size, 1)[:, loose] -= inverse @ (slopes[:, loose] + rows @ moves)
        return x

    def _solve(self, grams: Array, stages: list[float], enough: float, finish: bool) -> Array:
        """Sweeps, first at each dilation in `stages`. Newton steps on the support end a slow tail.

        With `finish` the last move is a Newton step.
        """
        state = np.array([self.origin, self.slope, self._prepare(grams), self.origin, self.slope])
        x, sweep_work = state[0], self.tasks * self.size**2 + SWEEP_OVERHEAD
        for factor in stages:
            self._sweep(state, self.penalty.dilated(factor), STAGE_SWEEPS, enough, 0)
            if self.run.expired():
                return x
        streak = spent = 0
        for _ in range(MOST_BATCHES):
            factor_work = self._factor_work(x) / (SHUFFLED_SLOWDOWN if self.shuffled else 1)
            price = (NEWTON_SWEEPS if factor_work else UPDATE_SWEEPS) + (
                NEWTON_OVERHEAD + factor_work
            ) / sweep_work
            batch = int(max(1, min(price, WORK_PER_CALL / sweep_work)))
            done, change, streak = self._sweep(state, self.penalty, batch, enough, streak)
            spent += done
            if not change > enough:
                if finish:
                    self._newton(state)
                return x
            if self.run.expired():
                break
            if spent + 1 > price:
                spent = streak = 0
                if self._newton(state) and not self._sweep(state, self.penalty, 1, 0.0, 0)[1] > enough:
                    return x
        self.struggled = True
        return x

    def _sweep(
        self, state: Array, penalty: Penalty, most: int, enough: float, streak: int
    ) -> tuple[int, float, int]:
        """Inertia is unstable on strongly correlated columns. Growing steps that went uphill are undone."""
        before = state[:2].copy()
        done, change, streak, grew = self._sweeps(
            state, penalty, most, enough, -1 if self.shuffled else streak
        )
        if self.shuffled or not (grew or math.isnan(change)):
            return done, change, streak
        old_value = penalty.value(before[0])
        rise = inner(state[1] + before[1], state[0] - before[0]) / 2 + penalty.value(state[0]) - old_value
        if rise <= ROUNDING * abs(old_value) + enough:
            return done, change, streak
        state[:2], self.shuffled = before, True
        return self._sweep(state, penalty, most, enough, 0)

    def _newton(self, state: Array) -> bool:
        """Moves x and its gradient in place. True after a whole step with a well-conditioned Hessian."""
        penalty, x, gradient, diagonal = self.penalty, state[0], state[1], state[2]
        if self._factor_work(x) / 3 > costs.AFFORDABLE:
            return False
        bends = penalty.curvature(x)
        trusted = self._solver(x, bends + self.ridge, TRUSTED_PIVOT[self.given.itemsize])
        solve = trusted or self._solver(x, np.maximum(bends, 0) + self.ridge + ROUNDING * diagonal, 0.0)
        if solve is None:
            return False
        net = gradient + penalty.derivative(x)
        walked = self._walk(x, net, trusted is not None)
        target, is_whole = walked or (x - solve(net), True)
        # With no force on the loose lines, the others' step is that of the centred Gram matrices.
        direction = target - x
        direction.reshape(-1, self.size)[:, self.loose] = 0.0
        wall, before = None if walked else penalty.next_kink(x, direction), penalty.value(x)
        trial: list[Any] = []

        def change_at(length: float) -> tuple[float, None]:
            """Entries stop at kinks."""
            moved, stops = x + length * direction, False
            if wall is not None:
                stops = np.abs(wall - x) < np.abs(length * direction)
                moved = np.where(stops, wall, moved)
            elif length == 1:
                moved = np.where(direction, target, x)
            trial[:] = moved, self._response(moved - x), stops
            return penalty.value(moved) - before + inner(gradient + trial[1] / 2, moved - x), None

        length = line_search(change_at, 0.0, 0.0, NOISE * abs(before))
        if length:
            x[:] = trial[0]
            gradient += trial[1]
        return trusted is not None and is_whole and length == 1 and not is_present(trial[2])


class EntrySubproblem(Subproblem):
    """One task, and a penalty on each entry."""

    penalty: Separable

    def __init__(
        self, penalty: Separable, quadratic: Quadratic, kernel: Kernel, run: Run, factor: Factor
    ) -> None:
        super().__init__(quadratic, run)
        self.penalty, self.kernel, self.factor = penalty, kernel, factor

    def promise(self, grams: Array) -> float:
        return float(
            entry_promises(self.penalty, self.kernel, self.origin, self.slope, self._prepare(grams)).sum()
        )

    def _prepare(self, grams: Array) -> Array:
        self.gram, self.order = grams[0], np.arange(self.size)
        # Never zero: an entry that the loss does not reach goes to its penalty's minimum.
        return np.maximum(self.gram.diagonal()[: self.size] + self.ridge, FLAT)

    def _sweeps(self, state: Array, penalty: Penalty, *limits: float) -> tuple[int, float, int, bool]:
        assert isinstance(penalty, Separable)
        arguments = (
            (self.gram, np.empty(self.size + 1, self.gram.dtype)),
            state,
            self.order,
            penalty.kernel_numbers(self.origin.shape),
        )
        return self.kernel.run("gram_sweeps", self.size * limits[0], *arguments, limits)

    def _factor_for(self, is_trusted: bool) -> Factor:
        """A step that is not trusted must not displace the factor that is kept."""
        return self.factor if is_trusted else self.factor.spare

    def _solver(self, x: Array, shifts: Array, least_pivot: float) -> Solve | None:
        factor = self._factor_for(is_trusted=least_pivot > 0)
        return factor.solve if factor.fit(self.given[0], shifts) > least_pivot else None

    def _walk(self, x: Array, net: Array, is_trusted: bool) -> tuple[Array, bool] | None:
        factor = self._factor_for(is_trusted)
        if not (
            factor.is_padded and factor.count and factor.least_pivot > TRUSTED_PIVOT[self.given.itemsize]
        ):
            return None
        return factor.walk(self.given[0], x, net, self.penalty.walls(x))

    def _factor_work(self, x: Array) -> float:
        if not self.factor.is_updated:
            return nonzeros(x) ** 3
        # Under a concave penalty one step is seldom the last, so sweeps get the time of its factorisation.
        return REFACTORING * nonzeros(x) ** 3 if self.factor.has_moving_shifts and self.penalty.rho else 0.0

    def _response(self, move: Array) -> Array:
        response = self.ridge * move
        self.kernel.run("add_rows", self.size, self.gram, move, response)
        return response
