"""Hints for syntax that is right in other languages, or on paper."""

from __future__ import annotations

import re
import unicodedata

from vsmodel.syntax.other_names import emptied, hint_for_name, spelt

NO_LOOPS = "there are no loops: operations and constraints hold entry by entry, as in `subject to w >= 0`"
MISSING_COMMA = "constraints are separated by commas: add a comma at the end of the line before"
RELATION = re.compile(r"[<>≤≥]|==")
_DISCRETE = ("integer", "int", "binary", "bool", "boolean")
_MODULES = ("np", "numpy", "cp", "cvx", "cvxpy", "scipy", "sp", "math", "torch", "jnp", "linalg", "special")
# The attributes of an unknown in CVXPY, as constraints.
_ATTRIBUTES = {
    **dict.fromkeys(("nonneg", "nonnegative", "pos", "positive"), "{} >= 0"),
    **{"nonpos": "{} <= 0", "psd": "psd({})", "nsd": "psd(-{})", "hermitian": "{0} == {0}.H"},
}
_LOGIC = {"~": "not", "&": "and"}
# Those that mean something else under the same name.
_FALSE_FRIENDS = {"dot": "{0} @ {1}", "huber": "2 * huber({0}, {1})"}
_SUPERSCRIPT = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹]{1,9}")
_DOTTED = re.compile(r"(?:\.\w+)*\.(\w+)(\()?")
_DECLARATION = re.compile(r"(\w+)\s*=\s*(?:\w+\.)?Variable\(\s*\(?([\w\s,]*?)\)?\s*(?:,\s*\w+\s*=.*)?\)$")
# So many characters on either side of a mistake are read for a hint.
REACH = 200


def hint_for_habit(keyword: str, text: str, offset: int, word: str) -> str | None:
    """`word` is the unexpected one, at `offset` in the statement that `keyword` starts."""
    before, after = text[:offset][-REACH:], text[offset : offset + REACH]
    if word in ("for", "forall", "∀"):
        return NO_LOOPS
    if word in ("i", "I") and before[-1:].isdigit():
        return "the imaginary unit is `j`, as in `1 + 2j`; a product is written with `*`"
    if power := _SUPERSCRIPT.match(word):
        return f"write `^{unicodedata.normalize('NFKC', power[0])}`"
    if keyword == "var" and (hint := _hint_for_declaration(text, after, word)):
        return hint
    if word in _LOGIC:
        return f"masks are combined with words: `{_LOGIC[word]}`"
    if word in ("⪰", "≽", "⪯", "≼") or (word in ("<", ">") and before.endswith(word)):
        return _semidefinite(before.removesuffix(word), after[1:], word in ">⪰≽")
    return _hint_for_dot(before, after)


def hint_for_assignment(text: str) -> str | None:
    """For `x = cp.Variable(n)`."""
    found = _DECLARATION.match(text[:REACH])
    return found and f"write `var {found[1]}{f'[{found[2]}]' if found[2] else ''}`"


def _hint_for_declaration(text: str, after: str, word: str) -> str | None:
    name = "".join(re.findall(r"\w+", text[:REACH])[1:2])
    if word.lower() in _DISCRETE:
        return "unknowns are continuous: there are no integer or binary ones"
    if word.lower() in _ATTRIBUTES:
        return (
            f"a constraint is a statement of its own: `subject to {_ATTRIBUTES[word.lower()].format(name)}`"
        )
    if RELATION.match(word):
        return f"a bound is a statement of its own: `subject to {' '.join([name, *after[:40].split()])}`"
    return None


def _semidefinite(before: str, after: str, is_larger: bool) -> str:
    start = max(
        emptied(before).rfind(",") + 1, *(found.end() for found in re.finditer(r"^|subject\s+to", before))
    )
    left, right = before[start:].strip(), _split(after)[0]
    larger, smaller = (left, right) if is_larger else (right, left)
    difference = spelt("-{0}", [smaller]) if larger == "0" else f"{larger} - {spelt('+{0}', [smaller])[1:]}"
    return f"write `psd({larger if smaller == '0' else difference})`"


def _split(text: str) -> list[str]:
    """At the commas outside brackets."""
    cuts = [-1, *(found.start() for found in re.finditer(",", emptied(text))), len(text)]
    return [" ".join(text[start + 1 : end].split()) for start, end in zip(cuts, cuts[1:], strict=False)]


def _owner(before: str) -> str:
    """The name, call or bracket that the text ends in."""
    mirrored = emptied(before[::-1].translate(str.maketrans("()[]", ")(][")))
    found = re.match(r"(\( *\)|\[ *\]|[\w.])*", mirrored)
    return " ".join(before[len(before) - found.end() :].split()) if found else ""


def _without_prefixes(text: str) -> str:
    return re.sub(rf"\b({'|'.join(_MODULES)})\.", "", text)


def _hint_for_dot(before: str, after: str) -> str | None:
    if not ((found := _DOTTED.match(after)) and (owner := _owner(before))):
        return None
    name, is_module = found[1], owner in _MODULES
    if not found[2]:
        return f"names have no prefix: write `{name}`" if is_module else _hint_for_attribute(name, owner)
    call = after[found.end() - 1 :]
    end = emptied(call).find(")")
    inside = _split(_without_prefixes(call[1:end])) if end > 0 else ["..."]
    arguments = [own for own in (*([] if is_module else [owner]), *inside) if own]
    arguments = [re.sub(r"^\((.*,.*)\)$", r"[\1]", own) for own in arguments]
    reason = "functions have no prefix" if is_module else "arrays have no methods"
    if name == "huber":
        arguments += ["1"]
    written = spelt(_FALSE_FRIENDS.get(name, f"{name}({{all}})"), arguments)
    return f"{reason}: {hint_for_name(name, arguments) or f'write `{written}`'}"


def _hint_for_attribute(name: str, owner: str) -> str | None:
    if name in ("real", "imag"):
        return f"write `{name}({owner})`"
    if name in ("value", "values"):
        return f"write `{owner}` alone"
    return hint_for_name(name, [owner]) if name in ("shape", "size") else None
