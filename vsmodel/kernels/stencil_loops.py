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


def _update_multipliers(i: int, sigma: float, state: Any, layout: Any, numbers: Any, scratch: Any) -> None:
    """p = sigma (q - prox(q)) at q = grad(ahead) + p / sigma, for row i."""
    _, ahead, p = state
    strides, inside, channels = layout
    axes, rows, width = p.shape
    mu, lengths = 1 / sigma, scratch[axes]
    for a in range(axes):
        there = ahead[i][strides[a] :] if strides[a] else ahead[min(i + 1, rows - 1)]
        _shifted_gradient(scratch[a], ahead[i], there, inside[a], p[a, i], mu)
    if channels == 0:
        for a in range(axes):
            q, out, base = scratch[a], p[a, i], uintp((a * rows + i) * width)
            for j in range(width):
                out[j] = sigma * (q[j] - penalty_prox(q[j], mu, numbers, base + uintp(j)))
        return
    first, last = scratch[0], scratch[axes - 1]
    for j in range(width):
        lengths[j] = first[j] * first[j] + (axes > 1) * last[j] * last[j]
    for a in range(1, axes - 1):
        for j in range(width):
            lengths[j] += scratch[a, j] * scratch[a, j]
    groups = width // channels
    if channels > 1:
        for g in range(groups):
            total = 0.0
            for c in range(channels):
                total += lengths[g * channels + c]
            lengths[g] = total
    base = uintp(i * groups)
    for g in range(groups):
        length = sqrt(lengths[g])
        lengths[g] = (
            sigma * (length - penalty_prox(length, mu, numbers, base + uintp(g))) / maximum(length, 1e-300)
        )
    if channels > 1:
        for g in range(groups - 1, -1, -1):
            for c in range(channels - 1, -1, -1):
                lengths[g * channels + c] = lengths[g]
    for a in range(axes):
        q, out = scratch[a], p[a, i]
        for j in range(width):
            out[j] = q[j] * lengths[j]


def _add_difference(force: Any, before: Any, here: Any) -> None:
    for j in range(len(force)):
        force[j] += before[j] - here[j]


def _update_image(
    i: int, tau: float, state: Any, layout: Any, quadratic: Any, numbers: Any, scratch: Any
) -> None:
    """The prox of the direct term and the entrywise quadratic, then extrapolation, for row i."""
    u, ahead, p = state
    strides = layout[0]
    curvatures, slopes = quadratic
    axes, _, width = p.shape
    force, zeros, slope = scratch[0], scratch[axes + 1], slopes[i]
    for j in range(width):
        force[j] = slope[j]
    for a in range(axes):
        here, stride = p[a, i], strides[a]
        if stride == 0:
            _add_difference(force, p[a, i - 1] if i else zeros, here)
        else:
            _add_difference(force[:stride], zeros, here)
            _add_difference(force[stride:], here, here[stride:])
    row, out, base = u[i], ahead[i], uintp(i * width)
    curvature = curvatures[i if len(curvatures) > 1 else 0]
    for j in range(width):
        step = tau / (1 + tau * curvature[j])
        new = direct_prox(row[j] - step * (force[j] + curvature[j] * row[j]), step, numbers, base + uintp(j))
        out[j] = 2 * new - row[j]
        row[j] = new


def advance(
    state: Any, layout: Any, quadratic: Any, numbers: Any, steps: Any, spans: Any, scratch: Any
) -> None:
    """Runs len(spans) iterations as a wavefront, so that a row stays in cache for all of them.

    Iteration k updates the multipliers of rows spans[k, 0:2] and the image's rows spans[k, 2:4].
    """
    count, (sigma, tau) = len(spans), steps
    first = min(spans[0, 0], spans[count - 1, 0] + count - 1)
    for front in range(first, max(spans[0, 3], spans[count - 1, 3] + count - 1) + 1):
        for k in range(count):
            i = front - k
            if spans[k, 0] <= i < spans[k, 1]:
                _update_multipliers(i, sigma, state, layout, numbers[0], scratch)
            if spans[k, 2] <= i < spans[k, 3]:
                _update_image(i, tau, state, layout, quadratic, numbers[1], scratch)
