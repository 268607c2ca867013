"""A batch of rows whose columns are read as numbers, labels or flags, with errors that say where."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from risk_agents._checks import one_of
from risk_agents._types import Bools, ColumnNames, Floats, Ints, Label
from risk_agents.tables.labels import combine, factorise, is_missing, summarise
from risk_agents.tables.spelling import MISSING_MARKS, Spelling

_FLAGS: dict[Label, bool] = {
    **dict.fromkeys([1, "1", "true", "t", "yes", "y", "wahr", "vrai"], True),
    **dict.fromkeys([0, "0", "false", "f", "no", "n", "falsch", "faux"], False),
}


def header_key(name: object) -> str:
    """`Next State`, `next_state` and `nextState` are one name."""
    return re.sub(r"[\W_]+", "", str(name)).casefold()


class Roles:
    """Which column plays which role: the one that the user names, or else one with a usual name."""

    def __init__(self, usual: Mapping[str, Sequence[str]], chosen: ColumnNames | None = None) -> None:
        self.usual = usual
        self.chosen = {
            one_of("column role", role, usual): list(names) if isinstance(names, list | tuple) else [str(names)]
            for role, names in (chosen or {}).items()
        }
        self.taken = {header_key(name) for names in self.chosen.values() for name in names}
        self.keys = self.taken | {header_key(name) for names in usual.values() for name in names}


@dataclass
class Table:
    source: str
    header: list[str]
    columns: dict[int, Any]  # by place in the header; only those that some role may want
    rows: Ints  # each row's number, as the user counts
    roles: Roles
    spelling: Spelling | None = None  # None where the format has types, so that text stays text

    @classmethod
    def from_frame(cls, frame: Any, roles: Roles, source: str) -> "Table":
        """From pandas, Polars or a dict of columns."""
        if isinstance(frame, pl.LazyFrame):
            frame = frame.collect()
        if isinstance(frame, pl.DataFrame):
            frame = frame.to_dict()
        if not hasattr(frame, "items"):
            raise TypeError(f"Expected a pandas or Polars frame or a dict of columns, got {type(frame).__name__}.")
        header = [str(name) for name, _ in frame.items()]
        columns = {i: column for i, (name, column) in enumerate(frame.items()) if header_key(name) in roles.keys}
        lengths = {header[i]: len(column) for i, column in columns.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns must have the same length, got {lengths}.")
        return cls(source, header, columns, np.arange(max(lengths.values(), default=0)), roles)

    def __len__(self) -> int:
        return len(self.rows)

    def has(self, role: str) -> bool:
        return bool(self._places(role))

    def one_role(self, *roles: str) -> str:
        """The one of several alternatives, such as cost and reward, that the table has."""
        present = [role for role in roles if role in self.roles.chosen] or list(filter(self.has, roles))
        if not present:
            raise self._no_column(" or ".join(roles), roles[0])
        if len(present) > 1:
            raise ValueError(f"{self.source} has both {' and '.join(present)}; {_how_to_name(present[0])}")
        return present[0]

    def error(self, index: int, role: str, problem: str) -> ValueError:
        column = ", ".join(repr(self.header[place]) for place in self._places(role))
        return ValueError(f"{self.source}, row {self.rows[index]}, column {column}: {problem}.")

    def numbers(self, role: str) -> Floats:
        """The role's column as finite numbers."""
        place, *others = self._places(self.one_role(role))
        if others:
            raise ValueError(f"{role} must be a single column.")
        values = self._plain_numbers(self.columns[place])
        if values is None:
            codes, cells = _distinct(self.columns[place])
            texts = ["" if cell is None else str(cell) for cell in cells]
            spelling = self.spelling or Spelling()
            values = np.array(self._parse(role, place, codes, texts, spelling, spelling.number), float)[codes]
        if not np.isfinite(values).all():
            at = int(np.isfinite(values).argmin())
            raise self.error(at, role, f"expected a finite number, got {values[at]}")
        return values

    def costs(self) -> Floats:
        """The cost column, or the negated reward column."""
        return self.numbers("cost") if self.one_role("cost", "reward") == "cost" else 0.0 - self.numbers("reward")

    def labels(self, role: str, optional: Bools | None = None) -> tuple[Ints, list[Label]]:
        """Codes and labels. Several columns make tuples. Only `optional` rows may be empty."""
        parts = [self._column_labels(role, place) for place in self._places(self.one_role(role))]
        codes, labels = combine(parts)
        empty = np.array([is_missing(label) for label in labels], bool)
        if empty.any() and (bad := empty[codes] & (True if optional is None else ~optional)).any():
            raise self.error(int(bad.argmax()), role, "the value is missing (empty, NaN or the like)")
        return codes, labels

    def flags(self, role: str) -> Bools:
        """The role's column as booleans; all False if there is none."""
        if not self.has(role):
            return np.zeros(len(self), bool)
        codes, labels = self.labels(role)
        flags = [_FLAGS.get(label.lower() if isinstance(label, str) else label) for label in labels]
        if None in flags:
            code = flags.index(None)
            raise self.error(int((codes == code).argmax()), role, f"{labels[code]!r} is neither true nor false")
        return np.array(flags, bool)[codes]

    def _places(self, role: str) -> list[int]:
        if role in self.roles.chosen:
            places = [self._place_of([name]) for name in self.roles.chosen[role]]
            if -1 in places:
                raise self._no_column(self.roles.chosen[role][places.index(-1)], role)
            return places
        place = self._place_of([name for name in self.roles.usual[role] if header_key(name) not in self.roles.taken])
        return [place] if place >= 0 else []

    def _place_of(self, names: Sequence[str]) -> int:
        for name in names:
            places = [i for i in self.columns if header_key(self.header[i]) == header_key(name)]
            if len(places) > 1:
                raise ValueError(f"{self.source} has {len(places)} columns named {name!r}; rename all but one.")
            if places:
                return places[0]
        return -1

    def _no_column(self, name: str, role: str) -> ValueError:
        found = summarise([repr(each) for each in self.header], 20)
        return ValueError(f"{self.source} has no {name} column, only {found}; {_how_to_name(role)}")

    def _plain_numbers(self, column: Any) -> Floats | None:
        """The fast path, for a column with no doubt in it."""
        if not isinstance(column, pl.Series):
            array = np.asarray(column)
            return array.astype(float) if array.dtype.kind in "iufb" and array.ndim == 1 else None
        points_are_decimal = self.spelling is None or self.spelling.points_are_decimal
        if column.dtype.is_numeric() or (column.dtype == pl.String and points_are_decimal):
            converted = column.cast(pl.Float64, strict=False)
            if not converted.null_count():
                return converted.to_numpy(writable=True)
        return None

    def _column_labels(self, role: str, place: int) -> tuple[Ints, list[Label]]:
        codes, cells = _distinct(self.columns[place])
        if self.spelling is None:
            return codes, cells
        texts = ["" if cell is None else cell for cell in cells]
        labels = self._parse(role, place, codes, texts, self.spelling, self.spelling.label)
        # NA or "none" can name something; among numbers it can only mean that one is missing.
        marks = [text.strip().lower() in MISSING_MARKS for text in texts]
        if any(marks) and {type(x) for x, mark in zip(labels, marks, strict=True) if not mark} & {int, float}:
            labels = [None if mark else x for x, mark in zip(labels, marks, strict=True)]
        return codes, labels

    def _parse(self, role: str, place: int, codes: Ints, texts: list[str], spelling: Spelling, parse: Any) -> list[Any]:
        spelling.observe(self.header[place], texts)
        parsed = []
        for code, text in enumerate(texts):
            try:
                parsed.append(parse(self.header[place], text))
            except ValueError as error:
                raise self.error(int((codes == code).argmax()), role, str(error)) from None
        return parsed


def _how_to_name(role: str) -> str:
    return f"name the one to use with columns={{{role!r}: NAME}} (--column {role}=NAME)."


def _distinct(column: Any) -> tuple[Ints, list[Label]]:
    if not isinstance(column, pl.Series):
        return factorise(column)
    if column.dtype in (pl.String, pl.Categorical, pl.Enum):
        text = column.cast(pl.String)
        cells = text.drop_nulls().unique(maintain_order=True)
        codes = text.cast(pl.Enum(cells)).to_physical().cast(pl.Int32).fill_null(len(cells)).to_numpy(writable=True)
        return codes, cells.to_list() + [None] * bool(text.null_count())
    return factorise(column.to_list() if column.dtype.is_nested() else column)
