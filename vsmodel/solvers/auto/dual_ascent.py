"""A ridge, with any entrywise penalty that it outweighs, beside losses of data that have a prox: dual
coordinate ascent with shrinking (Hsieh and others, 2008; Shalev-Shwartz and Zhang, 2013).

A few unknowns may lack the ridge, as an intercept does. They get one about their last value: the proximal
point method.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vsmodel.arrays import (
    EPSILON,
    Array,
    DenseOrSparse,
    Numbers,
    add_up,
    average,
    collapse,
    dense,
    flat,
    highest,
)
from vsmodel.atoms import kinks
from vsmodel.atoms.separable import Separable, box
from vsmodel.kernels import coordinate_loops, dual_loops
from vsmodel.kernels.cache import kernel
from vsmodel.operators.base import scale_rows
from vsmodel.operators.matrix import Matrix
from vsmodel.problem import costs
from vsmodel.problem.problem import Problem, Term
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.auto.working_set.factor import Factor
from vsmodel.solvers.auto.working_set.subproblem import EntrySubproblem, Quadratic
from vsmodel.solvers.certificate import tolerances
from vsmodel.solvers.protocol import Iterate, Iterates, Run

# The usual number of iterations, and the work of loading Numba, which a small model does not repay.
USUAL_ITERATIONS, LOADING = 30, 1e9
# An iteration visits all rows once, and then those that still move: for so many times that work, in so many
# sweeps at most, or until their errors have fallen to this share.
SHRUNK_WORK, MOST_SWEEPS, ACCURACY = 3.0, 100, 0.03
# A descent is quick while each iteration cuts the error to this share.
QUICK = 0.6
# It is then tested at each iteration, once its largest error has fallen to this multiple of `tol`.
WORTH_A_TEST = 50
# The active rows are solved for together once there are so few for each entry of a row, and in all. That
# counts as so many sweeps.
FEW_ROWS, MOST_SOLVED_ROWS, SOLVE_SWEEPS = 3, 1000, 30
# At most so many unknowns lack the ridge. Theirs is set so that they make this share of a row's length.
MOST_FREE_ENTRIES, FREE_SHARE = 16, 0.1
# The sweeps that a smooth loss needs grow with one row's curvature over the ridge's, which may be this much.
MOST_ROW_CURVATURE = 50
# Each step overshoots by this factor, which saves a fifth of the sweeps. Any factor below two still ascends.
OVER_RELAXATION = 1.3
# An empty row is given this share of the mean length.
LEAST_LENGTH = 1e-6
# The entries of one call to the kernel, which cannot be interrupted.
ENTRIES_PER_CALL = 2e7


def _moduli(problem: Problem) -> tuple[Array, Array]:
    """Each entry's curvature, and what its penalty leaves of it."""
    pairs = list(zip(problem.blocks, problem.least_curvatures, strict=True))
    curvatures = problem.join([flat(own, block.shape) for block, own in pairs])
    bends = [flat(block.direct.rho if block.direct else 0.0, block.shape) for block in problem.blocks]
    return curvatures, curvatures - problem.join(bends)


def _is_loss(term: Term) -> bool:
    operators = term.affine.parts.values()
    has_rows = all((op.sparse or op.has_columns) and not op.remote for op in operators)
    function = term.function.entrywise
    is_convex_loss = function is not None and function.rho == 0 and not function.bounded
    return is_convex_loss and has_rows and any(op.holds_data for op in operators)


def _suits_smooth_losses(problem: Problem) -> bool:
    """Other engines do better with a penalty's zeros, a cheap Hessian, or a weak ridge."""
    if problem.functions or problem.least_factorisation.dense <= tolerances.CHEAP:
        return False
    rows = (
        highest(term.steepest) * average(op.column_squares) * op.in_size / op.out_size
        for term in problem.smooth
        if term.affine and not term.squared_distance
        for op in term.affine.parts.values()
    )
    return sum(rows) <= MOST_ROW_CURVATURE * average(_moduli(problem)[0])


def _with_losses_apart(problem: Problem) -> Problem | None:
    """Smooth losses that have a prox, as a squared hinge does, follow the composite terms."""
    ridges, losses = [], list(problem.composite)
    for term in problem.smooth:
        if term.squared_distance:
            ridges.append(term)
        elif term.function and term.affine and not term.is_square and highest(term.steepest) < math.inf:
            losses.append(Term(term.function, term.affine, term.role, term.text, None))
        else:
            return None
    if not (ridges and losses and all(map(_is_loss, losses))):
        return None
    if not (problem.composite or _suits_smooth_losses(problem)):
        return None
    return replace(problem, smooth=ridges, composite=losses) if len(ridges) < len(problem.smooth) else problem


def _cost(problem: Problem, measured: bool) -> Cost | None:
    if not (problem.remembered(_with_losses_apart) and problem.separable_penalty):
        return None
    moduli = _moduli(problem)[1]
    if moduli.min() < 0 or np.count_nonzero(moduli == 0) > min(MOST_FREE_ENTRIES, problem.size - 1):
        return None
    return Cost((1 + SHRUNK_WORK) * costs.gradient_work(problem), USUAL_ITERATIONS, LOADING)


class _Rows:
    """One loss, with its multipliers and the rows that are still worth a visit."""

    def __init__(self, problem: Problem, term: Term, multipliers: Array, penalty: Separable) -> None:
        function, shape = term.function.entrywise, term.affine.shape
        assert function is not None
        self.matrix = Matrix(problem.matrix_of(term.affine))
        self.arrays = _for_kernel(self.matrix.values)
        self.multipliers, self.offsets = (
            np.array(flat(multipliers, shape)),
            np.array(flat(term.affine.offset, shape)),
        )
        self.numbers = function.kernel_numbers(shape)
        kink = None if kinks.is_reweighted(function) else kinks.tangent(function)
        self.kink = kink and [flat(values, shape) for values in kink]
        self.noise = 8 * EPSILON * (highest(function.offset) + highest(np.abs(self.offsets)))
        self.kernel = kernel(
            dual_loops, loss=function.prox_code(plain=True), prox=penalty.prox_code(plain=True)
        )
        self.width = 1 + self.matrix.entries / self.matrix.out_size
        self.lengths, self.active = np.zeros(0), np.zeros(0, np.intp)

    def measure(self, inverse_moduli: Array) -> None:
        lengths = self.matrix.squared_apply(inverse_moduli)
        self.lengths = np.maximum(lengths, LEAST_LENGTH * float(np.mean(lengths)) or 1.0)
        self.relaxed_lengths = self.lengths / OVER_RELAXATION

    def sweep(
        self, unknowns: tuple[Numbers | None, ...], numbers: tuple[Numbers, ...], margin: float, run: Run
    ) -> float:
        rows, worst = (self.multipliers, self.offsets, self.relaxed_lengths, self.numbers), 0.0
        count = math.ceil(ENTRIES_PER_CALL / self.width)
        for first in range(0, self.active.size, count):
            order = self.active[first : first + count]
            arguments = self.arrays, rows, unknowns, numbers, order, margin, self.noise
            worst = max(worst, self.kernel.run("sweep", order.size * self.width, *arguments))
            if run.expired():
                break
        self.active = self.active[self.active >= 0]
        return worst

    @property
    def are_few(self) -> bool:
        """Whether the active rows' Gram matrix is about as small as they are."""
        return bool(self.kink) and 0 < self.active.size <= min(FEW_ROWS * self.width, MOST_SOLVED_ROWS)

    def solve(self, x: Array, steps: Array, enough: float, run: Run) -> None:
        """For the active rows' multipliers together: a quadratic in a box, where no penalty bends x.

        About as many rows as unknowns end on their kinks, and single steps on those hinder each other.
        """
        assert self.kink is not None
        active, none = np.sort(self.active), np.zeros(0, np.intp)
        block, held = self.matrix.values[active], self.multipliers[active]
        place, left, right = (values[active] for values in self.kink)
        pushes, limits = scale_rows(steps, block.T), box(left, right)
        gram = np.ascontiguousarray(dense(block @ pushes))
        quadratic = Quadratic(held, place - self.offsets[active] - block @ x, np.zeros(active.size))
        loops = kernel(coordinate_loops, prox=limits.prox_code())
        part = EntrySubproblem(limits, quadratic, loops, run, Factor())
        found = part.solve(gram[None], none, [], enough**2 / average(self.lengths[active]), False)
        x -= pushes @ (found - held)
        self.multipliers[active] = found


def _for_kernel(matrix: DenseOrSparse) -> Array | tuple[Array, ...]:
    if isinstance(matrix, np.ndarray):
        return np.ascontiguousarray(matrix, float)
    return matrix.indptr, matrix.indices, matrix.data


class _Ascent:
    """x is the prox of `centres`, which is where the ridge alone would put it under the multipliers."""

    def __init__(self, problem: Problem, start: Iterate, run: Run) -> None:
        penalty, self.run = problem.separable_penalty, run
        assert penalty is not None
        pairs = zip(problem.composite, start.multipliers, strict=True)
        self.losses = [_Rows(problem, term, multipliers, penalty) for term, multipliers in pairs]
        curvatures, moduli = _moduli(problem)
        self.free = np.flatnonzero(moduli == 0)
        ridge = self._ridge_for_free_entries(moduli)
        curvatures[self.free] += ridge
        moduli[self.free] = ridge
        force = -problem.smooth_gradient(np.zeros(problem.size))[1]
        self.anchor = start.x[self.free]
        force[self.free] += ridge * self.anchor
        for rows in self.losses:
            rows.measure(1 / moduli)
            force -= rows.matrix.adjoint(rows.multipliers) if rows.multipliers.any() else 0.0
        self.centres, self.steps = force / curvatures, 1 / curvatures
        is_plain = penalty.is_constraint and not penalty.bounded
        self.x = self.centres if is_plain else np.array(penalty.prox(self.centres, self.steps))
        self.unknowns = self.x, None if is_plain else self.centres, collapse(self.steps)
        self.numbers, self.of_free = (
            penalty.kernel_numbers(self.x.shape),
            penalty.take(self.free, self.x.shape),
        )
        self.generator, self.error = np.random.default_rng(0), 0.0

    def _ridge_for_free_entries(self, moduli: Array) -> Array:
        if not self.free.size:
            return np.zeros(0)
        squares = add_up(rows.matrix.column_squares for rows in self.losses)
        others = float(np.sum(squares[moduli > 0] / moduli[moduli > 0]))
        own = squares[self.free]
        return np.where(own > 0, own, 1.0) * self.free.size / (FREE_SHARE * others or 1.0)

    def _sweep(self) -> None:
        margin, self.error = self.error, 0.0
        for rows in self.losses:
            self.generator.shuffle(rows.active)
            own = rows.sweep(self.unknowns, self.numbers, margin, self.run)
            self.error = max(self.error, own)
        if self.free.size:
            free, reached = self.free, self.x[self.free]
            self.centres[free] += reached - self.anchor
            self.anchor = reached
            if self.x is not self.centres:
                self.x[free] = self.of_free.prox(self.centres[free], self.steps[free])

    def advance(self) -> float:
        """One iteration. Returns the largest error that it found among all rows."""
        for rows in self.losses:
            rows.active = np.arange(rows.matrix.out_size)
        allowed = SHRUNK_WORK * self._work()
        self._sweep()
        first = self.error
        for _ in range(MOST_SWEEPS):
            allowed -= self._work()
            if allowed < 0 or self.error <= ACCURACY * first or self.run.expired():
                break
            if self.x is self.centres and all(rows.are_few for rows in self.losses):
                for rows in self.losses:
                    rows.solve(self.x, self.steps, ACCURACY**2 * first, self.run)
                allowed -= SOLVE_SWEEPS * self._work()
            self._sweep()
        return first

    def _work(self) -> float:
        return sum(rows.active.size * rows.width for rows in self.losses)


def _iterate(problem: Problem, start: Iterate, run: Run) -> Iterates:
    apart = problem.remembered(_with_losses_apart)
    assert apart is not None
    smooth = [np.zeros(term.affine.shape) for term in apart.composite[len(problem.composite) :]]
    ascent = _Ascent(apart, Iterate(start.x, [*start.multipliers, *smooth]), run)
    pairs = zip(ascent.losses, problem.composite, strict=False)
    multipliers = [rows.multipliers.reshape(term.affine.shape) for rows, term in pairs]
    # Newton's test would give the unknowns their digits, but a quick descent gets them for less.
    wants_digits = not ascent.free.size and problem.affords(tolerances.CHEAP)
    near = run.tol * (tolerances.POLISHED if wants_digits else WORTH_A_TEST)
    largest, error = 0.0, math.inf
    while True:
        before, earlier, error = ascent.x.copy(), error, ascent.advance()
        largest = max(largest, error)
        yield Iterate(
            ascent.x, multipliers, check=error <= near * largest if error < QUICK * earlier else None
        )
        if not error and np.array_equal(before, ascent.x):
            return


DUAL_ASCENT = Engine(
    "dual coordinate ascent",
    "a ridge makes the unknowns a function of the loss's multipliers, so these are updated one row at a time",
    _cost,
    _iterate,
    compiled=True,
)
