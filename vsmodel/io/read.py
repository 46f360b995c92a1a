"""Choosing a reader by a file's extension, and an array within the file by name."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from vsmodel.arrays import dense, is_sparse, show_shape
from vsmodel.display import printable
from vsmodel.errors import ModelError, fault
from vsmodel.io import result_format
from vsmodel.io.archives import Archive, open_json, open_npz, read_npy
from vsmodel.io.dataset import Axis, Dataset, check_not_empty, dataset_from, with_masks
from vsmodel.io.encoding import tabulate
from vsmodel.io.files import HDF5_SUFFIXES, IMAGE_SUFFIXES, check_readable, format_of
from vsmodel.io.names import listing, quoted
from vsmodel.io.schema import Schema, positions_of
from vsmodel.io.selection import Selection
from vsmodel.io.text import read_lines, without_first
from vsmodel.limits import check_array_size
from vsmodel.result import Result

TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".data", "")
LIBSVM_SUFFIXES = (".libsvm", ".svm", ".svmlight")
FORMATS = (
    ".csv, .tsv, .txt, .xlsx, .npy, .npz, .mat, .h5, .json, .cfl, .mtx, .libsvm, .png, .jpg, .tif and .bmp"
)


def read_data(
    path: Path, pick: str | list[str] | None = None, without: str | list[str] | None = None
) -> Dataset:
    return read_selected(path, Selection(pick, without))


def read_selected(path: Path, selection: Selection) -> Dataset:
    if selection.pick is not None and selection.without is not None:
        raise fault(f"give either the names to take from {path} or those to leave out, not both")
    if selection.pick == [] or selection.columns == []:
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


def read_start(path: Path) -> Result | dict[str, np.ndarray] | np.ndarray | Dataset:
    """A saved result, named arrays, or one array, which keeps the names of its entries if it has any."""
    check_readable(path)
    archive = _open_archive(path)
    if archive is not None and archive.manifest is not None:
        return result_format.restore(archive, path)
    if archive is not None and archive.readers and "" not in archive.readers:
        named = {name: _dense(dataset_from(read()).values, path) for name, read in archive.readers.items()}
        return named["arr_0"] if list(named) == ["arr_0"] else named
    try:
        dataset = read_data(path)
    except ModelError:
        _refuse_result_table(path)
        raise
    if dataset.gap_note:
        raise fault(f"a starting point cannot have gaps, but {dataset.gap_note}")
    return dataset if dataset.axes else _dense(dataset.values, path)


def _refuse_result_table(path: Path) -> None:
    header = read_lines(path)[0] if format_of(path) in TABLE_SUFFIXES else ""
    if header.replace("\t", ",") == "name,index,label,value":
        raise fault(
            f"{path} is a result saved as a CSV or TSV table, which cannot be a start",
            f"save the result as .npz, with `--out {path.stem}.npz`, and start from that",
        ) from None


def _dense(values: Any, path: Path) -> np.ndarray:
    check_array_size(values.shape, str(path))
    return values.toarray() if is_sparse(values) else values


def _open_archive(path: Path) -> Archive | None:
    suffix = format_of(path)
    if suffix == ".mat":
        from vsmodel.io.matlab import open_mat

        return open_mat(path)
    if suffix in HDF5_SUFFIXES:
        from vsmodel.io.hdf5 import open_hdf5

        return open_hdf5(path)
    return open_npz(path) if suffix == ".npz" else open_json(path) if suffix == ".json" else None


def _read(path: Path, selection: Selection) -> Dataset:
    suffix = format_of(path)
    if suffix in TABLE_SUFFIXES + LIBSVM_SUFFIXES:
        from vsmodel.io.delimited import read_delimited
        from vsmodel.io.sparse_text import looks_like_libsvm, open_libsvm

        lines = read_lines(path, selection.expected_names)
        if selection.skip and not any(lines[selection.skip :]):
            raise fault(f"{path} has nothing after the {selection.skip} lines that are skipped")
        lines = without_first(lines, selection.skip)
        if suffix in LIBSVM_SUFFIXES or (suffix not in (".csv", ".tsv") and looks_like_libsvm(lines)):
            return _select(open_libsvm(lines, path), selection, path)
        return read_delimited(lines, path, selection)
    if suffix in (".xlsx", ".xlsm"):
        from vsmodel.io.workbook import read_workbook

        return read_workbook(path, selection)
    if selection.skip:
        raise fault(
            f"`skip` passes over lines of a table, and {path} is not one", "take rows by index: A[2:]"
        )
    if suffix in HDF5_SUFFIXES and isinstance(selection.pick, str):
        selection = replace(selection, pick=selection.pick.lstrip("/"))
    return _select(_open_archive(path) or Archive({"": lambda: _read_single(path)}), selection, path)


def _read_single(path: Path) -> Any:
    suffix = format_of(path)
    if suffix == ".npy":
        return read_npy(path)
    if suffix in (".mtx", ".mm"):
        from vsmodel.io.sparse_text import read_matrix_market

        return read_matrix_market(path)
    if suffix == ".cfl":
        from vsmodel.io.bart import read_cfl

        return read_cfl(path)
    if suffix == ".hdr":
        raise fault(f"{path} is only a header", f"for BART's data, name {path.with_suffix('.cfl').name}")
    if suffix in IMAGE_SUFFIXES:
        from vsmodel.io.images import read_image

        return read_image(path)
    if suffix in (".pkl", ".pickle", ".joblib", ".pt"):
        raise fault(f"{path} is a pickle, which can run code and is never read", "save it with numpy.save")
    raise fault(
        f"cannot tell how to read {path} from its extension",
        f"the formats are {FORMATS}, also inside .gz, .bz2 or .xz",
    )


def _select(archive: Archive, selection: Selection, path: Path) -> Dataset:
    dataset = _named_arrays(archive, selection, path)
    if selection.columns is None:
        return dataset
    if dataset.values.ndim != 2:
        raise fault(f"`columns` needs a matrix, but {path} gives {show_shape(dataset.values.shape)}")
    chosen, names = selection.numbered(dataset.values.shape[1], path), dataset.columns
    schema = Schema(len(chosen), names and tuple(names[j] for j in chosen))
    table = replace(tabulate(dataset.values[:, chosen], schema, str(path)), is_mask=dataset.is_mask)
    return table if selection.asks_for_matrix else replace(table, values=dense(table.values)).as_vector()


def _named_arrays(archive: Archive, selection: Selection, path: Path) -> Dataset:
    labels = {}
    if archive.manifest is not None:
        result = result_format.restore(archive, path)
        archive, labels = result_format.as_archive(result), result.labels
    names = list(archive.readers)
    if not names:
        raise fault(f"{path} holds no arrays of numbers")
    if names == [""]:
        values = archive.readers[""]()
        if selection.names:
            raise fault(f"{path} holds one array and no names", f"leave out {listing(selection.names)}")
        return dataset_from(values)
    if selection.like and not selection.names:
        selection = _for_new_rows(archive, selection)
    if not selection.names and len(names) > 1:
        raise fault(
            f"{path} holds several arrays: {listing(names)}",
            f"pick one, as in --data {selection.data_flag}={path}:{printable(names[0])}"
            if selection.data_flag
            else f'pick one, as in load("{path.name}", {quoted(names[0])})',
        )
    chosen = [names[position] for position in selection.positions(names, path, "array")]
    arrays = [dataset_from(archive.readers[name]()) for name in chosen]
    first = arrays[0].values
    if len(arrays) == 1 and not (isinstance(selection.pick, list) and first.ndim == 1):
        if archive.first_feature is not None and first.ndim == 2:
            schema = Schema(first.shape[1], first_feature=archive.first_feature)
            return replace(arrays[0], axes=(None, Axis(None, str(path), schema, is_columns=True)))
        if chosen[0] in labels and first.shape[:1] == (len(labels[chosen[0]]),):
            return replace(arrays[0], axes=(Axis(labels[chosen[0]], str(path)), *[None] * (first.ndim - 1)))
        return arrays[0]
    if any(array.values.ndim != 1 or array.values.shape != first.shape for array in arrays):
        raise fault(
            f"{listing(chosen)} in {path} are not vectors of one length, so they cannot form a table",
            "load each on its own",
        )
    check_array_size((len(first), len(arrays)), str(path))
    schema = Schema(len(chosen), tuple(chosen))
    table = tabulate(np.column_stack([array.values for array in arrays]), schema, str(path))
    return with_masks(table, [j for j, array in enumerate(arrays) if array.is_mask], schema)


def _for_new_rows(archive: Archive, selection: Selection) -> Selection:
    """A LIBSVM file's features, or the arrays that have the names of the training columns."""
    if archive.first_feature is not None:
        return replace(selection, pick="X")
    wanted = selection.expected_names
    return replace(selection, pick=wanted) if positions_of(wanted, list(archive.readers)) else selection
