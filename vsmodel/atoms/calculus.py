"""Rules that give the prox of a function built from others."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vsmodel.arrays import EPSILON, Array, Numbers, collapse, flat, is_number, spread
from vsmodel.atoms.base import Hessian, Proximable, Row
from vsmodel.atoms.group_penalty import GroupPenalty
from vsmodel.atoms.lifts import Grouped
from vsmodel.atoms.separable import Separable
from vsmodel.atoms.sets.cardinality import Cardinality
from vsmodel.atoms.sets.extremes import L1Ball
from vsmodel.atoms.sets.manifolds import Sphere
from vsmodel.operators import algebra
from vsmodel.operators.base import Operator
from vsmodel.operators.selection import Selection


class Rotated(Proximable):
    """inner(scale * Q x + shift), for an orthogonal Q or a selection of distinct entries.

    Q may also keep lengths and map into a subspace that the prox of `inner` does not leave.
    """

    has_explicit_hessian = False

    def __init__(self, inner: Proximable, rotation: Operator, scale: float, shift: Numbers) -> None:
        self.inner, self.rotation, self.scale, self.shift = inner, rotation, scale, shift
        self.rho, self.slope = inner.rho * scale**2, inner.slope * abs(scale)
        self.is_constraint, self.prox_work = inner.is_constraint, inner.prox_work
        self.offset, self.is_spectral = float(np.max(np.abs(shift / scale))), inner.is_spectral

    @property
    def innermost(self) -> Proximable:
        return self.inner.innermost

    @property
    def groupwise(self) -> GroupPenalty | None:
        inner = self.inner.groupwise
        positions = _distinct_positions(self.rotation) if inner and not np.any(self.shift) else None
        if inner is None or positions is None or inner.has_entry_terms:
            return None
        radial = _rescaled(inner.radial, abs(self.scale), 0.0)
        return replace(inner, radial=radial).scattered(positions, self.rotation.in_size) if radial else None

    @property
    def bounded(self) -> bool:
        return self.inner.bounded

    @property
    def is_nonnegative(self) -> bool:
        return self.inner.is_nonnegative

    def domain(self) -> Proximable | None:
        inner = self.inner.domain()
        return inner and Rotated(inner, self.rotation, self.scale, self.shift)

    def dual_scale(self, y: Array) -> float:
        is_whole = self.rotation.out_size >= self.rotation.in_size
        return self.inner.dual_scale(self.rotation.apply(y) / self.scale) if is_whole else 0.0

    def tracking(self, start: Array) -> Proximable | None:
        inner = self.inner.tracking(self._inside(start))
        return inner and Rotated(inner, self.rotation, self.scale, self.shift)

    def towards(self, other: Proximable, shares: Array) -> Callable[[Row], Proximable] | None:
        inner = self.inner.towards(other.inner, shares) if isinstance(other, Rotated) else None
        return inner and (lambda row: Rotated(inner(row), self.rotation, self.scale, self.shift))

    def dilated(self, factor: float) -> Proximable:
        return Rotated(self.inner.dilated(factor), self.rotation, self.scale, self.shift)

    def on_support(self, x: Array) -> Proximable:
        if not self.inner.surrounds_zero:
            return self
        return Rotated(self.inner.on_support(self._inside(x)), self.rotation, self.scale, self.shift)

    def snapped(self, z: Array) -> Array:
        inside = self._inside(z)
        return z + self.rotation.adjoint((self.inner.snapped(inside) - inside) / self.scale)

    def subgradient(self, v: Array, nearest: Array, step: Numbers) -> Array:
        if self.rho < math.inf:
            return super().subgradient(v, nearest, step)
        inner = self.inner.subgradient(self._inside(v), self._inside(nearest), step * self.scale**2)
        return self.scale * self.rotation.adjoint(inner)

    def _inside(self, x: Array) -> Array:
        return self.scale * self.rotation.apply(x) + self.shift

    def value(self, z: Array) -> float:
        inside = self._inside(z)
        # A round trip through Q leaves rounding where the prox put zeros, and l0 would count it.
        noise = 64 * EPSILON * max(np.max(np.abs(inside)), np.max(np.abs(self.shift)))
        return self.inner.value(np.where(np.abs(inside) > noise, inside, 0.0))

    def prox(self, v: Array, step: Numbers) -> Array:
        rotated = self.rotation.apply(v)
        if self.scale == 1 and is_number(self.shift, 0):
            nearest = self.inner.prox(rotated, step)
        else:
            nearest = (
                self.inner.prox(self.scale * rotated + self.shift, step * self.scale**2) - self.shift
            ) / self.scale
        back = self.rotation.adjoint(nearest)
        return back if rotated.size >= v.size else (v - self.rotation.adjoint(rotated)) + back

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        inner = self.inner.envelope_hessian(self._inside(v), step * self.scale**2, convexify)
        rotation, gain = self.rotation, self.scale**2

        def product(direction: Array) -> Array:
            response = inner.apply(np.ravel(rotation.apply(direction.reshape(rotation.in_shape))))
            return gain * np.ravel(rotation.adjoint(response.reshape(rotation.out_shape)))

        diagonal = rotation.squared_adjoint(np.abs(inner.diagonal).reshape(rotation.out_shape))
        return Hessian(gain * np.ravel(diagonal), product=product)


class Succession(Proximable):
    """The sum of two functions whose prox is the prox of `first`, then that of `second`."""

    def __init__(self, first: Proximable, second: Proximable) -> None:
        self.first, self.second = first, second
        self.rho, self.slope = first.rho + second.rho, first.slope + second.slope
        self.is_constraint = first.is_constraint and second.is_constraint

    @property
    def groupwise(self) -> GroupPenalty | None:
        first, second = self.first.entrywise, self.second
        if first is None or not isinstance(second, Grouped) or (groups := second.groupwise) is None:
            return None
        return replace(groups, entries=first.rearranged(lambda value: flat(value, second.groups.shape)))

    @property
    def bounded(self) -> bool:
        return self.first.bounded or self.second.bounded

    @property
    def is_nonnegative(self) -> bool:
        return self.first.is_nonnegative and self.second.is_nonnegative

    def domain(self) -> Proximable | None:
        first, second = self.first.domain(), self.second.domain()
        return Succession(first, second) if first and second else first or second

    def dual_scale(self, y: Array) -> float:
        # `first` is homogeneous, so its prox leaves what lies outside its own dual ball.
        return self.second.dual_scale(self.first.prox(y, 1.0))

    def dilated(self, factor: float) -> Proximable:
        return Succession(self.first.dilated(factor), self.second.dilated(factor))

    def towards(self, other: Proximable, shares: Array) -> Callable[[Row], Proximable] | None:
        if not isinstance(other, Succession):
            return None
        first, second = self.first.towards(other.first, shares), self.second.towards(other.second, shares)
        return first and second and (lambda row: Succession(first(row), second(row)))

    def on_support(self, x: Array) -> Proximable:
        return Succession(self.first.on_support(x), self.second)

    def value(self, z: Array) -> float:
        return self.first.value(z) + self.second.value(z)

    def prox(self, v: Array, step: Numbers) -> Array:
        return self.second.prox(self.first.prox(v, step), step)

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        # `first` passes an entry through or pins it at zero, where `second` has no radial part.
        pinned = self.first.envelope_hessian(v, step).diagonal
        rest = self.second.envelope_hessian(self.first.prox(v, step), step, convexify)
        return replace(rest, diagonal=np.where(pinned > 0, pinned, rest.diagonal))


def through(function: Proximable, operator: Operator, offset: Numbers) -> Proximable | None:
    """x -> function(operator(x) + offset), if that has a prox."""
    if isinstance(function, Separable) and (entrywise := _entrywise(function, operator, offset)):
        return entrywise
    scale, rest = algebra.split_number(operator)
    if scale == 0 or not (rest.orthogonal or _distinct_positions(rest) is not None):
        return None
    if rest.diagonal is not None and scale == 1 and not np.any(offset):
        return function
    return Rotated(function, rest, scale, offset)


def _distinct_positions(operator: Operator) -> Array | None:
    factors = operator.factors if isinstance(operator, algebra.Chain) else (operator,)
    if not all(isinstance(f, Selection) for f in factors) or operator.out_size > operator.in_size:
        return None
    positions = np.ravel(operator.apply(np.arange(operator.in_size).reshape(operator.in_shape)))
    return positions if np.bincount(positions).max() == 1 else None


def _entrywise(function: Separable, operator: Operator, offset: Numbers) -> Separable | None:
    """The separable function of x, where each output entry is a multiple of its own input entry."""
    if operator.diagonal is not None:
        return _rescaled(function, operator.diagonal, offset)
    factors = operator.factors if isinstance(operator, algebra.Chain) else (operator,)
    moves = [f for f in factors if f.diagonal is None]
    positions = _distinct_positions(algebra.chain(*moves))
    if positions is None:
        return None
    outer = _rescaled(function, operator.apply(np.ones(operator.in_shape)), offset)
    if outer is None:
        return None

    def scattered(value: Numbers, elsewhere: float | None) -> Numbers:
        # An entry that is not selected gets no weight and no bounds, and any valid parameters.
        full = np.full(operator.in_size, np.ravel(value)[0] if elsewhere is None else elsewhere)
        full[positions] = flat(value, operator.out_shape)
        return collapse(full.reshape(operator.in_shape))

    frame = map(scattered, outer.frame, (0.0, 1.0, 0.0, -math.inf, math.inf))
    return Separable(outer.atom, tuple(scattered(p, None) for p in outer.params), *frame)


def _rescaled(function: Separable, factor: Numbers, offset: Numbers) -> Separable | None:
    if is_number(factor, 1) and is_number(offset, 0):
        return function
    dead = np.asarray(factor == 0)
    if dead.any():
        # Where the factor is zero the term is a constant, which must be zero and feasible to be dropped.
        fixed = spread(offset, np.broadcast_shapes(np.shape(offset), dead.shape))
        cost = function.weight * function.atom.value(
            function.scale * fixed + function.shift, *function.params
        )
        if np.any(dead & ((cost != 0) | (fixed < function.lower) | (fixed > function.upper))):
            return None
    factor = np.where(dead, 1.0, factor)
    ends = (function.lower - offset) / factor, (function.upper - offset) / factor
    lower, upper = np.where(dead, -math.inf, np.minimum(*ends)), np.where(dead, math.inf, np.maximum(*ends))
    if function.is_constraint:
        return Separable(lower=collapse(lower + 0.0), upper=collapse(upper + 0.0))
    scale, shift = function.scale * factor, function.scale * offset + function.shift
    frame = (np.where(dead, 0.0, function.weight), scale, shift, lower, upper)
    return Separable(function.atom, function.params, *map(collapse, frame))


def added(first: Proximable, second: Proximable) -> Proximable | None:
    """The sum of two functions of the same array, if that has a prox."""
    return _added_in_order(first, second) or _added_in_order(second, first)


def _added_in_order(first: Proximable, second: Proximable) -> Proximable | None:
    if isinstance(second, Succession) and (inner := added(first, second.first)):
        return _added_in_order(inner, second.second)
    if isinstance(second, Sphere):
        return _on_sphere(first, second)
    if isinstance(first, Cardinality) and _is_cone(first.lower, first.upper) and _is_round_ball(second):
        return Succession(first, second)
    if not isinstance(first, Separable):
        return None
    if isinstance(second, Separable):
        return second.with_bounds(first.lower, first.upper) if first.is_constraint else _merged(first, second)
    holds_zero = np.all(first.lower <= 0) and np.all(first.upper >= 0)
    if isinstance(second, Cardinality) and first.is_constraint and holds_zero:
        lower, upper = np.maximum(first.lower, second.lower), np.minimum(first.upper, second.upper)
        return Cardinality(second.count, lower, upper, second.groups)
    if first.is_homogeneous and (
        isinstance(second, Grouped) or (isinstance(second, L1Ball) and first.is_constraint)
    ):
        return Succession(first, second)
    return None


def _on_sphere(function: Proximable, sphere: Sphere) -> Sphere | None:
    groups, entries = sphere.groups, sphere.entries
    if isinstance(function, Separable) and function.is_homogeneous:
        total = added(function, entries)
        if not isinstance(total, Separable):
            return None
        can_move = groups.norms(spread(1.0 * (total.lower < total.upper), groups.shape))
        return Sphere(groups, sphere.radius, total, sphere.sparsity) if np.all(can_move) else None
    if not isinstance(function, Cardinality) or sphere.sparsity or np.any(function.count < 1):
        return None
    counted = function.groups.axes if function.groups else range(len(groups.shape))
    is_within = groups.axes is not None and set(counted or ()) <= set(groups.axes)
    is_unbounded = is_number(function.lower, -math.inf) and is_number(function.upper, math.inf)
    return Sphere(groups, sphere.radius, entries, function) if is_within and is_unbounded else None


def _is_cone(lower: Numbers, upper: Numbers) -> bool:
    return bool(np.all((lower == 0) | (lower == -math.inf)) and np.all((upper == 0) | (upper == math.inf)))


def _is_round_ball(function: Proximable) -> bool:
    return isinstance(function, Grouped) and function.groups.out_shape == () and function.is_constraint


def _merged(first: Separable, second: Separable) -> Separable | None:
    """Two uses of one atom: on different entries, or differing only in weight."""
    if first.atom is not second.atom:
        return None
    mine, theirs = (first.scale, first.shift, *first.params), (second.scale, second.shift, *second.params)
    overlap = (first.weight != 0) & (second.weight != 0)
    if any(np.any(overlap & (a != b)) for a, b in zip(mine, theirs, strict=True)):
        return None
    scale, shift, *params = (
        collapse(np.where(first.weight != 0, a, b)) for a, b in zip(mine, theirs, strict=True)
    )
    total = Separable(first.atom, tuple(params), collapse(first.weight + second.weight), scale, shift)
    return total.with_bounds(first.lower, first.upper).with_bounds(second.lower, second.upper)
