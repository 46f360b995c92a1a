"""Symmetric matrices, alone or with a function on them whose prox keeps a matrix symmetric."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, collapse, flat, is_number, spread, varies
from vsmodel.atoms import calculus
from vsmodel.atoms.base import Hessian, Proximable
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.lifts import Grouped, Spectral
from vsmodel.atoms.scalar.norm1 import Norm1
from vsmodel.atoms.separable import Separable
from vsmodel.atoms.sets.cardinality import Cardinality
from vsmodel.atoms.sets.extremes import L1Ball, Largest
from vsmodel.atoms.sets.manifolds import Sphere
from vsmodel.atoms.sets.ordered import Ordered
from vsmodel.atoms.sets.semidefinite import Semidefinite

# Numbers that differ from their mirror image by this share were meant to be symmetric, as an inverse is.
ROUNDED = 1e-10


def symmetric_part(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


class Symmetric(Proximable):
    """`inner`, on symmetric matrices only. It must come from `mirrored`."""

    def __init__(self, inner: Proximable | None = None) -> None:
        self.has_conic_form = inner is None
        self.inner = inner = inner or Separable()
        self.rho, self.slope, self.offset = inner.rho, inner.slope, inner.offset
        self.is_constraint, self.separable = inner.is_constraint, inner.separable
        self.has_explicit_hessian, self.prox_work = inner.has_explicit_hessian, inner.prox_work

    @property
    def slopes(self) -> Numbers:
        return self.inner.slopes

    @property
    def bounded(self) -> bool:
        return True

    @property
    def on_symmetric(self) -> Proximable:
        return self.inner

    @property
    def innermost(self) -> Proximable:
        return self if self.has_conic_form else self.inner.innermost

    @property
    def is_nonnegative(self) -> bool:
        return self.inner.is_nonnegative

    def domain(self) -> Proximable:
        return Symmetric(self.inner.domain())

    def value(self, z: Array) -> float:
        return self.inner.value(z)

    def dual_scale(self, y: Array) -> float:
        return self.inner.dual_scale(symmetric_part(y))

    def dilated(self, factor: float) -> Proximable:
        return Symmetric(self.inner.dilated(factor))

    def on_support(self, x: Array) -> Proximable:
        return Symmetric(self.inner.on_support(symmetric_part(x)))

    def conic(self, program: ConicProgram, z: Rows, shape: Shape) -> None:
        row, column = np.indices(shape).reshape(2, -1)
        mirror = column * shape[0] + row
        program.zero.append((z - z.moved(mirror, z.size)).where(row < column))

    def _paired(self, v: Array, step: Numbers) -> tuple[Array, Numbers]:
        """The centre and the step of the one problem that each entry shares with its mirror image."""
        if not varies(step):
            return symmetric_part(v), step
        step = spread(step, v.shape)
        share = step / (step + step.T)
        return v + share * (v.T - v), 2 * share * step.T

    def prox(self, v: Array, step: Numbers) -> Array:
        return symmetric_part(self.inner.prox(*self._paired(v, step)))

    def subgradient(self, v: Array, nearest: Array, step: Numbers) -> Array:
        centre, shared = self._paired(v, step)
        return (v - centre) / step + self.inner.subgradient(centre, nearest, shared) * (shared / step)

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        import scipy.sparse as sp

        centre, shared = self._paired(v, step)
        inner = self.inner.envelope_hessian(centre, shared, convexify)
        if inner.product:

            def product(direction: Array) -> Array:
                even = np.ravel(symmetric_part(direction.reshape(v.shape)))
                return inner.apply(even) + (direction - even) / step

            return Hessian(inner.diagonal, product=product)
        # What the inner function does not hold of a pair's difference, the symmetry does.
        held, steps = inner.diagonal * flat(shared, v.shape), flat(step, v.shape)
        rows, columns = np.nonzero(np.triu(held.reshape(v.shape) != 1, 1))
        above, below = rows * len(v) + columns, columns * len(v) + rows
        entries = np.tile([1.0, -1.0], rows.size), np.column_stack([above, below]).ravel()
        vectors = sp.csc_array((*entries, 2 * np.arange(rows.size + 1)), (v.size, rows.size))
        coefficients = (1 - held[above]) / (steps[above] + steps[below])
        if inner.vectors is not None:
            vectors = sp.hstack([vectors, inner.vectors])
            coefficients = np.concatenate([coefficients, inner.coefficients])
        return Hessian(held / steps, vectors.tocsr(), coefficients)


class _PairedCardinality(Cardinality):
    """For symmetric arguments, where an entry off the diagonal takes two places."""

    def prox(self, v: Array, step: Numbers) -> Array:
        clipped = np.clip(v, self.lower, self.upper)
        gain, count = clipped * (2 * v - clipped) * (np.min(step) / step), int(self.count)
        rows, columns = np.triu_indices(len(v), 1)
        gains = gain.diagonal(), 2 * gain[rows, columns]
        singles, pairs = (np.argsort(-own, kind="stable") for own in gains)
        of_singles, of_pairs = (np.cumsum(np.append(0.0, -np.sort(-own))) for own in gains)
        room = np.minimum((count - np.arange(min(count, len(v)) + 1)) // 2, pairs.size)
        best = int(np.argmax(of_singles[: room.size] + of_pairs[room]))
        kept, singles, pairs = np.zeros(v.shape, bool), singles[:best], pairs[: room[best]]
        kept[singles, singles] = kept[rows[pairs], columns[pairs]] = True
        return np.where(kept | kept.T, clipped, 0.0)

    def dilated(self, factor: float) -> Cardinality:
        return _PairedCardinality(self.count / factor, self.lower, self.upper)


def mirrored(function: Proximable, shape: Shape) -> Proximable | None:
    """A function that has the same values on symmetric matrices, and treats a transpose alike."""
    match function:
        case Separable():
            return _mirrored_entries(function, shape)
        case Semidefinite() | Spectral() | L1Ball() | Largest() | Ordered():
            return function
        case Grouped() if not function.groups.out_shape:
            return function
        case Sphere() if not (function.groups.out_shape or function.sparsity):
            entries = _mirrored_entries(function.entries, shape)
            return function if entries and entries.is_constraint else None
        case Cardinality(groups=None):
            bounds = _mirrored_bounds(Separable(lower=function.lower, upper=function.upper), shape)
            return _PairedCardinality(function.count, bounds.lower, bounds.upper)
        case calculus.Succession():
            first, second = mirrored(function.first, shape), mirrored(function.second, shape)
            return first and second and calculus.Succession(first, second)
        case calculus.Rotated() if is_number(function.rotation.diagonal, 1):
            inner, shift = mirrored(function.inner, shape), spread(function.shift, shape)
            if inner and np.allclose(shift, shift.T, rtol=0, atol=ROUNDED * np.abs(shift).max()):
                return calculus.Rotated(inner, function.rotation, function.scale, symmetric_part(shift))
    return None


def _mirrored_bounds(function: Separable, shape: Shape) -> Separable:
    return function.with_bounds(spread(function.lower, shape).T, spread(function.upper, shape).T)


def _mirrored_entries(function: Separable, shape: Shape) -> Separable | None:
    """An entry and its mirror image share their bounds, and the mean of their weights."""
    if not any(map(varies, function.numbers)):
        return function
    atom, function = function.atom, _mirrored_bounds(function, shape)
    if isinstance(atom, Norm1):
        size = np.abs(function.scale)
        function = replace(
            function,
            weight=function.weight * size,
            scale=1.0,
            shift=collapse(function.shift / function.scale),
        )
    is_idle = (atom.slope(*function.params) == 0) & (atom.value(np.float64(0), *function.params) == 0)
    weight = spread(np.where(is_idle & (function.rho < math.inf), 0.0, function.weight), shape)
    numbers = []
    for value in (function.scale, function.shift, *function.params):
        if varies(value):
            value = spread(value, shape)
            value = np.where((weight == 0) & (weight.T != 0), value.T, value)
            differs = np.abs(value - value.T) > ROUNDED * np.abs(value)
            if np.any(differs & (weight != 0)):
                return None
            value = np.triu(value) + np.triu(value, 1).T
        numbers.append(value)
    (scale, shift, *params), mean = numbers, collapse(symmetric_part(weight))
    return Separable(atom, tuple(params), mean, scale, shift, function.lower, function.upper)
