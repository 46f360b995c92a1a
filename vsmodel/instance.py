"""A model with its data and method: what the Python interface, the commands and selection all run."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vsmodel import io
from vsmodel.analysis.checker import Memo
from vsmodel.analysis.declarations import start_value
from vsmodel.analysis.inputs import constant_from
from vsmodel.analysis.model import CheckedModel
from vsmodel.arrays import Array
from vsmodel.compiler import Compiled, Compiler, configure
from vsmodel.errors import fault, suggest
from vsmodel.execution import Watchers, execute
from vsmodel.prediction.finding import ANY_PREDICTION, Wanted
from vsmodel.prediction.learning import Learner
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
        wanted: Wanted = ANY_PREDICTION,
    ) -> None:
        data, params = _named("data", data), _named("params", params)
        self.compiler, self.method, self.options, self.wanted = compiler, method, options, wanted
        self.data = io.admit(data, compiler.files.encode)
        self.params = io.admit(params, compiler.files.encode, self.data) if params else {}
        # None where no result is asked to predict.
        self.learner: Learner | None = Learner(compiler.source, wanted)
        # What engines keep from one run to the next.
        self.cache: dict[str, Any] = {}
        self._ends: dict[tuple[str, float], tuple[CheckedModel, Problem]] = {}
        self.compiled = configure(*self._lowered_for(method, self.params), method, options, None)
        if compiler.files.paths:
            io.check_row_order(
                {name: found for name in self.compiled.model.data if (found := self.origin(name))}
            )

    def origin(self, name: str) -> io.Dataset | None:
        """A `data` as it was passed or loaded, with its row labels."""
        given = self.data.get(name)
        return given if isinstance(given, io.Dataset) else self.compiled.model.data[name].dataset

    def _with(self, params: Mapping[str, Any] | None) -> io.Inputs:
        given = _named("params", params)
        return self.params | io.admit(given, self.compiler.files.encode, self.data | self.params)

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
        return self.with_predictor(compiled, execute(compiled, text, multipliers, warm, watchers, self.cache))

    def with_predictor(self, compiled: Compiled, result: Result) -> Result:
        if self.learner:
            result.predictor = self.learner(compiled.model, result.variables)
        return result

    def configured(
        self, init: Any, params: Mapping[str, Any] | None, options: Mapping[str, Any], from_file: bool = False
    ) -> Compiled:
        if init is None and not params and not options:
            return self.compiled
        method, chosen = self.choice(options)
        model, problem = self.compiled.model, self.compiled.problem
        if params or (model.has_edges and method != self.method):
            model, problem = self._lowered_for(method, self._with(params))
        return configure(model, problem, method, chosen, _starts(model, init, from_file))

    def _lowered_for(self, method: str | None, params: io.Inputs) -> tuple[CheckedModel, Problem]:
        """The named methods take smooth terms as they are written."""
        model, problem = self.compiler.lowered(self.data, params)
        if model.has_edges and (method or (model.method.name if model.method else "auto")) != "auto":
            return self.compiler.lowered(self.data, params, literal=True)
        return model, problem

    def lowered(self, params: Mapping[str, Any]) -> tuple[CheckedModel, Problem]:
        """The model with other parameters, before a method is planned for it."""
        return self._lowered_for(self.method, self._with(params))

    def lowered_at_end(self, name: str, value: float) -> tuple[CheckedModel, Problem]:
        """The same for an end of a path's grid, which is asked for several times."""
        if (name, value) not in self._ends:
            self._ends = self._ends | {(name, value): self.lowered({name: value})}
        return self._ends[name, value]

    def choice(self, options: Mapping[str, Any]) -> tuple[str | None, dict[str, Any]]:
        """The method and options of one call. Another method inherits only those that all methods have."""
        options = dict(options)
        method = options.pop("method", None) or self.method
        inherited = {k: v for k, v in self.options.items() if method == self.method or k in COMMON}
        return method, inherited | options

    def twin(self) -> Instance:
        """An instance on the same constants that shares nothing else, so that it may run beside this one."""
        twin, memo = copy.copy(self), self.compiler.memo
        twin.compiler, twin.cache = copy.copy(self.compiler), {}
        twin.compiler.memo = Memo(dict(memo.constants), dict(memo.names))
        twin.learner = Learner(self.compiler.source, self.wanted)
        return twin

    def variant(self, params: Mapping[str, Any] | None, options: Mapping[str, Any]) -> Instance:
        """An instance on the same constants, with one call's parameters and options as its own."""
        variant = copy.copy(self)
        variant.compiled = self.configured(None, params, options)
        variant.params, variant._ends = self._with(params), {}
        variant.method, variant.options = self.choice(options)
        return variant


def _named(argument: str, values: Any) -> dict[str, Any]:
    if values is not None and not isinstance(values, Mapping):
        raise fault(f"`{argument}` must be a dict from names to values, not {type(values).__name__}")
    return dict(values or {})


def _starts(model: CheckedModel, init: Any, from_file: bool) -> dict[str, Array]:
    if isinstance(init, str):
        hint = f"pass a saved result as pathlib.Path({init[:200]!r}), or pass a Result or a dict of values"
        raise fault("`init` cannot be a string", hint)
    variables = model.declared
    if from_file and not isinstance(init, Result | Mapping):
        if len(variables) > 1:
            raise fault(
                "the start is one array, but the model has several variables",
                "use a saved result, or an .npz with their names",
            )
        init = dict.fromkeys(variables, init)
    given = init.variables if isinstance(init, Result) else _named("init", init)
    unknown = [name for name in given if name not in variables]
    if unknown and (len(unknown) == len(given) or not (from_file or isinstance(init, Result))):
        hint = suggest(str(unknown[0]), variables) or f"its variables are: {', '.join(variables)}"
        raise fault(f"a start is given for `{unknown[0]}`, but the model has no such variable", hint)
    constants = {name: constant_from(name, value) for name, value in given.items() if name in variables}
    for name, constant in constants.items():
        constant.name = f"init[{name}]"
        labels = init.labels.get(name) if isinstance(init, Result) else None
        if labels and constant.shape[:1] == (len(labels),):
            constant.axes = (io.Axis(labels), *[None] * (len(constant.shape) - 1))
    return {name: start_value(variables[name], constant) for name, constant in constants.items()}
