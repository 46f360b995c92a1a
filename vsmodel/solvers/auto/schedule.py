"""The default method: picks engines by the problem's structure, and hands over when one makes no headway."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from vsmodel.arrays import Array, inner
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto import factor_sweeps as factors
from vsmodel.solvers.auto.newton.multipliers import newton, newton_on_support
from vsmodel.solvers.auto.newton.systems import AFFORDABLE, MOST_PROBES, factorisation_costs
from vsmodel.solvers.auto.primal_dual import stencil
from vsmodel.solvers.auto.primal_dual.splitting import splitting
from vsmodel.solvers.auto.prox_gradient import inertial
from vsmodel.solvers.auto.single_prox import single_prox, uncoupled_curvature
from vsmodel.solvers.auto.working_set import rounds as coordinate
from vsmodel.solvers.protocol import Iterate, Iterates, Plan, Run

# An engine has stalled after this many iterations, and as many again as it had run, without gain.
PATIENCE = 3000
# Newton steps this cheap are taken from the start.
NEGLIGIBLE = 1e8


class Engine(NamedTuple):
    name: str
    reason: str
    iterate: Callable[[Problem, Iterate, Run], Iterates]
    # The iterations after which the next engine takes over.
    budget: float = math.inf


SINGLE_PROX = Engine(
    "one prox", "the smooth part is a squared distance, so the prox is the global minimiser", single_prox
)
COORDINATE = Engine(
    "working sets",
    "the penalty is separable and the loss is a function of a matrix "
    "product, so only the active columns are used",
    coordinate.working_sets,
    budget=300,
)
FACTORS = Engine(
    "factor sweeps",
    "the loss is a squared matrix product and the penalties are separable, "
    "so each factor is swept from Gram products",
    factors.factor_sweeps,
    budget=1000,
)
STENCIL = Engine(
    "fused primal-dual",
    "the composite term is a penalty of an image gradient, so stencil, "
    "prox and update run in one compiled loop",
    stencil.primal_dual,
)
NEWTON = Engine(
    "Newton",
    "multipliers inside the envelopes remove their bias, and Newton steps make conditioning harmless",
    newton,
)
SUPPORT = Engine("Newton on the support", "the zeros are chosen, and the rest is smooth", newton_on_support)
SPLITTING = Engine(
    "primal-dual splitting",
    "it needs only products with the operators, and takes exact block steps where structure allows",
    splitting,
)
INERTIAL = Engine(
    "inertial prox-gradient",
    "it needs only gradients and proxes, scales each entry by its own "
    "curvature, and solves a quadratic block exactly",
    inertial,
)


def plan_auto(problem: Problem, options: Mapping[str, Any], start: Array) -> Plan:
    engines = choose_engines(problem, options.get("fast", True))
    plan = Plan(problem, partial(_in_turn, problem, engines, options.get("continuation", True)))
    plan.reasons.append(f"Engine: {engines[0].name}, because {engines[0].reason}.")
    if len(engines) > 1:
        plan.reasons.append(
            f"If that makes no headway: {', then '.join(engine.name for engine in engines[1:])}."
        )
    plan.constants["engines"] = [engine.name for engine in engines]
    return plan


def choose_engines(problem: Problem, fast: bool) -> list[Engine]:
    if uncoupled_curvature(problem) is not None:
        return [SINGLE_PROX, INERTIAL]
    cost = _newton_cost(problem)
    tests = {COORDINATE: coordinate.fits, FACTORS: factors.fits, STENCIL: stencil.fits}
    special = next((engine for engine, fits in tests.items() if fast and fits(problem)), None)
    if not problem.is_weakly_convex:
        polishing = [INERTIAL._replace(budget=300), SUPPORT] * 2 if cost <= AFFORDABLE else []
        return [*filter(None, [special]), *polishing, INERTIAL]
    convex_loss = all(term.is_convex for term in problem.smooth)
    general = SPLITTING if problem.composite and convex_loss else INERTIAL
    if special is STENCIL and problem.size > stencil.SMALLEST:
        return [STENCIL._replace(budget=20_000), NEWTON] if cost <= AFFORDABLE else [STENCIL]
    first = None if special is STENCIL else special
    if cost > AFFORDABLE:
        opening = first or general
        closing = FACTORS._replace(budget=math.inf) if first is FACTORS else general
        return [opening._replace(budget=min(opening.budget, 5000)), NEWTON._replace(budget=300), closing]
    if first is None and (cost > NEGLIGIBLE or (problem.functions and not problem.composite)):
        # Cheap steps get the time of a few dozen Newton steps. Without composite terms they always go
        # first: continuation finds a better basin, and prox steps never leave a function's domain.
        first = general._replace(budget=min(max(30 * cost / _step_cost(problem), 300), 5000))
    return [
        *filter(None, [first]),
        NEWTON,
        general._replace(budget=PATIENCE if problem.is_convex else math.inf),
    ]


def _newton_cost(problem: Problem) -> float:
    """In floating-point operations per step; inf if its Hessian can only be applied, not formed."""
    explicit = all(t.affine for t in problem.smooth) and all(
        f.has_explicit_hessian for f in problem.functions
    )
    if not explicit and problem.size > MOST_PROBES:
        return math.inf
    return min(factorisation_costs(problem, problem.affine_maps))


def _step_cost(problem: Problem) -> float:
    """The same for a first-order step, which runs at the speed of memory and of the interpreter."""
    return 5e6 + 40 * sum(
        op.entries + 5 * op.out_size for affine in problem.affine_maps for op in affine.parts.values()
    )


def _in_turn(
    problem: Problem, engines: list[Engine], continuation: bool, start: Iterate, run: Run
) -> Iterates:
    run.warm = run.warm or not continuation
    point = start
    for engine in engines:
        iterates = engine.iterate(problem, point, run)
        spent = last_gain = 0
        least_residual = least_objective = math.inf
        certificate = None
        try:
            while spent < engine.budget and spent < 2 * last_gain + PATIENCE:
                reached = iterates.send(certificate)
                if (
                    engine is not engines[-1]
                    and math.isnan(inner(reached.x, reached.x))
                    and reached.x is not point.x
                ):
                    break
                point = reached
                certificate = yield point
                spent += point.steps * point.settled
                if certificate is None:
                    continue
                lower = certificate.objective < least_objective - 1e-9 * certificate.energy
                if lower or certificate.residual < 0.9 * least_residual:
                    last_gain = spent
                    least_residual = min(least_residual, certificate.residual)
                    least_objective = min(least_objective, certificate.objective)
        except StopIteration:
            pass
        finally:
            iterates.close()
        run.warm = True
