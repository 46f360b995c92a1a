"""Bytes to text, in the encodings that editors and spreadsheets write."""

from __future__ import annotations

import codecs
from collections.abc import Sequence
from pathlib import Path

from vsmodel import limits
from vsmodel.errors import fault
from vsmodel.io.files import MAX_TEXT_BYTES, check_readable, read_bytes

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
OTHER_CODE_PAGES = "cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp1257 mac_roman gbk cp932 cp949 cp950".split()  # noqa: SIM905
STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_model_text(path: Path) -> str:
    check_readable(path)
    limit = limits.MAX_MODEL_CHARACTERS
    text = decode(read_bytes(path, 4 * limit + 4, "a model"), path)
    if len(text) > limit:
        raise fault(
            f"{path} is too large for a model: the limit is {limit:,} characters",
            "keep the data in a file of its own, and read it with load(...)",
        )
    return text


def read_lines(path: Path, expected_names: Sequence[str] = ()) -> list[str]:
    text = decode(read_bytes(path, MAX_TEXT_BYTES, "a text file"), path, expected_names)
    if "\r" in text:
        # Python's csv module writes \r\r\n on Windows when the file is opened in text mode.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.removesuffix("\x1a").split("\n")


def decode(raw: bytes, path: Path, expected_names: Sequence[str] = ()) -> str:
    encoding = _wide_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise fault(f"{path} is not valid {encoding.upper()} text", "save it as UTF-8") from None
        text = _decode_legacy(raw, expected_names)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise fault(f"{path} is not a text file: line {line} holds a zero byte")
    return text.lstrip("\ufeff")


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, the zero bytes of ASCII characters give the width and order away.
    head = raw[:4096]
    if 8 * head.count(0) <= len(head):
        return None
    if len(raw) % 4 == 0 and not any(head[3::4]) and 2 * head[2::4].count(0) > len(head) // 4:
        return "utf-32-le" if any(head[0::4]) else None
    if len(raw) % 4 == 0 and not any(head[0::4]) and 2 * head[1::4].count(0) > len(head) // 4:
        return "utf-32-be"
    even, odd = head[0::2].count(0), head[1::2].count(0)
    return "utf-16-le" if odd > 4 * even else "utf-16-be" if even > 4 * odd else None


def _decode_legacy(raw: bytes, expected_names: Sequence[str]) -> str:
    """A file does not say its code page, but the column names that a model asks for do."""
    western = raw.decode("utf-8", "surrogateescape").translate(STRAY_BYTES)
    missing = [name.casefold() for name in expected_names if not name.isascii()]
    if all(name in western.casefold() for name in missing):
        return western
    for code_page in OTHER_CODE_PAGES:
        head = raw[: 1 << 20].decode(code_page, "replace").casefold()
        if all(name in head for name in missing):
            return raw.decode(code_page, "replace")
    return western


def without_first(lines: list[str], count: int) -> list[str]:
    """They are left blank, so that the others keep their numbers."""
    return [""] * count + lines[count:] if count else lines
