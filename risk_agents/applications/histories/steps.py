"""From records in time order to one value for each step."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Bools, Floats, Ints
from risk_agents.applications.histories.gaps import HOW_TO_FILL, Fill, filled
from risk_agents.tables.account import Account
from risk_agents.tables.dates.calendars import STEPS, step_numbers, step_starts
from risk_agents.tables.dates.timeline import DAY, WEEK, Spacing, Timeline

_SUMMARIES: dict[str, Any] = {"sum": np.sum, "mean": np.mean, "min": np.min, "max": np.max, "count": np.sum}
_LONG_RUN = 48  # equal gaps in a row, which show a resolution
_MOST_FILLED = 1000  # steps for each record
_FEW_REPEATS = 0.1  # as a share of the times. Sales that come on most days, at random, repeat on over 0.3 of them.


def first_gap(timeline: Timeline) -> str | None:
    gaps = np.diff(timeline.slots)
    if gaps.max(initial=0) <= 1:
        return None
    sizes, counts = np.unique(gaps[gaps > 0], return_counts=True)
    at = int(((gaps > 0) & (gaps != sizes[counts.argmax()])).argmax())
    at = at if gaps[at] > 1 else int((gaps > 1).argmax())
    return f"there is a gap between {timeline.shown(at)} and {timeline.shown(at + 1)}"


def require_distinct(timeline: Timeline, source: Account | str, remedy: str) -> None:
    if len(timeline.distinct) < len(timeline):
        at = int(np.diff(timeline.slots).argmin())
        raise ValueError(f"{source}: {timeline.shown(at)} comes more than once. {remedy}")


def one_a_step(timeline: Timeline, values: Floats, fill: Fill, source: Account) -> tuple[Timeline, Floats]:
    """The records are the steps, and those that are absent get filled."""
    if (gap := first_gap(timeline)) is None:
        return timeline, filled(values, fill)
    if len(stretches := resolutions(timeline)) > 1:
        raise ValueError(
            f"{source}: the resolution changes on {timeline.shown(stretches[1].start)}. Bring the records to one step "
            "with every= (--every) and how= (--how)."
        )
    if fill is None or timeline.coverage < 1 / _MOST_FILLED:
        grouping = " Or every= (--every) adds the records up into longer steps." * timeline.is_dated
        raise ValueError(f"{source}: {gap}. A series needs a value for each step; {HOW_TO_FILL}.{grouping}")
    whole = np.full((timeline.slots[-1] + 1, *values.shape[1:]), np.nan)
    source.note(len(whole) - len(timeline), f"absent times filled with {fill!r}")
    whole[timeline.slots] = values
    return timeline.at(np.arange(len(whole))), filled(whole, fill)


def grouped(
    timeline: Timeline, values: Floats, every: str, how: str, fill: Fill, source: Account
) -> tuple[Timeline, Floats]:
    """One value for each whole step of `every`.

    A gauge owes a record at each of its times, so a gap or a repeat is a fault. A till or a shop does not.
    """
    if how != "count" and len(stretches := resolutions(timeline)) > 1:
        timeline, values = _at_the_coarsest(timeline, values, stretches, how, fill, source)
    step, is_dense = STEPS[every], timeline.coverage >= 0.5 and how != "count"
    if is_dense and not _adds_up(timeline.spacing, step):
        raise ValueError(f"{source}: its records do not add up to whole {every}s; choose a longer step for every=.")
    counts = np.unique(timeline.slots, return_counts=True)[1]
    if is_dense and repeats_are_faults(counts):
        require_distinct(timeline, source, "Remove the repeat, or pick rows with where= (--where).")
    elif is_dense and not np.ptp(counts):
        warn(f"{source} has {counts[0]} rows for each time, which are taken together; where= (--where) picks some.")
    due = timeline if is_dense else Timeline.of(np.unique(timeline.wall.astype("M8[D]")))
    owes_all, lacking = is_dense and counts.max() == 1 and is_gauge(due), _lacking(due, step)
    inside = (due.ticks[0] < lacking.ticks) & (lacking.ticks < due.ticks[-1])
    if owes_all:
        timeline, values = one_a_step(timeline, values, fill, source)
    values, numbers = filled(values, fill), step_numbers(timeline.wall, step)
    partial = np.isin(numbers, step_numbers(lacking.wall[~inside], step))
    _report_partial(partial, every, source)
    order = np.flatnonzero(~partial)[np.argsort(numbers[~partial], kind="stable")]
    found, starts = np.unique(numbers[order], return_index=True)
    whole = np.full((found[-1] - found[0] + 1, *values.shape[1:]), np.nan)
    whole[found - found[0]] = [_SUMMARIES[how](each, axis=0) for each in np.split(values[order], starts[1:])]
    steps = replace(Timeline.of(step_starts(np.arange(found[0], found[-1] + 1), step)), has_year=timeline.has_year)
    if fill is None and len(found) < len(whole):
        empty = steps.shown(int((np.diff(found) > 1).argmax()) + 1)
        raise ValueError(f"{source}: there is a gap, with no record in the {every} of {empty}; {HOW_TO_FILL}.")
    source.note(len(whole) - len(found), f"{every}s without a record filled with {fill!r}")
    if inside.any() and not owes_all and fill != 0:
        warn(
            f"{source} lacks {inside.sum():,} of the times that usually have a record, first "
            f"{lacking[inside].shown(0)}. They count as nothing; say fill=0 (--fill 0) if that is right."
        )
    return steps, filled(whole, fill)


def is_gauge(timeline: Timeline) -> bool:
    """Whether distinct times are evenly spaced, round the week."""
    return timeline.coverage >= 0.5 and not _closed(timeline).size and len(resolutions(timeline)) == 1


def repeats_are_faults(counts: Ints) -> bool:
    """`counts` has the records at each time that has any, of a history that has some at most times."""
    return bool(np.mean(counts > 1) < _FEW_REPEATS)


def resolutions(timeline: Timeline) -> list[slice]:
    """The stretches of records with one spacing each, as where hourly prices become quarter-hourly."""
    if timeline.spacing.unit != "us" or len(timeline.distinct) < len(timeline):
        return [slice(0, len(timeline))]
    gaps = np.diff(timeline.ticks).astype(np.int64)
    starts = np.flatnonzero(np.diff(gaps, prepend=0))
    starts = starts[np.diff(starts, append=len(gaps)) >= _LONG_RUN]
    cuts = [0, *starts[1:][np.diff(gaps[starts]) != 0].tolist(), len(timeline)]
    return [slice(*ends) for ends in itertools.pairwise(cuts)]


def _at_the_coarsest(
    timeline: Timeline, values: Floats, stretches: list[slice], how: str, fill: Fill, source: Account
) -> tuple[Timeline, Floats]:
    """Each stretch owes the records of its own resolution, and then weighs as much as any other of its length."""
    parts = [one_a_step(timeline[each], values[each], fill, source) for each in stretches]
    coarsest, (first, _) = max(times.spacing.size for times, _ in parts), parts[0]
    source.note(len(parts) - 1, f"changes of resolution, first on {timeline.shown(stretches[1].start)}")
    wall, ticks, values = map(np.concatenate, zip(*((t.wall, t.ticks, own) for t, own in parts), strict=True))
    late = (wall.astype(np.int64) % coarsest).astype("m8[us]")
    starts = np.unique(ticks - late, return_index=True)[1]
    summaries = np.array([_SUMMARIES[how](each, axis=0) for each in np.split(values, starts[1:])])
    return replace(first, wall=(wall - late)[starts], ticks=(ticks - late)[starts]), summaries


def _adds_up(spacing: Spacing, step: Spacing) -> bool:
    if spacing.unit == step.unit:
        return bool(step.size % spacing.size == 0)
    return spacing.unit == "us" and DAY % spacing.size == 0


def _time_of_week(timeline: Timeline) -> Any:
    return timeline.wall.astype(np.int64) % WEEK


def _closed(timeline: Timeline) -> Any:
    """The times of the week that lack a record at least twice and more often than not."""
    if timeline.spacing.unit != "us":
        return np.zeros(0, int)
    slots = np.arange(timeline.slots[-1] + 1)
    times, which = np.unique(_time_of_week(timeline.at(slots)), return_inverse=True)
    absent = np.bincount(which, ~np.isin(slots, timeline.slots))
    return times[(absent >= 2) & (absent > np.bincount(which) / 2)]


def _lacking(timeline: Timeline, step: Spacing) -> Timeline:
    """The times without a record, though not closed, from the start of the first step to the end of the last."""
    (unit, size), ends = timeline.spacing, step_numbers(timeline.wall[[0, -1]], step)
    reach = int(step.size * (31 * DAY if step.unit != unit == "us" else 1) // size) + 25 * (unit == "us")
    absent = timeline.at(np.setdiff1d(np.arange(-reach, timeline.slots[-1] + reach + 1), timeline.slots))
    numbers = step_numbers(absent.wall, step)
    return absent[(ends[0] <= numbers) & (numbers <= ends[1]) & ~np.isin(_time_of_week(absent), _closed(timeline))]


def _report_partial(partial: Bools, every: str, source: Account) -> None:
    if partial.all():
        raise ValueError(f"{source} holds no whole {every}.")
    if partial.any():
        ends = " and ".join(end for end, is_part in (("first", partial[0]), ("last", partial[-1])) if is_part)
        warn(f"{source}: only part of the {ends} {every} is there, so those {partial.sum():,} records are left out.")
        source.note(int(partial.sum()), f"records left out, in part of the {ends} {every}")
