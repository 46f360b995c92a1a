"""What to try after a run that earned no certificate."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.problem.problem import Problem
from vsmodel.solvers.certificate.residual import Certificate

UNBOUNDED = (
    "The objective kept falling while the unknowns grew, so the model looks unbounded, or its minimum lies "
    "at infinity. Check the signs, or add a bound or a term such as 1e-3 * sum_squares(x)."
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
    "diverged": "The iterates left the range of floats or the objective's domain. Check that the model is "
    "not unbounded, rescale badly scaled data, and leave step sizes out so that they are derived.",
}


def advise(
    problem: Problem,
    status: str,
    certificate: Certificate,
    history: dict[str, list[float]],
    sizes: list[float],
    at_saddle: bool,
    automatic: bool,
) -> str:
    if status == "interrupted":
        return LIMITS[status]
    if at_saddle and not automatic:
        return SADDLE
    objectives = [value for value in history["objective"] if not math.isnan(value)]
    falling = (
        len(objectives) > 1
        and objectives[-1] < objectives[0]
        and objectives[-1] <= objectives[len(objectives) // 2]
    )
    early = next((size for size in sizes if size > 0), math.inf)
    grown = sizes[-1] > 100 * early and sizes[-1] > 1.5 * sizes[len(sizes) // 2]
    if falling and (status == "diverged" or (grown and (objectives[-1] < 0 or status == "stalled"))):
        return UNBOUNDED
    sentences = []
    if certificate.violation > 1e-3 and status != "diverged" and automatic:
        gaps = zip(certificate.gaps, problem.composite, strict=True)
        worst = max((pair for pair in gaps if pair[1].function.is_constraint), key=lambda pair: pair[0])[1]
        sentences.append(
            f"`{worst.key}` is still violated, so the constraints may be "
            "infeasible: check that they can all hold."
        )
        if status == "stalled":
            return sentences[0]
    if (spread := _column_spread(problem)) > 1e3:
        sentences.append(
            "The data is badly scaled: column norms differ by a factor "
            f"of {spread:.0e}. Standardise the columns."
        )
    sentences.append(LIMITS[status])
    if not automatic:
        sentences.append("The method auto needs no tuning, and has no smoothing bias.")
    return " ".join(sentences)


def _column_spread(problem: Problem) -> float:
    spread = 1.0
    for affine in problem.affine_maps:
        squares = np.concatenate([np.ravel(operator.column_squares) for operator in affine.parts.values()])
        if squares.any():
            spread = max(spread, math.sqrt(squares.max() / squares[squares > 0].min()))
    return spread
