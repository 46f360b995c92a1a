"""A command's files: all checked before the work, and each written even if another fails."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from vsmodel import io
from vsmodel.cli.interrupts import INTERRUPTS
from vsmodel.cli.terminal import FAULT, INTERRUPTED, Terminal, diagnostics_json
from vsmodel.errors import Diagnostic, ModelError, fault, import_extra
from vsmodel.io.destination import check_unclaimed

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
TABLE_SUFFIXES = (".csv", ".tsv", ".json")

# Takes the path and the outcome of the work, and may return a note for the user.
Writer = Callable[[Path, Any], str | None]


class Outputs:
    def __init__(self, inputs: Iterable[Path]) -> None:
        self._inputs = list(inputs)
        self._writers: dict[Path, Writer] = {}

    def add_result(self, path: Path, write: Writer) -> None:
        io.check_destination(path, self._inputs)
        self._claim(path, write)

    def add_array(self, path: Path, shape: tuple[int, ...], write: Writer) -> None:
        io.check_destination(path, self._inputs, shape)
        self._claim(path, write)

    def add_table(self, path: Path, write: Writer) -> None:
        self._check(path, "a table", TABLE_SUFFIXES)
        self._claim(path, write)

    def add_plot(self, path: Path, draw: Callable[[Any, Any], None]) -> None:
        """`draw` takes an empty Matplotlib figure and the outcome."""
        self._check(path, "a plot", PLOT_SUFFIXES)
        import_extra("matplotlib", "plot", "--plot")
        from vsmodel.cli.plots import save_plot

        self._claim(path, lambda _, outcome: save_plot(path, lambda figure: draw(figure, outcome)))

    def _check(self, path: Path, what: str, suffixes: Sequence[str]) -> None:
        check_unclaimed(path, self._inputs)
        if path.suffix.lower() not in suffixes:
            raise fault(f"cannot write {what} to {path}", f"use one of {', '.join(suffixes)}")

    def _claim(self, path: Path, write: Writer) -> None:
        if any(_same_file(path, other) for other in self._writers):
            raise fault(f"{path} is named as a destination twice", "give each output its own file")
        self._writers[path] = write

    def finish(self, outcome: Any, terminal: Terminal, text: str, document: dict[str, Any], code: int) -> int:
        """Writes the files, prints the answer, and returns `code` unless a file could not be written."""
        INTERRUPTS.spare_first()
        failures: list[Diagnostic] = []
        pending = list(self._writers)
        try:
            while pending:
                failures += self._write(pending[0], outcome, terminal)
                pending.pop(0)
            code = FAULT if failures else code
        except KeyboardInterrupt:
            failures += [Diagnostic(f"interrupted before {path} was written") for path in pending]
            code = INTERRUPTED
        error = ModelError(failures)
        terminal.answer(text, document | ({"diagnostics": diagnostics_json(error)} if failures else {}))
        if failures:
            terminal.note(str(error))
        return code

    def _write(self, path: Path, outcome: Any, terminal: Terminal) -> list[Diagnostic]:
        try:
            note = self._writers[path](path, outcome)
        except ModelError as error:
            return error.diagnostics
        except Exception as error:
            # Whatever one format's library raises, the result must still reach the other files.
            return [Diagnostic(f"cannot write {path}: {error!r}")]
        terminal.warn([note] if note else [])
        return []


def _same_file(first: Path, second: Path) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)
