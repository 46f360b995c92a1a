"""Parses the arguments, runs a subcommand, and turns every way of ending into an exit code."""

from __future__ import annotations

import argparse
import traceback
from typing import Any, NoReturn

import vsmodel
from vsmodel.cli.arguments import hint_for_input_as_flag
from vsmodel.cli.commands import COMMANDS
from vsmodel.cli.interrupts import INTERRUPTS
from vsmodel.cli.terminal import FAULT, INTERRUPTED, Terminal
from vsmodel.errors import ModelError, fault, suggest


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise fault(message, f"see `{self.prog} --help`")


def run(words: list[str]) -> int:
    terminal = Terminal(as_json="--json" in words)
    try:
        INTERRUPTS.release()
        return _dispatch(words, terminal)
    except ModelError as error:
        failure, status, code = error, "error", FAULT
    except MemoryError:
        failure, status, code = fault("there is not enough memory for this model"), "error", FAULT
    except KeyboardInterrupt:
        failure, status, code = fault("interrupted"), "interrupted", INTERRUPTED
    except Exception as error:
        terminal.note(traceback.format_exc())
        failure, status, code = fault(f"a bug in vsmodel: {error!r}"), "error", 1
    INTERRUPTS.ignore()
    terminal.fail(failure, status)
    return code


def _dispatch(words: list[str], terminal: Terminal) -> int:
    parser = _Parser(prog="vsmodel", description=vsmodel.__doc__)
    parser.add_argument("--version", action="version", version=f"vsmodel {vsmodel.__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.configure(subparser)
        subparser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    if words and not words[0].startswith("-") and words[0] not in COMMANDS:
        hint = f"try `vsmodel solve {words[0]}`" if words[0].endswith(".vsm") else suggest(words[0], COMMANDS)
        raise fault(f"unknown command `{words[0]}`", hint or f"the commands are: {', '.join(COMMANDS)}")
    try:
        arguments, strays = parser.parse_known_args(words)
    except SystemExit:
        terminal.flush()
        return 0
    if strays:
        flags = [word.strip("[],") for word in subparsers.choices[arguments.command].format_help().split()]
        close = suggest(strays[0].partition("=")[0], (flag for flag in flags if flag.startswith("--")))
        hint = close if strays[0].startswith("-") else None
        if "model" in arguments:
            hint = hint_for_input_as_flag(arguments.model, strays) or hint
        raise fault(f"unknown argument `{strays[0]}`", hint or f"see `vsmodel {arguments.command} --help`")
    return int(COMMANDS[arguments.command].run(arguments, terminal))
