"""MATLAB files: versions 4 to 7 with SciPy, and 7.3 with h5py."""

from __future__ import annotations

import io
import json
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.io import matlab

from vsmodel.errors import ModelError, fault, import_extra
from vsmodel.io.archives import MANIFEST, MAX_MANIFEST_BYTES, Archive
from vsmodel.io.dataset import dense_numbers, sparse_numbers, squeeze_vector
from vsmodel.io.files import Opener, opener, reading, size_of
from vsmodel.io.hdf5 import contents, member
from vsmodel.io.names import quoted
from vsmodel.limits import check_array_size

KIND = "a MATLAB file"
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
HEADER_BYTES = 128
# Codes of the version 5 format: the types of elements, and the classes of arrays.
MATRIX, COMPRESSED = 14, 15
DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
CHAR_CLASS, SPARSE_CLASS, NUMERIC_CLASSES, OPAQUE_CLASS = 4, 5, range(6, 16), 17
COMPLEX_FLAG, LOGICAL_FLAG = 0x800, 0x200
NUMERIC_NAMES = {"double", "single", "logical"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}


class Variable(NamedTuple):
    """The header of one array in a version 5 file."""

    name: str
    flags: int
    shape: tuple[int, ...]
    # The room that a sparse matrix declares.
    nonzeros: int
    offset: int


def open_mat(path: Path) -> Archive:
    content = opener(path)
    with reading(path, KIND):
        with content() as stream:
            head = stream.read(520)
            if HDF5_SIGNATURE in (head[:8], head[512:]):
                return _open_hdf5(path, content)
            major, _ = matlab.matfile_version(stream)
        return (
            _open_version_5(path, content, head[:HEADER_BYTES]) if major else _open_version_4(path, content)
        )


def _numbers(values: Any, what: str, is_logical: bool = False) -> Any:
    if sparse.issparse(values):
        if values.format == "csc":
            values.check_format(full_check=True)
        return sparse_numbers(values.astype(bool) if is_logical else values, what)
    values = squeeze_vector(dense_numbers(np.asarray(values, bool if is_logical else None), what))
    return values.reshape(()) if values.shape == (1,) else values


def _not_numeric(what: str) -> ModelError:
    return fault(
        f"{what} is not a numeric array",
        "save the fields of a struct as variables: save(file, '-struct', 's')",
    )


def _open_version_4(path: Path, content: Opener) -> Archive:
    def read(name: str, shape: tuple[int, ...], kind: str) -> Any:
        what = f"{quoted(name)} in {path}"
        check_array_size((max(shape),) if kind == "sparse" else shape, what)
        with reading(path, KIND), content() as stream:
            return _numbers(matlab.loadmat(stream, variable_names=[name])[name], what)

    with content() as stream:
        return Archive({entry[0]: partial(read, *entry) for entry in matlab.whosmat(stream)})


def _open_version_5(path: Path, content: Opener, header: bytes) -> Archive:
    """SciPy trusts the sizes and type codes in a file, so each array is checked before SciPy sees it."""
    order = "<" if header[126:] == b"IM" else ">"

    def load(variable: Variable, most_bytes: int) -> Any:
        element = _unpack(content, order, variable.offset, most_bytes + 4096)
        parts = list(_parts(element, order))
        expected = (6 if variable.flags & 0xFF == SPARSE_CLASS else 4) + bool(variable.flags & COMPLEX_FLAG)
        if len(parts) != expected or any(kind not in DATA_TYPES or not whole for kind, _, whole in parts):
            raise ValueError(f"{variable.name} does not match its header")
        # To make an spmatrix, SciPy 1.15 follows a damaged index before it can be checked.
        return matlab.loadmat(io.BytesIO(header + element), spmatrix=False)[variable.name]

    def read(variable: Variable) -> Any:
        what = f"{quoted(variable.name)} in {path}"
        kind = variable.flags & 0xFF
        entry = 16 if variable.flags & COMPLEX_FLAG else 8
        if kind == SPARSE_CLASS:
            check_array_size((max(variable.nonzeros, *variable.shape),), what)
            size = (8 + entry) * variable.nonzeros + 8 * max(variable.shape)
        elif kind in NUMERIC_CLASSES:
            check_array_size(variable.shape, what)
            size = entry * math.prod(variable.shape)
        else:
            raise _not_numeric(what)
        with reading(path, KIND):
            return _numbers(load(variable, size), what, bool(variable.flags & LOGICAL_FLAG))

    variables = {variable.name: variable for variable in _variables(content, order) if variable.name}
    saved = variables.pop(MANIFEST, None)
    manifest = None
    if saved and saved.flags & (0xFF | COMPLEX_FLAG) == CHAR_CLASS:
        if math.prod(saved.shape) > MAX_MANIFEST_BYTES // 4:
            raise ValueError(f"{MANIFEST} is too long")
        manifest = json.loads(load(saved, 4 * math.prod(saved.shape)).item())
    return Archive({name: partial(read, variable) for name, variable in variables.items()}, manifest)


def _variables(content: Opener, order: str) -> Iterator[Variable]:
    with content() as stream:
        offset, end = HEADER_BYTES, size_of(stream)
        while offset < end:
            stream.seek(offset)
            _, size = struct.unpack(order + "II", stream.read(8))
            if offset + 8 + size > end:
                raise ValueError("it ends in the middle of an array")
            parts = (part for _, part, _ in _parts(_unpack(content, order, offset, 4096), order))
            flags, nonzeros = struct.unpack(order + "II", next(parts, b""))
            # Objects, such as tables and strings, declare no shape.
            sides = b"" if flags & 0xFF == OPAQUE_CLASS else next(parts, b"")
            shape = struct.unpack(f"{order}{len(sides) // 4}I", sides)
            yield Variable(bytes(next(parts, b"")).decode("latin-1"), flags, shape, nonzeros, offset)
            offset += 8 + size


def _unpack(content: Opener, order: str, offset: int, most_bytes: int) -> bytes:
    """The start of the array at `offset`, uncompressed."""
    with content() as stream:
        stream.seek(offset)
        tag = stream.read(8)
        kind, size = struct.unpack(order + "II", tag)
        stored = stream.read(min(size, 2 * most_bytes))
    element = zlib.decompressobj().decompress(stored, most_bytes) if kind == COMPRESSED else tag + stored
    if struct.unpack_from(order + "I", element)[0] != MATRIX:
        raise ValueError("it holds something other than arrays")
    return element


def _parts(element: bytes, order: str) -> Iterator[tuple[int, memoryview, bool]]:
    """The type and content of each part of an array, and whether all of the content is there."""
    view, offset = memoryview(element), 8
    while offset + 8 <= len(view):
        kind, size = struct.unpack_from(order + "II", view, offset)
        if kind >> 16:  # Up to four bytes are packed into the tag.
            yield kind & 0xFFFF, view[offset + 4 : offset + 4 + (kind >> 16)], kind >> 16 <= 4
            offset += 8
        else:
            yield kind, view[offset + 8 : offset + 8 + size], offset + 8 + size <= len(view)
            offset += 8 + size + -size % 8


def _open_hdf5(path: Path, content: Opener) -> Archive:
    h5py = import_extra("h5py", "hdf5", f"reading {path}, a version 7.3 MATLAB file,")

    def read(name: str) -> Any:
        what = f"{quoted(name)} in {path}"
        with reading(path, KIND), content() as stream, h5py.File(stream, "r") as file:
            node = member(file, name)
            kind = node.attrs.get("MATLAB_class", "double")
            kind = kind.decode() if isinstance(kind, bytes) else kind
            if kind not in NUMERIC_NAMES:
                raise _not_numeric(what)
            if "MATLAB_sparse" in node.attrs:
                matrix = _hdf5_sparse(node, lambda part: contents(member(node, part), what), what)
                return _numbers(matrix, what, kind == "logical")
            if not isinstance(node, h5py.Dataset):
                raise _not_numeric(what)
            # MATLAB stores columns first, and stores only the shape of an empty array.
            return (
                np.zeros(0)
                if node.attrs.get("MATLAB_empty", 0)
                else _numbers(contents(node, what).T, what, kind == "logical")
            )

    with content() as stream, h5py.File(stream, "r") as file:
        return Archive({name: partial(read, name) for name in file if not name.startswith("#")})


def _hdf5_sparse(group: Any, part: Callable[[str], np.ndarray], what: str) -> Any:
    starts = part("jc").astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    check_array_size((max(shape),), what)
    if "data" not in group:
        return sparse.csc_array(shape)
    return sparse.csc_array((part("data"), part("ir").astype(np.int64), starts), shape=shape)
