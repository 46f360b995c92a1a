"""What the tests found, and the status that it earns."""

from __future__ import annotations

from dataclasses import dataclass

from vsmodel.solvers.certificate.residual import Certificate
from vsmodel.solvers.protocol import Iterate

OPTIMAL, LOCAL_MINIMUM, STATIONARY = "optimal", "local minimum", "stationary"
INFEASIBLE, UNBOUNDED, NONE = "infeasible", "unbounded", "none"
_STATUSES = {
    OPTIMAL: "converged",
    LOCAL_MINIMUM: "converged",
    STATIONARY: "converged",
    INFEASIBLE: "stalled",
    UNBOUNDED: "diverged",
}


@dataclass
class Finding:
    evidence: str = NONE
    # The objective's distance from a lower bound.
    gap: float | None = None
    # The point that the evidence is about, with its certificate, if a test has polished the method's own.
    polished: tuple[Iterate, Certificate] | None = None
    # A clearly lower point, for the method to go on from, and whether negative curvature led there.
    better: Iterate | None = None
    at_saddle: bool = False
    # Whether the objective falls on and on towards an infimum that it never reaches.
    recedes: bool = False


def verdict(finding: Finding, can_go_on: bool) -> str | None:
    """The status that ends the run, if any. `can_go_on` tells whether a better point may be taken up."""
    if finding.recedes:
        return "diverged"
    if finding.at_saddle and not can_go_on:
        return "stalled"
    return _STATUSES.get(finding.evidence)
