"""CSV, TSV and numbers separated by spaces."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from vsmodel.errors import fault
from vsmodel.io.cells import Kind, kind_of, readings
from vsmodel.io.dataset import Dataset
from vsmodel.io.layout import HEAD_ROWS, Row, find_layout
from vsmodel.io.names import quoted
from vsmodel.io.selection import Selection
from vsmodel.io.table import Cells, check_no_total, choose_columns, finish, read_table
from vsmodel.io.text import without_first
from vsmodel.limits import check_array_size

SEPARATORS = ("\t", ";", "|", ",", " ")
# Stands for "no separator": text never holds a zero byte.
ONE_COLUMN = "\0"
SAMPLE_LINES = 60
SAMPLE_WIDTH = 1000
# Spreadsheet errors such as #N/A are cells.
COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?]|#+\s*[,;\t]\s*[-\d])|%|```)")
DECIMAL_COMMA = re.compile(r"[-+−]?\d+(,\d+)?([eE][-+]?\d+)?")
ONLY_AS_DECIMAL = re.compile(r"[-−]0,\d+|[-+−]?\d+,0\d+")


def read_delimited(lines: list[str], path: Path, selection: Selection) -> Dataset:
    declared = re.fullmatch(r'"?sep=([^"\w])"?\s*', lines[selection.skip], re.IGNORECASE)
    if declared:
        lines = without_first(lines, selection.skip + 1)
    separator = declared[1] if declared else _find_separator(lines)
    comment = _leading_comment(lines, separator)
    return _read_clean(lines, separator, comment, path, selection) or read_table(
        list(_rows(lines, separator, path)), comment, path, selection, separator
    )


def _is_content(line: str) -> bool:
    return bool(line) and not line.isspace() and not COMMENT.match(line)


def _split(line: str, separator: str) -> list[str]:
    text = line[:SAMPLE_WIDTH].replace("\t", " ").strip() if separator == " " else line[:SAMPLE_WIDTH]
    return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])


def _find_separator(lines: list[str]) -> str:
    """Among those that split most lines, the one that leaves the most digits in numbers."""
    head = list(islice(filter(_is_content, lines), SAMPLE_LINES))
    sample = [line for line in head if re.search(r"\d", line)] or head
    sample = sample[len(sample) // 2 :]
    scores: dict[str, int] = {}
    for separator in SEPARATORS:
        if separator == " " or any(separator in line for line in sample):
            rows = [_split(line, separator) for line in sample]
            numbers = [cell for row in rows for cell in row if kind_of(cell) is Kind.NUMBER]
            is_all_numbers = len(numbers) == sum(map(len, rows))
            # Spaces also occur in names and between thousands.
            eligible = separator != " " or not scores or is_all_numbers
            if eligible and 2 * sum(len(row) > 1 for row in rows) >= len(rows) > 0:
                scores[separator] = sum(map(str.isdigit, "".join(numbers)))
    best = max(scores, key=scores.__getitem__, default=ONE_COLUMN)
    if best == ONE_COLUMN and any(re.match(r"[-+.\d]+,\d", line) for line in head):
        best = ","
    return ONE_COLUMN if best == "," and _is_column_of_decimal_commas(head) else best


def _is_column_of_decimal_commas(head: list[str]) -> bool:
    """`1,5` is two cells, unless the file shows that it has one column."""
    cells = [line.strip() for line in head]
    start = next((i for i, cell in enumerate(cells) if DECIMAL_COMMA.fullmatch(cell)), len(cells))
    body = [cell for cell in cells[start:] if kind_of(cell) is not Kind.GAP]
    if not body or not all(map(DECIMAL_COMMA.fullmatch, body)):
        return False
    if start:
        return len(_split(cells[start - 1], ",")) == 1
    return any(map(ONLY_AS_DECIMAL.fullmatch, body))


def _leading_comment(lines: list[str], separator: str) -> Row | None:
    comment = None
    for number, line in enumerate(lines, 1):
        if _is_content(line):
            break
        if line.strip():
            text = line.lstrip("#% ")
            comment = Row(number, text.split(None if separator == " " else separator))
    return comment


def _rows(lines: list[str], separator: str, path: Path) -> Iterator[Row]:
    """The rows that are neither blank nor comments, numbered by the line on which they start."""
    start, has_begun = 0, False

    def feed() -> Iterator[str]:
        nonlocal start, has_begun
        for number, line in enumerate(lines, 1):
            if not start:
                if not _is_content(line):
                    if has_begun:
                        _check_is_comment(line, separator, number, path)
                    continue
                start, has_begun = number, True
            yield (line.replace("\t", " ").strip() if separator == " " else line.rstrip(" ")) + "\n"

    try:
        for cells in csv.reader(feed(), delimiter=separator, skipinitialspace=True, strict=True):
            number, start = start, 0
            # A lone "" is how a gap in a single column is written.
            if "".join(cells).strip() or (len(cells) == 1 and separator == ONE_COLUMN):
                yield Row(number, cells)
    except csv.Error as error:
        cause = "a cell that is too long" if "limit" in str(error) else "a quotation mark out of place"
        raise fault(f"{path}, row {start} has {cause}", "look for a quote that is never closed") from None


def _check_is_comment(line: str, separator: str, number: int, path: Path) -> None:
    cells = _split(line, separator) if re.match(r"[#%]\w", line) and separator != " " else []
    if any(kind_of(cell) is Kind.NUMBER for cell in cells[1:]):
        raise fault(
            f"{path}, row {number} starts with {quoted(cells[0])}, so it could be a comment or data",
            f"put a space after the {line[0]} of a comment, or quotes around the cell",
        )


def _read_clean(
    lines: list[str], separator: str, comment: Row | None, path: Path, selection: Selection
) -> Dataset | None:
    """Plain numbers go through NumPy's C reader. None leaves the file to the careful reader."""
    if isinstance(selection.encode, list) or (selection.like and selection.like.levels):
        return None
    head = list(islice(_rows(lines, separator, path), 5))
    if not head or len(lines) * max(len(row.cells) for row in head) < 5000:
        return None
    head = list(
        islice(_rows(lines, separator, path), max(20, min(HEAD_ROWS, 100_000 // len(head[-1].cells))))
    )
    layout = find_layout(head, comment, path, selection)
    chosen, like = choose_columns(layout, selection, path)
    used = [layout.columns[j] for j in chosen]
    first = head[layout.start]
    # A column that was dropped for being empty in the head may fill later.
    has_index = layout.columns[0] == 1 and bool(first.cells[0].strip())
    if layout.width != len(first.cells) or layout.columns != list(range(has_index, layout.width)):
        return None
    body = lines[first.number - 1 :]
    top = [row.cells for row in head[layout.start :][:5] if len(row.cells) == layout.width]
    sample = [readings(cells[j]) for cells in top for j in used[:200]]
    if any(cell.point is None for cell in sample):
        if separator in (",", ONE_COLUMN) or any("." in line for line in body):
            return None
        body = [line.replace(",", ".") for line in body]
    elif all(cell.comma is not None for cell in sample) and (
        separator == ";" or (separator != "," and any("," in line for line in body))
    ):
        return None  # Here 1.234 could be a thousand.
    check_array_size((len(body) - body.count(""), len(chosen)), str(path))
    unused = set(range(layout.width)) - set(used)
    labels: list[str] = []

    def keep_label(cell: str) -> float:
        labels.append(cell)
        return 0.0

    converters: dict[int | str, Callable[[str], float]] = {
        j: keep_label if j == layout.index else _ignore for j in unused
    }
    try:
        values = np.loadtxt(
            body,
            delimiter=None if separator == " " else "," if separator == ONE_COLUMN else separator,
            comments=None,
            quotechar='"',
            converters=converters,
            ndmin=2,
        )
    except ValueError:
        return None
    if values.shape != (len(body) - body.count(""), layout.width) or np.isnan(values).any():
        return None
    if unused:
        if any(map(COMMENT.match, body)):
            return None
        last = next(i for i in reversed(range(len(lines))) if lines[i])
        check_no_total(Row(last + 1, _split(lines[last], separator)), path)
    values = values if used == list(range(layout.width)) else values[:, used]
    return finish(Cells(values, labels or None), layout, chosen, like, path, selection)


def _ignore(cell: str) -> float:
    return 0.0
