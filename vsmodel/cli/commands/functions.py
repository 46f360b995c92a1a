"""List the language's functions, or describe one."""

from __future__ import annotations

import argparse
import shutil
import textwrap
from collections.abc import Iterable

from vsmodel.analysis.functions import FUNCTIONS, Function
from vsmodel.cli.terminal import Terminal
from vsmodel.errors import fault, suggest

INTRODUCTION = """# Functions

Every function works on constants, and so in a `report`. The class says what it is as a function of unknowns.
`vsmodel functions [NAME]` prints the same reference, and `vsmodel functions --markdown` writes this page."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="one function")
    parser.add_argument("--markdown", action="store_true", help="print Markdown tables")


def run(arguments: argparse.Namespace, terminal: Terminal) -> int:
    name = arguments.name
    if name is not None and name not in FUNCTIONS:
        raise fault(
            f"unknown function `{name}`", suggest(name, FUNCTIONS) or "`vsmodel functions` lists them"
        )
    chosen = [FUNCTIONS[name]] if name else list(FUNCTIONS.values())
    entries = [
        {"name": f.name, "group": f.group, "usage": f.usage, "summary": f.summary, "class": _class(f)}
        for f in chosen
    ]
    text = _markdown(chosen) if arguments.markdown else _plain(chosen)
    terminal.answer(text, {"status": "ok", "functions": entries})
    return 0


def _class(function: Function) -> str:
    return function.kind or ("constants only" if function.constant_only else "")


def _by_group(functions: Iterable[Function]) -> dict[str, list[Function]]:
    groups: dict[str, list[Function]] = {}
    for function in functions:
        groups.setdefault(function.group, []).append(function)
    return dict(sorted(groups.items()))


def _plain(functions: Iterable[Function]) -> str:
    width = max(40, min(shutil.get_terminal_size().columns, 110))
    lines = []
    for group, members in _by_group(functions).items():
        lines += ["", group]
        for function in members:
            lines.append(f"  {function.usage}" + (f"  [{_class(function)}]" if _class(function) else ""))
            lines.append(textwrap.indent(textwrap.fill(function.summary, width - 6), " " * 6))
    return "\n".join(lines[1:])


def _markdown(functions: Iterable[Function]) -> str:
    lines = [INTRODUCTION]
    for group, members in _by_group(functions).items():
        lines += ["", f"## {group}", "", "| Function | Meaning | Class |", "|---|---|---|"]
        for function in members:
            cells = (f"`{function.usage}`", function.summary, _class(function))
            lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return "\n".join(lines)
