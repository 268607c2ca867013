"""When each record was taken, and the even steps that those times lie on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from risk_agents._types import Bools, Ints

Datetimes = NDArray[np.datetime64]
Offsets = NDArray[np.timedelta64] | np.timedelta64  # from UTC

HOUR, DAY, WEEK = (hours * 3_600_000_000 for hours in (1, 24, 168))  # in microseconds
_NAMED_LENGTHS = {"M": {"year": 12, "month": 1}, "us": {"week": WEEK, "day": DAY, "hour": HOUR, "minute": HOUR // 60}}
_SUNDAY = 3  # as a number of days since 1970, modulo 7


class Spacing(NamedTuple):
    """The length of a step."""

    unit: str  # NumPy's "us" or "M", or empty for plain numbers
    size: float  # a whole number, unless the unit is empty


@dataclass(frozen=True, eq=False)
class Timeline:
    """The time of each record, as dates or as plain numbers.

    `wall` and `ticks` differ only where clocks change, or where the records give every year 52 weeks.
    """

    wall: NDArray[Any]  # as calendar and clock show it, which sets seasons and steps
    ticks: NDArray[Any]  # as time passes, which sets order and spacing
    has_year: bool = True  # if not, the year in `wall` is made up

    @classmethod
    def of(cls, wall: NDArray[Any], offsets: Offsets | None = None, has_year: bool = True) -> "Timeline":
        """Make a timeline of numbers, durations, or wall-clock dates with their offsets from UTC."""
        if wall.dtype.kind != "M":
            numbers = wall / np.timedelta64(1, "s") if wall.dtype.kind == "m" else wall
            return cls(numbers, numbers)
        wall = wall.astype("M8[us]")
        is_daily = not np.ptp(wall - wall.astype("M8[D]"))
        if offsets is None or is_daily:  # a day is one step, even if it has 23 or 25 hours
            return cls(wall, wall, has_year)
        return cls(wall, (wall - offsets).astype("M8[us]"), has_year)

    @property
    def is_dated(self) -> bool:
        return bool(self.wall.dtype.kind == "M")

    @property
    def calendar_dates(self) -> Datetimes | None:
        """The wall-clock dates, or None if these are numbers or lack their year."""
        return self.wall if self.is_dated and self.has_year else None

    def __len__(self) -> int:
        return len(self.wall)

    def __getitem__(self, rows: Ints | Bools | slice) -> "Timeline":
        return replace(self, wall=self.wall[rows], ticks=self.ticks[rows])

    @cached_property
    def distinct(self) -> NDArray[Any]:
        """The distinct ticks, in order."""
        return np.unique(self.ticks)

    @cached_property
    def spacing(self) -> Spacing:
        """The longest step that all gaps are multiples of. Months count as equally long."""
        gaps = np.diff(self.distinct)
        if not len(gaps):
            return Spacing("us", DAY) if self.is_dated else Spacing("", 1)
        if not self.is_dated:
            return Spacing("", np.gcd.reduce(gaps) if gaps.dtype.kind in "iu" else gaps.min())
        gaps, months = gaps.astype(np.int64), np.diff(self.distinct.astype("M8[M]")).astype(np.int64)
        # Steps of four weeks, or of any other fixed length, can look like months.
        is_fixed = not (gaps % (4 * WEEK)).any() or (not np.ptp(gaps) and np.ptp(months))
        if gaps.min() >= 4 * WEEK and months.all() and not is_fixed:
            return Spacing("M", np.gcd.reduce(months))
        return Spacing("us", np.gcd.reduce(gaps))

    @cached_property
    def slots(self) -> Ints:
        """Each record's slot, which is its number of steps after the earliest record."""
        unit, size = self.spacing
        ticks = self.ticks.astype(f"M8[{unit}]").astype(np.int64) if unit else self.ticks
        return np.asarray(np.rint((ticks - ticks.min()) / size), np.int64)

    @property
    def coverage(self) -> float:
        """The share of slots that have a record."""
        return float(len(self.distinct) / (self.slots.max() + 1))

    def at(self, slots: Ints) -> "Timeline":
        """The times of these slots, whether they have a record or not. The records must be in order."""
        unit, size = self.spacing
        previous = np.maximum(np.searchsorted(self.slots, slots, "right") - 1, 0)
        known, distance = self[previous], (slots - self.slots[previous]) * size
        if unit == "M":
            months = known.wall.astype("M8[M]") + distance.astype("m8[M]")
            wall = np.where(distance == 0, known.wall, months.astype("M8[us]"))
            return replace(self, wall=wall, ticks=wall)
        shift = distance.astype("m8[us]") if unit else distance
        return replace(self, wall=known.wall + shift, ticks=known.ticks + shift)

    @property
    def step_in_words(self) -> str:
        """The spacing for a message, such as "of 2 weeks"."""
        unit, size = self.spacing
        if not unit:
            return f"of {size:g}"
        lengths = _NAMED_LENGTHS[unit]
        name = next((name for name, length in lengths.items() if size % length == 0), "second")
        count = float(size / lengths.get(name, 1e6))
        return f"of 1 {name}" if count == 1 else f"of {count:g} {name}s"

    def shown(self, index: int) -> str:
        """One record's time, for a message."""
        if not self.is_dated:
            return str(self.wall[index])
        text = str(np.datetime_as_string(self.wall[index], "auto"))
        return text if self.has_year else text[5:]


def may_change_clocks(timeline: Timeline) -> bool:
    """Whether the records are dense enough, at steps of an hour or less, to show a change of clocks."""
    return timeline.spacing.unit == "us" and not HOUR % timeline.spacing.size and timeline.coverage >= 0.5


def with_clock_changes(timeline: Timeline) -> tuple[Timeline, list[str]]:
    """Correct `ticks` for an hour that a Sunday night in spring or autumn lacks or repeats. Also returns those days.

    If such a night is irregular in any other way, nothing is corrected.
    """
    if not may_change_clocks(timeline):
        return timeline, []
    rows = np.arange(len(timeline))
    if timeline.wall[0] > timeline.wall[-1]:  # newest first, and so are the two rows of a repeated hour
        rows = rows[::-1]
    rows = rows[np.argsort(timeline.wall[rows], kind="stable")]
    wall, size = timeline.wall[rows], timeline.spacing.size
    days, months = wall.astype("M8[D]"), wall.astype("M8[M]").astype(int) % 12 + 1
    gaps = np.diff(wall, prepend=wall[0] - np.timedelta64(int(size), "us")).astype(np.int64)
    is_sunday_night = (days.astype(int) % 7 == _SUNDAY) & ((wall - days).astype(np.int64) <= 4 * HOUR)
    is_irregular = is_sunday_night & np.isin(months, (3, 4, 9, 10, 11)) & (gaps != size)
    ticks, changes, hour = wall.copy(), [], np.timedelta64(1, "h")
    for day in np.unique(days[is_irregular]):
        found = np.flatnonzero(is_irregular & (days == day))
        if gaps[found].tolist() == [size + HOUR]:  # an hour is skipped
            ticks[found[0] :] -= hour
        elif len(found) == HOUR // size and not gaps[found].any():  # an hour comes twice
            ticks[found[:-1]] += hour
            ticks[found[-1] :] += hour
        else:
            return timeline, []
        changes.append(str(day))
    return replace(timeline, ticks=ticks[np.argsort(rows)]), changes
