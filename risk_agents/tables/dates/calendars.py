"""The calendar's steps, and the season that it gives each date."""

import numpy as np

from risk_agents._checks import integer, one_of
from risk_agents._types import Ints
from risk_agents.tables.dates.timeline import DAY, HOUR, WEEK, Datetimes, Spacing, Timeline

STEPS = {
    "hour": Spacing("us", HOUR),
    "day": Spacing("us", DAY),
    "week": Spacing("us", WEEK),
    "month": Spacing("M", 1),
    "quarter": Spacing("M", 3),
    "year": Spacing("M", 12),
}
_CYCLES = ("day", "week", "year")
_FIRST_MONDAY = {"us": 4 * DAY, "M": 0}
_WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def step_numbers(dates: Datetimes, step: Spacing) -> Ints:
    """The number of the step that each date falls into, counted from 1970. Weeks start on Monday."""
    return np.asarray((dates.astype(f"M8[{step.unit}]").astype(np.int64) - _FIRST_MONDAY[step.unit]) // step.size)


def step_starts(numbers: Ints, step: Spacing) -> Datetimes:
    """The date on which each numbered step begins. This is the inverse of `step_numbers`."""
    return (numbers * step.size + _FIRST_MONDAY[step.unit]).astype(f"M8[{step.unit}]").astype("M8[us]")


def _week_of_year(dates: Datetimes) -> Ints:
    """The ISO week, counted from 0. A 53rd counts as the 52nd."""
    mondays = step_starts(step_numbers(dates, STEPS["week"]), STEPS["week"]).astype("M8[D]")
    thursdays = mondays + np.timedelta64(3, "D")
    return np.asarray(np.minimum((thursdays - thursdays.astype("M8[Y]")).astype(int) // 7, 51))


def seasons_of(timeline: Timeline, step: Spacing, cycle: str | int | None) -> tuple[int, Ints, list[str] | None]:
    """The number of seasons in the `cycle`, each step's season, and the seasons' names if the calendar has any."""
    dates, counted = timeline.wall, np.arange(len(timeline))
    cycles = natural_cycles(dates, step, timeline.has_year) if timeline.is_dated else {}
    if isinstance(cycle, str):
        if one_of("cycle", cycle, _CYCLES) not in cycles:
            name = next((name for name, each in STEPS.items() if each == step), "these step")
            raise ValueError(
                f"A {cycle} is no whole number of {name}s, or the dates lack their year. Group the records with every= "
                "(weeks or months for a year, days for a week), or give the cycle as a number of steps."
            )
        return *cycles[cycle], _season_names(step, cycles[cycle][0])
    n = 1 if cycle is None else integer("cycle", cycle)
    if step == STEPS["day"] and n in (365, 366):
        return n, _day_of_year(dates, n), None
    if step == STEPS["day"] and n in (5, 6) and "week" in cycles and cycles["week"][1].max() == n - 1:  # working days
        return n, cycles["week"][1], _WEEKDAYS[:n]
    # A multiple of a natural cycle starts where that does.
    for count, seasons in reversed(cycles.values()):
        if n == count:
            return n, seasons, _season_names(step, n)
        if n % count == 0:
            return n, (seasons[0] + counted) % n, None
    return n, counted % n, None


def natural_cycles(dates: Datetimes, step: Spacing, has_year: bool) -> dict[str, tuple[int, Ints]]:
    """Of day, week and year, those that consist of several steps: their number of seasons and each date's season."""
    cycles = {"year": (52, _week_of_year(dates))} if step == STEPS["week"] and has_year else {}
    for name in _CYCLES:
        unit, size = STEPS[name]
        if unit == step.unit and size % step.size == 0 and size > step.size and (has_year or name != "week"):
            n_seasons = int(size // step.size)
            cycles[name] = n_seasons, step_numbers(dates, step) % n_seasons
    return cycles


def _day_of_year(dates: Datetimes, n: int) -> Ints:
    """The day, counted from 0. If `n` is 365, 29 February counts as the 28th; if 366, other years skip that day."""
    years = dates.astype("M8[Y]")
    day = (dates.astype("M8[D]") - years).astype(int)
    length = ((years + np.timedelta64(1, "Y")).astype("M8[D]") - years).astype(int)
    return np.asarray(np.where(day >= 59, day + n - length, day))


def _season_names(step: Spacing, n: int) -> list[str] | None:
    return {
        (STEPS["hour"], 24): [f"{hour:02}h" for hour in range(24)],
        (STEPS["hour"], 168): [f"{day} {hour:02}h" for day in _WEEKDAYS for hour in range(24)],
        (STEPS["day"], 7): _WEEKDAYS,
        (STEPS["week"], 52): [f"W{week + 1:02}" for week in range(52)],
        (STEPS["month"], 12): _MONTHS,
        (STEPS["quarter"], 4): ["Q1", "Q2", "Q3", "Q4"],
    }.get((step, n))
