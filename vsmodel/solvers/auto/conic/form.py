"""A problem's nonsmooth terms, and a quadratic model of its smooth ones, as Clarabel's standard form.

That is: minimise vᵀPv / 2 + qᵀv with b - Av in a product of cones. v is the step from x, then the atoms' own
variables.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, Sparse, dense, flat, nonzeros, ratio, rms, spread
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.operators.affine import Affine
from vsmodel.operators.base import scale_rows
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem, Term
from vsmodel.problem.tape import Trace

# Passes of geometric scaling. Clarabel has its own, but that stops at factors of 1e4.
SCALING_PASSES = 8
# Up to so many unknowns are rotated onto the axes of a dense matrix whose singular values spread this far.
MOST_ROTATED, ILL_CONDITIONED = 300, 1e-4
# A singular value below this share of the largest is rounding.
RANK_CUTOFF = 1e-14

# Rows, columns and values.
Triplets = tuple[Array, Array, Array]


class Cones(NamedTuple):
    zero: int
    nonnegative: int
    second_order: Array
    # The matrices' sides.
    semidefinite: list[int]
    # For each cone of three rows, its exponent; zero for an exponential cone.
    triples: list[float]


def nonsmooth_terms(problem: Problem) -> list[Term]:
    """As they were written: a direct term's merged prox has no use here."""
    return [*problem.composite, *(term for block in problem.blocks for term in block.terms)]


def _triplets(matrix: DenseOrSparse) -> Triplets:
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    matrix = matrix.tocsr()
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices, matrix.data


def _joined(parts: list[Triplets]) -> Triplets:
    nothing = np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)
    rows, columns, values = map(np.concatenate, zip(nothing, *parts, strict=True))
    return rows, columns, values


def principal_axes(problem: Problem) -> tuple[Affine, Array, Array] | None:
    """A map whose columns nearly coincide, a basis in which they are orthogonal, and its matrix there.

    Scaling then does what it could not do for offsets or collinear columns.
    """
    maps = [m for m in problem.affine_maps if costs.map_width(m) > problem.size / 2 and m.size > 1]
    if not maps or problem.size > MOST_ROTATED:
        return None
    affine = max(maps, key=lambda m: m.size)
    matrix = dense(problem.matrix_of(affine))
    scaling = ratio(1.0, np.linalg.norm(matrix, axis=0), 1.0)
    squares = np.linalg.eigvalsh((matrix.T @ matrix) * scaling * scaling[:, None])
    if squares[-min(affine.size, nonzeros(scaling * matrix.any(axis=0)))] > ILL_CONDITIONED**2 * squares[-1]:
        return None
    _, values, right = np.linalg.svd(np.linalg.qr(matrix * scaling, mode="r"))
    basis = right.T * scaling[:, None]
    return (
        affine,
        basis,
        matrix @ basis * (np.arange(problem.size) < np.sum(values > RANK_CUTOFF * values[0])),
    )


class ConicForm:
    def __init__(
        self,
        problem: Problem,
        x: Array,
        terms: list[Term],
        traces: list[Trace],
        ridge: Array,
        convexify: bool = False,
    ) -> None:
        """The model is the traces' Taylor expansion at x, plus the problem's linear term and a ridge.

        With `convexify`, a nonconvex term keeps only the positive part of its outer function's curvature.
        """
        self.problem, self.program, self._parts = problem, ConicProgram(), problem.split(x)
        # Atoms see each argument as columns of its own, for which its affine map is substituted afterwards.
        self._arguments: list[tuple[Array, Affine, Array]] = []
        for term in terms:
            term.function.conic(self.program, self._argument(term.affine, True), term.affine.shape)
        self._axes = principal_axes(problem)
        gradient, everything = problem.smooth_gradient(x, [])[1], np.arange(problem.size)
        hessians = [(everything, everything, ridge)]
        for trace in traces:
            hessians += self._expand(trace, gradient, convexify and not trace.term.is_convex)
        hessian = _joined(hessians)
        if self._axes:
            basis, matrix = self._axes[1], np.zeros((problem.size,) * 2)
            np.add.at(matrix, hessian[:2], hessian[2])
            gradient, hessian = basis.T @ gradient, _triplets(basis.T @ matrix @ basis)
        self._assemble(gradient, hessian)
        self._equilibrate()

    def _argument(self, affine: Affine, with_value: bool) -> Rows:
        z = self.program.variables(affine.size)
        self._arguments.append(
            (z.column, affine, flat(affine(self._parts) if with_value else 0.0, affine.shape))
        )
        return z

    def _expand(self, trace: Trace, gradient: Array, convexify: bool) -> list[Triplets]:
        """Adds the gradient and returns the Hessian. A wide or a rotated map's squares get variables of their
        own in place of both, which keeps the program sparse and its conditioning unsquared.
        """
        problem, term = self.problem, trace.term
        curvature = flat(trace.curvature, trace.argument.shape)
        curvature = np.maximum(curvature, 0.0) if convexify else curvature
        is_wide = term.affine and not costs.is_thin(term.affine) and term.affine.size < problem.size
        if term.affine and (term.is_convex or convexify) and (is_wide or self._axes):
            change = self.program.add_squares(curvature / 2, self._argument(term.affine, False))
            self.program.add_cost(np.ravel(trace.slope) * change)
            return []
        trace.add_adjoint(trace.slope, problem.split(gradient))
        only = term.affine.only_part() if term.affine else None
        if only and only[1].diagonal is not None:
            own = np.arange(problem.size)[problem.blocks[only[0]].place]
            return [(own, own, curvature * flat(only[1].diagonal ** 2, trace.argument.shape))]
        if term.is_quadratic and not convexify:
            return [_triplets(problem.hessian_of(term))]
        jacobians = trace.jacobians(problem.matrix_of)
        parts = (
            jacobians(-1).T @ scale_rows(curvature, jacobians(-1)),
            None if convexify else trace.inner_hessian(jacobians),
        )
        return [_triplets(part) for part in parts if part is not None]

    def _matrix(self, affine: Affine) -> DenseOrSparse:
        if self._axes is None:
            return self.problem.matrix_of(affine)
        return self._axes[2] if affine is self._axes[0] else self.problem.matrix_of(affine) @ self._axes[1]

    def _assemble(self, gradient: Array, hessian: Triplets) -> None:
        import scipy.sparse as sp

        program, size = self.program, self.problem.size
        values, is_own = np.zeros(program.columns), np.ones(program.columns, bool)
        maps = []
        for columns, affine, value in self._arguments:
            values[columns], is_own[columns] = value, False
            only = affine.only_part()
            if only and only[1].diagonal is not None and not self._axes:
                own = np.arange(size)[self.problem.blocks[only[0]].place]
                maps.append((columns, own, flat(only[1].diagonal, affine.shape)))
            else:
                rows, unknowns, entries = _triplets(self._matrix(affine))
                maps.append((columns[rows], unknowns, entries))
        position, self.width = size + np.cumsum(is_own) - 1, size + int(is_own.sum())
        maps.append((np.flatnonzero(is_own), position[is_own], np.ones(self.width - size)))
        rows, columns, entries = _joined(maps)
        substitution = sp.csr_array((entries, (rows, columns)), (program.columns, self.width))

        curved = [rows for rows, _ in (*program.second_order, *program.semidefinite, *program.triples)]
        blocks = [*program.zero, *program.nonnegative, *curved]
        starts = np.cumsum([0, *(block.size for block in blocks)])
        self._rows = rows, columns, entries = _joined(
            [
                (block.row + start, block.column, block.value)
                for block, start in zip(blocks, starts, strict=False)
            ]
        )
        sizes = np.concatenate([np.zeros(0, np.intp), *(sizes for _, sizes in program.second_order)])
        zero = int(starts[len(program.zero)])
        nonnegative = sum(block.size for block in program.nonnegative)
        exponents = [exponent for own, exponent in program.triples for _ in range(own.size // 3)]
        self.cones = Cones(zero, nonnegative, sizes, [side for _, side in program.semidefinite], exponents)
        self.A: Sparse = (
            sp.csr_array((-entries, (rows, columns)), (starts[-1], program.columns)) @ substitution
        )
        self.b = np.concatenate([np.zeros(0), *(block.offset for block in blocks)])
        self.b += np.bincount(rows, entries * values[columns], starts[-1])

        _, columns, entries = _joined([cost.triplets for cost in program.costs])
        linear = np.bincount(columns, entries, program.columns)
        self.q = np.concatenate([gradient, linear[is_own]])
        squares = [
            (position[at], position[at], spread(2 * weight, at.shape)) for at, weight in program.squares
        ]
        rows, columns, entries = _joined([hessian, *squares])
        upper = (rows <= columns) & (entries != 0)
        self._hessian_entries = rows[upper], columns[upper], entries[upper]

    def _equilibrate(self) -> None:
        """Scales rows, columns, the objective and the limits to about one, so that units do not matter."""
        import scipy.sparse as sp

        rows, columns, entries = _triplets(self.A)
        linear = self.cones.zero + self.cones.nonnegative
        # All rows of a curved cone share one factor.
        triangles = np.array([rows.size for rows, _ in self.program.semidefinite], np.intp)
        sizes = np.concatenate([self.cones.second_order, triangles, np.full(len(self.cones.triples), 3)])
        groups = np.repeat(np.arange(sizes.size), sizes)
        groups = np.concatenate([np.arange(linear), linear + groups])
        logs = np.log(np.abs(entries[entries != 0]))
        at_rows, at_columns = groups[rows[entries != 0]], columns[entries != 0]
        counts = np.bincount(at_rows, minlength=self.b.size), np.bincount(at_columns, minlength=self.width)
        of_rows, of_columns = np.zeros(self.b.size), np.zeros(self.width)
        for _ in range(SCALING_PASSES):
            of_rows = -np.bincount(at_rows, logs + of_columns[at_columns], self.b.size) / np.maximum(
                counts[0], 1
            )
            of_columns = -np.bincount(at_columns, logs + of_rows[at_rows], self.width) / np.maximum(
                counts[1], 1
            )
        row_scale, column_scale = np.exp(of_rows[groups]), np.exp(of_columns)
        i, j, bends = self._hessian_entries
        bends = bends * column_scale[i] * column_scale[j]
        limits = self.b * row_scale
        # The limits that x does not meet force a step of their own size.
        forced = np.concatenate([limits[: self.cones.zero], np.minimum(limits[self.cones.zero : linear], 0)])
        length = max(_typical(limits), rms(forced))
        length = length or _typical(self.q * column_scale) / (_typical(bends) or np.inf) or 1.0
        self._row_scale, self._column_scale = row_scale / length, column_scale * length
        self._cost_scale = 1 / (
            max(_typical(self.q * self._column_scale), _typical(bends) * length**2) or 1.0
        )
        entries = entries * self._row_scale[rows] * self._column_scale[columns]
        self.A = sp.csc_array((entries, (rows, columns)), self.A.shape)
        self.P = sp.csc_array((bends * length**2 * self._cost_scale, (i, j)), (self.width,) * 2)
        self.b, self.q = self.b * self._row_scale, self.q * self._column_scale * self._cost_scale

    def step(self, v: Array) -> Array:
        step = (v * self._column_scale)[: self.problem.size]
        return self._axes[1] @ step if self._axes else step

    def multipliers(self, duals: Array, count: int) -> list[Array]:
        """Of the first `count` terms."""
        rows, columns, entries = self._rows
        duals = duals * self._row_scale / self._cost_scale
        totals = -np.bincount(columns, entries * duals[rows], self.program.columns)
        return [totals[own].reshape(affine.shape) for own, affine, _ in self._arguments[:count]]


def _typical(values: Array) -> float:
    """The median magnitude of those that are not zero, or zero but for rounding."""
    sizes = np.abs(values)
    sizes = sizes[sizes > 1e-13 * sizes.max(initial=0.0)]
    return float(np.partition(sizes, sizes.size // 2)[sizes.size // 2]) if sizes.size else 0.0
