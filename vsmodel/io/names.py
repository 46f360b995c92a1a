"""Finding a column or an array by name, and showing a file's text in a message."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

from vsmodel.display import printable
from vsmodel.errors import fault, suggest

NAMES_LISTED = 12


def quoted(text: str) -> str:
    return f'"{printable(text)}"'


def listing(names: Sequence[str]) -> str:
    rest = len(names) - NAMES_LISTED
    return ", ".join(map(quoted, names[:NAMES_LISTED])) + (f" and {rest} more" if rest > 0 else "")


def folded(name: str) -> str:
    """Without the differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def find_names(wanted: Sequence[str], names: Sequence[str], file: object, noun: str) -> list[int]:
    """The position of each wanted name. An exact match wins over a folded one."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        exact.setdefault(name, []).append(position)
        loose.setdefault(folded(name), []).append(position)
    positions = []
    for name in wanted:
        matches = exact.get(name) or loose.get(folded(name))
        if not matches:
            close = suggest(name, map(printable, names))
            raise fault(f"{file} has no {noun} {quoted(name)}", close or f"it has {listing(names)}")
        if len(matches) > 1:
            raise fault(
                f"{file} has {len(matches)} {noun}s called {quoted(name)}", "give them different names"
            )
        positions += matches
    return positions
