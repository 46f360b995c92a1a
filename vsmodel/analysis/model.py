"""The checked model, and its expressions evaluated at a point."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from vsmodel.analysis import folding, zeros
from vsmodel.analysis.evaluate import Evaluator
from vsmodel.analysis.graph import Constant, Node, Variable
from vsmodel.analysis.terms import AtomPart, Terms
from vsmodel.arrays import Array, as_complex, as_pair
from vsmodel.atoms.base import Proximable
from vsmodel.errors import ModelError, Span, fault
from vsmodel.syntax import tree


@dataclass
class MethodChoice:
    """A `solve with` statement. Each option has its value and its place."""

    name: str
    span: Span
    options: dict[str, tuple[Any, Span]]


@dataclass
class CheckedModel:
    evaluator: Evaluator
    # The data and parameters that the caller supplied.
    given: frozenset[str] = frozenset()
    variables: list[Variable] = field(default_factory=list)
    # Those that stand for the arguments of nested functions. Their blocks come last, and no result has them.
    bounds: list[Variable] = field(default_factory=list)
    # Whether a smooth term has no gradient on the edge of its bounds, so that `auto` takes it in another
    # form.
    has_edges: bool = False
    unknowns: int = 0
    # The `init` values, by variable name.
    starts: dict[str, Array] = field(default_factory=dict)
    # The objective's terms. Constraints are among the atoms.
    terms: Terms = field(default_factory=Terms)
    # What is minimised: under `maximize`, the negation of what is written.
    objective: Node | None = None
    maximizes: bool = False
    written_objective: tree.Expr | None = None
    params: dict[str, Constant] = field(default_factory=dict)
    data: dict[str, Constant] = field(default_factory=dict)
    # The names in each `data` statement's brackets; None for a size given as an expression.
    dimensions: dict[str, tuple[str | None, ...]] = field(default_factory=dict)
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # What each `let`, role and report stands for, in the model's order.
    definitions: dict[str, tree.Expr] = field(default_factory=dict)
    reports: list[str] = field(default_factory=list)
    stop_when: tree.Expr | None = None
    method: MethodChoice | None = None
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def sparse_arguments(self) -> dict[str, tuple[Node, Proximable | None]]:
        return zeros.sparse_arguments(self.terms.atoms)

    def bound_held_by(self, part: AtomPart) -> Variable | None:
        """If the part is a constraint that was added for one. It has only the span of what is bounded."""
        own = (b for b in self.bounds if b.span == part.span and b.index in part.argument.variables)
        return next(own, None) if part.function.is_constraint else None

    def as_written(self, objective: float) -> float:
        # Subtracting from zero gives no -0.
        return 0.0 - objective if self.maximizes else objective

    @cached_property
    def declared(self) -> dict[str, Node]:
        """The unknowns as the model speaks of them. Among `variables`, a complex one is its pair."""
        return {v.name: self.evaluator.names[v.name] or v for v in self.variables}

    def values_of(self, blocks: Sequence[Array]) -> dict[str, Any]:
        """Each unknown as a result holds it, from the blocks that solvers have."""
        arrays = (as_complex(b) if v.is_pair else b for v, b in zip(self.variables, blocks, strict=False))
        return {v.name: a if a.shape else a.item() for v, a in zip(self.variables, arrays, strict=True)}

    def blocks_of(self, values: Mapping[str, Any]) -> list[Array]:
        return [(as_pair if v.is_pair else np.asarray)(values[v.name]) for v in self.variables]

    def objective_at(self, blocks: Sequence[Array]) -> float:
        """From the text, and so without the added bounds."""
        assert self.written_objective is not None
        snapshot = self.at(blocks)
        snapshot.evaluator.arguments = {}
        return float(np.sum(snapshot.value(self.written_objective)))

    def at(self, blocks: Sequence[Array]) -> Snapshot:
        return Snapshot(self, blocks)


class _SolutionEvaluator(Evaluator):
    def __init__(self, names: dict[str, Node], model: CheckedModel, blocks: Sequence[Array]) -> None:
        super().__init__(names, model.evaluator.read_file)
        self.blocks, self.arguments = blocks, model.sparse_arguments

    def __call__(self, expr: tree.Expr) -> Node:
        node = super().__call__(expr)
        argument = self.arguments.get(zeros.spelling(expr.span)) if self.arguments else None
        return zeros.without_noise(node, *argument, self.blocks) if argument else node


class Snapshot:
    """The model with each unknown replaced by its value. Every function works on constants."""

    def __init__(self, model: CheckedModel, blocks: Sequence[Array]) -> None:
        self.model = model
        self.names: dict[str, Node] = {
            name: node for name, node in model.evaluator.names.items() if node and not node.variables
        }
        for variable, block in zip(model.variables, blocks, strict=False):
            value = self.names[variable.name] = Constant(as_complex(block) if variable.is_pair else block)
            value.axes = tuple(
                a if a and a.is_informative else None for a in model.declared[variable.name].axes
            )
        self.evaluator = _SolutionEvaluator(self.names, model, blocks)
        self.evaluator.penalties = model.evaluator.penalties

    def node(self, expr: tree.Expr) -> Node:
        with folding.lenient(), zeros.ranks_as_in(self.model.terms.atoms):
            for name in self._missing(expr):
                self.names[name] = self.evaluator(self.model.definitions[name])
            return self.evaluator(expr)

    def _missing(self, expr: tree.Expr) -> list[str]:
        """The definitions that `expr` needs and that are not evaluated yet, in an order that works."""
        wanted = set(tree.names_in(expr))
        missing = []
        for name, definition in reversed(self.model.definitions.items()):
            if name in wanted and name not in self.names:
                missing.append(name)
                wanted.update(tree.names_in(definition))
        return missing[::-1]

    def value(self, expr: tree.Expr) -> Any:
        node = self.node(expr)
        if not isinstance(node, Constant):
            raise fault(f"`{expr.span.text}` is too large to form")
        value = folding.values(node)
        return np.array(value) if value.shape else value.item()

    def reports(self) -> dict[str, Any]:
        """A report that fails at this point is NaN: the solution must not be lost to it."""
        values = {}
        for name in self.model.reports:
            try:
                values[name] = self.value(self.model.definitions[name])
            except (ModelError, np.linalg.LinAlgError):
                values[name] = float("nan")
        return values

    def should_stop(self, previous: Snapshot) -> bool:
        assert self.model.stop_when is not None
        self.evaluator.previous = previous.node
        try:
            return bool(self.value(self.model.stop_when))
        finally:
            # Otherwise each snapshot would keep all earlier ones alive.
            self.evaluator.previous = None
