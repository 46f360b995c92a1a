"""What a path's follower asks of each point. Run only through `cache.kernel`, which binds the names below."""

from __future__ import annotations

from typing import Any

from vsmodel.arrays import FLAT
from vsmodel.kernels.formulas import at

prox: Any = None
prox_penalty: Any = None
copysign: Any = None


def screen(
    gradient: Any, error: Any, among: Any, holds: Any, diagonal: Any, numbers: Any, share: float, out: Any
) -> int:
    """Each marked line's squared step from zero, if that share of its penalty met the worst gradient.

    Returns how many would move. The error counts twice, which leaves room for the certificate's own step.
    `diagonal` has the columns' squares, their factor and the ridge.
    """
    squares, factor, ridge = diagonal
    # A loop of its own, since it has no branch and so uses vector instructions.
    for j in range(len(out)):
        out[j] = among[j] > (abs(gradient[j]) + 2 * at(error, j) < share * at(holds, j))
    count = 0
    for j in range(len(out)):
        if out[j]:
            metric = max(factor * squares[j] + ridge[j], FLAT)
            force = (gradient[j] + copysign(2 * at(error, j), gradient[j])) / share
            move = prox(-force / metric, 1 / metric, numbers, j)
            out[j], count = metric * move * move, count + (move != 0)
    return count


def measure(
    x: Any,
    gradient: Any,
    lines: Any,
    diagonal: Any,
    forces: Any,
    rho: float,
    numbers: Any,
    blocks: Any,
    out: Any,
) -> Any:
    """On the set: the worst block's mean squared residual, relative to its forces; the sum of the squared
    steps, in units of the objective; and that sum if each residual were its forces. No step can jump.

    `gradient` is the loss's, and `out` gets the whole. `forces` has the columns' norms, their factor and the
    linear term. `blocks` has each line's block, and two rows to count in.
    """
    (squares, factor, ridge), (norms, size, linear), (block_of, tally) = diagonal, forces, blocks
    worst = total = unit = 0.0
    for block in range(tally.shape[1]):
        tally[0, block] = tally[1, block] = 0.0
    for i in range(len(x)):
        j = lines[i]
        metric = max(factor * squares[j] + ridge[j], 2 * rho, FLAT)
        out[i], step = gradient[i] + at(linear, j) + ridge[j] * x[i], 1 / metric
        residual = metric * (x[i] - prox(x[i] - step * out[i], step, numbers, j))
        if x[i] != 0 or residual != 0:
            force = size * norms[j] + abs(at(linear, j)) + abs(out[i] - residual)
            total, unit = total + step * residual * residual, unit + step * force * force
            if residual != 0:
                tally[0, block_of[j]] += (residual / force) ** 2
                tally[1, block_of[j]] += 1
    for block in range(tally.shape[1]):
        worst = max(worst, tally[0, block] / max(tally[1, block], 1.0))
    return worst, total, unit


def change(ends: Any, length: float, lines: Any, numbers: Any) -> Any:
    """Of the objective on the way between two points, if its smooth part were the quadratic with their two
    gradients. Also the size of the penalty, for its rounding.
    """
    x, target, gradient, ahead = ends
    total = size = 0.0
    for i in range(len(x)):
        if target[i] != x[i]:
            move, before = length * (target[i] - x[i]), prox_penalty(x[i], numbers, lines[i])
            total += move * (gradient[i] + length * (ahead[i] - gradient[i]) / 2)
            total, size = total + (prox_penalty(x[i] + move, numbers, lines[i]) - before), size + abs(before)
    return total, size
