"""Walks the statements and builds the checked model, collecting independent faults."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from vsmodel.analysis import arithmetic, declarations, folding, notes
from vsmodel.analysis.constraints import ConvexBound, constraint_parts
from vsmodel.analysis.evaluate import Evaluator
from vsmodel.analysis.graph import Complex, Constant, Linear, Node, not_real
from vsmodel.analysis.inputs import Files, constant_from
from vsmodel.analysis.model import CheckedModel
from vsmodel.analysis.naming import Naming, Settled
from vsmodel.analysis.nesting import Flattening
from vsmodel.analysis.roles import prove_role
from vsmodel.analysis.seeds import shared_seed_warnings
from vsmodel.analysis.signs import close_poles
from vsmodel.analysis.suspicions import leak_warnings, own_statistics_warnings
from vsmodel.analysis.terms import AtomPart, split_terms
from vsmodel.arrays import show_shape
from vsmodel.errors import Diagnostic, ModelError, Source, Span, fault, located, place
from vsmodel.io import Dataset
from vsmodel.limits import MAX_UNKNOWNS
from vsmodel.operators.algebra import Scale
from vsmodel.syntax import tree

ROLES = ("convex", "weakly convex", "smooth")
DECLARATIONS = ("data", "param", "var", "let", "penalty", *ROLES)
MOST_DIAGNOSTICS = 20


@dataclass
class Memo:
    # For each statement: what its constant was computed from, the constant, and its warnings.
    constants: dict[tree.Statement, tuple[tuple[object, ...], Constant, list[str]]] = field(
        default_factory=dict
    )
    names: Settled = field(default_factory=dict)


def check(
    source: Source,
    statements: Sequence[tree.Statement],
    data: Mapping[str, Any],
    params: Mapping[str, Any],
    files: Files,
    memo: Memo,
    literal: bool = False,
) -> CheckedModel:
    """`memo` carries constants between calls, so that only what a change affects is recomputed.

    With `literal`, a smooth term stays one even if the bounds admit a point where it has no gradient.
    """
    while True:
        with np.errstate(all="ignore"), notes.collected() as found:
            checker = _Checker(source, statements, {"data": data, "param": params}, files, memo, found)
            checker.run(literal)
        if not (checker.naming.has_names and checker.naming.settle(checker.fitted_names())):
            return checker.outcome()


class _Checker:
    def __init__(
        self,
        source: Source,
        statements: Sequence[tree.Statement],
        supplied: dict[str, Mapping[str, Any]],
        files: Files,
        memo: Memo,
        warnings: list[str],
    ) -> None:
        self.source, self.statements, self.supplied, self.memo = source, statements, supplied, memo
        self.names: dict[str, Node | None] = {}
        self.declared: dict[str, tree.Statement] = {}
        self.evaluate = Evaluator(self.names, files)
        self.evaluate.later = {s.name.name: s for s in reversed(statements) if s.name and s.kind != "penalty"}
        self.model = CheckedModel(self.evaluate, frozenset([*supplied["data"], *supplied["param"]]))
        self.constraints: list[AtomPart] = []
        self.convex_bounds: list[ConvexBound] = []
        self.diagnostics: list[Diagnostic] = []
        self.warnings = warnings
        given = (value for values in supplied.values() for value in values.values())
        has_names = "load" in source.text or any(isinstance(d, Dataset) and d.axes for d in given)
        self.naming = Naming(memo.names, has_names)

    def run(self, literal: bool) -> None:
        self._attempt(partial(declarations.check_supplied_names, self.statements, self.supplied), None)
        # Declarations go first, so the other statements may stand anywhere.
        for statement in sorted(
            self.statements, key=lambda s: (s.kind not in DECLARATIONS, s.kind != "report")
        ):
            handler = self._role if statement.kind in ROLES else getattr(self, f"_{statement.kind}")
            if not self._attempt(partial(self._statement, handler, statement), statement.span):
                self._poison(statement)
            if self.naming.has_names:
                self.naming.close_statement(statement.name.name if statement.name else " " + statement.kind)
            if len(self.diagnostics) >= MOST_DIAGNOSTICS:
                break
        self._split(literal)
        self._attempt(self._finish, None)

    def fitted_names(self) -> set[str]:
        """The objective, and the names that it uses, itself or through other statements."""
        reached = {" objective"}
        for name, statement in reversed(self.declared.items()):
            if name in reached and statement.value is not None:
                reached |= tree.names_in(statement.value)
        return reached

    def outcome(self) -> CheckedModel:
        if self.diagnostics:
            unique: dict[object, Diagnostic] = {}
            for found in sorted(self.diagnostics, key=lambda d: (d.line or 0, d.column or 0)):
                unique.setdefault(found.message if found.in_value else found, found)
            raise ModelError(list(unique.values())[:MOST_DIAGNOSTICS])
        self.model.warnings += dict.fromkeys(self.warnings)
        if self.model.reports and self.source.text.count("standardize") > 1:
            self.model.warnings += own_statistics_warnings(self.declared, self.fitted_names())
        if self.naming.has_names:
            for name in (*(variable.name for variable in self.model.variables), *self.model.reports):
                node = self.names[name]
                if node and node.axes and node.axes[0] and node.axes[0].names:
                    self.model.labels[name] = node.axes[0].names
        if "rand" in self.source.text:
            self.model.warnings += shared_seed_warnings(
                s for s in self.statements if not (s.name and s.name.name in self.supplied.get(s.kind, ()))
            )
        return self.model

    def _attempt(self, action: Callable[[], None], span: Span | None) -> bool:
        try:
            action()
        except ModelError as error:
            self.diagnostics += place(error, span).diagnostics
            return False
        return True

    def _poison(self, statement: tree.Statement) -> None:
        """Whatever uses a failed declaration fails silently: one mistake, one message."""
        if statement.name and statement.kind == "penalty":
            self.evaluate.penalties.setdefault(statement.name.name, None)
        elif statement.name:
            for expr in (statement.name, *(statement.items if statement.kind == "data" else ())):
                if isinstance(expr, tree.Name):
                    self.names.setdefault(expr.name, None)

    def _statement(self, handler: Callable[..., None], statement: tree.Statement) -> None:
        if statement.kind != "subject_to":
            key = statement.name.name if statement.name else " " + statement.kind
            first = self.declared.setdefault(key, statement)
            if first is not statement or key in self.names:
                raise self._repeated(statement, first)
        handler(statement, *([statement.name.name] if statement.name else []))

    def _repeated(self, statement: tree.Statement, first: tree.Statement) -> ModelError:
        if statement.name is None:
            keyword = statement.kind.replace("_", " ")
            what = "`minimize` or `maximize`" if statement.kind == "objective" else f"`{keyword}`"
            return fault(f"a model has only one {what}; the first is on line {first.span.line}")
        earlier = self.names.get(statement.name.name) if first is statement else first
        line = f" on line {earlier.span.line}" if earlier and earlier.span else ""
        return fault(
            f"`{statement.name.name}` is already declared{line}", "choose another name", statement.name.span
        )

    def _constant(self, statement: tree.Statement, name: str) -> Constant:
        supplied = self.supplied[statement.kind]
        if name in supplied:
            sources: tuple[object, ...] = (supplied[name],)
        elif statement.value is not None:
            sources = self._sources(statement.value)
        else:
            way = (
                f"--data {name}=FILE, or data="
                if statement.kind == "data"
                else f"--set {name}=VALUE, or params="
            )
            hint = f'supply it with {way}{{"{name}": ...}} in Python, or write `= ...` after it'
            raise fault(f"`{statement.kind} {name}` has no value", hint)
        compute = (
            partial(constant_from, name, supplied[name])
            if name in supplied
            else partial(self._computed, statement, name)
        )
        constant = self._remembered(statement, sources, compute)
        assert isinstance(constant, Constant)
        return constant

    def _sources(self, expr: tree.Expr) -> tuple[object, ...]:
        return tuple(self.names.get(n) or self.evaluate.penalties.get(n) for n in sorted(tree.names_in(expr)))

    def _remembered(
        self, statement: tree.Statement, sources: tuple[object, ...], compute: Callable[[], Node]
    ) -> Node:
        before, constant, warnings = self.memo.constants.get(statement, ((), None, []))
        if constant is not None and list(map(id, before)) == list(map(id, sources)):
            self.warnings += warnings
            return constant
        count, node = len(self.warnings), compute()
        if isinstance(node, Constant):
            self.memo.constants[statement] = sources, node, self.warnings[count:]
        return node

    def _computed(self, statement: tree.Statement, name: str) -> Constant:
        assert statement.value is not None
        node = self.evaluate(statement.value)
        if not isinstance(node, Constant):
            raise fault(
                f"`{statement.kind} {name}` depends on an unknown", "name such an expression with `let`"
            )
        return node

    def _bind(self, name: str, node: Node, span: Span) -> None:
        if self.names.get(node.name) is not node:
            node.name = name
            node.span = node.span or span
            if isinstance(node, Complex):
                node.pair.name = node.pair.name or name
        self.names[name] = node

    def _data(self, statement: tree.Statement, name: str) -> None:
        data = self._constant(statement, name)
        if statement.items:
            data = declarations.fit_dimensions(
                name, data, statement.items, self.evaluate, self.names, self.naming
            )
            self.model.dimensions[name] = tuple(
                d.name if isinstance(d, tree.Name) else None for d in statement.items
            )
        self._bind(name, data, statement.span)
        self.model.data[name] = data

    def _param(self, statement: tree.Statement, name: str) -> None:
        value = self._constant(statement, name)
        if not value.shape:
            value.name = value.name or name
            value.require_finite(allow_infinity=True)
        self._bind(name, value, statement.span)
        self.model.params[name] = value

    def _var(self, statement: tree.Statement, name: str) -> None:
        variable, unknown = declarations.new_unknown(
            statement, name, len(self.model.variables), self.evaluate, self.naming
        )
        self.model.unknowns += variable.size
        if self.model.unknowns > MAX_UNKNOWNS:
            raise fault(
                f"the model is too large: {self.model.unknowns:,} unknowns; the limit is {MAX_UNKNOWNS:,}"
            )
        self.model.variables.append(variable)
        self.names[name] = unknown
        if statement.value is not None:
            with located(statement.value.span):
                self.model.starts[name] = declarations.start_value(unknown, self.evaluate(statement.value))

    def _let(self, statement: tree.Statement, name: str) -> None:
        assert statement.value is not None
        node = self._remembered(
            statement, self._sources(statement.value), partial(self.evaluate, statement.value)
        )
        self._bind(name, node, statement.span)
        self.model.definitions[name] = statement.value

    def _role(self, statement: tree.Statement, name: str) -> None:
        assert statement.value is not None
        node = self._scalar(statement.value, f"a `{statement.kind}` term")
        if node.variables:
            is_smooth = statement.kind == "smooth"
            prove_role(statement.kind, node if is_smooth else Flattening(self.model, ()).objective(node))
            node = Linear(Scale(1.0, ()), node, statement.kind)
        self._bind(name, node, statement.value.span)
        self.model.definitions[name] = statement.value

    def _scalar(self, expr: tree.Expr, what: str) -> Node:
        node = self.evaluate(expr)
        if node.size != 1:
            message = f"{what} must be a scalar, but `{expr.span.text}` has {show_shape(node.shape)}"
            raise fault(message, "sum it: `sum(z)`, `sum_squares(z)` or `norm1(z)`", expr.span)
        if node.is_complex:
            raise place(not_real(node, f"{what} must be real"), expr.span)
        if isinstance(node, Constant):
            node.require_finite()
        return node

    def _penalty(self, statement: tree.Statement, name: str) -> None:
        from vsmodel.analysis.user_penalty import define_penalty

        self.evaluate.penalties[name] = define_penalty(statement, self.evaluate)

    def _report(self, statement: tree.Statement, name: str) -> None:
        with folding.lenient():
            self._let(statement, name)
        self.model.reports.append(name)

    def _objective(self, statement: tree.Statement) -> None:
        assert statement.value is not None
        objective = self._scalar(statement.value, "the objective")
        if statement.maximizes:
            objective = arithmetic.negate(objective)
            objective.place(statement.value.span)
        self.model.objective, self.model.maximizes = objective, statement.maximizes
        self.model.written_objective = statement.value

    def _subject_to(self, statement: tree.Statement) -> None:
        for parts in self.evaluate.each(statement.items, partial(constraint_parts, evaluate=self.evaluate)):
            self.constraints += [part for part in parts if isinstance(part, AtomPart)]
            self.convex_bounds += [part for part in parts if isinstance(part, ConvexBound)]

    def _split(self, literal: bool) -> None:
        """Into terms, once the bounds on the unknowns are known."""
        model, flattening = self.model, Flattening(self.model, self.constraints)

        def split_objective(objective: Node) -> None:
            try:
                model.terms = split_terms(objective, model.maximizes)
                edges = (flattening.has_edge(part.node) for part in model.terms.smooth if not part.role)
                model.has_edges = any(edges)
                is_plain = literal or not model.has_edges
            except ModelError:
                is_plain = False
            if not is_plain:
                model.objective = flattening.objective(objective)
                model.terms = split_terms(model.objective, model.maximizes)

        if model.objective:
            self._attempt(partial(split_objective, model.objective), self.declared[" objective"].span)
        for excess, span in self.convex_bounds:
            self._attempt(partial(flattening.constrain, excess, span), span)
        close_poles(model.terms.smooth, self.constraints)
        self.constraints += flattening.constraints
        model.bounds = flattening.unknowns

    def _stop_when(self, statement: tree.Statement) -> None:
        assert statement.value is not None
        condition = tree.unbracketed(statement.value)
        logical = isinstance(condition, tree.Operation) and condition.symbol in ("and", "or", "not")
        if not (logical or isinstance(condition, tree.Comparison | tree.Name)):
            raise fault("`stop when` needs a condition", "for example: stop when norm2(x - prev(x)) < 1e-6")
        self.evaluate.previous = self._previous
        try:
            with folding.lenient():
                self._scalar(condition, "the condition")
        finally:
            self.evaluate.previous = None
        self.model.stop_when = condition

    def _previous(self, expr: tree.Expr) -> Node:
        if "prev" in tree.names_in(expr) and "prev" not in self.names:
            raise fault("`prev` reaches back one iteration only, so it cannot be nested")
        return self.evaluate(expr)

    def _solve_with(self, statement: tree.Statement) -> None:
        self.model.method = declarations.method_choice(statement.value, self.evaluate)

    def _finish(self) -> None:
        objective = self.model.objective
        if not any(statement.kind == "objective" for statement in self.statements):
            last = self.statements[-1].span if self.statements else Span(self.source, 0, 0)
            raise fault(
                "the model has no `minimize` or `maximize` statement",
                "add one: minimize sum_squares(A @ x - b)",
                last,
            )
        if objective is None or self.diagnostics:
            return
        self.model.terms.atoms += self.constraints
        roots = [objective, *(part.argument for part in self.constraints)]
        used = frozenset().union(*(root.variables for root in roots))
        if not used:
            raise fault(
                "the objective depends on no unknown",
                "declare one with `var`",
                self.declared[" objective"].span,
            )
        self.warnings += leak_warnings(self.model.data, self.declared, self.evaluate, objective)
        roles = set()
        if any(statement.kind in ROLES for statement in self.statements):
            roles = {n.name for root in roots for n in root.walk() if isinstance(n, Linear) and n.role}
        for name, statement in self.declared.items():
            node = self.names.get(name)
            idle = (
                used.isdisjoint(node.variables)
                if node and statement.kind == "var"
                else statement.kind in ROLES and name not in roles
            )
            if idle and node is not None and node.variables:
                self.model.warnings.append(
                    f"`{name}` (line {statement.span.line}) is not part of the objective or a constraint"
                )
