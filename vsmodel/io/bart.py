"""BART's pair of files: the sizes as text in .hdr, and column-major complex floats in .cfl."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from vsmodel.arrays import Array, Shape
from vsmodel.errors import fault
from vsmodel.io.destination import atomic_write
from vsmodel.io.files import COMPRESSIONS, opener, read_bytes, reading, size_of
from vsmodel.io.names import quoted
from vsmodel.limits import MAX_AXES, check_array_size

ENTRY = np.dtype("<c8")
MAX_HEADER_BYTES = 1_000_000
# BART's own headers list this many sizes.
BART_AXES = 16
SIZE = re.compile(r"[0-9]{1,18}")


def header_of(path: Path) -> Path:
    plain = path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path
    return plain.with_suffix(".HDR" if plain.suffix.isupper() else ".hdr")


def read_cfl(path: Path) -> Array:
    header = header_of(path)
    if not header.is_file():
        raise fault(
            f"{path} needs its header, {header}, which does not exist", "BART writes the two together"
        )
    shape = _without_idle_axes(_sizes(header))
    check_array_size(shape, str(path))
    with reading(path, "a BART file"), opener(path)() as stream:
        wanted, held = math.prod(shape) * ENTRY.itemsize, size_of(stream)
        if held != wanted:
            raise fault(
                f"{path} has {held:,} bytes, but the shape {shape} in {header.name} takes {wanted:,}",
                "the file may be cut short, or the header may belong to another",
            )
        return np.frombuffer(stream.read(), ENTRY).reshape(shape, order="F").astype(complex, order="C")


def _sizes(header: Path) -> Shape:
    content = read_bytes(header, MAX_HEADER_BYTES, "a BART header")
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    # A line that starts with # opens a section, such as the command that made the file.
    sections: dict[str, list[str]] = {}
    words = sections[""] = []
    for line in map(str.strip, text.splitlines()):
        if line.startswith("#"):
            words = sections.setdefault(line[1:].strip().lower(), [])
        else:
            words += line.split()
    if "data" in sections:
        raise fault(f"{header} keeps its data in another file, which is not read", "copy it with `bart copy`")
    words = sections.get("dimensions") or sections[""]
    if not words:
        raise fault(
            f"{header} lists no sizes", "a BART header has the line `# Dimensions`, and the sizes below it"
        )
    for word in words:
        if not SIZE.fullmatch(word) or not int(word):
            raise fault(
                f"{header} gives {quoted(word)} as a size", "sizes are whole numbers from 1, between spaces"
            )
    return tuple(map(int, words))


def _without_idle_axes(shape: Shape) -> Shape:
    """Those of length one at the end go, as in BART's own readers. All go if too many axes would remain."""
    used = [axis for axis, size in enumerate(shape) if size > 1] or [0]
    return shape[: used[-1] + 1] if used[-1] < MAX_AXES else tuple(shape[axis] for axis in used)


def write_cfl(path: Path, values: Array) -> None:
    with np.errstate(over="ignore"):
        single = values.astype(ENTRY)
    if np.any(np.isfinite(single) != np.isfinite(values)):
        raise fault(f"cannot write {path}: a value is beyond the range of single precision", "use .npy")
    sizes = (*values.shape, *[1] * (BART_AXES - values.ndim))
    with atomic_write(header_of(path)) as header, atomic_write(path) as data:
        header.write_bytes(f"# Dimensions\n{' '.join(map(str, sizes))} \n".encode())
        data.write_bytes(single.tobytes("F"))
