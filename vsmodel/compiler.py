"""The compile driver: text and data to a configured method."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vsmodel import io
from vsmodel.analysis.checker import Memo, check
from vsmodel.analysis.inputs import Files
from vsmodel.analysis.model import CheckedModel
from vsmodel.arrays import Array
from vsmodel.errors import ModelError, Source, fault, located
from vsmodel.lowering.lower import lower
from vsmodel.lowering.start import starting_point
from vsmodel.problem.problem import Problem
from vsmodel.solvers.methods import COMMON, METHODS, checked_option, method_named
from vsmodel.solvers.protocol import Plan
from vsmodel.syntax import tree
from vsmodel.syntax.layout import normalise
from vsmodel.syntax.parser import parse

WORKING_DIRECTORY = Path()


@dataclass
class Compiled:
    model: CheckedModel
    problem: Problem
    method: str
    options: dict[str, Any]
    start: Array
    plan: Plan
    start_was_given: bool

    @property
    def warnings(self) -> list[str]:
        return [*self.model.warnings, *self.plan.warnings]


class Compiler:
    """Compiles one model, again and again: files are read once and unaffected constants are kept."""

    def __init__(self, source: str | Path, encode: bool = False) -> None:
        if not isinstance(encode, (bool, np.bool_)):
            raise fault(
                f"`encode` must be True or False, not {encode!r:.60}",
                "a column of numbers is encoded if it is categorical",
            )
        if isinstance(source, Path):
            self.source, folder = Source(normalise(io.read_model_text(source)), str(source)), source.parent
        elif not isinstance(source, str):
            raise fault(f"a model is text or a pathlib.Path, not {type(source).__name__}")
        elif source.strip().endswith(".vsm") and "\n" not in source.strip() and "#" not in source:
            raise fault(
                f"`{source[:200]}` looks like a file name, but a string is taken as model text",
                "pass pathlib.Path(...)",
            )
        else:
            self.source, folder = Source(normalise(source)), WORKING_DIRECTORY
        self.files = Files(folder, bool(encode))
        self.memo = Memo()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "memo": Memo()}

    @property
    def statements(self) -> tuple[tree.Statement, ...]:
        return parse(self.source)

    def lowered(
        self, data: Mapping[str, Any], params: Mapping[str, Any], literal: bool = False
    ) -> tuple[CheckedModel, Problem]:
        """The model before a method is planned for it."""
        model = check(self.source, self.statements, data, params, self.files, self.memo, literal)
        return model, lower(model)


def configure(
    model: CheckedModel,
    problem: Problem,
    method: str | None,
    options: Mapping[str, Any],
    init: Mapping[str, Array] | None,
) -> Compiled:
    name, chosen = _method_and_options(model, method, options)
    with np.errstate(all="ignore"):
        start = starting_point(model, problem, {**model.starts, **(init or {})}, chosen.get("seed", 0))
        with located(model.method.span if model.method and model.method.name == name else None):
            plan = METHODS[name].plan(problem, chosen, start)
    return Compiled(model, problem, name, chosen, start, plan, bool(model.starts or init))


def _method_and_options(
    model: CheckedModel, method: str | None, options: Mapping[str, Any]
) -> tuple[str, dict[str, Any]]:
    """The caller's choice wins. Another method inherits only those options that all methods have."""
    chosen: dict[str, Any] = {}
    if own := model.method:
        with located(own.span):
            method_named(own.name)
        method = own.name if method is None else method
        faults = []
        for name, (value, span) in own.options.items():
            try:
                with located(span):
                    checked = checked_option(own.name, name, value)
            except ModelError as error:
                faults += error.diagnostics
                continue
            if method == own.name or name in COMMON:
                chosen[name] = checked
        if faults:
            raise ModelError(faults)
    method = "auto" if method is None else method
    method_named(method)
    for name, value in options.items():
        if value is not None:
            if name not in COMMON and name not in METHODS[method].options:
                _refuse_input_as_option(model, name)
            chosen[name] = checked_option(method, name, value)
    return method, chosen


def _refuse_input_as_option(model: CheckedModel, name: str) -> None:
    if name in model.params:
        hint = f'set it with params={{"{name}": ...}} in Python, or --set {name}=VALUE'
        raise fault(f"`{name}` is a `param` of the model, not an option of the method", hint)
    if name == "data" or name in model.data:
        raise fault(
            f"`{name}` is not an option: a solver's data is fixed when it is compiled",
            "for other data, compile again: vsmodel.compile(model, data={...})",
        )
