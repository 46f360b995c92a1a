"""The Python interface."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vsmodel.compiler import Compiled, Compiler
from vsmodel.display import sized
from vsmodel.errors import ConvergenceWarning
from vsmodel.execution import State, Watchers
from vsmodel.instance import Init, Instance
from vsmodel.result import Result

if TYPE_CHECKING:
    from vsmodel.explain import Explanation
    from vsmodel.selection.path import ParameterPath


class Solver:
    """A checked model with its data and method. The data must not be changed in place while it is in use."""

    def __init__(
        self,
        source: str | Path,
        data: Mapping[str, Any] | None = None,
        params: Mapping[str, Any] | None = None,
        method: str | None = None,
        *,
        encode: bool = False,
        **options: Any,
    ) -> None:
        self._instance = Instance(Compiler(source, encode), data, params, method, options)

    def __getstate__(self) -> tuple[Any, ...]:
        """The text, the data and what the files held. The rest is compiled again."""
        instance = self._instance
        return instance.compiler, instance.data, instance.params, instance.method, instance.options

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._instance = Instance(*state)

    @property
    def _compiled(self) -> Compiled:
        return self._instance.compiled

    def solve(
        self,
        init: Init = None,
        params: Mapping[str, Any] | None = None,
        callback: Callable[[State], object] | None = None,
        *,
        starts: int = 1,
        executor: Any = None,
        **options: Any,
    ) -> Result:
        """Solves the model. The arguments apply to this call only.

        `init` is a dict of starting values, an earlier Result or the path of a saved one. `callback` is
        called with a State after each iteration, and ends the run by returning True. `starts` above 1 adds
        seeded random starts and returns the best result; an `executor` or Dask client shares them out.
        """
        return solve_instance(
            self._instance, init, params, callback, starts=starts, executor=executor, **options
        )

    def path(
        self,
        over: str,
        values: Any = None,
        *,
        count: int = 50,
        ratio: float = 0.01,
        folds: Any = None,
        along: str | None = None,
        score: str | None = None,
        highest: bool = False,
        rule: str = "best",
        stratify: Any = None,
        segments: int = 1,
        executor: Any = None,
        params: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> ParameterPath:
        """Solves for each value of the param `over`, sparsest first, each from the solution before.

        Without `values` there are `count`, from where the penalised part is zero down to `ratio` times that.
        `folds` (a number, a label per row or a scikit-learn splitter) cross-validates `along` a data
        dimension, and keeps the class shares of the data named by `stratify`. `score` names the report whose
        lowest or `highest` value selects; with folds it defaults to the held-out loss. The `rule` "1se"
        selects the sparsest value within one standard error of the best.
        An `executor` or Dask client shares out the folds, and the `segments` into which the grid is cut.
        """
        from vsmodel.selection.sweep import Request, trace

        request = Request(over, values, count, ratio, folds, along, score, highest, segments, rule, stratify)
        path, notes = trace(self._instance.variant(params, options), request, executor)
        for note in notes:
            warnings.warn(note, ConvergenceWarning, stacklevel=2)
        return path

    def explain(self) -> Explanation:
        """What the compiler made of the model, as text that has a LaTeX form and renders in notebooks."""
        from vsmodel.explain import explain

        return explain(self._compiled)

    def __repr__(self) -> str:
        unknowns = ", ".join(sized(name, node.shape) for name, node in self._compiled.model.declared.items())
        return f"<vsmodel.Solver for {unknowns}, method {self._compiled.method}>"


def run_starts(
    instance: Instance,
    starts: int,
    executor: Any,
    init: Init,
    params: Mapping[str, Any] | None,
    watchers: Watchers,
    options: Mapping[str, Any],
) -> tuple[Result, list[str]]:
    """The best result and the warnings, none of them issued yet."""
    if isinstance(starts, int) and starts == 1 and executor is None:
        return instance.run(init, params, watchers, options)
    from vsmodel.selection.starts import best_of

    return best_of(instance.variant(params, options), starts, executor, init, watchers)


def solve_instance(
    instance: Instance,
    /,
    init: Init = None,
    params: Mapping[str, Any] | None = None,
    callback: Callable[[State], object] | None = None,
    *,
    starts: int = 1,
    executor: Any = None,
    **options: Any,
) -> Result:
    """Issues the warnings, at the line that called its caller."""
    result, notes = run_starts(instance, starts, executor, init, params, Watchers(callback), options)
    if result.status not in ("converged", "stopped"):
        summary = f"{result.method} ended with status {result.status} and residual {result.residual:.2g}."
        notes = [*notes, f"{summary} {result.advice}"]
    for note in notes:
        warnings.warn(note, ConvergenceWarning, stacklevel=3)
    return result


def compile(
    source: str | Path,
    data: Mapping[str, Any] | None = None,
    params: Mapping[str, Any] | None = None,
    method: str | None = None,
    *,
    encode: bool = False,
    **options: Any,
) -> Solver:
    """Checks a model (text, or the Path of a .vsm file) against its data, and configures a method.

    Without `method`, the model's `solve with` applies, or else "auto". Options are `tol`, `max_iter`,
    `time_limit` and the method's own. `encode` turns text and categorical columns into indicators.
    A fault raises ModelError.
    """
    return Solver(source, data, params, method, encode=encode, **options)


def solve(
    source: str | Path,
    data: Mapping[str, Any] | None = None,
    params: Mapping[str, Any] | None = None,
    method: str | None = None,
    *,
    encode: bool = False,
    init: Init = None,
    callback: Callable[[State], object] | None = None,
    starts: int = 1,
    executor: Any = None,
    **options: Any,
) -> Result:
    """`compile`, then `Solver.solve`."""
    instance = Instance(Compiler(source, encode), data, params, method, options)
    return solve_instance(instance, init, None, callback, starts=starts, executor=executor)
