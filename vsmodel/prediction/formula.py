"""Writes a prediction as a formula of its own, in which all that comes from the fit is a named constant."""

from __future__ import annotations

from collections.abc import Collection
from itertools import count
from typing import NamedTuple

from vsmodel.prediction.outline import Outline, key_of
from vsmodel.prediction.rows import Rows
from vsmodel.syntax import tree


class Learnt(NamedTuple):
    """An expression on the training rows, or the one of its call's estimates at that position."""

    expr: tree.Expr
    estimate: int | None = None


class Formula:
    def __init__(self, outline: Outline, rows: Rows, expr: tree.Expr, names: Collection[str]) -> None:
        """`names` are all that the model binds."""
        self._outline, self._rows, self._names = outline, rows, frozenset(names)
        self.learnt: dict[str, Learnt] = {}
        self.inputs: list[str] = []
        self._lets: dict[str, str] = {}
        last = self._write(expr)
        self._lets["prediction" if "prediction" not in self._taken() else self._fresh("prediction")] = last
        self.text = "\n".join(f"let {name} = {text}" for name, text in self._lets.items())

    def _taken(self) -> set[str]:
        return {*self.learnt, *self.inputs, *self._lets, self._rows.dimension or ""}

    def _fresh(self, stem: str) -> str:
        taken = {*self._names, *self._taken()}
        return next(name for k in count(1) if (name := f"{stem}_{k}") not in taken)

    def _learn(self, name: str, learnt: Learnt) -> str:
        self.learnt[name] = learnt
        return name

    def _write(self, expr: tree.Expr) -> str:
        is_literal = tree.names_in(expr).isdisjoint(self._names) and not any(
            isinstance(part, tree.Call) for part in expr.walk()
        )
        if is_literal or isinstance(expr, tree.Slice):
            return self._spelt(expr)
        if not self._outline.depends(expr, self._rows.names):
            return self._learn(
                expr.name if isinstance(expr, tree.Name) else self._fresh("constant"), Learnt(expr)
            )
        if key_of(expr) in self._rows.statistics:
            return self._learn(self._fresh("statistic"), Learnt(expr))
        if isinstance(expr, tree.Name):
            self._define(expr.name)
            return expr.name
        function = self._outline.function(expr)
        if function and key_of(expr) in self._rows.estimating:
            stems = [name.strip("?") for name in function.parameters[1:]]
            estimates = [self._learn(self._fresh(stem), Learnt(expr, k)) for k, stem in enumerate(stems)]
            return f"{function.name}({', '.join([self._write(expr.operands[0]), *estimates])})"
        return self._spelt(expr)

    def _define(self, name: str) -> None:
        if name in self._rows.sources and name not in self.inputs:
            self.inputs.append(name)
        elif name not in self._rows.names and name not in self._lets:
            text, shape = self._write(self._outline.formulas[name]), self._rows.reshaped.get(name)
            self._lets[name] = f"reshape({text}, {list(shape)})" if shape else text

    def _spelt(self, expr: tree.Expr) -> str:
        """The tree keeps the brackets that were typed, so no others are needed."""
        parts = [self._write(operand) for operand in expr.operands]
        match expr:
            case tree.Operation(symbol="+"):
                return f"({parts[0]})"
            case tree.Operation(symbol=".T" | ".H"):
                return parts[0] + expr.symbol
            case tree.Operation() if len(parts) == 1:
                return f"{expr.symbol} {parts[0]}"
            case tree.Operation():
                return f" {expr.symbol} ".join(parts)
            case tree.Sum():
                signed = (
                    f"{'+' if sign > 0 else '-'} {part}" for sign, part in zip(expr.signs, parts, strict=True)
                )
                return " ".join(signed).removeprefix("+ ")
            case tree.Comparison():
                return " ".join([parts[0], *map(" ".join, zip(expr.relations, parts[1:], strict=True))])
            case tree.Array():
                return f"[{', '.join(parts)}]"
            case tree.Index():
                return f"{parts[0]}[{', '.join(parts[1:])}]"
            case tree.Slice():
                return ":".join(parts.pop(0) if present else "" for present in expr.present).removesuffix(":")
            case tree.Call():
                named = (
                    f"{k.name} = {part}" if k else part for k, part in zip(expr.keywords, parts, strict=True)
                )
                return f"{expr.function.name}({', '.join(named)})"
            case tree.Name():
                return expr.name
            case tree.Imaginary():
                return repr(expr.value)
            case tree.Number():
                return repr(expr.value).removesuffix(".0")
        assert isinstance(expr, tree.String)
        return f"'{expr.value}'" if '"' in expr.value else f'"{expr.value}"'
