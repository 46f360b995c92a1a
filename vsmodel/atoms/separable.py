"""A scalar atom summed over an array, with weights, an inner scale and shift, and bounds."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vsmodel.arrays import (
    EPSILON,
    POLISHED,
    Array,
    Numbers,
    Shape,
    between,
    collapse,
    flat,
    highest,
    is_number,
    lowest,
    magnitude,
    ratio,
    rms,
    varies,
    weighted_sum,
)
from vsmodel.atoms.base import Hessian, Proximable, Row, ScalarAtom
from vsmodel.atoms.concavity import NEAR, concave_power, is_steep
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.formula import maximum, minimum, where
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.scalar.zero import ZERO
from vsmodel.kernels import entry_loops
from vsmodel.kernels.cache import Kernel, kernel
from vsmodel.kernels.codegen import ProxCode

# Beyond every kink, where an atom's derivative is its asymptotic slope.
FAR = 1e150
# Rounding in a subgradient matters from this share of the slope on.
NOTICEABLE = 1e-13


def best_within_bounds(
    atom: ScalarAtom, x: Array, v: Array, step: Numbers, frame: Sequence[Numbers], params: Sequence[Numbers]
) -> Array:
    """Improves the clipped prox x where the prox problem is not convex. Kernels compile this too."""
    weight, scale, shift, lower, upper = frame
    inner_step = step * weight * scale * scale
    best = x
    least = step * weight * atom.value(scale * x + shift, *params) + (x - v) ** 2 / 2
    for t in atom.local_minimisers(scale * v + shift, inner_step, *params):
        rival = minimum(maximum((t - shift) / scale, lower), upper)
        inside = where(rival == (t - shift) / scale, t, scale * rival + shift)
        cost = step * weight * atom.value(inside, *params) + (rival - v) ** 2 / 2
        best, least = where(cost < least, rival, best), minimum(cost, least)
    return where(inner_step * minimum(atom.rho(*params), 1e150) < 1, x, best)


@dataclass(eq=False)
class Separable(Proximable):
    """The sum of weight * atom(scale * x + shift), with lower <= x <= upper. Each may vary by entry."""

    atom: ScalarAtom = ZERO
    params: tuple[Numbers, ...] = ()
    weight: Numbers = 1.0
    scale: Numbers = 1.0
    shift: Numbers = 0.0
    lower: Numbers = -math.inf
    upper: Numbers = math.inf

    separable = True

    def __post_init__(self) -> None:
        self.shifted = not (is_number(self.scale, 1) and is_number(self.shift, 0))
        self.is_constraint = self.atom is ZERO
        self._is_bounded = not (is_number(self.lower, -math.inf) and is_number(self.upper, math.inf))
        self.numbers: tuple[Numbers, ...] = (*self.frame, *self.params)
        self._is_uniform = not any(map(varies, self.numbers))
        self.has_conic_form = self.is_constraint or self.atom.conic is not None
        self.stretch = self.weight * self.scale**2
        self.offset = magnitude(self.shift / self.scale)
        self._entry_numbers: tuple[Shape | None, tuple[Numbers, ...]] = None, ()

    @property
    def bounded(self) -> bool:
        return self._is_bounded

    @property
    def entrywise(self) -> Separable:
        return self

    @property
    def is_nonnegative(self) -> bool:
        return self.atom.is_nonnegative

    @property
    def has_conic_bounds(self) -> Array:
        """For each entry, whether both of its bounds are zero or infinite."""
        lower, upper = (np.equal(bound, 0) | np.isinf(bound) for bound in (self.lower, self.upper))
        return np.asarray(lower & upper)

    @property
    def is_homogeneous(self) -> bool:
        is_linear = self.atom.is_piecewise_linear and self.atom.kink == 0 and is_number(self.shift, 0)
        return bool(np.all(self.has_conic_bounds)) and (self.is_constraint or is_linear)

    @property
    def is_even(self) -> bool:
        return self.atom.even and not self.bounded and is_number(self.shift, 0)

    @property
    def is_free(self) -> Array | bool:
        return (
            (self.is_constraint | (self.weight == 0)) & (self.lower == -math.inf) & (self.upper == math.inf)
        )

    def domain(self) -> Separable | None:
        return box(self.lower, self.upper) if self.bounded else None

    @cached_property
    def rho(self) -> float:  # type: ignore[override]
        modulus = self.atom.rho(*self.params)
        if varies(self.stretch):
            return float(np.max(self.stretch * np.where(self.stretch > 0, modulus, 0.0)))
        return float(self.stretch * highest(modulus)) if self.stretch > 0 else 0.0

    @property
    def frame(self) -> tuple[Numbers, ...]:
        return self.weight, self.scale, self.shift, self.lower, self.upper

    @cached_property
    def slopes(self) -> Numbers:
        """Each entry's Lipschitz constant; where there is none, the penalty's size at one."""
        slope = self.atom.slope(*self.params)
        if highest(slope) == math.inf:
            slope = np.where(np.isfinite(slope), slope, np.abs(self.atom.value(np.float64(1), *self.params)))
        return self.weight * magnitude(self.scale) * slope

    @cached_property
    def slope(self) -> float:  # type: ignore[override]
        return rms(self.slopes)

    @cached_property
    def hold(self) -> Numbers:
        """A force below this leaves an entry at zero, for steps below 1 / rho. Zero if none is known."""
        if not (self.atom.even and is_number(self.shift, 0) and self.rho < math.inf):
            return 0.0
        hold = self.weight * magnitude(self.scale) * self.atom.derivative(np.float64(1 / FAR), *self.params)
        return hold * ((self.lower <= 0) & (self.upper >= 0)) if self.bounded else hold

    def pull_from_zero(self, gradient: Array) -> Array:
        """The force on each entry at zero, unless a bound takes it."""
        if not self.bounded:
            return np.abs(gradient)
        return np.abs(gradient) * np.where(gradient > 0, self.lower != 0, self.upper != 0)

    def is_held(self, x: Array, force: Array) -> Array:
        """Which entries are at zero, and sure to stay there under a force of that size."""
        return (force < self.hold) & (x == 0)

    def value(self, z: Array) -> float:
        if self.is_constraint:
            return 0.0
        return weighted_sum(self.weight, self.atom.value(self._inside(z), *self.params))

    def values(self, z: Array) -> Array:
        """Entry by entry."""
        return self.weight * self.atom.value(self._inside(z), *self.params)

    def _inside(self, x: Array) -> Array:
        if not self.shifted:
            return x
        # Undoing the shift leaves rounding, which must not move an entry off its kink.
        inside = self.scale * x + self.shift
        return np.where(np.abs(inside) <= 4 * EPSILON * np.abs(self.shift), 0.0, inside)

    def prox(self, v: Array, step: Numbers) -> Array:
        if self.shifted:
            inside = self.atom.prox(self.scale * v + self.shift, step * self.stretch, *self.params)
            x = (inside - self.shift) / self.scale
        else:
            x = self.atom.prox(v, step * self.stretch, *self.params)
        if not self.bounded:
            return x
        x = np.minimum(np.maximum(x, self.lower), self.upper)
        if self._has_rivals and np.max(step) * self.rho >= 1:
            return best_within_bounds(self.atom, x, v, step, self.frame, self.params)
        return x

    @cached_property
    def _has_rivals(self) -> bool:
        """Whether clipping the prox may miss the minimum. Cutting an even atom at zero cannot."""
        if not (self.bounded and self.rho > 0):
            return False
        is_cut_at_zero = self.has_conic_bounds & (self.shift == 0)
        return not (self.atom.even and np.all(is_cut_at_zero | (self.lower == self.upper)))

    def subgradient(self, v: Array, nearest: Array, step: Numbers) -> Array:
        """Away from the kinks the derivative is used, where a short step would magnify the rounding of v."""
        gradient = super().subgradient(v, nearest, step)
        if self.is_constraint or EPSILON * rms(v) <= NOTICEABLE * lowest(step) * self.slope:
            return gradient
        return np.where(self.curvature(nearest) < math.inf, self.derivative(nearest), gradient)

    @property
    def has_plain_conjugate(self) -> bool:
        return self.atom.inverse_derivative is not None and not self.shifted and lowest(self.weight) > 0

    def tilted_minimiser(self, gradient: Array) -> Array:
        """Of itself plus that linear term, if it `has_plain_conjugate`."""
        assert self.atom.inverse_derivative is not None
        return np.clip(
            self.atom.inverse_derivative(gradient / -self.weight, *self.params), self.lower, self.upper
        )

    def dual_scale(self, y: Array) -> float:
        far = np.copysign(FAR, y)
        slopes = np.where(self.weight == 0, 0.0, self.derivative(far))
        if self.bounded:
            slopes = np.where(np.where(y > 0, self.upper, -self.lower) < math.inf, far, slopes)
        return min(max(lowest(ratio(slopes, y, 1.0)), 0.0), 1.0)

    def conic(self, program: ConicProgram, z: Rows, shape: Shape) -> None:
        if self.bounded:
            lower, upper = flat(self.lower, shape), flat(self.upper, shape)
            fixed = lower == upper
            for cone, kept, rows in (
                (program.zero, fixed, z - lower),
                (program.nonnegative, ~fixed & (lower > -math.inf), z - lower),
                (program.nonnegative, ~fixed & (upper < math.inf), upper - z),
            ):
                cone += [rows.where(kept)] if kept.any() else []
        if self.atom.conic:
            weighted = flat(self.weight, shape) != 0
            own = self.take(np.flatnonzero(weighted), shape)
            self.atom.conic(program, own.scale * z.where(weighted) + own.shift, own.weight, *own.params)

    def envelope_gradient(self, v: Array, step: float) -> Array:
        """The inner loop of vsapg and of splitting, so it is compiled once NumPy has done enough of it."""
        loops = self._entry_kernel
        if not (varies(v) and loops.repays(2 + v.size / 500)):
            return super().envelope_gradient(v, step)
        out = np.empty(v.shape)
        entries = v.ravel() if v.flags.writeable else v.flatten()
        loops.run(
            "envelope_gradient", math.inf, entries, float(step), self.kernel_numbers(v.shape), out.ravel()
        )
        return out

    @cached_property
    def _entry_kernel(self) -> Kernel:
        return kernel(entry_loops, prox=self.prox_code(plain=True))

    def curvature(self, x: Array) -> Array:
        """The second derivative at each entry: inf at a kink or a bound."""
        second, stretch = self.atom.curvature(self._inside(x), *self.params), self.stretch
        second = stretch * (second if lowest(stretch) > 0 else np.where(stretch > 0, second, 0.0))
        if not self.bounded:
            return second if varies(second) and second.shape == np.shape(x) else np.full(np.shape(x), second)
        return np.where((x <= self.lower) | (x >= self.upper), np.inf, second)

    def derivative(self, x: Array) -> Array:
        """The penalty's derivative, where it is twice differentiable."""
        return self.weight * self.scale * self.atom.derivative(self._inside(x), *self.params)

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        second = self.curvature(self.prox(v, step))
        if convexify:
            second = np.maximum(second, 0.0)
        with np.errstate(divide="ignore", over="ignore"):
            return Hessian(flat(ratio(1.0, step + 1 / second), np.shape(v)))

    def with_bounds(self, lower: Numbers, upper: Numbers) -> Separable:
        """Bounds that cross by rounding alone, as 0.1 + 0.2 and 0.3 do, are taken to meet."""
        lower, upper = np.maximum(self.lower, lower), np.minimum(self.upper, upper)
        if np.any(lower > upper):
            size = np.where(lower * upper == 0, 1.0, np.minimum(np.abs(lower), np.abs(upper)))
            meet = (lower > upper) & (lower - upper <= 4 * EPSILON * size)
            point = np.where(lower == 0, lower, upper)
            lower, upper = np.where(meet, point, lower), np.where(meet, point, upper)
        return replace(self, lower=collapse(lower), upper=collapse(upper))

    def dilated(self, factor: float) -> Separable:
        if factor == 1 or self.is_constraint:
            return self
        return self._rescaled(self.weight * factor**2, self.scale / factor, self.shift / factor)

    def _rescaled(self, weight: Numbers, scale: Numbers, shift: Numbers) -> Separable:
        """With positive multiples of those numbers. Solvers make many, so nothing is worked out again."""
        other, own = object.__new__(Separable), vars(self)
        vars(other).update({name: own[name] for name in _UNSCALED}, weight=weight, scale=scale, shift=shift)
        other.shifted, other.stretch = self.shifted or scale is not self.scale, weight * scale**2
        other.numbers, other._entry_numbers = (weight, scale, shift, *self.numbers[3:]), (None, ())
        return other

    def towards(self, other: Proximable, shares: Array) -> Callable[[Row], Separable] | None:
        if not isinstance(other, Separable):
            return None
        found = self.atom.towards(self.params, other.atom, other.params, shares)
        if found is None:
            return None
        (atom, params), weights, rest = found, (self.weight, other.weight), self.frame[1:]
        return lambda row: Separable(atom, params(row), between(*weights, shares[row]), *rest)

    def weighted(self, factor: float) -> Separable:
        return self._rescaled(factor * self.weight, self.scale, self.shift)

    def on_support(self, x: Array) -> Proximable:
        pinned = np.broadcast_to(self._inside(x) == 0, np.shape(x))
        lower, upper = np.where(pinned, x, self.lower), np.where(pinned, x, self.upper)
        slopes = np.where(pinned, 0.0, np.abs(self.derivative(x) / self.scale))
        return Separable(ATOMS["norm1"], (), slopes, self.scale, self.shift, lower, upper)

    def majoriser(self, z: Array) -> Proximable | None:
        """A multiple of |z| if it is concave in that, or else of z^2. An infinite one pins z at zero."""
        if self.bounded or np.any(self.shift) or not (degree := concave_power(self.atom, self.params)):
            return None
        sizes = np.maximum(np.abs(z), NEAR)
        weights = np.abs(self.derivative(sizes)) / (degree * sizes ** (degree - 1))
        pinned = (z == 0) & (self.weight > 0) & is_steep(self.atom, self.params)
        reach = np.where(pinned, 0.0, math.inf)
        numbers: tuple[Numbers, ...] = np.where(pinned, 0.0, weights), 1.0, 0.0, 0.0 - reach, reach
        return Separable(ATOMS["norm1" if degree == 1 else "sum_squares"], (), *map(collapse, numbers))

    def snapped(self, z: Array) -> Array:
        reach = POLISHED * float(np.max(np.abs(z)))
        if not (self.slope and reach):
            return z
        nearest = self.prox(z, reach**2 / self.slope)
        return np.where((np.abs(nearest - z) <= reach) & (self.curvature(nearest) == math.inf), nearest, z)

    def next_kink(self, x: Array, direction: Array) -> Array:
        """Where each entry first meets a bound, or the kink at zero, on its way along `direction`."""
        if self._is_uniform and self.is_even and self.weight and not self.is_constraint:
            return np.where(x * direction < 0, 0.0, np.copysign(math.inf, direction))
        wall = np.where(direction > 0, self.upper, self.lower)
        if self.is_constraint:
            return wall
        zero = -self.shift / self.scale
        stop = np.clip(zero, self.lower, self.upper) if self.bounded else zero
        return np.where(((zero - x) * direction > 0) & (self.weight != 0), stop, wall)

    def walls(self, x: Array) -> tuple[Array, Array]:
        """The next kinks on the way down and on the way up."""
        down, up = self.next_kink(x, _BOTH_WAYS)
        return down, up

    def rearranged(self, move: Callable[[Array], Array]) -> Separable:
        """With `move` applied to every number that varies by entry."""
        if self._is_uniform:
            return self
        moved = [move(value) if varies(value) else value for value in self.numbers]
        return Separable(self.atom, tuple(moved[5:]), *moved[:5])

    def take(self, index: Array, shape: Shape) -> Separable:
        """The function of the entries at these flat positions."""
        return self.rearranged(lambda value: flat(value, shape)[index])

    def prox_code(self, plain: bool = False) -> ProxCode:
        """The code of this prox for a kernel.

        A `plain` one leaves out the shift and bounds if there are none.
        """
        rivals = _RIVALS_SOURCE if self._has_rivals else ""
        varying = tuple(map(varies, self.numbers))
        return ProxCode(
            self.atom.source(), rivals, varying, self.shifted or not plain, self.bounded or not plain
        )

    def kernel_numbers(self, shape: Shape) -> tuple[Numbers, ...]:
        """What that code reads, for an argument of this shape."""
        if self._is_uniform:
            return tuple(map(float, self.numbers))
        if self._entry_numbers[0] != shape:
            numbers = (np.full(shape, v, float).ravel() if varies(v) else float(v) for v in self.numbers)
            self._entry_numbers = shape, tuple(numbers)
        return self._entry_numbers[1]


_BOTH_WAYS = np.array([[-1.0], [1.0]])
_UNSCALED = [
    "atom",
    "params",
    "lower",
    "upper",
    "offset",
    "is_constraint",
    "has_conic_form",
    "_is_bounded",
    "_is_uniform",
]
_RIVALS_SOURCE = inspect.getsource(best_within_bounds)


def box(lower: Numbers, upper: Numbers) -> Separable:
    return Separable(lower=collapse(lower), upper=collapse(upper))


def concatenate(functions: Sequence[Separable], shapes: Sequence[Shape]) -> Separable | None:
    """One function of the flattened arrays laid end to end, if they share one atom."""
    penalties = [function for function in functions if not function.is_constraint] or functions
    if any(function.atom is not penalties[0].atom for function in penalties):
        return None
    if len(functions) == 1:
        return functions[0].rearranged(lambda value: flat(value, shapes[0]))
    # A box takes the atom too, with no weight and any valid parameters.
    filler = tuple(np.ravel(value)[0] for value in penalties[0].params)
    columns = zip(
        *((0.0, *f.frame[1:], *filler) if f.is_constraint else f.numbers for f in functions), strict=True
    )
    joined = [collapse(np.concatenate(list(map(flat, column, shapes)))) for column in columns]
    return Separable(penalties[0].atom, tuple(joined[5:]), *joined[:5])
