"""Dates of a history: checking that they are regular, and grouping them into longer steps."""

from typing import Any, NamedTuple

import numpy as np

from risk_agents._checks import integer, one_of, warn
from risk_agents._types import Floats, Ints

# name: NumPy's unit, and how many of it. Weeks start on Monday.
STEPS = {"hour": ("h", 1), "day": ("D", 1), "week": ("D", 7), "month": ("M", 1), "quarter": ("M", 3), "year": ("M", 12)}
_FIRST_MONDAY = {"h": 96, "D": 4, "M": 0}
_SUMMARIES: dict[str, Any] = {"sum": np.sum, "mean": np.mean, "min": np.min, "max": np.max}


class Irregular(ValueError):
    """The dates have a gap or a repeat."""


class Spacing(NamedTuple):
    unit: str  # NumPy's; empty for plain numbers
    size: Any


def spacing_of(times: Any) -> Spacing:
    """Of sorted dates or numbers, which must be evenly spaced. Months count as equally long."""
    gaps = np.diff(times)
    if not len(gaps):
        return Spacing("", 1)
    if not gaps.all():
        raise Irregular(f"{_shown(times[gaps.argmin()])} comes more than once")
    unit = ""
    if times.dtype.kind == "M":
        unit = "M" if gaps.min() >= np.timedelta64(28, "D") and np.ptp(gaps) > np.timedelta64(0) else "us"
        if gaps.min() >= np.timedelta64(29, "D") and np.ptp(np.diff(times.astype("M8[M]"))) == 0:
            unit = "M"
        gaps = np.diff(times.astype(f"M8[{unit}]")).astype(np.int64)
    if (wide := gaps > gaps.min() * (1 + 1e-6)).any() or not gaps.min():
        at = int(wide.argmax())
        raise Irregular(f"there is a gap between {_shown(times[at])} and {_shown(times[at + 1])}")
    return Spacing(unit, gaps.min())


def _shown(time: Any) -> str:
    return str(np.datetime_as_string(time, "auto") if time.dtype.kind == "M" else time)


def step_name(spacing: Spacing) -> str | None:
    hour = 3_600_000_000
    names = {("us", hour): "hour", ("us", 24 * hour): "day", ("us", 168 * hour): "week"}
    return (names | {("M", size): name for name, (unit, size) in STEPS.items() if unit == "M"}).get(spacing)


def _numbers(times: Any, step: str) -> Ints:
    """The number of the step that each time falls into."""
    unit, size = STEPS[step]
    return np.asarray((times.astype(f"M8[{unit}]").astype(np.int64) - _FIRST_MONDAY[unit]) // size)


def grouped(times: Any, values: Floats, spacing: Spacing, every: str, how: str, source: str) -> tuple[Any, Floats]:
    """One value for each whole step of `every`. A part of one at either end is left out."""
    if step_name(spacing) == every:
        return times, values
    unit, numbers = spacing.unit, _numbers(times, every)
    whole = STEPS[every][1] % spacing.size == 0 if unit == STEPS[every][0] else unit == "us"
    whole = whole and (unit == "M" or 86_400_000_000 % spacing.size == 0) and np.diff(numbers).max(initial=0) <= 1
    if not whole:
        raise ValueError(f"{source}: its records do not add up to whole {every}s; choose a longer step for every=.")
    beyond = times[[0, -1]].astype(f"M8[{unit}]") + np.array([-1, 1]) * spacing.size
    parts = numbers[[0, -1]][_numbers(beyond, every) == numbers[[0, -1]]]
    if (partial := np.isin(numbers, parts)).all():
        raise ValueError(f"{source} holds no whole {every}.")
    if partial.any():
        ends = " and ".join(end for end, is_part in (("first", partial[0]), ("last", partial[-1])) if is_part)
        warn(f"{source}: only part of the {ends} {every} is there, so those {partial.sum():,} records are left out.")
    times, values, numbers = times[~partial], values[~partial], numbers[~partial]
    starts = np.flatnonzero(np.diff(numbers, prepend=numbers[0] - 1))
    return times[starts], np.array([_SUMMARIES[how](each, axis=0) for each in np.split(values, starts[1:])])


def require_summary(how: str) -> str:
    return one_of("how", how, _SUMMARIES)


def seasons_of(first: Any, step: str | None, cycle: str | int | None) -> tuple[int, int]:
    """The number of seasons, and that of the `first` time. They count from January, Monday or midnight."""
    if not isinstance(cycle, str):
        return 1 if cycle is None else integer("cycle", cycle), 0
    counts = {
        ("month", "year"): 12,
        ("quarter", "year"): 4,
        ("day", "week"): 7,
        ("hour", "day"): 24,
        ("hour", "week"): 168,
    }
    n = counts.get((step or "", one_of("cycle", cycle, ("day", "week", "year"))))
    if step is None or n is None:
        raise ValueError(
            f"A {cycle} is no whole number of {step or 'these step'}s. Group the records with every= (months or "
            "quarters for a year, days for a week), or give the cycle as a number of steps."
        )
    return n, int(_numbers(np.array([first]), step)[0] % n)
