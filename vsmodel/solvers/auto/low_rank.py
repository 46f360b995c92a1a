"""Spectral penalties with a low-rank answer: prox-gradient or splitting steps whose SVD is partial and goes
on from the last one, as in accelerated soft-impute (Mazumder, Hastie and Tibshirani, 2010).
"""

from __future__ import annotations

import itertools
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from vsmodel.arrays import Array, norm
from vsmodel.atoms.base import Proximable
from vsmodel.problem.problem import Problem
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.primal_dual.engine import SPLITTING
from vsmodel.solvers.auto.prox_gradient import PROX_GRADIENT
from vsmodel.solvers.protocol import Iterate, Iterates, Run

# A certificate costs about ten steps, so none is made in the first so many while a step moves x by more than
# this multiple of `tol`.
UNCHECKED_STEPS, MOVING = 500, 1.0


def _tracking(problem: Problem, x: Array) -> Problem:
    def of(function: Proximable, start: Array) -> Proximable:
        return function.tracking(start) or function if function.prox_work else function

    parts = problem.split(x)
    direct = [b.direct and of(b.direct, part) for b, part in zip(problem.blocks, parts, strict=True)]
    composite = [replace(term, function=of(term.function, term.affine(parts))) for term in problem.composite]
    return replace(problem.with_direct(direct), composite=composite)


def _method(problem: Problem) -> Engine:
    return SPLITTING if SPLITTING.cost(problem, False) else PROX_GRADIENT


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if not any(function.prox_work for function in problem.functions):
        return None
    cheap = _tracking(problem, np.zeros(problem.size))
    return None if cheap.functions == problem.functions else _method(problem).cost(cheap, measured)


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    steps, before, certificate = (
        _method(problem).iterate(_tracking(problem, start.x), start, run),
        start.x,
        None,
    )
    with closing(steps), suppress(StopIteration):
        for count in itertools.count():
            point = steps.send(certificate)
            is_moving = count < UNCHECKED_STEPS and norm(point.x - before) > MOVING * run.tol * norm(point.x)
            before = point.x
            certificate = yield replace(point, check=False) if is_moving and not problem.composite else point


LOW_RANK = Engine(
    "partial SVD",
    "a penalty of singular values keeps few of them, so each step follows only those and the next ones",
    _cost,
    _iterate,
    compiled=True,
)
