"""Warnings from deep inside an expression, for whoever is collecting them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


@contextmanager
def collected() -> Iterator[list[str]]:
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def warn(*texts: str) -> None:
    """Nobody collects while a checked model is evaluated again at a point."""
    if (notes := _notes.get()) is not None:
        notes += texts
