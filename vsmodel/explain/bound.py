"""The paper's complexity bound, with a run's own constants."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from vsmodel.explain.assumptions import is_never_negative, least_singular_value
from vsmodel.explain.split import Split


class Rate(NamedTuple):
    """The least measure among the first k iterates is at most constant * k^-exponent."""

    constant: float
    exponent: float

    def iterations(self, tolerance: float) -> float:
        """The k from which the bound is below the tolerance; inf beyond the range of floats."""
        with np.errstate(all="ignore"):
            count = (np.float64(self.constant) / tolerance) ** (1 / self.exponent) if self.constant else 1.0
        return max(1.0, float(np.ceil(count)))


class Bound(NamedTuple):
    # For the smoothed model at (x̄, ȳ): the measure in the history.
    smoothed: Rate
    # For the model as written at the corrected point, if A is surjective.
    written: Rate | None
    # The Lipschitz constant of g, the paper's M, and a bound on the fall of the smoothed objective.
    lipschitz_g: float
    descent: float
    fall: float


def bound(split: Split) -> Bound | str:
    """For a run of vsapg that the theorem covers. A string says which number is missing."""
    used = split.compiled.plan.constants
    if not is_never_negative(split):
        return "no number is known that the objective stays above"
    if split.xs and not used["sigma"]:
        return "the step in x is found by backtracking"
    mu1, theta = used["mu1"], used["theta"]
    lipschitz_g = math.hypot(*(term.function.slope * math.sqrt(term.affine.size) for term in split.g))
    descent, fall = _descent(split), _first_value(split, mu1)
    constant = math.sqrt(2 * (fall + mu1 * lipschitz_g**2) / (math.log(2) * descent))
    if not math.isfinite(constant):
        return "its constant is not finite at this start"
    written = None
    if split.g and (least := least_singular_value(split)):
        transfer = (used["L12"] + used["L22"]) * lipschitz_g * mu1 / least
        written = Rate(constant + transfer, min(theta, (1 - theta) / 2))
    return Bound(Rate(constant, (1 - theta) / 2), written, lipschitz_g, descent, fall)


def _descent(split: Split) -> float:
    """M, with gamma = sigma and eta = tau_1: L_k grows no faster than k^theta."""
    used, candidates = split.compiled.plan.constants, []
    alpha, l11, l22 = abs(used["alpha"]), used["L11"], used["L22"]
    if split.ys:
        rho, mu1, squared_norm = used["rho"], used["mu1"], used["norm_A"] ** 2
        first = l22 + squared_norm * max(1 / mu1, rho / (1 - rho * mu1))
        room = l11 * (l22 + 2 * used["rho_used"] * squared_norm)
        delta = 1 - alpha**2 - ((used["L12"] * (1 + alpha)) ** 2 / room if used["L12"] else 0.0)
        candidates.append(delta * (used["tau"] or 1 / (first or 1.0)) / 2)
    if split.xs:
        beta, sigma = used["beta"], used["sigma"]
        candidates.append(min((2 - l11 * beta * sigma) * beta, 2 - l11 * sigma) * sigma / 4)
    return float(min(candidates))


def _first_value(split: Split, mu1: float) -> float:
    """The smoothed objective at the start, less the model's constant, which is its floor."""
    problem, start = split.compiled.plan.problem, split.compiled.start
    envelopes = sum(t.function.envelope(t.affine(problem.split(start)), mu1)[0] for t in problem.composite)
    return float(problem.smooth_value(start) + problem.direct_value(start) + envelopes)
