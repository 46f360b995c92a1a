"""The default method: picks engines by the problem's structure, and hands over when one makes no headway."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from vsmodel.arrays import Array
from vsmodel.solvers import coordinate, factors, stencil
from vsmodel.solvers.hessians import AFFORDABLE, MOST_PROBES, factorisation_costs
from vsmodel.solvers.inertial import inertial
from vsmodel.solvers.newton import newton
from vsmodel.solvers.problem import Problem
from vsmodel.solvers.run import Iterate, Iterates, Plan, Run
from vsmodel.solvers.single_prox import single_prox, uncoupled_curvature

# An engine has stalled after this many iterations, and as many again as it had run, without gain.
PATIENCE = 3000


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
    "the penalty is separable and the loss is a function of a matrix product, so only the active columns are used",
    coordinate.working_sets,
    budget=300,
)
FACTORS = Engine(
    "factor sweeps",
    "the loss is a squared matrix product and the penalties are separable, so each factor is swept from Gram products",
    factors.factor_sweeps,
)
STENCIL = Engine(
    "fused primal-dual",
    "the composite term is a penalty of an image gradient, so stencil, prox and update run in one compiled loop",
    stencil.primal_dual,
)
NEWTON = Engine(
    "Newton",
    "multipliers inside the envelopes remove their bias, and Newton steps make conditioning harmless",
    newton,
)
INERTIAL = Engine(
    "inertial prox-gradient",
    "it needs only products with the operators, and uses multipliers, diagonal scaling and exact block steps",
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
    special = []
    if fast:
        fits = {COORDINATE: coordinate.fits, FACTORS: factors.fits, STENCIL: stencil.fits}
        special = [engine for engine, test in fits.items() if test(problem)][:1]
    if not problem.is_weakly_convex:
        return [*special, INERTIAL]
    maps = [term.affine for term in problem.smooth if term.affine] + [
        term.affine for term in problem.composite
    ]
    cost = min(factorisation_costs(problem, maps)) if maps else 0.0
    explicit = all(term.affine for term in problem.smooth) and all(
        f.has_explicit_hessian for f in problem.functions
    )
    cheap = cost <= AFFORDABLE and (explicit or problem.size <= MOST_PROBES)
    if special == [STENCIL]:
        if problem.size <= stencil.SMALLEST and cheap:
            return [NEWTON, INERTIAL]
        return [STENCIL._replace(budget=20_000), NEWTON] if cheap else [STENCIL]
    if special:
        return [
            special[0]._replace(budget=min(special[0].budget, 5000)),
            *_general(problem, cheap, warm=True),
        ]
    return _general(problem, cheap, warm=False)


def _general(problem: Problem, cheap: bool, warm: bool) -> list[Engine]:
    if not cheap:
        return [INERTIAL._replace(budget=3000), NEWTON._replace(budget=500), INERTIAL]
    # Prox steps first: they find a better basin by continuation, and never leave a function's domain.
    if not (problem.composite or warm) and problem.functions:
        return [INERTIAL._replace(budget=300), NEWTON, INERTIAL]
    return [NEWTON, INERTIAL._replace(budget=PATIENCE if problem.is_convex else math.inf)]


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
                point = iterates.send(certificate)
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
