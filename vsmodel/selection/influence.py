"""What a path's parameter can change in a model, read from the model's text."""

from __future__ import annotations

import math

from vsmodel.analysis.model import CheckedModel
from vsmodel.atoms.registry import ATOMS
from vsmodel.errors import Span
from vsmodel.prediction.outline import Outline
from vsmodel.syntax import tree


class Influence:
    def __init__(self, outline: Outline, over: str) -> None:
        self.outline, self.over = outline, over
        # The names whose meaning changes with it, and where they are mentioned.
        self.moving, count = {over}, 0
        while count < len(self.moving):
            count = len(self.moving)
            for statement in filter(self._mentions_any, outline.statements):
                self.moving |= {statement.name.name} if statement.name else set()
                # Data that changes may change the sizes that are named in its brackets.
                self.moving.update(*(map(tree.names_in, statement.items) if statement.kind == "data" else ()))
        parts = (part for s in outline.statements for expr in s.expressions for part in expr.walk())
        names = (part.function if isinstance(part, tree.Call) else part for part in parts)
        self._mentions = [n.span.start for n in names if isinstance(n, tree.Name) and n.name in self.moving]

    def _mentions_any(self, statement: tree.Statement) -> bool:
        return any(not self.moving.isdisjoint(tree.names_in(expr)) for expr in statement.expressions)

    @property
    def is_confined(self) -> bool:
        """Whether the data, the unknowns, the constraints and the method stay as they are."""
        fixed = ("data", "var", "subject_to", "solve_with")
        return not any(self._mentions_any(s) for s in self.outline.statements if s.kind in fixed)

    def spares(self, span: Span | None) -> bool:
        """Whether what is written there has one meaning along the path."""
        return span is not None and not any(span.start <= start < span.end for start in self._mentions)

    def is_affine(self, model: CheckedModel) -> bool:
        """Whether it changes no named constant, and only weights and penalties' parameters, each affinely."""
        nodes = (model.evaluator.names.get(name) for name in self.moving - {self.over})
        return all(node and node.variables for node in nodes) and self._degree(self.outline.objective) <= 1

    def _degree(self, expr: tree.Expr) -> float:
        outline = self.outline
        if self.moving.isdisjoint(tree.names_in(expr)):
            return 0
        if isinstance(expr, tree.Name):
            return 1 if expr.name == self.over else self._degree(outline.formulas[expr.name])
        first, *others = map(self._degree, expr.operands)
        symbol = expr.symbol if isinstance(expr, tree.Operation) else ""
        if isinstance(expr, tree.Sum) or symbol in ("+", "-"):
            return max([first, *others])
        if symbol == "*":
            return first + sum(others)
        function = outline.function(expr)
        if not any(others) and (symbol == "/" or (function and function.kind == "linear")):
            return first
        is_penalty = (
            isinstance(expr, tree.Call)
            and (function.name in ATOMS if function else expr.function.name in outline.penalties)
            and not expr.keywords[0]
        )
        if is_penalty and not first and outline.depends(expr.operands[0], outline.unknowns):
            return max(others)
        return math.inf
