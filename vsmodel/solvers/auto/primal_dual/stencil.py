"""Penalties of an image gradient: the multiplier scheme as a primal-dual iteration in one compiled loop."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, collapse, is_number, lowest, ratio, rms, spread, varies
from vsmodel.atoms import calculus
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.lifts import Grouped
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.separable import Separable
from vsmodel.operators.affine import Affine
from vsmodel.operators.algebra import Chain, Scale
from vsmodel.operators.differences import Gradient
from vsmodel.problem.problem import Problem, Term
from vsmodel.solvers.auto.primal_dual.balance import Dual, StepBalance
from vsmodel.solvers.auto.primal_dual.grid import DEPTH, Grid, coupled_channels
from vsmodel.solvers.protocol import Iterate, Iterates, Run

# Up to this many unknowns, Newton finishes before Numba has loaded.
SMALLEST = 600
# Any over-relaxation below 2 converges on a convex problem, and nearly halves the iterations.
RELAXATION = 1.8


class _Stencil(NamedTuple):
    """A composite term as function(gradient(u)).

    Weights on the gradient, `factor`, went into the function.
    """

    position: int
    gradient: Gradient
    function: Proximable
    factor: Array


def _as_stencil(position: int, term: Term) -> _Stencil | None:
    operator, function, factor = term.affine.parts[0], term.function, 1.0
    if (
        isinstance(operator, Chain)
        and len(operator.factors) == 2
        and operator.factors[1].diagonal is not None
    ):
        factor, operator = operator.factors[1].diagonal, operator.factors[0]
    if (
        not isinstance(operator, Gradient)
        or not operator.norm
        or coupled_channels(function, operator) is None
    ):
        return None
    folded: Proximable | None = function
    if isinstance(function, Separable) and (np.any(term.affine.offset) or not is_number(factor, 1)):
        folded = calculus.through(function, Scale(factor, operator.out_shape), term.affine.offset)
    elif np.any(term.affine.offset):
        return None
    elif isinstance(function, Grouped) and not is_number(factor, 1):
        if varies(factor) and (function.groups.axes != (0,) or np.ndim(factor) > len(operator.in_shape)):
            return None
        inner = calculus.through(function.inner, Scale(np.abs(factor), function.groups.out_shape), 0.0)
        folded = inner and Grouped(inner, function.groups)
    usable = folded is not None and folded.slope > 0 and coupled_channels(folded, operator) is not None
    return _Stencil(position, operator, folded, factor) if folded and usable else None


def _find_stencil(problem: Problem) -> _Stencil | None:
    return next(filter(None, (_as_stencil(k, term) for k, term in enumerate(problem.composite))), None)


def fits(problem: Problem) -> bool:
    block = problem.blocks[0]
    return (
        len(problem.blocks) == 1
        and len(block.shape) > 1
        and all(term.affine and np.all(term.steepest < math.inf) for term in problem.smooth)
        and problem.is_weakly_convex
        and _find_stencil(problem) is not None
    )


def primal_dual(problem: Problem, start: Iterate, run: Run) -> Iterates:
    block, stencil = problem.blocks[0], _find_stencil(problem)
    assert stencil is not None
    direct = block.direct if isinstance(block.direct, Separable) else Separable()
    rest = _Rest(problem, stencil.position, start)
    weighted = not is_number(stencil.factor, 1)
    multiplier = start.multipliers[stencil.position]
    image = start.x if start.x.any() else rest.first_guess(direct)
    grid = Grid(
        stencil.gradient,
        stencil.function,
        direct,
        image,
        stencil.factor * multiplier if weighted else multiplier,
    )
    del image
    try:
        own = Dual(
            stencil.function, stencil.gradient.norm, grid.multiplier.reshape(stencil.gradient.out_shape)
        )
        rest.attach(grid)
        balance = StepBalance(grid.image, [own, *(outside.dual for outside in rest.outside)], direct, run.tol)
        relaxation = RELAXATION if problem.is_convex and not rest.bounded else 1.0
        while not balance.at_rest:
            count = min(DEPTH, run.stride, 1 if rest.is_costly else DEPTH)
            # A batch ends on a plain step, so that the image is a prox: exact at zeros and bounds.
            relaxations = np.array([1.0, *[relaxation] * (count - 1), 1.0])
            for k in range(count) if rest.changes else ():
                rest.update(grid, relaxations[k])
                grid.advance(own.sigma, balance.tau, relaxations[k : k + 2], *rest.rows)
            if not rest.changes:
                grid.advance(own.sigma, balance.tau, relaxations, *rest.rows)
            multipliers = [outside.dual.multiplier for outside in rest.outside[: len(problem.composite) - 1]]
            multipliers.insert(
                stencil.position, ratio(own.multiplier, stencil.factor) if weighted else own.multiplier
            )
            due = balance.observe(count)
            certificate = yield Iterate(
                rest.point(grid), multipliers, count, due or (None if run.observed else False)
            )
            if due and certificate is not None:
                balance.calibrate(certificate.stationarity, max(certificate.gaps))
    finally:
        grid.close()


@dataclass
class _Outside:
    """A term whose multiplier is updated outside the kernel."""

    affine: Affine
    dual: Dual

    def pull(self, ahead: Array, relaxation: float) -> Array:
        dual = self.dual
        shifted = dual.multiplier * (1 / dual.sigma)
        shifted += self.affine([ahead])
        move = dual.function.envelope_gradient(shifted, 1 / dual.sigma) - dual.multiplier
        move *= relaxation
        dual.multiplier += move
        return self.affine.parts[0].adjoint(dual.multiplier)


class _Rest:
    """Every other term, as curvature * u^2 / 2 + slope * u in each pixel, which the kernel's prox absorbs.

    That is exact for weighted squared distances. A squared residual behind an operator, such as a blur,
    gets a multiplier like a composite term, which tames its conditioning. Other smooth terms are bounded.
    """

    def __init__(self, problem: Problem, skipped: int, start: Iterate) -> None:
        self.shape = problem.blocks[0].shape
        self.curvature: Array = 0.0
        self.slope: Array = 0.0 if problem.linear is None else problem.linear.reshape(self.shape)
        pairs = [
            pair
            for k, pair in enumerate(zip(problem.composite, start.multipliers, strict=True))
            if k != skipped
        ]
        self.outside = [
            _Outside(t.affine, Dual(t.function, t.affine.parts[0].norm, np.array(p))) for t, p in pairs
        ]
        # A direct term that is not entrywise, such as a ball, cannot go into the kernel either.
        direct, self.held = problem.blocks[0].direct, None
        if direct and not isinstance(direct, Separable):
            self.held = Dual(direct, 1.0, np.zeros(self.shape))
            self.outside.append(_Outside(Affine({0: Scale(1.0, self.shape)}, 0.0, self.shape), self.held))
        self.bounded, self.fits = [], []
        for term in problem.smooth:
            assert term.affine is not None
            operator = term.affine.parts[0]
            if not (term.is_quadratic and term.is_convex):
                self.bounded.append(term)
            elif operator.diagonal is not None:
                self.curvature = self.curvature + 2 * term.weight * operator.diagonal**2
                self.slope = self.slope + (2 * term.weight * operator.diagonal) * term.affine.offset
            else:
                self.fits.append(term)
        self.bound = problem.lipschitz([0], [0], self.bounded)
        self.changes = bool(self.outside or self.fits or self.bounded)
        self.is_costly = self.changes and problem.size > 1_000_000

    def first_guess(self, direct: Separable) -> Array:
        """The data, where there is any, and its mean in the holes."""
        slope = self.slope
        for term in self.bounded + self.fits:
            slope = slope + term.partial_gradients([np.zeros(self.shape)], [0])[0]
        gains = (np.max(term.steepest) * term.affine.parts[0].norm ** 2 for term in self.fits if term.affine)
        curvature = self.curvature + self.bound + sum(gains)
        guess = np.require(spread(ratio(slope, -curvature), self.shape), float, "W")
        if direct.shifted or direct.bounded:
            far = min(1e6 * rms(direct.offset) / (direct.slope or 1.0), direct.largest_safe_step())
            guess = direct.prox(guess, ratio(1.0, curvature, far))
        holes = spread(curvature == 0, self.shape) & (guess == 0) if lowest(curvature) == 0 else np.False_
        if holes.any() and not holes.all():
            guess[holes] = guess[~holes].mean()
        return np.clip(guess, direct.lower, direct.upper, out=guess)

    def attach(self, grid: Grid) -> None:
        curvatures = grid.rows_of(collapse(self.curvature + self.bound), self.shape)
        self.rows = curvatures, grid.rows_of(spread(self.slope, self.shape), self.shape)
        self.curvature, self.slope = None, self.slope if self.changes else None
        for term in self.fits:
            assert term.affine is not None
            multiplier = np.array(term.slope(term.affine([grid.image.reshape(self.shape)])))
            dual = Dual(
                Separable(ATOMS["sum_squares"], weight=term.weight), term.affine.parts[0].norm, multiplier
            )
            self.outside.append(_Outside(term.affine, dual))

    def point(self, grid: Grid) -> Array:
        if self.held is None:
            return grid.image.ravel()
        step = 1 / self.held.sigma
        return np.ravel(
            self.held.function.prox(grid.image.reshape(self.shape) + step * self.held.multiplier, step)
        )

    def update(self, grid: Grid, relaxation: float) -> None:
        image, slope = grid.image.reshape(self.shape), self.rows[1].reshape(self.shape)
        slope[...] = self.slope - self.bound * image if self.bounded else self.slope
        for term in self.bounded:
            slope += term.partial_gradients([image], [0])[0]
        for outside in self.outside:
            slope += outside.pull(grid.ahead.reshape(self.shape), relaxation)
