"""VsaPG and the PALM family on the compiled kernel, which gives the plain iterates to rounding."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, aligned, aligned_zeros, flat, is_present, varies
from vsmodel.atoms import calculus
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.lifts import Grouped
from vsmodel.atoms.separable import Separable
from vsmodel.kernels import sweep_loops
from vsmodel.kernels.cache import can_compile, kernel
from vsmodel.kernels.sweep_loops import State, Unknown
from vsmodel.kernels.threads import Crew
from vsmodel.operators.algebra import Scale
from vsmodel.problem.problem import Problem
from vsmodel.solvers.paper.bands import advance_in_bands
from vsmodel.solvers.paper.block_step import BlockStep
from vsmodel.solvers.paper.fused_form import (
    Tie,
    entrywise_quadratic,
    is_entrywise_quadratic,
    optional,
    pair,
    stencil_of,
    tie_of,
)
from vsmodel.solvers.paper.parameters import Parameters
from vsmodel.solvers.paper.sweep import Inertia, Sweep
from vsmodel.solvers.paper.whitening import FEWEST_THREADED, Whitened
from vsmodel.solvers.protocol import Iterate

# Below this many numbers read in an iteration, a whole run is shorter than loading a kernel. Multipliers or
# continuation end a run in about a thousand iterations, which repay it only from this many entries on.
FEWEST_READS, FEWEST_ENTRIES_IF_EXTENDED = 10_000, 50_000
# A batch of iterations reads about so many numbers, which takes a tenth of a second, and is at most so long.
READS_PER_BATCH, LONGEST_BATCH = 2.5e8, 100
# An entry of an unknown costs the kernel as much as reading so many numbers of the data. A certificate costs
# so much for each entry, and for each number of the data.
READS_PER_ENTRY, CERTIFYING_AN_ENTRY, CERTIFYING_DATA = 3, 200, 5
# The most of a run's work that goes into certificates.
CERTIFICATES_SHARE = 0.25

ABSENT = Unknown._make([None] * len(Unknown._fields))


@dataclass
class _Side:
    """Blocks that step together. Only the first is tied to the other side."""

    step: BlockStep
    inertia: Inertia
    # Whether the method's point is where the step ended, and not where the next one starts.
    keeps_point: bool = False
    inverse: Whitened | None = None

    @property
    def length(self) -> float:
        return 1 / self.step.constant

    @property
    def shape(self) -> Shape:
        blocks = list(self.step.prox.blocks.values())
        return blocks[0].shape if len(blocks) == 1 else (sum(block.size for block in blocks),)

    @property
    def is_entrywise(self) -> bool:
        return len(self.step.blocks) == 1 and all(map(is_entrywise_quadratic, self.step.prox.terms))

    def unknown(self, problem: Problem, start: Array, padding: int) -> Unknown:
        """The padding stands for the neighbours beyond the last row."""
        parts, prox, shape = problem.split(start), self.step.prox, self.shape
        base = aligned([parts[i] for i in self.step.blocks], padding)
        quadratics = [entrywise_quadratic(self.step.terms, i) for i in self.step.blocks]
        curvature, slope = (self._joined(values) for values in zip(*quadratics, strict=True))
        if problem.linear is not None:
            slope = slope + self._joined([problem.split(problem.linear)[i] for i in self.step.blocks])
        gain: Numbers = 1.0
        if self.inverse:
            slope = slope + prox.slope_at_zero().reshape(shape)
        elif prox.terms:
            own_curvature, own_slope = entrywise_quadratic(prox.terms, self.step.blocks[0])
            gain, slope = 1 / (1 + self.length * own_curvature), slope + own_slope
        earlier = aligned([base]) if self.inertia.centre or self.inertia.lookahead else None
        point = aligned([base]) if self.keeps_point and self.inertia.after else None
        centre, lookahead, after = map(float, self.inertia)
        numbers = (
            pair(curvature, shape) if is_present(curvature) else None,
            pair(gain, shape),
            optional(slope, shape),
        )
        return Unknown(base, earlier, point, centre, lookahead, after or None, *numbers, ())

    def _joined(self, values: Sequence[Numbers]) -> Numbers:
        pairs = zip(values, self.step.prox.blocks.values(), strict=True)
        return values[0] if len(values) == 1 else np.concatenate([flat(v, block.shape) for v, block in pairs])


class _Fused(Sweep):
    """`dilates` asks for the one kernel that serves every stage of continuation."""

    def __init__(
        self, problem: Problem, tie: Tie, x: _Side, y: _Side | None, start: Array, dilates: bool
    ) -> None:
        self.tie, self.x, self.y, self.dilates = tie, x, y, dilates
        link, size = tie.link(), math.prod(x.shape)
        own = x.unknown(problem, start, link.width if tie.gradient else 0)
        other = y.unknown(problem, start, 0) if y else ABSENT
        forces, total = (
            aligned_zeros(2 * len(link.strides) * link.width),
            aligned_zeros(size if x.inverse else link.width),
        )
        self.state = State(own, other, link, None, None, forces, total)
        self.inverse = (*x.inverse, aligned_zeros(size), aligned_zeros(size)) if x.inverse else None
        data = x.inverse.root.size if x.inverse else 0
        self.reads = READS_PER_ENTRY * (size + math.prod(tie.shape)) + data
        self.batch = max(1, min(LONGEST_BATCH, int(READS_PER_BATCH / self.reads)))
        certifying = CERTIFYING_AN_ENTRY * (size + math.prod(tie.shape)) + CERTIFYING_DATA * data
        self.certificate_cost = int(certifying / (CERTIFICATES_SHARE * self.reads))

    def _bind(self, direct: Proximable | None, penalty: Proximable | None) -> None:
        """Gives the kernel the prox of x's direct term and of g."""
        first, second = direct.entrywise if direct else Separable(), self.tie.scalar_of(penalty)
        assert first is not None and second is not None
        state, plain, is_grouped = self.state, not self.dilates, isinstance(penalty, Grouped)
        self.kernel = kernel(sweep_loops, x_prox=first.prox_code(plain), y_prox=second.prox_code(plain))
        self.state = state._replace(
            x=state.x._replace(numbers=first.kernel_numbers(self.x.shape)),
            y=state.y._replace(numbers=second.kernel_numbers(self.tie.shape[is_grouped:])),
            shrinkage=aligned_zeros(state.link.width) if is_grouped else None,
        )

    def _run(self, name: str, count: int, arguments: Callable[[int, int], tuple[object, ...]]) -> None:
        """`arguments` gives what the kernel takes after the state, for a range of these iterations."""

        def advance(state: State, first: int, last: int) -> None:
            self.kernel.run(name, math.inf, state, *arguments(first, last))

        # A call without iterations compiles, which Ctrl-C can only interrupt in the main thread.
        if not self.count:
            advance(self.state, 0, 0)
        advance_in_bands(self.state, count, advance, self.x.step.prox.crew or Crew())
        self.count += count

    def point(self) -> Array:
        point = np.empty(self.problem.size)
        for side, unknown in ((self.x, self.state.x), (self.y, self.state.y)):
            entries, first = unknown.base if unknown.point is None else unknown.point, 0
            for block in side.step.prox.blocks.values() if side else ():
                point[block.place], first = entries[first : first + block.size], first + block.size
        return point

    def restart(self, x: Array, multipliers: Sequence[Array]) -> None:
        for side, unknown in ((self.x, self.state.x), (self.y, self.state.y)):
            if side:
                entries = np.concatenate([x[block.place] for block in side.step.prox.blocks.values()])
                for array in (unknown.base, unknown.earlier, unknown.point):
                    if array is not None:
                        array[: entries.size] = entries


class _FusedPalm(_Fused):
    y: _Side
    x_first: bool

    def penalise(self, problem: Problem) -> None:
        self.problem = problem
        self._bind(*(problem.blocks[side.step.blocks[0]].direct for side in (self.x, self.y)))

    def advance(self, count: int) -> None:
        fixed = self.inverse, self.x.length, self.y.length, self.x_first
        self._run("palm", count, lambda first, last: (*fixed, last - first))


class _FusedVsapg(_Fused):
    can_rest = False
    chosen: Parameters
    # The number that multiplies y inside g. It goes into the penalty, and so into mu and p.
    gain: float

    def penalise(self, problem: Problem) -> None:
        self.problem, term = problem, problem.composite[0]
        if self.y:
            self._bind(
                problem.blocks[self.tie.x].direct, _folded(term.function, self.gain, term.affine.offset)
            )
        else:
            self._bind(None, term.function)

    def advance(self, count: int) -> None:
        chosen, iterations = self.chosen, np.arange(self.count + 1.0, self.count + count + 1)
        taus = np.full(count, chosen.y_step(iterations, chosen.l22))
        mus = np.full(count, chosen.smoothing(iterations)[0] / self.gain**2)
        name, fixed = ("vsapg", (self.inverse, self.x.length)) if self.y else ("vsapg_on_differences", ())
        self._run(name, count, lambda first, last: (*fixed, taus[first:last], mus[first:last]))

    def restart(self, x: Array, multipliers: Sequence[Array]) -> None:
        super().restart(x, multipliers)
        if multipliers:
            self.state.multiplier[:] = self.gain * np.ravel(multipliers[0])

    def multipliers(self) -> list[Array] | None:
        own = self.state.multiplier
        return None if own is None else [own.reshape(self.tie.shape) / self.gain]


def fused_palm(
    problem: Problem, steps: Sequence[tuple[BlockStep, Inertia]], start: Iterate, dilates: bool
) -> Sweep | None:
    if len(steps) != 2 or any(step.constant == math.inf for step, _ in steps):
        return None
    sides = [_Side(step, inertia, keeps_point=True) for step, inertia in steps]
    if dilates and problem.size < FEWEST_ENTRIES_IF_EXTENDED:
        return None
    coupling = list(dict.fromkeys(term for step, _ in steps for term in step.terms))
    for x, y in (sides, sides[::-1]):
        tie, direct = tie_of(coupling, y.step.blocks[0]), problem.blocks[y.step.blocks[0]].direct
        takes_y = y.is_entrywise and not (y.step.prox.terms and isinstance(direct, Grouped))
        if tie and takes_y and tie.scalar_of(direct) and _takes_x(problem, tie, x):
            sweep = _FusedPalm(problem, tie, x, y, start.x, dilates)
            sweep.x_first = x is sides[0]
            sweep.penalise(problem)
            return sweep
    return None


def fused_vsapg(
    problem: Problem, chosen: Parameters, x_step: BlockStep, y_step: BlockStep, start: Iterate, dilates: bool
) -> Sweep | None:
    if len(problem.composite) != 1 or len(y_step.blocks) != 1 or chosen.l22 == math.inf:
        return None
    term, (block,) = problem.composite[0], y_step.blocks
    if (dilates or chosen.fixed) and max(problem.size, term.affine.size) < FEWEST_ENTRIES_IF_EXTENDED:
        return None
    stencil, gain = stencil_of(term.affine.parts[block]), 1.0
    if stencil is None:
        return None
    gradient, factor = stencil
    smoothed = _Side(y_step, Inertia(after=chosen.alpha))
    penalty: Proximable | None = term.function
    if gradient and not x_step.blocks and all(map(is_entrywise_quadratic, y_step.terms)):
        tie: Tie | None = Tie(block, gradient, term.affine.shape, 0.0, factor, term.affine.offset)
        x, y = smoothed, None
    elif not gradient and x_step.constant < math.inf and not varies(factor) and factor:
        tie, gain = tie_of(list(dict.fromkeys([*x_step.terms, *y_step.terms])), block), float(factor)
        x, y = _Side(x_step, Inertia(after=chosen.beta - 1)), smoothed
        penalty = _folded(term.function, gain, term.affine.offset)
    else:
        return None
    if not (tie and penalty and tie.scalar_of(penalty) and _takes_x(problem, tie, x)):
        return None
    sweep = _FusedVsapg(problem, tie, x, y, start.x, dilates)
    sweep.chosen, sweep.gain = chosen, gain
    if chosen.fixed:
        sweep.state = sweep.state._replace(multiplier=aligned([gain * start.multipliers[0]]))
    sweep.penalise(problem)
    return sweep


def _folded(function: Proximable, gain: float, offset: Numbers) -> Proximable | None:
    """y -> function(gain * y + offset)."""
    if gain == 1 and not np.any(offset):
        return function
    if isinstance(function, Grouped) and not np.any(offset):
        inner = _folded(function.inner, abs(gain), 0.0)
        return inner and Grouped(inner, function.groups)
    return calculus.through(function, Scale(gain, ()), offset)


def _takes_x(problem: Problem, tie: Tie, x: _Side) -> bool:
    """Whether the kernel can take x's step, and repays its loading. If so, this factorises f."""
    reads = READS_PER_ENTRY * (math.prod(x.shape) + math.prod(tie.shape)) + x.step.prox.dense_entries
    if reads < FEWEST_READS or x.step.blocks[:1] != [tie.x] or not can_compile():
        return False
    if x.is_entrywise:
        return problem.blocks[tie.x].entrywise is not None
    is_one_row = tie.gradient is None or len(tie.gradient.in_shape) == 1
    # With more data, the prox of f is all of the time, and has a threaded kernel of its own.
    if is_one_row and x.step.prox.dense_entries < FEWEST_THREADED:
        x.inverse = x.step.prox.whitened(x.length)
    return x.inverse is not None
