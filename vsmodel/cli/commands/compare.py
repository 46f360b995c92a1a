"""Run several methods on one model, side by side."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from vsmodel import io
from vsmodel.cli.arguments import (
    add_init_argument,
    add_model_arguments,
    flag,
    input_files,
    method_options,
    model_inputs,
)
from vsmodel.cli.outputs import Outputs
from vsmodel.cli.progress import live_progress
from vsmodel.cli.summary import duration
from vsmodel.cli.terminal import INTERRUPTED, Terminal, diagnostics_json, table
from vsmodel.compiler import Compiler
from vsmodel.errors import ModelError, fault
from vsmodel.execution import Watchers
from vsmodel.instance import Instance
from vsmodel.result import Result
from vsmodel.solvers.methods import COMMON, DEFAULT_TOL, METHODS, checked_option, method_named

Runs = dict[str, Result | ModelError]
MOST_REPORTS = 3


def configure(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser, method=False)
    add_init_argument(parser)
    parser.add_argument(
        "--methods", nargs="+", metavar="M", help="separated by commas or spaces; default: all"
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw objectives and residuals")


def run(arguments: argparse.Namespace, terminal: Terminal) -> int:
    options = _options_by_method(arguments)
    data, params = model_inputs(arguments)
    instance = Instance(Compiler(arguments.model, arguments.encode), data, params, "auto", {})
    outputs = Outputs(input_files(arguments, instance))
    if arguments.plot:
        outputs.add_plot(arguments.plot, partial(_draw, arguments.model.name))
    terminal.warn(instance.compiled.warnings)
    runs: Runs = {}
    code = 0
    try:
        for method, own in options.items():
            runs[method] = outcome = _attempt(instance, method, own, arguments, terminal)
            if isinstance(outcome, Result) and outcome.status == "interrupted":
                raise KeyboardInterrupt
    except KeyboardInterrupt:
        code = INTERRUPTED
    results = [outcome for outcome in runs.values() if isinstance(outcome, Result)]
    if not results:
        reasons = (d for error in runs.values() if isinstance(error, ModelError) for d in error.diagnostics)
        raise KeyboardInterrupt if code else ModelError(dict.fromkeys(reasons))
    document = {"status": "interrupted" if code else "ok", "runs": [_json(*item) for item in runs.items()]}
    return outputs.finish(results, terminal, _table(runs, results[0]), document, code)


def _options_by_method(arguments: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """Each method gets the flags that it has."""
    names = ",".join(arguments.methods or METHODS).replace(",", " ").split() or [""]
    known = {name: method_named(name).options | COMMON for name in names}
    given = {"check_every": 1} | method_options(arguments)
    for option in given:
        if not any(option in options for options in known.values()):
            raise fault(f"{flag(option)} is not an option of {' or '.join(known)}")
    return {
        method: {
            name: checked_option(method, name, value) for name, value in given.items() if name in options
        }
        for method, options in known.items()
    }


def _attempt(
    instance: Instance,
    method: str,
    options: dict[str, Any],
    arguments: argparse.Namespace,
    terminal: Terminal,
) -> Result | ModelError:
    options, init = options | {"method": method}, arguments.init
    try:
        with live_progress(method, options.get("tol", DEFAULT_TOL)) as progress:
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
