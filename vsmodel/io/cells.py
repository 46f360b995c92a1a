"""What one cell of a table means."""

from __future__ import annotations

import math
import re
from enum import Enum
from typing import NamedTuple

GAP_WORDS = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "+nan", "null", "?"}
WORD_VALUES = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in ("inf", "infinity")
}
# Not NFKC, which would turn 10² into 102.
TYPOGRAPHY = (
    dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013\ufe63"), "-")
    | dict.fromkeys(map(ord, "\u00a0\u2009\u202f\u3000"), " ")
    | dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"), "")
    | {0x2019: "'"}
    | {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}
)
MAX_NUMBER_LENGTH = 1000


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{grouping}' ])\d{{3}}(?:\1\d{{3}})*"
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?" if decimal == "." else rf"(?:\d+|{grouped})(?:,\d+)?"
    return re.compile(rf"[+-]?(?:{digits}|[{decimal}]\d+)(?:e[+-]?\d+|d[+-]\d+)?", re.ASCII)


WITH_POINT = _number_pattern(".", ",")
WITH_COMMA = _number_pattern(",", ".")
COMPLEX_NUMBER = re.compile(r"\s*\(?[-+\d.e ]{0,100}\d[ij]\)?\s*")
POINT_TO_FLOAT = str.maketrans("d", "e", ",' ")
COMMA_TO_FLOAT = str.maketrans("d,", "e.", ".' ")


class Kind(Enum):
    NUMBER = 1
    GAP = 2
    TEXT = 3


class Readings(NamedTuple):
    """A cell's value under each decimal mark: NaN for a gap, and None where it is not a number."""

    point: float | None
    comma: float | None


def readings(cell: str) -> Readings:
    text = (cell if cell.isascii() else cell.translate(TYPOGRAPHY)).strip().lower()
    if text in GAP_WORDS:
        return Readings(math.nan, math.nan)
    if text in WORD_VALUES:
        return Readings(WORD_VALUES[text], WORD_VALUES[text])
    if len(text) > MAX_NUMBER_LENGTH:
        return Readings(None, None)
    return Readings(
        float(text.translate(POINT_TO_FLOAT)) if WITH_POINT.fullmatch(text) else None,
        float(text.translate(COMMA_TO_FLOAT)) if WITH_COMMA.fullmatch(text) else None,
    )


def kind_of(cell: str) -> Kind:
    point, comma = readings(cell)
    if point is None:
        return Kind.TEXT if comma is None else Kind.NUMBER
    return Kind.GAP if math.isnan(point) else Kind.NUMBER


def is_truth(cell: str) -> bool:
    return cell.strip().lower() in ("true", "false")
