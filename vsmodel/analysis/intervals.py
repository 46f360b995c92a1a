"""Bounds on the second derivative of a formula in one input. Importing this module imports SymPy."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from vsmodel.analysis import symbolic

Interval = tuple[float, float]
EVERYTHING = (-math.inf, math.inf)
LARGEST_TO_FACTOR = 60
_INCREASING: dict[Any, Callable[[Any], Any]] = {
    **{sympy.exp: np.exp, sympy.tanh: np.tanh, sympy.atan: np.arctan, sympy.log: lambda v: np.log(max(v, 0))},
    **{symbolic.Softplus: symbolic.softplus, symbolic.Sigmoid: symbolic.sigmoid},
}
_RANGES = {sympy.sin: (-1.0, 1.0), sympy.cos: (-1.0, 1.0), symbolic.Within: (0.0, 1.0)}


@lru_cache(maxsize=512)
def curvature_range(derived: symbolic.Derivatives, constants: tuple[Interval, ...]) -> Interval:
    """An interval that holds the second derivative wherever the formula is defined."""
    t, second = derived.inputs[0], derived.hessian[0]
    positive = t in symbolic.nonnegative_parts(derived.expression)
    known = {
        t: (0.0, math.inf) if positive else EVERYTHING,
        **dict(zip(derived.constants, constants, strict=True)),
    }
    with np.errstate(all="ignore"):
        found = [_enclose(second, known)]
        if sympy.count_ops(second) <= LARGEST_TO_FACTOR and _highest_power(second) <= 12:
            fixed = {c: sympy.Rational(low) for c, (low, high) in known.items() if low == high}
            exponents = {c for power in second.atoms(sympy.Pow) for c in power.exp.free_symbols}
            second = second.xreplace({c: value for c, value in fixed.items() if c not in exponents})
            found += [_enclose(sympy.factor(second), known), _rational_range(second, t, known)]
    return max(low for low, _ in found), min(high for _, high in found)


def _highest_power(expression: Any) -> float:
    """A bound on the degree that multiplying out would reach."""
    inner = max((_highest_power(operand) for operand in expression.args), default=1.0)
    return (
        inner * max(1.0, abs(float(expression.exp)))
        if expression.is_Pow and expression.exp.is_number
        else inner
    )


def _enclose(expression: Any, known: dict[Any, Interval]) -> Interval:
    """Interval arithmetic."""
    if expression in known:
        return known[expression]
    if not expression.args:
        return (float(expression),) * 2 if expression.is_real else EVERYTHING
    if expression.func in _RANGES:
        return _RANGES[expression.func]
    parts = [_enclose(operand, known) for operand in expression.args]
    (low, high), (exponent, top) = parts[0], parts[-1]
    if expression.is_Add:
        low, high = sum(part[0] for part in parts), sum(part[1] for part in parts)
    elif expression.is_Mul:
        for part in parts[1:]:
            corners = [0.0 if 0 in (a, b) else a * b for a in (low, high) for b in part]
            low, high = min(corners), max(corners)
    elif expression.func in _INCREASING:
        low, high = (float(_INCREASING[expression.func](end)) for end in (low, high))
    elif expression.func in (symbolic.AbsPower, symbolic.PositivePower):
        low, high = 0.0, 1.0 if exponent == top == 0 else math.inf
    elif expression.is_Pow and exponent == top:
        low, high = _power(low, high, exponent)
    else:
        return EVERYTHING
    return EVERYTHING if math.isnan(low) or math.isnan(high) else (low, high)


def _power(low: float, high: float, exponent: float) -> Interval:
    if exponent % 1:
        low, high = max(low, 0.0), max(high, 0.0)
    elif exponent % 2 == 0:
        low, high = (0.0 if low < 0 < high else min(abs(low), abs(high))), max(abs(low), abs(high))
    elif exponent < 0 and low < 0 <= high:
        return EVERYTHING
    ends = float(np.float64(low) ** exponent), float(np.float64(high) ** exponent)
    return min(ends), max(ends)


def _rational_range(second: Any, t: Any, known: dict[Any, Interval]) -> Interval:
    """The exact range, if this is a ratio of polynomials in t or in one function of t."""
    mirrored = {
        s: 1 - symbolic.Sigmoid(-s.args[0])
        for s in second.atoms(symbolic.Sigmoid)
        if s.args[0].could_extract_minus_sign()
    }
    second = second.xreplace(mirrored)
    inner = [f for f in second.atoms(sympy.Function) if f.has(t)] or [t]
    u = sympy.Dummy()
    second = second.xreplace({inner[0]: u})
    if len(inner) > 1 or second.free_symbols != {u} or not second.is_rational_function(u):
        return EVERYTHING
    low, high = _enclose(inner[0], known)
    try:
        top, bottom = (
            np.polynomial.Polynomial([float(c) for c in sympy.Poly(part, u).all_coeffs()[::-1]])
            for part in sympy.fraction(sympy.cancel(second))
        )
        poles, turns = bottom.roots(), (top.deriv() * bottom - top * bottom.deriv()).roots()
    except (np.linalg.LinAlgError, OverflowError, TypeError):
        return EVERYTHING
    # Repeated roots come out slightly complex, so nearly real ones count as real.
    if any(abs(p.imag) <= 0.05 * abs(p) and low - 1e-3 <= p.real <= high + 1e-3 for p in map(complex, poles)):
        return EVERYTHING
    values = [top(point) / bottom(point) for point in np.clip(turns.real, low, high)]
    excess, leading = top.degree() - bottom.degree(), top.coef[-1] / bottom.coef[-1]
    values += [leading * end**excess if math.isinf(end) else top(end) / bottom(end) for end in (low, high)]
    return EVERYTHING if np.isnan(values).any() else (float(min(values)), float(max(values)))
