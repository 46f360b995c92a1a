"""Sections of prose and mathematics as plain text, LaTeX and Markdown. A model's text is always escaped."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from vsmodel.display import one_line

WIDTH = 100
GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi"
)
GREEK += " chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
SYMBOLS = {"‖": r"\|", "∇": r"\nabla", "−": "-", "²": "^2", "·": r"\cdot", "√": r"\surd", "∞": r"\infty"}
SYMBOLS |= {"≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "±": r"\pm", "×": r"\times", "\\": r"\backslash"}
SYMBOLS |= {"<": "<", ">": ">", "|": "|", "~": r"\sim", "^": r"\wedge", "{": r"\{", "}": r"\}"}


class Math(NamedTuple):
    text: str
    latex: str


class Line(NamedTuple):
    pieces: Sequence[str | Math]
    depth: int = 0


Sections = dict[str, list[Line]]


def _symbol(character: str) -> str | None:
    words = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    letter = (words[-1].title() if "CAPITAL" in words else words[-1].lower()) if "GREEK" in words else ""
    return f"\\{letter}" if letter in GREEK.split() else SYMBOLS.get(character)


def _known_to_latex(character: str) -> str:
    western = character.isascii() or (character.isalpha() and "À" <= character <= "ÿ")
    return character if western else f"(U+{ord(character):04X})"


def math_text(text: str) -> str:
    def spelt(c: str) -> str:
        if symbol := _symbol(c):
            return f"{{{symbol} }}"
        if not c.isascii():
            return rf"\text{{{_known_to_latex(c)}}}"
        return "" if c in "\"'`" or not c.isprintable() else f"\\{c}" if c in "_#$%& " else c

    return rf"\mathrm{{{''.join(map(spelt, text))}}}"


def math_name(name: str) -> str:
    stem, digits = name.rstrip("0123456789"), name[len(name.rstrip("0123456789")) :]
    special = {"lam": r"\lambda", "inf": r"\infty"} | {letter: f"\\{letter}" for letter in GREEK.split()}
    if stem not in special and not (len(stem) == 1 and stem.isascii() and stem.isalpha()):
        return math_text(name)
    return f"{{{special.get(stem, stem)}{f'_{{{digits}}}' if digits else ''}}}"


def _latex_prose(text: str) -> str:
    def spelt(c: str) -> str:
        symbol = _symbol(c)
        return f"${symbol}${{}}" if symbol else f"\\{c}" if c in "_#$%&" else _known_to_latex(c)

    spelt_out = "".join(map(spelt, text.replace("`", "")))
    return re.sub(r"\$\\wedge\$\{\}(-?\d+(\.\d+)?)", r"$^{\1}$", spelt_out)


def _markdown_prose(text: str) -> str:
    return re.sub(r"[\\*_{}\[\]<>#$|~!&`]", lambda match: f"&#{ord(match[0])};", text.replace("`", ""))


def _rendered(line: Line, prose: Callable[[str], str], math: Callable[[Math], str]) -> str:
    text = "".join(math(piece) if isinstance(piece, Math) else prose(piece) for piece in line.pieces)
    return one_line(text)


def as_text(sections: Sections) -> str:
    def shown(line: Line) -> str:
        text, indent = _rendered(line, str, lambda math: math.text), "  " + "    " * line.depth
        if any(isinstance(piece, Math) for piece in line.pieces):
            return indent + text
        return textwrap.indent(textwrap.fill(text, WIDTH - len(indent), subsequent_indent="  "), indent)

    return "\n\n".join("\n".join([title, *map(shown, lines)]) for title, lines in sections.items())


def as_latex(sections: Sections) -> str:
    def shown(line: Line) -> str:
        text = _rendered(line, _latex_prose, lambda math: rf"$\displaystyle {math.latex}$")
        return (
            rf"\noindent\hangindent{2 * line.depth + 1}em\hspace*{{{2 * line.depth}em}}{text}\par\smallskip"
        )

    parts = ([rf"\subsection*{{{title}}}", *map(shown, lines)] for title, lines in sections.items())
    return "\n\n".join(map("\n".join, parts))


def as_markdown(sections: Sections) -> str:
    def shown(line: Line) -> str:
        return "    " * line.depth + "- " + _rendered(line, _markdown_prose, lambda math: f"${math.latex}$")

    return "\n\n".join("\n".join([f"**{title}**\n", *map(shown, lines)]) for title, lines in sections.items())
