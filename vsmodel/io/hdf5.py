"""HDF5 datasets, by their paths within the file."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vsmodel.arrays import Array
from vsmodel.display import printable
from vsmodel.errors import fault, import_extra
from vsmodel.io.archives import Archive
from vsmodel.io.dataset import check_numbers, dense_numbers
from vsmodel.io.destination import atomic_write
from vsmodel.io.files import opener, reading
from vsmodel.io.names import quoted
from vsmodel.limits import check_array_size

KIND = "an HDF5 file"
MAX_OBJECTS = 100_000
# HDF5 long had no complex type, so each program names the two fields in its own way.
COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))


def member(group: Any, name: str) -> Any:
    """Links and external storage would read other files than the one that was named."""
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{printable(name)} is missing or is a link")
    node = group[name]
    if isinstance(node, h5py.Dataset) and (node.external or node.is_virtual):
        raise ValueError(f"{printable(name)} is stored in another file")
    return node


def contents(node: Any, what: str) -> Array:
    fields = node.dtype.names or ()
    is_complex = tuple(name.lower() for name in fields) in COMPLEX_FIELDS
    for dtype in [node.dtype[name] for name in fields] if is_complex else [node.dtype]:
        if dtype.kind == "O":
            raise fault(f"{what} holds text, references or lists, not numbers")
        check_numbers(dtype, what)
    if node.shape is None:
        return np.zeros(0)
    check_array_size(node.shape, what)
    check_array_size(node.chunks or (), what)
    stored = np.asarray(node[()])
    if not is_complex:
        return stored
    values = np.empty(stored.shape, complex)
    values.real, values.imag = (stored[name] for name in fields)
    return values


def open_hdf5(path: Path) -> Archive:
    h5py, content = import_extra("h5py", "hdf5", f"reading {path}"), opener(path)
    names: list[str] = []
    seen = iter(range(MAX_OBJECTS))

    def note(name: str, node: Any) -> None:
        if next(seen, None) is None:
            raise fault(f"{path} holds too many groups and datasets: the limit is {MAX_OBJECTS:,}")
        if isinstance(node, h5py.Dataset):
            names.append(name)

    def read(name: str) -> Array:
        what = f"{quoted(name)} in {path}"
        with reading(path, KIND), content() as stream, h5py.File(stream, "r") as file:
            return dense_numbers(contents(member(file, name), what), what)

    with reading(path, KIND), content() as stream, h5py.File(stream, "r") as file:
        # It follows no links.
        file.visititems(note)
    return Archive({name: partial(read, name) for name in names})


def write_hdf5(path: Path, name: str, values: Array) -> None:
    import h5py

    with atomic_write(path) as temporary, h5py.File(temporary, "w") as file:
        file[name] = values
