"""Solve along a grid of one parameter, and select a value by cross-validation or by a report."""

from __future__ import annotations

import argparse
from dataclasses import fields, replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vsmodel import io
from vsmodel.cli.arguments import add_model_arguments, input_files, literal, method_options, model_inputs
from vsmodel.cli.commands.solve import add_result_outputs, add_save_argument
from vsmodel.cli.interrupts import INTERRUPTS
from vsmodel.cli.outputs import Outputs, Writer
from vsmodel.cli.progress import counted_progress
from vsmodel.cli.summary import summary
from vsmodel.cli.terminal import INTERRUPTED, Terminal
from vsmodel.cli.workers import add_worker_arguments, workers
from vsmodel.compiler import Compiler
from vsmodel.errors import fault
from vsmodel.instance import Instance
from vsmodel.io.result_format import json_numbers
from vsmodel.io.write import result_rows
from vsmodel.result import EXIT_CODES

if TYPE_CHECKING:
    from vsmodel.selection.path import ParameterPath


def configure(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add = parser.add_argument
    add("--over", required=True, metavar="NAME", help="the `param` to vary")
    add("--values", metavar="A,B,...", help="the grid; by default it starts where the solution is zero")
    add("--count", type=int, default=50, metavar="N", help="the size of a derived grid (50)")
    add("--ratio", type=float, default=0.01, metavar="X", help="its last value over its first (0.01)")
    add("--folds", type=int, metavar="K", help="select by K-fold cross-validation")
    add("--along", metavar="DIM", help="the data dimension that the folds divide")
    add("--score", metavar="REPORT", help="select the lowest of this report; with --folds, on held-out rows")
    add("--highest", action="store_true", help="select the highest score")
    add("--rule", default="best", help="best, or 1se: the sparsest value within a standard error of the best")
    add("--stratify", metavar="DATA", help="give every fold the class shares of this data")
    add("--segments", type=int, default=1, metavar="N", help="cut the grid into N jobs")
    add_worker_arguments(parser, "the folds and segments")
    add("--out", type=Path, metavar="FILE", help="save the table")
    add("--coefficients", type=Path, metavar="FILE", help="save a table of every unknown at every value")
    add("--plot", type=Path, metavar="FILE", help="draw the coefficients and the score")
    add("--best", type=Path, metavar="FILE", help="save the selected result")
    add_save_argument(parser)


def run(arguments: argparse.Namespace, terminal: Terminal) -> int:
    from vsmodel.selection.sweep import Request, trace

    values = None if arguments.values is None else literal(f"[{arguments.values.strip('[] ')}]", "--values")
    instance = _instance(arguments, values)
    outputs = _outputs(arguments, instance)
    request = Request(**{field.name: getattr(arguments, field.name) for field in fields(Request)})
    request.values = values
    with workers(arguments) as executor, counted_progress("path") as progress:
        path, warnings = trace(instance, request, executor, progress)
        INTERRUPTS.spare_first()
    complete = path.status == "complete" and path.converged.all()
    code = INTERRUPTED if path.status == "interrupted" else 0 if complete else EXIT_CODES["max_iter"]
    text = str(path)
    if path.best is not None:
        text += f"\n\nselected: {path.over} = {path.best_value:.6g}"
        if path.best_edge:
            text += f" (the {path.best_edge} value of the grid; a better one may lie beyond it)"
        text += f"\n\n{summary(path.best)}"
    code = outputs.finish(path, terminal, text, _document(path) if terminal.as_json else {}, code)
    terminal.warn(warnings)
    return code


def _instance(arguments: argparse.Namespace, values: list[Any] | None) -> Instance:
    """The path's parameter needs no value of its own."""
    data, params = model_inputs(arguments)
    compiler = Compiler(arguments.model, arguments.encode)
    unset = (s.name.name for s in compiler.statements if s.kind == "param" and s.name and not s.value)
    if arguments.over in unset:
        params.setdefault(arguments.over, values[0] if values else 1.0)
    return Instance(compiler, data, params, arguments.method, method_options(arguments))


def _outputs(arguments: argparse.Namespace, instance: Instance) -> Outputs:
    if (arguments.best or arguments.save) and arguments.folds is None and arguments.score is None:
        raise fault("--best and --save need a selected value", "select one with --folds or --score")
    outputs = Outputs(input_files(arguments, instance))
    if arguments.out:
        outputs.add_table(arguments.out, _write_table)
    if arguments.coefficients:
        outputs.add_table(arguments.coefficients, _write_coefficients)
    if arguments.plot:
        outputs.add_plot(arguments.plot, lambda figure, path: path.plot(figure))
    add_result_outputs(outputs, arguments.best, arguments, instance.compiled.model, _write_best)
    return outputs


def _write_best(write: Writer, file: Path, path: ParameterPath) -> str | None:
    if path.best is None:
        return f"{file} is not written, because no value was selected"
    return write(file, path.best)


def _write_table(file: Path, path: ParameterPath) -> None:
    table = path.table
    io.write_table(file, list(table), zip(*table.values(), strict=True))


def _write_coefficients(file: Path, path: ParameterPath) -> None:
    """One row per value and entry, because shapes may change along a path."""
    rows = (
        [value, *row]
        for value, result in zip(path.values.tolist(), path.results, strict=True)
        for row in islice(result_rows(replace(result, reports={})), 1, None)
    )
    io.write_table(file, [path.over, "name", "index", "label", "value"], rows)


def _document(path: ParameterPath) -> dict[str, Any]:
    table = path.table
    rows = (
        [c if isinstance(c, str) else json_numbers(c) for c in row]
        for row in zip(*table.values(), strict=True)
    )
    return {
        "status": path.status,
        "over": path.over,
        "seconds": path.seconds,
        "table": [dict(zip(table, row, strict=True)) for row in rows],
        "best_value": path.best_value,
        "best_edge": path.best_edge,
        "best": path.best and io.result_to_json(path.best),
    }
