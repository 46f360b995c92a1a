"""Solve a model, print a summary and save the result."""

from __future__ import annotations

import argparse
import operator
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vsmodel import io
from vsmodel.analysis.model import CheckedModel
from vsmodel.api import run_starts
from vsmodel.cli.arguments import add_init_argument, add_model_arguments, input_files, load_instance, pair
from vsmodel.cli.interrupts import INTERRUPTS
from vsmodel.cli.outputs import Outputs, Writer
from vsmodel.cli.progress import live_progress
from vsmodel.cli.summary import summary
from vsmodel.cli.terminal import Terminal
from vsmodel.cli.workers import add_worker_arguments, workers
from vsmodel.errors import fault, suggest
from vsmodel.execution import Watchers
from vsmodel.io.destination import ONE_ARRAY_SUFFIXES, check_picture
from vsmodel.result import EXIT_CODES, Result
from vsmodel.solvers.methods import DEFAULT_TOL


def configure(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_init_argument(parser)
    parser.add_argument("--starts", type=int, default=1, metavar="N", help="keep the best of N seeded starts")
    add_worker_arguments(parser, "the starts")
    parser.add_argument("--out", type=Path, metavar="FILE", help="save the whole result")
    add_save_argument(parser)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the solution and its convergence")


def add_save_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--save", action="append", default=[], metavar="NAME=FILE", help="save one variable or report"
    )
    parser.add_argument(
        "--depth",
        choices=("8", "float"),
        default="8",
        help="of a saved picture: 8 bits, or unclipped floats in a .tif",
    )


def run(arguments: argparse.Namespace, terminal: Terminal) -> int:
    instance = load_instance(arguments)
    compiled = instance.compiled
    outputs = Outputs(input_files(arguments, instance))
    add_result_outputs(outputs, arguments.out, arguments, compiled.model)
    if arguments.plot:
        outputs.add_plot(arguments.plot, partial(_draw, compiled.model, arguments.model.name))
    terminal.warn(compiled.warnings)
    tol = compiled.options.get("tol", DEFAULT_TOL)
    with workers(arguments) as executor, live_progress(compiled.method, tol) as progress:
        watchers = Watchers(progress=progress, full_history=bool(arguments.plot))
        result, warnings = run_starts(
            instance, arguments.starts, executor, arguments.init, None, watchers, {}
        )
        INTERRUPTS.spare_first()
    terminal.warn(warning for warning in warnings if warning not in compiled.warnings)
    document = io.result_to_json(result) if terminal.as_json else {}
    code = outputs.finish(result, terminal, summary(result), document, EXIT_CODES[result.status])
    terminal.warn([result.advice] if result.advice else [])
    return code


def add_result_outputs(
    outputs: Outputs,
    whole: Path | None,
    arguments: argparse.Namespace,
    model: CheckedModel,
    through: Callable[[Writer, Path, Any], str | None] = operator.call,
) -> None:
    """The file for a whole result, and --save. `through` hands a writer the outcome's Result."""
    names = [*(variable.name for variable in model.variables), *model.reports]
    wanted = [pair("--save", text, "FILE") for text in arguments.save]
    as_floats = arguments.depth == "float"
    if whole and len(model.variables) == 1 and whole.suffix.lower() in ONE_ARRAY_SUFFIXES:
        wanted.insert(0, (names[0], str(whole)))
    elif whole:
        outputs.add_result(whole, partial(through, io.write_result))
    for name, file in wanted:
        node = model.evaluator.names[name] if name in names else None
        if node is None:
            hint = suggest(name, names) or f"there are: {', '.join(names)}"
            if name in model.definitions:
                hint = f"add a report, `report {name}_value = {name}`, and save `{name}_value`"
            raise fault(f"--save: the model has no variable or report `{name}`", hint)
        path = Path(os.path.expanduser(file))
        outputs.add_array(path, node.shape, partial(through, partial(_save, name, as_floats)))
        check_picture(path, name, node.shape, node.is_complex, as_floats)


def _save(name: str, as_floats: bool, path: Path, result: Result) -> str | None:
    return io.write_array(path, name, result[name], result.labels.get(name), as_floats)


def _draw(model: CheckedModel, title: str, figure: Any, result: Result) -> None:
    from vsmodel.cli.solution_plot import draw_run

    data = {name: data.value for name, data in model.data.items() if isinstance(data.value, np.ndarray)}
    draw_run(figure, result, data, title)
