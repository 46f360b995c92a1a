"""Runs a compiled model and gathers the result."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vsmodel.analysis.model import Snapshot
from vsmodel.arrays import Array, as_complex, as_pair, spread, varies
from vsmodel.atoms.sets.symmetric import symmetric_part
from vsmodel.compiler import Compiled
from vsmodel.lowering.simplices import simplex_multipliers
from vsmodel.problem.problem import Term
from vsmodel.result import Result
from vsmodel.solvers.advice import LIMITS
from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.certificate.tolerances import WORTH_WAITING
from vsmodel.solvers.certificate.verdict import Finding
from vsmodel.solvers.driver import Outcome, Settings, drive
from vsmodel.solvers.methods import DEFAULT_TOL, METHODS
from vsmodel.solvers.protocol import Iterate, Run


@dataclass(frozen=True)
class State:
    """What a callback sees after each iteration. `state[name]` is a copy of a variable, or a report."""

    iteration: int
    objective: float
    residual: float
    variables: dict[str, Any]
    _snapshot: Callable[[], Snapshot]

    def __getitem__(self, name: str) -> Any:
        return self.variables[name] if name in self.variables else self._snapshot().reports()[name]


@dataclass
class Watchers:
    callback: Callable[[State], object] | None = None
    # Called with the iteration, objective and residual whenever they are known anyway.
    progress: Callable[[int, float, float], None] | None = None
    # Whether the history is wanted even though nobody follows the progress.
    full_history: bool = False


def execute(
    compiled: Compiled,
    text: str,
    multipliers: Mapping[str, Array],
    warm: bool,
    watchers: Watchers,
    cache: dict[str, Any],
) -> Result:
    began = time.perf_counter()
    plan, problem = compiled.plan, compiled.plan.problem
    with np.errstate(all="ignore"):
        x = (
            problem.project(compiled.start)
            if compiled.start_was_given and not plan.literal
            else compiled.start
        )
    first = [multiplier_for(term, multipliers) for term in problem.composite]
    settings = _settings(compiled, watchers, x)
    outcome = drive(
        plan, Iterate(plan.to_method(x), first), settings, Run(settings.tol, warm=warm, cache=cache)
    )
    return result_of(compiled, text, outcome, time.perf_counter() - began)


def result_of(compiled: Compiled, text: str, outcome: Outcome, seconds: float) -> Result:
    model, plan, problem = compiled.model, compiled.plan, compiled.plan.problem
    # Adding zero copies the method's buffer and turns -0 into 0.
    parts = problem.split(plan.to_model(outcome.point.x) + 0.0)
    for variable in model.variables:
        # A method that smooths the constraints only tends to symmetry.
        if variable.is_symmetric and plan.literal:
            parts[variable.index] = symmetric_part(parts[variable.index])
    objective = model.as_written(float(outcome.certificate.objective))
    if model.bounds and math.isfinite(objective):
        # The bounds meet what they stand for only in the limit.
        objective, bounded = model.objective_at(parts), objective
        if outcome.status == "converged" and not abs(objective - bounded) <= _slack(outcome):
            outcome = replace(outcome, status="stalled", finding=Finding(), advice=LIMITS["stalled"])
    history = {
        key: np.array(v, np.int64 if key == "iteration" else float) for key, v in outcome.history.items()
    }
    if model.maximizes:
        history["objective"] = 0.0 - history["objective"]
    return Result(
        status=outcome.status,
        objective=objective,
        residual=float(outcome.residual),
        iterations=outcome.iterations,
        method=compiled.method,
        seconds=seconds,
        variables=model.values_of(parts),
        reports=model.at(parts).reports() if model.reports else {},
        history=history,
        multipliers={
            t.key: as_complex(p) if t.is_pair else np.require(p, float, "W")
            for t, p in zip(problem.composite, outcome.point.multipliers, strict=True)
        }
        | simplex_multipliers(problem, outcome.point.x, outcome.certificate.gradient),
        params={name: _plain(c.value) for name, c in model.params.items() if isinstance(c.value, np.ndarray)},
        labels=dict(model.labels),
        model_text=text,
        advice=outcome.advice,
        evidence=outcome.finding.evidence,
        gap=outcome.finding.gap,
        maximized=model.maximizes,
    )


def _slack(outcome: Outcome) -> float:
    """How far the added bounds may leave the objective from the written one."""
    certificate = outcome.certificate
    return WORTH_WAITING * max(outcome.tol * certificate.energy, certificate.allowance(outcome.tol))


def multiplier_for(term: Term, multipliers: Mapping[str, Array]) -> Array:
    """A result's multiplier as solvers have it, or zero if there is none that fits."""
    saved, shape = multipliers.get(term.key), term.affine.shape
    if saved is not None and np.iscomplexobj(saved):
        saved = as_pair(saved) if term.is_pair else None
    fits = saved is not None and np.size(saved) == math.prod(shape) and np.isfinite(saved).all()
    return np.array(saved, float).reshape(shape) if fits else spread(0.0, shape)


def _plain(value: Array) -> Any:
    return np.array(value) if varies(value) else value.item()


def _settings(compiled: Compiled, watchers: Watchers, start: Array) -> Settings:
    model, problem, options = compiled.model, compiled.problem, compiled.options
    settings = Settings(
        options.get("tol", DEFAULT_TOL),
        options.get("max_iter", METHODS[compiled.method].max_iter),
        options.get("time_limit", math.inf),
        options.get("check_every", 0),
        maximizes=model.maximizes,
    )
    if callback := watchers.callback:

        def call_back(iteration: int, x: Array, certificate: Certificate) -> bool:
            parts = problem.split(compiled.plan.to_model(x).copy())
            state = State(
                iteration,
                model.as_written(certificate.objective),
                certificate.residual,
                model.values_of(parts),
                lambda: model.at(parts),
            )
            answer = callback(state)
            return isinstance(answer, bool | np.bool_) and bool(answer)

        settings.callback = call_back
    if progress := watchers.progress:
        settings.progress = lambda iteration, certificate: progress(
            iteration, model.as_written(certificate.objective), certificate.residual
        )
    elif watchers.full_history:
        # The fast engines are measured on the way only for a watcher.
        settings.progress = lambda iteration, certificate: None
    if model.stop_when is not None:
        previous = model.at(problem.split(start.copy()))

        def should_stop(x: Array) -> bool:
            nonlocal previous
            before, previous = previous, model.at(problem.split(compiled.plan.to_model(x).copy()))
            return previous.should_stop(before)

        settings.stop_when = should_stop
    return settings
