"""Reading given columns of a table as dates. `search.py` decides which columns those are.

Dates may be in one column, or in several *parts*, such as a year, a month and a day. Text such as `01/02/2020` has
several *interpretations*, which are carried along until `settle` picks one. A number is a date only under an exact,
usual name, or in a column that the user names.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from risk_agents.tables.dates.parts import from_digits, from_epoch, from_parts, time_of_day
from risk_agents.tables.dates.spellings import ZONES, Times, UnreadableTime
from risk_agents.tables.dates.timeline import Timeline
from risk_agents.tables.dates.times import read_times
from risk_agents.tables.roles import header_key
from risk_agents.tables.table import Table

Interpretations = dict[str, Timeline]  # by a name such as "day first"
Parts = Mapping[str, int]  # the place of the column for each part, such as "year"

_WATER_YEAR = "wateryear|wy|wyear|hydrologicalyear"
_PART_NAMES = {
    "year": f"(iso|cal|calendar|fiscal)?year(nu)?|yr|yyyy|fy|jahr|a[n\u00f1]o|anno|ann[e\u00e9]e|{_WATER_YEAR}",
    "quarter": "quarter|qtr|quartal",
    "month": "month(nu|name)?|mo|mon|mm|monat|mes|mois",
    "week": "(iso|epi|calendar)?week(ofyear|no|num|number)?|wk|kw|woche|semana|semaine",
    "day": "day(nu|ofmonth|ofyear)?|dd|doy|tag|d[i\u00ed]a|jour",
    "hour": "hour(ending|ofday)?|hr|hh|he|time(ofday)?|stunde|zeit|uhrzeit|hora|heure",
    "minute": "minute",
    "zone": "tz(cd)?|timezone",
}
_SHORT_NAMES = {"kw", "wk", "tag", "dd", "mo", "mon", "mm", "mes", "dia", "he", "hr", "hh", "t", "ds"}
_DATE_NAME = re.compile("date|datetime|datum|fecha|ds|day|(order|sales?|invoice|transaction|calendar|start|end)date")
_TIME_NAME = re.compile("time|timestamp|unix(time|timestamp)?|epoch|created(at)?|period|yyyymm(dd)?|year(month|week)")
_WITH_A_YEAR = [["month", "day"], ["week"], ["month"], ["day"], ["quarter"]]  # the first that a table has is used


class Dates(NamedTuple):
    """The time of each row, and where in the table it came from."""

    name: str  # of the columns, for messages
    timeline: Timeline
    is_expected: bool  # whether the user named the columns, or they have a usual name
    places: tuple[int, ...] = ()


class AmbiguousDates(ValueError):
    """Day first and month first fit the dates equally well."""


def part_named(name: str) -> str | None:
    """The part of a date that a column of this name holds, such as "month" for `Monat`."""
    key = header_key(name)
    return next((part for part, names in _PART_NAMES.items() if re.fullmatch(names, key)), None)


def is_short_name(name: str) -> bool:
    """Whether the name could well mean something else, as `kw` can be a power and `mm` a rainfall."""
    return header_key(name) in _SHORT_NAMES


def as_dates(table: Table, place: int, is_chosen: bool = False) -> Interpretations:
    """Each way to read a column as dates with their years. There is none if it holds something else."""
    return interpret(column_times(table, place), table.header[place], is_chosen)


def interpret(times: Times, name: str, is_chosen: bool = False) -> Interpretations:
    """Like `as_dates`, for the parsed cells of the column `name`."""
    if times.are_dates:
        return {order: Timeline.of(wall, times.offsets) for order, wall in times.walls.items()}
    if times.are_numbers and (timeline := numbers_as_dates(times.first, name, is_chosen)):
        return {"": timeline}
    return {}


def numbers_as_dates(values: NDArray[Any], name: str, is_chosen: bool) -> Timeline | None:
    """Read numbers such as 20240331, or Unix or spreadsheet times, if the column's name or the user's choice allows."""
    key = header_key(name)
    has_date_name = is_chosen or bool(_DATE_NAME.fullmatch(key))
    if has_date_name or _TIME_NAME.fullmatch(key):
        # A counter of days or steps may run from 10,000 up too, so a spreadsheet's days need the word "date".
        return from_digits(values, "week" in key) or from_epoch(values, may_be_days=has_date_name and "dat" in key)
    if part_named(name) in ("month", "week") and not is_short_name(name):
        return from_digits(values, "week" in key)
    return None


def as_counter(table: Table, place: int) -> Interpretations:
    """Read a column that orders the rows without a calendar: numbers, durations, or times that lack a year."""
    times = column_times(table, place)
    return {order: Timeline.of(wall, has_year=not times.cyclic) for order, wall in times.walls.items()}


def join_parts(table: Table, parts: Parts) -> Dates:
    """Read dates from a column of years and the finest parts that go with it."""
    finer = next((each for each in _WITH_A_YEAR if parts.keys() >= set(each)), [])
    used = {part: parts[part] for part in ("year", *finer)}
    values = {part: part_values(table, place, part) for part, place in used.items()}
    is_water_year = bool(re.fullmatch(_WATER_YEAR, header_key(table.header[parts["year"]])))
    try:
        timeline = from_parts(values, is_water_year)
    except UnreadableTime as error:
        raise ValueError(f"{table.source}, row {table.rows[error.index]}: {error}.") from None
    clock = {}
    if "day" in used:
        clock = {part: place for part, place in parts.items() if part in ("hour", "minute", "zone")}
    timelines = with_clock(table, {"": timeline}, clock)
    return settle(table, [*used.values(), *clock.values()], timelines, is_expected="month" in used)


def part_values(table: Table, place: int, part: str) -> NDArray[Any]:
    """One part's column as numbers. A week may be written W05, a quarter Q1, and a month by its name."""
    if part in ("week", "quarter"):
        digits = table.series(place).cast(pl.String).str.extract(r"^\D*(\d+)(?:\.0)?\D*$").cast(pl.Int64)
        if not digits.null_count():
            return digits.to_numpy()
    times = column_times(table, place)
    if times.are_numbers:
        return times.first
    if part != "month":
        raise table.error(0, place, f"the {part} must be a number")
    return np.asarray(times.first.astype("M8[M]").astype(int) % 12 + 1)


def with_clock(table: Table, days: Interpretations, clock: Parts) -> Interpretations:
    """Add the time of day and the zone, from whichever of the columns "hour", "minute" and "zone" are in `clock`."""
    timelines = days
    if "hour" in clock:
        hours = column_times(table, clock["hour"])
        minutes = column_times(table, clock["minute"]).first if "minute" in clock else 0
        try:
            since_midnight = time_of_day(hours.first, minutes).astype("m8[us]")
        except UnreadableTime as error:
            raise table.error(error.index, clock["hour"], str(error)) from None
        timelines = {order: Timeline.of(each.wall + since_midnight, hours.offsets) for order, each in days.items()}
    if "zone" in clock:
        zones = table.series(clock["zone"]).cast(pl.String).str.strip_chars()
        offsets = zones.replace_strict(ZONES, default=0).to_numpy().astype("m8[h]")
        if offsets.any():
            timelines = {order: Timeline.of(each.wall, offsets) for order, each in timelines.items()}
    return timelines


def settle(table: Table, places: Sequence[int], timelines: Interpretations, is_expected: bool = True) -> Dates:
    """Pick the interpretation that leaves the fewest steps empty. A tie between different dates is an error."""
    coverage = max(each.coverage for each in timelines.values())
    best = {order: each for order, each in timelines.items() if each.coverage == coverage}
    timeline = next(iter(best.values()))
    if any(not np.array_equal(each.wall, timeline.wall) for each in best.values()):
        raise AmbiguousDates(f"{table.source}: the dates could be {' or '.join(best)}; write them as YYYY-MM-DD.")
    names = [repr(table.header[place]) if table.header[place] else f"column {place + 1}" for place in places]
    return Dates(" and ".join(names), timeline, is_expected, tuple(places))


def column_times(table: Table, place: int) -> Times:
    """Parse a column. An error names the row and the column."""
    try:
        return read_times(table.series(place))
    except UnreadableTime as error:
        raise table.error(error.index, place, str(error)) from None
