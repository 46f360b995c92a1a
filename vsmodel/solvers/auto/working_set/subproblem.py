"""Minimises a quadratic plus a separable penalty over a working set."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vsmodel.arrays import Array, Sparse, inner, nonzeros, ratio, varies
from vsmodel.atoms.separable import Separable
from vsmodel.kernels.cache import Kernel
from vsmodel.operators.systems import cholesky
from vsmodel.solvers.protocol import Run
from vsmodel.solvers.steps.line_search import line_search
from vsmodel.solvers.steps.newton import NOISE

MOST_SWEEPS = 2000
MOST_BATCHES = 30
STAGE_SWEEPS = 5
ANDERSON_MEMORY = 5
# Multiply-adds per kernel call: a few hundredths of a second, so that Ctrl-C and time limits act.
WORK_PER_CALL = 1e8


@dataclass
class Subproblem:
    """<slope, x - origin> + (x - origin)ᵀ(BᵀWB + diag(ridge))(x - origin) / 2 + penalty(x).

    A sweep's squared length, in units of the objective, is compared with `enough` to end the sweeps.
    """

    penalty: Separable
    origin: Array
    slope: Array
    ridge: Array
    kernel: Kernel
    run: Run
    # Whether sweeps go in random order and without inertia. It is set once inertia has failed.
    shuffled: bool = False
    # Whether the sweeps ran out before they were done.
    struggled: bool = False

    def _diagonal(self, squares: Array) -> Array:
        """Never zero: an entry that the loss does not reach goes to its penalty's minimum."""
        return np.maximum(squares + self.ridge, 1e-150)

    def solve_with_gram(self, gram: Array, stages: list[float], enough: float, finish: bool) -> Array:
        """Unpenalised entries that lean on the others, as an intercept does on uncentred columns, would slow
        the sweeps to a crawl. They are minimised out first, which centres the Gram matrix.
        """
        size, loose = self.origin.size, self.leaning(gram)
        if not loose.size:
            return self._solve_with_gram(gram, stages, enough, finish)
        rows, squares, own_slope = gram[loose, :size], gram.diagonal()[:size], self.slope[loose]
        own = rows[:, loose] + np.diag(self.ridge[loose])
        lengths = np.sqrt(own.diagonal())
        inverse = (
            np.linalg.pinv(own / lengths / lengths[:, None], 1e-13, hermitian=True)
            / lengths
            / lengths[:, None]
        )
        centred = gram[:size, :size] - rows.T @ (inverse @ rows)
        centred[loose], centred[:, loose] = 0.0, 0.0
        np.fill_diagonal(centred, np.maximum(centred.diagonal(), 1e-14 * squares))
        self.slope = self.slope - rows.T @ (inverse @ own_slope)
        self.slope[loose] = 0.0
        x = self._solve_with_gram(centred, stages, enough, finish)
        x[loose] -= inverse @ (own_slope + rows @ (x - self.origin))
        return x

    def leaning(self, gram: Array) -> Array:
        """The unpenalised entries, if one of their columns is within 45 degrees of another column."""
        penalty, size = self.penalty, self.origin.size
        if not (varies(penalty.weight) or varies(penalty.lower)):
            return np.zeros(0, int)
        squares = gram.diagonal()[:size].astype(float)
        weightless = penalty.is_constraint or penalty.weight == 0
        loose = np.flatnonzero(
            weightless & (penalty.lower == -math.inf) & (penalty.upper == math.inf) & (squares > 0)
        )
        close = gram[loose, :size].astype(float) ** 2 > 0.5 * np.outer(squares[loose], squares)
        return loose if nonzeros(close) > loose.size else loose[:0]

    def _solve_with_gram(self, gram: Array, stages: list[float], enough: float, finish: bool) -> Array:
        """Sweeps, first at each dilation in `stages`. Newton steps on the support end a slow tail.

        With `finish` the last move is a Newton step.
        """
        size = self.origin.size
        state = np.array(
            [self.origin, self.slope, self._diagonal(gram.diagonal()[:size]), self.origin, self.slope]
        )
        x, gradient, diagonal = state[:3]
        self.order = np.arange(size)
        for factor in stages:
            self._sweep(gram, state, self.penalty.dilated(factor), STAGE_SWEEPS, enough, 0)
        streak = spent = 0
        for _ in range(MOST_BATCHES):
            # A Newton step costs about as much as this many sweeps.
            price = 10 + (3e5 + nonzeros(x) ** 3 / (5 if self.shuffled else 1)) / (size**2 + 5000)
            batch = int(max(1, min(price, WORK_PER_CALL / size**2)))
            done, change, streak = self._sweep(gram, state, self.penalty, batch, enough, streak)
            spent += done
            if not change > enough:
                if finish:
                    self._newton(gram, diagonal, gradient, x)
                return x
            if self.run.expired():
                break
            if spent >= price:
                spent = streak = 0
                if (
                    self._newton(gram, diagonal, gradient, x)
                    and not self._sweep(gram, state, self.penalty, 1, 0.0, 0)[1] > enough
                ):
                    return x
        self.struggled = True
        return x

    def _sweep(
        self, gram: Array, state: Array, penalty: Separable, most: int, enough: float, streak: int
    ) -> tuple[int, float, int]:
        """Inertia is unstable on strongly correlated columns. Growing steps that went uphill are undone."""
        before, numbers = state[:2].copy(), penalty.kernel_numbers(self.origin.shape)
        arguments = gram, state, self.order, numbers, most, enough, -1 if self.shuffled else streak
        done, change, streak, grew = self.kernel.run("gram_sweeps", self.origin.size * most, *arguments)
        if self.shuffled or not (grew or math.isnan(change)):
            return done, change, streak
        old_value = penalty.value(before[0])
        rise = inner(state[1] + before[1], state[0] - before[0]) / 2 + penalty.value(state[0]) - old_value
        if rise <= 1e-12 * abs(old_value) + enough:
            return done, change, streak
        state[:2], self.shuffled = before, True
        return self._sweep(gram, state, penalty, most, enough, 0)

    def _newton(self, gram: Array, diagonal: Array, gradient: Array, x: Array) -> bool:
        """Moves x and its gradient in place. True for a whole step with a well-conditioned Hessian."""
        penalty, size = self.penalty, x.size
        bends = np.broadcast_to(penalty.curvature(x), x.shape)
        free = np.flatnonzero(np.isfinite(bends))
        if not free.size:
            return True
        rows = gram[free, :size].astype(float, copy=False)
        rows[np.arange(free.size), free] = diagonal[free]
        hessian = rows.take(free, axis=1)
        for bend, least_pivot in (
            (bends[free], 1e-9 if gram.dtype == float else 1e-3),
            (np.maximum(bends[free], 0) + 1e-12 * diagonal[free], 0.0),
        ):
            np.fill_diagonal(hessian, diagonal[free] + bend)
            if solve := cholesky(hessian, least_pivot):
                break
        else:
            return False
        here, direction = x[free], -solve((gradient + penalty.derivative(x))[free])
        wall = penalty.take(free, x.shape).next_kink(here, direction)
        reach = ratio(wall - here, direction, math.inf)
        before, first = penalty.value(x), float(reach.min())

        def moved_by(length: float) -> tuple[float, Array, Array]:
            """The objective's change, the point and the gradient's change. Entries stop at kinks."""
            moved = x.copy()
            moved[free] = np.where(reach <= length, wall, here + length * direction)
            move = moved[free] - here
            response = move @ rows
            return (
                penalty.value(moved) - before + inner(gradient[free] + response[free] / 2, move),
                moved,
                response,
            )

        length = line_search(lambda t: (moved_by(t)[0], None), 0.0, 0.0, NOISE * abs(before))
        _, x[:], response = moved_by(length)
        gradient += response
        return length == 1 and first >= 1 and least_pivot > 0

    def solve_with_columns(self, matrix: Sparse, weights: Array, enough: float) -> Array:
        """Sweeps over sparse columns, with Anderson extrapolation where it lowers the objective."""
        weighted = matrix.data * weights[matrix.indices]
        columns = matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data, weighted
        squares = type(matrix)((weighted * matrix.data, matrix.indices, matrix.indptr), matrix.shape).sum(
            axis=0
        )
        model = self.origin, self.slope, self._diagonal(squares), self.ridge
        x, image = self.origin.copy(), np.zeros(matrix.shape[0])
        numbers = self.penalty.kernel_numbers(x.shape)
        trail: list[tuple[Array, Array]] = []
        for _ in range(MOST_SWEEPS):
            change = self.kernel.run("column_sweep", matrix.nnz, columns, image, model, x, numbers)
            if not change > enough or self.run.expired():
                break
            trail.append((x.copy(), image.copy()))
            if len(trail) > ANDERSON_MEMORY:
                guess, guess_image = _extrapolate(trail, model[2])
                inside = np.all((guess >= self.penalty.lower) & (guess <= self.penalty.upper))
                if inside and self._value(guess, guess_image, weights) < self._value(x, image, weights):
                    x, image = guess, guess_image
                trail = [(x.copy(), image.copy())]
        return x

    def _value(self, x: Array, image: Array, weights: Array) -> float:
        move = x - self.origin
        return (
            inner(self.slope + self.ridge * move / 2, move)
            + inner(weights * image, image) / 2
            + self.penalty.value(x)
        )


def _extrapolate(trail: list[tuple[Array, Array]], metric: Array) -> tuple[Array, Array]:
    points, images = (np.array(arrays) for arrays in zip(*trail, strict=True))
    moves = np.diff(points, axis=0)
    products = np.einsum("ik,jk->ij", moves * metric, moves)
    weights = np.linalg.solve(
        products + (1e-12 * products.trace() + 1e-300) * np.eye(len(moves)), np.ones(len(moves))
    )
    weights /= weights.sum()
    # Written as a correction, so that an entry that has not moved stays exactly where it is.
    return points[-1] + np.einsum("i,ik->k", weights, points[1:] - points[-1]), np.einsum(
        "i,ik->k", weights, images[1:]
    )
