"""The first stage of reading a series or a panel: a long or wide table becomes cells, each with its item and time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from risk_agents._checks import warn
from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.histories.items import item_codes
from risk_agents.applications.histories.steps import Fill
from risk_agents.labels.labels import Labels, summarise
from risk_agents.tables.dates.columns import Dates
from risk_agents.tables.dates.headers import header_dates, month_numbers
from risk_agents.tables.dates.search import find_dates, year_column
from risk_agents.tables.dates.timeline import DAY, Timeline, may_change_clocks, with_clock_changes
from risk_agents.tables.whole_table import Account, Missing, WholeTable

_MOST_OUTLYING = 2  # dates at each end
_FAR = 10  # an outlying date lies beyond a gap of this many times any other


@dataclass(frozen=True, eq=False)
class Cells:
    """The item and the time of each cell in the columns at `places`. The cells go column by column."""

    records: WholeTable
    places: list[int]
    items: Labels
    item: Ints  # by cell: a position in `items`
    times: Timeline  # distinct and in order
    time: Ints  # by cell: a position in `times`
    dates: Dates
    is_wide: bool = False

    @classmethod
    def long(cls, records: WholeTable, by: Sequence[str], places: list[int], fill: Fill = None) -> "Cells":
        """From a table with a row for each time, after finding its dates."""
        return cls.dated(records, by, places, usable_dates(records, fill, are_needed=True))

    @classmethod
    def dated(cls, records: WholeTable, by: Sequence[str], places: list[int], dates: Dates | None) -> "Cells":
        """From a table with a row for each time. Without `by`, each column is an item."""
        n_rows = len(records.rows)
        if by:
            item, items = item_codes(records, by)
        else:
            item, items = np.repeat(np.arange(len(places)), n_rows), Labels(records.header[place] for place in places)
        if dates is None:  # each item's rows are its steps
            if np.ptp(np.bincount(item)):
                raise ValueError(
                    f"{records.source} has no dates, and its items differ in length; name them with date=."
                )
            steps = pl.DataFrame({"item": item[:n_rows]}).select(pl.int_range(pl.len()).over("item"))
            dates = Dates("", Timeline.of(steps.to_series().to_numpy()), True)
        if len(items) > len(places) and may_change_clocks(dates.timeline):
            times, time = _distinct_times_of_items(dates.timeline, item, records.account)
        elif len(items) > len(places):
            times, time = _distinct_times(dates.timeline)
        else:
            times, time = _distinct_times(noting_clock_changes(dates.timeline, records.account))
        return cls(records, places, items, item, times, np.tile(time, len(places)), dates)

    @classmethod
    def wide(cls, records: WholeTable, by: Sequence[str], places: list[int], fill: Fill = None) -> "Cells":
        """From a table with a row for each item and a column for each time."""
        dates = header_dates(records, places)
        is_kept = ~_outlying_dates(dates, fill, records.account)
        dates, places = dates._replace(timeline=dates.timeline[is_kept]), np.array(places)[is_kept].tolist()
        times, time = _distinct_times(noting_clock_changes(dates.timeline, records.account))
        item, items = item_codes(records, by)
        records.observe_numbers(places)
        return cls(records, places, items, np.tile(item, len(places)), times, np.repeat(time, len(item)), dates, True)

    @cached_property
    def pair_counts(self) -> tuple[Ints, Ints]:
        """The pairs of an item and a time that occur, as `item * len(times) + time`, and each one's number of cells."""
        keys = self.item.astype(np.int64) * len(self.times) + self.time
        if keys.max() > 10 * len(keys):  # too sparse for an array of all pairs, as with a till's timestamps
            return np.unique(keys, return_counts=True)
        counts = np.bincount(keys)
        return np.flatnonzero(counts), counts[counts > 0]

    def values(self, read: Callable[[int], Floats]) -> Floats:
        """Each cell's value, given a function that reads the column at a place."""
        return np.concatenate(list(map(read, self.places)))


def _distinct_times(timeline: Timeline) -> tuple[Timeline, Ints]:
    """The distinct times in order, and each row's position among them."""
    time = np.searchsorted(timeline.distinct, timeline.ticks).astype(np.int32)
    rows = np.empty(len(timeline.distinct), np.int64)
    rows[time] = np.arange(len(time))
    return timeline[rows], time


def _distinct_times_of_items(timeline: Timeline, item: Ints, account: Account) -> tuple[Timeline, Ints]:
    """Like `_distinct_times`. A change of clocks shows in a time that one item repeats, not in one that items share."""
    frame = pl.DataFrame({"item": item, "time": timeline.ticks}).with_row_index()
    frame = frame.with_columns(repeat=pl.int_range(pl.len()).over("item", "time"))
    first_rows = frame.select(pl.min("index").over("time", "repeat")).to_series()
    shared, position = np.unique(first_rows, return_inverse=True)
    times, time = _distinct_times(noting_clock_changes(timeline[shared], account))
    return times, time[position]


def noting_clock_changes(timeline: Timeline, account: Account) -> Timeline:
    """Correct dates for changes of clocks and note those, unless the dates come with offsets that show them."""
    if timeline.is_dated and timeline.has_year and not np.ptp(timeline.wall - timeline.ticks):
        timeline, days = with_clock_changes(timeline)
        account.note(len(days), f"changes of clocks, on {summarise(days, 4)}")
    return timeline


def monthly_rows(records: WholeTable, places: list[int], missing: Missing) -> WholeTable | None:
    """The table with a row for each month, if it has a row for each year and the twelve months at `places`."""
    months = month_numbers(records, places)
    if months is None or len(months) != 12:
        return None
    year = year_column(records)
    return None if year is None else records.unpivot_months(year, places, months, missing)


def usable_dates(records: WholeTable, fill: Fill, are_needed: bool) -> Dates | None:
    """Find the table's dates. Rows with an outlying date are dropped, from the `records` too."""
    dates = find_dates(records, are_needed)
    if dates is None:
        return None
    is_outlying = _outlying_dates(dates, fill, records.account)
    if not is_outlying.any():
        return dates
    records.keep(~is_outlying)
    return dates._replace(timeline=dates.timeline[~is_outlying])


def _outlying_dates(dates: Dates, fill: Fill, account: Account) -> Bools:
    """Mark and warn of dates far from all others, as after a typo in the year. Without `fill`, any gap is an error."""
    timeline, is_outlying = dates.timeline, np.zeros(len(dates.timeline), bool)
    if fill is None or not timeline.is_dated or len(timeline.distinct) < _FAR + 2 * _MOST_OUTLYING:
        return is_outlying
    gaps = np.diff(timeline.distinct).astype(float)
    inner = gaps[_MOST_OUTLYING:-_MOST_OUTLYING]
    # A shop may close for some weeks, but not for as long as a tenth of its history.
    longest_closure = max(inner.sum() / _FAR, 60 * DAY if gaps.min() >= DAY else 0)
    for at in np.flatnonzero(gaps > max(_FAR * inner.max(), longest_closure)).tolist():
        is_before = timeline.ticks <= timeline.distinct[at]
        is_outlying |= is_before if at < _MOST_OUTLYING else ~is_before
    if is_outlying.any():
        shown = summarise(sorted({timeline.shown(i) for i in np.flatnonzero(is_outlying)[:1000].tolist()}), 4)
        warn(
            f"{account}, {dates.name}: {shown} is far from all other dates, so it is left out, and the gap is not "
            "filled. If it is a typing error, correct it."
        )
        account.note(int(is_outlying.sum()), f"left out for the lone date {shown}")
    return is_outlying


def require_dates(dates: Dates | None, every: str | None, cycle: str | int | None, source: str) -> None:
    """Raise if `every` or `cycle` refers to the calendar, but the table has no dates."""
    if (every or isinstance(cycle, str)) and not (dates and dates.timeline.is_dated):
        raise ValueError(
            f"{source} has no column of dates for every= and cycle= to go by; name it with date= (--date)."
        )


def account_of(records: WholeTable, dates: Dates | None, steps: Timeline, every: str | None) -> str:
    """Complete the account with the steps and the unused columns, and return its text."""
    account, used = records.account, {*records.used, *(dates.places if dates else ())}
    if dates and dates.name:
        size = f"by {every}" if every else steps.step_in_words
        account.dates = f"{len(steps):,} steps {size}, from {steps.shown(0)} to {steps.shown(-1)}, by {dates.name}"
    account.unused += [records.header[place] for place in records.other_places if place not in used]
    return account.text
