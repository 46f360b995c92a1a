"""Least squares of a convolution of two unknowns, as in blind deconvolution and convolutional dictionary
learning: inertial PALM (Pock and Sabach, 2016) that works on spectra.

Spectra are extrapolated with their arrays, and Parseval's identity gives the line search its curvature. So a
sweep transforms each array once forth and once back, and the residual only if it has weights or edges.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, Numbers, collapse, highest, inner, is_number, lowest, spread, varies
from vsmodel.operators.filtering import IMAGE, KERNEL, OUTPUT, Filtering
from vsmodel.operators.selection import Reshape, Total
from vsmodel.problem import costs
from vsmodel.problem.convolution_step import ConvolutionStep
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import SmoothTerm
from vsmodel.problem.tape_steps import LinearStep
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.prox_gradient import EASY_STEPS
from vsmodel.solvers.protocol import Iterate, Iterates, Run
from vsmodel.solvers.steps.line_search import backtrack
from vsmodel.solvers.steps.momentum import Momentum

# A sweep costs this share of a gradient on the tape. Certificates come so many sweeps apart at least.
SHARE_OF_GRADIENT, SHORTEST_WAIT = 0.5, 100
# The kernel's search starts from this share of its last constant. Its constraints may hide the steepest way.
RELAXED = 0.95
# An objective that rises by this share of its terms shows that the momentum is too much.
RISE = 1e-7
MOST_IDLE_SWEEPS = 20


class Fit(NamedTuple):
    """Its gradient in the convolution's output z is weight * z + slope."""

    term: SmoothTerm
    filtering: Filtering
    blocks: list[int]
    weight: Numbers
    slope: Numbers


def _as_fit(term: SmoothTerm) -> Fit | None:
    if not (term.is_square and lowest(term.weight) >= 0 and len(term.steps) >= 4):
        return None
    product, blocks = term.steps[2], []
    if not (isinstance(product, ConvolutionStep) and product.operands == (0, 1) and len(term.maps) == 2):
        return None
    for affine in term.maps.values():
        only = affine.only_part() if is_number(affine.offset, 0) else None
        if not (only and (is_number(only[1].diagonal, 1) or isinstance(only[1], Reshape))):
            return None
        blocks.append(only[0])
    filtering, shape = product.filtering, term.steps[-1].shape
    gain: Numbers = 1.0
    offset: Numbers = 0.0
    for position, step in enumerate(term.steps[3:-1], 2):
        total = step.operator if isinstance(step, LinearStep) and position == 2 else None
        if isinstance(total, Total) and set(total.axes).isdisjoint(filtering.axes):
            filtering = replace(filtering, summed=total.axes)
        elif step.operands == (position,) and step.rescaling:
            gain, offset = step.rescaling[0] * gain, step.rescaling[0] * offset + step.rescaling[1]
        else:
            return None
    weight, slope = (spread(2 * term.weight * gain * own, shape) for own in (gain, offset))
    return Fit(
        term,
        filtering,
        blocks,
        collapse(weight.reshape(filtering.out_shape)),
        slope.reshape(filtering.out_shape),
    )


def _fit(problem: Problem) -> Fit | None:
    """None unless the two unknowns are all there are, and the other smooth terms have bounded curvature."""
    others = [term for term in problem.smooth if term.affine is None]
    fit = _as_fit(others[0]) if len(others) == 1 and len(problem.blocks) == 2 else None
    is_bounded = all(highest(term.steepest) < np.inf for term in problem.smooth if term.affine)
    return fit if fit and is_bounded and sorted(fit.blocks) == [0, 1] else None


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if problem.composite or not problem.remembered(_fit):
        return None
    return Cost(SHARE_OF_GRADIENT * costs.gradient_work(problem), EASY_STEPS)


@dataclass
class _Side:
    """The image or the kernel, and where it was a sweep ago."""

    values: Array
    spectrum: Array
    before: tuple[Array, Array]
    constant: float = 0.0

    def move_ahead(self, weight: float) -> None:
        """In the memory of the sweep before."""
        earlier, self.before = self.before, (self.values, self.spectrum)
        for old, now in zip(earlier, self.before, strict=True):
            old -= now
            old *= -weight
            old += now
        self.values, self.spectrum = earlier


class _Sweeps:
    def __init__(self, problem: Problem, fit: Fit, x: Array) -> None:
        self.problem, self.fit, filtering = problem, fit, fit.filtering
        self.others = [term for term in problem.smooth if term is not fit.term]
        self.bounds = [problem.lipschitz([i], [i], self.others) for i in fit.blocks]
        self.sides = []
        for which, i in enumerate(fit.blocks):
            values = problem.split(x)[i].reshape(filtering.shapes[which])
            spectrum = filtering.spectrum(which, values)
            self.sides.append(_Side(values.copy(), spectrum, (values.copy(), spectrum.copy())))
        is_diagonal = filtering.is_circular and not varies(fit.weight)
        self.slope = (
            filtering.spectrum(OUTPUT, spread(fit.slope, filtering.out_shape)) if is_diagonal else None
        )

    def parts(self) -> list[Array]:
        sides = (self.sides[self.fit.blocks.index(i)] for i in range(2))
        return [
            side.values.reshape(block.shape) for side, block in zip(sides, self.problem.blocks, strict=True)
        ]

    def _gradient(self, which: int) -> Array:
        fit, filtering, i = self.fit, self.fit.filtering, self.fit.blocks[which]
        image, kernel = (side.spectrum for side in self.sides)
        if self.slope is None:
            residual = filtering.spectrum(
                OUTPUT, fit.weight * filtering.result(OUTPUT, image, kernel) + fit.slope
            )
        else:
            residual = filtering.product(OUTPUT, image, kernel)
            residual *= fit.weight
            residual += self.slope
        gradient = filtering.result(which, kernel if which == IMAGE else image, residual)
        for term in self.others:
            for own in term.partial_gradients(self.parts(), [i]).values() if i in term.blocks else ():
                gradient += own.reshape(gradient.shape)
        if self.problem.linear is not None:
            gradient += self.problem.split(self.problem.linear)[i].reshape(gradient.shape)
        return gradient

    def step(self, which: int) -> tuple[float, float]:
        """Returns the step's squared length and its overshoot, in units of the objective."""
        side, other, filtering = self.sides[which], self.sides[1 - which].spectrum, self.fit.filtering
        block, weight = self.problem.blocks[self.fit.blocks[which]], highest(self.fit.weight)
        ahead, spectrum, gradient = side.values, side.spectrum, self._gradient(which)
        least = 1 / block.direct.largest_safe_step() if block.direct and block.direct.is_inexact else 0.0

        def take_step(constant: float) -> Array:
            step = 1 / max(constant + self.bounds[which], least)
            moved = (ahead - step * gradient).reshape(block.shape)
            side.values = (block.direct.prox(moved, step) if block.direct else moved).reshape(ahead.shape)
            return side.values

        def bending(moved: Array) -> float:
            side.spectrum = filtering.spectrum(which, moved)
            change = side.spectrum - spectrum
            return weight / 2 * filtering.energy(filtering.product(OUTPUT, change, other))

        # The image's constant is a bound, unless padding repeats some of its entries.
        guess = weight * filtering.largest_gain(which, other) if which == IMAGE else RELAXED * side.constant
        guess = guess or weight * filtering.energy(other) or 1.0
        if which == IMAGE and not filtering.is_padded:
            side.constant, side.spectrum = guess, filtering.spectrum(which, take_step(guess))
        else:
            level = spread(0.0, ahead.shape)
            side.constant = backtrack(
                take_step, bending, lambda z: (bending(z), level), (ahead, 0.0, level), guess
            )[2]
        force = ahead - side.values
        metric = side.constant + self.bounds[which]
        return metric * inner(force, force), metric * inner(force, side.values - side.before[0])


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    fit = problem.remembered(_fit)
    assert fit is not None
    sweeps, momentum = _Sweeps(problem, fit, start.x), Momentum()
    idle, waited, objective, most_weight = 0, 0, np.inf, 1.0
    while idle < MOST_IDLE_SWEEPS:
        for side in sweeps.sides:
            side.move_ahead(min(momentum.weight, most_weight))
        progress, overshoot = np.sum([sweeps.step(IMAGE), sweeps.step(KERNEL)], axis=0)
        momentum.advance(overshoot)
        idle, waited = 0 if progress > 0 else idle + 1, waited + 1
        check = None if waited >= SHORTEST_WAIT else False
        if certificate := (yield Iterate(problem.join(sweeps.parts()), [], check=check)):
            if certificate.objective > objective + RISE * certificate.energy:
                most_weight = 1 - 2 * (1 - min(max(momentum.weight, 0.9), most_weight))
                momentum.restart()
            waited, objective, most_weight = 0, certificate.objective, max(most_weight, 0.0)


CONVOLUTION_SWEEPS = Engine(
    "convolution sweeps",
    "it fits a convolution of two unknowns, which step in turn on their spectra",
    _cost,
    _iterate,
    compiled=True,
)
