"""Counted work, by which engines and tests are chosen. No clock takes part, so a run repeats exactly.

The unit is one floating-point operation of a dense factorisation; a core does some 4e10 in a second.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vsmodel.operators.affine import Affine
from vsmodel.operators.systems import factorisation_operations

if TYPE_CHECKING:
    from vsmodel.problem.problem import Problem

# The most that one factorisation may take: about a second.
AFFORDABLE = 4e10
# The interpreter's share of one step.
OVERHEAD = 5e6
# Reading one number from memory, and making one entry of a new array.
READ, WRITE = 40.0, 200.0
# Assembling one product of a sparse Hessian, and one operation of its factorisation.
SPARSE_ASSEMBLY, SPARSE_OPERATION = 400.0, 15.0
# Rows with more entries than this would fill AᵀA, so they are kept apart as a low-rank correction.
WIDEST_SPARSE_ROW = 130
# A Hessian's dense rows may take half a gigabyte.
MOST_DENSE_ENTRIES = 6e7
# A Hessian known only by its products is formed one column at a time, up to this size.
MOST_PROBED_COLUMNS = 150
# A solve with the Hessian of a costly prox takes products that cost about so many proxes.
PROXES_PER_SOLVE = 100


class Rows(NamedTuple):
    """Rows of a Jacobian that enter the Hessian: how many, and the entries in each."""

    height: int
    width: float


class Factorisation(NamedTuple):
    """The work of forming and factoring the Hessian: densely, or sparsely with a low-rank correction."""

    dense: float
    sparse: float
    # The part of `sparse` that a symbolic factorisation would show: filling in.
    fill_in: float = 0.0
    # The rank of the correction.
    long_rows: int = 0

    @property
    def least(self) -> float:
        return min(self.dense, self.sparse)


def map_width(affine: Affine) -> float:
    return sum(operator.entries for operator in affine.parts.values()) / affine.size


def is_thin(affine: Affine) -> bool:
    """Whether AᵀA stays sparse."""
    return all(op.sparse for op in affine.parts.values()) and map_width(affine) <= WIDEST_SPARSE_ROW


def gradient_work(problem: Problem) -> float:
    """Of one first-order step, which runs at the speed of memory and of the interpreter."""
    return problem.remembered(_gradient_work)


def _gradient_work(problem: Problem) -> float:
    entries = sum(op.reads for affine in problem.affine_maps for op in affine.parts.values())
    written = problem.size + sum(t.affine.size for t in problem.composite)
    written += sum(math.prod(step.shape) for term in problem.smooth for step in term.steps)
    factoring = sum(step.work for term in problem.smooth for step in term.steps)
    factoring += sum(function.prox_work for function in problem.functions)
    return OVERHEAD + READ * entries + WRITE * written + factoring


def _hessian_rows(problem: Problem) -> Iterator[Rows]:
    for composite in problem.composite:
        yield Rows(composite.affine.size, map_width(composite.affine))
    for term in problem.smooth:
        widths: list[float] = []
        for step in term.steps:
            widths.append(min(step.width([widths[k] for k in step.operands]), problem.size))
            if step.coupled:
                yield Rows(step.coupled, problem.size)
        if term.is_quadratic and not term.outer:
            # A quadratic form's Hessian has the pattern of its matrix, not of that matrix's square.
            yield Rows(math.prod(term.steps[-1].shape), math.sqrt(max(widths)))
        else:
            yield Rows(math.prod(term.steps[-1].shape), widths[-1])


def factorisation_work(problem: Problem, measured: bool) -> Factorisation:
    """Unless it is `measured`, sparse data is assumed to cause no fill, which gives a lower bound."""
    size, never = problem.size, Factorisation(math.inf, math.inf, math.inf)
    operators = [op for affine in problem.affine_maps for op in affine.parts.values()]
    if any(op.remote or op.entries > MOST_DENSE_ENTRIES for op in operators):
        return never
    if any(term.steps[-1].holds_squares for term in problem.smooth):
        return never
    rows = list(_hessian_rows(problem))
    long = sum(height for height, width in rows if width > min(WIDEST_SPARSE_ROW, size / 2))
    products = sum(height * width**2 for height, width in rows if width <= min(WIDEST_SPARSE_ROW, size / 2))
    if long * size > MOST_DENSE_ENTRIES:
        return never
    dense = size**3 / 3 + long * size * (size + WRITE) + SPARSE_ASSEMBLY * products + 2 * WRITE * size**2
    # A mesh in d dimensions has separators of n^((d - 1) / d) unknowns, and they factor densely.
    meshes = [op.in_shape for op in operators if op.sparse and op.entries > op.out_size]
    separator = max((math.prod(shape) / max(shape, default=1) for shape in meshes), default=1)
    fill_in = 2 * SPARSE_OPERATION * min(separator * products / size, size / 2) ** 3
    if any(not term.affine and not term.is_quadratic for term in problem.smooth):
        # Unknowns that multiply each other are all coupled.
        fill_in = max(fill_in, SPARSE_OPERATION * min(products / size, size) ** 3 / 3)
    for step in (step for term in problem.smooth for step in term.steps):
        fill_in = max(fill_in, SPARSE_OPERATION * step.filled**3 / 3)
    if measured and fill_in < AFFORDABLE and any(op.sparse and op.holds_data for op in operators):
        fill_in = max(fill_in, SPARSE_OPERATION * _profile_operations(problem))
    sparse = 2 * OVERHEAD + SPARSE_ASSEMBLY * (2 * products + 8 * size) + fill_in
    sparse += (3 * size + long) * long**2 + WRITE * long * size
    products = PROXES_PER_SOLVE * sum(f.prox_work for f in problem.functions if not f.has_explicit_hessian)
    return Factorisation(dense + products, sparse + products, fill_in, long)


def _profile_operations(problem: Problem) -> float:
    import scipy.sparse as sp

    if SPARSE_OPERATION * problem.size**3 / 3 < AFFORDABLE / 10:
        return 0.0
    pattern = sp.eye_array(problem.size, format="csr")
    for affine in filter(is_thin, problem.affine_maps):
        rows = abs(sp.csr_array(problem.matrix_of(affine)))
        rows = rows[np.diff(rows.indptr) <= WIDEST_SPARSE_ROW]
        pattern = pattern + rows.T @ rows
    return factorisation_operations(pattern)
