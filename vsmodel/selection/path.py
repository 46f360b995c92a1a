"""What `Solver.path` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from vsmodel.arrays import Array
from vsmodel.errors import import_extra
from vsmodel.result import EXIT_CODES, Result
from vsmodel.selection.plot import Score, draw_path

RULES = ("best", "1se")


@dataclass(repr=False, eq=False)
class ParameterPath:
    """One result per value, sparsest first. `path[name]` stacks a variable or a report along them."""

    over: str
    values: Array
    results: list[Result]
    # "complete", "time_limit" or "interrupted".
    status: str = "complete"
    seconds: float = 0.0
    # What selects: a report's name, "loss" for the held-out loss ("objective" under `maximize`), or None.
    score: str | None = None
    highest: bool = False
    rule: str = "best"
    # After cross-validation: each row's fold, and for each fold and value its score and whether it was
    # solved and converged.
    folds: Array | None = None
    fold_scores: Array | None = None
    fold_converged: Array | None = None

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, name: str) -> Array:
        if not isinstance(name, str):
            raise TypeError(
                "a path is indexed by a variable's or report's name; its results are in `.results`"
            )
        return np.array([result[name] for result in self.results])

    @property
    def converged(self) -> Array:
        """For each value, whether its solve and those of all folds ended well."""
        own = np.array([EXIT_CODES[result.status] == 0 for result in self.results], bool)
        return own if self.fold_converged is None else own & self.fold_converged.all(axis=0)

    @property
    def scores(self) -> Array | None:
        """For each value, the report or the mean over the folds. None if nothing selects."""
        if self.fold_scores is not None:
            return self.fold_scores.mean(axis=0)
        return None if self.score is None else np.ravel(self[self.score])

    @property
    def score_errors(self) -> Array | None:
        """The standard error of each mean over the folds."""
        if self.fold_scores is None:
            return None
        if len(self.fold_scores) < 2:
            return np.full(len(self), np.nan)
        with np.errstate(invalid="ignore"):
            return self.fold_scores.std(axis=0, ddof=1) / np.sqrt(len(self.fold_scores))

    @property
    def best_index(self) -> int | None:
        """The sparsest of the values with the best score, or under "1se" within a standard error of it."""
        if (scores := self.scores) is None or not self.results:
            return None
        costs = -scores if self.highest else scores
        usable = (costs < np.inf) & [result.status != "diverged" for result in self.results]
        if not usable.any():
            return None
        best = int(np.argmin(np.where(usable, costs, np.inf)))
        errors = self.score_errors if self.rule == "1se" else None
        slack = 0.0 if errors is None else np.nan_to_num(errors[best])
        return int(np.argmax(usable & (costs <= costs[best] + slack)))

    @property
    def best(self) -> Result | None:
        """The fit to all the data at the selected value."""
        return None if (index := self.best_index) is None else self.results[index]

    @property
    def best_value(self) -> float | None:
        return None if (index := self.best_index) is None else float(self.values[index])

    @property
    def best_edge(self) -> str | None:
        """Whether the selection is the "first" or "last" of several values."""
        if len(self) < 2:
            return None
        ends: dict[int | None, str] = {0: "first", len(self) - 1: "last"}
        return ends.get(self.best_index)

    @property
    def table(self) -> dict[str, list[Any]]:
        """Columns by name, one row per value, as `pandas.DataFrame` takes them."""
        results = self.results
        columns: list[tuple[str, Any]] = [
            (self.over, self.values.tolist()),
            ("objective", [result.objective for result in results]),
            (
                "nonzeros",
                [sum(int(np.count_nonzero(v)) for v in r.variables.values() if np.ndim(v)) for r in results],
            ),
            ("iterations", [result.iterations for result in results]),
            ("status", [result.status for result in results]),
        ]
        for name in results[0].reports if results else ():
            if all(np.ndim(result.reports[name]) == 0 for result in results):
                columns.append((name, self[name].tolist()))
        scores, errors = self.scores, self.score_errors
        if scores is not None and errors is not None and self.fold_converged is not None:
            columns += [
                (f"cv_{self.score}", scores.tolist()),
                ("cv_std_error", errors.tolist()),
            ]
            if not self.fold_converged.all():
                columns.append(("unconverged_folds", (~self.fold_converged).sum(axis=0).tolist()))
        if (best := self.best_index) is not None:
            columns.append(("selected", [int(i == best) for i in range(len(results))]))
        table: dict[str, list[Any]] = {}
        for name, cells in columns:
            while name in table:
                name += "_"
            table[name] = cells
        return table

    def plot(self, figure: Any = None) -> Any:
        """Draws the coefficients, and the score if there is one, on a new or an empty Matplotlib figure."""
        if figure is None:
            figure = import_extra("matplotlib.figure", "plot", "a plot").Figure(layout="constrained")
        name, scores = f"{'' if self.folds is None else 'held-out '}{self.score}", self.scores
        score = None if scores is None else Score(name, scores, self.score_errors)
        draw_path(figure, self.over, self.values, self.results, self.converged, score, self.best_value)
        return figure

    def __str__(self) -> str:
        table = self.table
        if self.best_index is not None:
            name = next(reversed(table))
            table[name] = ["*" * flag for flag in table[name]]
        columns = [
            [name, *(f"{c:.6g}" if isinstance(c, float | complex) else str(c) for c in cells)]
            for name, cells in table.items()
        ]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))

    def __repr__(self) -> str:
        best = "" if self.best_value is None else f", best_value={self.best_value:.6g}"
        best += f" (the {self.best_edge} of the grid)" if self.best_edge else ""
        return (
            f"ParameterPath(over={self.over!r}, status={self.status!r}, "
            f"{self.converged.sum()} of {len(self)} values converged{best})"
        )
