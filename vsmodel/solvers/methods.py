"""The methods and their options, in the one table that checking, the command line and the docs share."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vsmodel.arrays import Array
from vsmodel.errors import fault, suggest
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.schedule import plan_auto
from vsmodel.solvers.protocol import DEFAULT_MAX_ITER, Plan


class Option(NamedTuple):
    summary: str
    wording: str
    holds: Callable[[float], bool]
    convert: Callable[[Any], Any] = float


class Method(NamedTuple):
    summary: str
    plan: Callable[[Problem, Mapping[str, Any], Array], Plan]
    options: dict[str, Option]
    max_iter: int = DEFAULT_MAX_ITER


# The paper's methods are imported when they are asked for, which shortens the first solve with `auto`.
def _plan_vsapg(problem: Problem, options: Mapping[str, Any], start: Array) -> Plan:
    from vsmodel.solvers.paper.vsapg import plan_vsapg

    return plan_vsapg(problem, options, start)


def _plan_palm(name: str, problem: Problem, options: Mapping[str, Any], start: Array) -> Plan:
    from vsmodel.solvers.paper.palm import plan_palm

    return plan_palm(name, problem, options, start)


def _positive(summary: str) -> Option:
    return Option(summary, "a positive number", lambda value: 0 < value < math.inf)


def _count(summary: str) -> Option:
    return Option(summary, "a whole number, zero or more", lambda v: 0 <= v < 2**63 and v == int(v), int)


def _switch(summary: str) -> Option:
    return Option(summary, "true or false", lambda value: value in (0, 1), bool)


def _inertia(summary: str) -> Option:
    return Option(summary, "at least 0 and below 1", lambda value: 0 <= value < 1)


DEFAULT_TOL = 1e-6
COMMON = {
    "tol": Option(
        "the residual below which a run has converged", "zero or more", lambda v: 0 <= v < math.inf
    ),
    "max_iter": _count("the most iterations"),
    "time_limit": Option("the most seconds", "zero or more", lambda value: value >= 0),
    "check_every": _count("certify and record every so many iterations; 0 for a schedule that thins out"),
    "seed": _count("the seed of a random start"),
}
_FAST = {"fast": _switch("false leaves out the compiled fast paths")}
_CONTINUATION = {"continuation": _switch("starts nonconvex penalties steep, and relaxes them in stages")}
_STEPS = {
    "c": _positive("1/step of the first block"),
    "d": _positive("1/step of the other blocks"),
    **_CONTINUATION,
    **_FAST,
}
_AFTER = {
    "alpha": _inertia("extrapolation after the first block's step"),
    "beta": _inertia("extrapolation after the other blocks' steps"),
}


def _before(centre: str, lookahead: str) -> dict[str, Option]:
    return {
        centre: _inertia("extrapolation of the prox's centre"),
        lookahead: _inertia("extrapolation of the point where the gradient is taken"),
        f"{centre}_y": _inertia(f"`{centre}` for the blocks after the first, if it differs"),
        f"{lookahead}_y": _inertia(f"`{lookahead}` for the blocks after the first, if it differs"),
    }


METHODS = {
    "auto": Method(
        "chooses by structure, and converges to a stationary point of the model as written",
        plan_auto,
        {
            **_FAST,
            "continuation": _switch("false starts nonconvex penalties at their own strength"),
        },
        max_iter=100_000,
    ),
    "vsapg": Method(
        "the paper's Algorithm 1: variable smoothing, alternating proximal gradient",
        _plan_vsapg,
        {
            "alpha": Option("extrapolation of y", "between -1 and 1", lambda value: -1 < value < 1),
            "beta": Option("relaxation of x", "above 0 and at most 1", lambda value: 0 < value <= 1),
            "sigma": _positive("the step in x; 1/L11 if left out"),
            "tau": _positive("a constant step in y; 1/L_k if left out"),
            "mu1": _positive("the first smoothing parameter; with multipliers, the only one"),
            "theta": Option(
                "sets how fast the smoothing falls", "between 0 and 1", lambda value: 0 < value < 1
            ),
            "correct": _switch("return the theorem's corrected y"),
            "L11": _positive("replaces the derived Lipschitz constant in x"),
            "L22": _positive("replaces the derived Lipschitz constant in y"),
            "multipliers": _switch("keeps the smoothing fixed, and removes its bias with multipliers"),
            **_CONTINUATION,
            **_FAST,
        },
    ),
    "palm": Method("proximal alternating linearised minimisation", partial(_plan_palm, "palm"), _STEPS),
    "ipalm": Method("PALM with inertia", partial(_plan_palm, "ipalm"), _STEPS | _before("alpha", "beta")),
    "gipalm": Method(
        "PALM with extrapolation after each step", partial(_plan_palm, "gipalm"), _STEPS | _AFTER
    ),
    "nipalm": Method(
        "both kinds of inertia (a reconstruction)",
        partial(_plan_palm, "nipalm"),
        _STEPS | _AFTER | _before("centre", "lookahead"),
    ),
    "pg": Method(
        "proximal gradient on all unknowns at once",
        partial(_plan_palm, "pg"),
        {"c": _positive("1/step"), **_CONTINUATION},
    ),
}


def method_named(name: object) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise fault(
            f"unknown method `{name}`",
            suggest(str(name), METHODS) or f"the methods are: {', '.join(METHODS)}",
        )
    return METHODS[name]


def checked_option(method: str, name: str, value: Any) -> Any:
    known = METHODS[method].options | COMMON
    if name not in known:
        owners = [other for other, entry in METHODS.items() if name in entry.options]
        hint = f"it belongs to {', '.join(owners)}" if owners else suggest(name, known)
        raise fault(f"{method} has no option `{name}`", hint or f"its options are: {', '.join(known)}")
    option = known[name]
    if not (isinstance(value, numbers.Real | np.bool_) and option.holds(value)):  # type: ignore[arg-type]
        raise fault(
            f"`{name}` must be {option.wording}; it is {value:g}"
            if isinstance(value, float)
            else f"`{name}` must be {option.wording}; it is {value!r}"
        )
    return option.convert(value)
