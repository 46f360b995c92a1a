"""Primal-dual steps on a penalty of an image gradient.

Run only through `cache.kernel`, which binds the names below.

The image is rows by `width`, with all later axes flattened into the row. `strides` has each differenced
axis's distance within a row, or 0 for the axis of rows, and `inside` is zero at that axis's far edge.
"""

from __future__ import annotations

from typing import Any

penalty_prox: Any = None
direct_prox: Any = None
sqrt: Any = None
maximum: Any = None
uintp: Any = None


def _shifted_gradient(out: Any, here: Any, there: Any, inside: Any, multiplier: Any, mu: float) -> None:
    for j in range(len(there)):
        out[j] = (there[j] - here[j]) * inside[j] + mu * multiplier[j]
    for j in range(len(there), len(out)):
        out[j] = mu * multiplier[j]


def _gain(squared_length: float, sigma: float, mu: float, numbers: Any, group: Any) -> float:
    """What turns a group's shifted gradient into its multiplier."""
    length = sqrt(squared_length)
    return sigma * (length - penalty_prox(length, mu, numbers, group)) / maximum(length, 1e-300)


def _group_gains(gains: Any, shifted: Any, channels: int, sigma: float, numbers: Any, row: int) -> None:
    width, groups = len(gains), len(gains) // channels
    for j in range(width):
        gains[j] = 0.0
    for q in shifted:
        for j in range(width):
            gains[j] += q[j] * q[j]
    for g in range(groups if channels > 1 else 0):
        total = 0.0
        for c in range(channels):
            total += gains[g * channels + c]
        gains[g] = total
    mu, base = 1 / sigma, uintp(row * groups)
    for g in range(groups):
        gains[g] = _gain(gains[g], sigma, mu, numbers, base + uintp(g))
    for g in range(groups - 1 if channels > 1 else -1, -1, -1):
        for c in range(channels - 1, -1, -1):
            gains[g * channels + c] = gains[g]


def _update_multipliers(
    i: int, sigma: float, relaxation: float, state: Any, layout: Any, numbers: Any, scratch: Any
) -> None:
    """p moves towards sigma (q - prox(q)) at q = grad(ahead) + p / sigma, in row i."""
    _, ahead, p = state
    strides, inside, channels = layout
    axes, rows, width = p.shape
    mu, kept = 1 / sigma, 1 - relaxation
    for a in range(axes):
        there = ahead[i][strides[a] :] if strides[a] else ahead[min(i + 1, rows - 1)]
        _shifted_gradient(scratch[a], ahead[i], there, inside[a], p[a, i], mu)
    if channels == 0:
        for a in range(axes):
            q, out, base = scratch[a], p[a, i], uintp((a * rows + i) * width)
            for j in range(width):
                out[j] = kept * out[j] + relaxation * sigma * (
                    q[j] - penalty_prox(q[j], mu, numbers, base + uintp(j))
                )
    elif channels == 1 and axes == 2:
        # A grey image. In one loop, the other arithmetic hides behind the root and the division.
        q, r, out, other, base = scratch[0], scratch[1], p[0, i], p[1, i], uintp(i * width)
        for j in range(width):
            down, across = q[j], r[j]
            gain = _gain(down * down + across * across, relaxation * sigma, mu, numbers, base + uintp(j))
            out[j], other[j] = kept * out[j] + gain * down, kept * other[j] + gain * across
    else:
        gains = scratch[axes]
        _group_gains(gains, scratch[:axes], channels, sigma, numbers, i)
        for a in range(axes):
            q, out = scratch[a], p[a, i]
            for j in range(width):
                out[j] = kept * out[j] + relaxation * gains[j] * q[j]


def _add_difference(force: Any, start: Any, before: Any, here: Any) -> None:
    for j in range(len(force)):
        force[j] = start[j] + (before[j] - here[j])


def _update_image(
    i: int, tau: float, relaxation: float, state: Any, layout: Any, quadratic: Any, numbers: Any, scratch: Any
) -> None:
    """The prox of the direct term and the entrywise quadratic, then extrapolation, in row i."""
    u, ahead, p = state
    strides = layout[0]
    curvatures, slopes = quadratic
    axes, _, width = p.shape
    zeros, steps = scratch[axes + 1], scratch[axes + 2]
    for a in range(axes):
        here, stride, total = p[a, i], strides[a], scratch[a]
        start = scratch[a - 1] if a else slopes[i]
        if stride == 0:
            _add_difference(total, start, p[a, i - 1] if i else zeros, here)
        else:
            _add_difference(total[:stride], start, zeros, here)
            _add_difference(total[stride:], start[stride:], here, here[stride:])
    curvature = curvatures[i if len(curvatures) > 1 else 0]
    if len(curvatures) > 1:
        _damped_steps(steps, tau, curvature)
    _prox_row(u[i], ahead[i], scratch[axes - 1], curvature, steps, relaxation - 1, numbers, uintp(i * width))


def _damped_steps(steps: Any, tau: float, curvature: Any) -> None:
    for j in range(len(steps)):
        steps[j] = tau / (1 + tau * curvature[j])


def _prox_row(
    row: Any, ahead: Any, force: Any, curvature: Any, steps: Any, beyond: float, numbers: Any, base: Any
) -> None:
    for j in range(len(row)):
        old, step = row[j], steps[j]
        new = direct_prox(old - step * (force[j] + curvature[j] * old), step, numbers, base + uintp(j))
        row[j] = new + beyond * (new - old)
        ahead[j] = 2 * new - old


def advance(
    state: Any, layout: Any, quadratic: Any, numbers: Any, steps: Any, spans: Any, scratch: Any
) -> None:
    """Runs len(spans) iterations as a wavefront, so that a row stays in cache for all of them.

    Iteration k updates the multipliers of rows spans[k, 0:2] and the image's rows spans[k, 2:4]. Its two
    updates are over-relaxed by relaxations[k] and relaxations[k + 1].
    """
    count, (sigma, tau, relaxations) = len(spans), steps
    _damped_steps(scratch[-1], tau, quadratic[0][0])
    first = min(spans[0, 0], spans[count - 1, 0] + count - 1)
    for front in range(first, max(spans[0, 3], spans[count - 1, 3] + count - 1) + 1):
        for k in range(count):
            i = front - k
            if spans[k, 0] <= i < spans[k, 1]:
                _update_multipliers(i, sigma, relaxations[k], state, layout, numbers[0], scratch)
            if spans[k, 2] <= i < spans[k, 3]:
                _update_image(i, tau, relaxations[k + 1], state, layout, quadratic, numbers[1], scratch)
