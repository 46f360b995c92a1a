"""The flags that every command on a model shares, and the instance that they describe."""

from __future__ import annotations

import argparse
import csv
import json
import os
import re
import shlex
import unicodedata
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from vsmodel import io
from vsmodel.compiler import Compiler
from vsmodel.display import printable
from vsmodel.errors import ModelError, fault
from vsmodel.instance import Instance
from vsmodel.solvers.methods import COMMON, METHODS, Option

WORDS = {"true": "true", "false": "false", "inf": "Infinity", "+inf": "Infinity", "-inf": "-Infinity"}
NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?")
COMPLEX = re.compile(rf"({NUMBER.pattern}(?=[+-]))?{NUMBER.pattern}j")


def add_model_arguments(parser: argparse.ArgumentParser, method: bool = True) -> None:
    parser.add_argument("model", type=Path, help="the .vsm file")
    add_data_argument(parser)
    parser.add_argument("--encode", action="store_true", help="turn text columns into indicators")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a `param` to a number or an array such as [1, 2]",
    )
    if method:
        parser.add_argument("--method", metavar="M", help=f"one of {', '.join(METHODS)}")
    shared = parser.add_argument_group("options of every method")
    for name, option in COMMON.items():
        _add_option(shared, name, option, option.summary)
    own = parser.add_argument_group("options of some methods")
    for name, owners in _own_options().items():
        meanings: dict[str, list[str]] = {}
        for owner, option in owners.items():
            meanings.setdefault(option.summary, []).append(owner)
        summary = ". ".join(f"{', '.join(users)}: {meaning}" for meaning, users in meanings.items())
        _add_option(own, name, next(iter(owners.values())), summary)


def add_data_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        action="append",
        default=[],
        metavar="NAME=FILE",
        help="supply a `data`; FILE:a picks a column or array, FILE:a,b several, FILE:without=a the rest, "
        "FILE:columns=0,2 by position; FILE:skip=3 passes over lines, and goes before the others",
    )


def add_init_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--init", type=Path, metavar="FILE", help="start from a saved result or from arrays")


def _own_options() -> dict[str, dict[str, Option]]:
    owners: dict[str, dict[str, Option]] = {}
    for method, entry in METHODS.items():
        for name, option in entry.options.items():
            owners.setdefault(name, {})[method] = option
    return owners


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _add_option(group: Any, name: str, option: Option, summary: str) -> None:
    form: dict[str, Any] = {"type": number, "metavar": "N" if option.convert is int else "X"}
    if option.convert is bool:
        form = {"action": argparse.BooleanOptionalAction}
        summary = summary.replace("false ", f"--no-{flag(name)[2:]} ")
    group.add_argument(flag(name), dest=f"option_{name}", help=summary.replace("%", "%%"), **form)


def number(text: str) -> float:
    return int(text) if text.isdecimal() and len(text) < 20 else float(text)


def method_options(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, f"option_{name}") for name in (*COMMON, *_own_options())}
    return {name: value for name, value in given.items() if value is not None}


def pair(switch: str, text: str, form: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name.strip() and value):
        raise fault(f"`{switch} {printable(text)}` is not of the form {switch} NAME={form}")
    return unicodedata.normalize("NFC", name.strip()), value


def _named(switch: str, texts: Iterable[str], form: str) -> dict[str, str]:
    named: dict[str, str] = {}
    for name, value in (pair(switch, text, form) for text in texts):
        if name in named:
            raise fault(f"{switch} is given twice for `{name}`")
        named[name] = value
    return named


def literal(text: str, what: str) -> Any:
    """A number or nested lists of numbers."""

    def as_json(word: re.Match[str]) -> str:
        if word[0] not in WORDS and not NUMBER.fullmatch(word[0]):
            raise ValueError(word[0])
        return WORDS.get(word[0]) or json.dumps(float(word[0]))

    if COMPLEX.fullmatch(number := text.lower().replace("−", "-").replace(" ", "")):
        return complex(number)
    try:
        return json.loads(re.sub(r"[^\[\],\s]+", as_json, text.lower().replace("−", "-")))
    except (ValueError, RecursionError):
        raise fault(
            f"{what} must be a number or an array of numbers, not `{printable(text)}`",
            "for example 0.5, 1e-3, 1+2j, true or [[1, 2], [3, 4]]; formulas belong in the model",
        ) from None


def _data_file(text: str) -> tuple[Path, str]:
    """The file, and what follows its colon. A colon that is part of the file's name stays there."""
    text = os.path.expanduser(text)
    colons = [match.start() for match in re.finditer(":", text)]
    for end in (len(text), *colons):
        if os.path.exists(text[:end]):
            return Path(text[:end]), text[end + 1 :]
    return Path(re.sub(r"(\.\w+):.*", r"\1", text)), ""


def read_flagged(name: str, text: str, selection: io.Selection) -> io.Dataset:
    """The file in `--data NAME=TEXT`."""
    path, choice = _data_file(text)
    selection = replace(selection, data_flag=name)
    if skip := re.match(r"skip=(\d{1,18})(:|$)", choice):
        selection, choice = replace(selection, skip=int(skip[1])), choice[skip.end() :]
    if re.fullmatch(r"columns=-?\d{1,18}(, ?-?\d{1,18})*,?", choice):
        positions = [int(cell) for cell in choice.removeprefix("columns=").split(",") if cell]
        selection = replace(selection, columns=positions if "," in choice else positions[0])
    elif choice:
        cells = " ".join(choice.removeprefix("without=").splitlines())
        names = next(csv.reader([cells], skipinitialspace=True))
        chosen = names[0] if len(names) == 1 else list(filter(None, names))
        leaves_out = choice.startswith("without=")
        selection = replace(selection, without=chosen) if leaves_out else replace(selection, pick=chosen)
    return io.read_selected(path, selection)


def data_texts(arguments: argparse.Namespace) -> dict[str, str]:
    return _named("--data", arguments.data, "FILE")


def data_files(arguments: argparse.Namespace) -> list[Path]:
    return [_data_file(text)[0] for text in data_texts(arguments).values()]


def model_inputs(arguments: argparse.Namespace) -> tuple[dict[str, Any], dict[str, Any]]:
    """The data and the parameters."""
    params = {n: literal(v, f"--set {n}") for n, v in _named("--set", arguments.set, "VALUE").items()}
    selection = io.Selection(encode=arguments.encode)
    return {name: read_flagged(name, text, selection) for name, text in data_texts(arguments).items()}, params


def hint_for_input_as_flag(model: Path, strays: list[str]) -> str | None:
    """For `--lam 1`, where the model declares `lam` as a `param` or as `data`."""
    name, _, value = strays[0].lstrip("-").partition("=")
    try:
        kinds = {s.name.name: s.kind for s in Compiler(model).statements if s.name}
    except ModelError:
        return None
    name = name if name in kinds else name.replace("-", "_")
    if kinds.get(name) not in ("param", "data"):
        return None
    switch, form = ("--set", "VALUE") if kinds[name] == "param" else ("--data", "FILE")
    value = value or next((word for word in strays[1:2] if not word.startswith("--")), form)
    return f"`{name}` is declared as `{kinds[name]}`: write `{switch} {shlex.quote(f'{name}={value}')}`"


def load_instance(arguments: argparse.Namespace) -> Instance:
    data, params = model_inputs(arguments)
    return Instance(
        Compiler(arguments.model, arguments.encode), data, params, arguments.method, method_options(arguments)
    )


def input_files(arguments: argparse.Namespace, instance: Instance) -> list[Path]:
    """Every file that the run reads."""
    start = [arguments.init] if "init" in arguments and arguments.init else []
    return [arguments.model, *instance.compiler.files.paths, *data_files(arguments), *start]
