"""Convex terms whose conic form is cheap to factor: Clarabel's interior-point method (Goulart and Chen).

A loss that is not quadratic is replaced by its Taylor model, again and again: a proximal Newton method. An
indefinite quadratic gets a ridge on each step that makes it convex: the convex-concave procedure. Any other
nonconvex loss keeps only its positive curvature. The iterates stay feasible, so a bounded set holds them.
The certificate's own Newton steps then polish the answer, which restores exact zeros and bounds.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from vsmodel.arrays import Array
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import Scales
from vsmodel.solvers.auto.conic.form import ConicForm, nonsmooth_terms
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.protocol import Iterate, Iterates, Ray, Run
from vsmodel.solvers.steps.line_search import line_search
from vsmodel.solvers.steps.newton import NOISE

# Clarabel's own tolerances. The closer it gets, the more surely the polish finds the active set.
ACCURACY, RAY_ACCURACY = 1e-11, 1e-12
# What it can reach without iterative refinement.
UNREFINED_ACCURACY = 1e-8
# Its usual number of iterations, and its work in each for one row or column, and for one entry.
ITERATIONS, PER_ROW, PER_ENTRY = 20, 6e3, 5e3
# Its factorisation is this much slower than dense BLAS, and building the form costs this many interpreter
# steps.
SLOWNESS, SETUP_STEPS = 20.0, 15
# Taylor models for a loss that is not quadratic: the usual number, and the most. A quadratic one is solved
# at most twice, the second time for the correction.
USUAL_MODELS, MOST_MODELS, MOST_CORRECTIONS = 8, 30, 2
# The first ridge on a Taylor model, as a share of the natural metric. It falls after each whole step, and
# else rises.
FIRST_DAMPING, LESS_DAMPING, MORE_DAMPING = 1e-3, 0.01, 10.0
# An indefinite quadratic whose ridge is this share of its rows' sums needs one model, as a convex one does.
NEARLY_CONVEX = 1e-5
# An objective below this, after scaling, is taken to be zero.
SMALLEST_COST = 1e-6
SOLVED = "Solved", "CallbackTerminated"
# From this many rows on, the first try goes without iterative refinement.
SMALLEST_UNREFINED = 2000


def _solve_work(problem: Problem, measured: bool) -> float | None:
    work = problem.measured_factorisation if measured else problem.least_factorisation
    if work.least > costs.AFFORDABLE:
        return None
    size, rows, entries, dense = problem.size, 0.0, 0.0, 0.0
    direct = [term.affine for block in problem.blocks for term in block.terms]
    for affine in (*problem.affine_maps, *direct):
        width = costs.map_width(affine)
        rows, entries = rows + affine.size, entries + affine.size * width
        dense += affine.size * width * min(width, affine.size)
    rows += 2 * sum(term.affine.size for term in nonsmooth_terms(problem))
    step = (
        PER_ROW * (size + rows)
        + PER_ENTRY * entries
        + SLOWNESS * dense
        + min(work.fill_in, SLOWNESS * size**3)
    )
    return SETUP_STEPS * costs.OVERHEAD + ITERATIONS * step


def _is_indefinite_quadratic(problem: Problem) -> bool:
    is_quadratic = all(term.is_quadratic for term in problem.smooth)
    return is_quadratic and not problem.has_convex_loss and problem.can_form_hessian


def _cost(problem: Problem, measured: bool) -> Cost | None:
    terms = nonsmooth_terms(problem)
    fits = terms and all(term.function.has_conic_form for term in terms)
    work = _solve_work(problem, measured) if fits else None
    if not work:
        return None
    if problem.has_convex_loss:
        return Cost(work, 1 if all(term.is_quadratic for term in problem.smooth) else USUAL_MODELS)
    if _is_indefinite_quadratic(problem):
        return Cost(
            work, 2 * USUAL_MODELS if measured and problem.convexifying_ridge[0] > NEARLY_CONVEX else 1
        )
    # Without constraints to keep, other engines take such steps for far less.
    return Cost(work, MOST_MODELS) if problem.constraints else None


def _solve(form: ConicForm, run: Run, refined: bool) -> Any:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    # Its relative gap is an absolute one for an objective below one, so `watch` ends most runs.
    settings.tol_gap_abs = settings.tol_gap_rel = ACCURACY * SMALLEST_COST
    settings.tol_feas, settings.tol_infeas_abs, settings.tol_infeas_rel = ACCURACY, ACCURACY, RAY_ACCURACY
    settings.iterative_refinement_enable = refined
    settings.tol_ktratio = ACCURACY
    settings.time_limit = max(run.deadline - time.perf_counter(), 0.0)
    cones = [clarabel.ZeroConeT(form.cones.zero), clarabel.NonnegativeConeT(form.cones.nonnegative)]
    cones += map(clarabel.SecondOrderConeT, form.cones.second_order.tolist())
    cones += map(clarabel.PSDTriangleConeT, form.cones.semidefinite)
    cones += (clarabel.PowerConeT(a) if a else clarabel.ExponentialConeT() for a in form.cones.triples)
    solver = clarabel.DefaultSolver(form.P, form.q, form.A, form.b, cones, settings)
    interrupts: list[BaseException] = []
    accuracy = ACCURACY if refined else UNREFINED_ACCURACY

    def watch() -> Any:
        # Ctrl-C arrives when Python next runs, and Clarabel would swallow an exception from its callback.
        try:
            info = yield False
            while True:
                is_feasible = max(info.res_primal, info.res_dual) <= accuracy
                info = yield is_feasible and info.gap_abs <= accuracy * abs(info.cost_primal)
        except KeyboardInterrupt as interrupt:
            interrupts.append(interrupt)
        while True:
            yield True

    next(watcher := watch())
    solver.set_termination_callback(watcher.send)
    solution = solver.solve()
    if interrupts:
        raise interrupts[0]
    return solution


def _answer(form: ConicForm, run: Run) -> tuple[Array, list[Array], str]:
    """The step, the multipliers and Clarabel's status. For an infeasible program they are rays."""
    # Iterative refinement doubles the time of a large program, and the polish usually makes it needless.
    solution = _solve(form, run, refined=form.b.size < SMALLEST_UNREFINED)
    if form.b.size >= SMALLEST_UNREFINED and str(solution.status) not in (*SOLVED, "MaxTime"):
        solution = _solve(form, run, refined=True)
    multipliers = form.multipliers(np.array(solution.z), len(form.problem.composite))
    return form.step(np.array(solution.x)), multipliers, str(solution.status)


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    is_exact = problem.has_convex_loss and all(term.is_quadratic for term in problem.smooth)
    x, terms, is_feasible, least = start.x, nonsmooth_terms(problem), False, np.zeros(problem.size)
    if is_whole := _is_indefinite_quadratic(problem):
        least = problem.convexifying_ridge[1]
    ridge = least if is_exact or is_whole else FIRST_DAMPING * Scales(problem, x).metric
    for count in range(MOST_CORRECTIONS if is_exact else MOST_MODELS):
        traces = [term.at(problem.split(x)) for term in problem.smooth]
        step, multipliers, status = _answer(
            ConicForm(problem, x, terms, traces, ridge, not (is_whole or problem.has_convex_loss)), run
        )
        if "PrimalInfeasible" in status:
            yield replace(start, check=True, ray=Ray(multipliers=multipliers))
            return
        if "DualInfeasible" in status:
            yield from (replace(p, ray=p.ray or Ray(direction=step)) for p in _feasible(problem, start, run))
            return
        if not (np.isfinite(step).all() and all(np.isfinite(p).all() for p in multipliers)):
            return
        length, gain = (1.0, 0.0) if is_exact else _length(problem, x, step, is_feasible)
        x, is_feasible = problem.project(x + length * step), is_feasible or length == 1
        ridge = np.maximum(ridge * (LESS_DAMPING if length == 1 else MORE_DAMPING), least)
        is_final = length == 1 and gain <= run.tol and (status in SOLVED or count > 0)
        yield Iterate(x, multipliers, check=True, final=is_final and not run.expired())


def _length(problem: Problem, x: Array, step: Array, is_feasible: bool) -> tuple[float, float]:
    """And the relative gain. Until the constraints hold, any step within the loss's domain will do."""
    value = problem.objective(x)

    def evaluate(length: float) -> tuple[float, None]:
        moved = problem.project(x + length * step)
        is_inside = np.isfinite(problem.smooth_gradient(moved)[1]).all()
        return problem.objective(moved) if is_inside else math.nan, None

    length = line_search(evaluate, value, 0.0, NOISE * abs(value) if is_feasible else np.finfo(float).max)
    return length, abs(value - evaluate(length)[0]) / (abs(value) or 1.0)


def _feasibility_cost(problem: Problem, measured: bool) -> Cost | None:
    """It comes last: where the interior-point engine fits, that has already tested the constraints."""
    bounded = [term.function for term in nonsmooth_terms(problem) if term.function.bounded]
    fits = problem.constraints and all(function.has_conic_form for function in bounded)
    work = _solve_work(problem, measured) if fits else None
    return Cost(work, 1, 1e3 * costs.gradient_work(problem) + work) if work else None


def _feasible(problem: Problem, start: Iterate, run: Run) -> Iterates:
    """The feasible point nearest to the start, or a ray that shows there is none."""
    terms = [term for term in nonsmooth_terms(problem) if term.function.bounded]
    bare = replace(problem, smooth=[], linear=None, composite=problem.constraints)
    step, found, status = _answer(ConicForm(bare, start.x, terms, [], Scales(problem, start.x).metric), run)
    if "PrimalInfeasible" in status:
        rays = dict(zip(problem.constraints, found, strict=True))
        ray = Ray(multipliers=[rays.get(term, np.zeros(term.affine.shape)) for term in problem.composite])
        yield replace(start, check=True, ray=ray)
    elif np.isfinite(step).all():
        yield Iterate(problem.project(start.x + step), start.multipliers, check=True)


INTERIOR_POINT = Engine(
    "interior point",
    "the penalties and constraints have a conic form that is cheap for Clarabel to factor",
    _cost,
    _iterate,
)
FEASIBILITY = Engine(
    "a test of the constraints",
    "they may be infeasible",
    _feasibility_cost,
    _feasible,
    follows=lambda _: True,
)
