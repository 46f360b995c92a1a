"""Makes a report agree with the objective on what is zero.

A prox leaves exact zeros in its own argument, such as dct(x). Computed again from x, they come back as noise.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vsmodel.analysis.affine import affine_of
from vsmodel.analysis.graph import Constant, Linear, Node
from vsmodel.analysis.terms import AtomPart
from vsmodel.arrays import EPSILON, Array, Numbers
from vsmodel.errors import Span

# The noise of a transform and its inverse, and the accuracy of a polished composite term's zeros.
ROUND_TRIP, POLISHED = 64 * EPSILON, 1e-8
# Where x itself is near zero, its noise is that of this share of its neighbours.
NEIGHBOURS = 0.3


def spelling(span: Span) -> str:
    return "".join(span.source.text[span.start : span.end].split())


def sparse_arguments(atoms: Sequence[AtomPart]) -> dict[str, Node]:
    """By their spelling: the computed arguments of terms that make zeros, with and without weights."""
    found = {}
    for atom in atoms:
        node = atom.argument
        while node.operands and (atom.function.rho > 0 or not atom.function.is_constraint):
            if node.span:
                found[spelling(node.span)] = node
            if not (isinstance(node, Linear) and node.operator.diagonal is not None):
                break
            node = node.operands[0]
    return found


def without_noise(value: Node, argument: Node, blocks: Sequence[Array]) -> Node:
    shape = (2, *value.shape) if value.is_complex else value.shape
    if not isinstance(value, Constant) or shape != argument.shape or not value.finite:
        return value
    affine, sizes = affine_of(argument), np.abs(value.array)
    size = affine.typical_size(blocks)
    noise: Numbers = ROUND_TRIP * max(float(sizes.max()), size)
    noise = noise + POLISHED * np.minimum(sizes.max(), affine.row_sizes(blocks) + NEIGHBOURS * size)
    is_noise = sizes <= noise
    cleaned = Constant(np.where(is_noise.all(0) if value.is_complex else is_noise, 0.0, value.array))
    cleaned.axes = value.axes
    return cleaned
