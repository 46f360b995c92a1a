"""Rows of cells to numbers, for text tables and workbooks alike."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from vsmodel.errors import fault
from vsmodel.io.cells import Kind, kind_of, readings
from vsmodel.io.dataset import Dataset, squeeze_vector
from vsmodel.io.layout import Layout, Row, filled_width, find_layout
from vsmodel.io.names import Selection, listing, quoted
from vsmodel.limits import check_array_size

TOTAL = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|totale|totaal|means?|averages?|avg\.?)\s*:?", re.IGNORECASE
)


def read_table(
    rows: list[Row], comment: Row | None, path: Path, selection: Selection, separator: str = ""
) -> Dataset:
    layout = find_layout(rows, comment, path, selection)
    chosen = choose_columns(layout, selection, path)
    body = rows[layout.start :]
    check_array_size((len(body), len(chosen)), str(path))
    _check_widths(body, layout, path)
    check_no_total(body[-1], path)
    table = _Table(body, layout, path, separator, selection)
    values = table.numbers(chosen)
    return finish(values, layout, chosen, selection, table.gap_note(values, chosen))


def choose_columns(layout: Layout, selection: Selection, path: Path) -> list[int]:
    """Positions within `layout.columns`."""
    if not selection.names:
        return list(range(len(layout.columns)))
    if layout.names is None:
        raise fault(
            f"{path} has no header, so it has no column {listing(selection.names)}",
            "add a row of names, or load the whole table and take a column as in T[:, 0]",
        )
    return selection.positions(layout.names, path, "column")


def finish(
    values: np.ndarray, layout: Layout, chosen: list[int], selection: Selection, gap_note: str | None = None
) -> Dataset:
    # A list of names, or `without`, asks for a matrix whatever its size.
    if isinstance(selection.pick, str) or (selection.pick is None and selection.without is None):
        values = squeeze_vector(values)
    names = tuple(layout.names[j] for j in chosen) if layout.names and values.ndim == 2 else None
    return Dataset(values, names, gap_note)


def check_no_total(last: Row, path: Path) -> None:
    first = next((cell.strip() for cell in last.cells if cell.strip()), "")
    if TOTAL.fullmatch(first):
        raise fault(
            f"{path}, row {last.number} starts with {quoted(first)}, "
            "so it seems to be a total or an average, and not data",
            "delete the row, or rename it if it is data",
        )


def _check_widths(body: list[Row], layout: Layout, path: Path) -> None:
    needed = layout.columns[-1] + 1
    for number, cells in body:
        if len(cells) < needed or (len(cells) > layout.width and filled_width(cells) > layout.width):
            found = len(cells) if len(cells) < needed else filled_width(cells)
            model = "the header" if layout.names else f"row {body[0].number}"
            raise fault(
                f"{path}, row {number} has {found} cell{'s' * (found != 1)}, but {model} has {layout.width}",
                "look for a missing cell or a stray separator; one column of decimal commas needs a header",
            )


@dataclass
class _Table:
    body: list[Row]
    layout: Layout
    path: Path
    separator: str
    selection: Selection
    # For each decimal mark, the first cell that reads only with that one.
    evidence: dict[str, tuple[int, int]] = field(default_factory=dict)

    def cell(self, row: int, column: int) -> str:
        return self.body[row].cells[self.layout.columns[column]].strip()

    def place(self, row: int, column: int) -> str:
        name = quoted(self.layout.names[column]) if self.layout.names else self.layout.columns[column] + 1
        return f"row {self.body[row].number}, column {name}"

    def gap_note(self, values: np.ndarray, chosen: list[int]) -> str | None:
        gaps = np.isnan(values)
        if not gaps.any():
            return None
        row, position = divmod(int(gaps.argmax()), len(chosen))
        cell = self.cell(row, chosen[position])
        return f"{self.path}, {self.place(row, chosen[position])} is {quoted(cell) if cell else 'empty'}"

    def numbers(self, chosen: list[int]) -> np.ndarray:
        values = np.empty((len(self.body), len(chosen)))
        any_comma = self.separator == ";" or any("," in "".join(row.cells) for row in self.body)
        undecided = []
        for position, column in enumerate(chosen):
            cells = [row.cells[self.layout.columns[column]] for row in self.body]
            if not any_comma and (plain := _plain_floats(cells)) is not None:
                values[:, position] = plain
                continue
            for row, cell in enumerate(cells):
                point, comma = self.read(cell, row, column)
                if point is None and comma is None:
                    raise fault(
                        f"{self.path}, {self.place(row, column)} is {quoted(cell.strip())}, not a number",
                        self.text_hint(cells, column),
                    )
                values[row, position] = comma if point is None else point
                if point is not None and comma is not None and abs(point - comma) > 0:
                    undecided.append((row, position, comma))
        if undecided and not self.evidence:
            self.search_other_columns(chosen)
        if self.decimal_mark([(row, chosen[position]) for row, position, _ in undecided]) == ",":
            for row, position, comma in undecided:
                values[row, position] = comma
        return values

    def read(self, cell: str, row: int, column: int) -> tuple[float | None, float | None]:
        point, comma = readings(cell)
        if (point is None) != (comma is None):
            self.evidence.setdefault("," if point is None else ".", (row, column))
        return point, comma

    def search_other_columns(self, chosen: list[int]) -> None:
        for column in sorted(set(range(len(self.layout.columns))) - set(chosen)):
            cells = [self.cell(row, column) for row in range(len(self.body))]
            if all(kind_of(cell) is not Kind.TEXT for cell in cells):
                for row, cell in enumerate(cells):
                    self.read(cell, row, column)
            if self.evidence:
                return

    def decimal_mark(self, undecided: list[tuple[int, int]]) -> str:
        def show(row: int, column: int) -> str:
            return f"{self.place(row, column)} is {quoted(self.cell(row, column))}"

        if len(self.evidence) > 1:
            raise fault(
                f"{self.path} mixes decimal marks: {show(*self.evidence['.'])}, "
                f"but {show(*self.evidence[','])}",
                "use one decimal mark throughout, and no thousands separators",
            )
        if self.evidence:
            return next(iter(self.evidence))
        usual, other = (",", ".") if self.separator == ";" else (".", ",")
        for row, column in undecided:
            if other in self.cell(row, column):
                raise fault(
                    f"{self.path}, {show(row, column)}, where the `{other}` could mark decimals or thousands",
                    "remove thousands separators; if it marks decimals, add a trailing 0 to this cell",
                )
        return usual

    def text_hint(self, cells: list[str], column: int) -> str:
        if self.layout.names and all(kind_of(cell) is not Kind.NUMBER for cell in cells[:100]):
            return self.selection.hint_to_leave_out(self.layout.names[column], self.path)
        return "a cell must be a plain number, without units, or empty for a gap"


def _plain_floats(cells: list[str]) -> list[float] | None:
    joined = "".join(cells)
    if "_" in joined or not joined.isascii():
        return None
    try:
        return [float(cell or "nan") for cell in cells]
    except ValueError:
        return None
