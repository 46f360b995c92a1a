"""The Python interface."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vsmodel import io
from vsmodel.analysis.checker import check
from vsmodel.analysis.declarations import start_value
from vsmodel.analysis.inputs import constant_from
from vsmodel.analysis.model import CheckedModel
from vsmodel.arrays import Array
from vsmodel.compiler import Compiled, Compiler, configure
from vsmodel.errors import ConvergenceWarning, fault, suggest
from vsmodel.execution import State, Watchers, execute
from vsmodel.lowering.lower import lower
from vsmodel.result import Result
from vsmodel.solvers.methods import COMMON
from vsmodel.solvers.problem import Problem
from vsmodel.syntax.parser import parse

if TYPE_CHECKING:
    from vsmodel.explain import Explanation
    from vsmodel.selection.path import ParameterPath

Init = Mapping[str, Any] | Result | Path | None


class Solver:
    """A checked model with its data and method. The data must not be changed in place while it is in use."""

    def __init__(
        self,
        source: str | Path,
        data: Mapping[str, Any] | None = None,
        params: Mapping[str, Any] | None = None,
        method: str | None = None,
        **options: Any,
    ) -> None:
        self._set_up(Compiler(source), _named("data", data), _named("params", params), method, options)

    def _set_up(
        self,
        compiler: Compiler,
        data: dict[str, Any],
        params: dict[str, Any],
        method: str | None,
        options: dict[str, Any],
    ) -> None:
        self._compiler, self._data, self._params = compiler, data, params
        self._method, self._options = method, options
        self._keepsakes: dict[str, Any] = {}
        self._compiled = self._compiler.compile(self._data, self._params, method, options)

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
        return _warned(*self._best_of(starts, executor, init, params, Watchers(callback), options))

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
        segments: int = 1,
        executor: Any = None,
        params: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> ParameterPath:
        """Solves for each value of the param `over`, sparsest first, each from the solution before.

        Without `values` there are `count`, from where the penalised part is zero down to `ratio` times that.
        `folds` (a number, or a label per row) cross-validates `along` a data dimension. `score` names the
        report whose lowest or `highest` value selects; with folds it defaults to the held-out loss.
        An `executor` or Dask client shares out the folds, and the `segments` into which the grid is cut.
        """
        from vsmodel.selection.sweep import Request, trace

        request = Request(over, values, count, ratio, folds, along, score, highest, segments)
        path, notes = trace(self._variant(params, options), request, executor)
        for note in notes:
            warnings.warn(note, ConvergenceWarning, stacklevel=2)
        return path

    def explain(self) -> Explanation:
        """What the compiler made of the model, as text that has a LaTeX form and renders in notebooks."""
        from vsmodel.explain import explain

        return explain(self._compiled)

    def _best_of(
        self,
        starts: int,
        executor: Any,
        init: Init,
        params: Mapping[str, Any] | None,
        watchers: Watchers,
        options: Mapping[str, Any],
    ) -> tuple[Result, list[str]]:
        if isinstance(starts, int) and starts == 1 and executor is None:
            return self._run(init, params, watchers, options)
        from vsmodel.selection.starts import best_of

        return best_of(self._variant(params, options), starts, executor, init, watchers)

    def _run(
        self, init: Init, params: Mapping[str, Any] | None, watchers: Watchers, options: Mapping[str, Any]
    ) -> tuple[Result, list[str]]:
        """The result and the compiler's warnings, none of them issued yet."""
        if watchers.callback is not None and not callable(watchers.callback):
            raise fault(f"`callback` must be a function, not {type(watchers.callback).__name__}")
        earlier = io.read_start(init) if isinstance(init, Path) else init
        compiled = self._configured(earlier, params, options, from_file=isinstance(init, Path))
        return self._execute(compiled, earlier, watchers), compiled.warnings

    def _execute(self, compiled: Compiled, earlier: Any, watchers: Watchers) -> Result:
        multipliers = earlier.multipliers if isinstance(earlier, Result) else {}
        warm = earlier is not None and bool(compiled.start.any())
        text = self._compiler.source.text
        return execute(compiled, text, multipliers, warm, watchers, self._keepsakes)

    def _configured(
        self, init: Any, params: Mapping[str, Any] | None, options: Mapping[str, Any], from_file: bool = False
    ) -> Compiled:
        if init is None and not params and not options:
            return self._compiled
        model, problem = self._lowered(params) if params else (self._compiled.model, self._compiled.problem)
        return configure(model, problem, *self._choice(options), _starts(problem, init, from_file))

    def _lowered(self, params: Mapping[str, Any]) -> tuple[CheckedModel, Problem]:
        """The model with other parameters, before a method is planned for it."""
        compiler, params = self._compiler, self._params | _named("params", params)
        model = check(
            compiler.source, parse(compiler.source), self._data, params, compiler.files, compiler.memo
        )
        return model, lower(model)

    def _choice(self, options: Mapping[str, Any]) -> tuple[str | None, dict[str, Any]]:
        """The method and options of one call. Another method inherits only those that all methods have."""
        options = dict(options)
        method = options.pop("method", None) or self._method
        inherited = {k: v for k, v in self._options.items() if method == self._method or k in COMMON}
        return method, inherited | options

    def _variant(self, params: Mapping[str, Any] | None, options: Mapping[str, Any]) -> Solver:
        """A solver on the same constants, with one call's parameters and options as its own."""
        variant = copy.copy(self)
        variant._compiled = self._configured(None, params, options)
        variant._params = self._params | _named("params", params)
        variant._method, variant._options = self._choice(options)
        return variant

    def __repr__(self) -> str:
        unknowns = ", ".join(f"{b.name}{list(b.shape) or ''}" for b in self._compiled.problem.blocks)
        return f"<vsmodel.Solver for {unknowns}, method {self._compiled.method}>"


def _named(argument: str, values: Any) -> dict[str, Any]:
    if values is not None and not isinstance(values, Mapping):
        raise fault(f"`{argument}` must be a dict from names to values, not {type(values).__name__}")
    return dict(values or {})


def _starts(problem: Problem, init: Any, from_file: bool) -> dict[str, Array]:
    shapes = {block.name: block.shape for block in problem.blocks}
    if from_file and not isinstance(init, Result | Mapping):
        if len(shapes) > 1:
            raise fault(
                "the start is one array, but the model has several variables",
                "use a saved result, or an .npz with their names",
            )
        init = dict.fromkeys(shapes, init)
    given = init.variables if isinstance(init, Result) else _named("init", init)
    unknown = [name for name in given if name not in shapes]
    if unknown and (len(unknown) == len(given) or not (from_file or isinstance(init, Result))):
        hint = suggest(str(unknown[0]), shapes) or f"its variables are: {', '.join(shapes)}"
        raise fault(f"a start is given for `{unknown[0]}`, but the model has no such variable", hint)
    constants = {name: constant_from(name, value) for name, value in given.items() if name in shapes}
    for name, constant in constants.items():
        constant.name = f"init[{name}]"
    return {name: start_value(name, shapes[name], constant) for name, constant in constants.items()}


def _warned(result: Result, notes: list[str]) -> Result:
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
    **options: Any,
) -> Solver:
    """Checks a model (text, or the Path of a .vsm file) against its data, and configures a method.

    Without `method`, the model's `solve with` applies, or else "auto". Options are `tol`, `max_iter`,
    `time_limit` and the method's own. A fault raises ModelError.
    """
    return Solver(source, data, params, method, **options)


def solve(
    source: str | Path,
    data: Mapping[str, Any] | None = None,
    params: Mapping[str, Any] | None = None,
    method: str | None = None,
    *,
    init: Init = None,
    callback: Callable[[State], object] | None = None,
    starts: int = 1,
    executor: Any = None,
    **options: Any,
) -> Result:
    """`compile`, then `Solver.solve`."""
    solver = Solver(source, data, params, method, **options)
    return _warned(*solver._best_of(starts, executor, init, None, Watchers(callback), {}))
