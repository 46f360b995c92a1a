"""Finds what a model predicts, and from which data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from vsmodel.analysis.model import CheckedModel
from vsmodel.errors import Source, Span, fault
from vsmodel.prediction.outline import Outline
from vsmodel.syntax import tree
from vsmodel.syntax.parser import parse


@dataclass(frozen=True)
class Wanted:
    """What an estimator knows about its prediction. A plain solve knows nothing."""

    features: str | None = None
    target: str | None = None
    expression: str | None = None
    # Whether `target * score` shows the score, as `score - target` does.
    from_margin: bool = False


ANY_PREDICTION = Wanted()


def find_prediction(
    model: CheckedModel, outline: Outline, wanted: Wanted
) -> tuple[tree.Expr, str, str | None]:
    """The expression, the data that holds its features, and the target if one is known."""
    arrays = [name for name, data in model.data.items() if data.shape]
    target = wanted.target or ("y" if "y" in arrays else None)
    if wanted.expression is not None:
        found = [(_parsed(wanted.expression), target)]
    elif "prediction" in outline.formulas:
        found = [(outline.formulas["prediction"], target)]
    else:
        found = [
            (rest, name) for name in ([target] if target else arrays) for rest in _compared(outline, name)
        ]
        if not found and wanted.from_margin and target:
            found = [(score, target) for score in _multiplied(outline, target)]
        found = list({(expr.span.text, name): (expr, name) for expr, name in found}.values())
        if len(found) > 1 and not wanted.features:
            # Such as a prior beside the loss, which compares an unknown with data and has no features.
            found = [(expr, name) for expr, name in found if outline.depends(expr, arrays)]
    if len(found) != 1:
        hint = ', or pass an expression: prediction="X @ w + c"' if wanted.features else ", and solve again"
        raise fault("cannot tell what the model predicts", f"add `let prediction = ...` to it{hint}")
    expr, target = found[0]
    reached = [name for name in arrays if name != target and name in outline.reach(expr)]
    if not (wanted.features or reached):
        raise fault(
            "the model has nothing to predict from", "a prediction uses data with rows, as `X @ w` does"
        )
    features = wanted.features or max(reached, key=lambda name: _promise(model, outline, name, target))
    return expr, features, target


def _promise(model: CheckedModel, outline: Outline, name: str, target: str | None) -> tuple[bool, ...]:
    """How much it looks like the features. Of equals the first is taken."""
    shape = model.data[name].shape
    fits = target is None or model.data[target].shape[0] in shape
    return name == "X", fits, name in model.dimensions, len(shape) > 1


def _parsed(text: str) -> tree.Expr:
    statements = parse(Source(f"let prediction = {text}", "<prediction>"))
    if len(statements) != 1 or statements[0].value is None:
        raise fault("`prediction` must be one expression, as text", 'for example: prediction="X @ w + c"')
    return statements[0].value


def _is_target(outline: Outline, expr: tree.Expr, target: str) -> bool:
    """The name itself, also in brackets or with its gaps filled."""
    expr = tree.unbracketed(expr)
    function = outline.function(expr)
    if function and function.name == "fill" and expr.operands:
        return _is_target(outline, expr.operands[0], target)
    return isinstance(expr, tree.Name) and expr.name == target


def _compared(outline: Outline, target: str) -> Iterator[tree.Expr]:
    """The rest of each residual in which the target is a summand."""
    for expr in outline.walk(outline.objective):
        if isinstance(expr, tree.Sum) and outline.depends(expr, outline.unknowns):
            signed = list(zip(expr.operands, expr.signs, strict=True))
            own = [sign for part, sign in signed if _is_target(outline, part, target)]
            rest = [(part, sign) for part, sign in signed if not _is_target(outline, part, target)]
            if len(own) == 1:
                span = Span(Source(expr.span.source.text, "<prediction>"), expr.span.start, expr.span.end)
                yield tree.Sum(
                    span, tuple(part for part, _ in rest), tuple(-own[0] * sign for _, sign in rest)
                )


def _multiplied(outline: Outline, target: str) -> Iterator[tree.Expr]:
    """The score of each margin `y * score` or `-y * score`."""
    for expr in outline.walk(outline.objective):
        if isinstance(expr, tree.Operation) and expr.symbol == "*":
            for label, score in (expr.operands, expr.operands[::-1]):
                negated = isinstance(label, tree.Operation) and label.symbol == "-"
                is_label = _is_target(outline, label.operands[0] if negated else label, target)
                if is_label and outline.depends(score, outline.unknowns) and not _is_negated(score):
                    yield score


def _is_negated(expr: tree.Expr) -> bool:
    """In `y * -f` the sign belongs to the loss, and taking it for the score's would swap the classes."""
    expr = tree.unbracketed(expr)
    if not isinstance(expr, tree.Operation | tree.Sum):
        return False
    return (isinstance(expr, tree.Operation) and expr.symbol == "-") or _is_negated(expr.operands[0])
