"""The default method: runs the engine that should cost least, and hands over when another would now."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from vsmodel.arrays import EPSILON, Array, inner
from vsmodel.problem.centring import centre
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.engines import ENGINES
from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.protocol import OVERFLOWING, Iterate, Iterates, Plan, Run

# An engine is not judged before it has done this share of its own expected work, and of its rival's.
TRIAL = 0.3
# A bad forecast shortens the second by up to this factor.
MOST_HASTE = 5.0
# It has stalled once it goes without gain for this multiple of its expected iterations, and for twice as
# long as it had run until then. On its way through easier problems it gets the same multiple of its trial.
PATIENCE = 3.0
# What counts as gain: an error below this share of the least, or an objective lower by this share of it.
LOWER_ERROR, LOWER_OBJECTIVE = 0.9, 1e-9
# An engine that ended or stalled runs again if another has since lowered the objective, this often at most.
MOST_TURNS = 3
# One that was only slow is expected to need between these multiples of its work so far. So engines that are
# all slow take turns, each longer than the last.
WAIT = 2.0, 8.0


@dataclass
class _Candidate:
    engine: Engine
    cost: Cost
    # The work that it should still need.
    expected: float
    measured: bool = False
    # The run's least objective when it last ended or stalled, and how often it has.
    gave_up_at: float = math.inf
    turns: int = 0


def plan_auto(problem: Problem, options: Mapping[str, Any], start: Array) -> Plan:
    centring = centre(problem)
    problem = centring.problem if centring else problem
    first, *others = _planned(problem, options)
    names = [candidate.engine.name for candidate in (first, *others)]
    schedule = [first, *others], options
    plan = Plan(problem, partial(_in_turn, problem, *schedule), constants={"engines": names}, literal=False)
    plan.iterate_on = lambda other: partial(_in_turn, other, *schedule)
    plan.reasons.append(f"Engine: {names[0]}, because {first.engine.reason}.")
    if others:
        plan.reasons.append(f"If another would finish sooner, it takes over: {', '.join(names[1:])}.")
    if centring:
        plan.to_method, plan.to_model = centring.to_centred, centring.to_model
        plan.reasons.append("Columns that nearly repeat an unpenalised one are centred on it first.")
    return plan


def _planned(problem: Problem, options: Mapping[str, Any]) -> list[_Candidate]:
    """The engines that fit, with the one to start first."""
    queue = []
    for engine in ENGINES:
        if (options.get("fast", True) or not engine.compiled) and (cost := engine.cost(problem, False)):
            queue.append(_Candidate(engine, cost, cost.total))
    first = _cheapest(problem, [c for c in queue if not c.engine.follows(problem)] or queue)
    others = sorted((c for c in queue if c is not first and c.expected < math.inf), key=lambda c: c.expected)
    assert first is not None
    return [first, *others]


def _cheapest(problem: Problem, candidates: list[_Candidate]) -> _Candidate | None:
    """Only a candidate that may be the cheapest has its cost measured."""
    while candidates and (best := min(candidates, key=lambda c: c.expected)).expected < math.inf:
        if best.measured:
            return best
        cost = best.engine.cost(problem, True)
        best.cost, best.expected, best.measured = cost or best.cost, cost.total if cost else math.inf, True
    return None


class _Progress:
    """How an engine's error, and the change of its objective, have fallen with its work."""

    def __init__(self, cost: Cost, tol: float) -> None:
        self.cost, self.tol = cost, max(tol, EPSILON)
        self.work = self.last_gain = 0.0
        self.errors: list[tuple[float, float]] = []
        self.changes: list[tuple[float, float]] = []
        self.least_error = self.least_objective = self.objective = math.inf

    def record(self, certificate: Certificate) -> None:
        lower = certificate.objective < self.least_objective - LOWER_OBJECTIVE * certificate.energy
        if lower or certificate.error < LOWER_ERROR * self.least_error:
            self.last_gain = self.work
            self.least_error = min(self.least_error, certificate.error)
            self.least_objective = min(self.least_objective, certificate.objective)
        self.errors.append((self.work, self.least_error))
        # The objective moves as the square of the error, and often shows a fast rate before the error does.
        if 0 < (fall := self.objective - certificate.objective) < certificate.energy:
            self.changes.append((self.work, math.sqrt(fall / certificate.energy)))
        self.objective = certificate.objective

    @property
    def has_stalled(self) -> bool:
        return self.work > 2 * self.last_gain + PATIENCE * self.cost.step * self.cost.steps

    def loses_to(self, rival: float) -> bool:
        """The worse the forecast, the less of the rival's work is risked on waiting."""
        forecast = self.forecast()
        haste = min(forecast / rival, MOST_HASTE) if len(self.errors) > 2 else 1.0
        return forecast > rival and haste * self.work > TRIAL * rival

    def forecast(self) -> float:
        """The work that reaches `tol`, at the rate of the latter half of the run."""
        forecasts = [math.inf]
        for records in (self.errors, self.changes):
            earlier = [record for record in records if record[0] <= self.work / 2] or records[:1]
            if (
                records
                and records[-1][0] == self.work
                and self.tol < records[-1][1] < earlier[-1][1] < math.inf
            ):
                (work, before), now = earlier[-1], records[-1][1]
                forecasts.append((self.work - work) * math.log(now / self.tol) / math.log(before / now))
        return min(forecasts)


def _in_turn(
    problem: Problem, planned: list[_Candidate], options: Mapping[str, Any], start: Iterate, run: Run
) -> Iterates:
    run.warm = run.warm or not options.get("continuation", True)
    run.delegate = lambda other, *rest: _in_turn(other, _planned(other, options), options, *rest)
    candidates = [replace(candidate) for candidate in planned]
    point, least = start, math.inf
    current: _Candidate | None = candidates[0]
    while current:
        progress, rivals = _Progress(current.cost, run.tol), [c for c in candidates if c is not current]
        review, current.expected = TRIAL * current.expected, math.inf
        iterates, certificate = current.engine.iterate(problem, point, run), None
        try:
            while not progress.has_stalled:
                reached = iterates.send(certificate)
                if not inner(reached.x, reached.x) < OVERFLOWING and any(
                    c.expected < math.inf for c in rivals
                ):
                    break
                progress.work += (work := reached.steps * current.cost.step)
                run.work += work
                is_due = progress.work >= review * (1 if reached.settled else PATIENCE / TRIAL)
                point = replace(reached, check=True) if is_due else reached
                if certificate := (yield point):
                    progress.record(certificate)
                if is_due:
                    rival = _cheapest(problem, rivals)
                    if rival and progress.loses_to(rival.expected):
                        least_wait, most_wait = (wait * progress.work for wait in WAIT)
                        current.expected = min(max(progress.forecast(), least_wait), most_wait)
                        break
                    review = 1.5 * progress.work
        except StopIteration:
            pass
        finally:
            iterates.close()
        run.warm, least = True, min(least, progress.least_objective)
        if current.expected == math.inf:
            current.gave_up_at, current.turns = least, current.turns + 1
        for rival in rivals:
            if 0 < rival.turns < MOST_TURNS and least < rival.gave_up_at - run.tol * abs(least):
                rival.expected, rival.gave_up_at = min(rival.expected, rival.cost.total), least
        current = _cheapest(problem, rivals) or _cheapest(problem, [current])
