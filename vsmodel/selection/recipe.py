"""What a job needs to build its own instance."""

from __future__ import annotations

import copy
import math
import numbers
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from threading import Event
from typing import Any

import numpy as np

from vsmodel.analysis.graph import Constant
from vsmodel.analysis.inputs import dataset_of
from vsmodel.arrays import is_sparse
from vsmodel.compiler import Compiler
from vsmodel.errors import ModelError, fault
from vsmodel.instance import Instance
from vsmodel.io import Dataset
from vsmodel.operators.distributed import RowBlocks
from vsmodel.prediction.finding import Wanted


@dataclass
class Recipe:
    """An instance's text, files, data and settings, all read and converted already.

    Every job builds a new instance from it, so no job's rounding depends on which ran before it, or where.
    """

    compiler: Compiler
    data: dict[str, Dataset]
    params: dict[str, Dataset]
    method: str | None
    options: dict[str, Any]
    # By the wall clock, which other processes share.
    deadline: float
    wanted: Wanted
    # Reaches only the jobs in this process.
    halt: Event = field(default_factory=Event)
    # The instance that it was made of, in this process, if its data is laid out as a job's would be.
    origin: Instance | None = None

    def __post_init__(self) -> None:
        self.compiler = copy.copy(self.compiler)
        files = self.compiler.files = copy.copy(self.compiler.files)
        self.data, self.params, files.datasets = (
            {name: _laid_out(dataset) for name, dataset in group.items()}
            for group in (self.data, self.params, files.datasets)
        )

    @classmethod
    def of(cls, instance: Instance) -> Recipe:
        model = instance.compiled.model
        recipe = cls(
            instance.compiler,
            {name: sendable(model.data[name]) for name in instance.data},
            {name: sendable(model.params[name]) for name in instance.params},
            instance.method,
            instance.options,
            time.time() + instance.compiled.options.get("time_limit", math.inf),
            instance.wanted,
        )
        constants, datasets = model.data | model.params, recipe.data | recipe.params
        files = zip(
            instance.compiler.files.datasets.values(), recipe.compiler.files.datasets.values(), strict=True
        )
        if all(d.values is constants[name].value for name, d in datasets.items()) and all(
            a is b for a, b in files
        ):
            recipe.origin = instance
        return recipe

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "halt": None, "origin": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, halt=Event())
        self.__post_init__()

    @property
    def holds_dask_matrix(self) -> bool:
        return any(isinstance(dataset.values, RowBlocks) for dataset in self.data.values())

    def instance(
        self, data: Mapping[str, Any] | None = None, params: Mapping[str, Any] | None = None
    ) -> Instance:
        if self.origin and not (data or params):
            return self.origin.twin()
        data, params = {**self.data, **(data or {})}, {**self.params, **(params or {})}
        return Instance(copy.copy(self.compiler), data, params, self.method, self.options, self.wanted)

    def time_left(self) -> dict[str, float]:
        """As options for the next solve."""
        return {} if self.deadline == math.inf else {"time_limit": max(self.deadline - time.time(), 0.0)}

    @property
    def is_over(self) -> bool:
        return self.halt.is_set() or time.time() >= self.deadline


Job = Callable[[Recipe], Any]


def unsendable(error: Exception) -> ModelError:
    return fault(
        f"the data cannot be sent to other processes: {error}",
        "use a ThreadPoolExecutor, or build operators from functions at the top level of a module",
    )


def sendable(constant: Constant) -> Dataset:
    return _laid_out(dataset_of(constant))


def _laid_out(dataset: Dataset) -> Dataset:
    """Sending makes an array contiguous and may misalign it, and NumPy's rounding depends on both."""
    values = dataset.values
    if isinstance(values, np.ndarray) and not (values.flags.forc and values.flags.aligned):
        return replace(dataset, values=values.copy(order="K"))
    if is_sparse(values) and not all(a.flags.aligned for a in (values.data, values.indices, values.indptr)):
        return replace(dataset, values=values.copy())
    return dataset


def whole_number(name: str, value: Any, least: int, most: int = 100_000) -> int:
    if isinstance(value, bool) or not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
        raise fault(f"`{name}` must be a whole number from {least} to {most:,}; it is {value!r}")
    return int(value)
