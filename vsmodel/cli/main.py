"""The entry point. It imports next to nothing until Ctrl-C and SIGTERM are in hand."""

import sys
from collections.abc import Sequence

from vsmodel.cli.interrupts import INTERRUPTS


def main(argv: Sequence[str] | None = None) -> int:
    with INTERRUPTS.caught():
        from vsmodel.cli.dispatch import run

        return run(list(sys.argv[1:] if argv is None else argv))
