"""PALM, iPALM, GiPALM, NiPALM and PG: five settings of one sweep over the blocks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vsmodel.arrays import Array
from vsmodel.errors import ModelError, fault
from vsmodel.problem.problem import Problem, Term
from vsmodel.problem.roles import convex_terms_on
from vsmodel.solvers.paper.block_step import BlockStep
from vsmodel.solvers.paper.role_prox import GroupProx
from vsmodel.solvers.protocol import Iterate, Iterates, Plan, Run

DEFAULT_INERTIA = 0.2
# PALM's descent needs c strictly above the Lipschitz constant.
STRICTLY = 1.01


class Inertia(NamedTuple):
    """Multiples of a block's last move: added to the prox's centre, to the gradient's point, and
    afterwards.
    """

    centre: float = 0.0
    lookahead: float = 0.0
    after: float = 0.0

    @property
    def margin(self) -> float:
        """How far above the Lipschitz constant a derived c must be for descent to survive the inertia."""
        before = (1 + 2 * self.lookahead) / max(1 - 2 * self.centre, 0.1)
        return STRICTLY * before * (1 + self.after) / max(1 - self.after, 0.1)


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
    plan = Plan(problem, partial(_sweep, problem, steps := []))
    plan.roles = {
        "x": groups[0],
        "y": [i for g in groups[1:] for i in g],
        "f": [t for i in every for t in in_f[i]],
    }
    inertias = _inertias(method, options)
    for position, group in enumerate(groups):
        inertia, option = inertias[position > 0], "cd"[position > 0]
        bound = problem.lipschitz(group, group, coupling)
        constant = options.get(option, inertia.margin * (bound or math.inf))
        steps.append(
            (
                BlockStep(
                    problem, GroupProx(problem, group, in_f[group[0]]), coupling, constant, inertia.margin
                ),
                inertia,
            )
        )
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
    if any(step.constant == math.inf for step, _ in steps):
        plan.reasons.append("Where the gradient has no Lipschitz bound, the step is found by backtracking.")
    return plan


def _no_prox(method: str, problem: Problem, term: Term) -> ModelError:
    only = term.affine.only_part()
    if only is None:
        reason = "it ties several unknowns together"
    elif only[1].diagonal is not None and problem.blocks[only[0]].terms:
        reason = f"it shares its unknown with `{problem.blocks[only[0]].terms[0].key}`"
    else:
        reason = "it stands behind a linear operator"
    others = "the method auto" if term.function.is_constraint else "the method auto or vsapg"
    return fault(
        f"{method} needs the prox of `{term.key}`, which has none because {reason}",
        f"use {others}",
        term.span,
    )


def _sweep(problem: Problem, steps: list[tuple[BlockStep, Inertia]], start: Iterate, run: Run) -> Iterates:
    # `bases` are the points that steps start from. Only extrapolation afterwards parts them from `points`.
    points = problem.split(start.x)
    bases, earlier = list(points), list(points)

    def ahead(i: int, factor: float) -> Array:
        return bases[i] + factor * (bases[i] - earlier[i]) if factor else bases[i]

    x, unchanged = start.x, 0
    while unchanged < 3:
        for step, inertia in steps:
            probe = [
                ahead(i, inertia.lookahead) if i in step.blocks else base for i, base in enumerate(bases)
            ]
            moved = step(probe, [ahead(i, inertia.centre) for i in step.blocks])
            for i, point in zip(step.blocks, moved, strict=True):
                points[i], earlier[i] = point, bases[i]
                bases[i] = point + inertia.after * (point - bases[i]) if inertia.after else point
        before, x = x, problem.join(points)
        if (yield Iterate(x, [])) is not None:
            unchanged = unchanged + 1 if np.array_equal(x, before) else 0
