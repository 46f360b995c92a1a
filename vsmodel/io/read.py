"""Choosing a reader by a file's extension, and an array within the file by name."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from vsmodel.arrays import is_sparse
from vsmodel.errors import ModelError, fault
from vsmodel.io import result_format
from vsmodel.io.archives import Archive, open_json, open_npz, read_npy
from vsmodel.io.dataset import Dataset, check_not_empty
from vsmodel.io.files import IMAGE_SUFFIXES, check_readable
from vsmodel.io.names import Selection, listing, quoted
from vsmodel.io.text import read_lines
from vsmodel.limits import check_array_size
from vsmodel.result import Result

TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".data", "")
LIBSVM_SUFFIXES = (".libsvm", ".svm", ".svmlight")
FORMATS = ".csv, .tsv, .txt, .xlsx, .npy, .npz, .mat, .json, .mtx, .libsvm, .png, .jpg, .tif and .bmp"


def read_data(
    path: Path,
    pick: str | list[str] | None = None,
    without: str | list[str] | None = None,
    data_flag: str | None = None,
) -> Dataset:
    if pick is not None and without is not None:
        raise fault(f"give either the names to take from {path} or those to leave out, not both")
    selection = Selection(pick, without, data_flag)
    if pick is not None and not selection.names:
        raise fault(f"the list of names to take from {path} is empty")
    check_readable(path)
    try:
        dataset = _read(path, selection)
    except MemoryError:
        raise fault(f"there is not enough memory to read {path}") from None
    check_not_empty(dataset.values.shape, str(path))
    return dataset


def load_result(path: str | Path) -> Result:
    """Read a result that was saved as .npz, .mat or .json."""
    path = Path(path)
    check_readable(path)
    archive = _open_archive(path)
    if archive is None or archive.manifest is None:
        raise fault(f"{path} is not a saved vsmodel result", "a whole result is saved as .npz, .mat or .json")
    return result_format.restore(archive, path)


def read_start(path: Path) -> Result | dict[str, np.ndarray] | np.ndarray:
    """A saved result, named arrays, or one plain array."""
    check_readable(path)
    archive = _open_archive(path)
    if archive is not None and archive.manifest is not None:
        return result_format.restore(archive, path)
    if archive is not None and archive.readers and "" not in archive.readers:
        named = {name: _dense(read(), path) for name, read in archive.readers.items()}
        return named["arr_0"] if list(named) == ["arr_0"] else named
    try:
        dataset = read_data(path)
    except ModelError:
        _refuse_result_table(path)
        raise
    if dataset.gap_note:
        raise fault(f"a starting point cannot have gaps, but {dataset.gap_note}")
    return _dense(dataset.values, path)


def _refuse_result_table(path: Path) -> None:
    header = read_lines(path)[0] if path.suffix.lower() in TABLE_SUFFIXES else ""
    if header.replace("\t", ",") == "name,index,label,value":
        raise fault(
            f"{path} is a result saved as a CSV or TSV table, which cannot be a start",
            f"save the result as .npz, with `--out {path.stem}.npz`, and start from that",
        ) from None


def _dense(values: Any, path: Path) -> np.ndarray:
    check_array_size(values.shape, str(path))
    return values.toarray() if is_sparse(values) else values


def _open_archive(path: Path) -> Archive | None:
    suffix = path.suffix.lower()
    if suffix == ".mat":
        from vsmodel.io.matlab import open_mat

        return open_mat(path)
    return open_npz(path) if suffix == ".npz" else open_json(path) if suffix == ".json" else None


def _read(path: Path, selection: Selection) -> Dataset:
    suffix = path.suffix.lower()
    if suffix in TABLE_SUFFIXES + LIBSVM_SUFFIXES:
        from vsmodel.io.delimited import read_delimited
        from vsmodel.io.sparse_text import looks_like_libsvm, open_libsvm

        lines = read_lines(path, selection.names)
        if suffix in LIBSVM_SUFFIXES or (suffix not in (".csv", ".tsv") and looks_like_libsvm(lines)):
            return _select(open_libsvm(lines, path), selection, path)
        return read_delimited(lines, path, selection)
    if suffix in (".xlsx", ".xlsm"):
        from vsmodel.io.workbook import read_workbook

        return read_workbook(path, selection)
    return _select(_open_archive(path) or Archive({"": lambda: _read_single(path)}), selection, path)


def _read_single(path: Path) -> Any:
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return read_npy(path)
    if suffix in (".mtx", ".mm"):
        from vsmodel.io.sparse_text import read_matrix_market

        return read_matrix_market(path)
    if suffix in IMAGE_SUFFIXES:
        from vsmodel.io.images import read_image

        return read_image(path)
    if suffix in (".pkl", ".pickle", ".joblib", ".pt"):
        raise fault(f"{path} is a pickle, which can run code and is never read", "save it with numpy.save")
    raise fault(f"cannot tell how to read {path} from its extension", f"the formats are {FORMATS}")


def _select(archive: Archive, selection: Selection, path: Path) -> Dataset:
    if archive.manifest is not None:
        archive = result_format.as_archive(result_format.restore(archive, path))
    names = list(archive.readers)
    if not names:
        raise fault(f"{path} holds no arrays of numbers")
    if names == [""]:
        values = archive.readers[""]()
        if selection.names:
            raise fault(f"{path} holds one array and no names", f"leave out {listing(selection.names)}")
        return Dataset(values)
    if not selection.names and len(names) > 1:
        raise fault(
            f"{path} holds several arrays: {listing(names)}",
            f'pick one, as in load("{path.name}", {quoted(names[0])})',
        )
    chosen = [names[position] for position in selection.positions(names, path, "array")]
    arrays = [archive.readers[name]() for name in chosen]
    if len(arrays) == 1 and not (isinstance(selection.pick, list) and arrays[0].ndim == 1):
        return Dataset(arrays[0])
    if any(array.ndim != 1 or array.shape != arrays[0].shape for array in arrays):
        raise fault(
            f"{listing(chosen)} in {path} are not vectors of one length, so they cannot form a table",
            "load each on its own",
        )
    check_array_size((len(arrays[0]), len(arrays)), str(path))
    return Dataset(np.column_stack(arrays), tuple(chosen))
