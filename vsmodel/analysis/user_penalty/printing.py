"""Prints formulas as Python functions, and runs such source on arrays."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from vsmodel.analysis.user_penalty.formula import Formula, Parameters, parameters_in
from vsmodel.analysis.user_penalty.words import WORDS
from vsmodel.arrays import Array, Numbers
from vsmodel.atoms import formula as kernel_words

_TEMPLATES = {
    **{symbol: f"{{}} {symbol} {{}}" for symbol in "+-*/"},
    **{symbol: f"1.0 * ({{}} {symbol} {{}})" for symbol in ("<", "<=", ">", ">=", "==", "!=")},
    **{"^": "{} ** {}", "negate": "-{}", "min": "minimum({}, {})", "max": "maximum({}, {})"},
    **{"and": "1.0 * (({} != 0) & ({} != 0))", "or": "1.0 * (({} != 0) | ({} != 0))"},
    **{"not": "1.0 * ({} == 0)", "where": "where({} != 0, {}, {})"},
}
_ARRAY_WORDS = {
    **{word: meaning for word, meaning in vars(kernel_words).items() if not word.startswith("_")},
    **{word.__name__: word for word in WORDS},
    **{"ieee": np.asarray, "sign": np.sign, "expm1": np.expm1, "atan": np.arctan},
    "unless_short": lambda x, c, lo: np.fmax(x, c * (c > lo)),
}


def function_source(name: str, arguments: Sequence[str], results: Sequence[Formula]) -> str:
    """A function of `t` and `p0`, `p1`, … that computes each shared subexpression once."""
    names: dict[str, str] = {}

    def emit(node: Formula) -> str:
        if node[0] == "number":
            return f"({node[1]!r})" if np.isfinite(node[1]) else f"(inf * {np.nan_to_num(np.sign(node[1]))})"
        if node[0] in ("t", "parameter"):
            code = f"ieee(p{node[1]})" if node[0] == "parameter" else "ieee(t)"
        elif node[0] == "^" and node[2][0] == "number" and node[2][1] in range(2, 5):
            code = " * ".join([emit(node[1])] * int(node[2][1]))
        elif node[0] == "^" and node[2] in (("number", 0.5), ("number", -0.5)):
            code = f"{'1 / ' * (node[2][1] < 0)}sqrt({emit(node[1])})"
        else:
            operands = [emit(operand) for operand in node[1:]]
            if all(operand.startswith("(") for operand in operands):
                operands[0] = f"ieee{operands[0]}"
            code = _TEMPLATES.get(node[0], f"{node[0]}({{}})").format(*operands)
        return names.setdefault(code, f"e{len(names)}")

    returned = ", ".join(map(emit, results))
    return define(name, arguments, [*(f"{e} = {code}" for code, e in names.items()), f"return {returned}"])


def define(name: str, arguments: Sequence[str], lines: Sequence[str]) -> str:
    return "\n    ".join([f"def {name}({', '.join(arguments)}):", *lines]) + "\n"


def on_arrays(source: str) -> dict[str, Any]:
    """The functions of generated source, with NumPy's meaning for each word."""
    namespace = dict(_ARRAY_WORDS)
    exec(compile(source, "<penalty>", "exec"), namespace)
    return namespace


@lru_cache(maxsize=512)
def _callable(formula: Formula) -> tuple[Any, list[int]]:
    used = parameters_in(formula)
    return on_arrays(function_source("formula", ["t", *(f"p{k}" for k in used)], [formula]))["formula"], used


def compute(formula: Formula, t: Numbers, parameters: Parameters) -> Array:
    function, used = _callable(formula)
    with np.errstate(all="ignore"):
        return function(t, *(parameters[k] for k in used))
