"""Finds random arrays that look independent and are not."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from vsmodel.analysis.functions import FUNCTIONS
from vsmodel.syntax import tree


def shared_seed_warnings(statements: Iterable[tree.Statement]) -> Iterator[str]:
    parts = (part for statement in statements for expr in statement.expressions for part in expr.walk())
    lines: dict[str, list[int]] = {name: [] for name, function in FUNCTIONS.items() if function.is_random}
    for call in parts:
        if not (isinstance(call, tree.Call) and call.function.name in lines):
            continue
        if not any(keyword and keyword.name == "seed" for keyword in call.keywords):
            lines[call.function.name].append(call.span.line)
    for name, found in lines.items():
        if len(found) > 1:
            *others, last = sorted(set(found))
            where = f"lines {', '.join(map(str, others))} and {last}" if others else f"line {last}"
            yield (
                f"the calls of `{name}` on {where} leave out `seed`, so they give the same numbers; "
                f"give each its own, as in `{name}(..., seed = 1)`"
            )
