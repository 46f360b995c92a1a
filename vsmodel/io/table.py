"""Rows of cells to numbers, for text tables and workbooks alike."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from vsmodel.errors import fault
from vsmodel.io.cells import COMPLEX_NUMBER, Kind, is_truth, kind_of, readings
from vsmodel.io.dataset import Dataset, with_masks
from vsmodel.io.encoding import level_codes, tabulate
from vsmodel.io.layout import Layout, Row, filled_width, find_layout
from vsmodel.io.names import find_names, listing, quoted
from vsmodel.io.row_order import with_index
from vsmodel.io.schema import Schema
from vsmodel.io.selection import Selection
from vsmodel.limits import check_array_size

TOTAL = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|totale|totaal|means?|averages?|avg\.?)\s*:?", re.IGNORECASE
)
# What is written before a label so that a spreadsheet does not run it.
GUARD = re.compile(r"^'(?=[-=+@])")


@dataclass
class Cells:
    """The chosen columns as numbers."""

    values: np.ndarray
    # The cells of the index column.
    labels: list[str] | None = None
    # By position: the levels of each text column, and the columns of true and false.
    levels: dict[int, tuple[str, ...]] = field(default_factory=dict)
    masks: list[int] = field(default_factory=list)
    gap_note: str | None = None


def read_table(
    rows: list[Row], comment: Row | None, path: Path, selection: Selection, separator: str = ""
) -> Dataset:
    layout = find_layout(rows, comment, path, selection)
    chosen, like = choose_columns(layout, selection, path)
    body = rows[layout.start :]
    check_array_size((len(body), len(chosen)), str(path))
    _check_widths(body, layout, path)
    check_no_total(body[-1], path, _first_levels(body, selection))
    cells = _Table(body, layout, path, separator, selection).numbers(chosen, like)
    return finish(cells, layout, chosen, like, path, selection)


def choose_columns(layout: Layout, selection: Selection, path: Path) -> tuple[list[int], Schema | None]:
    """Positions within `layout.columns`, and for new rows the schema that they are to follow."""
    if selection.columns is not None and selection.names:
        raise fault(f"choose the columns of {path} either by name or by position, not both")
    if selection.columns is not None:
        chosen = selection.numbered(len(layout.columns), path)
    elif selection.names:
        chosen = selection.positions(_header(layout, selection.names, path), path, "column")
    else:
        chosen = list(range(len(layout.columns)))
    return selection.narrowed(layout.names, chosen, str(path))


def _header(layout: Layout, wanted: list[str], path: Path) -> list[str]:
    if layout.names is None:
        raise fault(
            f"{path} has no header, so it has no column {listing(wanted)}",
            "add a row of names, or choose by position, as in load(..., columns = [0, 2])",
        )
    return layout.names


def finish(
    cells: Cells, layout: Layout, chosen: list[int], like: Schema | None, path: Path, selection: Selection
) -> Dataset:
    names = tuple(layout.names[j] for j in chosen) if layout.names else None
    schema = Schema(len(chosen), names, cells.levels)
    dataset = with_masks(tabulate(cells.values, schema, str(path), like), cells.masks, schema)
    dataset = with_index(replace(dataset, gap_note=cells.gap_note), _index(cells.labels), str(path))
    return dataset if selection.asks_for_matrix or selection.like else dataset.as_vector()


def _index(labels: list[str] | None) -> np.ndarray | None:
    if labels is None:
        return None
    try:
        return np.array(list(map(int, labels)), np.int64)
    except (ValueError, OverflowError):
        return np.array([GUARD.sub("", label.strip()) for label in labels], object)


def _first_cell(row: Row) -> str:
    return next((cell.strip() for cell in row.cells if cell.strip()), "")


def _first_levels(body: list[Row], selection: Selection) -> Iterator[str]:
    """What is known to be a level, such as "average" beside "good" and "poor"."""
    if selection.like:
        yield from (level for levels in selection.like.levels.values() for level in levels)
    # A subtotal comes again too, but only a table with text to encode has levels.
    if selection.encode:
        yield from map(_first_cell, body[:-1])


def check_no_total(last: Row, path: Path, levels: Iterable[str] = ()) -> None:
    first = _first_cell(last)
    if TOTAL.fullmatch(first) and first not in levels:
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

    def numbers(self, chosen: list[int], like: Schema | None) -> Cells:
        values = np.empty((len(self.body), len(chosen)))
        index = self.layout.index
        found = Cells(values, None if index is None else [row.cells[index] for row in self.body])
        any_comma = self.separator == ";" or any("," in "".join(row.cells) for row in self.body)
        declared = self.declared_text(chosen, like)
        undecided = []
        for position, column in enumerate(chosen):
            cells = [row.cells[self.layout.columns[column]] for row in self.body]
            if position in declared or (self.selection.encode and not like and _is_mostly_text(cells)):
                gaps = {cell for cell in set(cells) if kind_of(cell) is Kind.GAP}
                values[:, position], found.levels[position] = level_codes(
                    [None if cell in gaps else cell for cell in cells], from_file=True
                )
                continue
            if _is_true_and_false(cells):
                found.masks.append(position)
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
        found.gap_note = self.gap_note(values, chosen)
        return found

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

    def declared_text(self, chosen: list[int], like: Schema | None) -> set[int]:
        """The positions among the chosen columns that hold levels, whatever they look like."""
        wanted = self.selection.encode
        if like is not None or not isinstance(wanted, list):
            return set(like.levels if like else ())
        named = find_names(wanted, _header(self.layout, wanted, self.path), self.path, "column")
        return {position for position, column in enumerate(chosen) if column in named}

    def text_hint(self, cells: list[str], column: int) -> str:
        name = self.layout.names[column] if self.layout.names else None
        if any(map(COMPLEX_NUMBER.fullmatch, cells)):
            return "a table holds real numbers: use .npy, or two columns and `a + 1j * b`"
        if _is_mostly_text(cells):
            return self.selection.hint_for_text(name, self.path)
        if self.selection.encode:
            return self.selection.hint_for_mixture(name, self.path)
        return "a cell must be a plain number, without units, or empty for a gap"


def _is_mostly_text(cells: list[str]) -> bool:
    """A few words among numbers are slips of the pen, and not levels."""
    if _plain_floats(cells) is not None:
        return False
    counts: Counter[Kind] = Counter()
    for cell, count in Counter(cells).items():
        counts[kind_of(cell)] += count
    return counts[Kind.TEXT] > counts[Kind.NUMBER]


def _is_true_and_false(cells: list[str]) -> bool:
    filled = (cell for cell in cells if is_truth(cell) or kind_of(cell) is not Kind.GAP)
    return is_truth(next(filled, "")) and all(map(is_truth, filled))


def _plain_floats(cells: list[str]) -> list[float] | None:
    joined = "".join(cells)
    if "_" in joined or not joined.isascii():
        return None
    try:
        return [float(cell or "nan") for cell in cells]
    except ValueError:
        return None
