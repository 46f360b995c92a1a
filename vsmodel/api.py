"""The Python interface."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vsmodel import io
from vsmodel.analysis.declarations import start_value
from vsmodel.analysis.inputs import constant_from
from vsmodel.arrays import Array
from vsmodel.compiler import Compiled, Compiler, configure
from vsmodel.errors import ConvergenceWarning, fault, suggest
from vsmodel.execution import State, Watchers, execute
from vsmodel.result import Result
from vsmodel.solvers.methods import COMMON

if TYPE_CHECKING:
    from vsmodel.explain import Explanation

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
        self._compiler = Compiler(source)
        self._data, self._params = _named("data", data), _named("params", params)
        self._method, self._options = method, options
        self._keepsakes: dict[str, Any] = {}
        self._compiled = self._compiler.compile(self._data, self._params, method, options)

    def solve(
        self,
        init: Init = None,
        params: Mapping[str, Any] | None = None,
        callback: Callable[[State], object] | None = None,
        **options: Any,
    ) -> Result:
        """Solves the model. The arguments apply to this call only.

        `init` is a dict of starting values, an earlier Result or the path of a saved one. `callback` is
        called with a State after each iteration, and ends the run by returning True.
        """
        return _warned(*self._run(init, params, Watchers(callback), options))

    def explain(self) -> Explanation:
        """What the compiler made of the model, as text that also has a LaTeX form and renders in notebooks."""
        from vsmodel.explain import explain

        return explain(self._compiled)

    def _run(
        self, init: Init, params: Mapping[str, Any] | None, watchers: Watchers, options: Mapping[str, Any]
    ) -> tuple[Result, list[str]]:
        """The result and the compiler's warnings, none of them issued yet."""
        if watchers.callback is not None and not callable(watchers.callback):
            raise fault(f"`callback` must be a function, not {type(watchers.callback).__name__}")
        earlier = io.read_start(init) if isinstance(init, Path) else init
        compiled = self._configured(earlier, params, options, from_file=isinstance(init, Path))
        multipliers = earlier.multipliers if isinstance(earlier, Result) else {}
        warm = earlier is not None and bool(compiled.start.any())
        text = self._compiler.source.text
        return execute(compiled, text, multipliers, warm, watchers, self._keepsakes), compiled.warnings

    def _configured(
        self, init: Any, params: Mapping[str, Any] | None, options: Mapping[str, Any], from_file: bool = False
    ) -> Compiled:
        compiled, options = self._compiled, dict(options)
        method = options.pop("method", None) or self._method
        inherited = (
            self._options
            if method == self._method
            else {k: v for k, v in self._options.items() if k in COMMON}
        )
        changed = options or method != self._method
        if params:
            compiled = self._compiler.compile(
                self._data, self._params | _named("params", params), method, inherited | options
            )
            changed = False
        if init is None and not changed:
            return compiled
        return configure(
            compiled.model, compiled.problem, method, inherited | options, _starts(compiled, init, from_file)
        )

    def __repr__(self) -> str:
        unknowns = ", ".join(f"{b.name}{list(b.shape) or ''}" for b in self._compiled.problem.blocks)
        return f"<vsmodel.Solver for {unknowns}, method {self._compiled.method}>"


def _named(argument: str, values: Any) -> dict[str, Any]:
    if values is not None and not isinstance(values, Mapping):
        raise fault(f"`{argument}` must be a dict from names to values, not {type(values).__name__}")
    return dict(values or {})


def _starts(compiled: Compiled, init: Any, from_file: bool) -> dict[str, Array]:
    shapes = {block.name: block.shape for block in compiled.problem.blocks}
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
    **options: Any,
) -> Result:
    """`compile`, then `Solver.solve`."""
    return _warned(*Solver(source, data, params, method, **options)._run(init, None, Watchers(callback), {}))
