"""Excel workbooks, read with openpyxl."""

from __future__ import annotations

import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from vsmodel.errors import fault, import_extra
from vsmodel.io.cells import Kind, kind_of
from vsmodel.io.dataset import Dataset
from vsmodel.io.files import opener, reading
from vsmodel.io.layout import HEAD_ROWS, Row, filled_width
from vsmodel.io.names import folded
from vsmodel.io.selection import Selection
from vsmodel.io.table import read_table

MAX_UNPACKED_BYTES = 500_000_000
MAX_CELLS = 20_000_000
EXCEL_ROWS = 1_048_576


def read_workbook(path: Path, selection: Selection) -> Dataset:
    openpyxl = import_extra("openpyxl", "xlsx", f"reading {path}")
    with reading(path, "an Excel workbook"), opener(path)() as stream:
        with zipfile.ZipFile(stream) as bundle:
            if sum(member.file_size for member in bundle.infolist()) > MAX_UNPACKED_BYTES:
                raise fault(
                    f"{path} is too large: it unpacks to over {MAX_UNPACKED_BYTES:,} bytes", "save it as CSV"
                )
        sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
        rows, selection = _choose_sheet(sheets, path, selection)
    return read_table(rows, None, path, selection)


def _choose_sheet(sheets: list[Any], path: Path, selection: Selection) -> tuple[list[Row], Selection]:
    """The first visible sheet with numbers and the names asked for, or else the sheet of that name."""
    wanted = set(map(folded, selection.expected_names))
    takes_text = bool(selection.encode or (selection.like and selection.like.levels))
    first_with_numbers: list[Row] = []
    for sheet in sheets:
        rows = _rows(sheet, path, selection.skip) if sheet.sheet_state == "visible" else []
        head = [cell for row in rows[:HEAD_ROWS] for cell in row.cells]
        if any(kind_of(cell) is Kind.NUMBER for cell in head) or (takes_text and wanted and head):
            if wanted <= set(map(folded, head)):
                return rows, selection
            first_with_numbers = first_with_numbers or rows
    for sheet in sheets:
        if isinstance(selection.pick, str) and folded(sheet.title) in wanted:
            return _rows(sheet, path, selection.skip), replace(selection, pick=None)
    return first_with_numbers, selection


def _rows(sheet: Any, path: Path, skip: int) -> list[Row]:
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    rows, width, scanned = [], 0, 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_as_text(value) for value in values]
        if number > skip and (filled := filled_width(cells)):
            rows.append(Row(number, cells[:filled]))
            width = max(width, filled)
        scanned += len(cells)
        if max(scanned, width * len(rows)) > MAX_CELLS or number > EXCEL_ROWS:
            raise fault(f"{path} is too large: the limit is {MAX_CELLS:,} cells a sheet", "save it as CSV")
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    return rows


def _as_text(value: object) -> str:
    text = "" if value is None else str(value)
    # A fourth decimal keeps a stored 1.234 from reading as a group of thousands.
    return text + "0" if isinstance(value, float) and text[-4:-3] == "." and text[-3:].isdigit() else text
