"""Column updates of a precision matrix and of its inverse, the covariance.

Each row of `precision` is one column's own regression. They agree only in the limit.
Run only through `cache.kernel`, which binds the names below.
"""

from __future__ import annotations

from typing import Any, NamedTuple

add_multiple: Any = None
copysign: Any = None
maximum: Any = None
minimum: Any = None
sqrt: Any = None


class Model(NamedTuple):
    """The sum over entries t of sample * t + weight * |t| + ridge * t² / 2, with lower <= t <= upper."""

    sample: Any
    weight: Any
    ridge: Any
    lower: Any
    upper: Any


class Scratch(NamedTuple):
    # The covariance times the row without its diagonal entry, and the row's weights.
    image: Any
    weight: Any
    # The entries off their kinks and bounds, and their Newton system beside its right side.
    free: Any
    system: Any


def _descend(j: int, row: Any, covariance: Any, model: Model, own: Scratch) -> Any:
    """One pass over the row. Returns the largest squared move, without units, and the number of moves."""
    image, weight, size = own.image, own.weight, len(row)
    sample, ridge, lower, upper = model.sample[j], model.ridge[j], model.lower[j], model.upper[j]
    gain, largest, moves = 1 / row[j], 0.0, 0
    for k in range(size):
        gradient = gain * image[k] + sample[k] + ridge[k] * row[k]
        if k == j or (row[k] == 0 and abs(gradient) <= weight[k] and lower[k] <= 0 <= upper[k]):
            continue
        step = 1 / (gain * covariance[k, k] + ridge[k])
        new = row[k] - step * gradient
        new -= minimum(maximum(new, -step * weight[k]), step * weight[k])
        new = minimum(maximum(new, lower[k]), upper[k])
        if new != row[k]:
            move, row[k] = new - row[k], new
            add_multiple(image, move, covariance[k], size)
            largest, moves = maximum(largest, move * move * covariance[k, k] * gain), moves + 1
    return largest, moves


def _eliminate(system: Any, count: int) -> bool:
    """Solves with a definite upper triangle, for the column after it and in its place."""
    for a in range(count):
        if not system[a, a] > 0:
            return False
        gain = -1 / system[a, a]
        for b in range(a + 1, count):
            add_multiple(system[b, b:], gain * system[a, b], system[a, b:], count + 1 - b)
    for a in range(count - 1, -1, -1):
        system[a, count] /= system[a, a]
        for b in range(a):
            system[b, count] -= system[b, a] * system[a, count]
    return True


def _newton_step(j: int, row: Any, covariance: Any, model: Model, own: Scratch) -> None:
    """In the free entries, as far as the first kink or bound."""
    free, system, gain, count = own.free, own.system, 1 / row[j], 0
    for k in range(len(row)):
        if k != j and row[k] != 0 and model.lower[j, k] < row[k] < model.upper[j, k]:
            free[count], count = k, count + 1
    for a in range(count):
        k = free[a]
        for b in range(a, count):
            system[a, b] = gain * covariance[k, free[b]]
        system[a, a] += model.ridge[j, k]
        pull = gain * own.image[k] + model.sample[j, k] + model.ridge[j, k] * row[k]
        system[a, count] = -pull - copysign(own.weight[k], row[k])
    length = 1.0 if _eliminate(system, count) else 0.0
    for a in range(count):
        k, move = free[a], system[a, count]
        wall = model.upper[j, k] if move > 0 else model.lower[j, k]
        if move * row[k] < 0 < own.weight[k] and wall * row[k] < 0:
            wall = 0.0
        if move != 0:
            length = minimum(length, (wall - row[k]) / move)
    for a in range(count if length > 0 else 0):
        row[free[a]] += length * system[a, count]
        add_multiple(own.image, length * system[a, count], covariance[free[a]], len(row))


def _regress(j: int, row: Any, covariance: Any, model: Model, own: Scratch, effort: Any) -> Any:
    """One variable on the others. Returns the first pass's largest move, and the variance explained."""
    enough, most_passes, newton_work = effort
    first, latest, size = 0.0, 0.0, len(row)
    for count in range(most_passes):
        before = latest
        latest, moves = _descend(j, row, covariance, model, own)
        first = latest if count == 0 else first
        if latest <= enough:
            break
        # Newton's step is taken unless, at their last rate, the passes would finish within its work.
        passes = 2 + newton_work * moves * moves / size
        if count > 0 and latest * minimum(latest / before, 1.0) ** passes > enough and count >= passes / 8:
            _newton_step(j, row, covariance, model, own)
    explained, own.image[j] = 0.0, 0.0
    for k in range(size):
        explained += row[k] * own.image[k]
    return first, explained / (row[j] * row[j])


def update_columns(
    precision: Any, covariance: Any, model: Model, own: Scratch, effort: Any, first: int, last: int
) -> Any:
    """Returns the largest squared move. The covariance stays definite, since each new pivot is positive."""
    size, largest, image, weight = len(precision), 0.0, own.image, own.weight
    for j in range(first, last):
        row, old = precision[j], precision[j, j]
        for k in range(size):
            image[k] = 0.0
        for k in range(size):
            if k != j and row[k] != 0:
                add_multiple(image, row[k], covariance[k], size)
        variance, explained, pivot = model.sample[j, j] + model.weight[j, j], 0.0, 0.0
        # Weights that have just fallen may leave no definite column. The column that stands is definite, so
        # they are raised towards those that admit it.
        for share in (0.0, 0.5, 0.8, 0.95, 1.0):
            is_raised = share == 0
            for k in range(size):
                weight[k] = maximum(model.weight[j, k], share * abs(covariance[j, k] - model.sample[j, k]))
                is_raised |= weight[k] > model.weight[j, k]
            if is_raised:
                move, explained = _regress(j, row, covariance, model, own, effort)
                largest, rest = maximum(largest, move), variance - explained
                pivot = (rest + sqrt(rest * rest + 4 * model.ridge[j, j])) / 2
            if pivot * old > 0.5:
                break
        # Where there is still none, the diagonal entry grows by a bounded factor.
        pivot = maximum(pivot, 0.1 * minimum(1 / old, abs(variance) + pivot))
        new = minimum(maximum(1 / pivot, model.lower[j, j]), model.upper[j, j])
        largest = maximum(largest, (new / old - 1) ** 2)
        for k in range(size):
            row[k] *= new / old
            covariance[j, k] = covariance[k, j] = -image[k] / old
        covariance[j, j] = explained + 1 / new
    return largest
