"""Functions that make constants, read files and handle gaps."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from vsmodel.analysis import arithmetic, folding
from vsmodel.analysis.functions.table import function
from vsmodel.analysis.graph import Constant, Node
from vsmodel.arrays import Array, Shape, rms, show_shape
from vsmodel.errors import fault
from vsmodel.io.selection import Selection
from vsmodel.limits import check_array_size

GROUP = "Constants"
FILES = "Files and gaps"
IN_REPORTS = "use it in a `report`, and `sum_squares` in the objective"
OF_DATA = "apply it to data, not to unknowns"


def shape_from(sizes: tuple[Node, ...]) -> Shape:
    shape = tuple(int(size) for node in sizes for size in np.ravel(folding.integers(node, "a size"))[:100])
    if min(shape, default=1) < 1:
        raise fault(f"a size must be at least 1, not {min(shape)}")
    check_array_size(shape)
    return shape


@function(GROUP, "zeros(m, n)", "zeros, with any number of sizes", "*sizes", takes_sizes=True)
def zeros(sizes: tuple[Node, ...]) -> Node:
    return Constant(np.zeros(shape_from(sizes)), finite=True)


@function(GROUP, "ones(n)", "ones, likewise", "*sizes", takes_sizes=True)
def ones(sizes: tuple[Node, ...]) -> Node:
    return Constant(np.ones(shape_from(sizes)), finite=True)


@function(GROUP, "eye(n), eye(m, n)", "the identity matrix", "m n?", takes_sizes=True)
def eye(m: Node, n: Node | None) -> Node:
    rows, columns = (folding.integer(size, "a size", 1) for size in (m, n or m))
    check_array_size((rows, columns))
    return Constant(np.eye(rows, columns), finite=True)


@function(
    GROUP,
    "arange(n), arange(start, stop, step)",
    "evenly spaced numbers that end before `stop`",
    "start stop? step?",
    takes_sizes=True,
)
def arange(start: Node, stop: Node | None, step: Node | None) -> Node:
    given = (start, stop, step or Constant(1.0)) if stop else (Constant(0.0), start, step or Constant(1.0))
    first, last, stride = (folding.number(node, "an argument of `arange`") for node in given)
    if not stride or not 0 < (count := (last - first) / stride) < math.inf:
        raise fault(f"there are no numbers from {first:g} to before {last:g} in steps of {stride:g}")
    check_array_size((math.ceil(count),))
    return Constant(np.arange(first, last, stride), finite=True)


@function(
    GROUP,
    "linspace(start, stop, n)",
    "n evenly spaced numbers, both ends included",
    "start stop num",
    takes_sizes=True,
)
def linspace(start: Node, stop: Node, count: Node) -> Node:
    first, last = (folding.number(node, "an end of `linspace`") for node in (start, stop))
    return Constant(np.linspace(first, last, shape_from((count,))[0]))


def _generator(seed: Node | None) -> np.random.Generator:
    return np.random.default_rng(folding.integer(seed, "`seed`", 0) if seed else 0)


@function(
    GROUP,
    "randn(m, n, seed = 0)",
    "standard normal numbers from NumPy's default_rng(seed)",
    "*sizes seed?",
    is_random=True,
)
def randn(sizes: tuple[Node, ...], seed: Node | None) -> Node:
    return Constant(_generator(seed).standard_normal(shape_from(sizes)), finite=True)


@function(
    GROUP, "rand(m, n, seed = 0)", "uniform numbers in [0, 1), likewise", "*sizes seed?", is_random=True
)
def rand(sizes: tuple[Node, ...], seed: Node | None) -> Node:
    return Constant(_generator(seed).random(shape_from(sizes)), finite=True)


@function(GROUP, "gaussian_kernel(size, sigma)", "a size × size Gaussian that sums to 1", "size sigma")
def gaussian_kernel(size: Node, sigma: Node) -> Node:
    count, width = folding.integer(size, "`size`", 1), folding.number(sigma, "`sigma`")
    check_array_size((count, count))
    if width <= 0:
        raise fault(f"`sigma` must be positive, not {width:g}")
    squares = (np.arange(count) - (count - 1) / 2) ** 2
    with np.errstate(all="ignore"):
        profile = np.exp(-(squares - squares.min()) / width / width / 2)
    return Constant(np.outer(profile, profile) / profile.sum() ** 2)


def _decibels(level: Callable[[Array], float], estimate: Constant, truth: Constant) -> Node:
    if estimate.shape != truth.shape:
        raise fault(f"the estimate has {show_shape(estimate.shape)}, the truth {show_shape(truth.shape)}")
    return folding.fold(
        lambda e, t: 20 * np.log10(np.divide(level(abs(t)), rms(abs(e - t)))), estimate, truth
    )


@function(
    GROUP,
    "snr(estimate, truth)",
    "20 log10(‖truth‖ / ‖estimate − truth‖)",
    "estimate truth",
    takes_complex=True,
    constant_only=IN_REPORTS,
)
def snr(estimate: Constant, truth: Constant) -> Node:
    return _decibels(rms, estimate, truth)


@function(
    GROUP,
    "psnr(estimate, truth, peak = 1)",
    "20 log10(peak / root-mean-square error)",
    "estimate truth peak?",
    takes_complex=True,
    constant_only=IN_REPORTS,
)
def psnr(estimate: Constant, truth: Constant, peak: Node | None) -> Node:
    level = folding.number(peak, "`peak`") if peak else 1.0
    return _decibels(lambda _: level, estimate, truth)


@function(
    FILES,
    'load(path), load(path, "name"), load(path, ["a", "b"]), load(path, without = "y"), '
    "load(path, columns = [0, 2], skip = 60, encode = true)",
    "a file beside the model: all of it, one column or array, several columns, the rest, or columns by "
    "position. `skip` passes over lines, and `encode` turns text into indicators",
    "path name? without? columns? skip? encode?",
    texts=("path", "name", "without"),
    maybe_texts=("encode",),
    reads_files=True,
)
def load(
    read: Callable[..., Node],
    path: str,
    name: str | list[str] | None,
    without: str | list[str] | None,
    columns: Node | None,
    skip: Node | None,
    encode: Node | str | list[str] | None,
) -> Node:
    if not isinstance(path, str):
        raise fault("`load` reads one file")
    if columns and (len(columns.shape) > 1 or (isinstance(columns, Constant) and columns.is_mask)):
        raise fault("`columns` must be a position or a list of positions")
    positions = folding.integers(columns, "a column's position").tolist() if columns else None
    lines = folding.integer(skip, "`skip`", 0) if skip else 0
    selection = Selection(name, without, columns=positions, skip=lines)
    if isinstance(encode, Node):
        return read(path, selection, bool(folding.number(encode, "`encode`")))
    return read(path, selection, [encode] if isinstance(encode, str) else encode)


@function(
    FILES,
    "known(X)",
    "true where X has a value, false at a gap (NaN or an empty cell)",
    "X",
    constant_only=OF_DATA,
    takes_gaps=True,
    takes_complex=True,
)
def known(data: Constant) -> Node:
    mask = Constant(~np.isnan(folding.values(data)), finite=True)
    mask.is_mask = True
    return mask


@function(
    FILES,
    "fill(X, value)",
    "X with `value` in its gaps",
    "X value",
    constant_only=OF_DATA,
    takes_gaps=True,
    takes_complex=True,
)
def fill(data: Constant, value: Constant) -> Node:
    if arithmetic.common_shape(data.shape, value.shape) != data.shape:
        raise fault(f"`value` has {show_shape(value.shape)}, which does not fit {show_shape(data.shape)}")
    if data.finite:
        return data
    entries = folding.values(data)
    filled = Constant(np.where(np.isnan(entries), folding.values(value), entries))
    # A gap in a mask is as often filled with 0 as with `false`.
    filled.is_mask = data.is_mask and bool(np.isin(folding.values(value), (0, 1)).all())
    filled.mask_columns = data.mask_columns if value.equals(0) or value.equals(1) else frozenset()
    return filled
