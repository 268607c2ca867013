"""The user's names for things, and their positions in arrays."""

import unicodedata
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from risk_agents._checks import warn
from risk_agents._types import Bools, Ints, Label
from risk_agents.labels.values import canonical, is_missing, plain, sort_key


class Labels(tuple[Label, ...]):
    """A tuple of distinct labels with constant-time `index` and `in`. It equals a list of the same labels.

    A look-up also finds an equivalent label, as 0.1 + 0.2 finds 0.3.
    """

    @classmethod
    def sorted(cls, labels: Iterable[Label]) -> "Labels":
        """The distinct labels in order. Their types may be mixed."""
        distinct = set(labels)
        kinds = set(map(type, distinct))
        if kinds == {tuple}:
            kinds = set(map(type, chain.from_iterable(distinct)))
        return cls(sorted(distinct, key=None if kinds == {int} else sort_key))

    @classmethod
    def merged(cls, labels: Iterable[Label]) -> "Labels":
        """The distinct labels in order, where equivalent ones count as one."""
        numbering = Numbering()
        for label in labels:
            numbering.number(label)
        return cls.sorted(numbering.labels)

    @cached_property
    def _positions(self) -> dict[Label, int]:
        return {label: position for position, label in enumerate(self)}

    @cached_property
    def _by_meaning(self) -> dict[Label, int]:
        if set(map(type, self)) <= {int, str}:
            return self._positions
        return {canonical(label): position for position, label in enumerate(self)}

    def _find_plain(self, label: Label) -> int:
        position = self._positions.get(label)
        return self._by_meaning.get(canonical(label), -1) if position is None else position

    def find(self, label: Label) -> int:
        """The label's position, or -1."""
        return self._find_plain(plain(label))

    def find_all(self, labels: Iterable[Label]) -> Ints:
        """The positions of labels that are already plain, with -1 for the unknown."""
        return np.array(list(map(self._find_plain, labels)), np.int32)

    def index(self, label: Label, *bounds: object) -> int:
        if (position := self.find(label)) < 0:
            raise ValueError(f"{label!r} is not among {summarise(self)}.")
        return position

    def take(self, positions: Ints) -> "Labels":
        return Labels(self[position] for position in positions.tolist())

    def to_array(self) -> NDArray[np.int64 | np.object_]:
        """The labels as a one-dimensional array: of integers if all are integers, and otherwise of objects."""
        if all(type(label) is int and abs(label) < 2**63 for label in self):
            return np.array(self, np.int64)
        return np.fromiter(self, object, len(self))

    def __contains__(self, label: object) -> bool:
        return self.find(label) >= 0

    def __eq__(self, other: object) -> bool:
        if isinstance(other, list | tuple | range):
            return tuple.__eq__(self, tuple(other))
        return NotImplemented

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return tuple.__hash__(self)


class Numbering:
    """Numbers labels as they first appear. Equivalent labels share a number, and the shortest of them is kept."""

    def __init__(self) -> None:
        self.labels: list[Label] = []
        self._numbers: dict[Label, int] = {}

    def __len__(self) -> int:
        return len(self.labels)

    def number(self, label: Label) -> int:
        number = self._numbers.setdefault(canonical(label), len(self.labels))
        if number == len(self.labels):
            self.labels.append(label)
        elif label != self.labels[number]:
            self.labels[number] = min(self.labels[number], label, key=lambda each: (len(str(each)), str(each)))
        return number

    def numbers(self, codes: Ints, labels: list[Label], used: Bools | None = None) -> Ints:
        """Each row's number, for a factorised column. It is -1 where the label is missing or not `used`."""
        numbers = [
            -1 if is_missing(label) or (used is not None and not used[code]) else self.number(label)
            for code, label in enumerate(labels)
        ]
        return np.array(numbers, np.int32)[codes]


def factorise(column: Any) -> tuple[Ints, list[Label]]:
    """Codes and distinct plain labels with `column[i] == labels[codes[i]]`. A row of a 2-D array is a tuple."""
    if isinstance(column, np.ndarray) and np.ma.is_masked(column):
        column = list(column)
    elif getattr(getattr(column, "dtype", None), "time_zone", None):  # Polars would drop the zone
        column = column.to_list()
    elif hasattr(column, "to_numpy"):
        native = column.to_numpy()
        # pandas and Polars turn integers with gaps into floats, which would round large ids.
        column = column.to_list() if native.dtype.kind == "f" and np.isnan(native).any() else native
    if not isinstance(column, np.ndarray) or column.dtype == object:
        seen: dict[Label, int] = {}
        codes = np.array([seen.setdefault(plain(label), len(seen)) for label in column], np.int32)
        return codes, list(seen)
    column = np.asarray(column)
    if column.ndim > 1:
        return combine([factorise(part) for part in column.reshape(len(column), -1).T])
    if column.dtype.kind == "i" and column.size and int(column.max()) - int(column.min()) < column.size:
        least = int(column.min())  # for integers in a narrow range, a look-up table is faster than a sort
        offsets = column.astype(np.int64) - least
        present = np.bincount(offsets) > 0
        return (np.cumsum(present, dtype=np.int32) - 1)[offsets], (np.flatnonzero(present) + least).tolist()
    distinct, inverse = np.unique(column, return_inverse=True)
    return inverse.astype(np.int32), list(plain(distinct))


def combine(parts: Sequence[tuple[Ints, list[Label]]]) -> tuple[Ints, list[Label]]:
    """Join several factorised columns into one column of tuples. A single column stays as it is."""
    codes, labels = parts[0]
    if len(parts) > 1:
        labels = [(label,) for label in labels]
    for more_codes, more in parts[1:]:
        codes, keys = factorise(codes.astype(np.int64) * len(more) + more_codes)
        labels = [(*labels[key // len(more)], more[key % len(more)]) for key in keys]
    return codes, labels


def summarise(labels: Sequence[Label], most: int = 8) -> str:
    """Labels for a person to read, such as `0-11, 14 and 3 more`."""
    runs: list[list[Label]] = []
    shown = 0
    for label in labels:
        if runs and type(label) is type(runs[-1][1]) is int and label == runs[-1][1] + 1:
            runs[-1][1] = label
        elif len(runs) < most:
            runs.append([label, label])
        else:
            break
        shown += 1
    text = ", ".join(_range_in_words(first, last) for first, last in runs)
    return f"{text} and {len(labels) - shown:,} more" if shown < len(labels) else text


def _range_in_words(first: Label, last: Label) -> str:
    if first == last:
        return str(first)
    return f"{first}-{last}" if first >= 0 else f"{first} to {last}"


def named(noun: str, labels: Sequence[Label], most: int = 8) -> str:
    """The labels after their noun, such as `state 3` or `states 0-11, 14`."""
    return f"{noun}{'' if len(labels) == 1 else 's'} {summarise(labels, most)}"


def spelled_alike(labels: Iterable[Label]) -> tuple[Label, Label] | None:
    """The first two labels that differ only in letter case or the like, if there are any."""
    seen: dict[str, Label] = {}
    for label in labels:
        key = unicodedata.normalize("NFKC", str(label)).strip(" .").casefold()
        if seen.setdefault(key, label) != label:
            return seen[key], label
    return None


def warn_of_similar_spellings(source: str, role: str, labels: Iterable[Label]) -> None:
    if pair := spelled_alike(labels):
        warn(f"{source}: {pair[0]!r} and {pair[1]!r} count as different {role}. If they are one, spell them alike.")
