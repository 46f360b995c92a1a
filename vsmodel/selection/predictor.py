"""A fitted model's prediction for new rows. It keeps the training statistics, and not the training data."""

from __future__ import annotations

import numpy as np

from vsmodel.analysis import folding
from vsmodel.analysis.affine import affine_of
from vsmodel.analysis.graph import Constant, Node, Variable
from vsmodel.analysis.inputs import constant_from
from vsmodel.arrays import Array, DenseOrSparse, Numbers, spread
from vsmodel.errors import ModelError, Source, Span, fault
from vsmodel.instance import Instance
from vsmodel.operators.base import Operator
from vsmodel.result import Result
from vsmodel.selection.outline import Key, Outline, key_of
from vsmodel.selection.rows import NewRows, Rows, find_rows, take
from vsmodel.syntax import tree
from vsmodel.syntax.parser import parse


class Predictor:
    def __init__(self, instance: Instance, features: str, target: str, text: str | None) -> None:
        """Checks that the expression can predict, before any time goes into a fit."""
        model = instance.compiled.model
        self.source, self.features = instance.compiler.source, features
        self.rows = Rows(model.dimensions.get(features, (None,))[0], {features: 0, target: 0})
        self.given = {*instance.data, *instance.params, *self.rows.names}
        outline = Outline(self.source, self.given)
        self.expr = _parsed(text) if text is not None else _default(outline, target)
        model.at([np.ones(variable.shape) for variable in model.variables]).node(self.expr)
        find_rows(model, outline, self.rows, [self.expr], f"of the new rows, only `{features}` is known")
        if key_of(self.expr) not in self.rows.with_rows:
            raise fault(f"a prediction needs one entry per row of `{features}`", None, self.expr.span)
        # The value and whether it is a mask, for each expression that comes from the fit.
        self.learnt: dict[Key, tuple[DenseOrSparse | Operator, bool]] = {}

    def learn(self, instance: Instance, result: Result) -> None:
        model = instance.compiled.model
        snapshot = model.at([np.asarray(value) for value in result.variables.values()])

        def recorded(expr: tree.Expr) -> Node:
            node = snapshot.node(expr)
            assert isinstance(node, Constant)
            self.learnt[key_of(expr)] = node.value, node.is_condition
            return node

        sample = take(self.features, model.data[self.features], 0, np.zeros(2, int))
        with np.errstate(all="ignore"):
            NewRows(Outline(self.source, self.given), self.rows, {self.features: sample}, recorded)(self.expr)

    def _recalled(self, expr: tree.Expr) -> Node:
        value, is_condition = self.learnt[key_of(expr)]
        constant = Constant(value)
        constant.is_condition = is_condition
        return constant

    def _node(self, features: Node) -> Node:
        outline = Outline(self.source, self.given)
        with np.errstate(all="ignore"):
            return NewRows(outline, self.rows, {self.features: features}, self._recalled)(self.expr)

    def __call__(self, features: Array) -> Array:
        node = self._node(constant_from(self.features, features))
        assert isinstance(node, Constant)
        return np.array(folding.values(node))

    def coefficients(self, width: int) -> tuple[Array, Numbers] | None:
        """The slopes and intercept in the units of the raw features, if the prediction is affine in them."""
        try:
            node = self._node(Variable(self.features, 0, (1, width)))
        except ModelError:
            return None
        if not (node.affine and node.variables):
            return None
        line = affine_of(node)
        slopes = np.array(
            [np.ravel(line.parts[0].adjoint(unit.reshape(node.shape))) for unit in np.eye(node.size)]
        )
        offsets = np.array(spread(line.offset, node.shape), float).ravel()
        return (slopes[0], float(offsets[0])) if len(node.shape) == 1 else (slopes, offsets)


def _parsed(text: object) -> tree.Expr:
    statements = parse(Source(f"let prediction = {text}", "<prediction>"))
    if not isinstance(text, str) or len(statements) != 1 or statements[0].value is None:
        raise fault("`prediction` must be one expression, as text", 'for example: prediction="X @ w + c"')
    return statements[0].value


def _default(outline: Outline, target: str) -> tree.Expr:
    """What is named `prediction`, or else the rest of the one residual in which the target is a summand."""
    if "prediction" in outline.formulas:
        return outline.formulas["prediction"]
    found = {}
    for expr in outline.walk(outline.objective):
        if isinstance(expr, tree.Sum) and outline.depends(expr, outline.unknowns):
            signed = list(zip(expr.operands, expr.signs, strict=True))
            rest = [(p, sign) for p, sign in signed if not (isinstance(p, tree.Name) and p.name == target)]
            own = [sign for part, sign in signed if (part, sign) not in rest]
            if len(own) == 1:
                span = Span(Source(expr.span.source.text, "<prediction>"), expr.span.start, expr.span.end)
                parts, signs = tuple(part for part, _ in rest), tuple(-own[0] * sign for _, sign in rest)
                found[expr.span.text] = tree.Sum(span, parts, signs)
    if len(found) != 1:
        raise fault(
            "cannot tell what the model predicts",
            'add `let prediction = ...` to it, or pass an expression: prediction="X @ w + c"',
        )
    return next(iter(found.values()))
