"""Opening a file so that whatever is wrong with it becomes a fault."""

from __future__ import annotations

import importlib
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

from vsmodel.display import printable
from vsmodel.errors import ModelError, fault, suggest
from vsmodel.muting import muted

MAX_TEXT_BYTES = 2_000_000_000
TIFF_SUFFIXES, HDF5_SUFFIXES = (".tif", ".tiff"), (".h5", ".hdf5")
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", *TIFF_SUFFIXES, ".bmp")
# The module that unpacks each.
COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
# Their warnings are about parts of a file that are not used. Some name their caller as the source.
READERS = r"(PIL|h5py|numpy\.lib|openpyxl|scipy\.io|tifffile|vsmodel\.io)\b"
BLOCK_BYTES = 1 << 20

# Each call gives a new stream of a file's content.
Opener = Callable[[], IO[bytes]]


def format_of(path: Path) -> str:
    """The extension, or that of what a compressed file holds."""
    return (Path(path.stem) if path.suffix.lower() in COMPRESSIONS else path).suffix.lower()


def opener(path: Path) -> Opener:
    """A compressed file is unpacked once, here."""
    if path.suffix.lower() in COMPRESSIONS:
        return partial(io.BytesIO, read_bytes(path, MAX_TEXT_BYTES, "a compressed file"))
    return lambda: open(path, "rb")


def size_of(stream: IO[bytes]) -> int:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    return size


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
        with muted(READERS):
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
    module = COMPRESSIONS.get(path.suffix.lower())
    with (
        reading(path, f"a file compressed with {module}" if module else what),
        importlib.import_module(module).open(path) if module else open(path, "rb") as stream,
    ):
        # A pipe has no size, and a compressed file grows, so the count is kept while reading too.
        size, blocks = os.fstat(stream.fileno()).st_size, []
        total = 0
        while max(size, total) <= limit and (block := stream.read(max(size, BLOCK_BYTES))):
            blocks.append(block)
            total += len(block)
        if max(size, total) > limit:
            raise fault(f"{path} is too large for {what}: the limit is {limit:,} bytes")
        return b"".join(blocks)
