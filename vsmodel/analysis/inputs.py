"""Data from the caller and from files, as constants."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from vsmodel import io
from vsmodel.analysis import notes
from vsmodel.analysis.graph import Constant
from vsmodel.arrays import is_sparse
from vsmodel.operators.base import Operator
from vsmodel.operators.complex_data import external


def constant_from(name: str, value: object) -> Constant:
    return constant_of(name, io.as_dataset(name, value))


def constant_of(name: str, dataset: io.Dataset) -> Constant:
    values = dataset.values
    if hasattr(values, "__dask_graph__"):
        from vsmodel.operators.distributed import from_dask

        values = from_dask(values, name)
    elif not (isinstance(values, np.ndarray | Operator) or is_sparse(values)):
        values = external(values, name)
    constant = Constant(values)
    constant.dataset, constant.gap_note = dataset, dataset.gap_note
    constant.is_mask, constant.mask_columns = dataset.is_mask, dataset.mask_columns
    if dataset.axes:
        axes = tuple(axis if axis and axis.is_informative else None for axis in dataset.axes)
        constant.axes = axes if any(axes) else ()
    notes.warn(*dataset.notes)
    return constant


def dataset_of(constant: Constant) -> io.Dataset:
    """The way back, for a constant that another model is to take."""
    origin = constant.dataset or io.Dataset(None)
    return replace(
        origin,
        values=constant.value,
        axes=constant.axes,
        gap_note=constant.gap_note,
        is_mask=constant.is_mask,
        mask_columns=constant.mask_columns,
        index=None,
    )


class Files:
    """Reads each file that a model loads once, and remembers which they were."""

    def __init__(self, folder: Path, encode: bool = False) -> None:
        self.folder = folder
        # What `load` does with text unless it says otherwise.
        self.encode = encode
        self.paths: set[Path] = set()
        self.datasets: dict[str, io.Dataset] = {}

    def __call__(self, path: str, selection: io.Selection, encode: bool | list[str] | None) -> Constant:
        selection = replace(selection, encode=self.encode if encode is None else encode)
        key = repr((path, selection))
        if key not in self.datasets:
            file = self.folder / (Path(path).expanduser() if path.startswith("~/") else path)
            self.datasets[key] = io.read_selected(file, selection)
            self.paths.add(file)
        return constant_of(path, self.datasets[key])
