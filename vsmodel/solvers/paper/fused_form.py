"""Recognises the models whose whole iteration is one kernel, and lays their numbers out for it.

They are f(x) + g(y) + H(x, y) with H a weighted square of y - Kx, and, for VsaPG, g(Ku) + H(u). K scales
entries or is `grad`. g is a penalty of each entry, or of the norms across K's axes. f is least squares with
dense data, or acts entry by entry. Any unknown may also have entrywise quadratics and linear terms.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, aligned, collapse, is_present, spread, varies
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.lifts import Grouped
from vsmodel.atoms.separable import Separable
from vsmodel.kernels.sweep_loops import Link
from vsmodel.operators.algebra import Chain
from vsmodel.operators.base import Operator
from vsmodel.operators.differences import Gradient
from vsmodel.problem.tape import SmoothTerm


@dataclass
class Tie:
    """weight * (y - factor * Kx - offset)^2 / 2, where K is `gradient` or else the identity."""

    x: int
    gradient: Gradient | None
    shape: Shape
    weight: Numbers
    factor: Numbers
    offset: Numbers

    def scalar_of(self, function: Proximable | None) -> Separable | None:
        """The atom that the kernel takes the prox of, if it can take this function's."""
        if isinstance(function, Grouped) and self.gradient and function.groups.axes == (0,):
            return function.inner.entrywise
        return function.entrywise if function else Separable()

    def link(self) -> Link:
        numbers = (
            pair(self.weight, self.shape),
            pair(self.factor, self.shape),
            optional(self.offset, self.shape),
        )
        if self.gradient is None:
            return Link(*numbers, 1, math.prod(self.shape), np.zeros(1, np.intp), None)
        # A signal is one row.
        extra = int(len(self.gradient.in_shape) == 1)
        shape, axes = (1,) * extra + self.gradient.in_shape, [axis + extra for axis in self.gradient.axes]
        inside = np.ones((len(axes) + 1, *shape[1:]))
        inside[-1] = 0.0
        for mask, axis in zip(inside, axes, strict=False):
            if axis:
                np.moveaxis(mask, axis - 1, 0)[-1] = 0.0
        # An axis of one entry has no neighbours, and must not pass for the axis of rows.
        strides = np.array([math.prod(shape[a + 1 :]) * (a == 0 or shape[a] > 1) for a in axes], np.intp)
        return Link(*numbers, shape[0], math.prod(shape[1:]), strides, aligned([inside]))


def pair(value: Numbers, shape: Shape) -> tuple[float | None, Array | None]:
    """A factor as the kernel reads it. One is left out."""
    value = collapse(value)
    if varies(value):
        return None, aligned([spread(value, shape)])
    return None if value == 1 else value, None


def optional(value: Numbers, shape: Shape) -> Array | None:
    return aligned([spread(value, shape)]) if is_present(value) else None


def stencil_of(operator: Operator) -> tuple[Gradient | None, Numbers] | None:
    """K and the factor, if the operator is factor * K."""
    if operator.diagonal is not None:
        return None, operator.diagonal
    first, *later = operator.factors if isinstance(operator, Chain) else (operator,)
    factors = [own.diagonal for own in later if own.diagonal is not None]
    if not isinstance(first, Gradient) or len(factors) < len(later):
        return None
    return first, math.prod(factors, start=1.0)  # type: ignore[type-var]


def tie_of(coupling: Sequence[SmoothTerm], y: int) -> Tie | None:
    """None unless one term ties y to another unknown, and the others are entrywise quadratics."""
    ties = [term for term in coupling if not is_entrywise_quadratic(term)]
    if len(ties) != 1 or not ties[0].is_least_squares or len(ties[0].blocks) != 2 or y not in ties[0].blocks:
        return None
    (term,), (x,) = ties, ties[0].blocks - {y}
    assert term.affine is not None
    own, stencil = term.affine.parts[y].diagonal, stencil_of(term.affine.parts[x])
    if own is None or stencil is None or not np.all(own):
        return None
    weight, offset = 2 * term.weight * own**2, term.affine.offset
    return Tie(x, stencil[0], term.affine.shape, weight, -stencil[1] / own, -offset / own)


def is_entrywise_quadratic(term: SmoothTerm) -> bool:
    return term.is_least_squares and term.is_entrywise


def entrywise_quadratic(terms: Sequence[SmoothTerm], block: int) -> tuple[Numbers, Numbers]:
    """The curvature and slope of those terms that are entrywise quadratics of the block."""
    curvature: Numbers = 0.0
    slope: Numbers = 0.0
    for term in terms:
        if term.affine and block in term.blocks and is_entrywise_quadratic(term):
            diagonal = term.affine.parts[block].diagonal
            assert diagonal is not None
            curvature = curvature + 2 * term.weight * diagonal**2
            slope = slope + 2 * term.weight * diagonal * term.affine.offset
    return curvature, slope
