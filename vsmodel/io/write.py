"""Arrays, tables and results to files."""

from __future__ import annotations

import csv
import json
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vsmodel.errors import fault
from vsmodel.io import bart, hdf5, tiff
from vsmodel.io.archives import MANIFEST
from vsmodel.io.destination import atomic_write, check_format, check_picture, is_volume
from vsmodel.io.files import HDF5_SUFFIXES, IMAGE_SUFFIXES
from vsmodel.io.result_format import as_array, json_numbers, result_to_arrays, result_to_json
from vsmodel.result import Result

FORMULA_STARTS = ("=", "+", "-", "@")
MAX_MATLAB_NAME = 63


def write_array(
    path: Path, name: str, values: Any, labels: Sequence[str] | None = None, as_floats: bool = False
) -> str | None:
    """`labels` name the rows of a table. Returns a note if an image had to be clipped."""
    array = as_array(values)
    check_format(path, array.shape)
    check_picture(path, name, array.shape, np.iscomplexobj(array), as_floats)
    suffix = path.suffix.lower()
    if suffix in IMAGE_SUFFIXES and not (as_floats or is_volume(array.shape)):
        from vsmodel.io.images import write_image

        return write_image(path, name, array)
    key = f"{name}_2" if name == MANIFEST else name
    if suffix == ".npy":
        with atomic_write(path) as temporary, open(temporary, "wb") as stream:
            np.save(stream, array, allow_pickle=False)
    elif suffix in IMAGE_SUFFIXES:
        tiff.write_floats(path, array)
    elif suffix in HDF5_SUFFIXES:
        hdf5.write_hdf5(path, key, array)
    elif suffix == ".cfl":
        bart.write_cfl(path, array)
    elif suffix == ".npz":
        _write_npz(path, {key: array})
    elif suffix == ".mat":
        _write_mat(path, {_matlab_name(key): array})
    elif suffix == ".json":
        _write_json(path, {key: json_numbers(array)})
    else:
        _write_delimited(path, _array_rows(name, array, labels))
    return None


def write_result(path: Path, result: Result) -> None:
    check_format(path, None)
    suffix = path.suffix.lower()
    if suffix == ".npz":
        _write_npz(path, result_to_arrays(result, str))
    elif suffix == ".mat":
        _write_mat(path, result_to_arrays(result, _matlab_name))
    elif suffix == ".json":
        _write_json(path, result_to_json(result, full=True))
    else:
        _write_delimited(path, result_rows(result))


def write_table(path: Path, header: list[str], rows: Iterable[Sequence[Any]]) -> None:
    """Cells are text, numbers or None. JSON gets one object per row."""
    suffix = path.suffix.lower()
    if suffix in (".csv", ".tsv"):
        _write_delimited(path, [header, *rows])
    elif suffix == ".json":
        if len(set(header)) < len(header):
            raise fault(f"cannot write {path}: two columns have the same name", "use .csv")
        cells = ([c if isinstance(c, str | None) else json_numbers(c) for c in row] for row in rows)
        _write_json(path, [dict(zip(header, row, strict=True)) for row in cells])
    else:
        raise fault(f"cannot write a table to {path}", "use .csv, .tsv or .json")


def _array_rows(name: str, array: np.ndarray, labels: Sequence[str] | None) -> Iterator[list[Any]]:
    matrix = array if array.ndim == 2 else array.reshape(-1, 1)
    if labels is None or len(labels) != len(matrix):
        yield from (row.tolist() for row in matrix)
        return
    # An unnamed first column is an index, so the file reads back as the same array.
    yield ["", *([name] if array.ndim < 2 else (f"{name}[{j}]" for j in range(matrix.shape[1])))]
    for label, row in zip(labels, matrix, strict=True):
        yield [label, *row.tolist()]


def result_rows(result: Result) -> Iterator[list[Any]]:
    yield ["name", "index", "label", "value"]
    for name, value in (result.variables | result.reports).items():
        array = as_array(value)
        labels = result.labels.get(name, ())
        labelled = array.ndim > 0 and len(labels) == len(array)
        for index, entry in zip(np.ndindex(array.shape), array.ravel().tolist(), strict=True):
            yield [name, " ".join(map(str, index)), labels[index[0]] if labelled else "", entry]


def _spreadsheet_cell(cell: Any) -> Any:
    if isinstance(cell, str) and (cell.lstrip().startswith(FORMULA_STARTS) or cell.startswith(("\t", "\r"))):
        return "'" + cell
    if isinstance(cell, complex):
        # As NumPy reads it. The brackets keep a leading sign from starting a formula.
        return f"({cell.real}{cell.imag:+}j)"
    return cell.item() if isinstance(cell, np.generic) else cell


def _write_delimited(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    with (
        atomic_write(path) as temporary,
        open(temporary, "w", encoding="utf-8", errors="replace", newline="") as stream,
    ):
        writer = csv.writer(stream, delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
        writer.writerows(map(_spreadsheet_cell, row) for row in rows)


def _write_json(path: Path, document: Any) -> None:
    with atomic_write(path) as temporary:
        temporary.write_text(json.dumps(document, allow_nan=False) + "\n", encoding="ascii")


def _write_npz(path: Path, arrays: dict[str, np.ndarray]) -> None:
    # np.savez takes names as keyword arguments, so it cannot store one called `file`.
    with atomic_write(path) as temporary, zipfile.ZipFile(temporary, "w") as bundle:
        for name, array in arrays.items():
            with bundle.open(f"{name}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


def _write_mat(path: Path, arrays: dict[str, np.ndarray]) -> None:
    from scipy.io import savemat

    with atomic_write(path) as temporary, open(temporary, "wb") as stream:
        savemat(stream, arrays, oned_as="column")


def _matlab_name(name: str) -> str:
    """MATLAB's names are ASCII and start with a letter: `β` becomes `beta`, and `é` becomes `e`."""

    def spell(match: re.Match[str]) -> str:
        words = unicodedata.name(match[0], "").split()
        if words[:1] != ["GREEK"]:
            return "" if unicodedata.combining(match[0]) else "_"
        letter = words[-1].lower().replace("lamda", "lambda")
        return letter.title() if "CAPITAL" in words else letter

    plain = re.sub(r"\W", spell, unicodedata.normalize("NFKD", name), flags=re.ASCII)
    return (plain if plain[:1].isalpha() else f"v{plain}")[:MAX_MATLAB_NAME]
