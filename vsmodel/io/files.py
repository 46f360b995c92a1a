"""Opening a file so that whatever is wrong with it becomes a fault."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vsmodel.display import printable
from vsmodel.errors import ModelError, fault, suggest

MAX_TEXT_BYTES = 2_000_000_000
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")


def check_readable(path: Path) -> None:
    if os.path.isdir(path):
        raise fault(f"{path} is a folder, not a file")
    if not os.path.exists(path):
        try:
            neighbours = [printable(name) for name in os.listdir(path.parent)[:2000]]
        except (OSError, ValueError):
            neighbours = []
        raise fault(f"the file {path} does not exist", suggest(path.name, neighbours))


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Wrap another library's reader, which may raise any exception on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except ModelError:
        raise
    except PermissionError:
        raise fault(f"cannot read {path}: permission denied") from None
    except MemoryError:
        raise fault(f"there is not enough memory to read {path}") from None
    except Exception as error:
        raise fault(
            f"cannot read {path} as {kind}: {printable(str(error), 160) or type(error).__name__}",
            "the file may be damaged, cut short, or in another format than its name says",
        ) from None


def read_bytes(path: Path, limit: int, what: str) -> bytes:
    with reading(path, what), open(path, "rb") as stream:
        # A pipe has no size, so the count is kept while reading too.
        size, blocks = os.fstat(stream.fileno()).st_size, []
        total = 0
        while max(size, total) <= limit and (block := stream.read(max(size, 1 << 20))):
            blocks.append(block)
            total += len(block)
        if max(size, total) > limit:
            raise fault(f"{path} is too large for {what}: the limit is {limit:,} bytes")
        return b"".join(blocks)
