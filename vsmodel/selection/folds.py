"""Cross-validation: dividing the data, and scoring a fit on the rows that it left out."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vsmodel.analysis import folding
from vsmodel.analysis.graph import Constant, Node
from vsmodel.analysis.inputs import constant_from
from vsmodel.analysis.model import CheckedModel
from vsmodel.arrays import Array
from vsmodel.errors import fault, suggest
from vsmodel.instance import Instance
from vsmodel.prediction.outline import Key, Outline, key_of
from vsmodel.prediction.rows import NewRows, Rows, divided_data, find_rows, take
from vsmodel.result import Result
from vsmodel.selection.recipe import Recipe, sendable
from vsmodel.selection.splits import Dealer, Split, membership_of
from vsmodel.syntax import tree


@dataclass
class Validation:
    rows: Rows
    over: str
    # The report to score by. None is the objective, with the numbers in `replaced` for all but its losses.
    report: str | None
    replaced: dict[Key, float] = field(default_factory=dict)


def plan_validation(
    instance: Instance,
    recipe: Recipe,
    over: str,
    folds: Any,
    stratify: Any,
    along: str | None,
    report: str | None,
) -> tuple[Validation, list[Split], Array]:
    """With each fold's rows and each row's fold. Also puts the data that is to be divided into the recipe."""
    model, source = instance.compiled.model, instance.compiler.source
    given = {*instance.data, *instance.params}
    along = _dimension(model, Outline(source, given), along)
    rows = Rows(along, divided_data(model, Outline(source, given), along, model.data))
    outline = Outline(source, given | {*rows.names})
    count = next(model.data[name].shape[axis] for name, axis in rows.sources.items())
    _refuse_unknowns_along(model, outline, rows, count)
    if over == along:
        raise fault(f"`{over}` is the number of rows, so it cannot also be the path's parameter")
    score = outline.formulas[report] if report else outline.objective
    constraints = [side for s in outline.statements if s.kind == "subject_to" for side in _sides(s.items)]
    hint = f"all data with one entry per row must say so, as in `data weights[{along}]`"
    find_rows(model, outline, rows, [score, outline.objective, *constraints], hint)
    axes = {name: names.index(along) for name, names in model.dimensions.items() if along in names}
    labelled = {name: dataset for name in axes if (dataset := instance.origin(name))}
    splits = Dealer(model.data, axes, labelled)(folds, stratify, instance.compiled.options.get("seed", 0))
    validation = Validation(rows, over, report)
    if report is None:
        _keep_losses(outline, validation)
    elif not any(key_of(part) in rows.with_rows for part in outline.walk(score)):
        raise fault(
            f"the report `{report}` does not use the rows along `{along}`", "select by it without folds"
        )
    recipe.data |= {name: sendable(model.data[name]) for name in rows.sources}
    return validation, splits, membership_of(splits, count)


def _sides(constraints: tuple[tree.Expr, ...]) -> list[tree.Expr]:
    return [side for constraint in constraints for side in constraint.operands]


def _dimension(model: CheckedModel, outline: Outline, along: str | None) -> str:
    named = list(dict.fromkeys(name for names in model.dimensions.values() for name in names if name))
    if not named:
        raise fault("folds need a named data dimension", "name it in brackets: `data X[m, n]`, `data y[m]`")
    if along is None:
        first = {names[0] for names in model.dimensions.values() if names[0]}
        later = {name for names in model.dimensions.values() for name in names[1:]}
        free = first - outline.sizes_of_unknowns or first
        candidates = free - later or free
        if len(candidates) != 1:
            raise fault(
                "say along which dimension to divide the data", f"`along` is one of: {', '.join(named)}"
            )
        along = candidates.pop()
    if along not in named:
        hint = suggest(str(along), named) or f"there are: {', '.join(named)}"
        raise fault(f"no `data` has a dimension `{along}`", hint)
    statement = outline.declared.get(along)
    if statement and statement.kind != "param":
        raise fault(
            f"`{along}` is fixed here, but each fold has its own", "make it a `param`", statement.span
        )
    return along


def _refuse_unknowns_along(model: CheckedModel, outline: Outline, rows: Rows, count: int) -> None:
    for variable in model.declared.values():
        name, statement = variable.name, outline.declared[variable.name]
        sizes = [statement.like] if statement.like and count in variable.shape else statement.items
        if any(outline.depends(size, rows.names) for size in sizes):
            raise fault(
                f"the unknown `{name}` runs along `{rows.dimension}`, so held-out rows have no fit",
                "hold entries out with a 0/1 mask, and select by a `report` of their error, without folds",
                statement.span,
            )


def _keep_losses(outline: Outline, validation: Validation) -> None:
    """Drops the terms that fit no rows, and any weight that would scale the score along the path."""
    over, rows = validation.over, validation.rows

    def fits_rows(expr: tree.Expr) -> bool:
        parts = outline.walk(expr)
        return any(
            key_of(part) in rows.with_rows and outline.depends(part, outline.unknowns) for part in parts
        )

    hint = "add a `report` of the error, and name it with score= or --score"
    if not fits_rows(outline.objective):
        raise fault(
            f"no term of the objective is a loss over `{rows.dimension}`", hint, outline.objective.span
        )
    pending, seen = [outline.objective], set()
    while pending:
        expr = pending.pop()
        if expr in seen:
            continue
        seen.add(expr)
        scales = isinstance(expr, tree.Operation) and expr.symbol in ("*", "/", "+", "-")
        if isinstance(expr, tree.Name) and expr.name in outline.formulas:
            pending.append(outline.formulas[expr.name])
        elif key_of(expr) not in rows.with_rows and (scales or isinstance(expr, tree.Sum)):
            for operand in expr.operands:
                if fits_rows(operand):
                    pending.append(operand)
                elif not scales or outline.depends(operand, [over]):
                    validation.replaced[key_of(operand)] = float(scales)
        elif outline.depends(expr, [over]):
            message = f"the loss `{expr.span.text}` changes with `{over}`, so its values cannot be compared"
            raise fault(message, hint, expr.span)


class Fold:
    """An instance for the training rows, and the score of its results on the others."""

    def __init__(self, recipe: Recipe, validation: Validation, split: Split) -> None:
        rows, self.validation = validation.rows, validation
        whole = {name: constant_from(name, recipe.data[name]) for name in rows.sources}
        kept, left_out = split
        training = {
            name: sendable(take(name, whole[name], axis, kept)) for name, axis in rows.sources.items()
        }
        self.held_out = {name: take(name, whole[name], axis, left_out) for name, axis in rows.sources.items()}
        self.outline = outline = Outline(recipe.compiler.source, {*recipe.data, *recipe.params, *rows.names})
        size = {str(rows.dimension): len(kept)} if rows.dimension in outline.declared else {}
        self.instance = recipe.instance(training, size)
        self.instance.learner = None
        self.expr = outline.formulas[validation.report] if validation.report else outline.objective
        moving = outline.unknowns | {validation.over}
        self.fixed = {key_of(part) for part in outline.walk(self.expr) if not outline.depends(part, moving)}
        self.known: dict[Key, Node] = {}

    def score(self, model: CheckedModel, result: Result) -> float:
        snapshot = model.at(model.blocks_of(result.variables))
        evaluate = NewRows(self.outline, self.validation.rows, self.held_out, snapshot.node)
        evaluate.penalties = model.evaluator.penalties
        evaluate.known = self.known | {
            key: Constant(value) for key, value in self.validation.replaced.items()
        }
        with np.errstate(all="ignore"):
            node = evaluate(self.expr)
        self.known = {key: value for key, value in evaluate.known.items() if key in self.fixed}
        assert isinstance(node, Constant)
        return float(folding.values(node).item())
