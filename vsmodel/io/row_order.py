"""Row labels: when they are names to pair by, and when they show that rows were shuffled."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np

from vsmodel.arrays import Array
from vsmodel.errors import fault
from vsmodel.io.dataset import Axis, Dataset


def with_index(dataset: Dataset, index: Array | None, what: str) -> Dataset:
    """Distinct labels that are text also name the entries along the first axis."""
    if index is None:
        return dataset
    is_text = index.dtype.kind in "OUT" and all(isinstance(label, str) for label in index)
    dataset = replace(dataset, index=index)
    return _named(dataset, what) if is_text and len(set(index)) == len(index) else dataset


def _named(dataset: Dataset, what: str) -> Dataset:
    assert dataset.index is not None
    others = dataset.axes[1:] or (None,) * (dataset.values.ndim - 1)
    return replace(dataset, axes=(Axis(tuple(map(str, dataset.index.tolist())), what), *others))


def name_by_columns(dataset: Dataset, others: Mapping[str, Dataset], what: str) -> Dataset:
    """Labels such as years are names too, if they are those of a table's columns."""
    index = dataset.index
    if index is None or (dataset.axes and dataset.axes[0]) or not _are_columns(index, others):
        return dataset
    return dataset if np.array_equal(index, np.arange(len(index))) else _named(dataset, what)


def _are_columns(index: Array, datasets: Mapping[str, Dataset]) -> bool:
    return any(
        columns and len(columns) == len(index) and set(columns) == set(map(str, index.tolist()))
        for columns in (dataset.columns for dataset in datasets.values())
    )


def check_row_order(datasets: Mapping[str, Dataset]) -> None:
    """Rows are paired by position, which is a mistake if their labels say that they are shuffled."""
    indexes = [(name, dataset.index) for name, dataset in datasets.items() if dataset.index is not None]
    for (first, rows), (second, others) in combinations(indexes, 2):
        if len(rows) != len(others) or (rows.dtype == others.dtype != object and (rows == others).all()):
            continue
        ours, theirs = rows.tolist(), others.tolist()
        if ours == theirs or Counter(ours) != Counter(theirs):
            continue
        if not _pair_by_name(datasets[first], datasets[second], datasets):
            raise fault(
                f"`{first}` and `{second}` have the same index labels in a different order, "
                "but rows are paired by position",
                f"align them with `{second}.loc[{first}.index]`, or pass `{second}.to_numpy()` to keep the "
                "order as it is; in files, sort the rows alike or delete the index column",
            )


def _pair_by_name(first: Dataset, second: Dataset, datasets: Mapping[str, Dataset]) -> bool:
    """A table's columns give an order to follow. So do vectors, unless other data could follow either."""
    assert first.index is not None
    count = len(first.index)
    if not all(dataset.axes and dataset.axes[0] for dataset in (first, second)):
        return False
    if _are_columns(first.index, datasets):
        return True
    beside = [dataset for dataset in datasets.values() if count in dataset.values.shape]
    return all(dataset.values.ndim == 1 and dataset.axes and dataset.axes[0] for dataset in beside)
