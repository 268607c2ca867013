"""From the times in a table to the even steps of a history. Values play no part here.

Two kinds of records differ in what a missing one means. A *gauge* is read at even times round the week, so a missing
record is a gap. A till or a shop records only what happens, so a missing record counts as nothing.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from risk_agents._types import Bools, Ints
from risk_agents.tables.dates.calendars import STEPS, step_numbers, step_starts
from risk_agents.tables.dates.search import HOW_TO_NAME_DATES
from risk_agents.tables.dates.timeline import DAY, WEEK, Spacing, Timeline
from risk_agents.tables.whole_table import Account

Fill = float | str | None
HOW_TO_FILL = "fill= (--fill) mends that with a number, 'previous' or 'linear'"
_LONG_RUN = 48  # this many equal gaps in a row establish a resolution
_MOST_FILLED = 1000  # steps for each record


class Schedule(NamedTuple):
    """The times at which a gauge must have a record."""

    slots: Ints  # rising, on the timeline of its records
    lengths: Ints  # of the span that each record stands for, which is its weight in a mean


class Grouping(NamedTuple):
    """The longer steps into which records are grouped."""

    steps: Timeline
    schedule: Schedule | None  # None unless the records are a gauge's
    skipped: Timeline  # the times that usually have a record but lack one, such as holidays; empty for a gauge


def step_of(times: Timeline, steps: Timeline, every: str | None) -> Ints:
    """The position of each time's step, or -1 if it lies in none."""
    if every is None and steps.spacing.unit == "M":
        every = "month"  # any day of a month may stand for it
    if every:
        known, wanted = step_numbers(steps.wall, STEPS[every]), step_numbers(times.wall, STEPS[every])
    else:
        known, wanted = steps.ticks, times.ticks
    found = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    return np.where(known[found] == wanted, found, -1)


def first_gap(timeline: Timeline) -> str | None:
    """Describe the first gap in times that are in order, if they have one."""
    gaps = np.diff(timeline.slots)
    if gaps.max(initial=0) <= 1:
        return None
    # One misplaced time shortens the spacing and makes a gap of every step, so an unusual length is named first.
    sizes, counts = np.unique(gaps[gaps > 0], return_counts=True)
    at = int(((gaps > 0) & (gaps != sizes[counts.argmax()])).argmax())
    if gaps[at] <= 1:
        at = int((gaps > 1).argmax())
    return f"there is a gap between {timeline.shown(at)} and {timeline.shown(at + 1)}"


def without_gaps(times: Timeline, fill: Fill, account: Account) -> Timeline:
    """The distinct `times` together with those that are absent between them. A gap is an error without `fill`."""
    gap = first_gap(times)
    if gap is None:
        return times
    stretches = _stretches(times)
    if len(stretches) > 1:
        raise ValueError(
            f"{account}: the resolution changes on {times.shown(stretches[1].start)}. Bring the records to one step "
            "with every= (--every) and how= (--how)."
        )
    if fill is None or times.coverage < 1 / _MOST_FILLED:
        grouping = " Or every= (--every) adds the records up into longer steps." if times.is_dated else ""
        raise ValueError(
            f"{account}: {gap}. A series needs a value for each step; {HOW_TO_FILL}.{grouping} {HOW_TO_NAME_DATES}"
        )
    account.note(int(times.slots[-1]) + 1 - len(times), f"absent times filled with {fill!r}")
    return times.at(np.arange(times.slots[-1] + 1))


def whole_steps(
    times: Timeline, n_rows: Ints, every: str, how: str, fill: Fill, account: Account, may_be_gauge: bool
) -> Grouping:
    """The steps of `every` that the distinct `times` cover in full. A partial step at either end is left out.

    `n_rows` has the number of rows at each time. `may_be_gauge` is false if rows repeat a time or are only counted.
    """
    step = STEPS[every]
    regular, schedule = _regular_times(times, every, how, fill, account, may_be_gauge)
    absent, numbers = _absent_times(regular, step), step_numbers(times.wall, step)
    is_inner = (regular.ticks[0] < absent.ticks) & (absent.ticks < regular.ticks[-1])
    is_partial = np.isin(numbers, step_numbers(absent.wall[~is_inner], step))
    _note_partial_steps(is_partial, n_rows, every, account)

    covered = step_numbers(times.at(schedule.slots).wall, step) if schedule else numbers
    covered = np.setdiff1d(covered, numbers[is_partial])
    steps = Timeline.of(step_starts(np.arange(covered[0], covered[-1] + 1), step), has_year=times.has_year)
    if fill is None and len(covered) < len(steps):
        empty = steps.shown(int((np.diff(covered) > 1).argmax()) + 1)
        raise ValueError(f"{account}: there is a gap, with no record in the {every} of {empty}; {HOW_TO_FILL}.")
    account.note(len(steps) - len(covered), f"{every}s without a record filled with {fill!r}")
    return Grouping(steps, schedule, absent[:0] if schedule else absent[is_inner])


def _regular_times(
    times: Timeline, every: str, how: str, fill: Fill, account: Account, may_be_gauge: bool
) -> tuple[Timeline, Schedule | None]:
    """The evenly spaced times by which a step is judged to be whole, and the schedule if these are a gauge's."""
    regular, schedule = times, None
    if may_be_gauge and len(stretches := _stretches(times)) > 1:
        regular, schedule = _at_coarsest_resolution(times, stretches, fill, account)
    if regular.coverage < 0.5 or how == "count":  # a till's rows come at any time, so only their days are regular
        return Timeline.of(np.unique(times.wall.astype("M8[D]"))), schedule
    if not _divides(regular.spacing, STEPS[every]):
        raise ValueError(f"{account}: its records do not add up to whole {every}s; choose a longer step for every=.")
    if schedule is None and may_be_gauge and not _closed_times(times).size:
        slots = without_gaps(times, fill, account).slots
        schedule = Schedule(slots, np.ones_like(slots))
    return regular, schedule


def _stretches(times: Timeline) -> list[slice]:
    """Split the times where their spacing changes for good, as where hourly prices become quarter-hourly."""
    if times.spacing.unit != "us":
        return [slice(0, len(times))]
    gaps = np.diff(times.ticks).astype(np.int64)
    starts = np.flatnonzero(np.diff(gaps, prepend=0))
    starts = starts[np.diff(starts, append=len(gaps)) >= _LONG_RUN]
    cuts = [0, *starts[1:][np.diff(gaps[starts]) != 0].tolist(), len(times)]
    return [slice(*ends) for ends in itertools.pairwise(cuts)]


def _at_coarsest_resolution(
    times: Timeline, stretches: list[slice], fill: Fill, account: Account
) -> tuple[Timeline, Schedule]:
    """The times rounded down to the longest spacing, and a schedule in which each stretch keeps its own."""
    parts = [without_gaps(times[each], fill, account) for each in stretches]
    account.note(len(parts) - 1, f"changes of resolution, first on {times.shown(stretches[1].start)}")
    wall, ticks = np.concatenate([each.wall for each in parts]), np.concatenate([each.ticks for each in parts])
    lengths, finest = np.repeat([each.spacing.size for each in parts], list(map(len, parts))), int(times.spacing.size)
    schedule = Schedule((ticks - ticks[0]).astype(np.int64) // finest, lengths // finest)
    excess = (wall.astype(np.int64) % lengths.max()).astype("m8[us]")
    firsts = np.unique(ticks - excess, return_index=True)[1]
    return replace(times, wall=(wall - excess)[firsts], ticks=(ticks - excess)[firsts]), schedule


def _divides(spacing: Spacing, step: Spacing) -> bool:
    """Whether each `step` consists of a whole number of `spacing`s."""
    if spacing.unit == step.unit:
        return bool(step.size % spacing.size == 0)
    return spacing.unit == "us" and DAY % spacing.size == 0


def _time_of_week(timeline: Timeline) -> Ints:
    return timeline.wall.astype(np.int64) % WEEK


def _closed_times(timeline: Timeline) -> Ints:
    """The times of the week that lack a record at least twice and more often than not, such as Sundays."""
    if timeline.spacing.unit != "us":
        return np.zeros(0, int)
    slots = np.arange(timeline.slots[-1] + 1)
    times, position = np.unique(_time_of_week(timeline.at(slots)), return_inverse=True)
    n_absent = np.bincount(position, ~np.isin(slots, timeline.slots))
    return times[(n_absent >= 2) & (n_absent > np.bincount(position) / 2)]


def _absent_times(timeline: Timeline, step: Spacing) -> Timeline:
    """The times that are not closed but lack a record, from the start of the first step to the end of the last."""
    unit, size = timeline.spacing
    longest_step = step.size * 31 * DAY if (unit, step.unit) == ("us", "M") else step.size
    margin = int(longest_step // size)  # the slots that a step may have beyond either end of the records
    if unit == "us":
        margin += 25  # a day on which clocks change has more
    absent = timeline.at(np.setdiff1d(np.arange(-margin, timeline.slots[-1] + margin + 1), timeline.slots))
    numbers, (first, last) = step_numbers(absent.wall, step), step_numbers(timeline.wall[[0, -1]], step)
    is_closed = np.isin(_time_of_week(absent), _closed_times(timeline))
    return absent[(first <= numbers) & (numbers <= last) & ~is_closed]


def _note_partial_steps(is_partial: Bools, n_rows: Ints, every: str, account: Account) -> None:
    if is_partial.all():
        raise ValueError(f"{account} holds no whole {every}.")
    ends = [end for end, at in (("first", 0), ("last", -1)) if is_partial[at]]
    account.note(int(n_rows[is_partial].sum()), f"records left out, in part of the {' and '.join(ends)} {every}")
