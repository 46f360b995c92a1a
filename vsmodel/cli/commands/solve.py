"""Solve a model, print a summary and save the result."""

from __future__ import annotations

import argparse
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vsmodel import io
from vsmodel.analysis.model import CheckedModel
from vsmodel.cli.arguments import add_init_argument, add_model_arguments, input_files, load_solver, pair
from vsmodel.cli.interrupts import INTERRUPTS
from vsmodel.cli.outputs import Outputs
from vsmodel.cli.progress import live_progress
from vsmodel.cli.summary import summary
from vsmodel.cli.terminal import Terminal
from vsmodel.errors import fault, suggest
from vsmodel.execution import Watchers
from vsmodel.io.files import IMAGE_SUFFIXES
from vsmodel.result import EXIT_CODES, Result
from vsmodel.solvers.methods import DEFAULT_TOL


def configure(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_init_argument(parser)
    add_result_arguments(parser)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the solution and its convergence")


def add_result_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="FILE", help="save the whole result")
    parser.add_argument(
        "--save", action="append", default=[], metavar="NAME=FILE", help="save one variable or report"
    )


def run(arguments: argparse.Namespace, terminal: Terminal) -> int:
    solver = load_solver(arguments)
    compiled = solver._compiled
    outputs = Outputs(input_files(arguments, solver))
    add_result_outputs(outputs, arguments, compiled.model)
    if arguments.plot:
        outputs.add_plot(arguments.plot, partial(_draw, compiled.model, arguments.model.name))
    terminal.warn(compiled.warnings)
    with live_progress(compiled.method, compiled.options.get("tol", DEFAULT_TOL)) as progress:
        result, warnings = solver._run(arguments.init, None, Watchers(progress=progress), {})
        INTERRUPTS.spare_first()
    terminal.warn(warning for warning in warnings if warning not in compiled.warnings)
    document = io.result_to_json(result) if terminal.as_json else {}
    code = outputs.finish(result, terminal, summary(result), document, EXIT_CODES[result.status])
    terminal.warn([result.advice] if result.advice else [])
    return code


def add_result_outputs(outputs: Outputs, arguments: argparse.Namespace, model: CheckedModel) -> None:
    """--out and --save, for an outcome that is a Result."""
    names = [*(variable.name for variable in model.variables), *model.reports]
    wanted = [pair("--save", text, "FILE") for text in arguments.save]
    if (
        arguments.out
        and len(model.variables) == 1
        and arguments.out.suffix.lower() in (".npy", *IMAGE_SUFFIXES)
    ):
        wanted.insert(0, (names[0], str(arguments.out)))
    elif arguments.out:
        outputs.add_result(arguments.out, io.write_result)
    for name, file in wanted:
        node = model.evaluator.names[name] if name in names else None
        if node is None:
            hint = suggest(name, names) or f"there are: {', '.join(names)}"
            raise fault(f"--save: the model has no variable or report `{name}`", hint)
        outputs.add_array(Path(os.path.expanduser(file)), node.shape, partial(_save, name))


def _save(name: str, path: Path, result: Result) -> str | None:
    return io.write_array(path, name, result[name], result.labels.get(name))


def _draw(model: CheckedModel, title: str, figure: Any, result: Result) -> None:
    from vsmodel.cli.solution_plot import draw_run

    data = {name: data.value for name, data in model.data.items() if isinstance(data.value, np.ndarray)}
    draw_run(figure, result, data, title)
