"""Putting a log's rows in the order of its time column."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl

from risk_agents._checks import warn
from risk_agents._types import Bools, Ints
from risk_agents.labels.labels import Labels, Numbering
from risk_agents.tables.dates.times import COUNTER_NAMES, Times, UnreadableTime, as_series, read_times
from risk_agents.tables.roles import header_key
from risk_agents.tables.table import Table

_OPT_OUT = "If it is no clock, pass columns={'time': []} (--column time=)."


class _AmbiguousOrder(ValueError):
    """The column does not settle the order."""


def time_places(table: Table) -> list[int]:
    """The time column; or a date and a time of day, where the table has one of each."""
    if "time" not in table.roles.chosen:
        pair = [place for name in ("date", "time") for place in table.unclaimed([name])]
        if len(pair) == 2 and not table.unclaimed(["timestamp", "datetime"]):
            return pair
    return table.places("time")


def time_order(tables: Iterable[Table], matters: bool) -> Ints | None:
    """The rows from oldest to newest within each episode; None if they stand so already.

    A column that was only found by its name never stops the reading with a fault of its own: the rows stay as they
    are, with a warning if their order `matters`.
    """
    batches, rows, episodes, dones = [], [], [], []
    numbering = Numbering()
    for table in tables:
        places = time_places(table)
        batches.append([as_series(table.columns[place]) for place in places])
        rows.append(table.rows)
        if table.has("episode"):
            episodes.append(numbering.numbers(*table.labels("episode")))
        dones.append(table.flags("terminated") | table.flags("truncated"))
    names, done = [table.header[place] for place in places], np.concatenate(dones)
    episode = np.zeros(len(done), np.int32)
    if episodes:
        episode = Labels.sorted(numbering.labels).find_all(numbering.labels)[np.concatenate(episodes)]
    chosen, where = "time" in table.roles.chosen, f"{table.source}, column {' and '.join(map(repr, names))}"
    try:
        columns = []
        for name, parts in zip(names, zip(*batches, strict=True), strict=True):
            try:
                columns.append(read_times(pl.concat(parts)))
            except UnreadableTime as error:
                where = f"{table.source}, row {np.concatenate(rows)[error.index]}, column {name!r}"
                raise _AmbiguousOrder(str(error)) from None
        order, notes = _settled_order(columns, episode, done, is_clock=chosen or header_key(names[0]) != "time")
    except _AmbiguousOrder as problem:
        if chosen or (matters and isinstance(problem, _DayOrMonth)):
            raise ValueError(f"{where}: {problem}.") from None
        order, notes = None, [f"{problem}. The rows are taken as they stand, oldest first. {_OPT_OUT}"]
    if notes and not matters and not chosen:
        return None
    for note in notes:
        warn(f"{where}: {note}")
    return order


class _DayOrMonth(_AmbiguousOrder):
    """Two readings of the dates put the rows in different orders."""


def _settled_order(columns: list[Times], episode: Ints, done: Bools, is_clock: bool) -> tuple[Ints | None, list[str]]:
    first, *rest = columns
    found: dict[str, tuple[Ints | None, list[str]]] = {}
    for name, values in first.readings.items():
        time = values
        for column in rest:
            finer = _ranks(next(iter(column.readings.values())))
            time = _ranks(time) * (finer.max() + 1) + finer
        found[name] = _order(time, episode, done, first.cyclic, is_clock)
    (order, notes), *others = found.values()
    if all(np.array_equal(order, other) for other, _ in others):  # type: ignore[arg-type]
        return order, notes
    problem = f"the dates could be {' or '.join(found)}, which orders the rows differently; write them as YYYY-MM-DD"
    if standing := [name for name, (order, _) in found.items() if order is None]:
        return None, [f"{problem}. They are read {standing[0]}, which leaves the rows as they stand."]
    raise _DayOrMonth(problem)


def _ranks(values: Any) -> Ints:
    return np.unique(values, return_inverse=True)[1]


def _order(time: Any, episode: Ints, done: Bools, cyclic: bool, is_clock: bool) -> tuple[Ints | None, list[str]]:
    grouped = np.argsort(episode, kind="stable")
    earlier, later = time[grouped][:-1], time[grouped][1:]
    same_episode, ends = np.diff(episode[grouped]) == 0, done[grouped]
    rises, falls = same_episode & (later > earlier), same_episode & (later < earlier)
    # A clock may start again after a row that ends an episode.
    if not (falls & ~ends[:-1]).any() or (cyclic and rises.sum() >= 2 * falls.sum()):
        return None, []
    backwards = np.arange(len(time))[::-1]
    if not (rises & ~ends[1:]).any():
        has_ties = (same_episode & ~rises & ~falls & ~ends[1:]).any()
        notes = ["the rows run newest first, and those with one time are taken to do so too."] if has_ties else []
        if rises.any() or (time[1:] <= time[:-1]).all():
            return backwards, notes
        return _by_episode(_ranks(time), episode, backwards), notes
    ranks = _ranks(time)
    if cyclic:
        raise _AmbiguousOrder("the times come round again, so they cannot order the rows; add the date, with its year")
    if len(np.unique(episode.astype(np.int64) * len(time) + ranks)) < len(time):
        raise _AmbiguousOrder(
            "the rows are not in its order, and times repeat; for several units, name the episode column"
        )
    is_sure = is_clock or _looks_like_a_clock(time)
    notes = [] if is_sure else [f"the rows were out of order, and are now sorted by it. {_OPT_OUT}"]
    return _by_episode(ranks, episode, backwards), notes


def _looks_like_a_clock(time: Any) -> bool:
    """A column called `time` may hold durations. Dates, Unix times and even counts are none."""
    if time.dtype.kind == "M" or (time.dtype.kind != "m" and time.min() > 1e7):
        return True
    gaps = np.diff(np.unique(time)).astype(float)
    return bool(np.allclose(gaps, gaps[0], rtol=1e-6, atol=0))


def _by_episode(ranks: Ints, episode: Ints, tie_break: Ints) -> Ints:
    start = np.full(episode.max() + 1, len(ranks))
    np.minimum.at(start, episode, ranks)
    return np.lexsort((tie_break, ranks, episode, start[episode]))


def warn_of_falling_counter(table: Table) -> None:
    for place in table.unclaimed(COUNTER_NAMES):
        try:
            values = next(iter(read_times(as_series(table.columns[place])[:1000]).readings.values()))
        except (ValueError, TypeError, pl.exceptions.PolarsError):
            continue
        falls, rises = (values[1:] < values[:-1]).sum(), (values[1:] > values[:-1]).sum()
        if falls > max(4 * rises, 2):
            name = table.header[place]
            warn(
                f"{table.source}: the column {name!r} falls from row to row, but rows are read oldest first. If it is "
                f"the time, name it with columns={{'time': {name!r}}} (--column time={name})."
            )
            return
