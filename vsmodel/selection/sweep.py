"""Traces a path: one warm-started sweep over the grid for the whole data, and one for each fold."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from vsmodel.arrays import Array
from vsmodel.errors import ModelError, fault, suggest
from vsmodel.instance import Instance
from vsmodel.result import EXIT_CODES, Result
from vsmodel.selection.family import Family
from vsmodel.selection.folds import Fold, Validation, plan_validation
from vsmodel.selection.grid import grid
from vsmodel.selection.jobs import run_jobs
from vsmodel.selection.path import RULES, ParameterPath
from vsmodel.selection.recipe import Recipe, whole_number
from vsmodel.selection.splits import Split


@dataclass
class Request:
    """The arguments of `Solver.path`."""

    over: str
    values: Any
    count: int
    ratio: float
    folds: Any
    along: str | None
    score: str | None
    highest: bool
    segments: int
    rule: str
    stratify: Any


@dataclass
class Sweep:
    """What one job got done. A fold keeps scores in place of results."""

    statuses: list[str] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    interrupted: bool = False


def trace(
    instance: Instance, request: Request, executor: Any, progress: Callable[[int], None] | None = None
) -> tuple[ParameterPath, list[str]]:
    """The path and its warnings, not yet issued. After each solve, `progress` gets the number planned."""
    began, recipe = time.perf_counter(), Recipe.of(instance)
    _check(instance, request)
    validation, membership = None, None
    splits: list[Split] = []
    if request.folds is not None:
        validation, splits, membership = plan_validation(
            instance, recipe, request.over, request.folds, request.stratify, request.along, request.score
        )
    if request.rule == "1se" and len(splits) < 2:
        raise fault(
            "the rule `1se` needs two folds or more, for a standard error", "add folds=5 or --folds 5"
        )
    values = grid(instance, recipe, request.over, request.values, request.count, request.ratio)
    stretches = np.array_split(np.arange(len(values)), min(request.segments, len(values)))
    folds = range(len(splits))
    tick = partial(progress, len(values) * (1 + len(folds))) if progress and executor is None else None
    places = [(fold, stretch) for fold in (None, *folds) for stretch in stretches]
    jobs = [
        partial(
            _sweep, request.over, values[part], validation, fold, None if fold is None else splits[fold], tick
        )
        for fold, part in places
    ]
    sweeps = [sweep or Sweep() for sweep in run_jobs(recipe, jobs, executor)]

    results: dict[int, Result] = {}
    scores, converged = np.full((len(folds), len(values)), np.nan), np.zeros((len(folds), len(values)), bool)
    for (fold, stretch), sweep in zip(places, sweeps, strict=True):
        done = stretch[: len(sweep.statuses)]
        if fold is None:
            results.update(zip(done, sweep.results, strict=False))
        else:
            scores[fold, done] = sweep.scores[: len(done)]
            converged[fold, done] = [EXIT_CODES[status] == 0 for status in sweep.statuses]
    reached = list(results)
    path = ParameterPath(request.over, values[reached], list(results.values()))
    path.highest, path.rule = bool(request.highest), request.rule
    if validation:
        # Under `maximize` the held-out part of the objective is a gain, such as a log-likelihood.
        is_gain = instance.compiled.model.maximizes and request.score is None
        path.score, path.folds = request.score or ("objective" if is_gain else "loss"), membership
        path.highest |= is_gain
        path.fold_scores, path.fold_converged = scores[:, reached], converged[:, reached]
    else:
        path.score = request.score
    statuses = Counter(status for sweep in sweeps for status in sweep.statuses)
    planned = len(values) * (1 + len(folds))
    if recipe.halt.is_set() or any(sweep.interrupted for sweep in sweeps):
        path.status = "interrupted"
    elif statuses.total() < planned or statuses["time_limit"]:
        path.status = "time_limit"
    path.seconds = time.perf_counter() - began
    notes = dict.fromkeys(note for sweep in sweeps for note in sweep.warnings)
    return path, [*notes, *_shortfall(path, statuses, planned)]


def _check(instance: Instance, request: Request) -> None:
    whole_number("segments", request.segments, 1)
    model, score = instance.compiled.model, request.score
    for name, given in (("along", request.along), ("stratify", request.stratify)):
        if given is not None and request.folds is None:
            hint = "also give their number: folds=5 or --folds 5"
            raise fault(f"`{name}` says how to divide the data into folds", hint)
    if not isinstance(request.rule, str) or request.rule not in RULES:
        raise fault(f"unknown rule {request.rule!r:.60}", f"the rules are {' and '.join(RULES)}")
    if score is None:
        if request.highest and not (model.maximizes and request.folds is not None):
            raise fault("`highest` needs a report to select by", "name it with score= or --score")
        return
    if score not in model.reports:
        hint = suggest(str(score), model.reports) or f"its reports are: {', '.join(model.reports) or 'none'}"
        raise fault(f"the model has no `report {score}`", hint)
    node = model.evaluator.names[score]
    if node is not None and node.is_complex:
        raise fault(f"the report `{score}` is complex, and a score is real", "take its `abs`")
    if node is not None and node.size != 1:
        raise fault(
            f"the report `{score}` is an array, and a score is one number", "take its `mean` or `sum`"
        )


def _sweep(
    over: str,
    values: Array,
    validation: Validation | None,
    number: int | None,
    split: Split | None,
    tick: Callable[[], None] | None,
    recipe: Recipe,
) -> Sweep:
    sweep, family, fold, previous = Sweep(), None, None, None
    try:
        for value in map(float, values):
            if recipe.is_over:
                break
            try:
                if family is None:
                    fold = Fold(recipe, validation, split) if validation and split else None
                    family = Family(fold.instance if fold else recipe.instance(), over, values)
                compiled, previous = family.solve(value, previous, recipe.time_left())
                if fold:
                    sweep.scores.append(fold.score(compiled.model, previous))
                else:
                    sweep.results.append(previous)
            except ModelError as error:
                place = f"at {over} = {value:.6g}" + (
                    "" if number is None else f", without fold {number + 1}"
                )
                raise ModelError(
                    replace(d, message=f"{d.message} ({place})") for d in error.diagnostics
                ) from None
            sweep.statuses.append(previous.status)
            sweep.warnings += compiled.warnings if len(sweep.statuses) == 1 and not fold else []
            if previous.status == "interrupted":
                raise KeyboardInterrupt
            if tick:
                tick()
    except KeyboardInterrupt:
        sweep.interrupted = True
        recipe.halt.set()
    return sweep


def _shortfall(path: ParameterPath, statuses: Counter[str], planned: int) -> list[str]:
    """One warning for all that is missing from the path or lacks a certificate."""
    sentences = []
    if path.status != "complete":
        cause = "was interrupted" if path.status == "interrupted" else "ran out of time"
        sentences.append(f"The path {cause} after {statuses.total()} of {planned} solves.")
    if failed := {status: count for status, count in statuses.items() if EXIT_CODES[status]}:
        counts = ", ".join(f"{count} {status}" for status, count in failed.items())
        sentences.append(
            f"{sum(failed.values())} of {statuses.total()} solves have no certificate ({counts})."
        )
        if len(doubtful := path.values[~path.converged]):
            sentences.append(f"The first is at {path.over} = {doubtful[0]:.6g}; the table marks them all.")
    if path.score and path.best_index is None:
        sentences.append("No value has a finite score, so none is selected.")
    return [" ".join(sentences)] if sentences else []
