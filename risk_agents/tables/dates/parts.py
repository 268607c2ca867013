"""Dates from numbers: from their parts, such as a year and a week, or from one number, such as 20240331."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from risk_agents._types import Ints
from risk_agents.tables.dates.calendars import STEPS, step_numbers, step_starts
from risk_agents.tables.dates.spellings import UnreadableTime
from risk_agents.tables.dates.timeline import DAY, HOUR, WEEK, Timeline

_WATER_YEAR_START = 10
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")


def from_parts(parts: dict[str, NDArray[Any]], is_water_year: bool = False) -> Timeline:
    """Dates from a year with its week, its day of the year, or its quarter or month and day."""
    year = _whole(parts["year"], 0, 9999, "year")
    if "week" in parts and "month" not in parts:
        return _weeks(year, _whole(parts["week"], 0, 53, "week"))
    if "quarter" in parts and "month" not in parts:
        month = 3 * _whole(parts["quarter"], 1, 4, "quarter") - 2
    elif "month" in parts:
        counts_from_0 = parts["month"].min() == 0 and parts["month"].max() == 11
        month = _whole(parts["month"] + 1 if counts_from_0 else parts["month"], 1, 12, "month")
        if (start := _first_month(year, month, is_water_year)) > 1:
            year = np.where(month >= start, year - 1, year)  # a water or fiscal year is named after its end
    else:
        month = np.ones_like(year)
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    day = _whole(parts["day"], 1, 366, "day") if "day" in parts else np.ones_like(year)
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    within = "M8[M]" if "month" in parts else "M8[Y]"
    if (beyond := days.astype(within) != months.astype(within)).any():
        raise UnreadableTime(int(beyond.argmax()), "there is no such day")
    return Timeline.of(days, has_year=bool(year.min() >= 1000))  # else the years are only counted


def _whole(values: NDArray[Any], low: int, high: int, name: str) -> Ints:
    """The values as integers, which must lie between `low` and `high`."""
    is_valid = (low <= values) & (values <= high) & (values == np.floor(values))
    if not is_valid.all():
        at = int(is_valid.argmin())
        raise UnreadableTime(at, f"{values[at]:g} is no {name}")
    return np.asarray(values, np.int64)


def _first_month(year: Ints, month: Ints, is_water_year: bool) -> int:
    """The month in which the year column goes up, if that puts the rows in order. This detects a fiscal year."""
    direction = -1 if year[0] > year[-1] else 1
    year, month = year[::direction], month[::direction]
    usual = _WATER_YEAR_START if is_water_year else 1
    first_change = month[1:][np.diff(year) > 0][:1].tolist()
    for start in (1, *first_change):
        if (np.diff(12 * year + (month - start) % 12) >= 0).all():
            return usual if start == 1 else start
    return usual


def _weeks(year: Ints, week: Ints) -> Timeline:
    """The Mondays of numbered weeks. Calendars differ on a week 0 or 53, so a year has one if its records do."""
    index = year - year.min()
    first, last = np.ones(index.max() + 1, int), np.full(index.max() + 1, 52)
    np.minimum.at(first, index, week)
    np.maximum.at(last, index, week)
    counted = np.append(0, np.cumsum(last - first + 1))[index] + week - first[index]
    january_4 = (year - 1970).astype("M8[Y]").astype("M8[D]") + np.timedelta64(3, "D")  # always in ISO week 1
    wall = step_starts(step_numbers(january_4, STEPS["week"]) + np.clip(week, 1, 52) - 1, STEPS["week"])
    return Timeline(wall, wall.min() + ((counted - counted.min()) * WEEK).astype("m8[us]"))


def months_without_years(months: Ints) -> Timeline:
    """Dates in made-up years, for months that follow each other."""
    return replace(from_parts({"year": 2000 + np.cumsum(months == 1), "month": months}), has_year=False)


def from_digits(values: NDArray[Any], are_weeks: bool) -> Timeline | None:
    """Dates such as 20240331, or months or weeks such as 202403. None for other numbers."""
    low, high = values.min(), values.max()
    with suppress(UnreadableTime):
        if low >= 1800_00_00 and high < 2200_00_00:
            return from_parts({"year": values // 10_000, "month": values // 100 % 100, "day": values % 100})
        if low >= 1800_00 and high < 2200_00:
            return from_parts({"year": values // 100, "week" if are_weeks else "month": values % 100})
    return None


def from_epoch(values: NDArray[Any], may_be_days: bool) -> Timeline | None:
    """Dates from Unix times in any usual unit, or from a spreadsheet's days. None for other numbers."""
    low, high = float(values.min()), float(values.max())
    if may_be_days and low > 10_000 and high < 80_000:
        return Timeline.of(_SPREADSHEET_EPOCH + np.rint(values.astype(float) * 86_400).astype("m8[s]"))
    for unit, per_second in (("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)):
        if low > 1e8 * per_second and high < 4e9 * per_second:
            return Timeline.of(values.astype(np.int64).astype(f"M8[{unit}]"))
    return None


def time_of_day(values: NDArray[Any], minutes: NDArray[Any] | int = 0) -> Ints:
    """Microseconds since midnight, from clock times, durations, hours from 0 or 1, or numbers such as 1430."""
    if values.dtype.kind in "Mm":
        spans = values - values.min().astype("M8[D]") if values.dtype.kind == "M" else values
        spans = spans.astype("m8[us]").astype(np.int64)
        return np.asarray(spans if spans.max() <= DAY else spans % DAY)
    values = values.astype(float)
    if values.max() > 25:
        _whole(values // 100, 0, 24, "hour")
        return np.asarray((values // 100 * 60 + _whole(values % 100, 0, 59, "minute")) * (HOUR // 60), np.int64)
    if values.min() >= 1 and values.max() >= 24:  # hours from 1 to 24 are named after their end
        values = values - 1
    return np.asarray(np.rint((values + minutes / 60) * HOUR), np.int64)
