"""A table that is held in memory as a whole, as for a history or a fleet, and the account of how it was read."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from risk_agents._types import Bools, Floats, Ints, Label
from risk_agents.labels.labels import summarise
from risk_agents.labels.missing_codes import missing_codes
from risk_agents.labels.values import plain
from risk_agents.tables.dates.times import TIME_NAMES
from risk_agents.tables.reading import read_table
from risk_agents.tables.roles import Roles
from risk_agents.tables.stray_rows import refuse_labelled_totals
from risk_agents.tables.table import Table, join_batches

Names = str | Sequence[str]
Where = Mapping[str, object] | None
Missing = float | str | Iterable[float | str] | None


@dataclass
class Account:
    """What was read from a table, and what was filled or left out. In a message it prints as the table's name."""

    source: str
    rows: int = 0
    dates: str = "no dates, so the rows stand in their own order"
    notes: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)  # the names of columns

    def __str__(self) -> str:
        return self.source

    def note(self, count: int, what: str) -> None:
        """Record how often something happened, unless it never did."""
        if count:
            self.notes.append(f"{what}: {count:,}")

    @property
    def text(self) -> str:
        """The line that a series, a panel or a log prints."""
        parts = [f"{self.rows:,} rows", self.dates, *self.notes]
        if self.unused:
            parts.append(f"unused columns: {summarise(list(map(repr, self.unused)), 10)}")
        return f"{self.source}: {'; '.join(parts)}."


class WholeTable:
    """The rows that `where` picks as one `Table`, with a record of which columns are used.

    Every column is loaded, since any may hold the dates.

    Args:
        source: A path, or a frame if `options` is None.
        options: The keywords of `read_table`.
        column: The columns of values.
        date: The columns of dates, or None to search for them.
        where: The rows to keep, as {column: a value, or a list of values}.
        by: The columns that name an item.
        name: What messages call a frame.
        check_size: Gets the number of rows so far after each batch, so that it can refuse a huge file early.
        is_looked_up: Whether rows are only looked up by item, in which case a row of totals does no harm.
    """

    def __init__(
        self,
        source: Any,
        options: Mapping[str, Any] | None,
        column: Names,
        date: Names | None,
        where: Where,
        by: Sequence[str] = (),
        name: str = "The frame",
        check_size: Callable[[int], None] | None = None,
        is_looked_up: bool = False,
    ) -> None:
        chosen = {"value": column, "item": list(by)}
        if date is not None:
            chosen["time"] = date
        roles = Roles({"value": [], "item": [], "time": TIME_NAMES}, chosen, watched=None)
        if not isinstance(where, Mapping | None):
            raise TypeError(f"where must be a dict such as {{'store': 3}}, got {where!r}.")
        if options is None:
            batches = iter([Table.from_frame(source, roles, name)])
        else:
            batches = read_table(source, roles, **options)
        first = next(batches)
        self.source, self.header, self.account = first.source, first.header, Account(first.source)
        self.value_places, self.item_places = first.places("value"), first.places("item")
        taken = {*self.value_places, *self.item_places}
        self.other_places = [place for place in first.columns if place not in taken]
        self.used = set(map(first.place_of, where or ()))  # the places of the columns that were read
        self._recognised_codes: list[float] = []
        self.table = self._load(itertools.chain([first], batches), where or {}, check_size)
        if not is_looked_up:
            refuse_labelled_totals(self.table, [place for place in first.columns if place not in self.value_places])

    def _load(
        self, batches: Iterable[Table], where: Mapping[str, object], check_size: Callable[[int], None] | None
    ) -> Table:
        """Filter batch by batch, so that only the rows that are kept must fit in memory."""
        batches = self._counted(batches)
        for name, wanted in where.items():
            batches = _matching_rows(batches, name, wanted)
        kept = []
        for batch in batches:
            kept.append(batch)
            if check_size:
                check_size(sum(map(len, kept)))
        table = join_batches(kept)
        self.account.note(self.account.rows - len(table), "rows that where= leaves out")
        if not len(table):
            raise ValueError(f"{self.source} has no rows.")
        return table

    def _counted(self, batches: Iterable[Table]) -> Iterator[Table]:
        for batch in batches:
            self.account.rows += len(batch)
            yield batch

    @property
    def rows(self) -> Ints:
        """Each row's number, as the user counts."""
        return self.table.rows

    def place_of(self, name: str) -> int:
        return self.table.place_of(name)

    def error(self, index: int, place: int, problem: str) -> ValueError:
        return self.table.error(index, place, problem)

    def column(self, place: int) -> pl.Series:
        return self.table.series(place)

    def numbers(self, place: int, missing: Missing) -> Floats:
        """Read a column as numbers, with NaN for each empty cell and for the `missing` codes."""
        self.used.add(place)
        return self.table.numbers_or_gaps(place, [] if missing is None else listed(missing))

    def flags(self, place: int, words: Mapping[str, bool] | None = None) -> Floats:
        """Read a column as 1, 0 or NaN for an empty cell. `words` take precedence over the usual ones."""
        self.used.add(place)
        return self.table.flags_or_gaps(place, words or {})

    def observe_numbers(self, places: Sequence[int]) -> None:
        """Learn the decimal mark from columns of numbers that have no role."""
        if self.table.spelling is not None:
            self.table.spelling.observe({self.header[place]: self.table.columns[place] for place in places})

    def without_codes(self, values: Floats, missing: Missing, may_be_negative: bool = False) -> Floats:
        """Replace codes such as -999 by NaN, also where the user did not name them. An empty `missing` forbids that."""
        if missing is not None and listed(missing) in ([], [""]):
            return values
        codes = [code for code in missing_codes(values) if not (may_be_negative and -99 < code < 0)]
        for code in codes:
            self.account.note(int((values == code).sum()), f"cells with the code {code:g}, read as missing")
        self._recognised_codes += codes
        return np.where(np.isin(values, codes), np.nan, values) if codes else values

    @property
    def code_hint(self) -> str:
        """A sentence to append to an error about a missing value, if `without_codes` may have caused it."""
        if not self._recognised_codes:
            return ""
        code = self._recognised_codes[0]
        return f". {code:g} counts as a code for one; if it is a true value, pass missing=[] (--missing '')"

    def keep(self, is_kept: Bools) -> None:
        """Drop the other rows."""
        self.table = self.table.take(np.flatnonzero(is_kept))

    def distinct_share(self, keys: NDArray[Any] | pl.Series) -> float:
        """The share of rows that their item and key tell apart. It is 1 if no item has a key twice."""
        columns = [pl.Series(keys), *map(self.column, self.item_places)]
        return pl.DataFrame({str(i): each for i, each in enumerate(columns)}).n_unique() / len(self.table)

    def unpivot_months(self, year: int, places: Sequence[int], months: Ints, missing: Missing) -> "WholeTable":
        """Turn a row for each year, with the `months` in the columns at `places`, into a row for each month."""
        self.observe_numbers(places)
        values = np.column_stack([self.numbers(place, missing) for place in places]).ravel()
        origins = np.arange(len(self.table)).repeat(len(places))
        frame = {self.header[place]: self.column(place).gather(origins) for place in (year, *self.item_places)}
        columns = frame | {"month": np.tile(months, len(self.table)), "value": values}
        by = [self.header[place] for place in self.item_places]
        monthly = WholeTable(columns, None, "value", [self.header[year], "month"], None, by, self.source)
        monthly.table = replace(monthly.table, spelling=self.table.spelling, rows=self.rows[origins])
        monthly.account = self.account
        known = np.flatnonzero(~np.isnan(values))
        if len(known):  # the first and the last year may be incomplete
            monthly.table = monthly.table.take(np.arange(known[0], known[-1] + 1))
            self.account.note(len(values) - len(monthly.table), "empty months left out at the ends")
        self.account.unused += [self.header[place] for place in self.other_places if place not in {year, *self.used}]
        return monthly


def listed(value: object) -> list[Any]:
    """A collection as a list, and a single value or text as a list of one."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _matching_rows(batches: Iterable[Table], name: str, wanted: object) -> Iterator[Table]:
    """The rows whose column `name` is `wanted`. A value also matches by its text, so `--where store=3` finds 3."""
    values = list(map(plain, listed(wanted)))
    texts, is_found = set(map(str, values)), False
    seen: dict[Label, None] = {}
    for batch in batches:
        codes, labels = batch.labels_at(batch.place_of(name))
        seen |= dict.fromkeys(labels)
        matches = np.array([label in values or str(label) in texts for label in labels], bool)[codes]
        if matches.any():
            is_found = True
            yield batch.take(np.flatnonzero(matches))
    if not is_found:
        found = summarise(list(map(repr, seen)), 10)
        raise ValueError(f"{batch.source} has no row where {name!r} is {wanted!r}; it holds {found}.")
