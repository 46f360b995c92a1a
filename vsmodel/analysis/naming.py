"""Which names each dimension and each unknown of a model has."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from vsmodel.analysis import pairing
from vsmodel.analysis.graph import Constant, Node
from vsmodel.analysis.pairing import OpenAxis
from vsmodel.io.dataset import Axis

# For a dimension or an unknown's axis: its length, and names that came to light after it was declared.
Settled = dict[str | tuple[str, int], tuple[int, Axis]]


class Naming:
    """A check that settles new names must be made again, since what came before was not paired by them."""

    def __init__(self, settled: Settled, has_names: bool) -> None:
        self.settled, self.has_names = settled, has_names
        self.dimensions: dict[str, Axis] = {}
        self._has_settled = False
        self._open: list[tuple[Node, int, OpenAxis]] = []
        # The unknown and its axis, the statement, the names that it met there, and whether in a product.
        self._meetings: list[tuple[Node, int, str, Axis, bool]] = []

    def _recall(self, key: str | tuple[str, int], length: int) -> Axis | None:
        known, axis = self.settled.get(key, (0, None))
        return axis if known == length else None

    def fit(self, data: Constant, position: int, dimension: str | None, length: int) -> Constant:
        """The data in the order of the dimension that its brackets name."""
        own = pairing.axis_of(data, position)
        if own is None:
            return data
        target = dimension and (self.dimensions.get(dimension) or self._recall(dimension, length))
        fitted: Constant = pairing.conformed(data, position, target or None, length)
        if dimension and target:
            self.dimensions[dimension] = target
            # A table's columns are not moved to follow a vector, whichever is declared first.
            was_moved = fitted is not data and fitted.shape == data.shape
            if was_moved and own.is_columns and not target.is_columns and not self._recall(dimension, length):
                self.settled[dimension], self._has_settled = (length, _whole(own)), True
        elif dimension and (own := pairing.axis_of(fitted, position)):
            self.dimensions[dimension] = _whole(own)
        return fitted

    def declare(self, variable: Node, given: Sequence[Axis | None]) -> None:
        if not self.has_names:
            return
        axes = []
        for position, (axis, length) in enumerate(zip(given, variable.shape, strict=True)):
            axis = axis or self._recall((variable.name, position), length)
            if axis is None:
                self._open.append((variable, position, axis := OpenAxis(None, is_unknowns=True)))
            axes.append(axis if axis.is_unknowns else replace(axis, is_unknowns=True))
        variable.axes = tuple(axes)

    def close_statement(self, name: str) -> None:
        for variable, position, axis in self._open:
            self._meetings += [(variable, position, name, *meeting) for meeting in axis.met]
            axis.met.clear()

    def settle(self, fitted: Collection[str]) -> bool:
        """Whether there are new names. Best are those of a product in the statements that are `fitted`."""
        ranked = sorted(self._meetings, key=lambda met: (met[2] not in fitted, not met[4]))
        for variable, position, _, axis, _ in reversed(ranked):
            self.settled[variable.name, position] = variable.shape[position], _whole(axis)
        return self._has_settled or bool(ranked)


def _whole(axis: Axis) -> Axis:
    return replace(axis, is_part=False, is_moved=False) if axis.is_part else axis
