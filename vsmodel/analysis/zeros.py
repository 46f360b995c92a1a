"""Makes a report agree with the objective on what is zero.

A prox leaves exact zeros in its own argument, such as dct(x). Computed again from x, they come back as noise.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from vsmodel.analysis.affine import affine_of
from vsmodel.analysis.graph import Constant, Linear, Node
from vsmodel.analysis.terms import AtomPart
from vsmodel.arrays import Array, as_complex, as_pair
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.lifts import Spectral
from vsmodel.atoms.partial_svd import singular_values
from vsmodel.errors import Span

_has_rank: ContextVar[bool] = ContextVar("has_rank", default=False)


@contextmanager
def ranks_as_in(atoms: Sequence[AtomPart]) -> Iterator[None]:
    """Where a term counts singular values, reports count them alike, in whatever spelling."""
    token = _has_rank.set(any(a.function.is_spectral and a.function.rho == math.inf for a in atoms))
    try:
        yield
    finally:
        _has_rank.reset(token)


def reported_singular_values(matrix: Array) -> Array:
    values = singular_values(matrix)
    return np.where(Spectral.is_noise(values), 0.0, values) if _has_rank.get() else values


def spelling(span: Span) -> str:
    return "".join(span.source.text[span.start : span.end].split())


def sparse_arguments(atoms: Sequence[AtomPart]) -> dict[str, tuple[Node, Proximable | None]]:
    """By their spelling: the computed arguments of terms that make zeros, with and without weights.

    Beside a whole argument stands its function, if that is entrywise and may jump.
    """
    found = {}
    for atom in atoms:
        node = atom.argument
        while node.operands and (atom.function.rho > 0 or not atom.function.is_constraint):
            if node.span:
                may_jump = node is atom.argument and atom.function.rho == math.inf and atom.function.entrywise
                if may_jump or spelling(node.span) not in found:
                    found[spelling(node.span)] = node, atom.function if may_jump else None
            if not (isinstance(node, Linear) and node.operator.diagonal is not None):
                break
            node = node.operands[0]
    return found


def without_noise(value: Node, argument: Node, function: Proximable | None, blocks: Sequence[Array]) -> Node:
    shape = (2, *value.shape) if value.is_complex else value.shape
    if not isinstance(value, Constant) or shape != argument.shape or not value.finite:
        return value
    z = as_pair(value.array) if value.is_complex else value.array
    z = np.where(affine_of(argument).is_noise(z, blocks), 0.0, z)
    z = function.snapped(z) if function else z
    cleaned = Constant(as_complex(z) if value.is_complex else z)
    cleaned.axes = value.axes
    return cleaned
