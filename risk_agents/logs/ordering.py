"""A log's time column: finding it, and putting the rows in its order."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from risk_agents._types import Bools, Ints
from risk_agents.labels.labels import Labels, Numbering
from risk_agents.logs.columns import LogTables
from risk_agents.tables.dates.spellings import Times, UnreadableTime
from risk_agents.tables.dates.times import COUNTER_NAMES, read_times
from risk_agents.tables.roles import header_key
from risk_agents.tables.table import Table

_NO_CLOCK = "To take the rows as they stand, oldest first, pass columns={'time': []} (--column time=)."
_SAMPLE_SIZE = 1000  # rows, by which a column is judged to hold times


class _AmbiguousOrder(ValueError):
    """The time column does not settle the order. `where` names the faulty cell, if there is one."""

    def __init__(self, problem: str, where: str = "") -> None:
        super().__init__(problem)
        self.where = where


class _Timing(NamedTuple):
    """What the order depends on, for all rows of the log."""

    columns: list[pl.Series]  # the time; or a date and a time of day
    rows: Ints  # as the user counts
    episode: Ints  # in the order of the episodes' names; all 0 without such a column
    done: Bools  # whether the row is terminated or truncated


def time_places(table: Table) -> list[int]:
    """The time column; or a date and a time of day, where the table has one of each."""
    if "time" not in table.roles.chosen:
        pair = [place for name in ("date", "time") for place in table.unclaimed([name])]
        if len(pair) == 2 and not table.unclaimed(["timestamp", "datetime"]):
            return pair
    return table.places("time")


def find_time(tables: LogTables) -> None:
    """Give the role of time to dates under an unusual name, if the rows are in their order, forwards or backwards.

    This is for a log whose order matters. It raises where something else suggests that the rows are out of order.
    """
    table = tables.first
    if "time" in table.roles.chosen or time_places(table):
        return
    candidates = _unused_times(table)
    if dated := [place for place, times in candidates.items() if times.are_dates and np.ptp(times.first)]:
        is_in_order = {place: _runs_one_way(table, candidates[place]) for place in dated}
        best = max(dated, key=lambda place: (is_in_order[place], len(np.unique(candidates[place].first))))
        if not is_in_order[best]:
            raise _unnamed_time(table, best, "holds dates, and the rows are not in their order")
        tables.roles.usual = {**tables.roles.usual, "time": [table.header[best]]}
        return
    for place in table.unclaimed(COUNTER_NAMES):
        if place in candidates and _mostly_falls(candidates[place].first):
            raise _unnamed_time(table, place, "falls from row to row, but rows are read oldest first")
    episodes = [table.header[place] for place in table.places("episode")]
    if regrouped := [name for name in table.partitions if name not in episodes]:
        raise ValueError(
            f"{table.source}: the folder groups the rows by {regrouped[0]!r}, so their order may be lost. Add a "
            "time column, or write one file. If they still follow each other, pass columns={'time': []}."
        )


def _unused(table: Table) -> list[int]:
    """The columns that have no role."""
    keys = table.roles.taken | {header_key(name) for names in table.roles.usual.values() for name in names}
    return [place for place in table.columns if header_key(table.header[place]) not in keys]


def _unused_times(table: Table) -> dict[int, Times]:
    """The first rows of each unused column that can be read as times."""
    found = {}
    for place in _unused(table):
        with suppress(ValueError, TypeError, OverflowError, pl.exceptions.PolarsError):
            found[place] = read_times(table.head(_SAMPLE_SIZE, [place]).series(place))
    return found


def _runs_one_way(table: Table, times: Times) -> bool:
    """Whether the times only rise, or only fall, within the episodes, under some interpretation of the dates."""
    sample = table.head(_SAMPLE_SIZE, table.places("episode"))
    episode = sample.labels("episode")[0] if sample.has("episode") else np.zeros(len(sample), int)
    return any(is_monotonic(instants.astype(np.int64), episode) for instants in times.instants.values())


def is_monotonic(times: NDArray[Any], episode: Ints) -> bool:
    """Whether the numbers never fall, or never rise, from one row of an episode to its next."""
    order = np.argsort(episode, kind="stable")
    moves = np.diff(times[order])[np.diff(episode[order]) == 0]
    return bool((moves >= 0).all() or (moves <= 0).all())


def _mostly_falls(times: NDArray[Any]) -> bool:
    n_falls, n_rises = int((times[1:] < times[:-1]).sum()), int((times[1:] > times[:-1]).sum())
    return n_falls > max(4 * n_rises, 2)


def _unnamed_time(table: Table, place: int, problem: str) -> ValueError:
    name = table.header[place]
    return ValueError(
        f"{table.source}: the column {name!r} {problem}. If it is the time, name it with columns={{'time': {name!r}}} "
        f"(--column time={name}); for several units, name the episode column too. {_NO_CLOCK}"
    )


def time_order(tables: LogTables, matters: bool) -> Ints | None:
    """The rows from oldest to newest within each episode; None if they stand so already.

    Where the column does not settle the order, that is an error if the order `matters`, or if the user named it.
    """
    table, timing = tables.first, _read_timing(tables)
    try:
        return _agreed_order(table, timing)
    except _AmbiguousOrder as problem:
        if matters or "time" in table.roles.chosen:
            where = problem.where or "column " + " and ".join(repr(column.name) for column in timing.columns)
            raise ValueError(f"{table.source}, {where}: {problem}. {_NO_CLOCK}") from None
        return None


def _read_timing(tables: LogTables) -> _Timing:
    times, rows, episodes, dones = [], [], [], []
    numbering = Numbering()
    for table in tables:
        times.append([table.series(place).alias(table.header[place]) for place in time_places(table)])
        rows.append(table.rows)
        if table.has("episode"):
            episodes.append(numbering.numbers(*table.labels("episode")))
        dones.append(table.flags("terminated") | table.flags("truncated"))
    done = np.concatenate(dones)
    episode: Ints = np.zeros(len(done), np.int32)
    if episodes:
        episode = Labels.sorted(numbering.labels).find_all(numbering.labels)[np.concatenate(episodes)]
    return _Timing([pl.concat(parts) for parts in zip(*times, strict=True)], np.concatenate(rows), episode, done)


def _agreed_order(table: Table, timing: _Timing) -> Ints | None:
    """The order on which all interpretations of the dates agree."""
    first, *finer = (_parse(column, timing.rows) for column in timing.columns)
    keys = {name: _sort_key(instants, finer) for name, instants in first.instants.items()}
    if not (table.has("episode") or table.has("next_state")) and _are_shared(next(iter(keys.values())), timing.done):
        unit = _unit_column(table) or "NAME"
        raise _AmbiguousOrder(
            "many rows share a time, so it is unclear which follows which. For several units, name their column "
            f"with columns={{'episode': {unit!r}}} (--column episode={unit})"
        )
    is_clock = "time" in table.roles.chosen or header_key(timing.columns[0].name) != "time"
    order, *others = (_order(time, timing.episode, timing.done, first.cyclic, is_clock) for time in keys.values())
    if not all(np.array_equal(order, other) for other in others):  # type: ignore[arg-type]
        problem = f"the dates could be {' or '.join(keys)}, which orders the rows differently"
        raise _AmbiguousOrder(f"{problem}; write them as YYYY-MM-DD")
    return order


def _parse(column: pl.Series, rows: Ints) -> Times:
    try:
        return read_times(column)
    except UnreadableTime as error:
        raise _AmbiguousOrder(str(error), f"row {rows[error.index]}, column {column.name!r}") from None


def _sort_key(time: NDArray[Any], finer: list[Times]) -> NDArray[Any]:
    """One array that sorts by a date, and then by the `finer` columns, such as its time of day."""
    for column in finer:
        ranks = _ranks(next(iter(column.instants.values())))
        time = _ranks(time) * (ranks.max() + 1) + ranks
    return time


def _ranks(values: NDArray[Any]) -> Ints:
    return np.unique(values, return_inverse=True)[1]


def _are_shared(time: NDArray[Any], done: Bools) -> bool:
    """Whether so many rows repeat the time before that they must be of several units. A few mean a coarse clock."""
    return bool(((time[1:] == time[:-1]) & ~done[:-1]).sum() > len(time) / 3)


def _unit_column(table: Table) -> str | None:
    """The name of an unused column that tells apart the rows of each time, as the names of several machines would."""
    times = [table.series(place).alias(str(place)) for place in time_places(table)]
    n_units = {}
    for place in _unused(table):
        with suppress(ValueError, TypeError, pl.exceptions.PolarsError):
            column = table.series(place).alias("unit")
            if pl.DataFrame([*times, column]).is_unique().all():
                n_units[table.header[place]] = column.n_unique()
    return min(n_units, key=n_units.__getitem__, default=None)


def _order(time: NDArray[Any], episode: Ints, done: Bools, cyclic: bool, is_clock: bool) -> Ints | None:
    """The order under one interpretation. Rows that are newest first are reversed, and shuffled ones are sorted."""
    grouped = np.argsort(episode, kind="stable")
    earlier, later = time[grouped][:-1], time[grouped][1:]
    same_episode, ends = np.diff(episode[grouped]) == 0, done[grouped]
    rises, falls = same_episode & (later > earlier), same_episode & (later < earlier)
    # A clock may start again after a row that ends an episode.
    if not (falls & ~ends[:-1]).any() or (cyclic and rises.sum() >= 2 * falls.sum()):
        return None
    backwards = np.arange(len(time))[::-1]
    if not (rises & ~ends[1:]).any():  # newest first, which also holds among rows with the same time
        if rises.any() or (time[1:] <= time[:-1]).all():
            return backwards
        return _by_episode(_ranks(time), episode, backwards)
    ranks = _ranks(time)
    if cyclic:
        raise _AmbiguousOrder("the times come round again, so they cannot order the rows; add the date, with its year")
    if len(np.unique(episode.astype(np.int64) * len(time) + ranks)) < len(time):
        raise _AmbiguousOrder(
            "the rows are not in its order, and times repeat; for several units, name the episode column"
        )
    if not (is_clock or _looks_like_a_clock(time)):
        raise _AmbiguousOrder("the rows are not in its order. To sort them, name it with columns={'time': NAME}")
    return _by_episode(ranks, episode, backwards)


def _looks_like_a_clock(time: NDArray[Any]) -> bool:
    """Whether these are dates, Unix times or evenly spaced numbers. A column called `time` could hold durations."""
    if time.dtype.kind == "M" or (time.dtype.kind != "m" and time.min() > 1e7):
        return True
    gaps = np.diff(np.unique(time)).astype(float)
    return bool(np.allclose(gaps, gaps[0], rtol=1e-6, atol=0))


def _by_episode(ranks: Ints, episode: Ints, tie_break: Ints) -> Ints:
    """The order that takes the episodes by their start, and each one's rows by time."""
    start = np.full(episode.max() + 1, len(ranks))
    np.minimum.at(start, episode, ranks)
    return np.lexsort((tie_break, ranks, episode, start[episode]))
