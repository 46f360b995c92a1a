"""One model at the values of a path. What the parameter leaves alone is lowered and read only once."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from vsmodel.analysis.graph import Constant
from vsmodel.analysis.model import CheckedModel
from vsmodel.arrays import Array, Numbers, between, varies
from vsmodel.atoms.base import Proximable, Row
from vsmodel.compiler import Compiled, configure
from vsmodel.errors import ModelError
from vsmodel.execution import Watchers, result_of
from vsmodel.instance import Instance
from vsmodel.prediction.outline import Outline
from vsmodel.problem.problem import Problem
from vsmodel.problem.stack import stack_between
from vsmodel.problem.tall import folded
from vsmodel.problem.tape import SmoothTerm
from vsmodel.result import Result
from vsmodel.selection.influence import Influence
from vsmodel.solvers.auto.working_set.stretches import Stretches
from vsmodel.solvers.driver import Outcome
from vsmodel.solvers.methods import DEFAULT_TOL
from vsmodel.solvers.protocol import Plan, Run

# A value costs about this many passes over data that is not folded.
PASSES_PER_VALUE = 2
# Stretches give way to runs once they have needed so many of them, and this share of their values more.
MOST_SETBACKS, SETBACK_SHARE = 4, 0.25
# Other options ask for a run of each value.
PLAIN_OPTIONS = {"tol", "time_limit", "seed"}


class Family:
    """The first value's plan serves the others wherever they differ only in weights and direct terms."""

    def __init__(self, instance: Instance, over: str, values: Array) -> None:
        self.instance, self.over, self.values = instance, over, values
        self.influence = Influence(
            Outline(instance.compiler.source, instance.compiled.model.given | {over}), over
        )
        self.first: Compiled | None = None
        # The problems at the least and the largest positive value, if those between follow from them; where
        # each value lies between the two; and what gives each block's direct term there.
        self.ends: list[Problem] = []
        self.shares = np.zeros(0)
        self.directs: list[Callable[[Row], Proximable] | None] = []
        self.stretches: Stretches | None = None
        # The values that have been solved in advance, or left to a run, and how many more may be left.
        self.ahead: dict[float, Outcome | None] = {}
        self.credit = float(MOST_SETBACKS)

    def solve(
        self, value: float, previous: Result | None, options: dict[str, Any]
    ) -> tuple[Compiled, Result]:
        """The values come in their order."""
        instance, first = self.instance, self.first
        if first and previous and not self.ahead:
            self._solve_ahead(first, value, previous, first.options | options)
        if not (first and (outcome := self.ahead.pop(value, None))):
            compiled, previous = self._compiled(value, previous, options)
            return compiled, instance.execute(compiled, previous, Watchers())
        compiled = _copy(first)
        compiled.model = _with_param(first.model, self.over, value)
        result = result_of(compiled, instance.compiler.source.text, outcome, outcome.history["seconds"][-1])
        return compiled, instance.with_predictor(compiled, result)

    def _solve_ahead(self, first: Compiled, value: float, previous: Result, options: dict[str, Any]) -> None:
        is_plain = options.keys() <= PLAIN_OPTIONS and first.model.stop_when is None
        if not (is_plain and self.stretches and self.credit > 0 and previous.status == "converged"):
            return
        low, row = self.ends[0], self._row(value)
        rows = list(takewhile(lambda k: self.values[k] > 0, range(row, len(self.values))))
        x = first.plan.to_method(low.join(first.model.blocks_of(previous.variables)))
        if not (rows and (low.is_convex or x.any())):
            return
        deadline = time.perf_counter() + options.get("time_limit", math.inf)
        run = Run(options.get("tol", DEFAULT_TOL), deadline, warm=True, cache=self.instance.cache)
        with np.errstate(all="ignore"):
            outcomes = self.stretches.solve(rows, x, run)
        self.ahead = dict(zip(self.values[rows].tolist(), outcomes, strict=False))
        self.credit += sum(SETBACK_SHARE if outcome else -1.0 for outcome in outcomes)

    def _compiled(
        self, value: float, previous: Result | None, options: dict[str, Any]
    ) -> tuple[Compiled, Result | None]:
        """The previous result is dropped if it ran away, has other shapes, or is zero and may be a trap."""
        first, problem = self.first, self._between(self._row(value)) if self.ends and value > 0 else None
        if first and problem:
            model, lowered = _with_param(first.model, self.over, value), first.problem
        else:
            model, lowered = self._lowered(value)
            problem = self._grafted(model, lowered)
        usable = previous and previous.status != "diverged"
        start = (
            dict(zip(model.declared, model.blocks_of(previous.variables), strict=True))
            if previous and usable
            else {}
        )
        if [np.shape(v) for v in start.values()] != [v.shape for v in model.variables] or not any(
            map(np.count_nonzero, start.values())
        ):
            start, previous = {}, None
        if not (first and problem):
            compiled = configure(model, lowered, *self.instance.choice(options), start)
            return compiled if first or start else self._adopt(compiled), previous
        x = problem.join(list(start.values())) if start else first.start
        plan, is_given = _planned(first.plan, problem), bool(start) or first.start_was_given
        return Compiled(model, lowered, first.method, first.options | options, x, plan, is_given), previous

    def _lowered(self, value: float) -> tuple[CheckedModel, Problem]:
        if value in (self.values[0], self.values[-1]):
            return self.instance.lowered_at_end(self.over, value)
        return self.instance.lowered({self.over: value})

    def _adopt(self, compiled: Compiled) -> Compiled:
        """Makes it the first, with tall data folded, if it is a regression whose losses stay as they are."""
        plan, influence, terms = compiled.plan, self.influence, compiled.model.terms
        design = plan.problem.design if plan.iterate_on and not plan.problem.composite else None
        if not (design and design.terms and influence.is_confined and not compiled.model.starts):
            return compiled
        if not all(influence.spares(part.node.span) for part in terms.smooth):
            return compiled
        limits = compiled.options.get("tol", DEFAULT_TOL), compiled.options.get("time_limit", math.inf)
        with np.errstate(all="ignore"):
            problem = folded(plan.problem, PASSES_PER_VALUE * len(self.values), *limits)
        self.first = replace(compiled, plan=_planned(plan, problem))
        positive = self.values[self.values > 0]
        if len(positive) > 2 and influence.is_affine(compiled.model):
            # A value that is refused is reported when the path reaches it.
            with suppress(ModelError):
                self._span(float(positive.min()), float(positive.max()))
        return self.first

    def _span(self, least: float, largest: float) -> None:
        low, high = (self._grafted(*self._lowered(value)) for value in (least, largest))
        if not (low and high and least < largest):
            return
        self.shares = np.maximum(self.values - least, 0.0) / (largest - least)
        pairs = [(a.direct, b.direct) for a, b in zip(low.blocks, high.blocks, strict=True)]
        self.directs = [a.towards(b, self.shares) if a and b else None for a, b in pairs]
        if all(direct or not a for direct, (a, _) in zip(self.directs, pairs, strict=True)):
            self.ends = [low, high]
            with np.errstate(all="ignore"):
                stack = stack_between(low, high, self.shares, self._between)
            self.stretches = Stretches(stack) if stack else None

    def _grafted(self, model: CheckedModel, lowered: Problem) -> Problem | None:
        """The first plan's problem with these weights and direct terms; None if more has changed."""
        if self.first is None or lowered.composite:
            return None
        old, planned = self.first.problem, self.first.plan.problem
        spans = [[part.node.span for part in m.terms.smooth] for m in (self.first.model, model)]
        if (
            spans[0] != spans[1]
            or not _are_equal(old.linear, lowered.linear)
            or _kinds(old) != _kinds(lowered)
        ):
            return None
        smooth = []
        for before, now, term in zip(old.smooth, lowered.smooth, planned.smooth, strict=True):
            if before.is_convex != now.is_convex:
                return None
            if not _are_equal(before.weight, now.weight):
                if not term.is_entrywise and (varies(before.weight) or varies(now.weight)):
                    return None
                term = replace(term, weight=now.weight)
            smooth.append(term)
        return _like(planned, Problem(lowered.blocks, smooth, [], planned.linear, lowered.constant))

    def _row(self, value: float) -> int:
        return int(np.argmax(self.values == value))

    def _between(self, row: int) -> Problem:
        low, high = self.ends
        share, pairs = float(self.shares[row]), zip(low.blocks, self.directs, strict=True)
        blocks = [replace(block, direct=direct(row)) if direct else block for block, direct in pairs]
        smooth: list[SmoothTerm] = [
            a if a is b else replace(a, weight=between(a.weight, b.weight, share))
            for a, b in zip(low.smooth, high.smooth, strict=True)
        ]
        constant = float(between(low.constant, high.constant, share))
        return _like(low, Problem(blocks, smooth, [], low.linear, constant))


def _planned(plan: Plan, problem: Problem) -> Plan:
    assert plan.iterate_on is not None
    return replace(plan, problem=problem, iterate=plan.iterate_on(problem))


def _like(old: Problem, new: Problem) -> Problem:
    """It has the same maps, so engines may know it by the same design."""
    new.design = old.design
    return new


def _are_equal(first: Numbers | None, second: Numbers | None) -> bool:
    return first is second or (first is not None and second is not None and np.array_equal(first, second))


def _kinds(problem: Problem) -> list[object]:
    """What a plan assumes of the direct terms."""
    return [
        (type(f), f.rho == 0, f.rho == np.inf, f.bounded, np.asarray(f.is_free).tobytes()) if f else None
        for f in (block.direct for block in problem.blocks)
    ]


def _copy(original: Any) -> Any:
    """A shallow one, in a tenth of the time of `copy.copy`."""
    twin = object.__new__(type(original))
    vars(twin).update(vars(original))
    return twin


def _with_param(model: CheckedModel, name: str, value: float) -> CheckedModel:
    """For its reports and predictions. No other constant may depend on the parameter."""
    constant, model = Constant(value, finite=True), _copy(model)
    constant.name, model.evaluator = name, _copy(model.evaluator)
    model.params, model.evaluator.names = (
        model.params | {name: constant},
        {**model.evaluator.names, name: constant},
    )
    return model
