"""Which names each expression of a model depends on."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from vsmodel.analysis.functions import FUNCTIONS, Function
from vsmodel.errors import Source
from vsmodel.syntax import tree
from vsmodel.syntax.parser import parse

# An expression's identity that survives pickling and parsing again.
Key = tuple[str, int, int, str]


def key_of(expr: tree.Expr) -> Key:
    return expr.span.source.file, expr.span.start, expr.span.end, type(expr).__name__


class Outline:
    """A model's statements by name. What is `given` has a value from outside, so its formula is ignored."""

    def __init__(self, source: Source, given: Collection[str]) -> None:
        self.source, self.given = source, frozenset(given)
        self.statements = parse(source)
        self.declared = {s.name.name: s for s in self.statements if s.name and s.kind != "penalty"}
        self.penalties = {s.name.name: s for s in self.statements if s.name and s.kind == "penalty"}
        self.unknowns = frozenset(name for name, s in self.declared.items() if s.kind == "var")
        self.formulas: dict[str, tree.Expr] = {}
        self._reach: dict[str, frozenset[str]] = {}
        for name, statement in sorted(self.declared.items(), key=lambda item: item[1].kind == "report"):
            if statement.value is not None and statement.kind != "var" and name not in given:
                self.formulas[name] = statement.value
                self._reach[name] = self.reach(statement.value)

    @property
    def objective(self) -> tree.Expr:
        return next(s.value for s in self.statements if s.kind == "objective" and s.value)

    @property
    def sizes_of_unknowns(self) -> set[str]:
        return {n for name in self.unknowns for e in self.declared[name].items for n in self.reach(e)}

    def function(self, expr: tree.Expr) -> Function | None:
        """The built-in function that it calls, if it is such a call."""
        if not isinstance(expr, tree.Call) or expr.function.name in self.penalties:
            return None
        return FUNCTIONS.get(expr.function.name)

    def reach(self, expr: tree.Expr) -> frozenset[str]:
        """The names and functions that it mentions, itself or through other formulas."""
        names = tree.names_in(expr)
        return names.union(*(self._reach[name] for name in names if name in self._reach))

    def depends(self, expr: tree.Expr, names: Collection[str]) -> bool:
        return not self.reach(expr).isdisjoint(names)

    def walk(self, expr: tree.Expr) -> Iterator[tree.Expr]:
        """Its parts, and those of the formulas that it reaches."""
        reached = self.reach(expr)
        for root in (expr, *(formula for name, formula in self.formulas.items() if name in reached)):
            yield from root.walk()
