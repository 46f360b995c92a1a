"""The values that a path visits, sparsest first."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from vsmodel import io
from vsmodel.arrays import Array, Numbers, rms
from vsmodel.errors import ModelError, fault, suggest
from vsmodel.execution import Watchers, multiplier_for
from vsmodel.instance import Instance
from vsmodel.problem.problem import Problem, Term
from vsmodel.problem.scales import curvature_diagonal
from vsmodel.selection.recipe import Recipe, whole_number
from vsmodel.solvers.certificate.residual import certify

# The first value lies this far above the threshold, so that rounding leaves its solution at zero.
MARGIN = 1e-5
GROWTH = 8.0
MOST_SOLVES = 14


def grid(instance: Instance, recipe: Recipe, over: str, values: Any, count: int, ratio: float) -> Array:
    params = instance.compiled.model.params
    if not isinstance(over, str) or over not in params:
        hint = suggest(str(over), params) or f"it declares: {', '.join(params) or 'none'}"
        raise fault(f"the model has no `param {over}`", hint)
    if params[over].is_complex:
        raise fault(f"`{over}` is complex, and a path is over a real number", "multiply it by a real `param`")
    if params[over].shape:
        raise fault(f"`{over}` is an array, and a path is over one number", "multiply it by a scalar `param`")
    with np.errstate(all="ignore"):
        if values is not None:
            return _sparsest_first(instance, over, values)
        count = whole_number("count", count, 1)
        if not (isinstance(ratio, numbers.Real) and 0 < ratio < 1):
            raise fault(f"`ratio` must be between 0 and 1; it is {ratio!r}")
        return _threshold(instance, recipe, over) * (1 + MARGIN) * np.geomspace(1, ratio, count)


def _sparsest_first(instance: Instance, over: str, given: Any) -> Array:
    values = io.as_dataset("values", given).values
    if not isinstance(values, np.ndarray) or values.ndim > 1 or not np.isfinite(values).all():
        raise fault("`values` must be a list of finite numbers")
    if np.iscomplexobj(values):
        raise fault("`values` must be real")
    values = np.unique(values)
    low, high = (instance.lowered_at_end(over, float(value))[1] for value in values[[0, -1]])
    return values if _loosens(low, high) else values[::-1]


def _loosens(low: Problem, high: Problem) -> bool:
    """Whether the parameter is a size, a budget, the weight of a loss, or the divisor of a penalty."""
    if low.size != high.size:
        return low.size < high.size
    changed = _changed_terms(low, high)
    if any(term.function.is_constraint for term in changed):
        return not any(np.any(term.affine.offset) for term in changed)
    origin = np.zeros(low.size)
    if (rise := high.objective(origin) - low.objective(origin)) and math.isfinite(rise):
        return rise > 0
    return not all(_cost(high, term.key) >= _cost(low, term.key) for term in changed)


def _terms(problem: Problem) -> dict[str, Term]:
    direct = [term for block in problem.blocks for term in block.terms]
    return {term.key: term for term in (*direct, *problem.composite)}


def _probe(term: Term) -> Array:
    return np.random.default_rng(0).standard_normal(term.affine.shape)


def _cost(problem: Problem, key: str) -> float:
    term = _terms(problem).get(key)
    return term.function.value(_probe(term)) if term else 0.0


def _changed_terms(before: Problem, after: Problem) -> list[Term]:
    """The nonsmooth terms and constraints that differ between two values of a parameter."""

    def differ(old: Term, new: Term) -> bool:
        probe = _probe(new)
        if new.function.is_constraint:
            first, second = (term.function.prox(1e6 * probe + term.affine.offset, 1.0) for term in (old, new))
            return not np.array_equal(first, second)
        scaled = new.affine.only_part() is not None and all(
            op.diagonal is not None for term in (old, new) for op in term.affine.parts.values()
        )
        arguments = [
            next(iter(t.affine.parts.values())).apply(probe) if scaled else probe for t in (old, new)
        ]
        return old.function.value(arguments[0]) != new.function.value(arguments[1])

    earlier = _terms(before)
    return [
        term
        for key, term in _terms(after).items()
        if key not in earlier or earlier[key].affine.shape != term.affine.shape or differ(earlier[key], term)
    ]


def _threshold(instance: Instance, recipe: Recipe, over: str) -> float:
    """The least value at which the penalties that it scales are zero at a stationary point.

    One solve above the threshold fits what is not penalised. The gradient there does not depend on the value,
    so the threshold follows from it with no further pass over the data.
    """
    own = float(instance.compiled.model.params[over].array)
    value = own if 0 < own < math.inf else 1.0

    def problem_at(value: float) -> Problem:
        return instance.lowered({over: value})[1]

    problem, doubled = problem_at(value), problem_at(2 * value)
    keys = [term.key for term in _changed_terms(problem, doubled) if not term.function.is_constraint]
    if not keys or problem.size != doubled.size:
        raise _no_grid(over, "it is not the weight of a nonsmooth penalty")
    if not problem.composite:
        point = _Stationarity(problem, keys, problem.project(np.zeros(problem.size)), [])
        if (guess := point.threshold(problem_at, value)) and point.is_stationary(problem_at(2 * guess)):
            return guess
        value = 2 * guess if guess else value
    for _ in range(MOST_SOLVES):
        result = instance.run(None, {over: value}, Watchers(), recipe.time_left())[0]
        if result.status == "interrupted":
            raise KeyboardInterrupt
        if result.status == "time_limit":
            raise _no_grid(over, "the time ran out during the search for its largest value")
        problem = problem_at(value)
        multipliers = [multiplier_for(term, result.multipliers) for term in problem.composite]
        point = _Stationarity(
            problem, keys, problem.join(instance.compiled.model.blocks_of(result.variables)), multipliers
        )
        if point.are_held(problem, 0.9):
            if found := point.threshold(problem_at, value):
                return found
            raise _no_grid(over, "the penalised part of the solution is zero for every value")
        value *= GROWTH
    raise _no_grid(over, f"the penalised part of the solution is still not zero at {value / GROWTH:.3g}")


def _no_grid(over: str, reason: str) -> ModelError:
    return fault(f"cannot derive a grid for `{over}`: {reason}", "give one with values=[...] or --values")


class _Stationarity:
    """The gradient and multipliers at one point, which the penalties named by `keys` must balance."""

    def __init__(self, problem: Problem, keys: list[str], x: Array, multipliers: list[Array]) -> None:
        self.keys, self.x, self.parts = keys, x, problem.split(x)
        self.gradient = (
            certify(problem, x, multipliers).gradient if multipliers else problem.smooth_gradient(x)[1]
        )
        self.composite = {
            t.key: (t.affine(self.parts), p) for t, p in zip(problem.composite, multipliers, strict=True)
        }
        # Zero is always stationary for l0 and its like, so they must also resist an exact coordinate step.
        self.curvature = None
        if not problem.is_weakly_convex:
            self.curvature = curvature_diagonal(problem, [term.at(self.parts) for term in problem.smooth])

    def _stepped(self, problem: Problem, strength: float) -> tuple[Array, Array]:
        """A gradient step, and its prox."""
        natural = (rms(self.x) or 1.0) / (rms(self.gradient) or 1.0)
        step: Numbers = min([natural, *(b.direct.largest_safe_step() for b in problem.blocks if b.direct)])
        if self.curvature is not None:
            step = 1 / np.maximum(self.curvature, 1e-12 * np.max(self.curvature) or 1.0)
        moved = self.x - step / strength * self.gradient
        return moved, problem.prox(moved, step)

    def is_stationary(self, problem: Problem) -> bool:
        return np.array_equal(self._stepped(problem, 1.0)[1], self.x)

    def are_held(self, problem: Problem, strength: float = 1.0) -> bool:
        """Whether the penalties, at that multiple of their strength, stay at zero."""
        terms = _terms(problem)
        direct = [terms[key] for key in self.keys if key in terms and key not in self.composite]
        if direct:
            moved, nearest = map(problem.split, self._stepped(problem, strength))
            for term in direct:
                if not term.function.value(term.affine(nearest)) <= 1e-11 * term.function.value(
                    term.affine(moved)
                ):
                    return False
        for key in self.composite.keys() & self.keys & terms.keys():
            function, (argument, multiplier) = terms[key].function, self.composite[key]
            step = function.largest_safe_step()
            # A convex penalty has its full slope wherever it is not zero; a concave one may not.
            step, argument = (step, argument) if step < math.inf else (1.0, np.zeros(()))
            if function.value(function.prox(argument + step / strength * multiplier, step)):
                return False
        return True

    def threshold(self, problem_at: Callable[[float], Problem], value: float) -> float | None:
        """Most penalties grow in proportion to their parameter, which spares compiling each trial value."""

        def holds(value: float) -> bool:
            try:
                return self.are_held(problem_at(value))
            except ModelError:
                return False

        strength = _boundary(partial(self.are_held, problem_at(value)), 1.0)
        guess = value * (strength or 1.0)
        if holds(guess * (1 + MARGIN / 10)) and not holds(guess * (1 - MARGIN)):
            return guess
        return _boundary(holds, guess)


def _boundary(holds: Callable[[float], bool], guess: float) -> float | None:
    """The least positive number for which `holds` is true, by bisection of its logarithm."""
    above = holds(guess)
    for power in (1, 2, 4, 8, 16, 32):
        other = guess * 10.0 ** (-power if above else power)
        if holds(other) != above:
            break
        guess = other
    else:
        return None
    low, high = sorted((guess, other))
    while high > low * (1 + MARGIN / 10):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
