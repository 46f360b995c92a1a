"""A model with its data and method: what the Python interface, the commands and selection all run."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vsmodel import io
from vsmodel.analysis.declarations import start_value
from vsmodel.analysis.inputs import constant_from
from vsmodel.analysis.model import CheckedModel
from vsmodel.arrays import Array
from vsmodel.compiler import Compiled, Compiler, configure
from vsmodel.errors import fault, suggest
from vsmodel.execution import Watchers, execute
from vsmodel.problem.problem import Problem
from vsmodel.result import Result
from vsmodel.solvers.methods import COMMON

Init = Mapping[str, Any] | Result | Path | None


class Instance:
    def __init__(
        self,
        compiler: Compiler,
        data: Mapping[str, Any] | None,
        params: Mapping[str, Any] | None,
        method: str | None,
        options: dict[str, Any],
    ) -> None:
        self.compiler, self.data, self.params = compiler, _named("data", data), _named("params", params)
        io.check_row_order(self.data | self.params)
        self.method, self.options = method, options
        # What engines keep from one run to the next.
        self.cache: dict[str, Any] = {}
        self.compiled = configure(*compiler.lowered(self.data, self.params), method, options, None)

    def run(
        self, init: Init, params: Mapping[str, Any] | None, watchers: Watchers, options: Mapping[str, Any]
    ) -> tuple[Result, list[str]]:
        """The result and the compiler's warnings, none of them issued yet."""
        if watchers.callback is not None and not callable(watchers.callback):
            raise fault(f"`callback` must be a function, not {type(watchers.callback).__name__}")
        earlier = io.read_start(init) if isinstance(init, Path) else init
        compiled = self.configured(earlier, params, options, from_file=isinstance(init, Path))
        return self.execute(compiled, earlier, watchers), compiled.warnings

    def execute(self, compiled: Compiled, earlier: Any, watchers: Watchers) -> Result:
        multipliers = earlier.multipliers if isinstance(earlier, Result) else {}
        warm = earlier is not None and bool(compiled.start.any())
        text = self.compiler.source.text
        return execute(compiled, text, multipliers, warm, watchers, self.cache)

    def configured(
        self, init: Any, params: Mapping[str, Any] | None, options: Mapping[str, Any], from_file: bool = False
    ) -> Compiled:
        if init is None and not params and not options:
            return self.compiled
        if params:
            io.check_row_order(self.data | self.params | _named("params", params))
        model, problem = self.lowered(params) if params else (self.compiled.model, self.compiled.problem)
        return configure(model, problem, *self.choice(options), _starts(problem, init, from_file))

    def lowered(self, params: Mapping[str, Any]) -> tuple[CheckedModel, Problem]:
        """The model with other parameters, before a method is planned for it."""
        return self.compiler.lowered(self.data, self.params | _named("params", params))

    def choice(self, options: Mapping[str, Any]) -> tuple[str | None, dict[str, Any]]:
        """The method and options of one call. Another method inherits only those that all methods have."""
        options = dict(options)
        method = options.pop("method", None) or self.method
        inherited = {k: v for k, v in self.options.items() if method == self.method or k in COMMON}
        return method, inherited | options

    def variant(self, params: Mapping[str, Any] | None, options: Mapping[str, Any]) -> Instance:
        """An instance on the same constants, with one call's parameters and options as its own."""
        variant = copy.copy(self)
        variant.compiled = self.configured(None, params, options)
        variant.params = self.params | _named("params", params)
        variant.method, variant.options = self.choice(options)
        return variant


def _named(argument: str, values: Any) -> dict[str, Any]:
    if values is not None and not isinstance(values, Mapping):
        raise fault(f"`{argument}` must be a dict from names to values, not {type(values).__name__}")
    return dict(values or {})


def _starts(problem: Problem, init: Any, from_file: bool) -> dict[str, Array]:
    if isinstance(init, str):
        hint = f"pass a saved result as pathlib.Path({init[:200]!r}), or pass a Result or a dict of values"
        raise fault("`init` cannot be a string", hint)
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
