"""Show the split, the gradient, the constants, the method and the guarantee."""

from __future__ import annotations

import argparse

from vsmodel.cli.arguments import add_model_arguments, load_instance
from vsmodel.cli.terminal import Terminal


def configure(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument("--latex", action="store_true", help="print a LaTeX fragment that needs amsmath")


def run(arguments: argparse.Namespace, terminal: Terminal) -> int:
    from vsmodel.explain import explain

    explanation = explain(load_instance(arguments).compiled)
    document = {"status": "ok", **explanation.facts, "text": str(explanation), "latex": explanation.latex}
    terminal.answer(explanation.latex if arguments.latex else explanation, document)
    return 0
