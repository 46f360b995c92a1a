"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vsmodel.errors import suggest

EXIT_CODES = {
    "converged": 0,
    "stopped": 0,
    "max_iter": 3,
    "time_limit": 3,
    "stalled": 3,
    "diverged": 3,
    "interrupted": 130,
}


@dataclass(repr=False, eq=False)
class Result:
    """The returned point and how it was reached. `result[name]` is a variable or a report.

    Scalars are floats and everything else is a float64 array.
    """

    status: str
    objective: float
    residual: float
    iterations: int
    method: str
    seconds: float
    variables: dict[str, Any]
    reports: dict[str, Any] = field(default_factory=dict)
    # Equally long arrays under "iteration", "seconds", "objective" and "residual".
    history: dict[str, np.ndarray] = field(default_factory=dict)
    # One per constraint or penalty behind an operator, keyed by that term's text.
    multipliers: dict[str, np.ndarray] = field(default_factory=dict)
    params: dict[str, Any] = field(default_factory=dict)
    # Names for the entries along a variable's first axis, taken from a table's columns.
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    model_text: str = ""
    # What to try after a run without a certificate.
    advice: str = ""
    # With `starts` above 1, the objective reached from each; the ordinary start's is first.
    start_objectives: tuple[float, ...] = ()
    # What was shown: "optimal", "local minimum", "stationary", "infeasible", "unbounded" or "none".
    evidence: str = "none"
    # How far the objective is above a lower bound; None without one.
    gap: float | None = None

    def __getitem__(self, name: str) -> Any:
        if name in self.variables:
            return self.variables[name]
        if name in self.reports:
            return self.reports[name]
        known = [*self.variables, *self.reports]
        hint = suggest(str(name), known) or f"there are: {', '.join(known)}"
        raise KeyError(f"no variable or report `{name}`; {hint}")

    def __contains__(self, name: object) -> bool:
        return name in self.variables or name in self.reports

    @property
    def spread(self) -> str:
        """The objectives that several starts reached, in words. Empty after one start."""
        finite = np.array([value for value in self.start_objectives if np.isfinite(value)])
        if not finite.size:
            return ""
        ties = np.sum(np.abs(finite - self.objective) <= 1e-6 * abs(self.objective) + 1e-12 * np.ptp(finite))
        return (
            f"{ties} of {len(self.start_objectives)} starts reached it; lowest {finite.min():.6g}, "
            f"median {np.median(finite):.6g}, highest {finite.max():.6g}"
        )

    def __repr__(self) -> str:
        spread = f", spread={self.spread!r}" if self.start_objectives else ""
        return (
            f"Result(status={self.status!r}, objective={self.objective:.9g}, residual={self.residual:.2g}, "
            f"iterations={self.iterations}, variables={list(self.variables)}{spread})"
        )
