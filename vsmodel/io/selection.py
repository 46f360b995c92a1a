"""Which part of a file or table to read, and how."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from vsmodel.display import one_line
from vsmodel.errors import fault
from vsmodel.io.names import find_names, listing, quoted
from vsmodel.io.schema import Schema


@dataclass(frozen=True)
class Selection:
    """The arguments of `load`. One name or position asks for a vector, and a list for a matrix."""

    pick: str | list[str] | None = None
    without: str | list[str] | None = None
    # The name in `--data NAME=FILE`, so that a hint can use that syntax.
    data_flag: str | None = None
    columns: int | list[int] | None = None
    skip: int = 0
    # Whether text columns become indicators. Those that it names do so even if they hold numbers.
    encode: bool | list[str] = False
    # For new rows: the training table, whose columns and levels to take.
    like: Schema | None = None

    @property
    def names(self) -> list[str]:
        given = self.without if self.pick is None else self.pick
        return [given] if isinstance(given, str) else list(given or [])

    @property
    def expected_names(self) -> list[str]:
        """Those that should be in the header."""
        return self.names or list(self.like and self.like.names or ())

    @property
    def asks_for_matrix(self) -> bool:
        return self.without is not None or isinstance(self.pick, list) or isinstance(self.columns, list)

    def hint_for_text(self, column: str | None, path: Path) -> str:
        if self.like:
            return "in the training data this column holds numbers"
        switch = "add --encode" if self.data_flag else "write `encode = true` in `load`, or pass --encode,"
        return f"{switch} to turn text into indicators, or {self._hint_to_leave_out(column, path)}"

    def hint_for_mixture(self, column: str | None, path: Path) -> str:
        naming = f"declare its cells levels with load(..., encode = [{quoted(column)}]), " if column else ""
        others = f"{naming}or {self._hint_to_leave_out(column, path)}"
        return f"the column is mostly numbers, so it is not encoded; correct the cell, {others}"

    def _hint_to_leave_out(self, column: str | None, path: Path) -> str:
        if column is None or self.pick is not None or self.columns is not None:
            by_position = ":columns=0,1" if self.data_flag else "columns = [0, 1]"
            return "pick only columns of numbers" + (f", as with `{by_position}`" if column is None else "")
        names = [*self.names, column]
        if self.data_flag:
            cells = ",".join('"' + n.replace('"', '""') + '"' if {*n} & {*',"'} else n for n in names)
            skip = f"skip={self.skip}:" if self.skip else ""
            argument = shlex.quote(one_line(f"{self.data_flag}={path}:{skip}without={cells}"))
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

    def numbered(self, count: int, file: object) -> list[int]:
        """The positions in `columns`, of that many."""
        wanted = [self.columns] if isinstance(self.columns, int) else self.columns or []
        for position in wanted:
            if not -count <= position < count:
                raise fault(f"{file} has no column {position}: it has {count}", "columns count from 0")
        return [position % count for position in wanted]

    def narrowed(
        self, names: Sequence[str] | None, chosen: list[int], what: str
    ) -> tuple[list[int], Schema | None]:
        """Of the chosen columns those of the training table, and its schema if they are still raw."""
        if self.like is None:
            return chosen, None
        found, is_raw = self.like.locate(names and [names[j] for j in chosen], len(chosen), what)
        return [chosen[k] for k in found], self.like if is_raw else None


EVERYTHING = Selection()
