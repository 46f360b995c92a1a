"""The best of several seeded starts."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vsmodel import io
from vsmodel.arrays import Array
from vsmodel.atoms.separable import Separable
from vsmodel.compiler import Compiled
from vsmodel.errors import fault
from vsmodel.execution import Watchers
from vsmodel.instance import Init, Instance
from vsmodel.lowering.start import starting_point
from vsmodel.problem.scales import Scales
from vsmodel.result import EXIT_CODES, Result
from vsmodel.selection.jobs import run_jobs
from vsmodel.selection.recipe import Recipe, whole_number


def best_of(
    instance: Instance, count: int, executor: Any, init: Init, watchers: Watchers
) -> tuple[Result, list[str]]:
    """The best result and the warnings, none of them issued yet."""
    began, count = time.perf_counter(), whole_number("starts", count, 1)
    if executor is not None and watchers.callback is not None:
        raise fault("a `callback` cannot follow starts on an executor", "leave out one of the two")
    recipe = Recipe.of(instance)
    first: Init = init
    if init is not None:
        # Read and checked here, so that the jobs get plain arrays.
        earlier = io.read_start(init) if isinstance(init, Path) else init
        compiled = instance.configured(earlier, None, {}, from_file=isinstance(init, Path))
        first = earlier if isinstance(earlier, Result) else _by_name(compiled, compiled.start)
    watchers = watchers if executor is None else Watchers(full_history=watchers.full_history)
    answers = run_jobs(recipe, [partial(_solve_from, i, first, watchers) for i in range(count)], executor)
    results = [answer for answer in answers if answer is not None]
    if not results:
        raise KeyboardInterrupt
    constrained = any(term.function.is_constraint for term in instance.compiled.problem.composite)
    best = replace(_best(results, constrained), seconds=time.perf_counter() - began)
    if count > 1:
        best.start_objectives = tuple(result.objective for result in results)
    if recipe.halt.is_set() or any(result.status == "interrupted" for result in results):
        best.status = "interrupted"
    notes = list(instance.compiled.warnings)
    if len(results) < count:
        notes.append(f"Only {len(results)} of {count} starts were made before the run was cut short.")
    return best, notes


def _solve_from(number: int, first: Init, watchers: Watchers, recipe: Recipe) -> Result | None:
    if number and recipe.is_over:
        return None
    instance = recipe.instance()
    init = _random_start(instance.configured(first, None, {}), number, first is None) if number else first
    result = instance.run(init, None, watchers, recipe.time_left())[0]
    if result.status == "interrupted":
        recipe.halt.set()
    return result


def _by_name(compiled: Compiled, x: Array) -> dict[str, Array]:
    return compiled.model.values_of(compiled.problem.split(x))


def _random_start(compiled: Compiled, number: int, redraw: bool) -> dict[str, Array]:
    """A new draw where the ordinary start is random, uniform in a box, and else noise around it."""
    problem, centre = compiled.problem, compiled.start
    generator = np.random.default_rng([compiled.options.get("seed", 0), number])
    with np.errstate(all="ignore"):
        x = centre + Scales(problem, centre).sizes * generator.standard_normal(problem.size)
        for block, part in zip(problem.blocks, problem.split(x), strict=True):
            if isinstance(block.direct, Separable):
                width = block.direct.upper - block.direct.lower
                inside = block.direct.lower + width * generator.random(block.shape)
                part[...] = np.where(np.isfinite(width), inside, part)
        if redraw:
            drawn = starting_point(
                compiled.model, problem, compiled.model.starts, int(generator.integers(2**62))
            )
            x = np.where(drawn != centre, drawn, x)
        for _ in range(60):
            x = problem.project(x)
            value, gradient = problem.smooth_gradient(x)
            if math.isfinite(value) and np.isfinite(gradient).all():
                return _by_name(compiled, x)
            x = (x + centre) / 2
    return _by_name(compiled, centre)


def _best(results: list[Result], constrained: bool) -> Result:
    """A result without a certificate wins only by a clear margin, and never by breaking a constraint."""

    def objective(result: Result) -> float:
        if not math.isfinite(result.objective):
            return math.inf
        return -result.objective if result.maximized else result.objective

    lowest = min(results, key=objective)
    certified = min((r for r in results if EXIT_CODES[r.status] == 0), key=objective, default=None)
    if certified is None:
        return min(results, key=lambda result: result.residual) if constrained else lowest
    clearly_lower = objective(lowest) < objective(certified) - 1e-6 * abs(certified.objective)
    return lowest if clearly_lower and not constrained else certified
