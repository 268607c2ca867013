"""The one reader of cells: a table's columns as numbers, labels or flags, with errors that name the row and column.

A column is addressed by its *place*, which is its position in the header, or by its *role*, such as "cost".
"""

import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import chain, repeat
from typing import Any, TypeVar

import numpy as np
import polars as pl

from risk_agents._types import Bools, Floats, Ints, Label
from risk_agents.labels.bins import Bins
from risk_agents.labels.labels import combine, factorise, summarise
from risk_agents.labels.values import is_missing
from risk_agents.tables.frames import as_series, distinct_cells, named_columns, take_cells
from risk_agents.tables.roles import NUMBER_ROLES, Roles, header_key, how_to_name
from risk_agents.tables.spelling import MISSING_MARKS, TYPED, Spelling, as_cell, readings_of, tidy, unguarded

_T = TypeVar("_T")
_FLAGS: dict[Label, bool] = {
    **dict.fromkeys([1, "1", "true", "t", "yes", "y", "wahr", "vrai"], True),
    **dict.fromkeys([0, "0", "false", "f", "no", "n", "falsch", "faux"], False),
}


@dataclass
class Table:
    """Rows of a file or a frame: all of them, or one batch of a large file."""

    source: str  # the table's name in messages
    header: list[str]
    columns: dict[int, Any]  # by place; only those that `roles` wants
    rows: Ints  # each row's number, as the user counts
    roles: Roles
    spelling: Spelling | None = None  # None where the format has types, so that text stays text
    partitions: tuple[str, ...] = ()  # the columns by which a Parquet folder has regrouped the rows

    @classmethod
    def from_frame(cls, frame: object, roles: Roles, source: str) -> "Table":
        """Wrap a pandas or Polars frame, or a dict of columns."""
        named = named_columns(frame, roles)
        header = [name for name, _ in named]
        columns = {place: column for place, (name, column) in enumerate(named) if roles.wants(name)}
        lengths = {header[place]: len(column) for place, column in columns.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns must have the same length, got {lengths}.")
        return cls(source, header, columns, np.arange(max(lengths.values(), default=0)), roles)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, indices: Ints, places: Iterable[int] | None = None) -> "Table":
        """The rows at these positions, with all columns or only those at `places`."""
        places = self.columns if places is None else places
        columns = {place: take_cells(self.columns[place], indices) for place in places}
        return replace(self, columns=columns, rows=self.rows[indices])

    def head(self, n: int, places: Iterable[int] | None = None) -> "Table":
        """The first `n` rows, or all if there are fewer."""
        return self.take(np.arange(min(n, len(self))), places)

    def error(self, index: int, column: int | str, problem: str) -> ValueError:
        """An error about one row's cell. `column` is a place or a role."""
        places = self.places(column) if isinstance(column, str) else [column]
        names = ", ".join(repr(self.header[place]) for place in places)
        return ValueError(f"{self.source}, row {self.rows[index]}, column {names}: {problem}.")

    # Finding columns

    def places(self, role: str) -> list[int]:
        """The columns that the user chose for the role, or else the first with a usual name, if there is one."""
        if role in self.roles.chosen:
            return [self.place_of(name, role) for name in self.roles.chosen[role]]
        for name in self.roles.usual[role]:
            if header_key(name) not in self.roles.taken and (place := self._find(name)) is not None:
                return [place]
        return []

    def has(self, role: str) -> bool:
        return bool(self.places(role))

    def place_of(self, name: str, role: str | None = None) -> int:
        """The column with this name, which must exist. The error says how to name another for the `role`."""
        place = self._find(name)
        if place is None:
            raise self._no_column(name, role or name)
        return place

    def first_places(self, roles: Iterable[str]) -> dict[str, int]:
        """The first column of each role. A role whose column is absent or ambiguous is left out."""
        found = {}
        for role in roles:
            with suppress(KeyError, IndexError, ValueError):
                found[role] = self.places(role)[0]
        return found

    def unclaimed(self, names: Iterable[str]) -> list[int]:
        """The columns with these names, except the two end flags and those that the user gave a role."""
        keys = set(map(header_key, names)) - self.roles.taken - {"terminated", "truncated"}
        return [place for place in self.columns if header_key(self.header[place]) in keys]

    def require_one(self, *roles: str) -> str:
        """The one role among alternatives, such as cost and reward, that the table has. Raises for none or several."""
        present = [role for role in roles if role in self.roles.chosen] or list(filter(self.has, roles))
        if not present:
            raise self._no_column(" or ".join(roles), roles[0])
        if len(present) > 1:
            raise ValueError(f"{self.source} has both {' and '.join(present)}; {how_to_name(present[0])}")
        return present[0]

    def _find(self, name: str) -> int | None:
        places = [place for place in self.columns if header_key(self.header[place]) == header_key(name)]
        if len(places) > 1:
            raise ValueError(f"{self.source} has {len(places)} columns named {name!r}; rename all but one.")
        return places[0] if places else None

    def _no_column(self, name: str, role: str) -> ValueError:
        found = summarise([repr(each) for each in self.header], 20)
        if "value" in self.roles.usual:  # a history, whose columns are named directly
            return ValueError(f"{self.source} has no column {name!r}, only {found}.")
        return ValueError(f"{self.source} has no {name} column, only {found}; {how_to_name(role)}")

    def series(self, place: int) -> pl.Series:
        """The column in Polars, unparsed."""
        return as_series(self.columns[place])

    def preview(self, place: int) -> pl.Series:
        """The first few cells, to tell cheaply what a column holds. It is empty for nested cells, such as lists."""
        try:
            return self.head(20, [place]).series(place)
        except (ValueError, TypeError, pl.exceptions.PolarsError):
            return pl.Series([], dtype=pl.String)

    # Numbers

    def observe_numbers(self) -> None:
        """Learn the decimal mark from the columns of numbers. Call it before any label is read."""
        if self.spelling is None or not len(self):
            return
        places = self.first_places(NUMBER_ROLES).values()
        try:
            self.spelling.observe({self.header[place]: self.columns[place] for place in places})
        except ValueError as error:
            raise ValueError(f"{self.source}, from row {self.rows[0]}: {error}.") from None

    def costs(self) -> Floats:
        """The cost column, or the negated reward column. An infinite cost forbids the action."""
        if self.require_one("cost", "reward") == "cost":
            return self.numbers("cost", np.inf)
        return 0.0 - self.numbers("reward", -np.inf)

    def numbers(self, role: str, infinity: float | None = None) -> Floats:
        """The role's one column as numbers, all finite or equal to `infinity`."""
        place, *others = self.places(self.require_one(role))
        if others:
            raise ValueError(f"{role} must be a single column.")
        return self.numbers_at(place, infinity)

    def numbers_at(self, place: int, infinity: float | None = None) -> Floats:
        """A column as numbers, all finite or equal to `infinity`."""
        values = self._plain_numbers(place)
        if values is None:
            codes, cells = distinct_cells(self.columns[place])
            texts, spelling = list(map(as_cell, cells)), self.spelling
            if spelling is None:
                spelling = Spelling()
                spelling.observe({self.header[place]: pl.Series(texts, dtype=pl.String)})
            values = np.array(self._parse(place, codes, texts, spelling.number), float)[codes]
        is_valid = np.isfinite(values) | (values == infinity)
        if not is_valid.all():
            at = int(is_valid.argmin())
            forbids = "" if infinity is None else f" ({infinity} forbids the action)"
            raise self.error(at, place, f"expected a finite number, got {values[at]}{forbids}")
        return values

    def numbers_or_gaps(self, place: int, missing: Sequence[float | str]) -> Floats:
        """A column as numbers, with NaN where a cell is empty or holds one of the `missing` codes."""
        values = self._plain_numbers(place)
        if values is None or np.isinf(values).any():
            known = np.flatnonzero(~self._is_gap(place, missing))
            values = np.full(len(self), np.nan)
            try:
                values[known] = self.take(known, [place]).numbers_at(place)
            except ValueError as error:
                if "not a number" not in str(error):
                    raise
                hint = "If it stands for a missing value, name it with missing= (--missing)."
                raise ValueError(f"{error} {hint}") from None
        codes = []
        for code in missing:
            if readings := list(readings_of(str(code)).values()):
                # A code such as -999.9 may have been stored in single precision.
                codes += [float(readings[0]), float(np.float32(float(readings[0])))]
        return np.where(np.isin(values, codes), np.nan, values)

    def readings(self, place: int) -> Floats:
        """A column that is to be binned, with NaN for each cell that is missing."""
        values = self._plain_numbers(place)
        if values is not None:
            return np.where(np.isfinite(values), values, np.nan)
        codes, labels = self.labels_at(place)
        for code, label in enumerate(labels):
            if not is_missing(label) and not isinstance(label, int | float | Decimal):
                raise self.error(_first_row(codes, code), place, f"{label!r} is no number, so it has no bin")
        return np.array([np.nan if is_missing(label) else float(label) for label in labels])[codes]

    def _plain_numbers(self, place: int) -> Floats | None:
        """The fast path: the column by a simple cast, or None if its cells need parsing."""
        column = self.columns[place]
        if not isinstance(column, pl.Series):
            array = np.asarray(column)
            is_plain = array.dtype.kind in "iufb" and array.ndim == 1 and not np.ma.is_masked(column)
            return array.astype(float) if is_plain else None
        if column.dtype == pl.String:
            if column.str.starts_with(TYPED).all():
                column = column.str.strip_prefix(TYPED)
            elif self.spelling is not None and self.spelling.mark(self.header[place]) != ".":
                return None
        elif not column.dtype.is_numeric():
            return None
        converted = column.cast(pl.Float64, strict=False)
        return None if converted.null_count() else converted.to_numpy(writable=True)

    def _is_gap(self, place: int, missing: Sequence[float | str]) -> Bools:
        """By row: whether the cell is empty, or is written as NA or as one of the `missing` codes."""
        column, marks = self.columns[place], MISSING_MARKS | {str(code).lower() for code in missing}
        if isinstance(column, pl.Series) and (column.dtype == pl.String or column.dtype.is_numeric()):
            texts = column.cast(pl.String).str.strip_chars().str.to_lowercase()
            return texts.is_in(list(marks)).fill_null(True).to_numpy()
        codes, cells = distinct_cells(column)
        return np.array([is_missing(cell) or str(cell).strip().lower() in marks for cell in cells], bool)[codes]

    # Labels. Each method returns codes and distinct labels, as `factorise` does.

    def labels(
        self, role: str, optional: Bools | None = None, bins: Sequence[Bins | None] = ()
    ) -> tuple[Ints, list[Label]]:
        """The role's labels, after any `bins`. Several columns make tuples. Only `optional` rows may be empty."""
        parts = [
            self._binned_labels(role, place, own_bins) if own_bins else self.labels_at(place)
            for place, own_bins in zip(self.places(self.require_one(role)), chain(bins, repeat(None)), strict=False)
        ]
        codes, labels = combine(parts)
        is_empty = np.array([is_missing(label) for label in labels], bool)
        if is_empty.any():
            is_bad = is_empty[codes] if optional is None else is_empty[codes] & ~optional
            if is_bad.any():
                raise self.error(int(is_bad.argmax()), role, "the value is missing (empty, NaN or the like)")
        return codes, labels

    def labels_at(self, place: int) -> tuple[Ints, list[Label]]:
        """One column's labels. In a text format, `3` becomes a number and `(1, 2)` a tuple."""
        codes, cells = distinct_cells(self.columns[place])
        if self.spelling is None:
            return codes, cells
        texts = ["" if cell is None else cell for cell in cells]
        self.spelling.observe_labels(self.header[place], texts)
        labels = self._parse(place, codes, texts, self.spelling.label)
        # NA or "none" can name something; among numbers it can only mean that one is missing.
        marks = {code for code, text in enumerate(texts) if text.strip().lower() in MISSING_MARKS}
        if marks and any(type(label) in (int, float) for code, label in enumerate(labels) if code not in marks):
            labels = [None if code in marks else label for code, label in enumerate(labels)]
        return codes, labels

    def names_at(self, place: int) -> tuple[Ints, list[Label]]:
        """One column's names. In a text format they stay text, so that the items 1.1 and 1.10 stay apart."""
        codes, cells = distinct_cells(self.columns[place])
        if self.spelling is None:
            return codes, cells
        names = (unguarded(tidy(cell or "").removeprefix(TYPED)) for cell in cells)
        return codes, [unicodedata.normalize("NFC", name) or None for name in names]

    def _binned_labels(self, role: str, place: int, bins: Bins) -> tuple[Ints, list[Label]]:
        readings = self.readings(place)
        is_code = np.isin(readings, bins.codes_among(readings))
        if is_code.any() and role != "next_state":  # after a termination, the next state may be anything
            problem = f"{readings[is_code][0]:g} is a code for a missing value. Mend or remove such rows"
            raise self.error(int(is_code.argmax()), place, f"{problem}; if it is real, give edges that hold it")
        codes, found = factorise(np.where(np.isnan(readings) | is_code, -1, bins.find(readings)))
        return codes, [None if index < 0 else bins.labels[index] for index in found]

    def _parse(self, place: int, codes: Ints, texts: list[str], parse: Callable[[str, str], _T]) -> list[_T]:
        """Apply `parse` to each distinct text. An error names the first row with that text."""
        parsed = []
        for code, text in enumerate(texts):
            try:
                parsed.append(parse(self.header[place], text))
            except ValueError as error:
                raise self.error(_first_row(codes, code), place, str(error)) from None
        return parsed

    # Flags

    def flags(self, role: str) -> Bools:
        """The role's column as booleans; all False if there is none."""
        if not self.has(role):
            return np.zeros(len(self), bool)
        return np.asarray(self._as_flags(role, *self.labels(role), words={}) == 1)

    def flags_or_gaps(self, place: int, words: Mapping[str, bool]) -> Floats:
        """A column as 1 for true, 0 for false and NaN for an empty cell. `words` override the usual ones."""
        return self._as_flags(place, *self.labels_at(place), words=words)

    def holds_flags(self, place: int) -> bool:
        """Whether each cell is true, false, a cross or empty."""
        try:
            cells = distinct_cells(self.columns[place])[1]
            if self.spelling is not None:
                cells = [self.spelling.label(self.header[place], cell or "") for cell in cells]
            return all(is_missing(cell) or _as_flag(cell) is not None or cell in ("x", "X") for cell in cells)
        except (ValueError, TypeError):
            return False

    def _as_flags(self, column: int | str, codes: Ints, labels: list[Label], words: Mapping[str, bool]) -> Floats:
        flags = np.full(len(labels), np.nan)
        for code, label in enumerate(labels):
            if is_missing(label):
                continue
            flag = words.get(str(label).lower(), _as_flag(label))
            if flag is None:
                raise self.error(_first_row(codes, code), column, f"{label!r} is neither true nor false")
            flags[code] = flag
        return flags[codes]


def join_batches(batches: Sequence[Table]) -> Table:
    """The batches of one file as one table, with the columns of the first."""
    first = batches[0]
    if len(batches) == 1:
        return first
    columns = {place: pl.concat([batch.columns[place] for batch in batches]) for place in first.columns}
    return replace(first, columns=columns, rows=np.concatenate([batch.rows for batch in batches]))


def _as_flag(label: Label) -> bool | None:
    return _FLAGS.get(label.lower() if isinstance(label, str) else label)


def _first_row(codes: Ints, code: int) -> int:
    return int((codes == code).argmax())
