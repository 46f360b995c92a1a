"""The atom of a user's formula."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from vsmodel.analysis.user_penalty import derivation
from vsmodel.analysis.user_penalty.formula import Formula, T, parameters_in, split_weight, substitute
from vsmodel.analysis.user_penalty.layout import Layout, lay_out
from vsmodel.analysis.user_penalty.printing import compute
from vsmodel.analysis.user_penalty.program import program
from vsmodel.analysis.user_penalty.reading import Written
from vsmodel.arrays import Array, Numbers, between, collapse, flat, varies
from vsmodel.atoms.base import Params, Row, ScalarAtom
from vsmodel.errors import ModelError

# The weight, ρ and the Lipschitz constant come before the formula's own parameters.
_LEADING = 3
# Large arrays go in blocks, whose many temporaries stay in the processor's cache.
_BLOCK = 8192


class UserAtom(ScalarAtom):
    """weight * formula. Its `params` are those that `derive` returns with it."""

    is_nonnegative = False

    def __init__(
        self, written: Written, formula: Formula, count: int, layout: Layout, weight: Numbers, values: Params
    ) -> None:
        self._written, self._values = written, values
        self.name, self.definition = written.name, written.text
        self.even, self.why_not_weakly_convex = layout.even, layout.why_not_weakly_convex
        self.kind = derivation.kind(layout, weight)
        self.derivation = derivation.sentences(layout, weight)
        self.rho_is_proved = derivation.rho_is_proved(layout, weight)
        self.has_kinks = bool(layout.typical.corners)
        self._count = count
        self._stops = [(stop.branch is None, len(stop.numbers)) for stop in layout.stops]
        self._program = program(formula, count, tuple(stop.branch for stop in layout.stops), layout.even)

    def source(self) -> str:
        return self._program.source

    def towards(
        self, params: Params, other: ScalarAtom, others: Params, shares: Array
    ) -> tuple[ScalarAtom, Callable[[Row], Params]] | None:
        """The formula is analysed for all shares at once, which costs little more than for one."""
        if other is self:
            return self, lambda row: params
        if not isinstance(other, UserAtom) or any(map(np.ndim, (*self._values, *other._values))):
            return None
        values = tuple(between(a, b, shares) for a, b in zip(self._values, other._values, strict=True))
        try:
            atom, columns = _derive(self._written, values)
        except ModelError:
            return None
        rho = atom.rho(*map(np.asarray, columns))
        if not (np.all(rho == 0) or np.all(rho == np.inf) or np.all((rho > 0) & (rho < np.inf))):
            return None
        return atom, lambda row: tuple(column[row] if varies(column) else column for column in columns)

    def _run(self, name: str, *arguments: Array) -> Any:
        with np.errstate(all="ignore"):
            return self._program.functions[name](*arguments)

    def _in_blocks(self, name: str, *arguments: Array) -> Array:
        if np.size(arguments[0]) <= 2 * _BLOCK:
            return self._run(name, *arguments)
        out = np.empty(np.shape(arguments[0]))
        whole = [flat(argument, out.shape) if np.ndim(argument) else argument for argument in arguments]
        varying = [np.ndim(argument) > 0 for argument in whole]
        for start in range(0, out.size, _BLOCK):
            block = slice(start, start + _BLOCK)
            parts = (a[block] if is_array else a for a, is_array in zip(whole, varying, strict=True))
            out.reshape(-1)[block] = self._run(name, *parts)
        return out

    def value(self, t: Array, *params: Array) -> Array:
        found = self._run("value", t, *params)
        return found if np.ndim(found) and np.shape(found) == np.shape(t) else found + np.zeros(np.shape(t))

    def rho(self, *params: Array) -> Array:
        return self._run("rho", *params)

    def slope(self, *params: Array) -> Array:
        return params[0] * np.where(params[0] > 0, params[2], 0.0)

    def prox(self, v: Array, step: Array, *params: Array) -> Array:
        with np.errstate(all="ignore"):
            convex = np.all(step * params[0] * params[1] < 1)
        x = self._in_blocks("convex_prox" if convex else "global_prox", v, step, *params)
        # A diverging run must stay visible.
        return x if np.isfinite(v).all() else np.where(np.isfinite(v), x, v)

    def local_minimisers(self, v: Array, step: Array, *params: Array) -> tuple[Array, ...]:
        return tuple(self._run("local_minimisers", v, step, *params))

    def derivative(self, t: Array, *params: Array) -> Array:
        found = self._piecewise(0, t, params)
        return params[0] * (found * np.copysign(1.0, t) if self.even else found)

    def curvature(self, t: Array, *params: Array) -> Array:
        found, u = self._piecewise(1, t, params), np.abs(t) if self.even else t
        for _, (at, approach) in self._numbers(params, points=True):
            found = np.where((u == at) & (approach < np.inf), np.inf, found)
        return params[0] * np.where(params[0] > 0, found, 0.0)

    def _piecewise(self, order: int, t: Array, params: Sequence[Array]) -> Array:
        u, found = np.abs(t) if self.even else t, np.zeros(np.shape(t))
        for k, (lo, hi, *_) in self._numbers(params, points=False):
            inside = self._run(f"derivatives{k}", u, *params[_LEADING : _LEADING + self._count])[order]
            usable = inside > -np.inf if order else np.isfinite(inside)
            found = np.where((lo <= u) & (u <= hi) & (lo < hi) & usable, inside, found)
        return found

    def _numbers(self, params: Sequence[Array], points: bool) -> Iterator[tuple[int, Sequence[Array]]]:
        start = _LEADING + self._count
        for k, (is_point, count) in enumerate(self._stops):
            if is_point == points:
                yield k, params[start : start + count]
            start += count


def derive(written: Written, values: Sequence[Numbers]) -> tuple[UserAtom, tuple[Numbers, ...]]:
    """The atom for these values of the parameters, and its params."""
    if any(map(np.ndim, values)):
        return _derive(written, tuple(values))
    return _derive_once(written, tuple(map(float, values)))


def _derive(written: Written, values: tuple[Numbers, ...]) -> tuple[UserAtom, tuple[Numbers, ...]]:
    # A weight only scales the step, so the rest is analysed once whatever the weight's size or value.
    factor, formula = split_weight(written.formula)
    weight = collapse(compute(factor, 0.0, values))
    if not np.all((weight >= 0) & (weight < np.inf)):
        weight, formula = 1.0, written.formula
    used = parameters_in(formula)
    formula = substitute(formula, T, {k: ("parameter", position) for position, k in enumerate(used)})
    own = tuple(values[k] for k in used)
    layout = (
        lay_out(formula, own) if any(map(np.ndim, own)) else _lay_out_once(formula, tuple(map(float, own)))
    )
    numbers = (number for stop in layout.stops for number in stop.numbers)
    params = (weight, layout.rho, layout.slope, *own, *numbers)
    return UserAtom(written, formula, len(own), layout, weight, values), params


_derive_once = lru_cache(maxsize=256)(_derive)
_lay_out_once = lru_cache(maxsize=256)(lay_out)
