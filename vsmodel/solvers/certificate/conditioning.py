"""The certificate's second test: a small gradient can hide a long, shallow valley."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import EPSILON, Array, dense, flat, inner, ratio
from vsmodel.atoms.separable import Separable
from vsmodel.operators.base import scale_rows
from vsmodel.operators.systems import cholesky_factor
from vsmodel.problem.problem import Problem
from vsmodel.solvers.certificate.residual import Certificate

MOST_WORK = 3e9
WELL_CONDITIONED = 1e-3


def newton_gain(problem: Problem, x: Array, certificate: Certificate) -> tuple[float, Array]:
    """The relative decrease that a Newton step on the free entries really achieves, and where it lands.

    The step comes from an SVD of the Jacobian, so it sees curvature down to the square of the rounding
    error. The gain is zero where the test does not apply or would cost too much.
    """
    functions = [block.direct or Separable() for block in problem.blocks]
    separable = [function for function in functions if isinstance(function, Separable)]
    if problem.composite or len(separable) < len(functions) or not problem.smooth:
        return 0.0, x
    if any(op.remote for t in problem.smooth if t.affine for op in t.affine.parts.values()):
        return 0.0, x
    parts = problem.split(x)
    bends = problem.join(
        [flat(f.curvature(part), part.shape) for f, part in zip(separable, parts, strict=True)]
    )
    free = np.flatnonzero(np.isfinite(bends))
    rows = sum(math.prod(term.steps[-1].shape) for term in problem.smooth)
    if (
        not free.size
        or (rows + free.size) * free.size**2 > MOST_WORK
        or not all(t.outer for t in problem.smooth)
    ):
        return 0.0, x
    jacobian = np.vstack(
        [*_weighted_jacobians(problem, parts, free), np.diag(np.sqrt(np.maximum(bends[free], 0)))]
    )
    lengths = np.sqrt(np.einsum("ij,ij->j", jacobian, jacobian))
    scaling = ratio(1.0, lengths)
    if not (np.isfinite(lengths).all() and lengths.any()):
        return 0.0, x
    jacobian *= scaling
    if free.size > 50 and cholesky_factor(jacobian.T @ jacobian, WELL_CONDITIONED) is not None:
        return 0.0, x
    _, values, right = np.linalg.svd(np.linalg.qr(jacobian, mode="r"))
    net = (certificate.gradient + _penalty_slopes(problem, separable, parts))[free]
    along = right @ (scaling * net)
    best_gain, best = 0.0, x
    scale = certificate.energy + 1e-300
    noise = 20 * EPSILON * math.sqrt(scale * certificate.gross_energy) + 1e-20 * certificate.gross_energy
    for cutoff in (1e-13, 1e-10, 1e-7, 1e-4):
        direction = np.zeros(problem.size)
        direction[free] = -scaling * (right.T @ (along / (values**2 + (cutoff * values[0]) ** 2)))
        promised = -inner(net, direction[free])
        if not promised > 1e-9 * scale + noise:
            break
        for length in (1.0, *_first_crossing(x, direction), 1e-2):
            moved = x + length * direction
            moved = problem.project(np.where(np.abs(moved) <= 1e-14 * np.abs(x), 0.0, moved))
            gain = (min(certificate.objective - problem.objective(moved), length * promised) - noise) / scale
            if gain > best_gain:
                best_gain, best = gain, moved
    return best_gain, best


def _weighted_jacobians(problem: Problem, parts: list[Array], free: Array) -> list[Array]:
    jacobians = []
    for term in problem.smooth:
        trace = term.at(parts)
        jacobian = np.zeros((trace.argument.size, free.size))
        for i in term.blocks:
            block = problem.blocks[i]
            own = np.flatnonzero((free >= block.place.start) & (free < block.place.stop))
            if term.affine is not None and own.size:
                jacobian[:, own] = dense(term.affine.parts[i].columns(free[own] - block.place.start))
                continue
            for column in own:
                unit = np.zeros(problem.size)
                unit[free[column]] = 1.0
                jacobian[:, column] = np.ravel(trace.push(problem.split(unit))[-1])
        jacobians.append(scale_rows(np.sqrt(np.abs(flat(trace.curvature, trace.argument.shape))), jacobian))
    return jacobians


def _penalty_slopes(problem: Problem, functions: list[Separable], parts: list[Array]) -> Array:
    """Each penalty's derivative at its free entries."""
    return problem.join(
        [flat(f.derivative(part), part.shape) for f, part in zip(functions, parts, strict=True)]
    )


def _first_crossing(x: Array, direction: Array) -> list[float]:
    """The step at which an entry first reaches zero, where most kinks and bounds are."""
    lengths = ratio(-x, direction)
    lengths = lengths[(lengths > 0) & (lengths < 1)]
    return [float(lengths.min())] if lengths.size else []
