"""Finding a column or an array by name, and showing a file's text in a message."""

from __future__ import annotations

import shlex
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from vsmodel.display import one_line, printable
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


@dataclass(frozen=True)
class Selection:
    """The `pick` and `without` arguments of `load`. At most one is set."""

    pick: str | list[str] | None = None
    without: str | list[str] | None = None
    # The name in `--data NAME=FILE`, so that a hint can use that syntax.
    data_flag: str | None = None

    @property
    def names(self) -> list[str]:
        given = self.without if self.pick is None else self.pick
        return [given] if isinstance(given, str) else list(given or [])

    def hint_to_leave_out(self, column: str, path: Path) -> str:
        if self.pick is not None:
            return "pick only columns of numbers"
        names = [*self.names, column]
        if self.data_flag:
            cells = ",".join('"' + n.replace('"', '""') + '"' if {*n} & {*',"'} else n for n in names)
            argument = shlex.quote(one_line(f"{self.data_flag}={path}:without={cells}"))
            return f"leave the column out: --data {argument}"
        listed = f"[{', '.join(map(quoted, names))}]" if self.names else quoted(column)
        return f'leave the column out: load("{path.name}", without = {listed})'

    def positions(self, names: Sequence[str], file: object, noun: str) -> list[int]:
        named = find_names(self.names, names, file, noun) if self.names else []
        if self.pick is not None:
            return named
        rest = sorted(set(range(len(names))) - set(named))
        if not rest:
            raise fault(f"{file} has no {noun} left without {listing(self.names)}")
        return rest
