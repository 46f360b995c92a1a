"""All printing. Text from models and files is shown as it is, and can never drive the terminal."""

from __future__ import annotations

import json
import os
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, TextIO

from vsmodel.display import one_line
from vsmodel.errors import ModelError, fault

FAULT = 2
INTERRUPTED = 130
SPELLINGS = {"‖": "||", "∇": "grad ", "−": "-", "²": "^2", "·": "*", "√": "sqrt ", "≠": "!=", "×": "x"}
SPELLINGS |= {"≤": "<=", "≥": ">=", "∞": "inf", "ρ": "rho", "μ": "mu", "λ": "lambda"}


class Terminal:
    """Results go to standard output and everything else to standard error."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self._answered = False

    def answer(self, text: str, document: dict[str, Any]) -> None:
        """The command's output, in the form that was asked for."""
        self._answered = True
        try:
            _write(sys.stdout, json.dumps(document, allow_nan=False) if self.as_json else text)
        except OSError as error:
            raise fault(f"cannot write to standard output: {error.strerror}") from None

    def note(self, text: str) -> None:
        with suppress(OSError):
            _write(sys.stderr, text)

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self.note(f"warning: {warning}")

    def fail(self, error: ModelError, status: str) -> None:
        if self.as_json and not self._answered:
            with suppress(ModelError):
                return self.answer("", {"status": status, "diagnostics": diagnostics_json(error)})
        self.note(str(error) if status == "error" else status)

    def flush(self) -> None:
        with suppress(OSError):
            _write(sys.stdout, "", end="")


def diagnostics_json(error: ModelError) -> list[dict[str, Any]]:
    keys = ("message", "hint", "file", "line", "column")
    return [{key: getattr(diagnostic, key) for key in keys} for diagnostic in error.diagnostics]


def table(rows: Sequence[Sequence[str]], right: Sequence[int] = (), indent: str = "") -> str:
    """Aligned columns; those in `right` are flush right. The last cell of a short row runs on."""
    cells = [[one_line(cell) for cell in row] for row in rows]
    count = max(map(len, cells), default=0)
    fitted = [row if len(row) == count else row[:-1] for row in cells]
    widths = [max(_width(row[k]) for row in fitted if k < len(row)) for k in range(count)]

    def padded(k: int, cell: str) -> str:
        gap = " " * (widths[k] - _width(cell))
        return gap + cell if k in right else cell + gap

    return "\n".join((indent + "  ".join(map(padded, range(count), row))).rstrip() for row in cells)


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _write(stream: TextIO | None, text: str, end: str = "\n") -> None:
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    text = "\n".join(map(one_line, text.split("\n")))
    for sign, spelling in SPELLINGS.items():
        if not sign.encode(encoding, "ignore"):
            text = text.replace(sign, spelling)
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + end)
        stream.flush()
    except OSError as error:
        # Python flushes once more at exit, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if not isinstance(error, BrokenPipeError):
            raise
