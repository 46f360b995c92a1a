"""The one local minimiser of the prox problem inside a piece whose curvature is monotone.

With y = bend * t, the problem's derivative g(y) is convex on the piece. The minimiser is then g's largest
root, and "g > 0 and g' > 0" holds exactly to its right, which brackets Newton's method at any step.
`enter` and `advance` serve arrays and kernels; only the loop around them is written for each.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from vsmodel.arrays import Array, flat
from vsmodel.atoms.formula import copysign, inf, maximum, minimum, sqrt, where

# Where the outermost pieces end.
FAR = 1e150
MOST_STEPS = 200
# The point, its bracket, the last move, whether a root is in doubt, and the answer without one.
State = tuple[Array, ...]


def quadratic_root(v: Array, step: Array, inside: Array, slope: tuple[Array, ...]) -> Array:
    """The minimiser for a slope (n0 + n1 t + n2 t²) / (d0 + d1 t), on `inside`'s side of its pole."""
    n0, n1, n2, d0, d1 = slope
    a, b, c = d1 + step * n2, d0 - v * d1 + step * n1, step * n0 - v * d0
    root = copysign(sqrt(b * b - 4 * a * c), d0 + d1 * inside)
    return where(root * b > 0, -2 * c / (b + root), (root - b) / (2 * a))


def enter(v: Array, guess: Array, step: Array, rho: Array, piece: Sequence[Array]) -> tuple[Array, ...]:
    lo, hi, slope_lo, slope_hi, bend = piece
    at_lo, at_hi = step * slope_lo + (lo - v), step * slope_hi + (hi - v)
    a, b, goal = minimum(bend * lo, bend * hi), maximum(bend * lo, bend * hi), bend * v
    falls = where(bend > 0, at_hi, -at_lo) <= 0
    # Until g is seen below zero, there may be no root.
    doubtful = where(bend > 0, at_lo, -at_hi) >= 0
    done = falls | (doubtful & (step * rho < 1)) | (a >= b)
    # The formula may be singular at an end, so the search starts inside.
    nearest = minimum(maximum(goal, a), b)
    inset = minimum((b - a) / 2, (abs(goal) + abs(nearest)) / 8 + 1e-300)
    start = where(goal <= a, a + inset, where(goal >= b, b - inset, goal))
    start = where((a < bend * guess) & (bend * guess < b), bend * guess, start)
    return where(falls, b, where(done, a, start)), a, b, doubtful, done


def advance(state: State, goal: Array, gradient: Array, stiffness: Array, count: int) -> tuple[State, Array]:
    y, a, b, last_move, doubtful, fallback = state
    g = gradient + (y - goal)
    h: Array = where(stiffness == stiffness, 1 + stiffness, inf)
    # NaN comes of overflow or underflow, so the root lies towards ordinary sizes.
    right = where(g == g, (g > 0) & (h > 0), (abs(y) > 1) == (y > 0))
    a, b, doubtful = where(right, a, y), where(right, y, b), doubtful & (g >= 0)
    usable = (h > 0) & (h < inf) & (abs(g) < inf)
    move = g / h
    target = y - move
    settled = usable & (abs(move) <= 5e-16 * (abs(y) + abs(y - goal) / h))
    small, large = maximum(minimum(abs(a), abs(b)), 3e-308), maximum(abs(a), abs(b))
    exhausted = (b - a <= 5e-16 * large) | (large < 1e-306)
    rootless = doubtful & (exhausted | (right & usable & (target < a)))
    trusted = usable & (a < target) & (target < b) & ((count < 6) | (abs(move) < 0.4 * last_move))
    across_scales = where((count < 3) & (large < 1e100), large / 4, sqrt(small) * sqrt(large))
    middle = where(large > 8 * small, copysign(across_scales, a + b), (a + b) / 2)
    onward = where(rootless, fallback, where(trusted, target, middle))
    y = where(settled, minimum(maximum(target, a), b), onward)
    return (y, a, b, where(trusted, abs(move), inf), doubtful, fallback), settled | rootless | exhausted


def scalar_search_source(name: str, derivatives: str, parameters: str) -> str:
    return f"""\
def {name}(v, guess, step, rho, piece, {parameters}):
    y, a, b, doubtful, done = enter(v, guess, step, rho, piece)
    bend, state, count = piece[4], (y, a, b, inf, doubtful, a), 0
    while not done and count < {MOST_STEPS}:
        first, second = {derivatives}(bend * state[0], {parameters})
        state, done = advance(state, bend * v, ieee(step * bend * first), ieee(step * second), count)
        count += 1
    return bend * state[0]
"""


def array_search(
    derivatives: Callable[..., Array],
    v: Array,
    guess: Array,
    step: Array,
    rho: Array,
    piece: Sequence[Array],
    *parameters: Array,
) -> Array:
    """The same loop on arrays. Entries leave it as they finish."""
    *entered, done = enter(v, guess, step, rho, piece)
    shape = np.broadcast_shapes(*map(np.shape, (done, *entered, *parameters)))
    result, active = np.array(flat(entered[0], shape)), np.flatnonzero(~flat(done | np.isnan(v), shape))
    y, a, b, doubtful = (flat(part, shape)[active] for part in entered)
    state: State = y, a, b, np.full(len(y), inf), doubtful, a
    fixed = [flat(x, shape)[active] if np.ndim(x) else x for x in (piece[4] * v, step, piece[4], *parameters)]
    for count in range(MOST_STEPS):
        if not active.size:
            break
        goal, length, bend, *own = fixed
        first, second = derivatives(bend * state[0], *own)
        state, done = advance(state, goal, length * bend * first, length * second, count)
        result[active] = state[0]
        if done.any():
            kept = np.flatnonzero(~done)
            active, fixed = active[kept], [x[kept] if np.ndim(x) else x for x in fixed]
            state = tuple(part[kept] for part in state)
    return piece[4] * result.reshape(shape)
