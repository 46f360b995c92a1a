"""What a path's follower asks of each point. Run only through `cache.kernel`, which binds the names below."""

from __future__ import annotations

from typing import Any

from vsmodel.kernels.formulas import at

prox: Any = None
prox_penalty: Any = None
copysign: Any = None


def screen(gradient: Any, error: Any, outside: Any, holds: Any, curvature: Any, numbers: Any, share: float, out: Any) -> int:
    """The squared step of each line outside the set, if that share of its penalty met the worst gradient.

    Returns how many would leave zero. `curvature` has the columns' squares, their factor and the ridge.
    """
    squares, factor, ridge = curvature
    # A loop of its own, since it has no branch and so uses vector instructions.
    for j in range(len(out)):
        out[j] = outside[j] > (abs(gradient[j]) + 2 * at(error, j) < share * at(holds, j))
    count = 0
    for j in range(len(out)):
        if out[j]:
            metric = max(factor * squares[j] + ridge[j], 1e-150)
            force = (gradient[j] + copysign(2 * at(error, j), gradient[j])) / share
            move = prox(-force / metric, 1 / metric, numbers, j)
            out[j], count = metric * move * move, count + (move != 0)
    return count


def measure(x: Any, gradient: Any, lines: Any, curvature: Any, forces: Any, rho: float, numbers: Any, blocks: Any, out: Any) -> Any:
    """Of the entries in the set: the worst block's mean squared residual, relative to its forces; the sum of the
    squared steps, in units of the objective; and what that sum would be if each residual were its forces.

    `gradient` is the loss's, and `out` gets the whole. `forces` has the columns' norms, their factor and the
    linear term. `blocks` has each line's block, and two rows to count in. No step is so long that it could jump.
    """
    (squares, factor, ridge), (norms, size, linear), (block_of, tally) = curvature, forces, blocks
    worst = total = unit = 0.0
    for block in range(tally.shape[1]):
        tally[0, block] = tally[1, block] = 0.0
    for i in range(len(x)):
        j = lines[i]
        metric = max(factor * squares[j] + ridge[j], 2 * rho, 1e-150)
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


def change(x: Any, target: Any, gradient: Any, ahead: Any, length: float, lines: Any, numbers: Any) -> Any:
    """Of the objective on the way to `target`, if its smooth part were the quadratic with the gradients at both
    ends. Also the size of the penalty, for its rounding.
    """
    total = size = 0.0
    for i in range(len(x)):
        if target[i] != x[i]:
            move, before = length * (target[i] - x[i]), prox_penalty(x[i], numbers, lines[i])
            total += move * (gradient[i] + length * (ahead[i] - gradient[i]) / 2)
            total, size = total + (prox_penalty(x[i] + move, numbers, lines[i]) - before), size + abs(before)
    return total, size
