"""Users' text in a form that is safe to show: in a message, on a terminal or in a plot."""

from collections.abc import Sequence


def one_line(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def printable(text: str, width: int = 60) -> str:
    return one_line(text[:width]) + ("..." if len(text) > width else "")


def plot_label(text: str, width: int = 30) -> str:
    """A label that Matplotlib neither reads as mathematics nor, for a leading `_`, leaves out of a legend."""
    shown = printable(text, width).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def sized(name: str, shape: Sequence[int]) -> str:
    return f"{name}{list(shape) or ''}"
