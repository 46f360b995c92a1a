"""Rewrites functions of functions as terms that each have an affine argument.

A formula of one affine expression becomes a penalty. Otherwise, a convex function that rises with a convex
argument gets a new unknown in that argument's place, with a constraint that keeps the unknown above it.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from itertools import count

import numpy as np

from vsmodel.analysis import arithmetic, matrices
from vsmodel.analysis.convex_bounds import end_to_end, nonpositive_set, not_convex
from vsmodel.analysis.functions.information import entr
from vsmodel.analysis.fusion import log_sum_exp_parts
from vsmodel.analysis.graph import (
    Add,
    AxisMaximum,
    Constant,
    Entrywise,
    LargestEigenvalue,
    Linear,
    Node,
    Norms,
    Opaque,
    Penalty,
    Variable,
)
from vsmodel.analysis.model import CheckedModel
from vsmodel.analysis.multiples import as_multiple
from vsmodel.analysis.quadratics import root_of_form
from vsmodel.analysis.signs import Signs, degree_of, sign_of, sign_of_entries
from vsmodel.analysis.terms import AtomPart, atom_of, is_atom, is_smooth, pull_back, require_affine
from vsmodel.arrays import Numbers, Shape, is_number, is_present, lowest
from vsmodel.atoms.lifts import Groups
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.sets.semidefinite import Semidefinite
from vsmodel.errors import ModelError, Span, fault
from vsmodel.operators.algebra import Adjoint
from vsmodel.operators.selection import Broadcast, Total


class Flattening:
    """Gathers the new unknowns and their constraints. `known` are the model's own."""

    def __init__(self, model: CheckedModel, known: Sequence[AtomPart]) -> None:
        self.signs, self.first_index = Signs(known), len(model.variables)
        self.unknowns: list[Variable] = []
        self.constraints: list[AtomPart] = []
        self._names = (name for k in count(1) if (name := f"bound{k}") not in model.evaluator.names)
        self._bounds: dict[tuple[Node, int], Node] = {}

    def objective(self, node: Node) -> Node:
        """What cannot be rewritten stays, to be refused when the objective is split."""
        return self._flat(node, 1.0, 0)

    def constrain(self, excess: Node, span: Span | None) -> None:
        """To excess <= 0."""
        try:
            found = nonpositive_set(excess, self.signs)
        except ModelError:
            found = nonpositive_set(self._flat(excess, 1.0, excess.size), self.signs)
        self.constraints.append(AtomPart(*found, "", span))

    def _flat(self, node: Node, weight: Numbers, rows: int) -> Node:
        """`rows` are those of the constraint that the node is part of; 0 in the objective."""
        if node.affine or not is_present(weight) or not (rows or self._is_troubled(node, weight)):
            return node
        if isinstance(node, Add):
            operands = self._with_formulas(node, weight)
            operands = self._with_maxima(operands) if sign_of(weight) > 0 else operands
            flat = arithmetic.add([self._flat(operand, weight, rows) for operand in operands])
            return _like(node, flat)
        sign = sign_of(weight)
        if not isinstance(node, Linear):
            return self._term(node, sign, rows) if sign else node
        operator, inner = node.operator, node.operands[0]
        if rows > 1 and operator.diagonal is None and not isinstance(operator, Total):
            # Each entry counts in several rows, so it needs a bound of its own.
            if not (sign := sign * sign_of_entries(operator)):
                raise not_convex(inner, "is mixed with weights of both signs")
            return _like(node, Linear(operator, self._bound(inner, sign)))
        return _like(node, Linear(operator, self._flat(inner, pull_back(node, weight), rows), node.role))

    def _with_formulas(self, node: Add, weight: Numbers) -> list[Node]:
        """Its operands. Those of one argument are joined, since only their sum may be convex."""
        from vsmodel.analysis.user_penalty.inline import Formulas

        operands, sign = list(node.operands), sign_of(weight)
        done: list[Node] = []
        while operands:
            first = next((own for own in operands if self._is_troubled(own, weight)), None)
            if first is None or not sign:
                break
            joined, parts = [first], set(first.walk())
            if formulas := Formulas.of(first):
                joined = [
                    own
                    for own in operands
                    if own.variables
                    and (own in parts or not (is_smooth(own) and formulas.needs_arrays(own)))
                    and formulas.read(own)
                ]
            operands = [own for own in operands if own not in joined]
            if formulas and sum(not own.affine for own in joined) > 1:
                whole = arithmetic.add(joined)
                whole.span = node.span if all(not own.variables for own in operands + done) else first.span
                if penalty := self._penalty(whole, sign):
                    joined = [penalty]
            done += joined
        return done + operands

    def _with_maxima(self, operands: list[Node]) -> list[Node]:
        """Bounds both sides of each max(a, b) whose b is not affine, since a - b need not be convex."""
        for kink in operands[::-1]:
            if not (isinstance(kink, Penalty) and kink.rivals and kink in operands) or kink.rivals[1].affine:
                continue
            second = kink.rivals[1]
            parts = [kink, *(second.operands if isinstance(second, Add) else [second])]
            if all(part in operands for part in parts):
                unknown = self._unknown(kink.shape, kink.span)
                operands = [*operands, unknown]
                for part in parts:
                    operands.remove(part)
                for rival in kink.rivals:
                    self.constrain(arithmetic.subtract(rival, unknown), kink.span)
        return operands

    def _penalty(self, node: Node, sign: int, is_last_resort: bool = False) -> Node | None:
        from vsmodel.analysis.user_penalty.inline import Formulas

        if not (formulas := Formulas.of(node)):
            return None
        try:
            penalty = formulas.penalty([node], sign < 0)
        except ModelError as error:
            if not is_last_resort:
                return None
            found = error.diagnostics[0]
            message = found.message.replace("this penalty", f"the formula `{node.label}`", 1)
            raise fault(message, found.hint, node.span) from None
        if not (formulas.base.affine or penalty.atom.even):
            return None
        penalty.span, penalty.spelt = node.span, arithmetic.scale(float(sign), node)
        return _like(node, arithmetic.scale(float(sign), penalty))

    def _term(self, node: Node, sign: int, rows: int) -> Node:
        if isinstance(node, AxisMaximum | LargestEigenvalue):
            return self._least(node) if sign > 0 else node
        if parts := log_sum_exp_parts(node):
            return self._log_sum(node, parts[1], rows) if sign > 0 else node
        if sign > 0 and (quotient := _square_over_line(node)):
            return self._quotient(node, *quotient)
        if sign > 0 and (entropy := self._entropy(node)):
            if node.span:
                entropy.place(node.span)
            return entropy
        if sign > 0 and (legs := _legs(node)):
            stacked = matrices.stack(legs)
            return _like(node, Norms(Groups(stacked.shape, (0,)), stacked))
        if rows and sign > 0 and (length := root_of_form(node)):
            return length
        if not rows and is_smooth(node):
            return node
        if _has_affine_arguments(node) and not isinstance(node, Opaque):
            return node
        if self._is_troubled(node, sign) and (penalty := self._penalty(node, sign)):
            return penalty
        if direction := self.signs.direction(node, sign):
            try:
                return _on(node, self._bound(node.operands[0], direction))
            except ModelError:
                if rows:
                    raise
        return (self._is_troubled(node, sign) and self._penalty(node, sign, True)) or node

    def _unknown(self, shape: Shape, span: Span | None) -> Variable:
        unknown = Variable(next(self._names), self.first_index + len(self.unknowns), shape)
        unknown.span = span
        self.unknowns.append(unknown)
        return unknown

    def _bound(self, node: Node, sign: int) -> Node:
        """An affine expression that is kept above the node, or for a negative sign below it."""
        if node.affine:
            return node
        if isinstance(node, AxisMaximum | LargestEigenvalue) and sign > 0:
            return self._least(node)
        if (node, sign) not in self._bounds:
            unknown = self._bounds[node, sign] = self._unknown(node.shape, node.span)
            for piece in _straight_pieces(node) if sign > 0 else [node]:
                self.constrain(arithmetic.scale(float(sign), arithmetic.subtract(piece, unknown)), node.span)
            if sign < 0 and self.signs.is_nonnegative(node):
                self.constrain(arithmetic.negate(unknown), node.span)
            if self.signs.is_nonnegative(node):
                self.signs.floors.append((unknown, 0.0))
        return self._bounds[node, sign]

    def _least(self, node: AxisMaximum | LargestEigenvalue) -> Node:
        unknown, inner = self._unknown(node.shape, node.span), node.operands[0]
        if isinstance(node, LargestEigenvalue):
            level = arithmetic.multiply(Constant(np.eye(inner.shape[0])), unknown)
            room = arithmetic.subtract(level, require_affine(inner, node))
            self.constraints.append(AtomPart(Semidefinite(inner.shape), room, "", node.span))
            return unknown
        level = Linear(Adjoint(Total(inner.shape, node.along)), unknown)
        is_two_sided = node.absolute and not self.signs.is_nonnegative(inner)
        for side in (inner, arithmetic.negate(inner))[: 1 + is_two_sided]:
            self.constrain(arithmetic.subtract(side, level), node.span)
        return unknown

    def _log_sum(self, node: Node, exponent: Node, rows: int) -> Node:
        assert isinstance(node.operands[0], Linear)
        powers = arithmetic.entrywise("exp", self._bound(exponent, 1))
        flat = arithmetic.entrywise("log", Linear(node.operands[0].operator, powers))
        flat.span = node.span
        if not rows:
            return flat
        # It can be bounded only alone.
        unknown = self._unknown(node.shape, node.span)
        found = nonpositive_set(arithmetic.subtract(flat, unknown), self.signs)
        self.constraints.append(AtomPart(*found, "", node.span))
        return unknown

    def _quotient(self, node: Node, root: Node, divisor: Node) -> Node:
        """A bound t on |z|² / s, which is |(2z, s - t)| <= s + t for a positive s."""
        if not self.signs.is_nonnegative(divisor):
            raise not_convex(node, "has a divisor that no constraint keeps nonnegative")
        divisor = arithmetic.fitted(self._bound(divisor, -1), node.shape)
        unknown = self._unknown(node.shape, node.span)
        legs = [arithmetic.scale(2.0, root), arithmetic.subtract(divisor, unknown)]
        joined = matrices.stack(legs) if node.shape else end_to_end(legs)
        length = Norms(Groups(joined.shape, (0,)), joined)
        self.constrain(arithmetic.subtract(length, arithmetic.add([divisor, unknown])), node.span)
        return unknown

    def has_edge(self, node: Node) -> bool:
        """Whether its bounds admit a point where it has no gradient, and it has a form that needs none."""
        return self._has_apex(node) or self._entropy(node) is not None or bool(_legs(node))

    def _entropy(self, node: Node) -> Node | None:
        """For z * (log(a z) + b), where z is kept nonnegative."""
        is_product = isinstance(node, Entrywise) and node.function == "multiply"
        for z, rest in (node.operands, node.operands[::-1]) if is_product else ():
            parts = rest.operands if isinstance(rest, Add) else (rest,)
            logarithm, *others = sorted(parts, key=lambda part: not part.variables)
            is_logarithm = isinstance(logarithm, Entrywise) and logarithm.function == "log"
            if not (isinstance(z, Variable) and is_logarithm) or any(other.variables for other in others):
                continue
            gain, offset = as_multiple(logarithm.operands[0], z) or (0.0, 0.0)
            if lowest(gain) > 0 and is_number(offset, 0) and self.signs.is_nonnegative(z):
                tilt = arithmetic.add([Constant(np.log(gain)), *others])
                return arithmetic.subtract(arithmetic.multiply(tilt, z), entr(z))
        return None

    def _has_apex(self, node: Node) -> bool:
        """Whether it is |z|² / s where s may come down to zero, which misleads any test of a smooth term."""
        divisor = (_square_over_line(node) or (node, None))[1]
        if divisor is None or not divisor.affine or not self.signs.is_nonnegative(divisor):
            return False
        return not self.signs.is_nonnegative(arithmetic.add([divisor, Constant(-np.finfo(float).tiny)]))

    def _is_troubled(self, node: Node, weight: Numbers) -> bool:
        """Whether the objective could not hold it as it is."""
        if node.affine or (is_smooth(node) and not any(map(self.has_edge, node.walk()))):
            return False
        if isinstance(node, Add):
            return any(self._is_troubled(operand, weight) for operand in node.operands)
        if isinstance(node, Linear):
            return self._is_troubled(node.operands[0], pull_back(node, weight))
        return not (is_atom(node) and sign_of(weight) > 0 and _has_affine_arguments(node))


def _square_over_line(node: Node) -> tuple[Node, Node] | None:
    """z and s, if the node is z² / s entry by entry, or sum(z²) / s."""
    is_product = isinstance(node, Entrywise) and node.function == "multiply"
    for squares, inverse in (node.operands, node.operands[::-1]) if is_product else ():
        if isinstance(inverse, Linear) and isinstance(inverse.operator, Broadcast):
            inverse = inverse.operands[0]
        weight: Numbers = 1.0
        while degree_of(inverse) == -1 and isinstance(squares, Linear):
            if squares.operator.diagonal is None and (node.shape or not isinstance(squares.operator, Total)):
                break
            weight, squares = pull_back(squares, weight), squares.operands[0]
        root = arithmetic.squared_operand(squares)
        if root and root.affine and degree_of(inverse) == -1 and sign_of(weight) > 0:
            return arithmetic.scale(np.sqrt(weight), root), inverse.operands[0]
    return None


def _legs(node: Node) -> list[Node]:
    """a, sqrt(w) b and so on, if the node is sqrt(a² + w b² + ...) of affine arrays, which is a norm."""
    if degree_of(node) != 0.5 or not node.shape or not isinstance(node.operands[0], Add):
        return []
    legs = []
    for square in node.operands[0].operands:
        weight: Numbers = 1.0
        while isinstance(square, Linear) and square.operator.diagonal is not None:
            weight, square = weight * square.operator.diagonal, square.operands[0]
        root = arithmetic.squared_operand(square)
        if not (root and root.affine and root.shape == node.shape and lowest(weight) >= 0):
            return []
        legs.append(root if is_number(weight, 1) else arithmetic.scale(np.sqrt(weight), root))
    return legs


def _straight_pieces(node: Node) -> list[Node]:
    """Expressions whose maximum is the node: affine ones for `abs(z)` and `max(z, 0)`, else itself."""
    inner = node.operands[0]
    if isinstance(node, Penalty) and inner.affine:
        if node.atom is ATOMS["norm1"]:
            return [inner, arithmetic.negate(inner)]
        if node.atom is ATOMS["pinball"] and is_number(node.params[0], 1):
            return [inner, Constant(0.0)]
    return [node]


def _like(old: Node, new: Node) -> Node:
    new.span = new.span or old.span
    if isinstance(old, Linear) and old.role:
        new.name = old.name
    return new


def _on(node: Node, argument: Node) -> Node:
    """The same function of another argument."""
    new = copy.copy(node)
    Node.__init__(new, node.shape, [argument, *node.operands[1:]])
    new.name = ""
    return new


def _has_affine_arguments(node: Node) -> bool:
    if not is_atom(node):
        return all(operand.affine for operand in node.operands)
    try:
        atom_of(node, 1.0)
    except ModelError:
        return False
    return True
