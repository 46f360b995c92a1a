"""PALM, iPALM, GiPALM, NiPALM and PG: five settings of one sweep over the blocks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

from vsmodel.arrays import Array
from vsmodel.errors import ModelError, fault
from vsmodel.kernels.threads import Crew, available_cores
from vsmodel.problem.problem import Problem, Term
from vsmodel.problem.roles import convex_terms_on
from vsmodel.solvers.paper.block_step import BlockStep
from vsmodel.solvers.paper.fused_sweep import fused_palm
from vsmodel.solvers.paper.role_prox import GroupProx
from vsmodel.solvers.paper.stages import plan_stages
from vsmodel.solvers.paper.sweep import THREADED_CERTIFICATE_COST, Inertia, Sweep, repeat
from vsmodel.solvers.protocol import Iterate, Iterates, Plan, Run

# The paper's value for every kind of inertia.
DEFAULT_INERTIA = 0.2
# PALM's descent needs c strictly above the Lipschitz constant.
STRICTLY = 1.01
# Inertia too large for any proof of descent shortens a derived step as if it left this much room.
LEAST_ROOM = 0.1


def _margin(inertia: Inertia) -> float:
    """How far above the Lipschitz constant a derived c must be for descent to survive the inertia."""
    before = (1 + 2 * inertia.lookahead) / max(1 - 2 * inertia.centre, LEAST_ROOM)
    return STRICTLY * before * (1 + inertia.after) / max(1 - inertia.after, LEAST_ROOM)


def _inertias(method: str, options: Mapping[str, Any]) -> tuple[Inertia, Inertia]:
    """For the first block, and for the others."""

    def both(name: str) -> tuple[float, float]:
        first = options.get(name, DEFAULT_INERTIA)
        return first, options.get(f"{name}_y", first)

    centre = lookahead = after = 0.0, 0.0
    if method in ("ipalm", "nipalm"):
        centre, lookahead = map(both, ("alpha", "beta") if method == "ipalm" else ("centre", "lookahead"))
    if method in ("gipalm", "nipalm"):
        after = options.get("alpha", DEFAULT_INERTIA), options.get("beta", DEFAULT_INERTIA)
    return Inertia(centre[0], lookahead[0], after[0]), Inertia(centre[1], lookahead[1], after[1])


def plan_palm(method: str, problem: Problem, options: Mapping[str, Any], start: Array) -> Plan:
    if problem.composite:
        raise _no_prox(method, problem, problem.composite[0])
    every = list(range(len(problem.blocks)))
    in_f = {
        i: convex_terms_on(problem, [i]) if method != "pg" and not problem.blocks[i].holds_g else []
        for i in every
    }
    # The block with the declared f is the paper's x, and goes first.
    order = sorted(
        every, key=lambda i: not (in_f[i] or any(t.role == "convex" for t in problem.blocks[i].terms))
    )
    coupling = [term for term in problem.smooth if not any(term in terms for terms in in_f.values())]
    groups = [every] if method == "pg" else [[i] for i in order]
    settings: list[tuple[list[int], float, Inertia]] = []
    stages = plan_stages(problem, start, options)

    def iterate(first: Iterate, run: Run) -> Iterates:
        with closing(Crew(available_cores())) as crew:
            fast, steps = options.get("fast", True), []
            for group, constant, inertia in settings:
                prox = GroupProx(problem, group, in_f[group[0]], crew if fast else None)
                steps.append((BlockStep(problem, prox, coupling, constant, _margin(inertia)), inertia))
            fused = fused_palm(problem, steps, first, stages.is_on) if fast else None
            sweep = yield from stages.run(fused or _PalmSweep(problem, steps, first.x), _report, first, run)
            yield from repeat(sweep, _report, run)

    plan = Plan(problem, iterate, advice=stages.advice)
    plan.roles = {
        "x": groups[0],
        "y": [i for g in groups[1:] for i in g],
        "f": [t for i in every for t in in_f[i]],
    }
    inertias = _inertias(method, options)
    for position, group in enumerate(groups):
        inertia, option = inertias[position > 0], "cd"[position > 0]
        bound = problem.lipschitz(group, group, coupling)
        constant = options.get(option, _margin(inertia) * (bound or math.inf))
        settings.append((group, constant, inertia))
        names = ", ".join(problem.blocks[i].name for i in group)
        plan.constants |= {f"L[{names}]": bound, f"{option}[{names}]": constant}
        if option in options and constant < bound / 2 < math.inf:
            plan.warnings.append(
                f"{option} = {constant:g} is below half the Lipschitz bound "
                f"{bound:.4g} for {names}, so {method} may diverge"
            )
    together = (
        "all unknowns at once" if method == "pg" else ", then ".join(problem.blocks[i].name for i in order)
    )
    plan.reasons.append(f"Each iteration takes a prox-gradient step in {together}.")
    if any(constant == math.inf for _, constant, _ in settings):
        plan.reasons.append("Where the gradient has no Lipschitz bound, the step is found by backtracking.")
    plan.reasons += stages.reasons
    return plan


def _no_prox(method: str, problem: Problem, term: Term) -> ModelError:
    only = term.affine.only_part()
    if only is None:
        reason = "it ties several unknowns together"
    elif only[1].diagonal is not None and problem.blocks[only[0]].terms:
        reason = f"it shares its unknown with `{problem.blocks[only[0]].terms[0].key}`"
    else:
        reason = "it stands behind a linear operator"
    is_hard = term.function.is_constraint or term.function.rho == math.inf
    others = "the method auto" if is_hard else "the method auto or vsapg"
    return fault(
        f"{method} needs the prox of `{term.key}`, which has none because {reason}",
        f"use {others}",
        term.span,
    )


def _report(sweep: Sweep) -> Iterate:
    return Iterate(sweep.point(), [])


class _PalmSweep(Sweep):
    def __init__(self, problem: Problem, steps: list[tuple[BlockStep, Inertia]], start: Array) -> None:
        self.problem, self.steps = problem, steps
        self.certificate_cost = THREADED_CERTIFICATE_COST * any(step.prox.is_threaded for step, _ in steps)
        self.restart(start, [])

    def restart(self, x: Array, multipliers: Sequence[Array]) -> None:
        # Steps start from `bases`. Only extrapolation afterwards parts them from `points`.
        self.points = self.problem.split(x)
        self.bases, self.earlier = list(self.points), list(self.points)

    def _ahead(self, i: int, factor: float) -> Array:
        return self.bases[i] + factor * (self.bases[i] - self.earlier[i]) if factor else self.bases[i]

    def advance(self, count: int) -> None:
        bases, self.count = self.bases, self.count + count
        for step, inertia in self.steps * count:
            probe = [
                self._ahead(i, inertia.lookahead) if i in step.blocks else b for i, b in enumerate(bases)
            ]
            moved = step(probe, [self._ahead(i, inertia.centre) for i in step.blocks])
            for i, point in zip(step.blocks, moved, strict=True):
                self.points[i], self.earlier[i] = point, bases[i]
                bases[i] = point + inertia.after * (point - bases[i]) if inertia.after else point

    def point(self) -> Array:
        return self.problem.join(self.points)

    def penalise(self, problem: Problem) -> None:
        self.problem = problem
        for step, _ in self.steps:
            step.prox.penalise(problem)
