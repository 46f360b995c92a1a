"""Whole iterations of VsaPG and the PALM family.

Run only through `cache.kernel`, which binds the names below.

x is rows by `width`, and y holds one such array for each axis that K differences; all are laid flat. Each
iteration is one pass over the rows. What a model lacks is None, which compiles to nothing.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from vsmodel.kernels.gram_loops import _sum_next_rows, gram_product  # noqa: F401

x_prox: Any = None
y_prox: Any = None
sqrt: Any = None
maximum: Any = None
uintp: Any = None


class Unknown(NamedTuple):
    """Numbers that may vary by entry are pairs of a float and an array, of which one at most is given."""

    # Where the next step starts, where the last one did, and where it ended before extrapolation.
    base: Any
    earlier: Any
    point: Any
    # The three kinds of inertia.
    centre: float
    lookahead: float
    after: Any
    # Entrywise quadratics: those in H add curvature * entry to the gradient, those in f shrink the prox's
    # argument and step by `gain`, and both add `slope`.
    curvature: Any
    gain: Any
    slope: Any
    # What its prox reads.
    numbers: Any


class Link(NamedTuple):
    """H holds weight * (y - factor * Kx - offset)^2 / 2. Without a y, g takes factor * Kx + offset."""

    weight: Any
    factor: Any
    offset: Any
    rows: int
    width: int
    # The distance to the neighbour along each axis. It is `width` for the axis of rows.
    strides: Any
    # A row for each axis that is zero at the far edge, and a row of zeros. None if K is the identity.
    inside: Any


class State(NamedTuple):
    x: Unknown
    y: Unknown
    link: Link
    multiplier: Any
    # For a penalty of the norms across axes: what its prox multiplies each group of a row by.
    shrinkage: Any
    # Two rows of forces for each axis, and their sum under Kᵀ.
    forces: Any
    total: Any


def _read(number: Any, array: Any, default: float, e: Any) -> Any:
    if number is not None:
        default = number
    if array is not None:
        default = array[e]
    return default


def _factor(pair: Any, e: Any) -> Any:
    return _read(pair[0], pair[1], 1.0, e)


def _plus(value: float, times: float, array: Any, e: Any) -> Any:
    if array is None:
        return value
    return value + times * array[e]


def _write(array: Any, e: Any, value: float) -> None:
    if array is not None:
        array[e] = value


def _ahead(base: Any, earlier: Any, factor: float, e: Any) -> Any:
    if earlier is None:
        return base[e]
    return base[e] + factor * (base[e] - earlier[e])


def _descended(u: Any, force: float, step: float, e: Any) -> Any:
    """The argument of the prox."""
    gradient = _plus(_curved(u, u.curvature, force, e), 1.0, u.slope, e)
    return (_ahead(u.base, u.earlier, u.centre, e) - step * gradient) * _factor(u.gain, e)


def _curved(u: Any, curvature: Any, force: float, e: Any) -> Any:
    if curvature is None:
        return force
    return force + _factor(curvature, e) * _ahead(u.base, u.earlier, u.lookahead, e)


def _accept(u: Any, after: Any, e: Any, new: float) -> None:
    old = u.base[e]
    _write(u.earlier, e, old)
    _write(u.point, e, new)
    if after is not None:
        new += after * (new - old)
    u.base[e] = new


def _line(link: Any, axis: int, i: int) -> Any:
    """For row i of an axis: where it starts in x, in y and in `inside`, and its stride."""
    stride, width = link.strides[axis], link.width
    mask = len(link.strides) if stride == width and i == link.rows - 1 else axis
    return uintp(i * width), uintp((axis * link.rows + i) * width), uintp(mask * width), uintp(stride)


def _image(x: Any, earlier: Any, link: Any, inside: Any, line: Any, j: Any) -> Any:
    """factor * Kx + offset, with x taken ahead if `earlier` is given."""
    value = _ahead(x.base, earlier, x.lookahead, line[0] + j)
    if inside is not None:
        there = _ahead(x.base, earlier, x.lookahead, line[0] + j + line[3])
        value = (there - value) * inside[line[2] + j]
    return _plus(_factor(link.factor, line[1] + j) * value, 1.0, link.offset, line[1] + j)


def _y_target(s: Any, step: float, line: Any, j: Any) -> Any:
    y, e = s.y, line[1] + j
    gap = _ahead(y.base, y.earlier, y.lookahead, e) - _image(s.x, None, s.link, s.link.inside, line, j)
    return _descended(y, _factor(s.link.weight, e) * gap, step, e)


def _shifted(s: Any, y: Any, mu: float, line: Any, j: Any) -> Any:
    """Where the envelope is taken."""
    if y is None:
        return _plus(_image(s.x, None, s.link, s.link.inside, line, j), mu, s.multiplier, line[1] + j)
    return _plus(y[line[1] + j], mu, s.multiplier, line[1] + j)


def _argument(s: Any, step: float, mu: Any, line: Any, j: Any) -> Any:
    """Of g's prox. `mu` is None where g is not smoothed."""
    if mu is None:
        return _y_target(s, step, line, j)
    return _shifted(s, s.y.base, mu, line, j)


def _shrink_groups(s: Any, shrinkage: Any, step: float, mu: Any, i: int) -> None:
    if shrinkage is not None:
        width = s.link.width
        for j in range(width):
            shrinkage[j] = 0.0
        for axis in range(len(s.link.strides)):
            line = _line(s.link, axis, i)
            for j in range(width):
                shrinkage[j] += _argument(s, step, mu, line, uintp(j)) ** 2
        for j in range(width):
            length = sqrt(shrinkage[j])
            shrunk = y_prox(length, step, s.y.numbers, uintp(i * width) + uintp(j))
            shrinkage[j] = shrunk / maximum(length, 1e-300)


def _nearest(s: Any, shrinkage: Any, v: float, step: float, line: Any, j: Any) -> Any:
    if shrinkage is None:
        return y_prox(v, step, s.y.numbers, line[1] + j)
    return shrinkage[j] * v


def _envelope_slope(s: Any, mu: float, line: Any, j: Any) -> Any:
    v = _shifted(s, s.y.base, mu, line, j)
    return (v - _nearest(s, s.shrinkage, v, mu, line, j)) * (1 / mu)


def _update_multipliers(s: Any, multiplier: Any, mu: float, i: int) -> None:
    if multiplier is not None:
        _shrink_groups(s, s.shrinkage, mu, mu, i)
        for axis in range(len(s.link.strides)):
            line = _line(s.link, axis, i)
            for j in range(s.link.width):
                multiplier[line[1] + uintp(j)] = _envelope_slope(s, mu, line, uintp(j))


def _prox_y_row(s: Any, step: float, i: int) -> None:
    _shrink_groups(s, s.shrinkage, step, None, i)
    for axis in range(len(s.link.strides)):
        line = _line(s.link, axis, i)
        for k in range(s.link.width):
            j = uintp(k)
            own_step = step * _factor(s.y.gain, line[1] + j)
            _accept(
                s.y,
                s.y.after,
                line[1] + j,
                _nearest(s, s.shrinkage, _y_target(s, step, line, j), own_step, line, j),
            )


def _smoothed_y_row(s: Any, step: float, mu: float, i: int) -> None:
    _shrink_groups(s, s.shrinkage, mu, mu, i)
    for axis in range(len(s.link.strides)):
        line = _line(s.link, axis, i)
        for k in range(s.link.width):
            j = uintp(k)
            _accept(
                s.y,
                s.y.after,
                line[1] + j,
                _y_target(s, step, line, j) - step * _envelope_slope(s, mu, line, j),
            )


def _force(s: Any, y: Any, mu: float, line: Any, j: Any) -> Any:
    """The derivative with respect to factor * Kx."""
    if y is None:
        return _envelope_slope(s, mu, line, j)
    gap = _image(s.x, s.x.earlier, s.link, s.link.inside, line, j) - y[line[1] + j]
    return _factor(s.link.weight, line[1] + j) * gap


def _gather_forces(s: Any, inside: Any, mu: float, i: int) -> None:
    """Row i of the link's gradient in x, into `total`. The forces of row i - 1 were kept before x moved."""
    link, width, forces, total = s.link, s.link.width, s.forces, s.total
    if inside is None:
        line = _line(link, 0, i)
        for k in range(width):
            j = uintp(k)
            total[j] = _factor(link.factor, line[1] + j) * _force(s, s.y.base, mu, line, j)
        return
    for axis in range(len(link.strides)):
        line, stride = _line(link, axis, i), link.strides[axis]
        # Along a row, the forces follow a row of zeros. Across rows, the two rows take turns.
        here = uintp((2 * axis + (i % 2 if stride == width else 1)) * width)
        before = uintp((2 * axis + 1 - i % 2) * width) if stride == width else here - line[3]
        for k in range(width if i == 0 and stride == width else 0):
            forces[before + uintp(k)] = 0.0
        for k in range(width):
            j = uintp(k)
            gain = _factor(link.factor, line[1] + j) * inside[line[2] + j]
            forces[here + j] = gain * _force(s, s.y.base, mu, line, j)
        for k in range(width):
            j = uintp(k)
            total[j] = (total[j] if axis else 0.0) + (forces[before + j] - forces[here + j])


def _x_row(s: Any, inverse: Any, step: float, mu: float, i: int) -> None:
    """`inverse` is f's prox as a whitened matrix, if f is not entrywise. Then there is one row."""
    x, total, start = s.x, s.total, uintp(i * s.link.width)
    _gather_forces(s, s.link.inside, mu, i)
    if inverse is None:
        for k in range(s.link.width):
            e = start + uintp(k)
            _accept(
                x,
                x.after,
                e,
                x_prox(_descended(x, total[k], step, e), step * _factor(x.gain, e), x.numbers, e),
            )
        return
    diagonal, sign, root, right, product = inverse
    for k in range(len(right)):
        right[k] = _descended(x, total[k], step, uintp(k))
    gram_product(root, right, product)
    for k in range(len(right)):
        _accept(x, x.after, uintp(k), diagonal[k] * right[k] + sign * product[k])


def palm(s: Any, inverse: Any, x_step: float, y_step: float, x_first: bool, count: int) -> None:
    """The second unknown stays one row behind the first, where all that it reads is new."""
    rows = s.link.rows
    for _ in range(count):
        for turn in range(rows + 1):
            x_row, y_row = (turn, turn - 1) if x_first else (turn - 1, turn)
            if 0 <= x_row < rows:
                _x_row(s, inverse, x_step, 0.0, x_row)
            if 0 <= y_row < rows:
                _prox_y_row(s, y_step, y_row)


def vsapg(s: Any, inverse: Any, x_step: float, taus: Any, mus: Any) -> None:
    for k in range(len(mus)):
        for i in range(s.link.rows):
            _smoothed_y_row(s, taus[k], mus[k], i)
            _update_multipliers(s, s.multiplier, mus[k], i)
            _x_row(s, inverse, x_step, 0.0, i)


def vsapg_on_differences(s: Any, taus: Any, mus: Any) -> None:
    """For one unknown, which is smoothed through K. It stands in x's place."""
    for k in range(len(mus)):
        for i in range(s.link.rows + 1):
            if i < s.link.rows:
                _shrink_groups(s, s.shrinkage, mus[k], mus[k], i)
                _x_row(s, None, taus[k], mus[k], i)
            if i > 0:
                _update_multipliers(s, s.multiplier, mus[k], i - 1)
