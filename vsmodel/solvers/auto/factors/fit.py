"""Reads a smooth term as the weighted misfit of a product of two unknowns, perhaps with biases."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Numbers, collapse, is_number, lowest, magnitude, varies
from vsmodel.operators import algebra
from vsmodel.operators.base import Operator, Pick
from vsmodel.problem.factor_layout import Layout, layouts_of
from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import SmoothTerm
from vsmodel.problem.tape_steps import Step
from vsmodel.solvers.auto.factors.robust import RobustLoss, robust_loss


class Fit(NamedTuple):
    """sum(weights * (product + biases + offset)^2) / 2. Each bias adds one of its entries to a residual.

    A product that holds its own target is compared with that, over `gain`. A `robust` loss sets the
    weights anew at each point.
    """

    term: SmoothTerm
    product: Step
    layouts: list[Layout]
    weights: Numbers
    offset: Numbers
    biases: dict[int, Operator]
    gain: float
    robust: RobustLoss | None = None


def find_fit(problem: Problem) -> Fit | None:
    """None unless the other smooth terms are ridges, and every unknown is part of it."""
    others = [term for term in problem.smooth if not (term.is_entrywise and term.squared_distance)]
    fit = _as_fit(others[0]) if len(others) == 1 else None
    blocks = [*(band.block for layout in fit.layouts for band in layout.bands), *fit.biases] if fit else []
    return fit if sorted(blocks) == list(range(len(problem.blocks))) else None


def _as_fit(term: SmoothTerm) -> Fit | None:
    products = [k for k, step in enumerate(term.steps) if step.multiplies_matrices]
    robust = robust_loss(term) if len(products) == 1 and not term.is_square else None
    if len(products) != 1 or (lowest(term.weight) < 0 and not robust):
        return None
    product = term.steps[products[0]]
    layouts, number = layouts_of(term, product) or ([], 0.0)
    if not layouts:
        return None
    if product.holds_squares:
        return Fit(term, product, layouts, 2 * term.weight * number**2, 0.0, {}, number)
    found = residual_of(term, products[0]) if robust or term.is_square else None
    if found is None or any(layout.tied for layout in layouts):
        return None
    gain, offset, biases = found
    gain = gain * number
    inverse = 1 / (np.where(gain == 0, 1.0, gain) if varies(gain) else gain or 1.0)
    if len(dict(biases)) < len(biases) or any(np.any((gain == 0) & (own != 0)) for _, (own, _) in biases):
        return None
    scaled = {
        i: algebra.chain(op, algebra.Scale(collapse(own * inverse), product.shape)) for i, (own, op) in biases
    }
    if not all(len(op.picks(Pick.every_entry(op.in_shape)) or ()) == 1 for op in scaled.values()):
        return None
    offset = offset if is_number(inverse, 1) else offset * inverse
    return Fit(
        term,
        product,
        layouts,
        collapse(2 * magnitude(term.weight) * gain**2),
        offset,
        scaled,
        1.0,
        robust and robust._replace(gain=gain),
    )


def residual_of(
    term: SmoothTerm, product: int
) -> tuple[Numbers, Numbers, list[tuple[int, tuple[Numbers, Operator]]]] | None:
    """The outer function's argument as gain * product + offset, plus multiples of operators on blocks."""
    gains: list[Numbers] = []
    offsets: list[Numbers] = []
    biases: list[tuple[int, tuple[Numbers, Operator]]] = []
    pending: list[tuple[int, Numbers]] = [(len(term.steps) - 2, 1.0)]
    while pending:
        position, factor = pending.pop()
        step, offset = term.steps[position], None
        if position == product:
            gains.append(factor)
        elif affine := term.maps.get(position):
            biases += [(i, (factor, operator)) for i, operator in affine.parts.items()]
            offset = affine.offset
        elif step.rescaling is not None:
            pending += [(k, factor * step.rescaling[0]) for k in step.operands]
            offset = step.rescaling[1]
        else:
            return None
        if offset is not None and not is_number(offset, 0):
            offsets.append(offset if is_number(factor, 1) else factor * offset)
    return (gains[0], sum(offsets[1:], offsets[0]) if offsets else 0.0, biases) if len(gains) == 1 else None
