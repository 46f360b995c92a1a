"""Predict for new rows from a saved result."""

from __future__ import annotations

import argparse
from pathlib import Path

from vsmodel import io
from vsmodel.cli.arguments import add_data_argument, data_files, data_texts, read_flagged
from vsmodel.cli.outputs import Outputs
from vsmodel.cli.summary import extent, listed
from vsmodel.cli.terminal import Terminal
from vsmodel.display import sized
from vsmodel.io.result_format import json_numbers
from vsmodel.prediction.predicting import predict, usable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="what `solve --out` or `path --best` saved")
    add_data_argument(parser)
    # Accepted so that the flags of `solve` can be used again. The training levels always apply.
    parser.add_argument("--encode", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--out", type=Path, metavar="FILE", help="save the prediction, and do not print it")


def run(arguments: argparse.Namespace, terminal: Terminal) -> int:
    result = io.load_result(arguments.result)
    prediction, warnings = predict(usable(result.predictor), data_texts(arguments), read_flagged)
    if result.status not in ("converged", "stopped"):
        warnings.append(f"{arguments.result} is from a run that ended with status {result.status}")
    terminal.warn(warnings)
    values = prediction.array
    labels = prediction.axes[0].names if prediction.axes and prediction.axes[0] else None
    outputs = Outputs([arguments.result, *data_files(arguments)])
    if arguments.out:
        outputs.add_array(
            arguments.out, values.shape, lambda path, _: io.write_array(path, "prediction", values, labels)
        )
    if terminal.as_json:
        document = {"status": "ok", "prediction": json_numbers(values)} | (
            {"labels": list(labels)} if labels else {}
        )
        return outputs.finish(None, terminal, "", document, 0)
    span = f"{sized('prediction', values.shape)}: {extent(values)}"
    return outputs.finish(None, terminal, span if arguments.out else listed(values, labels), {}, 0)
