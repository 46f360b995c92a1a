"""Proves that an expression is convex, term by term, and makes the set where it is at most zero."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from vsmodel.analysis import arithmetic, matrices
from vsmodel.analysis.affine import affine_of
from vsmodel.analysis.fusion import log_sum_exp_parts
from vsmodel.analysis.graph import Add, Constant, Entrywise, Linear, LogDet, Node, Penalty
from vsmodel.analysis.quadratics import as_squares, is_product
from vsmodel.analysis.signs import Signs
from vsmodel.analysis.terms import atom_of, is_atom, pull_back
from vsmodel.arrays import Array, Numbers, flat, highest, is_present, lowest, spread, varies
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.lifts import Grouped, Groups
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.scalar.barrier import BARRIER
from vsmodel.atoms.scalar.curves import EXPONENTIAL, POWER, SOFTPLUS
from vsmodel.atoms.separable import Separable, box
from vsmodel.atoms.sets.divergence import RelativeEntropy
from vsmodel.atoms.sets.epigraph import Epigraph, PairPiece, Piece, RowPiece
from vsmodel.atoms.sets.semidefinite import NegativeLogDet
from vsmodel.errors import ModelError, fault
from vsmodel.operators.algebra import Adjoint
from vsmodel.operators.selection import Index, Total

HINT = (
    "the smaller side must be a sum of convex functions, each of an affine expression or rising with a "
    "convex one, and the larger side affine or concave; anything else can go into the objective as a penalty"
)
# Each is convex with a positive weight. The sign is that of the weight in the model.
CURVES = {
    "exp": (1, Separable(EXPONENTIAL)),
    "softplus": (1, Separable(SOFTPLUS)),
    "log": (-1, Separable(BARRIER, lower=0.0)),
    "log1p": (-1, Separable(BARRIER, shift=1.0, lower=-1.0)),
}


def not_convex(node: Node, reason: str) -> ModelError:
    subject = f"`{node.label}`" if node.label else "a term"
    return fault(f"this constraint is not proved convex: {subject} {reason}", HINT)


def nonpositive_set(excess: Node, signs: Signs) -> tuple[Proximable, Node]:
    """The set excess <= 0, entry by entry, and its affine argument."""
    terms = _Terms(excess.size, signs)
    rest = terms.peel(excess, 1.0, np.arange(excess.size).reshape(excess.shape))
    if terms.products:
        if (found := as_squares(terms.products)) is None:
            raise not_convex(terms.products[0][0], "is a quadratic form that is not positive semidefinite")
        terms.add(Separable(ATOMS["sum_squares"]), found[0], excess, np.zeros((), np.intp))
        rest = arithmetic.add([rest, found[1]])
    if terms.log_sums:
        return _log_sum_bound(terms, rest)
    if not terms.pieces:
        return box(-math.inf, 0.0), arithmetic.fitted(rest, excess.shape)
    arguments, gain = terms.arguments, 0.0
    limit = -flat(rest.array if isinstance(rest, Constant) else affine_of(rest).offset, excess.shape)
    if rest.variables:
        # With this gain, a move of the bound weighs about as much as a move of the terms' arguments.
        gain = max(piece.function.slope for piece in terms.pieces) or 1.0
        varying = arithmetic.add([rest, Constant(limit.reshape(excess.shape))])
        arguments = [*arguments, arithmetic.scale(-1 / gain, varying)]
    elif excess.size == 1 and limit[0] >= 0 and (root := terms.sum_of_squares()):
        radius = math.sqrt(limit[0])
        return Grouped(box(-radius, radius), Groups(root.shape, (0,))), root
    function = Epigraph(terms.pieces, limit, gain)
    if function.is_empty:
        raise fault("no values meet this constraint", "its bound is below the least that the terms can be")
    return function, end_to_end(arguments)


def end_to_end(nodes: list[Node]) -> Node:
    """One vector of all their entries."""
    if len(nodes) == 1:
        return matrices.reshape(nodes[0], (nodes[0].size,))
    ends = [0, *np.cumsum([node.size for node in nodes]).tolist()]
    places = (Index((slice(a, b),), (ends[-1],), (b - a,), f"{a}:{b}") for a, b in pairwise(ends))
    pairs = zip(places, nodes, strict=True)
    return arithmetic.add([arithmetic.linear(Adjoint(at), end_to_end([node])) for at, node in pairs])


def _log_sum_bound(terms: _Terms, rest: Node) -> tuple[Proximable, Node]:
    """log(sum(exp(z))) <= t is sum(exp(z - t)) <= 1."""
    node, weight, total, z = terms.log_sums[0]
    if len(terms.log_sums) > 1 or terms.pieces or node.shape != rest.shape and rest.shape:
        raise not_convex(node, "can only be bounded alone: give it an unknown of its own as its bound")
    shift = arithmetic.multiply(Constant(1 / weight), arithmetic.add([rest, Constant(np.zeros(node.shape))]))
    powers = arithmetic.entrywise("exp", arithmetic.add([z, arithmetic.linear(Adjoint(total), shift)]))
    return nonpositive_set(arithmetic.add([arithmetic.linear(total, powers), Constant(-1.0)]), terms.signs)


class _Terms:
    """The nonlinear terms of an expression with `count` rows."""

    def __init__(self, count: int, signs: Signs) -> None:
        self.count, self.signs = count, signs
        self.pieces: list[Piece] = []
        self.arguments: list[Node] = []
        self.products: list[tuple[Node, Numbers]] = []
        self.log_sums: list[tuple[Node, Numbers, Total, Node]] = []

    def peel(self, node: Node, weight: Numbers, rows: Array) -> Node:
        """Collects them, and returns the affine rest. `rows` says where each entry of the node counts."""
        if node.affine:
            return node
        if isinstance(node, Add):
            return arithmetic.add([self.peel(operand, weight, rows) for operand in node.operands])
        if not isinstance(node, Linear):
            if is_present(weight):
                self._add_term(node, weight, spread(rows, node.shape).astype(np.intp))
            return Constant(0.0)
        operator, inner = node.operator, node.operands[0]
        if self.count == 1:
            rows = np.zeros((), np.intp)
        elif isinstance(operator, Total):
            rows = operator.adjoint(spread(rows, node.shape))
        elif operator.diagonal is None:
            raise not_convex(inner, "counts in several rows, or is rearranged: do that to its argument")
        rest = self.peel(inner, pull_back(node, weight), rows)
        if isinstance(rest, Constant):
            return Constant(operator.apply(spread(rest.array, inner.shape)))
        return arithmetic.linear(operator, rest)

    def _add_term(self, node: Node, weight: Numbers, rows: Array) -> None:
        total, exponent = log_sum_exp_parts(node) or (None, node)
        if is_atom(node):
            _require_sign(node, weight, 1)
            self.add(*atom_of(node, weight), node, rows)
        elif isinstance(node, LogDet) and node.operands[0].affine:
            _require_sign(node, weight, -1)
            self.add(NegativeLogDet(-lowest(weight), node.operands[0].shape), node.operands[0], node, rows)
        elif self.count == 1 and is_product(node):
            self.products.append((node, weight))
        elif isinstance(total, Total) and exponent.affine and lowest(weight) > 0:
            self.log_sums.append((node, weight, total, exponent))
        else:
            for sign, function, argument in _curves(node, self.signs):
                _require_sign(node, weight, sign)
                self.add(replace(function, weight=sign * weight), argument, node, rows)

    def add(self, function: Proximable, argument: Node, node: Node, rows: Array) -> None:
        if function.rho > 0:
            raise not_convex(node, "is not convex")
        scalar, groups = function.innermost.entrywise, None
        if isinstance(function, Grouped):
            groups = function.groups
        if self.count == 1:
            self.pieces.append(Piece(function, argument.shape))
        elif isinstance(function, RelativeEntropy):
            self.pieces.append(PairPiece(function, argument.shape, rows))
        elif scalar and (groups or function is scalar):
            self.pieces.append(RowPiece(function, argument.shape, scalar, groups, rows))
        else:
            raise not_convex(node, "can only be bounded as a whole")
        self.arguments.append(argument)

    def sum_of_squares(self) -> Node | None:
        """z, if the terms are the sum of z's squares."""
        scalars = [piece.function.entrywise for piece in self.pieces]
        weights = [f.weight for f in scalars if f and f.atom is ATOMS["sum_squares"]]
        if len(weights) < len(scalars):
            return None
        return end_to_end(list(map(arithmetic.scale, map(np.sqrt, weights), self.arguments)))


def _require_sign(node: Node, weight: Numbers, sign: int) -> None:
    if highest(-sign * weight) > 0:
        side = "convex, and is bounded from below" if sign > 0 else "concave, and is bounded from above"
        raise not_convex(node, f"is {side}")


def _curves(node: Node, signs: Signs) -> list[tuple[int, Separable, Node]]:
    """A smooth function of each entry, as a sum of convex atoms, each with its sign and its argument."""
    inner = node.operands[0]
    if not isinstance(node, Entrywise | Penalty):
        raise not_convex(node, "is not among the functions that a constraint can bound")
    if is_product(node):
        raise not_convex(node, "is a product of unknowns, which can be bounded only in one quadratic form")
    if not inner.affine:
        raise not_convex(node, "has an argument that is not affine, and does not move one way with it")
    if isinstance(node, Penalty):
        return [(1, Separable(node.atom, node.params), inner)]
    if node.function in CURVES:
        return [(*CURVES[node.function], inner)]
    exponent = node.operands[-1]
    if node.function.endswith("power") and isinstance(exponent, Constant) and not varies(exponent.array):
        degree = float(exponent.array)
        power = Separable(POWER, (degree,))
        if node.function == "positive_power":
            return [(1, power, inner)]
        if degree == 2:
            return [(1, Separable(ATOMS["sum_squares"]), inner)]
        if node.function == "abs_power" or (degree > 0 and degree % 2 == 0):
            return [(1, power, inner), (1, power, arithmetic.negate(inner))]
        if degree and (not degree.is_integer() or signs.is_nonnegative(inner)):
            return [(-1 if 0 < degree < 1 else 1, replace(power, lower=0.0), inner)]
        raise not_convex(node, f"is convex only where `{inner.label}` is positive, which no bound here says")
    raise not_convex(node, "is not among the functions that a constraint can bound")
