"""Run several methods on one model, side by side."""

from __future__ import annotations

import argparse
import copy
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from vsmodel import io
from vsmodel.cli.arguments import (
    add_init_argument,
    add_model_arguments,
    flag,
    input_files,
    literal,
    method_options,
    model_inputs,
)
from vsmodel.cli.outputs import Outputs
from vsmodel.cli.progress import live_progress
from vsmodel.cli.summary import duration
from vsmodel.cli.terminal import INTERRUPTED, Terminal, diagnostics_json, table
from vsmodel.compiler import Compiler
from vsmodel.display import printable
from vsmodel.errors import ModelError, fault
from vsmodel.execution import Watchers
from vsmodel.instance import Instance
from vsmodel.result import Result
from vsmodel.solvers.methods import COMMON, DEFAULT_TOL, METHODS, checked_option, method_named

Runs = dict[str, Result | ModelError]
MOST_REPORTS = 3
# A method's name, with its options in brackets if it has any, and what parts it from the next.
ENTRY = re.compile(r"([^\s,()]+)\s*(?:\(([^()]*)\))?[\s,]*")
EXAMPLE = 'for example: --methods vsapg "vsapg(continuation = true, multipliers = true)"'


class Entry(NamedTuple):
    method: str
    options: dict[str, Any]
    # Whether it also takes the options of the model's `solve with`.
    inherits: bool


def configure(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser, method=False)
    add_init_argument(parser)
    parser.add_argument(
        "--methods",
        nargs="+",
        metavar="M",
        help='separated by commas or spaces, with any options in brackets, as "palm(c = 9)"; default: all',
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw objectives and residuals")


def run(arguments: argparse.Namespace, terminal: Terminal) -> int:
    entries = _entries(arguments)
    data, params = model_inputs(arguments)
    instance = Instance(Compiler(arguments.model, arguments.encode), data, params, "auto", {})
    outputs = Outputs(input_files(arguments, instance))
    if arguments.plot:
        outputs.add_plot(arguments.plot, partial(_draw, arguments.model.name))
    terminal.warn(instance.compiled.warnings)
    runs: Runs = {}
    code = 0
    try:
        for label, entry in entries.items():
            runs[label] = outcome = _attempt(instance, label, entry, arguments, terminal)
            if isinstance(outcome, Result) and outcome.status == "interrupted":
                raise KeyboardInterrupt
    except KeyboardInterrupt:
        code = INTERRUPTED
    results = [replace(run, method=label) for label, run in runs.items() if isinstance(run, Result)]
    if not results:
        reasons = (d for error in runs.values() if isinstance(error, ModelError) for d in error.diagnostics)
        raise KeyboardInterrupt if code else ModelError(dict.fromkeys(reasons))
    rows = [{"label": label} | _json(entries[label].method, run) for label, run in runs.items()]
    document = {"status": "interrupted" if code else "ok", "runs": rows}
    return outputs.finish(results, terminal, _table(runs, results[0]), document, code)


def _listed(text: str) -> list[tuple[str, str | None]]:
    """Each method's name, and what stands in its brackets."""
    found: list[tuple[str, str | None]] = []
    rest = text.lstrip(", ")
    while rest:
        if not (match := ENTRY.match(rest)):
            raise fault(f"--methods cannot be read from `{printable(rest)}` on; check its brackets", EXAMPLE)
        found.append((match[1], match[2]))
        rest = rest[match.end() :]
    return found or [("", None)]


def _own_options(method: str, text: str) -> dict[str, Any]:
    options = {}
    for piece in filter(str.strip, text.split(",")):
        name, _, value = (part.strip() for part in piece.partition("="))
        if not (name and value):
            raise fault(f"`{printable(piece.strip())}` is not of the form NAME = VALUE", EXAMPLE)
        if name in options:
            raise fault(f"the option `{name}` is given twice for {method}")
        options[name] = checked_option(method, name, literal(value, f"`{printable(name)}`"))
    return options


def _entries(arguments: argparse.Namespace) -> dict[str, Entry]:
    """By label. Each method gets the flags that it has, and its own options win over them."""
    listed = _listed(" ".join(arguments.methods or METHODS))
    known = {name: method_named(name).options | COMMON for name, _ in listed}
    given = {"check_every": 1} | method_options(arguments)
    for option in given:
        if not any(option in options for options in known.values()):
            raise fault(f"{flag(option)} is not an option of {' or '.join(known)}")
    # Rows that are meant to differ by their options must not share the model's.
    varied, entries = {name for name, text in listed if text is not None}, {}
    for method, text in listed:
        flagged = {
            name: checked_option(method, name, v) for name, v in given.items() if name in known[method]
        }
        own = _own_options(method, text or "")
        shown = ", ".join(f"{name}={str(value).lower().removesuffix('.0')}" for name, value in own.items())
        entries[f"{method}({shown})" if own else method] = Entry(method, flagged | own, method not in varied)
    return entries


def _without_own_options(instance: Instance) -> Instance:
    """With only those options of the model's `solve with` that all methods have."""
    model, plain = instance.compiled.model, copy.copy(instance)
    if choice := model.method:
        model = copy.copy(model)
        model.method = replace(choice, options={k: v for k, v in choice.options.items() if k in COMMON})
        plain.compiled = replace(instance.compiled, model=model)
    return plain


def _attempt(
    instance: Instance, label: str, entry: Entry, arguments: argparse.Namespace, terminal: Terminal
) -> Result | ModelError:
    instance = instance if entry.inherits else _without_own_options(instance)
    options, init = entry.options | {"method": entry.method}, arguments.init
    try:
        with live_progress(label, entry.options.get("tol", DEFAULT_TOL)) as progress:
            # One untimed iteration pays for imports and compilation, which would burden whoever came first.
            result, warnings = instance.run(init, None, Watchers(), options | {"max_iter": 1})
            instance.cache.clear()
            if result.status != "interrupted":
                watchers = Watchers(progress=progress, full_history=bool(arguments.plot))
                result, warnings = instance.run(init, None, watchers, options)
    except ModelError as error:
        return error
    terminal.warn(warning for warning in warnings if warning not in instance.compiled.warnings)
    return result


def _table(runs: Runs, sample: Result) -> str:
    reports = [name for name, value in sample.reports.items() if isinstance(value, float)][:MOST_REPORTS]
    rows = [["method", "status", "objective", "residual", "iterations", "time", *reports]]
    for method, run in runs.items():
        if isinstance(run, ModelError):
            rows.append([method, f"cannot run: {run.diagnostics[0].message}"])
            continue
        figures = [f"{run.objective:.9g}", f"{run.residual:.1e}", str(run.iterations), duration(run.seconds)]
        rows.append([method, run.status, *figures, *(f"{run.reports[name]:.6g}" for name in reports)])
    return table(rows, right=range(2, len(rows[0])))


def _json(method: str, run: Result | ModelError) -> dict[str, Any]:
    if isinstance(run, ModelError):
        return {"method": method, "status": "error", "diagnostics": diagnostics_json(run)}
    return {key: value for key, value in io.result_to_json(run).items() if key not in ("variables", "labels")}


def _draw(title: str, figure: Any, results: list[Result]) -> None:
    from vsmodel.cli.plots import draw_comparison

    draw_comparison(figure, results, title)
