"""Newton's linear system: dense, sparse plus low rank, or matrix-free, whichever the structure affords.

The factorisation only preconditions conjugate gradients, whose products go through the Jacobians. So the
solution sees curvature down to the square of the rounding error, as an orthogonal factorisation would.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, Numbers, Sparse, dense, flat, magnitude
from vsmodel.atoms.base import Hessian
from vsmodel.operators.algebra import matrix_sum
from vsmodel.operators.base import diagonal_matrix, scale_rows
from vsmodel.operators.systems import Solve, cholesky, conjugate_gradient, dividing_by, sparse_cholesky
from vsmodel.problem import costs
from vsmodel.problem.misfit_hessian import MisfitHessian, misfit_hessian
from vsmodel.problem.scales import curvature_diagonal
from vsmodel.solvers.steps.lagrangian import Lagrangian

# The share of the diagonal that is added before factoring, to outweigh the factorisation's rounding.
JITTER = 1e-12
# So few of an envelope's directions stay a low-rank correction, which may leave the rest diagonal.
FEW_VECTORS = 2
# Conjugate gradients stop at these relative errors and counts: with a factorisation, and without one.
FACTORED, MATRIX_FREE = (1e-6, 25), (1e-3, 300)


class NewtonSystem:
    """The Lagrangian's Hessian where it stands. With `convexify`, negative curvature is left out."""

    def __init__(
        self,
        lagrangian: Lagrangian,
        convexify: bool,
        factored: bool | None = None,
        release_idle: bool = False,
        twin: NewtonSystem | None = None,
    ) -> None:
        """With `release_idle`, a bound or a kink that holds nothing back counts as inactive.

        One that only preconditions a `twin` borrows the envelopes that would give it the same `factor`.
        """
        self.problem = problem = lagrangian.problem
        self.convexify = convexify and not problem.is_convex
        # A convex term's exact Hessian is safe, and Gauss-Newton would drop part of it.
        traces = [
            (t, convexify and not (t.term.is_convex or problem.has_convex_loss)) for t in lagrangian.traces
        ]
        self.nonlinear = [pair for pair in traces if pair[0].term.affine is None]
        self.pieces = [
            (
                t.term.affine,
                Hessian(flat(magnitude(t.curvature) if positive else t.curvature, t.argument.shape)),
            )
            for t, positive in traces
            if t.term.affine
        ]
        self.is_factored = problem.affords(costs.AFFORDABLE) if factored is None else factored
        for envelope, z in zip(lagrangian.envelopes, lagrangian.arguments, strict=True):
            piece = twin.pieces[len(self.pieces)] if twin else None
            if not piece or (envelope.function.rho and (self.is_factored or not piece[1].product)):
                piece = envelope.affine, envelope.hessian(z, convexify, release_idle)
            self.pieces.append(piece)
        self.is_dense = (
            self.is_factored and problem.measured_factorisation.dense <= problem.measured_factorisation.sparse
        )
        self._probes = self.is_dense and problem.size <= costs.MOST_PROBED_COLUMNS
        # Whether the factorisation is of the Hessian itself, and so tells whether that is definite.
        self.is_exact = self.is_factored and (self._probes or not any(h.product for _, h in self.pieces))
        self._factored: tuple[Array, Solve | None] | None = None

    def equals(self, other: NewtonSystem) -> bool:
        """True only where it is plain, as between the steps of a quadratic program."""
        return (
            self.convexify == other.convexify
            and all(trace.term.is_quadratic and not gauss_newton for trace, gauss_newton in self.nonlinear)
            and all(
                a.vectors is None
                and b.vectors is None
                and not a.product
                and np.array_equal(a.diagonal, b.diagonal)
                for (_, a), (_, b) in zip(self.pieces, other.pieces, strict=True)
            )
        )

    def product(self, direction: Array) -> Array:
        out = np.zeros(self.problem.size)
        moves, totals = self.problem.split(direction), self.problem.split(out)
        for affine, hessian in self.pieces:
            affine.add_adjoint(hessian.apply(np.ravel(affine.linear(moves))).reshape(affine.shape), totals)
        for trace, gauss_newton in self.nonlinear:
            out += self.problem.hessian_times(trace, direction, gauss_newton)
        return out

    def scaled_misfit(self, other: NewtonSystem, shift: Array) -> MisfitHessian | None:
        """Divided on both sides by the root of the other's diagonal plus `shift`.

        None unless it is the exact Hessian of one sparse factorisation and of entrywise terms.
        """
        problem, diagonal = self.problem, np.zeros(self.problem.size)
        if self.is_factored or len(self.nonlinear) != 1 or self.nonlinear[0][1]:
            return None
        trace = self.nonlinear[0][0]
        if not trace.steps[-1].target:
            return None
        for affine, hessian in self.pieces:
            only = affine.only_part()
            if not only or only[1].diagonal is None or hessian.vectors is not None or hessian.product:
                return None
            problem.split(diagonal)[only[0]] += only[1].diagonal ** 2 * hessian.diagonal.reshape(affine.shape)
        return misfit_hessian(problem, trace, diagonal, 1 / np.sqrt(other.diagonal + shift))

    @cached_property
    def diagonal(self) -> Array:
        """Its magnitude, or an estimate."""
        if self.is_dense:
            return np.abs(self.matrix.diagonal())
        if self.is_factored:
            diagonal, matrix, wide, weights = self._sparse_parts
            own = np.abs(diagonal if matrix is None else diagonal + matrix.diagonal())
            return own + np.abs(weights) @ np.square(wide)
        diagonal = curvature_diagonal(self.problem, [trace for trace, _ in self.nonlinear])
        totals = self.problem.split(diagonal)
        for affine, hessian in self.pieces:
            for i, operator in affine.parts.items():
                totals[i] += operator.squared_adjoint(np.abs(hessian.diagonal).reshape(affine.shape))
        return diagonal

    def _summands(self) -> tuple[Array, list[tuple[DenseOrSparse, Array]], list[DenseOrSparse]]:
        """A diagonal, rows R with weights w that each add Rᵀ diag(w) R, and whole symmetric matrices."""
        problem = self.problem
        diagonal, weighted, whole = np.zeros(problem.size), [], []
        for affine, hessian in self.pieces:
            only = affine.only_part()
            if only and only[1].diagonal is not None:
                diagonal[problem.blocks[only[0]].place] += (
                    flat(only[1].diagonal ** 2, affine.shape) * hessian.diagonal
                )
            else:
                weighted.append((problem.matrix_of(affine), hessian.diagonal))
            if hessian.vectors is not None:
                vectors = (
                    dense(hessian.vectors) if hessian.coefficients.size <= FEW_VECTORS else hessian.vectors
                )
                weighted.append((vectors.T @ problem.matrix_of(affine), hessian.coefficients))
        for trace, gauss_newton in self.nonlinear:
            if trace.term.is_quadratic and not gauss_newton:
                whole.append(problem.hessian_of(trace.term))
                continue
            jacobians = trace.jacobians(problem.matrix_of)
            curvature = flat(trace.curvature, trace.argument.shape)
            weighted.append((jacobians(-1), np.abs(curvature) if gauss_newton else curvature))
            if not gauss_newton and (inside := trace.inner_hessian(jacobians)) is not None:
                whole.append(inside)
        return diagonal, [_without_idle_rows(*pair) for pair in weighted if pair[1].any()], whole

    @cached_property
    def matrix(self) -> Array:
        """Dense."""
        if self._probes and any(hessian.product for _, hessian in self.pieces):
            return np.array([self.product(unit) for unit in np.eye(self.problem.size)])
        diagonal, weighted, whole = self._summands()
        total = np.diag(diagonal)
        for part in (*whole, *(_gram(rows, weights) for rows, weights in weighted)):
            total += dense(part)
        return total

    @cached_property
    def _sparse_parts(self) -> tuple[Array, Sparse | None, Array, Array]:
        """A diagonal, the sparse rest if there is any, and the long rows with their weights."""
        import scipy.sparse as sp

        diagonal, weighted, whole = self._summands()
        parts, long_rows, long_weights = (
            list(map(sp.csr_array, whole)),
            [np.zeros((0, diagonal.size))],
            [np.zeros(0)],
        )
        for rows, weights in weighted:
            if not isinstance(rows, np.ndarray):
                long = np.diff(rows.indptr) > costs.WIDEST_SPARSE_ROW
                parts += [] if long.all() else [_gram(rows, weights * ~long)]
                kept = long & (weights != 0)
                if not kept.any():
                    continue
                rows, weights = dense(rows if kept.all() else rows[kept]), weights[kept]
            long_rows.append(rows)
            long_weights.append(weights)
        return (
            diagonal,
            matrix_sum(parts) if parts else None,
            np.vstack(long_rows),
            np.concatenate(long_weights),
        )

    def whole(self) -> DenseOrSparse | None:
        """As one matrix, unless it has a low-rank part or is known only by its products."""
        if not self.is_exact or self.is_dense:
            return self.matrix if self.is_exact else None
        diagonal, matrix, _, weights = self._sparse_parts
        own = diagonal_matrix(diagonal)
        return None if weights.size else own if matrix is None else matrix + own

    def factor(self, shift: Array) -> Solve | None:
        """Solves roughly with the Hessian plus diag(shift). None if that is seen not to be definite."""
        shift = np.maximum(shift, JITTER * self.diagonal)
        if self._factored is None or not np.array_equal(shift, self._factored[0]):
            if self.is_dense:
                solve = cholesky(self.matrix + np.diag(shift))
            else:
                solve = self._sparse_solver(shift) if self.is_factored else dividing_by(self.diagonal + shift)
            self._factored = shift, solve
        return self._factored[1]

    def _sparse_solver(self, shift: Array) -> Solve | None:
        """Factors the sparse part, and corrects for the long rows by Woodbury's identity."""
        diagonal, matrix, wide, weights = self._sparse_parts
        diagonal = diagonal + shift
        if matrix is not None:
            solve = sparse_cholesky(matrix + diagonal_matrix(diagonal))
        else:
            solve = dividing_by(diagonal) if diagonal.min() > 0 else None
        if solve is None or not weights.size:
            return solve
        solved = solve(wide.T)
        capacitance = wide @ solved + np.diag(1 / weights)
        if weights.min() > 0:
            small = cholesky(capacitance)
        else:
            # By Sylvester's law the whole is definite if each negative weight leaves one negative eigenvalue.
            scaling = np.sqrt(np.abs(weights))
            values, vectors = np.linalg.eigh(capacitance * scaling * scaling[:, None])
            vectors *= scaling[:, None]
            is_definite = np.sum(values <= 0) == np.sum(weights < 0) and values.all()
            small = (vectors / values @ vectors.T).dot if is_definite else None
        return small and (lambda right: solve(right) - solved @ small(solved.T @ right))

    def solve(
        self,
        right: Array,
        shift: Array,
        expired: Callable[[], bool],
        floor: Numbers = 0.0,
        effort: tuple[float, int] | None = None,
    ) -> Array | None:
        """None if it is not definite. The preconditioner's shift is at least `floor`."""
        precondition = self.factor(np.maximum(shift, floor))
        accuracy, steps = effort or (FACTORED if self.is_exact else MATRIX_FREE)
        if precondition is None:
            return None
        found = conjugate_gradient(
            lambda d: self.product(d) + shift * d, right, precondition, accuracy, steps, expired
        )
        return found if found is not None and np.isfinite(found).all() else None


def _without_idle_rows(rows: DenseOrSparse, weights: Array) -> tuple[DenseOrSparse, Array]:
    if not isinstance(rows, np.ndarray):
        return rows.tocsr(), weights
    return (rows, weights) if weights.all() else (rows[weights != 0], weights[weights != 0])


def _gram(rows: DenseOrSparse, weights: Array) -> DenseOrSparse:
    return rows.T @ scale_rows(weights, rows)
