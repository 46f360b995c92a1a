"""Rewrites what reads only part of a matrix product, or compares it with data, so that it is never
formed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vsmodel.analysis import arithmetic, matrices
from vsmodel.analysis.graph import Add, Constant, Entrywise, Linear, Node, Penalty, Product
from vsmodel.analysis.terms import SmoothPart
from vsmodel.arrays import (
    Array,
    DenseOrSparse,
    Numbers,
    Sparse,
    add_up,
    collapse,
    is_sparse,
    lowest,
    spread,
    varies,
)
from vsmodel.lowering.squares import as_square, unweighted
from vsmodel.operators.algebra import Adjoint, Scale
from vsmodel.operators.data_rows import DataRows
from vsmodel.operators.sampling import Entries, Mask
from vsmodel.operators.selection import Broadcast, Index, Total, Transpose
from vsmodel.operators.sparse_rows import SparseRows
from vsmodel.problem.costs import AFFORDABLE

# Data with a larger share of nonzero entries is quicker in dense products.
DENSEST = 0.25


class Sampled(Node):
    """Some entries of the product of its operands."""

    def __init__(self, left: Node, right: Node, entries: Entries) -> None:
        super().__init__((entries.size,), [left, right])
        self.entries = entries


class Misfit(Node):
    """The sum of the squared differences between the product of its operands and a constant matrix."""

    def __init__(self, left: Node, right: Node, target: DenseOrSparse) -> None:
        super().__init__((), [left, right])
        self.target = SparseRows(target) if is_sparse(target) else DataRows(target)


def without_large_product(part: SmoothPart) -> SmoothPart:
    """The term over the entries at which it is not zero, or as a misfit, or else as it is."""
    node = part.node
    if not node.holds_large_product:
        return part
    patterns = [p for p in (_support(node), _pattern(part.weight, node)) if p is not None and p.nnz]
    if patterns and _is_thin(pattern := min(patterns, key=lambda p: p.nnz)):
        rows, columns = pattern.tocoo().coords
        sampler = _Sampler(Entries(rows, columns, node.shape))
        gain, sampled = unweighted(sampler.node(node))
        new = as_square(SmoothPart(sampled, gain * sampler.values(part.weight), part.role))
    else:
        new = _as_misfit(part) or part
    new.node.span = node.span
    return new


def sampled_form(node: Node) -> Node | None:
    """For `(U @ V.T)[i, j]` and `sum(U[i] * V[j], 1)`, and for entrywise expressions indexed so."""
    if not isinstance(node, Linear) or node.affine:
        return None
    operator, inner = node.operator, node.operands[0]
    if isinstance(operator, Total) and isinstance(inner, Entrywise) and inner.function == "multiply":
        sides = [_gathered(operand, operator.axes) for operand in inner.operands]
        if not (sides[0] and sides[1]):
            return None
        (left, rows), (right, columns) = sides[0], sides[1]
        entries = Entries(rows, columns, (left.shape[0], right.shape[0]))
        return Sampled(left, _transposed(right), entries)
    if not (isinstance(operator, Index) and _reaches_product(inner)):
        return None
    key = operator.key
    if len(key) == 1 and varies(key[0]) and key[0].dtype == bool and key[0].ndim == 2:
        key = np.nonzero(key[0])
    if len(key) != 2 or not all(varies(part) and part.dtype != bool for part in key):
        return None
    rows, columns = (_from_start(spread(k, node.shape), n) for k, n in zip(key, inner.shape, strict=True))
    return matrices.reshape(_Sampler(Entries(rows, columns, inner.shape)).node(inner), node.shape)


def _from_start(index: Array, length: int) -> Array:
    return np.ravel(index % length if index.min() < 0 else index)


def _transposed(node: Node) -> Node:
    is_flipped = isinstance(node, Linear) and isinstance(node.operator, Transpose)
    return node.operands[0] if is_flipped else Linear(Transpose(node.shape), node)


def _gathered(node: Node, summed: tuple[int, ...]) -> tuple[Node, Array] | None:
    """The matrix and the rows of it that the node holds, its summed axis being that of the columns."""
    if not isinstance(node, Linear) or len(node.shape) != 2 or len(summed) != 1:
        return None
    operator, inner, axis = node.operator, node.operands[0], 1 - summed[0]
    if isinstance(operator, Transpose):
        return _gathered(inner, (axis,))
    if not isinstance(operator, Index) or len(inner.shape) != 2:
        return None
    key = (*operator.key, slice(None))[:2]
    index, whole = key[axis], key[1 - axis]
    if not (varies(index) and index.dtype != bool and isinstance(whole, slice) and whole == slice(None)):
        return None
    return _transposed(inner) if axis else inner, _from_start(index, inner.shape[axis])


def _is_entrywise(node: Node) -> bool:
    """Whether each entry comes from one entry of each operand."""
    if isinstance(node, Linear):
        return node.operator.diagonal is not None or isinstance(node.operator, Mask | Transpose)
    return isinstance(node, Add | Entrywise | Penalty)


def _reaches_product(node: Node) -> bool:
    return isinstance(node, Product) or (_is_entrywise(node) and any(map(_reaches_product, node.operands)))


class _Sampler:
    """Builds the nodes for some entries of matrices."""

    def __init__(self, entries: Entries) -> None:
        self.entries, self.shape = entries, (entries.size,)
        self._built: dict[Node, Node] = {}

    def values(self, values: Numbers | Sparse) -> Numbers:
        if is_sparse(values):
            return collapse(np.ravel(values.tocsr()[self.entries.along]))  # type: ignore[union-attr]
        return collapse(spread(values, self.entries.shape)[self.entries.along]) if varies(values) else values

    def node(self, node: Node) -> Node:
        if node not in self._built:
            self._built[node] = self._build(node)
        return self._built[node]

    def _build(self, node: Node) -> Node:
        match node:
            case Product():
                return Sampled(node.operands[0], node.operands[1], self.entries)
            case Constant():
                return Constant(self.values(node.value), finite=True)
            case Add():
                return Add(self.shape, list(map(self.node, node.operands)))
            case Entrywise():
                return Entrywise(node.function, self.shape, list(map(self.node, node.operands)))
            case Penalty():
                return Penalty(node.atom, self.node(node.operands[0]), list(map(self.values, node.params)))
            case Linear(operator=Transpose()):
                return _Sampler(self.entries.transposed).node(node.operands[0])
            case Linear(operator=Mask(values=factor)) | Linear(operator=Scale(diagonal=factor)):
                return arithmetic.scale(self.values(factor), self.node(node.operands[0]))
            case Linear(operator=Broadcast()):
                return self._picked(node.operands[0])
        return self._picked(node)

    def _picked(self, node: Node) -> Node:
        """For a node that broadcasts to the matrix."""
        if node.size == 1:
            return Linear(Broadcast((), self.shape), matrices.reshape(node, ()))
        pairs = zip(self.entries.along[2 - len(node.shape) :], node.shape, strict=True)
        return Linear(Index(tuple(index if n > 1 else 0 for index, n in pairs), node.shape, self.shape), node)


def _is_thin(pattern: Sparse) -> bool:
    return pattern.nnz <= DENSEST * pattern.shape[0] * pattern.shape[1]


def _pattern(values: Numbers | DenseOrSparse, node: Node) -> Sparse | None:
    """Where a constant of the node's own shape is not zero, unless it is dense and mostly so."""
    if not is_sparse(values) and not (np.shape(values) == node.shape and np.mean(values != 0) <= DENSEST):
        return None
    import scipy.sparse as sp

    return sp.csr_array(values != 0)


def _support(node: Node) -> Sparse | None:
    """The entries outside which the node is zero, if that shows."""
    match node:
        case Constant():
            return _pattern(node.value, node)
        case Linear(operator=Mask(values=factor)) | Linear(operator=Scale(diagonal=factor)):
            own = _pattern(factor, node)
            return _support(node.operands[0]) if own is None else own
        case Add():
            # Constants come last, so that none is read unless it matters.
            total = None
            for operand in sorted(node.operands, key=lambda operand: not operand.variables):
                if (own := _support(operand)) is None:
                    return None
                total = own if total is None else total + own
            return total
        case Penalty() if not np.any(node.atom.value(np.float64(0), *node.params)):
            return _support(node.operands[0])
        case Entrywise(operands=(base, Constant() as exponent)) if node.function.endswith("power"):
            return _support(base) if lowest(exponent.array) > 0 else None
    return None


class _LowRank(NamedTuple):
    """The sum of the products of `pairs`, and of constant matrices."""

    pairs: list[tuple[Node, Node]]
    constants: list[DenseOrSparse]

    def scaled(self, factor: Numbers) -> _LowRank | None:
        """By a number, or by one for each row or each column."""
        factor = np.atleast_2d(factor)
        if min(factor.shape) > 1:
            return None
        side = int(factor.shape[1] > 1)
        pairs = [list(pair) for pair in self.pairs]
        for pair in pairs:
            pair[side] = arithmetic.multiply(Constant(collapse(factor)), pair[side])
        constants = [
            own * factor if varies(own) else own.multiply(collapse(factor)).tocsr() for own in self.constants
        ]
        return _LowRank([(left, right) for left, right in pairs], constants)


def _low_rank(node: Node) -> _LowRank | None:
    match node:
        case Product():
            return _LowRank([(node.operands[0], node.operands[1])], [])
        case Constant() if is_sparse(node.value) or varies(node.value):
            return _LowRank([], [node.value])
        case Linear(operator=Broadcast()):
            return _bias(node.operands[0], node.shape)
        case Linear(operator=Scale(diagonal=factor)):
            inner = _low_rank(node.operands[0])
            return inner and inner.scaled(factor)
        case Add():
            found = [_bias(o, node.shape) if o.shape != node.shape else _low_rank(o) for o in node.operands]
            parts = [part for part in found if part]
            if len(parts) == len(found):
                return _LowRank(
                    [p for part in parts for p in part.pairs], [s for part in parts for s in part.constants]
                )
    return None


def _bias(node: Node, shape: tuple[int, ...]) -> _LowRank:
    """A number, or one for each row or each column of a matrix of this shape, as an outer product."""
    rows, columns = (1, 1, *node.shape)[-2:]
    node = matrices.reshape(node, (rows, columns))
    if columns > 1:
        return _LowRank([(Constant(np.ones((shape[0], 1))), node)], [])
    column = arithmetic.linear(Broadcast(node.shape, (shape[0], 1)), node)
    return _LowRank([(column, Constant(np.ones((1, shape[1]))))], [])


def _joined(nodes: list[Node], axis: int) -> Node:
    ends = np.cumsum([node.shape[axis] for node in nodes]).tolist()
    shape = (ends[-1], nodes[0].shape[1]) if axis == 0 else (nodes[0].shape[0], ends[-1])
    slots = [
        Adjoint(Index((*[slice(None)] * axis, slice(end - node.shape[axis], end)), shape, node.shape))
        for node, end in zip(nodes, ends, strict=True)
    ]
    return nodes[0] if len(nodes) == 1 else arithmetic.add(list(map(arithmetic.linear, slots, nodes)))


def _as_misfit(part: SmoothPart) -> SmoothPart | None:
    residual, weight = arithmetic.squared_operand(part.node), part.weight
    if residual is None or lowest(weight) < 0:
        return None
    form = _low_rank(residual)
    if form and varies(weight):
        form, weight = form.scaled(np.sqrt(weight)), 1.0
    if not (form and form.constants and _repays(form, total := add_up(form.constants))):
        return None
    lefts, rights = map(list, zip(*form.pairs, strict=True))
    # A factor is less to negate than the data.
    left = arithmetic.negate(_joined(lefts, 1))
    return SmoothPart(Misfit(left, _joined(rights, 0), total), weight, part.role)


def _repays(form: _LowRank, total: DenseOrSparse) -> bool:
    """A misfit has no matrices, so dense data keeps its product while Newton's steps may be affordable.

    Several biases settle sooner beside it too.
    """
    if not varies(total):
        return _is_thin(total)
    unknowns = max(left.size + right.size for left, right in form.pairs)
    return len(form.pairs) <= 2 and total.flags.forc and unknowns**3 / 3 > AFFORDABLE
