"""Finds where an expression changes sign in an interval, for many rows of parameters at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vsmodel.analysis.user_penalty.branches import Expression, as_formula, degree, derivative
from vsmodel.analysis.user_penalty.formula import Parameters, parameters_in
from vsmodel.analysis.user_penalty.printing import compute
from vsmodel.analysis.user_penalty.rounding import Rounded, evaluate
from vsmodel.arrays import Array
from vsmodel.errors import ModelError, fault

MOST_PIECES = 40
MOST_ROWS_TO_SEARCH = 5000
_ROWS_AT_ONCE = 50
_DECADES = np.arange(-30, -8, 0.1), np.arange(-8, 8, 0.0125), np.arange(8, 30, 0.1)
_OUTWARD = 10 ** np.concatenate(_DECADES)[:, None]
_INWARD = np.concatenate([np.geomspace(1e-30, 1e-2, 561), np.linspace(0.011, 0.499, 200)])[:, None]


def too_many_pieces() -> ModelError:
    return fault(
        f"this penalty is too complex: it has over {MOST_PIECES} pieces between its kinks and its bends",
        "`sin` and `cos` bend without end, so confine them: where(abs(t) <= pi, 1 - cos(t), 2)",
    )


def polynomial_roots(expression: Expression, rows: int, parameters: Sequence[Array]) -> list[Array]:
    """The real roots of a polynomial of degree two at most. NaN or inf stands for a missing one."""
    c, b, a = (evaluate(derivative(expression, order), np.zeros(rows), parameters) for order in range(3))
    if degree(expression) < 2:
        return [-c.clean / b.clean]
    doubt = 2 * (np.abs(b.value) * b.error + np.abs(a.value) * c.error + np.abs(c.value) * a.error)
    discriminant = Rounded(b.clean**2 - 2 * a.clean * c.clean, doubt).clean
    larger = -(b.clean + np.copysign(np.sqrt(discriminant), b.clean))
    return [larger / a.clean, np.where(discriminant == 0, np.nan, 2 * c.clean / larger)]


def searched_roots(expression: Expression, lo: Array, hi: Array, parameters: Sequence[Array]) -> list[Array]:
    """The sign changes that a grid shows, crowded towards the ends, each narrowed by bisection."""
    used = parameters_in(as_formula(expression))
    table = np.array(np.broadcast_arrays(lo, hi, *(parameters[k] for k in used)))
    if (table == table[:, :1]).all():
        table, inverse = table[:, :1], np.zeros(lo.size, int)
    else:
        table, inverse = np.unique(table, axis=1, return_inverse=True)
    if table.shape[1] > MOST_ROWS_TO_SEARCH:
        raise fault(
            f"this penalty needs a numeric search for each of {table.shape[1]:,} different sets of "
            f"parameters; the limit is {MOST_ROWS_TO_SEARCH:,}",
            "a weight that multiplies the whole formula may have any size; round the other parameters",
        )
    found: list[Array] = []
    for start in range(0, table.shape[1], _ROWS_AT_ONCE):
        low, high, *columns = table[:, start : start + _ROWS_AT_ONCE]
        rank, row, roots = _search(expression, low, high, dict(zip(used, columns, strict=True)))
        found += [np.full(table.shape[1], np.nan) for _ in range(len(found), rank.max(initial=-1) + 1)]
        for k, column in enumerate(found):
            column[start + row[rank == k]] = roots[rank == k]
    return [column[np.ravel(inverse)] for column in found]


def _search(
    expression: Expression, lo: Array, hi: Array, parameters: dict[int, Array]
) -> tuple[Array, Array, Array]:
    """Each root's rank within its row, its row and its place."""
    if np.isinf(lo[0]) or np.isinf(hi[0]):
        grid = hi - _OUTWARD[::-1] if np.isinf(lo[0]) else lo + _OUTWARD
    else:
        grid = np.concatenate([lo + (hi - lo) * _INWARD, hi - (hi - lo) * _INWARD[::-1]])
    sampled = evaluate(expression, grid, parameters)
    signs = np.where(
        np.isnan(sampled.error) & ~np.isinf(sampled.value), 0, np.nan_to_num(np.sign(sampled.clean))
    )
    latest = np.maximum.accumulate(np.where(signs != 0, np.arange(len(grid))[:, None], 0))[:-1]
    changes = np.take_along_axis(signs, latest, 0) * signs[1:] < 0
    if changes.sum(axis=0).max() > MOST_PIECES:
        raise too_many_pieces()
    place, row = np.nonzero(changes)
    picked = {k: column[row] for k, column in parameters.items()}
    roots = bisect(
        expression, grid[latest[place, row], row], grid[place + 1, row], signs[place + 1, row], picked
    )
    return np.cumsum(changes, axis=0)[place, row] - 1, row, roots


def bisect(expression: Expression, a: Array, b: Array, sign_at_b: Array, parameters: Parameters) -> Array:
    """A root between a and b, which are finite and on one side of zero."""
    formula, side = as_formula(expression), np.sign(a + b)
    # Floats of one sign are ordered like their bits, so halving those takes 63 steps at any scale.
    low, high = np.abs(a).view(np.int64), np.abs(b).view(np.int64)
    while np.any(np.abs(high - low) > 1):
        middle = low + (high - low) // 2
        past = compute(formula, side * middle.view(float), parameters) * sign_at_b >= 0
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return side * high.view(float)
