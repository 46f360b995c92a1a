"""What a table's columns were before they became numbers, so that other rows can be read the same way."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from vsmodel.errors import fault
from vsmodel.io.names import folded, listing


@dataclass(frozen=True)
class Schema:
    # The number of columns in the table, and their names if it has a header.
    count: int
    names: tuple[str, ...] | None = None
    # The sorted levels of each text column, by its position.
    levels: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    # For a LIBSVM file, which ends at its last feature: the number of its first one.
    first_feature: int | None = None

    def name(self, position: int) -> str:
        return self.names[position] if self.names else f"column {position + 1}"

    @property
    def encoded_names(self) -> tuple[str, ...] | None:
        """With each text column replaced by its indicators."""
        if not self.levels:
            return self.names
        names = []
        for position in range(self.count):
            name, levels = self.name(position), self.levels.get(position)
            names += [name] if levels is None else [f"{name}={level}" for level in levels[1:]]
        return tuple(names)

    @property
    def width(self) -> int:
        return self.count + sum(len(levels[1:]) - 1 for levels in self.levels.values())

    def locate(self, names: Sequence[str] | None, count: int, what: str) -> tuple[list[int], bool]:
        """Where its columns are among another table's, and whether their text is still to be encoded."""
        for wanted, is_raw in ((self.names, True), (self.encoded_names, False)):
            if names and wanted and (found := positions_of(wanted, names)) is not None:
                return found, is_raw
        if count == self.count or (count == self.width and not names):
            return list(range(count)), count == self.count
        if names and self.names:
            present = set(map(folded, names))
            if missing := [name for name in self.names if folded(name) not in present]:
                message = f"{what} lacks {listing(missing)}, which the training data has"
                raise fault(message, f"it has {listing(names)}")
        raise fault(
            f"{what} has {count} column{'s' * (count != 1)}, but the training data has {self.count}",
            "give the same columns in the same order, or give each a name of its own in both",
        )


def positions_of(wanted: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Where each wanted name is. None unless each is there just once, exactly or else `folded`."""
    if tuple(wanted) == tuple(names):
        return list(range(len(names)))
    for spell in (str, folded):
        keys, others = list(map(spell, wanted)), list(map(spell, names))
        counts = Counter(others)
        if len(set(keys)) == len(keys) and all(counts[key] == 1 for key in keys):
            places = {key: position for position, key in enumerate(others)}
            return [places[key] for key in keys]
    return None


def different_names(first: str, names: Sequence[str], second: str, others: Sequence[str]) -> str:
    """The warning for entries that cannot be paired by name."""
    ours, theirs = next(pair for pair in zip(names, others, strict=True) if pair[0] != pair[1])
    both = f"two parts of {first}" if first == second else f"{first} and {second}"
    return (
        f"{both} have different names, such as {listing([ours])} and {listing([theirs])}, "
        "so they are paired by position"
    )
