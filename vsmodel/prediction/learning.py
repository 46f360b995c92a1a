"""Makes a result's predictor. It runs after every solve, so that the result needs its data no longer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vsmodel.analysis import folding
from vsmodel.analysis.functions import FUNCTIONS
from vsmodel.analysis.graph import Constant
from vsmodel.analysis.model import CheckedModel, Snapshot
from vsmodel.errors import Diagnostic, ModelError, Source, fault
from vsmodel.io import Dataset
from vsmodel.io.predictor import Input, Predictor
from vsmodel.io.schema import Schema
from vsmodel.prediction.finding import Wanted, find_prediction
from vsmodel.prediction.formula import Formula, Learnt
from vsmodel.prediction.outline import Outline, key_of
from vsmodel.prediction.rows import Rows, divided_data, find_rows
from vsmodel.syntax import tree

# As many as the parser remembers models.
MOST_PLANS = 32


@dataclass(frozen=True)
class Plan:
    """All of a predictor that depends on the text and the shapes alone."""

    formula: Formula
    rows: Rows
    preparations: dict[str, str]
    spare: tuple[str, ...]


_plans: dict[object, Plan | Diagnostic] = {}


class Learner:
    """One for each instance. Along a path it computes a statistic again only if that has changed."""

    def __init__(self, source: Source, wanted: Wanted) -> None:
        self.source, self.wanted = source, wanted
        self._kept: dict[Learnt, tuple[list[Any], Dataset]] = {}
        self._inputs: tuple[object, dict[str, Input]] = None, {}

    def __call__(self, model: CheckedModel, values: Mapping[str, Any]) -> Predictor | Diagnostic:
        """A model that cannot predict gives the reason, since its solution is still worth having."""
        plan = self.plan(model)
        if isinstance(plan, Diagnostic):
            return plan
        fit = _Fit(model, values)
        try:
            constants = {name: self._constant(fit, learnt) for name, learnt in plan.formula.learnt.items()}
        except (ModelError, np.linalg.LinAlgError) as error:
            return Diagnostic(f"the training statistics could not be computed: {error}")
        if self._inputs[0] is not model.data:
            self._inputs = (
                model.data,
                {
                    name: _input(model.data[name], plan.rows.sources[name], plan.preparations.get(name, ""))
                    for name in plan.formula.inputs
                },
            )
        return Predictor(plan.formula.text, self._inputs[1], constants, plan.rows.dimension, plan.spare)

    def plan(self, model: CheckedModel) -> Plan | Diagnostic:
        shapes = [node.shape for group in (model.data.values(), model.variables) for node in group]
        key = self.source, self.wanted, model.given, *shapes
        plan = _plans.get(key)
        if plan is None:
            try:
                plan = self._new_plan(model)
            except ModelError as error:
                plan = error.diagnostics[0]
            if len(_plans) >= MOST_PLANS:
                _plans.clear()
            _plans[key] = plan
        return plan

    def _new_plan(self, model: CheckedModel) -> Plan:
        outline = Outline(self.source, model.given)
        expr, features, target = find_prediction(model, outline, self.wanted)
        if self.wanted.expression is not None:
            model.at([np.ones(variable.shape) for variable in model.variables]).node(expr)
        rows = _rows(model, outline, expr, features, target)
        preparations = {name: _preparation(outline, name) for name in rows.sources}
        outline = Outline(self.source, model.given | rows.names)
        hint = f"all data with one entry per row must say so in its brackets, as `{features}` does"
        find_rows(model, outline, rows, [expr], hint)
        if key_of(expr) not in rows.with_rows:
            raise fault(f"a prediction needs one entry per row of `{features}`", None, expr.span)
        formula = Formula(outline, rows, expr, model.evaluator.names)
        for name in formula.inputs:
            if name == target or self.wanted.features not in (None, name):
                raise fault(f"this needs `{name}` for the new rows, where it is not known", None, expr.span)
        beside = (
            name for name, names in model.dimensions.items() if rows.dimension and rows.dimension in names
        )
        spare = {*rows.sources, *beside} - {*formula.inputs, *outline.formulas} | {target} - {None}
        return Plan(formula, rows, preparations, tuple(sorted(map(str, spare))))

    def _constant(self, fit: _Fit, learnt: Learnt) -> Dataset:
        expr = learnt.expr if learnt.estimate is None else learnt.expr.operands[0]
        if isinstance(expr, tree.Name) and expr.name in fit.values:
            unknown = fit.model.evaluator.names[expr.name]
            return Dataset(np.array(fit.values[expr.name]), unknown.axes if unknown else ())
        nodes = [fit.model.evaluator.names.get(name) for name in tree.names_in(expr)]
        if any(node and node.variables for node in nodes):
            return fit.constant(learnt)
        # Sizes and parameters are new objects in each check.
        sources = [n.array.item() if isinstance(n, Constant) and not n.shape else n for n in nodes]
        before, constant = self._kept.get(learnt, (None, None))
        if constant is None or before != sources:
            self._kept[learnt] = sources, (constant := fit.constant(learnt))
        return constant


class _Fit:
    def __init__(self, model: CheckedModel, values: Mapping[str, Any]) -> None:
        self.model, self.values = model, values

    @cached_property
    def snapshot(self) -> Snapshot:
        return self.model.at(self.model.blocks_of(self.values))

    def constant(self, learnt: Learnt) -> Dataset:
        """A copy, which the caller's later changes to the data or the result do not reach."""
        expr = learnt.expr
        with np.errstate(all="ignore"):
            node = self.snapshot.node(expr if learnt.estimate is None else expr.operands[0])
        assert isinstance(node, Constant)
        if learnt.estimate is not None:
            assert isinstance(expr, tree.Call)
            estimate = FUNCTIONS[expr.function.name].estimate
            assert estimate is not None
            with folding.lenient():
                node = estimate(node)[learnt.estimate]
        value = np.array(node.value) if isinstance(node.value, np.ndarray) else node.value
        return Dataset(value, node.axes, is_mask=node.is_mask)


def _rows(model: CheckedModel, outline: Outline, expr: tree.Expr, features: str, target: str | None) -> Rows:
    names, reached = model.dimensions.get(features, ()), outline.reach(expr)
    shared = [name for name in model.dimensions.get(target or "", ()) if name and name in names]
    sizes = outline.sizes_of_unknowns
    dimension = next((name for name in (*shared, *names) if name not in sizes), names[0] if names else None)
    if dimension is not None:
        rows = Rows(dimension, divided_data(model, outline, dimension, reached | {features}))
    else:
        rows = Rows(None, {features: names.index(None) if names else 0})
    count = next(model.data[name].shape[axis] for name, axis in rows.sources.items())
    if target is not None and target not in rows.sources:
        if count not in model.data[target].shape:
            raise fault(
                f"`{features}` does not have one row for each entry of `{target}`, so it has no new rows"
            )
        if (
            not outline.depends(outline.formulas.get(target, expr), rows.sources)
            or target not in outline.formulas
        ):
            rows.sources[target] = model.data[target].shape.index(count)
    return rows


def _preparation(outline: Outline, name: str) -> str:
    """The formula of a source, if it does more to a file's numbers than pick some."""
    formula = outline.formulas.get(name)
    parts = list(outline.walk(formula)) if formula else []
    functions = [function for part in parts if (function := outline.function(part))]
    computes = any(
        isinstance(part, tree.Sum | tree.Comparison)
        or (isinstance(part, tree.Operation) and len(part.operands) > 1)
        for part in parts
    )
    is_loaded = any(function.reads_files for function in functions)
    changes = computes or not all(function.reads_files for function in functions)
    return formula.span.text if formula and is_loaded and changes else ""


def _input(data: Constant, axis: int, preparation: str) -> Input:
    shape = (*data.shape[:axis], -1, *data.shape[axis + 1 :])
    if axis or len(shape) > 2:
        return Input(shape, None, preparation)
    if len(shape) == 1:
        return Input(shape, (data.dataset and data.dataset.column) or Schema(1), preparation)
    columns = data.axes[1] if data.axes else None
    return Input(shape, (columns and columns.schema) or Schema(shape[1], data.columns), preparation)
