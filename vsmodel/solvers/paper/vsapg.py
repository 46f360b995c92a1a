"""Algorithm 1 of Long, Zeng, Li, Dao and Peng (2025), iterate for iterate unless an option extends it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from vsmodel.arrays import Array
from vsmodel.atoms.base import not_weakly_convex
from vsmodel.errors import fault
from vsmodel.kernels.threads import Crew, available_cores
from vsmodel.operators.algebra import Adjoint
from vsmodel.operators.stacked import Stacked
from vsmodel.operators.systems import Solve, gram_solver
from vsmodel.problem.problem import Problem
from vsmodel.problem.roles import convex_terms_on, smoothed_blocks
from vsmodel.solvers.paper.block_step import BlockStep
from vsmodel.solvers.paper.fused_sweep import fused_vsapg
from vsmodel.solvers.paper.parameters import Parameters, broken_conditions, derive
from vsmodel.solvers.paper.role_prox import GroupProx
from vsmodel.solvers.paper.stages import Stages, plan_stages
from vsmodel.solvers.paper.sweep import repeat
from vsmodel.solvers.paper.vsapg_sweep import Reporter, VsapgSweep
from vsmodel.solvers.protocol import Iterate, Iterates, Plan, Run

USE_MULTIPLIERS = (
    "Smoothing biases the answer at a kink: set `multipliers = true` (--multipliers) to remove the bias."
)


def plan_vsapg(written: Problem, options: Mapping[str, Any], start: Array) -> Plan:
    problem, xs, ys = divide(written)
    in_f = convex_terms_on(problem, xs)
    coupling = [term for term in problem.smooth if term not in in_f]
    l11, l12, l22 = (problem.lipschitz(a, b, coupling) for a, b in ((xs, xs), (xs, ys), (ys, ys)))
    stacked = (
        Stacked([t.affine for t in problem.composite], {i: problem.blocks[i].shape for i in ys})
        if problem.composite
        else None
    )
    chosen = derive(problem, options, start, (l11, l12, l22), stacked.norm if stacked else 0.0)
    correction = _correction(stacked) if options.get("correct") and stacked else None
    stages = plan_stages(problem, start, options)
    # The kernel wants the block that is tied to y ahead of an intercept.
    tied_first = sorted(xs, key=lambda i: not any(i in t.blocks and t.blocks & set(ys) for t in coupling))

    def iterate(first: Iterate, run: Run) -> Iterates:
        constant, fast = 1 / chosen.sigma if chosen.sigma else math.inf, options.get("fast", True)
        with closing(Crew(available_cores())) as crew:
            own = crew if fast else None
            x_step = BlockStep(problem, GroupProx(problem, tied_first, in_f, own), coupling, constant)
            y_step = BlockStep(problem, GroupProx(problem, ys, [], own), coupling, chosen.l22)
            parts = problem, chosen, x_step, y_step, first
            sweep = (fused_vsapg(*parts, stages.is_on) if fast else None) or VsapgSweep(*parts)
            report = Reporter(written, chosen, x_step, y_step, correction)
            sweep = yield from stages.run(sweep, replace(report, is_staged=True), first, run)
            yield from repeat(sweep, report, run)

    return Plan(
        problem,
        iterate,
        reasons=_reasons(chosen) + stages.reasons,
        constants=_constants(problem, chosen),
        warnings=broken_conditions(problem, chosen),
        roles={"x": xs, "y": ys, "f": in_f},
        advice=_advice(chosen, stages),
    )


def _constants(problem: Problem, chosen: Parameters) -> dict[str, Any]:
    names = ("rho", "rho_used", "norm_A", "L11", "L12", "L22", "alpha", "beta", "sigma", "tau")
    constants = {name: getattr(chosen, name.lower()) for name in names}
    if len(set(chosen.fixed)) > 1:
        return constants | {f"mu[{t.key}]": mu for t, mu in zip(problem.composite, chosen.fixed, strict=True)}
    return constants | ({"mu": chosen.mu1} if chosen.fixed else {"mu1": chosen.mu1, "theta": chosen.theta})


def _reasons(chosen: Parameters) -> list[str]:
    reasons = [
        "Each iteration takes a gradient step in y on the Moreau envelope of g, "
        "then a prox-gradient step in x."
    ]
    if chosen.fixed:
        reasons.append(
            "The envelope is taken at Ay + μp with μ fixed. After each step p becomes its gradient, which "
            "removes the bias of smoothing."
        )
    elif chosen.rho_used > chosen.rho:
        reasons.append(
            f"Step 1's condition is met with ρ enlarged to {chosen.rho_used:.4g}, which mu1 allows."
        )
    return reasons


def _advice(chosen: Parameters, stages: Stages) -> str:
    """Names the options that are off and could help."""
    is_biased = chosen.terms and not chosen.fixed
    return " ".join(filter(None, [USE_MULTIPLIERS if is_biased else "", stages.advice]))


def divide(problem: Problem) -> tuple[Problem, list[int], list[int]]:
    """Also returns the blocks of x and of y.

    All nonsmooth terms on y are smoothed, so they become composite.
    """
    for term in [*(term for block in problem.blocks for term in block.terms), *problem.composite]:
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
