"""What a solve returns."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from vsmodel.errors import ConvergenceWarning, Diagnostic, suggest

if TYPE_CHECKING:
    from vsmodel.io.predictor import Predictor

HISTORY_KEYS = ("iteration", "seconds", "objective", "residual")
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

    A scalar is a float or a complex, and everything else is an array of those.
    """

    status: str
    objective: float
    residual: float
    iterations: int
    method: str
    seconds: float
    variables: dict[str, Any]
    reports: dict[str, Any] = field(default_factory=dict)
    # Equally long arrays under each of HISTORY_KEYS, and under the names of the method's own measures.
    history: dict[str, np.ndarray] = field(default_factory=dict)
    # One per constraint or penalty behind an operator, keyed by that term's text.
    multipliers: dict[str, np.ndarray] = field(default_factory=dict)
    params: dict[str, Any] = field(default_factory=dict)
    # Names for the entries along the first axis of a variable or a report.
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    model_text: str = ""
    # What to try after a run without a certificate.
    advice: str = ""
    # With `starts` above 1, the objective reached from each; the ordinary start's is first.
    start_objectives: tuple[float, ...] = ()
    # What was shown: "optimal", "local minimum", "stationary", "infeasible", "unbounded" or "none".
    evidence: str = "none"
    # How far the objective is from a bound on the best one; None without one.
    gap: float | None = None
    # What `predict` needs, or why the model cannot predict. None in a result saved in format 1.
    predictor: Predictor | Diagnostic | None = None
    # Whether the model says `maximize`, so that a higher objective is a better one.
    maximized: bool = False

    def predict(self, data: Mapping[str, Any]) -> np.ndarray:
        """The model's prediction for new rows, such as {"X": rows}, with the statistics of the training rows.

        It is the `let` or `report` named `prediction`, or else what the objective compares with the target.
        """
        # A result is plain data below the front end, which only a prediction needs.
        from vsmodel.prediction.predicting import predict, usable

        prediction, notes = predict(usable(self.predictor), data)
        for note in notes:
            warnings.warn(note, ConvergenceWarning, stacklevel=2)
        return prediction.array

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
        gap = "" if self.gap is None else f", gap={self.gap:.2g}"
        return (
            f"Result(status={self.status!r}, evidence={self.evidence!r}, "
            f"objective={self.objective:.9g}{gap}, residual={self.residual:.2g}, "
            f"iterations={self.iterations}, variables={list(self.variables)}{spread})"
        )
