"""Cuts model text into statements. Offsets are kept, so spans point into the text as typed."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache

from vsmodel.errors import Source, Span, fault
from vsmodel.limits import MAX_NESTING

_QUOTES = str.maketrans("“”„‘’", '"""\'\'')
_PASTED = str.maketrans("−–—‐‑×·⋅∗÷⩽⩾\u200b\ufeff", "-----****/≤≥  ")
_PIECE = re.compile(r"""("[^"\n]*"|'[^'\n]*')|(#[^\n]*)|[^"'#]+|["']""")
_STRUCTURE = re.compile(r""""[^"\n]*"|'[^'\n]*'|[()\[\]]""")
_OPEN_END = re.compile(r"(?:[-+*/@^,=<>≤≥≠]|\b(?:and|or))$")
_BARE_KEYWORD = re.compile(r"minimize|maximize|subject\s+to|stop\s+when")
_OPERATOR_START = re.compile(r"[-+*/@^=<>≤≥≠]|!=|(?:and|or)\b")
_CLOSER = {"(": ")", "[": "]"}


# As many as the parser remembers, since a model is often solved again and again.
@lru_cache(maxsize=32)
def normalise(text: str) -> str:
    """One kind of line end, and one spelling of each accented letter and of mu."""
    text = re.sub("\r\n?|[\u2028\u2029\x85]", "\n", text.removeprefix("\ufeff"))
    return unicodedata.normalize("NFC", text)


def code_of(text: str) -> str:
    """The text with comments blanked and typographic signs made plain, character for character."""

    def plain(piece: re.Match[str]) -> str:
        if piece[1]:
            return piece[0]
        return " " * len(piece[0]) if piece[2] else piece[0].translate(_PASTED).replace("µ", "μ")

    return _PIECE.sub(plain, text.translate(_QUOTES))


def statement_spans(source: Source, code: str) -> list[Span]:
    spans: list[Span] = []
    brackets: list[int] = []
    unfinished = False
    for line in re.finditer(r"\S[^\n]*", code):
        words = line[0].rstrip()
        end = line.start() + len(words)
        if spans and (brackets or unfinished or _OPERATOR_START.match(words)):
            spans[-1] = Span(source, spans[-1].start, end)
        else:
            spans.append(Span(source, line.start(), end))
        for mark in _STRUCTURE.finditer(code, line.start(), end):
            _track_bracket(mark, brackets, source)
        unfinished = bool(_OPEN_END.search(words, max(0, len(words) - 4)) or _BARE_KEYWORD.fullmatch(words))
    if brackets:
        opener = code[brackets[-1]]
        span = Span(source, brackets[-1], brackets[-1] + 1)
        raise fault(f"this `{opener}` is never closed", f"add the missing `{_CLOSER[opener]}`", span)
    return spans


def _track_bracket(mark: re.Match[str], brackets: list[int], source: Source) -> None:
    sign, span = mark[0], Span(source, mark.start(), mark.end())
    if sign in _CLOSER:
        brackets.append(mark.start())
        if len(brackets) > MAX_NESTING:
            message = f"brackets are nested too deeply; the limit is {MAX_NESTING}"
            raise fault(message, "name the inner parts with `let`", span)
    elif sign in (")", "]"):
        if not brackets:
            raise fault(f"this `{sign}` closes nothing", "remove it, or add the opening bracket", span)
        start = brackets.pop()
        opener = mark.string[start]
        if _CLOSER[opener] != sign:
            line = Span(source, start, start).line
            hint = f"the `{opener}` on line {line} needs a `{_CLOSER[opener]}`"
            raise fault(f"this `{sign}` does not match the open `{opener}`", hint, span)
