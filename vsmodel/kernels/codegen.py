"""Assembles a kernel's source from a loop and the formulas of its atoms. No model text reaches it."""

from __future__ import annotations

import inspect
import re
from types import ModuleType
from typing import NamedTuple

from vsmodel.arrays import FLAT

# The scalar meaning of each word in atoms/formula.py, and the loops' one vector operation.
PREAMBLE = f"""\
from __future__ import annotations
from numpy import arccos, copysign, cos, exp, inf, log, log1p, pi, rint, sin, sqrt, tanh
from numpy import float32, float64, int32, uintp

FLAT = {FLAT}

@helper
def where(condition, a, b):
    return a if condition else b

@helper
def maximum(a, b):
    return a if a > b else b

@helper
def minimum(a, b):
    return a if a < b else b

@helper
def add_multiple(target, factor, source, size):
    for i in range(size):
        target[i] += factor * source[i]
"""

# A module of loops that declares one of these gets it from `pointers.py`.
POINTER_WORDS = "add_vector", "address", "distinct", "prefetch"


class ProxCode(NamedTuple):
    """The structure of a separable prox: all that its compiled form depends on."""

    atom_source: str
    # The search among local minimisers that bounds call for, or "".
    rivals_source: str
    # For weight, scale, shift, lower, upper and each parameter: whether it is an array.
    varying: tuple[bool, ...]
    shifted: bool
    bounded: bool


def kernel_source(loops: ModuleType, proxes: dict[str, ProxCode]) -> str:
    """The functions of `loops`, with each named prox defined as `name(v, step, numbers, position)`.

    A function that is imported, or whose name starts with an underscore, is a helper. The others are entry
    points. A helper named `_sum_...` may add in any order, which lets its sums use vector instructions.
    """
    parts = [PREAMBLE, *(prox_source(name, code) for name, code in proxes.items())]
    if words := [word for word in POINTER_WORDS if word in vars(loops)]:
        parts.append(f"from vsmodel.kernels.pointers import {', '.join(words)}\n")
    for name, function in vars(loops).items():
        if inspect.isfunction(function):
            is_helper = name.startswith("_") or function.__module__ != loops.__name__
            kind = "summing" if name.startswith("_sum_") else "helper" if is_helper else "entry"
            parts.append(f"@{kind}\n{inspect.getsource(function)}")
        elif inspect.isclass(function) and function.__module__ == loops.__name__:
            # Compiled code finds a record's fields by position, so the cache's key must hold their order.
            parts.append(f"# {name}: {', '.join(function.__annotations__)}\n")
    return "\n".join(parts)


def prox_source(name: str, code: ProxCode) -> str:
    """Defines `name(v, step, numbers, j)`, and the function's value as `name_penalty(x, numbers, j)`."""
    formulas = code.atom_source + "\n" + code.rivals_source.replace("atom.", "")
    defined = re.findall(r"^def (\w+)", formulas, re.M)
    formulas = re.sub(rf"\b({'|'.join(defined)})\(", rf"{name}_\1(", formulas)
    reads = [f"numbers[{k}][j]" if varies else f"numbers[{k}]" for k, varies in enumerate(code.varying)]
    frame = [
        f"weight, scale, shift, lower, upper = {', '.join(reads[:5])}",
        f"params = ({''.join(read + ', ' for read in reads[5:])})",
    ]
    value = f"return where(weight > 0, weight * {name}_value(scale * x + shift, *params), 0.0)"
    formulas += "\n" + "\n    ".join([f"def {name}_penalty(x, numbers, j):", *frame, value])
    lines = [
        f"def {name}(v, step, numbers, j):",
        *frame,
        f"x = ({name}_prox(scale * v + shift, step * weight * scale * scale, *params) - shift) / scale"
        if code.shifted
        else f"x = {name}_prox(v, step * weight, *params)",
    ]
    if code.bounded:
        lines.append("x = minimum(maximum(x, lower), upper)")
    if code.rivals_source:
        own = "(weight, scale, shift, lower, upper)"
        lines.append(f"x = {name}_best_within_bounds(None, x, v, step, {own}, params)")
    source = formulas + "\n" + "\n    ".join([*lines, "return x"]) + "\n"
    return re.sub(r"^def ", "@helper\ndef ", source, flags=re.M)
