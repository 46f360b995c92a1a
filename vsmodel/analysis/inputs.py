"""Data from the caller and from files, as constants."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from vsmodel import io
from vsmodel.analysis.graph import Constant
from vsmodel.arrays import is_sparse
from vsmodel.operators.base import Operator
from vsmodel.operators.matrix import External


def constant_from(name: str, value: object) -> Constant:
    dataset = io.as_dataset(name, value)
    values = dataset.values
    if hasattr(values, "__dask_graph__"):
        from vsmodel.operators.distributed import from_dask

        values = from_dask(values, name)
    elif not (isinstance(values, np.ndarray | Operator) or is_sparse(values)):
        values = External(values, name)
    constant = Constant(values)
    constant.columns, constant.gap_note = dataset.columns, dataset.gap_note
    return constant


class Files:
    """Reads each file that a model loads once, and remembers which they were."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.paths: set[Path] = set()
        self.datasets: dict[str, io.Dataset] = {}

    def __call__(self, path: str, pick: str | list[str] | None, without: str | list[str] | None) -> Constant:
        key = repr((path, pick, without))
        if key not in self.datasets:
            file = self.folder / (Path(path).expanduser() if path.startswith("~/") else path)
            self.datasets[key] = io.read_data(file, pick, without)
            self.paths.add(file)
        return constant_from(path, self.datasets[key])
