"""The primal-dual step for a penalty of an image gradient: stencil, prox and update in one compiled loop."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import (
    Array,
    Numbers,
    collapse,
    highest,
    is_number,
    lowest,
    norm,
    ratio,
    rms,
    spread,
    varies,
)
from vsmodel.atoms import calculus
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.lifts import Grouped
from vsmodel.atoms.separable import Separable
from vsmodel.operators.affine import Affine
from vsmodel.operators.algebra import Chain, Scale
from vsmodel.operators.differences import Gradient
from vsmodel.problem.problem import Problem, Term
from vsmodel.problem.tape import SmoothTerm
from vsmodel.solvers.auto.primal_dual.grid import DEPTH, Grid, coupled_channels
from vsmodel.solvers.auto.primal_dual.step import Dual, Step, residual_dual
from vsmodel.solvers.protocol import Iterate

# Any over-relaxation below 2 converges on a convex problem, and nearly halves the iterations.
RELAXATION = 1.8
# The first primal step moves a pixel by about this share of the image's contrast.
FIRST_MOVE = 0.15
# No dual gets less than this share of the step.
LEAST_SHARE = 0.02
# Distances are measured on about so many rows, or pixels if that is more.
SAMPLED_ROWS, SAMPLED_PIXELS = 24, 12_000
# Above this many pixels, terms outside the kernel take so long that time limits act after every iteration.
LARGEST_BATCHED = 1_000_000
# A direct term's kinks and bounds are within reach of a step this many times their distance over its slope.
LONG_STEP = 1e6


class _Stencil(NamedTuple):
    """A composite term as function(gradient(u)).

    Weights on the gradient, `factor`, went into the function.
    """

    position: int
    gradient: Gradient
    function: Proximable
    factor: Numbers


def _as_stencil(position: int, term: Term) -> _Stencil | None:
    operator, function = term.affine.parts[0], term.function
    factor: Numbers = 1.0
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
        and all(term.affine and highest(term.steepest) < math.inf for term in problem.smooth)
        and problem.is_weakly_convex
        and _find_stencil(problem) is not None
    )


class FusedStep(Step):
    """Every term but the stencil's becomes curvature * u^2 / 2 + slope * u, which the kernel's prox absorbs.

    That is exact for weighted squared distances. Composite terms and squared residuals get multipliers that
    are updated outside the kernel. Other smooth terms are bounded by a parabola.
    """

    certificate_cost = 40
    slope: Numbers
    # The smooth terms that are bounded by a parabola, and the squared residuals.
    bounded: list[SmoothTerm]
    fits: list[SmoothTerm]

    def __init__(self, problem: Problem, start: Iterate) -> None:
        stencil, block = _find_stencil(problem), problem.blocks[0]
        assert stencil is not None
        self.stencil, self.shape, self.composites = stencil, block.shape, len(problem.composite)
        pairs = enumerate(zip(problem.composite, start.multipliers, strict=True))
        self.outside = [
            Dual(t.function, t.affine, np.array(p)) for k, (t, p) in pairs if k != stencil.position
        ]
        self.direct = block.entrywise or Separable()
        # A direct term that is not entrywise, such as a ball, cannot go into the kernel either.
        self.held = None
        if block.direct and not block.direct.entrywise:
            self.held = Dual(block.direct, problem.identities[0], np.zeros(self.shape))
            self.outside.append(self.held)
        curvature = self._divide_smooth_terms(problem)
        multiplier = start.multipliers[stencil.position]
        self.grid = grid = Grid(
            stencil.gradient,
            stencil.function,
            self.direct,
            start.x if start.x.any() else self._first_guess(curvature),
            multiplier if is_number(stencil.factor, 1) else stencil.factor * multiplier,
        )
        self.rows = (
            grid.rows_of(collapse(curvature), self.shape),
            grid.rows_of(spread(self.slope, self.shape), self.shape),
        )
        self.outside += [residual_dual(term, [grid.image.reshape(self.shape)]) for term in self.fits]
        self.changes = bool(self.outside or self.bounded)
        self.slope = self.slope if self.changes else 0.0
        self.relaxation = RELAXATION if problem.is_convex and not self.bounded else 1.0
        gradient = Affine({0: stencil.gradient}, 0.0, stencil.gradient.out_shape)
        self.duals = [
            Dual(stencil.function, gradient, grid.multiplier.reshape(gradient.shape)),
            *self.outside,
        ]
        self.norms = np.array([dual.affine.parts[0].norm or 1.0 for dual in self.duals])
        self.marked = self._sample()
        contrast = float(np.std(self.marked[0])) or rms(grid.image) or 1.0
        for dual, own in zip(self.duals, self.norms, strict=True):
            dual.sigma = self.norms[0] * stencil.function.slope / (FIRST_MOVE * contrast * own**2)

    def _divide_smooth_terms(self, problem: Problem) -> Numbers:
        """Returns the curvature that the kernel sees."""
        curvature: Numbers = 0.0
        self.slope = 0.0 if problem.linear is None else problem.linear.reshape(self.shape)
        self.bounded, self.fits = [], []
        for term in problem.smooth:
            assert term.affine is not None
            diagonal = term.affine.parts[0].diagonal
            if not (term.is_least_squares and term.is_convex):
                self.bounded.append(term)
            elif diagonal is not None:
                curvature = curvature + 2 * term.weight * diagonal**2
                self.slope = self.slope + (2 * term.weight * diagonal) * term.affine.offset
            else:
                self.fits.append(term)
        self.bound = problem.lipschitz([0], [0], self.bounded)
        return curvature + self.bound

    def _first_guess(self, curvature: Numbers) -> Array:
        """The data, where there is any, and its mean in the holes."""
        direct, slope = self.direct, self.slope
        for term in self.bounded + self.fits:
            slope = slope + term.partial_gradients([np.zeros(self.shape)], [0])[0]
        gains = (np.max(term.steepest) * term.affine.parts[0].norm ** 2 for term in self.fits if term.affine)
        curvature = curvature + sum(gains)
        guess = np.require(spread(ratio(slope, -curvature), self.shape), float, "W")
        if direct.shifted or direct.bounded:
            far = min(LONG_STEP * rms(direct.offset) / (direct.slope or 1.0), direct.largest_safe_step())
            guess = direct.prox(guess, ratio(1.0, curvature, far))
        holes = spread(curvature == 0, self.shape) & (guess == 0) if lowest(curvature) == 0 else np.False_
        if holes.any() and not holes.all():
            guess[holes] = guess[~holes].mean()
        return np.clip(guess, direct.lower, direct.upper, out=guess)

    def _sample(self) -> list[Array]:
        """Every few rows of the image, and of each multiplier."""
        image = self.grid.image
        stride, width = (
            max(1, min(len(image) // SAMPLED_ROWS, image.size // SAMPLED_PIXELS)) | 1,
            image.shape[1],
        )
        arrays = [image, *(dual.multiplier for dual in self.duals)]
        return [np.reshape(a, (-1, width if a.size % width == 0 else 1))[::stride].copy() for a in arrays]

    def travelled(self) -> list[tuple[float, float]]:
        earlier, self.marked = self.marked, self._sample()
        image, *multipliers = (norm(now - before) for now, before in zip(self.marked, earlier, strict=True))
        return [(own, gain * image) for own, gain in zip(multipliers, self.norms, strict=True)]

    def retune(self) -> None:
        """Convergence needs tau * sum(sigma * norm^2) <= 1."""
        loads = np.array([dual.sigma for dual in self.duals]) * self.norms**2
        loads = np.maximum(loads, LEAST_SHARE * loads.sum())
        for dual, sigma in zip(self.duals, loads / self.norms**2, strict=True):
            dual.sigma = float(sigma)
        self.tau = min(1 / float(loads.sum()), self.direct.largest_safe_step())

    def advance(self, most: int) -> int:
        grid, sigma = self.grid, self.duals[0].sigma
        count = 1 if self.changes and grid.image.size > LARGEST_BATCHED else min(DEPTH, most)
        # A batch ends on a plain step, so that the image is a prox: exact at zeros and bounds.
        relaxations = np.array([1.0, *[self.relaxation] * (count - 1), 1.0])
        for k in range(count) if self.changes else ():
            self._update_outside(relaxations[k])
            grid.advance(sigma, self.tau, relaxations[k : k + 2], *self.rows)
        if not self.changes:
            grid.advance(sigma, self.tau, relaxations, *self.rows)
        return count

    def _update_outside(self, relaxation: float) -> None:
        image, slope = self.grid.image.reshape(self.shape), self.rows[1].reshape(self.shape)
        slope[...] = self.slope - self.bound * image if self.bounded else self.slope
        for term in self.bounded:
            slope += term.partial_gradients([image], [0])[0]
        for dual in self.outside:
            move = dual.ascended([self.grid.ahead.reshape(self.shape)], dual.multiplier) - dual.multiplier
            move *= relaxation
            dual.multiplier += move
            slope += dual.affine.parts[0].adjoint(dual.multiplier)

    def point(self) -> tuple[Array, list[Array]]:
        image, own, factor = (
            self.grid.image.reshape(self.shape),
            self.duals[0].multiplier,
            self.stencil.factor,
        )
        multipliers = [dual.multiplier for dual in self.outside[: self.composites - 1]]
        multipliers.insert(self.stencil.position, own if is_number(factor, 1) else ratio(own, factor))
        if self.held:
            image = self.held.function.prox(
                image + self.held.multiplier / self.held.sigma, 1 / self.held.sigma
            )
        return np.ravel(image), multipliers

    def close(self) -> None:
        self.grid.close()
