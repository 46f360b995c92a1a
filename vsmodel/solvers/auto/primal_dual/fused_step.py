"""The primal-dual step for stencils over one grid: every tap, prox and update in one generated kernel."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection

import numpy as np

from vsmodel.arrays import (
    Array,
    Numbers,
    Shape,
    add_up,
    collapse,
    lowest,
    ratio,
    rms,
    spread,
    weighted_squares,
)
from vsmodel.operators.affine import Affine
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import Scales
from vsmodel.problem.tape import SmoothTerm
from vsmodel.solvers.auto.primal_dual import stencil_norms
from vsmodel.solvers.auto.primal_dual.division import Split, divide, is_distance
from vsmodel.solvers.auto.primal_dual.first_guess import first_guess
from vsmodel.solvers.auto.primal_dual.half_steps import HalfSteps
from vsmodel.solvers.auto.primal_dual.step import Dual, Shortfall, Step
from vsmodel.solvers.auto.primal_dual.wavefront import DEPTH
from vsmodel.solvers.certificate.gap import unabsorbed_cost
from vsmodel.solvers.protocol import Iterate

# Any over-relaxation below 2 converges on a convex problem, and nearly halves the iterations.
RELAXATION = 1.8
# The first primal step moves a pixel by about this share of the image's contrast.
FIRST_MOVE = 0.1
# No dual gets less than this share of the step.
LEAST_SHARE = 0.02
# A metric at which a block stays where it is.
UNMOVED = 1e200
# Distances are measured on about so many rows, or entries if that is more.
SAMPLED_ROWS, SAMPLED_ENTRIES = 24, 12_000
# Work is counted in taps, of which a second holds some 6e9. A batch takes the first amount, and the clock is
# read after the second. A term outside the kernel costs at least as much as the third per entry.
BATCH_WORK, LEG_WORK, OUTSIDE_WORK = 1.2e9, 3e8, 100


class FusedStep(Step):
    """What is not a stencil's becomes curvature * x^2 / 2 + slope * x, which the kernel's prox absorbs.

    That is exact for weighted squared distances. Other terms with a prox get multipliers that are updated
    outside the kernel, and the remaining smooth terms are bounded by a parabola.
    """

    certificate_cost = 80
    # Whether the multipliers are being judged, and so must end each batch in the conjugate's domain.
    is_watched = False

    def __init__(
        self,
        problem: Problem,
        start: Iterate,
        tilts: bool = False,
        bends: bool = False,
        moving: Collection[Affine] = (),
    ) -> None:
        """With `tilts`, the linear term may be changed between steps. With `bends`, so may the curvature.

        The offsets of the `moving` maps may be changed before a `shift`.
        """
        division = divide(problem)
        assert division is not None
        self.problem, self.splits, blocks = problem, division.splits, range(len(problem.blocks))
        self.directs, self.axes = division.directs, division.axes
        self.bounded = [term for term in problem.smooth if not term.function]
        self.bounds = [
            problem.lipschitz(blocks, blocks, [t for t in self.bounded if i in t.blocks]) for i in blocks
        ]
        curvatures, slopes = self._squared_distances()
        parts = first_guess(problem, start.x, curvatures, slopes)
        rows = [
            stencil_norms.row_weights(s.stencil, division.grid) if s.stencil else None for s in self.splits
        ]
        self.couplings = np.array(
            [self._coupling(*own, division.grid) for own in zip(self.splits, rows, strict=True)]
        )
        self.weights = list(map(_on_term, rows, self.splits))
        self.changes = bool(self.bounded) or len(division.inside) < len(self.splits)

        halves = HalfSteps(
            division, [block.shape for block in problem.blocks], problem.is_convex and not tilts
        )
        planes = halves.planes
        offsets = {
            s.affine: planes.field(s.stencil.shape, s.stencil.axes)
            for s in self.splits
            if s.stencil and s.affine in moving
        }
        fields = [
            halves.add_dual(s, k, rows[k], offsets.get(s.affine)) if s.stencil else None
            for k, s in enumerate(self.splits)
        ]
        forces = [planes.field(*own[1:]) for own in halves.points] if self.changes or tilts or moving else []
        bent = [planes.field(*own[1:]) for own in halves.points] if bends else []
        for i in blocks:
            curvature = bent[i] if bent else collapse(curvatures[i] + self.bounds[i])
            slope = forces[i] if forces else slopes[i]
            halves.add_block(i, len(self.splits) + i, self.directs[i], curvature, slope)
        self.wavefront, self.totals, self.curvatures = halves.finish(), halves.totals, curvatures
        self.slopes = slopes if self.changes else []
        self.parts, self.ahead, self.forces, self.bent = (
            list(map(planes.view, own)) for own in (halves.points, halves.aheads, forces, bent)
        )
        self.duals = [
            Dual(split.function, split.affine, planes.view(field) if field else np.zeros(split.affine.shape))
            for split, field in zip(self.splits, fields, strict=True)
        ]
        self.offsets = {affine: planes.view(field) for affine, field in offsets.items()}
        self._start(parts, start.multipliers)
        self.x = np.empty(problem.size)
        self.relaxation = RELAXATION if problem.is_convex and not self.bounded else 1.0
        work = self.wavefront.work + OUTSIDE_WORK * problem.size * self.changes
        self.batch = max(DEPTH // 2, int(BATCH_WORK / work))
        self.leg = 1 if self.changes else max(1, min(DEPTH // 2, int(LEG_WORK / work)))
        self.marked = self._sample()
        self._first_steps(start.x)
        if moving:
            self.shift({})

    def _squared_distances(self) -> tuple[list[Numbers], list[Numbers]]:
        """For each block, the curvature and the slope at zero of those and of the linear term."""
        problem = self.problem
        curvatures: list[Numbers] = [0.0] * len(problem.blocks)
        slopes = list(curvatures) if problem.linear is None else list[Numbers](problem.split(problem.linear))
        for term in problem.smooth:
            if is_distance(term) and term.affine:
                ((i, operator),) = term.affine.parts.items()
                assert operator.diagonal is not None
                curvatures[i] = curvatures[i] + 2 * term.weight * operator.diagonal**2
                slopes[i] = slopes[i] + (2 * term.weight * operator.diagonal) * term.affine.offset
        return curvatures, slopes

    def _coupling(self, split: Split, weights: Array | None, grid: Shape) -> Array:
        count = len(self.problem.blocks)
        if split.stencil:
            return stencil_norms.coupling(split.stencil, grid, count, weights)
        norms = np.zeros(count)
        for i, operator in split.affine.parts.items():
            norms[i] = operator.rough_norm() if split.flattening else operator.norm
        return np.outer(norms, norms)

    def _start(self, parts: list[Array], multipliers: list[Array]) -> None:
        for own, ahead, part in zip(self.parts, self.ahead, parts, strict=True):
            own[...] = ahead[...] = part
        for dual, multiplier in zip(self.duals, multipliers, strict=False):
            if np.any(multiplier):
                dual.multiplier[...] = multiplier
        for dual, split in zip(self.duals, self.splits, strict=True):
            if split.smooth:
                z, scalar = split.affine(self.parts), split.function.entrywise
                slope = scalar.derivative(z) if split.flattening and scalar else split.smooth.slope(z)
                dual.multiplier[...] = np.nan_to_num(slope, nan=0.0, posinf=0.0, neginf=0.0)

    def _first_steps(self, x: Array) -> None:
        """Every dual takes the same share of a step that the strongest penalty's force would move by."""
        self.scales = np.ones(len(self.parts))
        gains = self._gains().max(axis=1)
        gains[gains == 0] = 1.0
        contrast = max(float(np.std(sample)) or rms(sample) for sample in self.marked[: len(self.parts)])
        slopes = [
            0.0 if split.smooth else split.function.slope * (1.0 if weights is None else rms(weights))
            for split, weights in zip(self.splits, self.weights, strict=True)
        ]
        force = float(np.max(np.sqrt(gains) * slopes))
        if contrast and force:
            load = force / (FIRST_MOVE * contrast)
        else:
            scales = Scales(self.problem, x)
            load = force / (FIRST_MOVE * np.median(scales.sizes)) or float(np.median(scales.metric))
        for dual, gain in zip(self.duals, gains, strict=True):
            dual.sigma = load / gain

    def _gains(self) -> Array:
        """By dual and block: the metric that a unit of the dual's step takes up."""
        return self.couplings @ self.scales / self.scales

    def _sample(self) -> list[Array]:
        """Every few rows of each block and each multiplier."""
        multipliers = (dual.multiplier for dual in self.duals)
        return [*map(_sampled, self.parts), *map(_sampled, multipliers, self.weights)]

    def travelled(self) -> list[tuple[float, float]]:
        earlier, self.marked = self.marked, self._sample()
        arrays = [*self.parts, *(dual.multiplier for dual in self.duals)]
        distances = np.array(
            [
                rms(now - before) * math.sqrt(whole.size)
                for now, before, whole in zip(self.marked, earlier, arrays, strict=True)
            ]
        )
        moves, multipliers = np.split(distances, [len(self.parts)])
        if len(moves) > 1 and moves.all():
            self.scales = np.sqrt(self.scales * moves / moves.max())
        return list(zip(multipliers.tolist(), np.sqrt(self._gains() @ moves**2).tolist(), strict=True))

    def retune(self) -> None:
        """Convergence needs each block's metric, 1 / tau, to be the sum of sigma * gain at least."""
        gains, sigmas = self._gains(), np.array([dual.sigma for dual in self.duals])
        shares = (gains * ratio(1.0, sigmas @ gains)).max(axis=1)
        sigmas = np.maximum(sigmas, ratio(LEAST_SHARE, shares))
        for dual, sigma in zip(self.duals, sigmas.tolist(), strict=True):
            dual.sigma = sigma
        metrics = sigmas @ gains
        least = [1 / direct.largest_safe_step() for direct in self.directs]
        self.steps = np.concatenate([sigmas, np.maximum(np.where(metrics > 0, metrics, sigmas.max()), least)])

    def relaxations(self, count: int) -> Array:
        """By half-step. A batch ends on plain ones, so that x and the multipliers come from a prox."""
        relaxations = np.full(2 * count, self.relaxation)
        relaxations[0] = relaxations[-1 - self.is_watched :] = 1.0
        return relaxations

    def advance(self, most: int, expired: Callable[[], bool] = lambda: False) -> int:
        relaxations, done = self.relaxations(most), 0
        while done < most:
            if done and expired():
                most, relaxations[2 * done : 2 * done + 2] = done + 1, 1.0
            if self.changes:
                self._update_outside(relaxations[2 * done])
            last = min(done + self.leg, most)
            self.wavefront.advance(self.steps, relaxations[2 * done : 2 * last])
            done = last
        self.last_metrics = self.steps[len(self.duals) :]
        return done

    def net_forces(self) -> list[Array]:
        """On each block after a batch, from its last move, which `ahead` repeats."""
        moves = [x - ahead for x, ahead in zip(self.parts, self.ahead, strict=True)]
        forces = [
            (m + bound) * move for m, bound, move in zip(self.last_metrics, self.bounds, moves, strict=True)
        ]
        for term in self.bounded:
            before = term.partial_gradients(list(map(np.add, self.parts, moves)), term.blocks)
            for i, gradient in term.partial_gradients(self.parts, term.blocks).items():
                forces[i] += gradient - before[i]
        return forces

    def bend(self, curvatures: list[Numbers]) -> None:
        """Puts these in place of the squared distances' own. `tilt` must follow."""
        self.curvatures = curvatures
        for own, curvature in zip(self.bent, curvatures, strict=True):
            own[...] = curvature

    def shift(self, moves: dict[int, Array]) -> None:
        """Takes up the maps' offsets and the linear term, and moves some blocks. That is not `travelled`."""
        self.slopes = self._squared_distances()[1]
        for force, slope in zip(self.forces, self.slopes, strict=True):
            force[...] = slope
        for affine, offset in self.offsets.items():
            offset[...] = affine.offset
        for i, move in moves.items():
            self.parts[i] += move
            self.ahead[i] += move
            self.marked[i] += _sampled(move)

    def tilt(self) -> None:
        self.shift({})
        for dual, split in zip(self.duals, self.splits, strict=True):
            if not split.stencil:
                dual.affine.add_adjoint(dual.multiplier, self.forces)
        # A primal step without a metric puts x where the multipliers want it.
        steps = self.steps.copy()
        for i, (direct, curvature) in enumerate(zip(self.directs, self.curvatures, strict=True)):
            steps[len(self.duals) + i] = 1 / direct.largest_safe_step() if lowest(curvature) else UNMOVED
        self.wavefront.run_once(1, steps)
        for ahead, part in zip(self.ahead, self.parts, strict=True):
            ahead[...] = part

    def _update_outside(self, relaxation: float) -> None:
        for force, slope, bound, part in zip(self.forces, self.slopes, self.bounds, self.parts, strict=True):
            force[...] = slope - bound * part if bound else slope
        for term in self.bounded:
            for i, gradient in term.partial_gradients(self.parts, term.blocks).items():
                self.forces[i] += gradient
        for dual, split in zip(self.duals, self.splits, strict=True):
            if not split.stencil:
                move = dual.ascended(self.ahead, dual.multiplier) - dual.multiplier
                move *= relaxation
                dual.multiplier += move
                dual.affine.add_adjoint(dual.multiplier, self.forces)

    def point(self) -> tuple[Array, list[Array]]:
        x = self.problem.split(self.x)
        for out, part in zip(x, self.parts, strict=True):
            out[...] = part
        for i, block in enumerate(self.problem.blocks):
            own = [dual for dual, split in zip(self.duals, self.splits, strict=True) if split.block == i]
            if own and block.direct:
                # Only its own prox meets a direct term exactly.
                force = add_up(dual.affine.parts[i].adjoint(dual.multiplier) for dual in own)
                step = 1 / self.steps[len(self.duals) + i]
                x[i][...] = block.direct.prox(x[i] + step * force, step)
        return self.x, [dual.multiplier for dual in self.duals[: len(self.problem.composite)]]

    def shortfall(self) -> Shortfall:
        self.is_watched = True
        self.wavefront.memory[self.totals] = 0.0
        self.wavefront.run_once(2, self.steps)
        slack = float(self.wavefront.memory[self.totals].sum())
        slack += sum(
            d.slack(self.parts) for d, s in zip(self.duals, self.splits, strict=True) if not s.stencil
        )
        blocks = zip(self.parts, self.ahead, self.steps[len(self.duals) :], self.curvatures, strict=True)
        return Shortfall(slack, sum(_residual_cost(*own) for own in blocks))

    def losses(self) -> dict[SmoothTerm, Array]:
        return {
            split.smooth: split.flattening.adjoint(dual.multiplier) if split.flattening else dual.multiplier
            for split, dual in zip(self.splits, self.duals, strict=True)
            if split.smooth
        }

    def close(self) -> None:
        self.wavefront.close()


def _residual_cost(x: Array, ahead: Array, metric: float, curvature: Numbers) -> float:
    """After a plain step, the net force is the metric times the move, which `ahead` repeats."""
    move = ahead - x
    if lowest(curvature) > 0:
        return metric**2 / 2 * weighted_squares(1 / curvature, move)
    return metric * unabsorbed_cost(x, move, curvature / metric)


def _on_term(weights: Array | None, split: Split) -> Array | None:
    """Weights on the grid, as an array that broadcasts to the term's shape."""
    if weights is None or not split.stencil:
        return None
    stencil = split.stencil
    own = weights[(*[None] * (len(stencil.shape) - weights.ndim), *map(slice, stencil.extents))]
    return np.moveaxis(own, range(-weights.ndim, 0), stencil.axes)


def _sampled(array: Array, weights: Array | None = None) -> Array:
    if array.ndim < 2:
        return array.copy()
    axis = int(np.argmax(np.array(array.shape) > SAMPLED_ROWS))
    stride = max(1, min(array.shape[axis] // SAMPLED_ROWS, array.size // SAMPLED_ENTRIES)) | 1
    rows = (*[slice(None)] * axis, slice(None, None, stride))
    return array[rows].copy() if weights is None else array[rows] * spread(weights, array.shape)[rows]
