"""VsaPG's iteration in NumPy, for any model, and the point and measure that a run reports."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from vsmodel.arrays import Array, inner, is_present, norm
from vsmodel.operators.systems import Solve
from vsmodel.problem.problem import Problem
from vsmodel.solvers.paper.block_step import BlockStep
from vsmodel.solvers.paper.parameters import Parameters, selects
from vsmodel.solvers.paper.sweep import THREADED_CERTIFICATE_COST, Sweep
from vsmodel.solvers.protocol import Iterate


def _shifted(
    problem: Problem, parts: Sequence[Array], mus: list[float], shifts: Sequence[Array] | None
) -> list[Array]:
    """Where each envelope is taken: Ay, or Ay + mu p."""
    images = [term.affine(parts) for term in problem.composite]
    return [z + mu * p for z, mu, p in zip(images, mus, shifts, strict=True)] if shifts else images


def _slopes(
    problem: Problem, parts: Sequence[Array], mus: list[float], shifts: Sequence[Array] | None
) -> list[Array]:
    triples = zip(problem.composite, _shifted(problem, parts, mus, shifts), mus, strict=True)
    return [term.function.envelope_gradient(z, mu) for term, z, mu in triples]


def _smoothing(chosen: Parameters, sweep: Sweep) -> list[float]:
    """That of the next iteration."""
    return list(map(float, chosen.smoothing(sweep.count + 1)))


class VsapgSweep(Sweep):
    can_rest = False

    def __init__(
        self, problem: Problem, chosen: Parameters, x_step: BlockStep, y_step: BlockStep, start: Iterate
    ) -> None:
        self.chosen, self.x_step, self.y_step, self.x = chosen, x_step, y_step, start.x
        self.shifts = list(start.multipliers) if chosen.fixed else None
        self.certificate_cost = THREADED_CERTIFICATE_COST * x_step.prox.is_threaded
        self.penalise(problem)

    def penalise(self, problem: Problem) -> None:
        self.problem = problem
        self.x_step.prox.penalise(problem)
        self.known_slopes = _slopes(
            problem, problem.split(self.x), _smoothing(self.chosen, self), self.shifts
        )

    def restart(self, x: Array, multipliers: Sequence[Array]) -> None:
        self.x, self.shifts = x, list(multipliers) or None
        self.penalise(self.problem)

    def advance(self, count: int) -> None:
        problem, chosen, xs = self.problem, self.chosen, self.x_step.blocks
        for _ in range(count):
            self.count += 1
            parts, point = problem.split(self.x), np.empty(problem.size)
            fresh = problem.split(point)
            if self.y_step.blocks:
                self._move_y(parts, fresh)
            for i, moved in zip(xs, self.x_step(parts, [parts[i] for i in xs]) if xs else (), strict=True):
                np.multiply(moved, chosen.beta, out=fresh[i])
                if chosen.beta != 1:
                    fresh[i] += (1 - chosen.beta) * parts[i]
            if self.shifts:
                self.shifts = _slopes(problem, fresh, chosen.fixed, self.shifts)
            self.x, self.known_slopes = point, _slopes(problem, fresh, _smoothing(chosen, self), self.shifts)

    def _move_y(self, parts: list[Array], fresh: list[Array]) -> None:
        chosen, ys = self.chosen, self.y_step.blocks
        l22 = chosen.l22 if chosen.l22 < math.inf or chosen.tau else self.y_step.search(parts)
        # The gradient step and the extrapolation past it, in one.
        step = (1 + chosen.alpha) * float(chosen.y_step(self.count, l22))
        for i, moved in zip(ys, self.y_step.descend(parts, [parts[i] for i in ys], step), strict=True):
            for term, slope in zip(self.problem.composite, self.known_slopes or (), strict=True):
                if i in term.affine.parts:
                    moved = np.add(moved, term.affine.parts[i].adjoint(slope) * -step, out=fresh[i])
            if moved is not fresh[i]:
                fresh[i][...] = moved
            parts[i] = fresh[i]

    def point(self) -> Array:
        return self.x

    def multipliers(self) -> list[Array] | None:
        return self.shifts


@dataclass
class Reporter:
    """`written` is the problem before its terms on y were made composite."""

    written: Problem
    chosen: Parameters
    x_step: BlockStep
    y_step: BlockStep
    # gap -> Aᵀ(AAᵀ)⁻¹ gap, if the theorem's corrected point is asked for.
    correction: Solve | None
    is_staged: bool = False

    def __call__(self, sweep: Sweep) -> Iterate:
        problem, x, mus, shifts = (
            sweep.problem,
            sweep.point(),
            _smoothing(self.chosen, sweep),
            sweep.multipliers(),
        )
        slopes = sweep.known_slopes or _slopes(problem, problem.split(x), mus, shifts)
        reported = x
        if self.correction or shifts:
            pairs = zip(problem.composite, _shifted(problem, problem.split(x), mus, shifts), mus, strict=True)
            nearest, reported = [term.function.prox(z, mu) for term, z, mu in pairs], x.copy()
            if self.correction:
                self._correct(problem, reported, nearest)
            if shifts and not self.is_staged:
                self._snap(problem, problem.split(reported), nearest, slopes)
        return Iterate(reported, slopes, measures=partial(self._measures, problem, x, slopes))

    def _correct(self, problem: Problem, x: Array, nearest: list[Array]) -> None:
        """Moves to the nearest y whose image under A is the prox."""
        assert self.correction is not None
        gaps = [term.affine(problem.split(x)) - z for term, z in zip(problem.composite, nearest, strict=True)]
        x[np.r_[tuple(problem.blocks[i].place for i in self.y_step.blocks)]] -= self.correction(
            problem.join(gaps)
        )

    def _snap(self, problem: Problem, parts: list[Array], nearest: list[Array], slopes: list[Array]) -> None:
        """y only tends to its kinks and bounds. The prox, which has the same limit, is exactly on them."""
        slope_of = dict(zip(problem.composite, zip(slopes, self.chosen.fixed, strict=True), strict=True))
        for i in self.y_step.blocks:
            block = self.written.blocks[i]
            if block.direct:
                own = [(term.affine.parts[i], *slope_of[term]) for term in block.terms]
                step = min(mu / (operator.norm**2 or 1.0) for operator, _, mu in own) / len(own)
                force = sum(operator.adjoint(slope) for operator, slope, _ in own)
                parts[i][...] = block.direct.prox(parts[i] + step * force, step)
        for term, z in zip(problem.composite, nearest, strict=True):
            if term in self.written.composite and selects(term.affine) and not is_present(term.affine.offset):
                ((i, operator),) = term.affine.parts.items()
                parts[i][operator.squared_adjoint(1.0 * (z == 0)) > 0] = 0.0

    def _measures(self, problem: Problem, x: Array, slopes: list[Array]) -> dict[str, float]:
        """‖Aᵀ∇g_mu(Ay) + ∇_y H‖ + ‖G_sigma‖ at (x̄, ȳ), which the paper's Lemma on complexity bounds."""
        parts, x_step = problem.split(x), self.x_step
        xs, ys = x_step.blocks, self.y_step.blocks
        gradients = dict(
            zip(ys, self.y_step.descend(parts, [np.zeros(parts[i].shape) for i in ys], -1.0), strict=True)
        )
        for term, slope in zip(problem.composite, slopes, strict=True):
            for i, operator in term.affine.parts.items():
                gradients[i] = gradients[i] + operator.adjoint(slope)
        measure = math.sqrt(sum(inner(gradient, gradient) for gradient in gradients.values()))
        if xs:
            step, prox = x_step.last_step, x_step.prox.afresh()
            prox.penalise(problem)
            moved = prox(x_step.descend(parts, [parts[i] for i in xs], step), step)
            measure += math.hypot(*(norm(parts[i] - new) for i, new in zip(xs, moved, strict=True))) / step
        return {"stationarity": measure}
