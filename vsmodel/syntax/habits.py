"""Hints for syntax that is right in other languages, or on paper."""

from __future__ import annotations

import re
import unicodedata

NO_LOOPS = "there are no loops: operations and constraints hold entry by entry, as in `subject to w >= 0`"
MISSING_COMMA = "constraints are separated by commas: add a comma at the end of the line before"
RELATION = re.compile(r"[<>≤≥]|==")
_DISCRETE = ("integer", "int", "binary", "bool", "boolean")
_MODULES = ("np", "numpy", "cp", "cvx", "cvxpy", "scipy", "sp", "math", "torch", "jnp")
_SUPERSCRIPT = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹]{1,9}")
_DOTTED_CALL = re.compile(r"(?:\.\w+)*\.(\w+)\((?:([^()]*)\))?")


def hint_for_habit(keyword: str, text: str, offset: int, word: str) -> str | None:
    """`word` is the unexpected one, at `offset` in the statement that `keyword` starts."""
    if word in ("for", "forall", "∀"):
        return NO_LOOPS
    if power := _SUPERSCRIPT.match(word):
        return f"write `^{unicodedata.normalize('NFKC', power[0])}`"
    if keyword == "var" and word.lower() in _DISCRETE:
        return "unknowns are continuous: there are no integer or binary ones"
    if keyword == "var" and RELATION.match(word):
        return f"a bound is a statement of its own: `subject to {_bound(text, offset)}`"
    if call := _DOTTED_CALL.match(text[offset : offset + 80]):
        owner = re.split(r"\W", text[:offset][-40:])[-1]
        arguments = "..." if call[2] is None else " ".join(call[2].split())
        if call[1] in ("ravel", "flatten"):
            return f"write `reshape({arguments if owner in _MODULES else owner or '...'}, -1)`"
        if owner in _MODULES:
            return f"functions have no prefix: write `{call[1]}({arguments})`"
        arguments = ", ".join(filter(None, (owner or "...", arguments)))
        return f"arrays have no methods: write `{call[1]}({arguments})`"
    return None


def _bound(declaration: str, offset: int) -> str:
    name = re.findall(r"\w+", declaration[:offset])[1:2]
    return " ".join([*name, *declaration[offset : offset + 40].split()])
