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


def _remove(upper: Any, count: int, gone: int, work: Any) -> None:
    """Givens rotations fold the row that goes into the later ones."""
    for i in range(gone + 1, count):
        work[i] = upper[gone, i]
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
            _remove(upper, count, i, z)
            count -= 1
            for j in range(i, count):
                places[j], shifts[j] = places[j + 1], shifts[j + 1]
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
    _forward(upper, len(z), z)
    for i in range(len(z) - 1, -1, -1):
        z[i] = (z[i] - _sum_products(upper[i, i + 1 :], z[i + 1 :])) / upper[i, i]
