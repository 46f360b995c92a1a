"""Check a model and its data without solving it."""

from __future__ import annotations

import argparse

from vsmodel.cli.arguments import add_model_arguments, load_instance
from vsmodel.cli.terminal import Terminal
from vsmodel.display import sized


def configure(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)


def run(arguments: argparse.Namespace, terminal: Terminal) -> int:
    compiled = load_instance(arguments).compiled
    shapes = {name: list(node.shape) for name, node in compiled.model.declared.items()}
    convex = bool(compiled.problem.is_convex)
    unknowns = ", ".join(sized(name, shape) for name, shape in shapes.items())
    kind = "convex" if convex else "not proved convex"
    terminal.warn(compiled.warnings)
    terminal.answer(
        f"{arguments.model}: ok; unknowns {unknowns}; {kind}; method {compiled.method}",
        {
            "status": "ok",
            "variables": shapes,
            "convex": convex,
            "method": compiled.method,
            "warnings": compiled.warnings,
        },
    )
    return 0
