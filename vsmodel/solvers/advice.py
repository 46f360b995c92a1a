"""What to try after a run that earned no certificate."""

from __future__ import annotations

import math
import re

import numpy as np

from vsmodel.arrays import Array, highest, lowest
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import Scales
from vsmodel.solvers.certificate import rays
from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.certificate.verdict import INFEASIBLE, UNBOUNDED, Finding
from vsmodel.solvers.history import Course
from vsmodel.solvers.protocol import Plan

ADD_A_TERM = "add a bound or a term such as 1e-3 * sum_squares(x)."
PROVED_UNBOUNDED = (
    "The model is unbounded: the objective falls without limit along a feasible ray. "
    f"Check the signs, or {ADD_A_TERM}"
)
LOOKS_UNBOUNDED = (
    "The objective kept falling while the unknowns grew, so the model looks unbounded, or its minimum lies "
    f"at infinity. Check the signs, or {ADD_A_TERM}"
)
AT_INFINITY = (
    "The minimum lies at infinity: the objective levels off while the unknowns grow, as a logistic loss does "
    f"on separable classes, and a penalty that levels off does not hold them. "
    f"For a finite answer, {ADD_A_TERM}"
)
AT_A_POLE = (
    "The objective kept falling towards the edge of a function's domain, as log(x) does at zero, so the "
    "model looks unbounded. Check the signs, or add a bound that keeps the argument inside."
)
PLATEAU = (
    "The run ended on a plateau, where a function has levelled off and an unknown has lost its influence. "
    "The minimum lies elsewhere, or at infinity. Give an `init` nearer to the answer, try more starts "
    f"(--starts), or {ADD_A_TERM}"
)
SADDLE = (
    "The run started or ended at a saddle point, where the gradient vanishes but lower points are near. "
    "Leave out `init` for a random start, give a nonzero one, or use the method auto."
)
LIMITS = {
    "max_iter": "Raise max_iter (--max-iter), or loosen tol (--tol).",
    "time_limit": "Raise time_limit (--time-limit), or loosen tol (--tol).",
    "interrupted": "To go on from here, pass this result as init (--init).",
    "stalled": "No step makes further progress: the model may be ill-conditioned or badly scaled, or tol may "
    "be below what rounding allows. Centre and rescale the data, add a small ridge term, or loosen tol.",
    "diverged": "The iterates left the range of floats or the objective's domain. Rescale badly scaled data, "
    "and leave step sizes out so that they are derived.",
}
# The unknowns have grown if they are this many times their first size, and still this many times their size
# halfway through.
GROWN, GROWING = 100.0, 1.5
# A constraint is named above this violation, and the data above this spread of column norms.
VIOLATED, BADLY_SCALED = 1e-3, 1e3
MIRRORED = {
    "falls": "rises",
    "falling": "rising",
    "minimum": "maximum",
    "lower points": "higher points",
    "as 1e-3": "as -1e-3",
}


def for_maximum(advice: str) -> str:
    """The same advice for a model that says `maximize`. What is quoted from the model stays."""
    return re.sub("`[^`]*`|" + "|".join(MIRRORED), lambda found: MIRRORED.get(found[0], found[0]), advice)


def advise(
    plan: Plan, status: str, x: Array, certificate: Certificate, finding: Finding, course: Course
) -> str:
    problem = plan.problem
    if status == "interrupted":
        return LIMITS[status]
    if finding.evidence == INFEASIBLE:
        worst = _most_violated(problem, certificate)
        return f"The constraints are infeasible: `{worst}` cannot hold together with the others."
    if finding.evidence == UNBOUNDED:
        return PROVED_UNBOUNDED
    # With a convex loss, a point that is itself such a direction shows it, however far the run has come.
    saturates = any(term.saturates for term in problem.smooth)
    if finding.recedes and not saturates:
        return LOOKS_UNBOUNDED if _has_grown(course) or problem.is_convex else AT_A_POLE
    may_recede = problem.has_convex_loss and saturates
    if finding.recedes or (may_recede and rays.recedes(problem, x, x, Scales(problem, 0 * x).sizes)):
        return AT_INFINITY if problem.has_convex_loss else PLATEAU
    if finding.at_saddle and plan.literal:
        return SADDLE
    if _has_run_off(problem, status, course, certificate):
        return AT_A_POLE if course.sizes[-1] <= course.sizes[0] else LOOKS_UNBOUNDED
    sentences = []
    if certificate.violation > VIOLATED and status == "stalled" and not plan.literal:
        worst = _most_violated(problem, certificate)
        return f"`{worst}` is still violated, though the constraints were not proved infeasible: check them."
    if (spread := _column_spread(problem)) > BADLY_SCALED:
        sentences.append(
            f"The data is badly scaled: column norms differ by a factor of {spread:.0e}. "
            "Standardise the columns."
        )
    sentences += [LIMITS[status], plan.advice]
    if plan.literal:
        sentences.append("The method auto needs no tuning, and has no smoothing bias.")
    return " ".join(filter(None, sentences))


def _has_grown(course: Course) -> bool:
    return course.sizes[-1] > GROWN * next((size for size in course.sizes if size > 0), math.inf)


def _has_run_off(problem: Problem, status: str, course: Course, certificate: Certificate) -> bool:
    """Never said of points that break the constraints, nor of a model that has a floor or a bounded set."""
    objectives, sizes = [value for value in course.objectives if not math.isnan(value)], course.sizes
    if len(objectives) < 2 or not course.is_feasible or _has_a_minimum(problem):
        return False
    is_falling = objectives[-1] < objectives[0] and objectives[-1] <= objectives[len(objectives) // 2]
    has_grown = _has_grown(course) and sizes[-1] > GROWING * sizes[len(sizes) // 2]
    has_overflowed = status == "diverged" or (objectives[-1] < 0 and certificate.residual == math.inf)
    return is_falling and (has_overflowed or (has_grown and (objectives[-1] < 0 or status == "stalled")))


def _has_a_minimum(problem: Problem) -> bool:
    """Whether constraints that are plain to see keep every unknown from running off."""
    for i, block in enumerate(problem.blocks):
        far = [np.full(block.shape, sign * 1e100) for sign in (1, -1)]
        domains = [block.direct and block.direct.domain()]
        domains += [
            t.function.domain()
            for t in problem.constraints
            if t.affine.parts.keys() == {i} and t.affine.parts[i].orthogonal and t.affine.shape == block.shape
        ]
        if not any(
            d and all(max(highest(p), -lowest(p)) < 1e50 for p in (d.prox(z, 1.0) for z in far))
            for d in domains
        ):
            return False
    return True


def _most_violated(problem: Problem, certificate: Certificate) -> str:
    pairs = zip(certificate.distances, problem.composite, strict=True)
    return max((pair for pair in pairs if pair[1].function.bounded), key=lambda pair: pair[0])[1].key


def _column_spread(problem: Problem) -> float:
    spread = 1.0
    for affine in problem.affine_maps:
        squares = np.concatenate([np.ravel(operator.column_squares) for operator in affine.parts.values()])
        if squares.any():
            spread = max(spread, math.sqrt(squares.max() / squares[squares > 0].min()))
    return spread
