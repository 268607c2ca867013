"""Reads a fleet's lives from a table. Each error names the row and the unit."""

import re
from collections.abc import Iterable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import polars as pl

from risk_agents._checks import warn
from risk_agents._limits import MOST_FLEET_CELLS, MOST_FLEET_READINGS
from risk_agents._types import Bools, Floats
from risk_agents.applications.histories.items import item_codes
from risk_agents.applications.maintenance.lives import Column, Lives
from risk_agents.labels.labels import Labels, named, spelled_alike
from risk_agents.tables.roles import header_key
from risk_agents.tables.spelling import TYPED
from risk_agents.tables.stray_rows import refuse_unlabelled_total
from risk_agents.tables.whole_table import Missing, Where, WholeTable, listed

Columns = Column | Iterable[Column] | None

_NEW_NAME = "If the unit was renewed, give each of its lives a name of its own"
_COUNT = re.compile("n|counts?|quantity|qty|freq(uency)?|units|(n|no|num|number)(of)?(units|items)|numberinstate")
_REMOVED = ("removed", "retired", "scrapped", "decommissioned", "replaced", "withdrawn")
_OUTCOMES = {
    **dict.fromkeys(["x", "failed", "failure", "fail", "broken", "dead"], True),
    **dict.fromkeys(["s", "c", "r", "suspended", "suspension", "censored", "running", "working", "ok"], False),
    **dict.fromkeys(["in service", "survived", "alive", *_REMOVED], False),
}


def read_fleet(
    source: object,
    options: dict[str, Any] | None,
    age: Column,
    failed: Column | bool,
    by: Columns,
    readings: Columns,
    entry: Column | None,
    where: Where,
    missing: Missing,
) -> tuple[Labels, Lives, str, Bools]:
    """Read a file with its `options`, or without them a frame. The other arguments are those of `Fleet.read`.

    Returns the units' names, their lives, what was read in words, and which units are marked as removed.
    """
    flag = None if isinstance(failed, bool | np.bool_) else failed
    if age is None or failed is None:
        raise TypeError("Name the columns age and failed; failed=True says that every unit ran to failure.")
    given = [[] if each is None else listed(each) for each in (by, readings, age, flag, entry)]
    unit_columns, reading_columns, *singles = [list(map(str, columns)) for columns in given]
    if reading_columns and not unit_columns:
        raise ValueError("Readings need a row for each inspection, so name the units' column with by= (--by).")
    if options is not None:
        is_numbered = all(isinstance(column, Integral) for columns in given for column in columns)
        options = options | {"layout": "numbered" if is_numbered else "spaces"}
    try:
        columns = reading_columns + [name for each in singles for name in each]
        table = WholeTable(
            source, options, columns, None, where, unit_columns, check_size=partial(_check_size, len(reading_columns))
        )
    except ValueError as error:
        if options is None or " has no column " not in str(error):
            raise
        raise ValueError(f"{error} If a text file has no header, give every column by its number, from 1.") from None
    places = [*table.item_places, *table.value_places]
    if twice := [place for place in places if places.count(place) > 1]:
        raise ValueError(f"Column {table.header[twice[0]]!r} is named twice; give each column one role.")

    rows = _Rows(table, unit_columns)
    ages, values = rows.ages(str(age)), [rows.reading(name, missing) for name in reading_columns]
    if not unit_columns:
        refuse_unlabelled_total(table.table, ages[:, None], table.place_of(str(age)))
    if len(ages) == len(rows.units):
        _refuse_counts(table)
    has_failed = np.full(len(rows.units), bool(failed)) if flag is None else rows.failures(str(flag))
    entries = np.zeros(len(has_failed)) if entry is None else rows.entries(str(entry), ages)
    lives = Lives(rows.unit, ages, np.reshape(values, (-1, len(ages))).T.copy(), reading_columns, has_failed, entries)
    if entry is None and reading_columns:
        _warn_of_late_starts(lives, rows.units)
    removed = rows.removals(None if flag is None else str(flag)) & ~has_failed

    account = table.account
    account.dates = f"{len(lives):,} units, of which {has_failed.sum():,} failed"
    account.note(int(removed.sum()), "removed units")
    account.note(int((entries > 0).sum()), "late entries")
    account.note(len(reading_columns), "readings")
    account.note(int(np.isnan(lives.readings[lives.in_time]).sum()), "missing values, bridged by earlier ones")
    account.note(0 if reading_columns else len(ages) - len(lives), "earlier rows, unused without readings")
    account.unused += [table.header[place] for place in table.other_places if place not in table.used]
    return rows.units, lives, account.text, removed


def _check_size(n_readings: int, n_rows: int) -> None:
    if n_readings > MOST_FLEET_READINGS or n_rows * max(n_readings, 4) > MOST_FLEET_CELLS:
        raise ValueError(
            f"{n_rows:,} or more rows of {n_readings:,} readings are too many: the limits are {MOST_FLEET_READINGS} "
            f"readings, {MOST_FLEET_CELLS // 4:,} rows, and {MOST_FLEET_CELLS:,} rows times readings. Keep fewer "
            "readings or inspections."
        )


def _refuse_counts(table: WholeTable) -> None:
    """Raise if a column seems to count units, since each row would be read as only one."""
    for place in table.other_places:
        if place not in table.used and _COUNT.fullmatch(header_key(table.header[place])):
            counts = table.column(place).cast(pl.String).str.strip_prefix(TYPED).cast(pl.Float64, strict=False)
            is_running_number = (counts.diff().drop_nulls() == 1).all()
            if (counts > 1).any() and not is_running_number:
                raise ValueError(
                    f"{table.source}: each row is read as one unit, but {table.header[place]!r} seems to count units. "
                    "Repeat each row that often, and remove the column."
                )


class _Rows:
    """Reads and checks the table's columns, with each unit's rows together in the table's order."""

    def __init__(self, table: WholeTable, by: list[str]) -> None:
        if by:
            codes, self.units = item_codes(table, by, "unit")
        else:
            codes, self.units = np.arange(len(table.rows)), Labels(table.rows.tolist())
        if twins := spelled_alike(self.units if by else ()):
            raise ValueError(
                f"{table.source}: the units {twins[0]!r} and {twins[1]!r} differ only in spelling. If they are one, "
                "spell them alike; if not, give one another name."
            )
        self._table, self._order, self._by = table, np.argsort(codes, kind="stable"), by
        self.unit = codes[self._order].astype(np.int64)
        self._is_first = np.diff(self.unit, prepend=-1) > 0
        self._is_last = np.roll(self._is_first, -1)

    def _refuse(self, is_bad: Bools, column: str, problem: str) -> None:
        if is_bad.any():
            units = self.units.take(np.unique(self.unit[is_bad]))
            whose = f"in {named('unit', units, 3)}, " if self._by else ""
            raise self._table.error(self._order[is_bad.argmax()], self._table.place_of(column), whose + problem)

    def numbers(self, column: str, missing: Missing = None) -> Floats:
        return np.asarray(self._table.numbers(self._table.place_of(column), missing)[self._order])

    def reading(self, column: str, missing: Missing) -> Floats:
        """A column of numbers, or of an alarm that is true or false."""
        try:
            return self._table.without_codes(self.numbers(column, missing), missing)
        except ValueError:
            place = self._table.place_of(column)
            if not self._table.table.holds_flags(place):
                raise
            return np.asarray(self._table.flags(place)[self._order])

    def ages(self, column: str) -> Floats:
        ages = self.numbers(column)
        self._refuse(~(ages >= 0), column, "the age is missing or negative")
        is_back = (np.diff(ages, prepend=0) < 0) & ~self._is_first
        self._refuse(is_back, column, f"the age runs backwards. {_NEW_NAME}; else sort the rows by age")
        return ages

    def failures(self, column: str) -> Bools:
        """Whether each unit failed. An empty cell means no, but is an error in a last row if other cells say no."""
        place = self._table.place_of(column)
        marks = {str(cell).strip().lower() for cell in self._table.column(place).unique()}
        words = _OUTCOMES | ({"f": True} if marks & {"s", "c", "r"} else {})  # beside those, F is "failed", not "false"
        flags = self._table.flags(place, words)[self._order]
        is_unsaid = np.isnan(flags) & self._is_last & (flags == 0).any()
        self._refuse(is_unsaid, column, "the last row does not say whether it is a failure")
        is_late = np.roll((flags == 1) & ~self._is_last, 1)
        self._refuse(is_late, column, f"rows follow a failure. {_NEW_NAME}; else mark only its last row")
        self._table.account.note(int(np.isnan(flags).sum()), "empty flags, read as no failure")
        return np.asarray(flags[self._is_last] == 1)

    def removals(self, failed: str | None) -> Bools:
        """Whether each unit's last row marks it as removed, by a flag such as `removed` or by its status."""
        table = self._table
        found = np.zeros(len(self.unit), bool)
        statuses = [table.place_of(failed)] if failed else []
        for place in sorted({*table.other_places, *statuses}):
            name = header_key(table.header[place]).removeprefix("is")
            if name in (*_REMOVED, "inservice") and place not in statuses and table.table.holds_flags(place):
                found |= table.flags(place, {"x": True}) == (name != "inservice")
            elif name == "status" or place in statuses:
                words = table.column(place).cast(pl.String).str.strip_chars().str.to_lowercase()
                is_removed = words.is_in(_REMOVED).fill_null(False).to_numpy()
                found |= is_removed
                if is_removed.any():
                    table.used.add(place)
        return np.asarray(found[self._order][self._is_last])

    def entries(self, column: str, ages: Floats) -> Floats:
        """The age at which each unit came under observation."""
        given = self.numbers(column)
        entries = np.fmax.reduceat(given, np.flatnonzero(self._is_first))
        self._refuse(np.isnan(entries)[self.unit], column, "the entry is missing; 0 stands for a unit seen from new")
        self._refuse(given < entries[self.unit], column, "the entry differs between rows")
        self._refuse((given < 0) | (entries[self.unit] > ages), column, "the entry is negative, or later than the age")
        return np.asarray(entries)


def _warn_of_late_starts(lives: Lives, units: Labels) -> None:
    first_age = lives.age[lives.first]
    interval = np.diff(lives.age)[lives.steps].mean() if len(lives.steps) else np.inf
    is_late = first_age > first_age.min() + max(10 * interval, lives.end.mean() / 4)
    if is_late.any():
        warn(
            f"The rows of {named('unit', units.take(np.flatnonzero(is_late)), 3)} begin late in life, yet count as "
            "seen from new. If earlier failures would not be on record, lives look too long: give entry= (--entry)."
        )
