"""The checked graph in matrix notation: each node's value, and its derivative by the chain rule."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from vsmodel.analysis.arithmetic import squared_operand
from vsmodel.analysis.fusion import Fused, is_entrywise
from vsmodel.analysis.graph import (
    Add,
    Constant,
    Convolved,
    Divergence,
    Extreme,
    Linear,
    LogDet,
    Node,
    Norms,
    Opaque,
    Penalty,
    Product,
    SortedSum,
    StackedProduct,
    Variable,
)
from vsmodel.analysis.model import CheckedModel
from vsmodel.analysis.pairs import holds_pair
from vsmodel.analysis.terms import joins_terms
from vsmodel.arrays import is_number
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.scalar.entropy import ENTROPY
from vsmodel.atoms.scalar.zero import ZERO
from vsmodel.explain import expressions as ex
from vsmodel.explain.expressions import Expr
from vsmodel.explain.labels import Labels
from vsmodel.explain.maps import convolved, stack_product
from vsmodel.explain.pairs import later_axes, shown_shape, shown_value, through
from vsmodel.operators.filtering import IMAGE

# Functions that only the compiler has, in the words of the language.
SPELT_OUT: dict[str, Callable[..., Expr]] = {
    "Add": ex.add,
    "Mul": ex.product,
    "Pow": ex.power,
    "clip": lambda t, d: ex.call("min", ex.call("max", t, ex.product(ex.MINUS_ONE, d)), d),
    "abs_power": lambda t, p: ex.power(ex.call("abs", t), p),
    "signed_power": lambda t, p: ex.product(ex.call("sign", t), ex.power(ex.call("abs", t), p)),
    "positive_power": lambda t, p: ex.power(ex.call("max", t, ex.ZERO), p),
    "norm1": lambda t: ex.call("abs", t),
    "lhalf": lambda t: ex.call("sqrt", ex.call("abs", t)),
    "capped_l1": lambda t, cap: ex.call("min", ex.call("abs", t), cap),
}


class Notation:
    def __init__(self, model: CheckedModel) -> None:
        assert model.objective is not None
        self.model, self.labels = model, Labels(model)
        self._order = [node for node in model.objective.walk() if node.variables]
        self._values: dict[Node, Expr] = {}

    def value(self, root: Node) -> Expr:
        """A `let` appears by its name."""
        pending = [root]
        while pending:
            node = pending[-1]
            missing = [] if node.name else [o for o in node.operands if o.variables and o not in self._values]
            pending += missing
            if not missing and pending.pop() not in self._values:
                named = node.name and node.variables
                self._values[node] = (
                    ex.make("name", node.name, (), shown_shape(node)) if named else self.written_out(node)
                )
        return self._values[root]

    def written_out(self, node: Node) -> Expr:
        if isinstance(node, Constant):
            return self.labels.constant(shown_value(node) if node.is_pair else node.value, node.label)
        if isinstance(node, Variable):
            return self.value(node)
        if isinstance(node, Add):
            return ex.add(*map(self.value, node.operands))
        if isinstance(node, Penalty) and node.spelt:
            return self.written_out(node.spelt)
        if isinstance(node, Opaque | Divergence):
            return self.labels.as_written(node.span)
        inner = self.value(node.operands[0])
        if isinstance(node, Linear):
            return through(node, inner, self.labels)
        if isinstance(node, Product):
            return ex.matmul(*map(self._in_full, node.operands))
        if isinstance(node, StackedProduct):
            return stack_product("...ij,...jk", *map(self._in_full, node.operands), shape=node.shape)
        if isinstance(node, Convolved):
            return convolved(
                node.filtering, IMAGE, self._in_full(node.operands[0]), self._in_full(node.operands[1])
            )
        if isinstance(node, LogDet):
            return ex.call("log_det", inner, shape=())
        if isinstance(node, SortedSum):
            return self.labels.as_written(node.span)
        if isinstance(node, Penalty):
            # An even penalty takes the modulus by itself.
            inner = (
                inner.operands[0]
                if inner.kind == "call" and inner.head == "abs" and node.atom.even
                else inner
            )
            if node.atom is ENTROPY:
                return ex.add(ex.product(inner, ex.call("log", inner)), ex.product(ex.MINUS_ONE, inner))
            if node.atom is ZERO:
                return ex.call("domain", inner)
            if node.atom is not ATOMS.get(node.atom.name):
                # A user's atom keeps derived numbers among its params, so the call is quoted instead.
                return ex.make("entries", node.atom.name, self.labels.call_operands(node), node.shape)
            if node.atom.name == "pinball" and is_number(node.params[0], 1):
                return ex.call("max", inner, ex.ZERO)
            spelt = SPELT_OUT.get(node.atom.name)
            parts = [inner, *self._parameters(node)]
            return spelt(*parts) if spelt else ex.make("entries", node.atom.name, parts, node.shape)
        if squared_operand(node) and holds_pair(node):
            return ex.power(ex.call("abs", inner), ex.number(2))
        if is_entrywise(node):
            fused, symbols = self._formula(node)
            return _from_sympy(fused.derived.expression, symbols)
        if isinstance(node, Extreme):
            return ex.call("norminf" if node.absolute else "max", inner, shape=())
        if not isinstance(node, Norms):
            return ex.call("svals", inner, shape=node.shape)
        if node.groups.axes is None:
            groups = ex.make("text", " ".join((self.labels.arguments(node) or ["labels"])[-1].split()))
            return ex.call("norms", inner, groups=groups, shape=node.shape)
        axes = later_axes(node.groups.axes) if holds_pair(node.operands[0]) else node.groups.axes
        if not axes:
            return ex.call("abs", inner, shape=node.shape)
        if not node.shape:
            return ex.call("norm2", inner, shape=())
        return ex.call("norms", inner, axis=ex.integers(axes), shape=node.shape)

    def gradient(self, wanted: Callable[[Node, str], bool]) -> dict[str, Expr]:
        """By unknown, for the objective's terms that `wanted` accepts, given each term's node and role.

        Each node is visited once, however many paths lead to it.
        """
        # What reaches a node, by the role on the way there; under None once inside a term.
        arrived: dict[Node, dict[str | None, list[Expr]]] = defaultdict(lambda: defaultdict(list))
        arrived[self._order[-1]][""].append(ex.ONE)
        gradient = {}
        for node in reversed(self._order):
            shares = arrived.pop(node, {})
            if not joins_terms(node):
                kept = [role for role in shares if role is None or wanted(node, role)]
                shares = {None: [part for role in kept for part in shares[role]]} if kept else {}
            for role, parts in shares.items():
                seed = ex.add(*parts)
                if isinstance(node, Variable):
                    gradient[node.name] = ex.product(seed, shape=shown_shape(node))
                    continue
                onward = role if role is None else (node.role if isinstance(node, Linear) else "") or role
                for operand, share in self._pull(node, seed):
                    arrived[operand][onward].append(share)
        return {
            v.name: gradient[v.name]
            for v in (*self.model.variables, *self.model.bounds)
            if v.name in gradient
        }

    def _pull(self, node: Node, seed: Expr) -> list[tuple[Node, Expr]]:
        if isinstance(node, Add):
            return [(operand, seed) for operand in node.operands if operand.variables]
        if isinstance(node, Linear):
            inner = node.operands[0]
            return [(inner, through(node, seed, self.labels, True, lambda: self._in_full(inner)))]
        if isinstance(node, Product):
            left, right = node.operands
            seed = ex.product(seed, shape=node.shape)
            return [
                (left, ex.matmul(seed, ex.transpose(self._in_full(right)))),
                (right, ex.matmul(ex.transpose(self._in_full(left)), seed)),
            ]
        if isinstance(node, StackedProduct):
            (left, right), seed = node.operands, ex.product(seed, shape=node.shape)
            return [
                (left, stack_product("...ij,...kj", seed, self._in_full(right), shape=left.shape)),
                (right, stack_product("...ji,...jk", self._in_full(left), seed, shape=right.shape)),
            ]
        if isinstance(node, Convolved):
            seed, others = ex.product(seed, shape=node.shape), list(map(self._in_full, node.operands[::-1]))
            pairs = enumerate(node.operands)
            return [(own, convolved(node.filtering, k, seed, others[k], adjoint=True)) for k, own in pairs]
        if isinstance(node, LogDet):
            matrix = self._in_full(node.operands[0])
            symmetric = ex.product(ex.number(0.5), ex.add(matrix, ex.transpose(matrix)))
            return [(node.operands[0], ex.product(seed, ex.call("inv", symmetric)))]
        if holds_pair(node) and not squared_operand(node):
            pair, factor = node.operands
            slopes_of_product = (pair, self.value(factor)), (factor, ex.call("conj", self.value(pair)))
            return [(inner, ex.product(seed, slope)) for inner, slope in slopes_of_product]
        fused, symbols = self._formula(node)
        slopes = (_from_sympy(partial, symbols) for partial in fused.derived.gradient)
        return [(inner, ex.product(seed, slope)) for inner, slope in zip(fused.inputs, slopes, strict=True)]

    def _in_full(self, node: Node) -> Expr:
        return ex.product(self.value(node), shape=shown_shape(node))

    def _parameters(self, node: Penalty) -> list[Expr]:
        texts = self.labels.arguments(node)[1:]
        return [self.labels.constant(value, *texts[k:], *texts[:k]) for k, value in enumerate(node.params)]

    def _formula(self, node: Node) -> tuple[Fused, dict[Any, Expr]]:
        """The node's own operation for SymPy, and what each symbol stands for."""
        fused = Fused(node, most_operations=1)
        texts = self.labels.arguments(node)[1:] if isinstance(node, Penalty) else []
        constants = (
            self.labels.constant(v, k, *texts) for v, k in zip(fused.constants, fused.labels, strict=True)
        )
        symbols = [*fused.derived.inputs, *fused.derived.constants]
        return fused, dict(zip(symbols, [*map(self.value, fused.inputs), *constants], strict=True))


def _from_sympy(formula: Any, symbols: dict[Any, Expr]) -> Expr:
    if formula in symbols:
        return symbols[formula]
    if not formula.args:
        return ex.number(Fraction(formula.p, formula.q) if formula.is_Rational else float(formula))
    name, parts = formula.func.__name__, [_from_sympy(part, symbols) for part in formula.args]
    return SPELT_OUT[name](*parts) if name in SPELT_OUT else ex.call(name, *parts)
