"""NumPy and JSON files. Headers are checked before anything is allocated."""

from __future__ import annotations

import json
import math
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from vsmodel.arrays import as_complex
from vsmodel.errors import fault
from vsmodel.io.dataset import check_numbers, dataset_from, dense_numbers, sparse_numbers
from vsmodel.io.files import opener, reading, size_of
from vsmodel.io.names import quoted
from vsmodel.io.text import read_lines
from vsmodel.limits import check_array_size

# The entry of a saved result that holds its format version.
MANIFEST = "vsmodel_result"
MAX_MANIFEST_BYTES = 400_000_000


@dataclass(frozen=True)
class Archive:
    """A file's arrays, read on demand. The only array of a file without names is called ""."""

    readers: dict[str, Callable[[], Any]]
    # Set for a saved result.
    manifest: Any = None
    # Set for a LIBSVM file.
    first_feature: int | None = None


def read_npy(path: Path) -> np.ndarray:
    with reading(path, "a NumPy .npy file"), opener(path)() as stream:
        return dense_numbers(_read_checked(stream, size_of(stream), str(path)), str(path))


def _read_checked(stream: IO[bytes], size: int, what: str, text: bool = False) -> np.ndarray:
    npy = np.lib.format
    major, _ = npy.read_magic(stream)
    if major > 1:
        # NumPy reads the whole header before it checks the length.
        if int.from_bytes(stream.read(4), "little") > 1 << 16:
            raise ValueError("the header is too long")
        stream.seek(npy.MAGIC_LEN)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise fault(
            f"{what} holds pickled Python objects, which can run code and are never read",
            "save an array of numbers, or a sparse matrix with scipy.sparse.save_npz",
        )
    if not text:
        check_numbers(dtype, what)
    check_array_size(shape, what)
    declared = math.prod(shape) * dtype.itemsize
    if text and declared > MAX_MANIFEST_BYTES:
        raise fault(f"{what} is too large: the limit is {MAX_MANIFEST_BYTES:,} bytes")
    if not 0 <= declared <= size - stream.tell():
        raise fault(f"{what} is cut short: it holds less than the shape {shape} in its header")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def open_npz(path: Path) -> Archive:
    content = opener(path)

    def raw(name: str, text: bool = False) -> np.ndarray:
        with reading(path, "a NumPy .npz file"), content() as file, zipfile.ZipFile(file) as bundle:
            member = bundle.getinfo(f"{name}.npy")
            with bundle.open(member) as stream:
                return _read_checked(stream, member.file_size, f"{quoted(name)} in {path}", text)

    def numbers(name: str) -> np.ndarray:
        return dense_numbers(raw(name), f"{quoted(name)} in {path}")

    def sparse_matrix() -> Any:
        from scipy import sparse

        with reading(path, "a SciPy sparse matrix"):
            for name in names:
                raw(name, text=name == "format")
            with content() as file:
                matrix = sparse.load_npz(file)
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)
            return sparse_numbers(matrix, str(path))

    with reading(path, "a NumPy .npz file"):
        with content() as file, zipfile.ZipFile(file) as bundle:
            names = [name.removesuffix(".npy") for name in bundle.namelist() if name.endswith(".npy")]
        manifest = json.loads(raw(MANIFEST, text=True).item()) if MANIFEST in names else None
    if manifest is None and {"format", "shape", "data"} <= set(names):
        return Archive({"": sparse_matrix})
    return Archive({name: partial(numbers, name) for name in names if name != MANIFEST}, manifest)


def open_json(path: Path) -> Archive:
    text = "\n".join(read_lines(path))
    with reading(path, "JSON"):
        document = json.loads(text, object_pairs_hook=_without_repeats)
    if not isinstance(document, dict) or document.get("type") == "complex":
        return Archive({"": partial(json_array, document, str(path))})
    if MANIFEST in document:
        return Archive({}, document)
    if "status" in document and all(isinstance(document.get(k), dict) for k in ("variables", "reports")):
        # What `vsmodel solve --json` prints.
        document = document["variables"] | document["reports"]
    return Archive(
        {name: partial(json_array, value, f"{quoted(name)} in {path}") for name, value in document.items()}
    )


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = {}
    for key, value in pairs:
        if key in members:
            raise ValueError(f"the key {quoted(key)} appears twice")
        members[key] = value
    return members


def json_array(value: Any, what: str) -> np.ndarray:
    """Nested lists of numbers, with null for NaN. True and false with gaps become a masked array.

    A complex array is an object with two such lists, `real` and `imag`.
    """
    if isinstance(value, dict) and value.keys() - {"type"} == {"real", "imag"}:
        parts = [dataset_from(json_array(value[part], what)).values for part in ("real", "imag")]
        if parts[0].shape != parts[1].shape or any(map(np.iscomplexobj, parts)):
            raise fault(f"{what} must have real and imaginary parts of one shape")
        return as_complex(np.array(parts))
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and all(isinstance(e, int | float | None) for e in array.ravel()):
            are_truths = {type(entry) for entry in array.ravel()} == {bool, type(None)}
            array = np.array(value, dtype=np.float64)
            if are_truths:
                return np.ma.masked_array(array == 1, np.isnan(array))
    except (ValueError, OverflowError):
        raise fault(f"{what} is ragged, or holds a number outside the range of float64") from None
    if array.dtype.kind == "O":
        raise fault(f"{what} must be a number or nested lists of numbers")
    return dense_numbers(array, what)
