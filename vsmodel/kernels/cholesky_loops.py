"""Updates of a Cholesky factor R. Run only through `cache.kernel`, which binds the names below.

The factor's first `count` rows belong to the Gram matrix's rows at `places`, with `shifts` on the diagonal.
"""

from __future__ import annotations

from typing import Any

from vsmodel.kernels.formulas import _sum_products

add_multiple: Any = None
inf: Any = None
sqrt: Any = None


def _forward(upper: Any, count: int, z: Any) -> None:
    for i in range(count):
        z[i] /= upper[i, i]
        add_multiple(z[i + 1 :], -z[i], upper[i, i + 1 :], count - i - 1)


def _substitute(upper: Any, z: Any) -> None:
    _forward(upper, len(z), z)
    for i in range(len(z) - 1, -1, -1):
        z[i] = (z[i] - _sum_products(upper[i, i + 1 :], z[i + 1 :])) / upper[i, i]


def _remove(upper: Any, places: Any, shifts: Any, count: int, gone: int, work: Any) -> None:
    """Givens rotations fold the row that goes into the later ones."""
    for i in range(gone + 1, count):
        work[i], places[i - 1], shifts[i - 1] = upper[gone, i], places[i], shifts[i]
    for i in range(gone):
        row = upper[i, gone:count]
        for j in range(count - gone - 1):
            row[j] = row[j + 1]
    for i in range(gone + 1, count):
        length = sqrt(upper[i, i] * upper[i, i] + work[i] * work[i])
        cosine, sine = upper[i, i] / length, work[i] / length
        old, new, carried = upper[i, i:count], upper[i - 1, i - 1 :], work[i:]
        for j in range(count - i):
            new[j], carried[j] = cosine * old[j] + sine * carried[j], cosine * carried[j] - sine * old[j]


def update(
    upper: Any, places: Any, shifts: Any, count: int, gram: Any, wanted: Any, most: int, work: Any
) -> Any:
    """Makes it the factor for the places where `wanted`, their shifts, is finite.

    Returns the new count, and the least pivot's share of the Gram matrix's diagonal. That is zero if the
    matrix is not positive definite, and negative, with nothing done, if more than `most` rows would change.
    """
    changes = count
    for p in range(len(wanted)):
        work[0, p] = wanted[p]
        changes += wanted[p] < inf
    for i in range(count):
        if places[i] >= 0 and wanted[places[i]] == shifts[i]:
            work[0, places[i]] = inf
            changes -= 2
    if changes > most:
        return count, -1.0
    z = work[1]
    for i in range(count - 1, -1, -1):
        if places[i] < 0 or wanted[places[i]] != shifts[i]:
            _remove(upper, places, shifts, count, i, z)
            count -= 1
    for p in range(len(wanted)):
        if work[0, p] < inf:
            for i in range(count):
                z[i] = gram[p, places[i]]
            _forward(upper, count, z)
            pivot = gram[p, p] + wanted[p]
            for i in range(count):
                upper[i, count] = z[i]
                pivot -= z[i] * z[i]
            if not pivot > 0:
                return count, 0.0
            upper[count, count], places[count], shifts[count] = sqrt(pivot), p, wanted[p]
            count += 1
    least = 1.0
    for i in range(count):
        least = min(least, upper[i, i] * upper[i, i] / gram[places[i], places[i]])
    return count, least


def solve(upper: Any, z: Any) -> None:
    """In place."""
    _substitute(upper, z)


def walk(
    upper: Any, places: Any, shifts: Any, count: int, gram: Any, state: Any, most: int, stops: Any
) -> Any:
    """Newton steps between walls, each without the entries that the last one stopped at theirs.

    `state` has x, its gradient, the walls, and three rows to work in. At most `most` entries leave the
    factor. Returns the new count, and whether the last step was whole and met no wall.
    """
    x, gradient, lower, higher, step, reach, excess = (
        state[0],
        state[1],
        state[2],
        state[3],
        state[4],
        state[5],
        state[6],
    )
    while True:
        for i in range(count):
            step[i] = -gradient[places[i]]
        _substitute(upper, step[:count])
        decrement, nearest, length = 0.0, inf, 1.0
        for i in range(count):
            p = places[i]
            reach[i] = ((higher[p] if step[i] > 0 else lower[p]) - x[p]) / step[i] if step[i] != 0 else inf
            decrement, nearest = decrement - gradient[p] * step[i], min(nearest, reach[i])
        while True:
            # Only the entries that stop make the model's change differ from that of a plain step.
            stopped, change = 0, (length / 2 - 1) * length * decrement
            for i in range(count):
                if reach[i] <= length:
                    p, own = places[i], (length - reach[i]) * step[i]
                    change += own * ((length - 1) * gradient[p] + own * (gram[p, p] + shifts[i]) / 2)
                    for k in range(stopped):
                        change += own * excess[k] * gram[p, places[stops[k]]]
                    stops[stopped], excess[stopped], stopped = i, own, stopped + 1
            if change < 0 or not length > nearest:
                break
            length = max(length / 2, nearest)
        for i in range(count):
            p = places[i]
            x[p] = (
                x[p] + length * step[i] if not reach[i] <= length else higher[p] if step[i] > 0 else lower[p]
            )
            gradient[p] *= 1 - length
        if not 0 < stopped <= most:
            return count, stopped == 0
        for k in range(stopped):
            add_multiple(gradient, -excess[k], gram[places[stops[k]]], len(x))
        for k in range(stopped - 1, -1, -1):
            _remove(upper, places, shifts, count, stops[k], step)
            count, most = count - 1, most - 1
