"""Where a table's title, header, index column and data are. docs/data.md states the rules."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from vsmodel.errors import fault
from vsmodel.io.cells import Kind, kind_of
from vsmodel.io.names import folded, quoted
from vsmodel.io.selection import Selection

HEAD_ROWS = 100
HEAD_CELLS = 20_000
INDEX_NAMES = ("", "Unnamed: 0")
UNIT = re.compile(r"\(\D.*\)|\[.*\]")
DAMAGED_NUMBER = re.compile(r"[-+−(<>~$€£]*[.,]?\d|#[A-Z/0]+[!?]")


class Row(NamedTuple):
    number: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    # The position of the first data row among the rows.
    start: int
    # The positions of the data columns, and their names if there is a header.
    columns: list[int]
    names: list[str] | None
    # Cells from here on must be empty.
    width: int
    # The position of the column of row labels, which is not among the data.
    index: int | None = None


def filled_width(cells: list[str]) -> int:
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def find_layout(rows: list[Row], comment: Row | None, path: Path, selection: Selection) -> Layout:
    """`comment` is the last comment line above the rows, where NumPy writes a header."""
    if not rows:
        raise fault(f"{path} holds no numbers")
    header, start = _find_header(rows, selection)
    body = rows[start:]
    if not body:
        raise fault(f"{path} holds no numbers")
    if header is None and comment and filled_width(comment.cells) == filled_width(body[0].cells):
        kinds = {kind_of(cell) for cell in comment.cells}
        header = comment if Kind.TEXT in kinds and Kind.NUMBER not in kinds else None

    width = max(filled_width(row.cells) for row in body)
    names = [cell.strip() for cell in header.cells[: filled_width(header.cells)]] if header else []
    row_width = min(filled_width(row.cells) for row in body)
    if len(names) + 1 == row_width == width and _has_row_names(names, body):
        names.insert(0, "")
    elif len(names) == 1 < filled_width(body[0].cells):
        names = []  # A title.
    if not names:
        _check_not_numbered_header(body, path)
        left = min(next(j for j, cell in enumerate([*row.cells, "."]) if cell.strip()) for row in body)
        width = max(1, min(width, len(body[0].cells)))
        return Layout(start, list(range(min(left, width - 1), width)), None, width)

    def is_used(column: int) -> bool:
        return bool(names[column]) or any(
            row.cells[column].strip() for row in body if column < len(row.cells)
        )

    assert header is not None
    names += [""] * (min(width, len(header.cells)) - len(names))
    columns = [column for column in range(len(names)) if is_used(column)]
    index = columns.pop(0) if len(columns) > 1 and names[columns[0]] in INDEX_NAMES else None
    return Layout(start, columns, [names[j] or f"column {j + 1}" for j in columns], len(names), index)


def _find_header(rows: list[Row], selection: Selection) -> tuple[Row | None, int]:
    """The header, and the position of the first row of data."""
    kinds: list[list[Kind]] = []
    cells = 0
    for row in rows[:HEAD_ROWS]:
        kinds.append([kind_of(cell) for cell in row.cells])
        cells += len(row.cells)
        if cells > HEAD_CELLS and len(kinds) >= 5:
            break
    with_numbers = [row for row in kinds if Kind.NUMBER in row]
    numeric = _numeric_columns(with_numbers[len(with_numbers) // 2 :])

    def count(position: int, kind: Kind) -> int:
        return sum(found is kind for j, found in enumerate(kinds[position]) if j in numeric)

    # Titles and notes may hold numbers too, but do not fill the numeric columns with them.
    first_full = max(range(len(kinds)), key=lambda i: count(i, Kind.NUMBER)) if numeric else 1
    wanted = {folded(name) for name in selection.expected_names}
    for i in range(min(first_full + 1, len(kinds)) if wanted else 0):
        if wanted <= {folded(cell) for cell in rows[i].cells} and Kind.TEXT in kinds[i]:
            return rows[i], _after_units(rows, i + 1)

    candidates = [i for i in range(first_full) if _is_header(rows[i].cells, kinds[i], numeric)]
    first_number = next((i for i, row in enumerate(kinds) if Kind.NUMBER in row), 0)
    data_width = len(kinds[first_full]) if numeric else HEAD_CELLS

    def fit(position: int) -> tuple[bool, int]:
        return filled_width(rows[position].cells) <= data_width, kinds[position].count(Kind.TEXT)

    best = max(candidates, key=fit, default=None)
    if best is None or kinds[best].count(Kind.TEXT) == 1:
        # One word may be a title, or the name of the only column.
        if _is_numbered_header_with_index(rows[first_number].cells):
            return rows[first_number], first_number + 1
        for above, below in pairwise(i for i in candidates if i >= (best or 0)):
            if _is_title(rows[above], rows[below]) and not _is_units(rows[below]):
                best = below
    # Rows with numbers are skipped only when a header with every name follows them.
    if best is None or (best > first_number and count(best, Kind.TEXT) < len(numeric) and numeric):
        return None, 0
    if not numeric and _recurs(rows[best], rows[best + 1 :]):
        return None, 0
    return rows[best], _after_units(rows, best + 1)


def _recurs(top: Row, below: list[Row]) -> bool:
    """In a table of text alone, a row is data if most of its words come again in their columns."""
    again = sum(
        any(row.cells[j : j + 1] == [cell] for row in below) for j, cell in enumerate(top.cells) if cell
    )
    return 2 * again > len(top.cells)


def _numeric_columns(kinds: list[list[Kind]]) -> set[int]:
    balance: dict[int, int] = {}
    for row in kinds:
        for column, kind in enumerate(row):
            if kind is not Kind.GAP:
                balance[column] = balance.get(column, 0) + (1 if kind is Kind.NUMBER else -1)
    return {column for column, excess in balance.items() if excess > 0}


def _is_header(cells: list[str], kinds: list[Kind], numeric: set[int]) -> bool:
    """Words and no numbers. `12 kg` is a damaged number, and `a,,` above `b,1,2` is a title."""
    if Kind.NUMBER in kinds:
        return False
    words = {j for j, kind in enumerate(kinds) if kind is Kind.TEXT}
    if numeric & words:
        return any(not DAMAGED_NUMBER.match(cells[j].strip()) for j in numeric & words)
    return bool(words) and not any(cells[j].strip() for j in numeric if j < len(cells))


def _is_title(row: Row, below: Row) -> bool:
    return (
        " " in "".join(row.cells).strip()
        or below.number > row.number + 1
        or len(row.cells) < len(below.cells)
    )


def _is_units(row: Row) -> bool:
    cells = [cell.strip() for cell in row.cells if cell.strip() not in ("", "-")]
    return bool(cells) and all(map(UNIT.fullmatch, cells))


def _after_units(rows: list[Row], position: int) -> int:
    return position + 1 if position < len(rows) and _is_units(rows[position]) else position


def _counts_from(first: int, cells: list[str]) -> bool:
    return all(cell.strip() == str(number) for number, cell in enumerate(cells, first))


def _is_numbered_header_with_index(cells: list[str]) -> bool:
    """`,0,1,2`, as pandas writes a frame without column names."""
    return len(cells) > 1 and not cells[0].strip() and _counts_from(0, cells[1:])


def _has_row_names(names: list[str], body: list[Row]) -> bool:
    """R's write.table puts a name before each row, and none above them."""
    first = [row.cells[0] for row in body]
    if not names or (len(names) == 1 and " " in names[0]):
        return False
    return _counts_from(1, first) or _counts_from(0, first) or kind_of(first[0]) is Kind.TEXT


def _check_not_numbered_header(body: list[Row], path: Path) -> None:
    top = body[0]
    if len(top.cells) < 2 or not _counts_from(0, top.cells):
        return
    below = [cell for row in body[1:HEAD_ROWS] for cell in row.cells]
    if len(below) >= 4 and all("." in cell or not cell or "e" in cell for cell in below):
        raise fault(
            f"{path}, row {top.number} is {quoted(', '.join(top.cells))}, "
            "which could be data or the column numbers that pandas writes",
            "if it is a header, delete it (to_csv(header=False)); if it is data, write its 0 as 0.0",
        )
