"""Sums of products over lettered axes, as a sequence of products of two that forms as little as it can."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from string import ascii_letters
from typing import Any, NamedTuple

import numpy as np

from vsmodel.analysis import arithmetic, folding, matrices, pairing
from vsmodel.analysis.graph import Constant, Linear, Node, Opaque, StackedProduct
from vsmodel.arrays import Array, Shape, show_shape
from vsmodel.errors import fault
from vsmodel.limits import MAX_ARRAY_ENTRIES, check_array_size
from vsmodel.operators.selection import Broadcast
from vsmodel.operators.stacks import LEFT, RIGHT, StackProduct

# Up to so many operands, every order of the products is tried.
MOST_FOR_BEST_ORDER = 5
# The axis along which picked entries run. No subscript can be this.
PICKS = "#"


class Factor(NamedTuple):
    node: Node
    # One for each axis.
    letters: str

    def size(self, letters: str) -> Shape:
        return tuple(self.node.shape[self.letters.index(letter)] for letter in letters)

    def ordered(self, letters: str) -> Node:
        return matrices.permuted(self.node, tuple(map(self.letters.index, letters)))

    def grouped(self, batch: str, *groups: str) -> Node:
        """With the batch's axes first, and then each group of letters as one axis."""
        shape = *self.size(batch), *(math.prod(self.size(group)) for group in groups)
        return matrices.reshape(self.ordered(batch + "".join(groups)), shape)


def contract(factors: Sequence[Factor], output: str) -> Node:
    factors = _paired(_without_stretched_axes(list(map(_without_repeats, factors))))
    lengths = {letter: n for f in factors for letter, n in zip(f.letters, f.node.shape, strict=True)}
    shape, nodes = tuple(lengths[letter] for letter in output), [factor.node for factor in factors]
    can_wait = len(shape) > 2 and (folding.is_lenient() or any(node.variables for node in nodes))
    if can_wait and math.prod(shape) > MAX_ARRAY_ENTRIES:
        hint = "it is too large to form, so read it by position only, as in `einsum(...)[i, j, k]`"
        result: Node = Opaque(shape, nodes, hint)
    else:
        result = _in_best_order(factors, output)
    if len(shape) > 2 and len(factors) > 1:
        result.entries_at = partial(_picked, factors, output)
    if any(node.axes for node in nodes) and len(factors) > 1:
        names = {
            letter: axis
            for f in factors
            for letter, axis in zip(f.letters, f.node.axes, strict=False)
            if axis
        }
        return pairing.give(result, tuple(map(names.get, output)))
    return result


def _without_repeats(factor: Factor) -> Factor:
    """A letter that is repeated takes the diagonal."""
    letters = "".join(dict.fromkeys(factor.letters))
    if letters == factor.letters:
        return factor
    if factor.size(factor.letters) != factor.node.shape:
        shape = show_shape(factor.node.shape)
        raise fault(f'"{factor.letters}" takes a diagonal, but the axes of {shape} differ in length')
    grids = dict(zip(letters, np.ix_(*map(range, factor.size(letters))), strict=True))
    key = tuple(grids[letter] for letter in factor.letters)
    return Factor(matrices.index(factor.node, key, ", ".join(factor.letters)), letters)


def _without_stretched_axes(factors: list[Factor]) -> list[Factor]:
    """An axis of length one broadcasts, as in NumPy."""
    lengths: dict[str, int] = {}
    for node, letters in factors:
        for letter, length in zip(letters, node.shape, strict=True):
            if length > 1 and lengths.setdefault(letter, length) != length:
                shapes = " and ".join(show_shape(f.node.shape) for f in factors if letter in f.letters)
                axis = f"the axis `{letter}`" if letter in ascii_letters else "an axis"
                raise fault(f"{axis} has the lengths {lengths[letter]} and {length}, in {shapes}")
    kept = ("".join(k for k in f.letters if f.size(k) == (lengths.get(k, 1),)) for f in factors)
    return [Factor(matrices.reshape(f.node, f.size(own)), own) for f, own in zip(factors, kept, strict=True)]


def _paired(factors: list[Factor]) -> list[Factor]:
    nodes = [factor.node for factor in factors]
    for letter in dict.fromkeys("".join(f.letters for f in factors if f.node.axes)):
        places = {i: f.letters.index(letter) for i, f in enumerate(factors) if letter in f.letters}
        pairing.pair(nodes, places)
    return [Factor(node, factor.letters) for node, factor in zip(nodes, factors, strict=True)]


def _only(letters: str, wanted: str, kept: bool = True) -> str:
    return "".join(letter for letter in letters if (letter in wanted) == kept)


def _summed(factor: Factor, needed: str) -> Factor:
    axes = tuple(k for k, letter in enumerate(factor.letters) if letter not in needed)
    return Factor(arithmetic.total(factor.node, axes), _only(factor.letters, needed)) if axes else factor


def _in_best_order(factors: list[Factor], output: str) -> Node:
    def needed(others: Sequence[Factor]) -> str:
        return output + "".join(other.letters for other in others)

    factors = [_summed(f, needed(factors[:k] + factors[k + 1 :])) for k, f in enumerate(factors)]
    for group in _order(factors, output):
        product, *chosen = (factors.pop(k) for k in sorted(group, reverse=True))
        while chosen:
            other = chosen.pop()
            product = _product(other, product, needed(factors + chosen))
        factors.append(product)
    return factors[0].ordered(output)


def _order(factors: list[Factor], output: str) -> list[tuple[int, ...]]:
    if len(factors) < 3:
        return [tuple(range(len(factors)))]
    numbers = {letter: k for k, letter in enumerate(dict.fromkeys("".join(f.letters for f in factors)))}
    if len(numbers) > len(ascii_letters):
        raise fault(f"`einsum` can have {len(ascii_letters)} different axes, not {len(numbers)}")
    operands: list[Any] = []
    for node, letters in factors:
        operands += [np.broadcast_to(0.0, node.shape), [numbers[letter] for letter in letters]]
    search = "optimal" if len(factors) <= MOST_FOR_BEST_ORDER else "greedy"
    return np.einsum_path(*operands, [numbers[k] for k in output], optimize=(search, 2**62))[0][1:]


def _product(left: Factor, right: Factor, needed: str) -> Factor:
    shared = _only(left.letters, right.letters)
    own = _only(_only(needed, left.letters + right.letters), shared, False)
    if own and own[0] in right.letters:
        # So that the product comes in the order that is needed.
        left, right = right, left
    batch, inner = _only(shared, needed), _only(shared, needed, False)
    rows, columns = _only(left.letters, shared, False), _only(right.letters, shared, False)
    letters, shape = batch + rows + columns, left.size(batch + rows) + right.size(columns)
    if batch or len(shape) != 2:
        check_array_size(shape)
    if not (rows or columns):
        product = arithmetic.multiply(left.node, right.ordered(left.letters))
        return _summed(Factor(product, left.letters), needed)
    if not inner and (batch or not (rows and columns)):
        whole = sorted((left, right), key=lambda factor: -factor.node.size)[0].letters
        letters = whole if len(whole) == len(letters) else rows + columns + batch
        return Factor(_broadcast_product(left, right, letters), letters)
    if batch:
        product = _stack_product(left.grouped(batch, rows, inner), right.grouped(batch, inner, columns))
    else:
        sides = (
            left.grouped("", *filter(None, [rows]), inner),
            right.grouped("", inner, *filter(None, [columns])),
        )
        product = matrices.matmul(*sides)
    return Factor(matrices.reshape(product, shape), letters)


def _broadcast_product(left: Factor, right: Factor, letters: str) -> Node:
    nodes = [
        matrices.reshape(
            f.ordered(_only(letters, f.letters)),
            tuple(f.size(k)[0] if k in f.letters else 1 for k in letters),
        )
        for f in (left, right)
    ]
    first, second = sorted(nodes, key=lambda node: not node.variables)
    shape = np.broadcast_shapes(first.shape, second.shape)
    full = first if first.shape == shape else arithmetic.linear(Broadcast(first.shape, shape), first)
    return arithmetic.multiply(full, second)


def _stack_product(left: Node, right: Node) -> Node:
    if isinstance(left, Constant) and isinstance(right, Constant):
        return folding.fold(np.matmul, left, right)
    if right.is_complex:
        return arithmetic.by_parts(partial(_stack_product, left), right)
    if left.is_complex:
        return arithmetic.by_parts(lambda part: _stack_product(part, right), left)
    for side, data, unknown in ((LEFT, left, right), (RIGHT, right, left)):
        if isinstance(data, Constant):
            values = folding.constant_values(data, f"`{data.label}`")
            return Linear(StackProduct(values, unknown.shape, side, data.label), unknown)
    return StackedProduct(left, right)


def _picked(factors: Sequence[Factor], output: str, key: Sequence[Array], label: str) -> Node:
    """The entries at these positions, from the factors' rows alone."""
    positions = dict(zip(output, np.broadcast_arrays(*key), strict=True))
    texts = dict(zip(output, map(str.strip, label.split(",")), strict=False))
    gathered = []
    for factor in factors:
        picked, rest = _only(factor.letters, output), _only(factor.letters, output, False)
        node, own = factor.ordered(picked + rest), tuple(positions[k].ravel() for k in picked)
        text = ", ".join(texts.get(k, k) for k in picked)
        gathered.append(Factor(matrices.index(node, own, text), PICKS + rest) if picked else factor)
    return matrices.reshape(_in_best_order(gathered, PICKS), positions[output[0]].shape)


def stacked_matmul(left: Node, right: Node) -> Node:
    """NumPy's `@` beyond two axes: the last two are matrices, and the others broadcast."""
    shapes = f"{show_shape(left.shape)} by {show_shape(right.shape)}"
    if not (left.shape and right.shape):
        raise fault(
            f"`@` multiplies vectors, matrices and stacks of them, not {shapes}",
            "the entrywise product is `*`",
        )
    if left.shape[-1] != (length := right.shape[-2:][0]):
        raise fault(f"cannot multiply {shapes}: {left.shape[-1]} is not {length}")
    leading = unlettered(max(len(left.shape), len(right.shape)) - 2)
    rows, columns = "i" * (len(left.shape) > 1), "k" * (len(right.shape) > 1)
    sides = (left, leading + rows + "j"), (right, leading + "j" + columns)
    return contract([Factor(node, own[-len(node.shape) :]) for node, own in sides], leading + rows + columns)


def unlettered(count: int) -> str:
    """Letters for the axes that `...` stands for, which no subscript can have."""
    return "".join(chr(ord("0") + k) for k in range(count))
