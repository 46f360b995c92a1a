"""Which rows each fold trains on, and which it is scored on."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from vsmodel import io
from vsmodel.analysis import folding
from vsmodel.analysis.graph import Constant
from vsmodel.arrays import Array
from vsmodel.errors import fault, suggest
from vsmodel.selection.recipe import whole_number

FORMS = "a number, one label per row, a scikit-learn splitter, or pairs of training and held-out rows"


class Split(NamedTuple):
    """Positions, in ascending order."""

    training: Array
    held_out: Array


class Dealer:
    def __init__(
        self, data: Mapping[str, Constant], sources: Mapping[str, int], given: Mapping[str, io.Dataset]
    ) -> None:
        """`data` is all that runs along the rows, each along its axis in `sources`."""
        self.data, self.sources, self.given = data, sources, given
        self.count = next(data[name].shape[axis] for name, axis in sources.items())

    def __call__(self, folds: Any, stratify: Any, seed: int) -> list[Split]:
        classes = None if stratify is None else self._classes(stratify)
        if isinstance(folds, numbers.Number | str):
            number = whole_number("folds", folds, 2, max(self.count, 2))
            turns = np.random.default_rng(seed).permutation(self.count)
            if classes is not None:
                # Dealt class by class, no two folds differ by more than one row of any class.
                turns = np.argsort(np.lexsort((turns, classes)))
            return _by_label(turns % number)
        if hasattr(folds, "split"):
            return self._checked(self._ask(folds, classes))
        if classes is not None:
            raise fault("`stratify` needs a number of folds or a splitter; these folds are settled already")
        if isinstance(folds, Iterator) or (isinstance(folds, list | tuple) and any(map(_is_pair, folds[:1]))):
            return self._checked(list(folds))
        membership = self._labels("folds", folds)
        if not membership.any():
            raise fault(
                f"`folds` must be a number, or {self.count} labels, one per row, that are not all the same"
            )
        return _by_label(membership)

    def _labels(self, name: str, value: Any) -> Array:
        """Each row's label, as its position among them all."""
        dataset = io.as_labels(name, value)
        if dataset is None or dataset.values.shape != (self.count,):
            forms = (
                f"a number, or {self.count} labels"
                if name == "folds"
                else f"the name of a `data`, or {self.count} labels"
            )
            raise fault(
                f"`{name}` must be {forms}, one per row", f"it takes {FORMS}" if name == "folds" else None
            )
        io.check_row_order({**self.given, name: dataset})
        if (gaps := np.isnan(dataset.values)).any():
            raise fault(f"`{name}` has no label at index [{gaps.argmax()}]", "every row needs one")
        return dataset.values.astype(np.int64)

    def _classes(self, stratify: Any) -> Array:
        if not isinstance(stratify, str):
            return self._labels("stratify", stratify)
        if stratify not in self.sources:
            hint = suggest(stratify, self.sources) or f"there are: {', '.join(self.sources)}"
            raise fault(f"cannot stratify by `{stratify}`: no `data` of that name runs along the rows", hint)
        rows = np.nan_to_num(self._by_row(stratify), nan=np.inf).reshape(self.count, -1)
        return np.unique(rows, axis=0, return_inverse=True)[1].ravel()

    def _by_row(self, name: str) -> Array:
        return np.moveaxis(folding.values(self.data[name]), self.sources[name], 0)

    def _ask(self, splitter: Any, classes: Array | None) -> list[Any]:
        """A splitter sees the data named `y` and `groups`, and of the features only their number."""
        target = self._by_row("y") if classes is None and "y" in self.sources else classes
        takes_groups = "groups" in self.sources and "Group" in type(splitter).__name__
        groups = {"groups": self._by_row("groups")} if takes_groups else {}
        try:
            return list(splitter.split(np.zeros((self.count, 1)), target, **groups))
        except Exception as error:
            raise fault(
                f"the splitter {type(splitter).__name__} could not divide the rows: {error}",
                "it gets its classes from stratify= or `data y`, and its groups from `data groups`; "
                "or pass folds=splitter.split(X, y, groups)",
            ) from None

    def _checked(self, pairs: list[Any]) -> list[Split]:
        if not pairs or not all(map(_is_pair, pairs)):
            raise fault(f"`folds` must be {FORMS}", "a generator of pairs can be used only once")
        splits = []
        for number, pair in enumerate(pairs, 1):
            if not all(map(len, pair)):
                raise fault(f"fold {number} has no rows to train on, or none to be scored on")
            try:
                split = Split(*(np.sort(np.arange(self.count)[np.asarray(part)], axis=None) for part in pair))
            except IndexError as error:
                raise fault(f"fold {number} does not fit the {self.count} rows: {error}") from None
            if (shared := np.intersect1d(*split)).size:
                raise fault(f"fold {number} both trains on row {shared[0]} and holds it out")
            splits.append(split)
        return splits


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and all(np.ndim(part) == 1 for part in item)


def _by_label(membership: Array) -> list[Split]:
    folds = range(membership.max() + 1)
    return [Split(np.flatnonzero(membership != fold), np.flatnonzero(membership == fold)) for fold in folds]


def membership_of(splits: list[Split], count: int) -> Array:
    """The first fold that holds each row out, or -1."""
    membership = np.full(count, -1)
    for number, split in reversed(list(enumerate(splits))):
        membership[split.held_out] = number
    return membership
