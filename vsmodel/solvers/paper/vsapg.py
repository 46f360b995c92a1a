"""Algorithm 1 of Long, Zeng, Li, Dao and Peng (2025), iterate for iterate."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from vsmodel.arrays import Array, rms
from vsmodel.atoms.base import not_weakly_convex
from vsmodel.errors import fault
from vsmodel.operators.algebra import Adjoint
from vsmodel.operators.stacked import Stacked
from vsmodel.operators.systems import Solve, gram_solver
from vsmodel.problem.problem import Problem
from vsmodel.problem.roles import convex_terms_on, smoothed_blocks
from vsmodel.problem.scales import Scales
from vsmodel.solvers.paper.block_step import BlockStep
from vsmodel.solvers.paper.role_prox import GroupProx
from vsmodel.solvers.protocol import Iterate, Iterates, Plan, Run

# The first envelope rounds off kinks over this fraction of its argument's size.
FIRST_ROUNDING = 0.05
LARGEST_DERIVED_ALPHA = 0.2


@dataclass
class Parameters:
    """`sigma` and `tau` are None where they follow from the constants at each iteration."""

    alpha: float
    beta: float
    sigma: float | None
    tau: float | None
    mu1: float
    theta: float
    rho: float
    norm_a: float
    l22: float

    def mu(self, k: int) -> float:
        return self.mu1 * k ** -min(self.theta, (1 - self.theta) / 2)

    def envelope_constant(self, mu: float) -> float:
        return self.norm_a**2 * max(1 / mu, self.rho / (1 - self.rho * mu))


def plan_vsapg(problem: Problem, options: Mapping[str, Any], start: Array) -> Plan:
    problem, xs, ys = divide(problem)
    in_f = convex_terms_on(problem, xs)
    coupling = [term for term in problem.smooth if term not in in_f]
    l11, l12, l22 = (problem.lipschitz(a, b, coupling) for a, b in ((xs, xs), (xs, ys), (ys, ys)))
    l11, l22 = options.get("L11", l11), options.get("L22", l22)
    stacked = (
        Stacked([t.affine for t in problem.composite], {i: problem.blocks[i].shape for i in ys})
        if problem.composite
        else None
    )
    rho = max((term.function.rho for term in problem.composite), default=0.0)
    mu1 = options.get("mu1") or _first_smoothing(problem, start, rho)
    if mu1 * rho >= 1:
        raise fault(
            f"`mu1` must be below 1/ρ = {1 / rho:.6g}; it is {mu1:g}", "leave it out to have it derived"
        )
    norm_a = stacked.norm if stacked else 0.0
    largest_alpha, rho_used, l11 = _step_one_condition(l11, l12, l22, rho, mu1, norm_a)
    alpha = options.get("alpha", min(LARGEST_DERIVED_ALPHA, largest_alpha / 2))
    sigma = options.get("sigma", 1 / l11 if 0 < l11 < math.inf else None)
    chosen = Parameters(
        alpha,
        options.get("beta", 1.0),
        sigma,
        options.get("tau"),
        mu1,
        options.get("theta", 1 / 3),
        rho,
        norm_a,
        l22,
    )
    correction = _correction(stacked) if options.get("correct") and stacked else None

    def iterate(first: Iterate, run: Run) -> Iterates:
        x_step = BlockStep(problem, GroupProx(problem, xs, in_f), coupling, 1 / sigma if sigma else math.inf)
        y_step = BlockStep(problem, GroupProx(problem, ys, []), coupling, l22)
        return _iterate(problem, chosen, x_step, y_step, correction, first)

    plan = Plan(problem, iterate, roles={"x": xs, "y": ys, "f": in_f})
    plan.constants = {"rho": rho, "rho_used": rho_used, "norm_A": norm_a, "L11": l11, "L12": l12, "L22": l22}
    plan.constants |= {
        name: getattr(chosen, name) for name in ("alpha", "beta", "sigma", "tau", "mu1", "theta")
    }
    plan.reasons.append(
        "Each iteration takes a gradient step in y on the Moreau envelope "
        "of g, then a prox-gradient step in x."
    )
    if rho_used > rho:
        plan.reasons.append(f"Step 1's condition is met with ρ enlarged to {rho_used:.4g}, which mu1 allows.")
    plan.warnings = _broken_conditions(
        problem, chosen, largest_alpha, l11 if l12 < math.inf else math.nan, rho_used
    )
    return plan


def divide(problem: Problem) -> tuple[Problem, list[int], list[int]]:
    """Also returns the blocks of x and of y.

    All nonsmooth terms on y are smoothed, so they become composite.
    """
    for term in (term for block in problem.blocks for term in block.terms):
        if term.function.rho == math.inf:
            raise not_weakly_convex(term.function, term.span, "so vsapg cannot smooth it")
    ys = smoothed_blocks(problem)
    blocks = [replace(b, direct=None, terms=[]) if i in ys else b for i, b in enumerate(problem.blocks)]
    smoothed = [*(term for i in ys for term in problem.blocks[i].terms), *problem.composite]
    return (
        replace(problem, blocks=blocks, composite=smoothed),
        [i for i in range(len(blocks)) if i not in ys],
        ys,
    )


def _first_smoothing(problem: Problem, start: Array, rho: float) -> float:
    scales = Scales(problem, start)
    candidates = [0.5 / rho] if rho else []
    for term in problem.composite:
        size = rms(term.affine(problem.split(start))) if start.any() else 0.0
        slope = term.function.slope
        mu = size / slope if size and slope else scales.smoothing(term.function, term.affine, by_entry=False)
        candidates.append(FIRST_ROUNDING * float(mu))
    return min(candidates, default=1.0)


def _step_one_condition(
    l11: float, l12: float, l22: float, rho: float, mu1: float, norm_a: float
) -> tuple[float, float, float]:
    """The supremum of the alphas that Step 1 allows, and rho and L11, enlarged if none is allowed
    otherwise.
    """
    if math.inf in (l11, l12, l22):
        return 0.0, rho, l11
    if l12 == 0:
        return 1.0, rho, l11

    def coupling() -> float:
        return l12**2 / (l11 * (l22 + 2 * rho * norm_a**2)) if l11 * (l22 + 2 * rho * norm_a**2) else math.inf

    if coupling() > 0.999 and norm_a:
        rho = max(rho, 0.5 / mu1)
    if 0.999 < coupling() < math.inf:
        l11 *= 1.25 * coupling()
    return ((1 - coupling()) / (1 + coupling()) if coupling() < 1 else 0.0), rho, l11


def _broken_conditions(
    problem: Problem, chosen: Parameters, largest_alpha: float, l11: float, rho: float
) -> list[str]:
    found = []
    if abs(chosen.alpha) >= largest_alpha > 0:
        found.append(
            f"alpha = {chosen.alpha:g} breaks the condition in Step 1 of vsapg, "
            f"which needs alpha < {largest_alpha:.4g} "
            f"at ρ = {rho:.4g}; the guarantee then holds only for an enlarged ρ, with mu1 below 1/ρ"
        )
    if chosen.sigma and chosen.sigma * l11 >= 2:
        found.append(f"sigma = {chosen.sigma:g} breaks vsapg's condition sigma < 2/L11 = {2 / l11:.4g}")
    first = chosen.l22 + chosen.envelope_constant(chosen.mu1)
    if chosen.tau and 1 + 1e-9 < chosen.tau * first < math.inf:
        found.append(
            f"tau = {chosen.tau:g} breaks vsapg's condition tau <= 1/L_k, "
            f"which starts at {1 / first:.4g} and falls"
        )
    for term in problem.composite:
        if term.function.is_constraint:
            found.append(
                f"vsapg smooths the constraint `{term.key}`, so it will hold "
                "only roughly; the method auto meets it"
            )
        elif term.role == "convex":
            found.append(
                f"`{term.key}` is declared convex, but has no prox apart from g, so vsapg smooths it with g"
            )
    return found


def _correction(stacked: Stacked) -> Solve:
    """gap -> Aᵀ(AAᵀ)⁻¹ gap."""
    only = stacked.maps[0].only_part() if len(stacked.maps) == 1 else None
    operator = only[1] if only else stacked
    flipped = operator if operator.diagonal is not None else Adjoint(operator)
    solve = (
        gram_solver([(1.0, flipped)], operator.out_shape) if operator.out_size <= operator.in_size else None
    )
    if solve is None:
        message = (
            "`correct = true` needs the operator A inside g to be surjective, "
            "and this one is not, or is too large to factor"
        )
        raise fault(
            message, "an image gradient, for one, is not; leave `correct` out, or use the method auto"
        )
    return lambda gap: np.ravel(operator.adjoint(solve(gap.reshape(operator.out_shape))))


def _iterate(
    problem: Problem,
    chosen: Parameters,
    x_step: BlockStep,
    y_step: BlockStep,
    correction: Solve | None,
    start: Iterate,
) -> Iterates:
    def envelope_gradients(mu: float) -> list[Array]:
        return [term.function.envelope_gradient(term.affine(parts), mu) for term in problem.composite]

    parts = problem.split(start.x)
    xs, ys, mu = x_step.blocks, y_step.blocks, chosen.mu1
    slopes = envelope_gradients(mu)
    for k in count(1):
        point = np.empty(problem.size)
        fresh = problem.split(point)
        if ys:
            l22 = chosen.l22 if chosen.l22 < math.inf or chosen.tau else y_step.search(parts)
            # The gradient step and the extrapolation past it, in one.
            step = (1 + chosen.alpha) * (chosen.tau or 1 / ((l22 + chosen.envelope_constant(mu)) or 1.0))
            for i, moved in zip(ys, y_step.descend(parts, [parts[i] for i in ys], step), strict=True):
                for term, slope in zip(problem.composite, slopes, strict=True):
                    if i in term.affine.parts:
                        moved = np.add(moved, term.affine.parts[i].adjoint(slope) * -step, out=fresh[i])
                if moved is not fresh[i]:
                    fresh[i][...] = moved
                parts[i] = fresh[i]
        for i, moved in zip(xs, x_step(parts, [parts[i] for i in xs]) if xs else (), strict=True):
            np.multiply(moved, chosen.beta, out=fresh[i])
            if chosen.beta != 1:
                fresh[i] += (1 - chosen.beta) * parts[i]
            parts[i] = fresh[i]
        mu = chosen.mu(k + 1)
        slopes = envelope_gradients(mu)
        yield Iterate(_corrected(problem, ys, point, correction, mu) if correction else point, slopes)


def _corrected(problem: Problem, ys: list[int], point: Array, correction: Solve, mu: float) -> Array:
    """The theorem's point: the nearest y whose image under A is the prox."""
    images = [term.affine(problem.split(point)) for term in problem.composite]
    gaps = [z - term.function.prox(z, mu) for term, z in zip(problem.composite, images, strict=True)]
    positions = np.r_[tuple(problem.blocks[i].place for i in ys)]
    corrected = point.copy()
    corrected[positions] -= correction(problem.join(gaps))
    return corrected
