"""Newton's linear system: dense, sparse plus low rank, or matrix-free, whichever the structure affords."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vsmodel.arrays import Array, dense, flat, is_sparse
from vsmodel.atoms.base import Hessian
from vsmodel.operators.affine import Affine
from vsmodel.operators.base import scale_rows
from vsmodel.operators.stacked import Stacked
from vsmodel.operators.systems import Solve, cholesky, conjugate_gradient, sparse_cholesky
from vsmodel.problem.problem import Problem
from vsmodel.problem.scales import curvature_diagonal
from vsmodel.problem.tape import Trace
from vsmodel.solvers.protocol import Run
from vsmodel.solvers.steps.multipliers import Envelope

# Floating-point operations that one factorisation may take.
AFFORDABLE = 3e10
ALWAYS_DENSE = 120
# Hessians known only by their products are formed one column at a time, up to this size.
MOST_PROBES = 150
MOST_MATRIX_ENTRIES = 6e7


def _is_thin(affine: Affine) -> bool:
    """Whether AᵀA stays sparse."""
    entries = sum(operator.entries for operator in affine.parts.values())
    return all(operator.sparse for operator in affine.parts.values()) and entries <= 130 * affine.size


def factorisation_costs(problem: Problem, maps: Sequence[Affine]) -> tuple[float, float]:
    """Rough operation counts for a dense factorisation, and for a sparse one with a low-rank correction."""
    size = problem.size
    thin: list[Affine] = []
    thick: list[Affine] = []
    for affine in maps:
        (thin if _is_thin(affine) else thick).append(affine)
    held = sum(m.size * sum(op.in_size for op in m.parts.values()) for m in thick)
    if held > MOST_MATRIX_ENTRIES or any(op.remote for m in maps for op in m.parts.values()):
        return np.inf, np.inf
    rows = sum(affine.size for affine in thick)
    fill = sum(sum(op.entries for op in m.parts.values()) ** 2 / m.size for m in thin)
    # A mesh in d dimensions has separators of n^((d - 1) / d) unknowns, and they factor densely.
    meshed = [op.in_shape for m in thin for op in m.parts.values() if op.entries > op.out_size]
    separator = max((np.prod(shape) / max(shape, default=1) for shape in meshed), default=1)
    sparse_data = max(
        (
            op.in_size
            for m in thin
            for op in m.parts.values()
            if op.has_columns and op.entries > 3 * op.out_size
        ),
        default=0,
    )
    sparse = 3000 * (fill + size) + 30 * (separator * fill / size) ** 3 + 3 * sparse_data**3
    return size**3 / 3 + rows * size**2 + 100 * fill, sparse + (3 * size + rows) * rows**2


class NewtonSystem:
    def __init__(self, problem: Problem, envelope_maps: Sequence[Affine], metric: Array, run: Run) -> None:
        self.problem, self.metric, self.run = problem, metric, run
        self.maps = [term.affine for term in problem.smooth if term.affine] + list(envelope_maps)
        dense_cost, sparse_cost = factorisation_costs(problem, self.maps)
        self.factorised = min(dense_cost, sparse_cost) <= 10 * AFFORDABLE
        self.dense = self.factorised and (problem.size <= ALWAYS_DENSE or dense_cost <= sparse_cost)
        self.matrices = [self._matrix(affine) for affine in self.maps] if self.factorised else []

    def _matrix(self, affine: Affine) -> tuple[Array, Array]:
        """The map's matrix on its own blocks, and those blocks' flat positions."""
        blocks = [self.problem.blocks[i] for i in affine.parts]
        columns = np.concatenate([np.arange(block.place.start, block.place.stop) for block in blocks])
        only = affine.only_part()
        if self.dense and only and only[1].diagonal is not None and columns.size <= ALWAYS_DENSE:
            return np.diag(flat(only[1].diagonal, affine.shape)), columns
        matrix = Stacked([affine], {i: self.problem.blocks[i].shape for i in affine.parts}).matrix()
        if (
            is_sparse(matrix)
            and _is_thin(affine)
            and not (self.dense and affine.size * columns.size <= 30_000)
        ):
            return matrix.tocsr(), columns
        return dense(matrix), columns

    def solve(
        self, x: Array, envelopes: Sequence[Envelope], shifted: Sequence[Array], right: Array, damping: float
    ) -> Array:
        """Tries the exact Hessian, then one without negative curvature, then one with more damping."""
        traces = [term.at(self.problem.split(x)) for term in self.problem.smooth]
        attempts = [] if self.problem.is_convex else [(False, 0.0)]
        for convexify, jitter in (
            *attempts,
            (True, 0.0),
            (True, 1e-13),
            (True, 1e-10),
            (True, 1e-6),
            (True, 1.0),
        ):
            hessians = [Hessian(_curvature(t, convexify)) for t in traces if t.term.affine]
            hessians += [
                e.function.envelope_hessian(z, e.mu, convexify)
                for e, z in zip(envelopes, shifted, strict=True)
            ]
            # A convex term's exact Hessian is safe, and Gauss-Newton would drop part of it.
            nonlinear = [(t, convexify and not t.term.is_convex) for t in traces if t.term.affine is None]
            direction = self._attempt(hessians, nonlinear, right, damping * self.metric, jitter)
            if direction is not None and np.isfinite(direction).all():
                return direction
        return right / self.metric

    def _attempt(
        self,
        hessians: list[Hessian],
        nonlinear: list[tuple[Trace, bool]],
        right: Array,
        shift: Array,
        jitter: float,
    ) -> Array | None:
        problem = self.problem
        probed = problem.size <= MOST_PROBES
        implicit = [(m, h) for m, h in zip(self.maps, hessians, strict=True) if h.product]
        estimate = (
            0.0 if probed and self.dense else curvature_diagonal(problem, [trace for trace, _ in nonlinear])
        )
        if self.dense:
            matrix = self._dense_matrix(hessians, probed)
            if probed and (nonlinear or implicit):
                matrix += np.array(
                    [self._product(implicit, nonlinear, unit) for unit in np.eye(problem.size)]
                )
            shift = shift + jitter * np.abs(matrix.diagonal())
            matrix[np.diag_indices_from(matrix)] += shift + estimate
            solve = cholesky(matrix, 1e-15)
            if solve is None or probed or not (nonlinear or implicit):
                return solve and solve(right)
        else:
            diagonal = self._diagonal(hessians) + estimate
            shift = shift + max(jitter, 1e-14) * diagonal
            solve = (
                self._sparse_solver(hessians, shift + estimate)
                if self.factorised
                else lambda r: r / (diagonal + shift)
            )
        every = list(zip(self.maps, hessians, strict=True))
        exact = self.factorised and not (nonlinear or implicit)
        return solve and conjugate_gradient(
            lambda d: self._product(every, nonlinear, d) + shift * d,
            right,
            solve,
            1e-6 if exact else 1e-3,
            10 if exact else 300,
            self.run.expired,
        )

    def _product(
        self, pieces: list[tuple[Affine, Hessian]], nonlinear: list[tuple[Trace, bool]], direction: Array
    ) -> Array:
        out = np.zeros(self.problem.size)
        moves, totals = self.problem.split(direction), self.problem.split(out)
        for affine, hessian in pieces:
            affine.add_adjoint(hessian.apply(np.ravel(affine.linear(moves))).reshape(affine.shape), totals)
        for trace, convexify in nonlinear:
            trace.add_hessian_product(moves, totals, convexify)
        return out

    def _diagonal(self, hessians: list[Hessian]) -> Array:
        diagonal = np.zeros(self.problem.size)
        totals = self.problem.split(diagonal)
        for affine, hessian in zip(self.maps, hessians, strict=True):
            for i, operator in affine.parts.items():
                totals[i] += operator.squared_adjoint(np.abs(hessian.diagonal).reshape(affine.shape))
        return diagonal

    def _dense_matrix(self, hessians: list[Hessian], skip_implicit: bool) -> Array:
        total = np.zeros((self.problem.size,) * 2)
        for (matrix, columns), hessian in zip(self.matrices, hessians, strict=True):
            if not (hessian.product and skip_implicit):
                whole = columns.size == len(total) and columns[0] == 0 and np.all(np.diff(columns) == 1)
                block = sum(
                    dense(rows.T @ scale_rows(weights, rows))
                    for rows, weights in _weighted_rows(matrix, hessian)
                )
                total[... if whole else np.ix_(columns, columns)] += block
        return total

    def _sparse_solver(self, hessians: list[Hessian], shift: Array) -> Solve | None:
        """Factors the sparse part, and corrects for the dense rows by Woodbury's identity."""
        import scipy.sparse as sp

        size = self.problem.size
        total, long_rows, long_weights = sp.diags_array(shift, format="csr"), [], []
        for (matrix, columns), hessian in zip(self.matrices, hessians, strict=True):
            for rows, weights in _weighted_rows(matrix, hessian):
                if is_sparse(rows):
                    rows = sp.csr_array(
                        (rows.data, columns[rows.indices], rows.indptr), (rows.shape[0], size)
                    )
                    long = np.diff(rows.indptr) > 500
                    total = total + rows[~long].T @ scale_rows(weights[~long], rows[~long])
                    wide, weights = rows[long].toarray(), weights[long]
                else:
                    wide = np.zeros((len(rows), size))
                    wide[:, columns] = rows
                long_rows.append(wide)
                long_weights.append(weights)
        diagonal = total.diagonal()
        entrywise = total.nnz == size and np.all(diagonal > 0)
        solve = (lambda right: (right.T / diagonal).T) if entrywise else sparse_cholesky(total)
        wide, weights = (
            np.vstack(long_rows or [np.zeros((0, size))]),
            np.concatenate(long_weights or [np.zeros(0)]),
        )
        if solve is None or not weights.size:
            return solve
        solved = solve(wide.T)
        capacitance = wide @ solved + np.diag(1 / weights)
        try:
            small = cholesky(capacitance) if weights.min() > 0 else np.linalg.inv(capacitance).dot
        except np.linalg.LinAlgError:
            return None
        return small and (lambda right: solve(right) - solved @ small(solved.T @ right))


def _curvature(trace: Trace, convexify: bool) -> Array:
    return flat(np.abs(trace.curvature) if convexify else trace.curvature, np.shape(trace.argument))


def _weighted_rows(matrix: Array, hessian: Hessian) -> list[tuple[Array, Array]]:
    """Aᵀ H A as a sum of Rᵀ diag(w) R, leaving out the rows that have no weight."""
    pairs = [(matrix, hessian.diagonal)]
    if hessian.vectors is not None:
        rows = hessian.vectors.T @ matrix
        pairs.append((rows.tocsr() if is_sparse(rows) else rows, hessian.coefficients))
    return [
        (rows, weights) if weights.all() else (rows[weights != 0], weights[weights != 0])
        for rows, weights in pairs
    ]
