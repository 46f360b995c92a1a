"""Constants by the names that the model gave them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import count
from typing import TypeAlias

import numpy as np

from vsmodel.analysis import folding
from vsmodel.analysis.graph import Constant, Node
from vsmodel.analysis.model import CheckedModel
from vsmodel.arrays import Array, Numbers, Shape, Sparse, is_sparse
from vsmodel.errors import ModelError, Source, Span
from vsmodel.explain import expressions as ex
from vsmodel.explain.expressions import Expr
from vsmodel.operators.base import Operator
from vsmodel.syntax import tree
from vsmodel.syntax.parser import parse

Value: TypeAlias = "Numbers | Sparse | Operator"


class Labels:
    """A label may be cut short or belong to a larger expression, so it is used only if it evaluates right."""

    def __init__(self, model: CheckedModel) -> None:
        self._evaluate = model.evaluator
        self._arrays = [
            name for name, node in model.evaluator.names.items() if isinstance(node, Constant) and node.shape
        ]
        self._names = (name for k in count(1) if (name := f"c{k}") not in model.evaluator.names)
        self._parsed: dict[str, tuple[tree.Expr, Node] | None] = {}
        # The arrays that no label fits, under the names that they are shown by.
        self.unnamed: dict[str, Value] = {}

    def constant(self, value: Value, *labels: str) -> Expr:
        shape = shape_of(value)
        for label in (*labels, *(self._arrays if shape else ())):
            parsed = self._parse(label)
            if parsed and isinstance(parsed[1], Constant) and _same(parsed[1].value, value):
                shown = self._convert(parsed[0])
                return ex.product(shown, shape=shape)
        if not shape:
            return ex.number(np.asarray(value).item())
        if isinstance(value, np.ndarray) and len(shape) == 1 and shape[0] <= 6:
            return ex.make("array", "", map(ex.number, value), shape)
        name = next((n for n, v in self.unnamed.items() if _same(v, value)), None) or next(self._names)
        self.unnamed[name] = value
        return ex.make("name", name, (), shape)

    def reshaped(self, value: Array, label: str) -> Expr:
        """In the shape that its label has, which may lack axes of length one."""
        parsed = self._parse(label)
        fits = parsed and parsed[1].size == value.size
        return self.constant(value.reshape(parsed[1].shape) if parsed and fits else value, label)

    def as_written(self, span: Span | None) -> Expr:
        parsed = self._parse(_whole(span))
        return self._convert(parsed[0]) if parsed else ex.make("text", span.text if span else "")

    def arguments(self, node: Node) -> list[str]:
        """The text of each argument, if the node was written as a call."""
        parsed = self._parse(_whole(node.span))
        return (
            [_whole(e.span) for e in parsed[0].operands]
            if parsed and isinstance(parsed[0], tree.Call)
            else []
        )

    def call_operands(self, node: Node) -> tuple[Expr, ...]:
        written = self.as_written(node.span)
        return written.operands if written.kind == "call" else (ex.make("text", "..."),)

    def _parse(self, text: str) -> tuple[tree.Expr, Node] | None:
        if text not in self._parsed:
            try:
                expr = parse(Source(f"minimize ({text}\n)"))[0].value
                assert expr is not None
                expr = tree.unbracketed(expr)
                with folding.lenient():
                    self._parsed[text] = expr, self._evaluate(expr)
            except ModelError:
                self._parsed[text] = None
        return self._parsed[text]

    def _convert(self, expr: tree.Expr) -> Expr:
        if isinstance(expr, tree.Number | tree.Imaginary):
            return ex.number(expr.value)
        if isinstance(expr, tree.String):
            return ex.make("text", expr.span.text)
        try:
            with folding.lenient():
                shape = self._evaluate(expr).shape
        except ModelError:
            return ex.make("text", expr.span.text)
        if isinstance(expr, tree.Name):
            return ex.make("name", expr.name, (), shape)
        if isinstance(expr, tree.Index):
            subscript = " ".join(_whole(expr.operands[1].span.through(expr.operands[-1].span)).split())
            return ex.make("index", subscript, [self._convert(expr.operands[0])], shape)
        parts = [self._convert(operand) for operand in expr.operands]
        match expr:
            case tree.Sum():
                return ex.add(*map(ex.product, map(ex.number, expr.signs), parts))
            case tree.Comparison():
                return ex.make("relation", expr.relations, parts, shape)
            case tree.Array():
                return ex.make("array", "", parts, shape)
            case tree.Call():
                return ex.make("call", expr.function.name, _named(expr.keywords, parts), shape)
            case tree.Operation(symbol="/"):
                return ex.product(parts[0], ex.power(parts[1], ex.MINUS_ONE))
            case tree.Operation(symbol="-"):
                return ex.product(ex.MINUS_ONE, *parts)
            case tree.Operation(symbol=symbol) if symbol in _OPERATIONS:
                return _OPERATIONS[symbol](*parts)
        return ex.make("text", f"({' '.join(_whole(expr.span).split())})", (), shape)


_OPERATIONS: dict[str, Callable[..., Expr]] = {
    "*": ex.product,
    "+": ex.product,
    "^": ex.power,
    "@": ex.matmul,
    ".T": ex.transpose,
    ".H": ex.conjugate_transpose,
}


def _named(keywords: Iterable[tree.Name | None], parts: list[Expr]) -> list[Expr]:
    return [
        ex.make("keyword", k.name, [part]) if k else part for k, part in zip(keywords, parts, strict=True)
    ]


def _whole(span: Span | None) -> str:
    return span.source.text[span.start : span.end] if span else ""


def _same(found: Value, value: Value) -> bool:
    """An array of equal entries also stands for that number."""
    if found is value:
        return True
    if (
        isinstance(found, Operator)
        or isinstance(value, Operator)
        or shape_of(value) not in (shape_of(found), ())
    ):
        return False
    if isinstance(found, float | np.ndarray):
        return not is_sparse(value) and bool(np.allclose(found, value, rtol=1e-14, atol=0))
    if is_sparse(value):
        return not (found != value).nnz
    return bool(shape_of(value)) and np.array_equal(found.toarray(), value)


def shape_of(value: Value) -> Shape:
    return () if isinstance(value, Operator) else np.shape(value)
