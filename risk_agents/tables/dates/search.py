"""Finding the columns that hold a table's dates. The first of these that exists is taken:

1. The columns that the user names.
2. A column of dates with a usual name, such as `date`.
3. Whichever column of dates, or year with its finer parts, tells most rows apart.
4. Something that only orders the rows: a counter of steps, or months without a year.

Numbers under an unusual name are never guessed to be dates. If they could be, and that matters, it is an error.
"""

import itertools
import re
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from risk_agents.tables.dates.columns import (
    AmbiguousDates,
    Dates,
    Interpretations,
    as_counter,
    as_dates,
    column_times,
    interpret,
    is_short_name,
    join_parts,
    numbers_as_dates,
    part_named,
    part_values,
    settle,
    with_clock,
)
from risk_agents.tables.dates.parts import from_digits, months_without_years
from risk_agents.tables.dates.timeline import Timeline
from risk_agents.tables.dates.times import COUNTER_NAMES, TIME_NAMES, read_times
from risk_agents.tables.roles import header_key
from risk_agents.tables.whole_table import WholeTable

HOW_TO_NAME_DATES = "date= (--date) names the column of dates, and date=[] (--date '') takes the rows as they stand."
_COUNTER_KEYS = set(map(header_key, [*TIME_NAMES, *COUNTER_NAMES, "ds", "jahr", "monat", "tag"]))
_EXPECTED_KEYS = _COUNTER_KEYS | {"", "unnamed0", "index", "level0"}  # also those that pandas gives an index
_WITHIN_A_YEAR = {"month", "week", "quarter", "day"}


def find_dates(records: WholeTable, are_needed: bool = False) -> Dates | None:
    """The table's dates, or None if it has none. `are_needed` says that the caller will group by the calendar."""
    if "time" not in records.table.roles.chosen:
        return _Search(records).run(are_needed)
    places = records.table.places("time")
    return _chosen_dates(records, places) if places else None


def year_column(records: WholeTable) -> int | None:
    """The place of the years, in a table that has a column for each month."""
    if "time" in records.table.roles.chosen:
        return next(iter(records.table.places("time")), None)
    return _part_columns(records).get("year")


def _part_columns(records: WholeTable) -> dict[str, int]:
    """The first column with each part's name. A full name comes before a short one."""
    parts: dict[str, int] = {}
    for place in sorted(records.other_places, key=lambda place: is_short_name(records.header[place])):
        if part := part_named(records.header[place]):
            parts.setdefault(part, place)
    return parts


def _only(parts: dict[str, int], *wanted: str) -> dict[str, int]:
    return {part: parts[part] for part in wanted if part in parts}


def _chosen_dates(records: WholeTable, places: list[int]) -> Dates:
    """Read the columns that the user names: dates with their hour and minute, a counter, or the parts of a date."""
    table, (first, *rest) = records.table, places
    if days := as_dates(table, first, is_chosen=True):
        clock = dict(zip(("hour", "minute"), rest, strict=False)) | _only(_part_columns(records), "zone")
        return settle(table, places, with_clock(table, days, clock))
    if not rest:
        return settle(table, places, as_counter(table, first))
    # A column whose name says nothing gets its part by its position.
    by_position = zip(places, ("year", "month", "day", "hour", "minute"), strict=False)
    parts = {part_named(table.header[place]) or part: place for place, part in by_position}
    if "year" not in parts:
        raise ValueError(f"{table.source}: date= needs a column of dates or of years first.")
    return join_parts(table, parts)._replace(is_expected=True)


class _Search:
    """Steps 2 to 4, over the columns that hold neither values nor items."""

    def __init__(self, records: WholeTable) -> None:
        self.records, self.table, self.places = records, records.table, records.other_places
        self.parts = _part_columns(records)

    def run(self, are_needed: bool) -> Dates | None:
        usual = [place for name in TIME_NAMES for place in self.table.unclaimed([name])]
        for place in usual:
            if days := as_dates(self.table, place):
                return self._with_time_of_day(place, days)
        if dates := self._finest(self._candidates()):
            return dates
        if usual:
            return settle(self.table, usual[:1], as_counter(self.table, usual[0]))
        if dates := self._months_without_years():
            return dates
        self._refuse_numbers_that_may_be_dates(are_needed)
        return self._counter()

    def _key(self, place: int) -> str:
        return header_key(self.table.header[place])

    def _is_short(self, place: int) -> bool:
        return is_short_name(self.table.header[place])

    def _candidates(self) -> list[Dates]:
        """All the dates that the table offers. A faulty column with an unusual name is an error only if none remain."""
        candidates, errors = [], []
        for place in filter(self._begins_with_dates, self.places):
            try:
                if days := as_dates(self.table, place):
                    candidates.append(self._with_time_of_day(place, days))
            except ValueError as error:
                if self._key(place) in _EXPECTED_KEYS or isinstance(error, AmbiguousDates):
                    raise
                errors.append(error)
        if "year" in self.parts:
            try:
                if dates := self._joined_parts():
                    candidates.append(dates)
            except ValueError as error:
                # Without a month, the other parts may be no dates at all, as when `day` holds weekdays.
                if "month" in self.parts and not self._is_short(self.parts["month"]):
                    errors.append(error)
        if errors and not candidates:
            raise ValueError(f"{errors[0]} {HOW_TO_NAME_DATES}")
        return candidates

    def _begins_with_dates(self, place: int) -> bool:
        """A cheap test on the first cells. Two samples are tried, because a row of totals or units may spoil one."""
        cells = self.table.preview(place).drop_nulls()
        for sample in (cells[:-1], cells[1:2]):
            with suppress(ValueError):
                if interpret(read_times(sample if len(sample) else cells), self.table.header[place]):
                    return True
        return False

    def _finest(self, candidates: list[Dates]) -> Dates | None:
        """The candidate with most distinct times. Under an unusual name, the others must agree with its order."""
        best = max(candidates, key=lambda each: (len(each.timeline.distinct), each.is_expected), default=None)
        if best is None or best.is_expected:
            return best
        if len(best.timeline.distinct) == 1 < len(best.timeline):  # such as the date of an export
            return None
        order = best.timeline.ticks.argsort(kind="stable")
        for other in candidates:
            if (np.diff(other.timeline.ticks[order]).astype(np.int64) < 0).any():
                problem = f"{best.name} and {other.name} order the rows differently"
                raise ValueError(f"{self.table.source}: {problem}. {HOW_TO_NAME_DATES}")
        return best

    def _with_time_of_day(self, place: int, days: Interpretations) -> Dates:
        """A column's dates, with the time of day from another column if an item has several rows on one day."""
        is_expected, zone = self._key(place) in _EXPECTED_KEYS, _only(self.parts, "zone")
        hours = [*_only(self.parts, "hour").values(), *filter(self._holds_clock_times, self.places)]
        if hours and self._are_repeated_days(next(iter(days.values()))):
            for hour in sorted((each for each in hours if each != place), key=self._is_short):
                clock = _only(self.parts, "zone", "minute") | {"hour": hour}
                with suppress(ValueError):  # a column named `time` may hold durations
                    dates = settle(self.table, [place, hour], with_clock(self.table, days, clock), is_expected)
                    # A short name must tell nearly all rows apart. An hour may come twice where clocks change.
                    if not self._is_short(hour) or self.records.distinct_share(dates.timeline.ticks) > 0.9:
                        return dates
        return settle(self.table, [place], with_clock(self.table, days, zone), is_expected)

    def _are_repeated_days(self, timeline: Timeline) -> bool:
        are_days = (timeline.wall == timeline.wall.astype("M8[D]")).all()
        return bool(are_days) and self.records.distinct_share(timeline.ticks) < 1

    def _holds_clock_times(self, place: int) -> bool:
        cells = self.table.preview(place)
        if cells.dtype == pl.String:
            return len(cells) > 0 and bool(cells.str.contains(r"^\d\d?:\d\d").all())
        return cells.dtype == pl.Time

    def _joined_parts(self) -> Dates | None:
        """Dates from the year and its finer parts. Those with short names count only if they tell more rows apart."""
        certain = {part: place for part, place in self.parts.items() if not self._is_short(place)}
        dates = join_parts(self.table, certain) if certain.keys() & _WITHIN_A_YEAR else None
        share = self.records.distinct_share(dates.timeline.ticks if dates else self.table.series(certain["year"]))
        best = max(self._joined_with_short_parts(certain), key=self._fit, default=None)
        return best if best and self._fit(best)[0] > share else dates

    def _joined_with_short_parts(self, certain: dict[str, int]) -> list[Dates]:
        """The valid dates that result from adding up to three of the columns with short names."""
        named = [(part_named(self.table.header[place]), place) for place in filter(self._is_short, self.places)]
        optional = [(part, place) for part, place in named if part and part not in certain]
        found = []
        for size in (1, 2, 3):
            for added in map(dict, itertools.combinations(optional, size)):
                parts = certain | added
                lacks_its_month = "day" in added and "month" in self.parts and "month" not in parts
                if parts.keys() & _WITHIN_A_YEAR and not lacks_its_month:
                    with suppress(ValueError):
                        found.append(join_parts(self.table, parts))
        return found

    def _fit(self, dates: Dates) -> tuple[float, float]:
        """A score: how well the dates tell the rows apart, and then how few steps they leave empty."""
        return self.records.distinct_share(dates.timeline.ticks), dates.timeline.coverage

    def _months_without_years(self) -> Dates | None:
        """The column of months, if they follow each other row by row."""
        if "month" not in self.parts:
            return None
        with suppress(ValueError):
            months = part_values(self.table, self.parts["month"], "month")
            if months.max() <= 12 and (np.diff(months) % 12 == 1).all():
                return settle(self.table, [self.parts["month"]], {"": months_without_years(months)})
        return None

    def _refuse_numbers_that_may_be_dates(self, are_needed: bool) -> None:
        """Raise where passing over such numbers could change the result: if dates are needed, or are out of order."""
        for place in self.places:
            name, timeline = self.table.header[place], None
            with suppress(ValueError):
                head = read_times(self.table.preview(place).drop_nulls()[:5])
                if head.are_numbers and _possible_dates(head.first, name):
                    timeline = _possible_dates(column_times(self.table, place).first, name)
            if timeline and (are_needed or (np.diff(timeline.ticks) < np.timedelta64(0, "us")).any()):
                raise ValueError(
                    f"{self.table.source}: the numbers in {name!r} may be dates. If so, rename it 'date'; or else "
                    f"{HOW_TO_NAME_DATES}"
                )

    def _counter(self) -> Dates | None:
        """The first column with a name such as `step` whose numbers never repeat."""
        for place in self.places:
            if self._key(place) not in _COUNTER_KEYS:
                continue
            with suppress(ValueError):
                dates = settle(self.table, [place], as_counter(self.table, place))
                steps = dates.timeline
                is_convincing = not self._is_short(place) or (steps.coverage == 1 and steps.spacing.size == 1)
                if not steps.is_dated and len(steps.distinct) == len(steps) and is_convincing:
                    return dates
        return None


def _possible_dates(values: NDArray[Any], name: str) -> Timeline | None:
    """Read numbers generously: digits such as 20240331 under any name, and all forms if a word in the name says so."""
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
    has_date_word = bool(words & {"date", "time", "timestamp", "datetime"})
    return from_digits(values, "week" in header_key(name)) or numbers_as_dates(values, name, is_chosen=has_date_word)
