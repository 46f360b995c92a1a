"""Faults in a model, its data or the arguments, and how they are shown."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

from vsmodel.display import one_line

EXCERPT_WIDTH = 100
# What pip calls the package of each extra.
DISTRIBUTIONS = {
    "plot": "matplotlib",
    "wavelets": "PyWavelets",
    "xlsx": "openpyxl",
    "hdf5": "h5py",
    "nufft": "finufft",
    "tiff": '"tifffile[codecs]"',
    "sklearn": "scikit-learn",
    "dask": '"dask[array,distributed]"',
}


@dataclass(frozen=True)
class Source:
    text: str
    file: str = "<model>"


class Span(NamedTuple):
    """A stretch of model text, by character offsets."""

    source: Source
    start: int
    end: int

    @property
    def text(self) -> str:
        """The stretch on one line, shortened to fit a message."""
        words = " ".join(self.source.text[self.start : min(self.end, self.start + 400)].split())
        return words if len(words) <= 70 else words[:67] + "..."

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.start) + 1

    def through(self, last: Span) -> Span:
        return Span(self.source, self.start, last.end)


@dataclass(frozen=True)
class Diagnostic:
    """One fault. `line` and `column` count from 1, and are None for a fault outside the model text."""

    message: str
    hint: str | None = None
    line: int | None = None
    column: int | None = None
    file: str | None = None
    excerpt: str = ""
    # A fault in a value is the same one wherever the value is used.
    in_value: bool = False

    def at(self, span: Span) -> Diagnostic:
        text = span.source.text
        begin = text.rfind("\n", 0, span.start) + 1
        end = text.find("\n", span.start)
        end = len(text) if end < 0 else end
        left = begin if span.start - begin < EXCERPT_WIDTH - 20 else span.start - 40
        right = min(end, left + EXCERPT_WIDTH)
        shown = one_line(text[left:right])
        caret = " " * (span.start - left) + "^" * max(1, min(span.end, right) - span.start)
        number = str(span.line)
        excerpt = f"  {number} | {shown}\n  {' ' * len(number)} | {caret}"
        column = span.start - begin + 1
        return replace(self, line=span.line, column=column, file=span.source.file, excerpt=excerpt)

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}:{self.column}: " if self.line else ""
        lines = [f"{place}error: {self.message}", self.excerpt, f"  hint: {self.hint}" if self.hint else ""]
        return "\n".join(line for line in lines if line)


class ModelError(Exception):
    """A fault in a model, its data or the arguments. `diagnostics` lists each independent one."""

    def __init__(self, diagnostics: Iterable[Diagnostic]) -> None:
        self.diagnostics = list(diagnostics)
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.diagnostics))


class ConvergenceWarning(UserWarning):
    """A run ended without a certificate, or its model, data or options may not be what was meant."""


def fault(message: str, hint: str | None = None, span: Span | None = None) -> ModelError:
    diagnostic = Diagnostic(message, hint)
    return ModelError([diagnostic.at(span) if span else diagnostic])


class located:
    """Gives a place to faults raised by code that knows no model text. A class is quick to enter."""

    def __init__(self, span: Span | None) -> None:
        self.span = span

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, ModelError):
            raise place(error, self.span) from None


def place(error: ModelError, span: Span | None) -> ModelError:
    return ModelError(d if d.line or not span else d.at(span) for d in error.diagnostics)


def suggest(word: str, known: Iterable[str], similarity: float = 0.6) -> str | None:
    """A "did you mean" hint, if one of the known words is close."""
    by_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower()[:100], by_case, n=1, cutoff=similarity)
    return f"did you mean `{by_case[close[0]]}`?" if close else None


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise fault(
            f"{purpose} needs the package `{module.split('.')[0]}`, which is not installed",
            f"run `pip install {DISTRIBUTIONS[extra]}`, or install vsmodel with its extra `[{extra}]`",
        ) from None
