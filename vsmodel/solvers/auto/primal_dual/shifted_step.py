"""The fused step beside a few short unknowns, such as an intercept, which move between the kernel's runs.

By itself an intercept would only creep, because the image undoes most of each move. So both move at once: a
Newton step on the augmented Lagrangian, in the short unknowns and in the shapes that would make up for them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import accumulate

import numpy as np

from vsmodel.arrays import Array, Numbers, average, flat, highest, inner, ratio
from vsmodel.atoms.separable import Separable
from vsmodel.operators.affine import Affine
from vsmodel.operators.base import Operator
from vsmodel.problem.problem import Block, Problem
from vsmodel.problem.tape import SmoothTerm
from vsmodel.solvers.auto.held import Held, along, combined, gram, solved
from vsmodel.solvers.auto.primal_dual.division import Division, divide
from vsmodel.solvers.auto.primal_dual.fused_step import FusedStep
from vsmodel.solvers.auto.primal_dual.step import Shortfall, Step
from vsmodel.solvers.certificate.gap import unabsorbed_cost
from vsmodel.solvers.protocol import Iterate

# The iterations between two moves, each of which costs about five.
BETWEEN = 24
# A multiplier answers a move over several iterations, and so is this much stiffer than in one.
LAG = 4.0
# A direct term's resistance to a move lies between this share of the metric and all of it. It falls by the
# second factor at most with each move, and rises by the third with each trial that fails.
LEAST_RESISTANCE, SOFTENING, STIFFENING = 1e-7, 0.1, 3.0
# That metric is a multiple of the kernel's, which rises when a move undoes this share of the last.
TURNING, MORE_CAUTION, LESS_CAUTION, LEAST_CAUTION, MOST_CAUTION = 0.25, 2.0, 0.85, 0.1, 1e3


def divide_held(problem: Problem) -> Division | None:
    """Of the long unknowns. A flattened term has a copy of its offset, which would not follow."""
    if not problem.composite or all(len(block.shape) < 2 for block in problem.blocks):
        return None
    division = divide((held := Held(problem)).inner)
    flattened = (s.smooth.affine for s in division.splits if s.flattening and s.smooth) if division else ()
    return division if held.shifts.keys().isdisjoint(flattened) else None


class ShiftedStep(Step):
    """The directions are the short entries, and then each long block's shapes."""

    certificate_cost = FusedStep.certificate_cost

    def __init__(self, problem: Problem, start: Iterate) -> None:
        self.problem, self.x, held = problem, start.x.copy(), Held(problem)
        held.hold(start.x[held.places])
        first = Iterate(np.delete(start.x, held.places), start.multipliers)
        self.held, self.step = held, (step := FusedStep(held.inner, first, moving=held.shifts))
        self.duals, self.batch, self.count = step.duals, step.batch, held.places.size
        self.shapes = [self._shapes(k) for k in range(len(held.long))]
        sizes = [*(problem.blocks[i].size for i in held.short), *map(len, self.shapes)]
        ends = [0, *accumulate(sizes)]
        self.spans = list(map(slice, ends, ends[1:]))
        self.hessian = np.zeros((ends[-1], ends[-1]))
        self.hessian[: self.count, : self.count] = held.own_hessian
        for term in filter(_is_bounded, held.inner.smooth):
            assert term.affine is not None
            self.hessian += self._gram(term.affine, term.steepest)
        self.grams = [
            (dual, self._gram(dual.affine, 1.0 if weights is None else weights**-2.0))
            for dual, split, weights in zip(step.duals, step.splits, step.weights, strict=True)
            if not (split.smooth and _is_bounded(split.smooth))
        ]
        self.lengths = [*map(np.eye, sizes[: len(held.short)]), *(gram(rows, 1.0) for rows in self.shapes)]
        self.resistances = np.array(
            [SOFTENING * bool(problem.blocks[i].direct) for i in held.short + held.long]
        )
        self.since_move, self.caution, self.last = 0, 1.0, np.zeros(self.count)

    def _shapes(self, k: int) -> Array:
        shapes = [
            _making_up(affine.parts[k], image.reshape(affine.shape), self.step.axes[k]).ravel()
            for affine, shift in self.held.shifts.items()
            for image in shift.images
            if k in affine.parts and image.any()
        ]
        return np.array(shapes).reshape(-1, self.held.inner.blocks[k].size)

    def _gram(self, affine: Affine, weights: Numbers) -> Array:
        """The curvature along the directions, of a weighted square of an inner map."""
        shift, found = self.held.shifts.get(affine), np.zeros_like(self.hessian)
        index, rows = ([*range(self.count)], [*shift.images]) if shift else ([], [])
        for k, operator in affine.parts.items():
            index += np.r_[self.spans[len(self.held.short) + k]].tolist()
            rows += [np.ravel(operator.apply(row.reshape(operator.in_shape))) for row in self.shapes[k]]
        if rows:
            found[np.ix_(index, index)] = gram(np.array(rows), flat(weights, affine.shape))
        return found

    def advance(self, most: int, expired: Callable[[], bool] = lambda: False) -> int:
        done = 0
        while done < most and not (done and expired()):
            if 3 * self.since_move >= BETWEEN:
                self._move()
                self.since_move = 0
            count = self.step.advance(most - done if 2 * (most - done) < 3 * BETWEEN else BETWEEN, expired)
            done, self.since_move = done + count, self.since_move + count
        return done

    def _slopes(self, parts: list[Array]) -> dict[Affine, Array]:
        """Of the shifted maps' terms: a multiplier where there is one."""
        found = {dual.affine: dual.multiplier for dual in self.duals if dual.affine in self.held.shifts}
        for term in self.held.inner.smooth:
            if term.affine in self.held.shifts and term.affine not in found:
                found[term.affine] = term.slope(term.affine(parts))
        return found

    def _move(self) -> None:
        """A direct term holds back the entries at its kinks. How much that resists is learnt by trial."""
        held, step, shorts = self.held, self.step, len(self.held.short)
        hessian = self.hessian + LAG * sum(dual.sigma * own for dual, own in self.grams)
        metrics = [float(np.trace(hessian[span, span])) or 1.0 for span in self.spans[:shorts]]
        metrics += [
            self.caution * m + average(own) for m, own in zip(step.last_metrics, step.curvatures, strict=True)
        ]
        forces = [held.force(self.x, self._slopes(step.parts).__getitem__)]
        forces += map(along, self.shapes, step.net_forces())
        gradient, movers = np.concatenate(forces), list[_ShortMove | _LongMove]()
        for i, span, metric in zip(held.short, self.spans, metrics, strict=False):
            movers.append(_ShortMove(self.problem.blocks[i], self.x, gradient[span], metric))
        movers += map(_LongMove, step.directs, step.parts, self.shapes, metrics[shorts:])
        while True:
            assumed, whole = np.maximum(self.resistances, LEAST_RESISTANCE), hessian.copy()
            for span, stiffness, length in zip(self.spans, assumed * metrics, self.lengths, strict=True):
                whole[span, span] += stiffness * length
            change = -solved(whole, gradient)
            tried = [mover(change[span]) for mover, span in zip(movers, self.spans, strict=True)]
            met = np.array([resistance for _, resistance in tried])
            squares = [
                change[span] @ own @ change[span] for span, own in zip(self.spans, self.lengths, strict=True)
            ]
            if not ((met - assumed) * metrics) @ squares > change @ whole @ change / 2:
                break
            self.resistances = np.where(met > assumed, np.clip(STIFFENING * assumed, met, 1.0), assumed)
        self.resistances = np.maximum(met, SOFTENING * assumed)
        self._adapt(change[: self.count], hessian[: self.count, : self.count])
        self.x[held.places] = np.concatenate([np.ravel(own) for own, _ in tried[:shorts]])
        held.hold(self.x[held.places])
        step.shift({k: move for k, (move, _) in enumerate(tried[shorts:]) if len(self.shapes[k])})

    def _adapt(self, change: Array, hessian: Array) -> None:
        """The neighbours of an entry that is held answer late, and so may swing the moves to and fro."""
        turns = change @ hessian @ self.last < -TURNING * (self.last @ hessian @ self.last)
        self.caution *= MORE_CAUTION if turns else LESS_CAUTION
        self.caution, self.last = min(max(self.caution, LEAST_CAUTION), MOST_CAUTION), change

    def point(self) -> tuple[Array, list[Array]]:
        x, multipliers = self.step.point()
        self.held.place(self.held.inner.split(x), self.x)
        return self.x, multipliers

    def _balanced(self) -> tuple[dict[Affine, Array], dict[Affine, Array], Array]:
        """The shifted terms' slopes once they take up the net force on the long blocks; what the smooth
        ones must add to leave none on the free short entries; and the force that is left on those even so.
        """
        held, step = self.held, self.step
        blocks = zip(step.parts, step.net_forces(), step.curvatures, strict=True)
        slopes = self._slopes([x - ratio(force, curvature) for x, force, curvature in blocks])
        is_free = np.concatenate([[not (b := self.problem.blocks[i]).direct] * b.size for i in held.short])
        force = is_free * held.force(self.x, slopes.__getitem__)
        terms = [
            (t.affine, flat(t.steepest, t.affine.shape))
            for t in held.inner.smooth
            if t.affine in held.shifts and t.function and _is_bounded(t)
        ]
        if not terms:
            return slopes, {}, force
        hessian = sum(gram(held.shifts[affine].images, weights) for affine, weights in terms)
        change = -solved(hessian * np.outer(is_free, is_free), force)
        extras = {a: (w * combined(change, held.shifts[a].images)).reshape(a.shape) for a, w in terms}
        return slopes, extras, is_free * (force + hessian @ change)

    def losses(self) -> dict[SmoothTerm, Array]:
        found, (slopes, extras, _) = self.step.losses(), self._balanced()
        found |= {
            t: slopes[t.affine] + extras[t.affine] for t in self.held.inner.smooth if t.affine in extras
        }
        return {self.held.origins[term]: multiplier for term, multiplier in found.items()}

    def shortfall(self) -> Shortfall:
        (slack, residual), (_, extras, force), held = self.step.shortfall(), self._balanced(), self.held
        residual += unabsorbed_cost(self.x[held.places], force, 0.0)
        for affine, extra in extras.items():
            for k, operator in affine.parts.items():
                curvature = self.problem.least_curvatures[held.long[k]]
                residual += unabsorbed_cost(self.step.parts[k], operator.adjoint(extra), curvature)
        return Shortfall(slack, residual)

    def travelled(self) -> list[tuple[float, float]]:
        return self.step.travelled()

    def retune(self) -> None:
        self.step.retune()

    def close(self) -> None:
        self.step.close()


class _LongMove:
    """Given the weights of its shapes: the move, and the share of it that the direct term resists."""

    def __init__(self, direct: Separable, x: Array, shapes: Array, metric: float) -> None:
        self.direct, self.x, self.shapes, self.step = (
            direct,
            x,
            shapes,
            min(1 / metric, direct.largest_safe_step()),
        )
        self.resists = len(shapes) > 0 and not np.all(direct.is_free)
        if self.resists:
            self.is_loose, self.centre = direct.curvature(x) < math.inf, x + self.step * direct.derivative(x)

    def __call__(self, weights: Array) -> tuple[Array, float]:
        wanted = combined(weights, self.shapes).reshape(self.x.shape)
        if not self.resists:
            return wanted, 0.0
        move = np.where(self.is_loose, self.direct.prox(self.centre + wanted, self.step) - self.x, 0.0)
        return move, _resisted(wanted, move)


class _ShortMove:
    """The same with the new point. It turns the gradient into the prox-gradient map."""

    def __init__(self, block: Block, x: Array, gradient: Array, metric: float) -> None:
        self.direct, self.x = block.direct or Separable(), x[block.place].reshape(block.shape)
        self.step = min(1 / metric, self.direct.largest_safe_step())
        self.centre = self.x - self.step * gradient.reshape(block.shape)
        self.nearest = self.direct.prox(self.centre, self.step)
        if block.direct:
            gradient[:] = np.ravel(self.x - self.nearest) / self.step

    def __call__(self, change: Array) -> tuple[Array, float]:
        wanted = change.reshape(self.x.shape)
        move = self.direct.prox(self.centre + wanted, self.step) - self.nearest
        return self.direct.prox(self.x + wanted + (self.centre - self.nearest), self.step), _resisted(
            wanted, move
        )


def _is_bounded(term: SmoothTerm) -> bool:
    return highest(term.steepest) < math.inf


def _resisted(wanted: Array, move: Array) -> float:
    return min(1 - float(ratio(inner(wanted, move), inner(wanted, wanted), 1.0)), 1.0)


def _making_up(operator: Operator, image: Array, axes: tuple[int, ...]) -> Array:
    """What the operator maps to about that image, if it is smooth. Holes take their channel's mean."""
    weights = operator.adjoint(operator.apply(np.ones(operator.in_shape)))
    shape, is_seen = ratio(operator.adjoint(image), weights), weights != 0
    if is_seen.all():
        return shape
    return np.where(is_seen, shape, ratio(shape.sum(axes, keepdims=True), is_seen.sum(axes, keepdims=True)))
