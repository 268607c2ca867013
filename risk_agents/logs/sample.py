"""The first rows of a log with what came before and after each, which its counts forget."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from risk_agents._types import Floats, Ints
from risk_agents.labels.labels import Labels, Numbering
from risk_agents.logs.doubts import Successions
from risk_agents.logs.ordering import time_places
from risk_agents.tables.account import Account
from risk_agents.tables.dates.timeline import DAY, Timeline
from risk_agents.tables.dates.times import as_series, read_times
from risk_agents.tables.table import Table

_MOST_ROWS = 25_000


class _Part(NamedTuple):
    rows: Any
    episode: Ints
    times: pl.Series | None


class LogSample:
    """Takes a log batch by batch, and holds a bounded part of it."""

    def __init__(self) -> None:
        self._parts: list[_Part] = []
        self._episodes = Numbering()
        self._last_time: pl.Series | None = None
        self._account: Account | None = None

    def add(self, table: Table, rows: Any) -> None:
        places = time_places(table)
        if self._account is None:
            used = {*places, *(place for role in table.roles.usual for place in _places(table, role))}
            unused = [name for place, name in enumerate(table.header) if place not in used]
            self._account, self._time_name = Account(table.source, unused=unused), places and table.header[places[0]]
        room, self._account.rows = _MOST_ROWS - self._account.rows, self._account.rows + len(table)
        first = table.take(np.arange(min(max(room, 0), len(table))), table.columns)
        if places:
            self._last_time = as_series(table.take(np.array([len(table) - 1]), places).columns[places[0]])
        if len(first):
            episode: Ints = np.zeros(len(first), np.int32)
            with suppress(ValueError):  # reading it for the log itself names any fault
                episode = self._episodes.numbers(*first.labels("episode")) if first.has("episode") else episode
            times = as_series(first.columns[places[0]]) if len(places) == 1 else None
            self._parts.append(_Part(rows[: len(first)].copy(), episode, times))

    def finish(self, states: Labels, actions: Labels, n_unfinished: int) -> tuple[Successions, str]:
        """The rows that follow one another, and the account of the reading."""
        assert self._account
        rows, episode = (np.concatenate(each) for each in list(zip(*self._parts, strict=True))[:2])
        timeline = self._timeline()
        clock = _as_clock(timeline, episode) if timeline else None
        order = np.lexsort((episode,) if clock is None else (clock, episode))
        rows, episode = rows[order], episode[order]
        goes_on = (episode[1:] == episode[:-1]) & ~(rows["done"] | rows["restarted"])[:-1]
        reached = np.where(rows["next"][:-1] < 0, rows["state"][1:], rows["next"][:-1])
        links = goes_on & (reached == rows["state"][1:])
        # Where most rows do not link, they stand in another order, and those that do are chance.
        at = np.flatnonzero(links[:-1] & links[1:]) + 1 if 2 * links.sum() > goes_on.sum() else np.zeros(0, int)
        waits: Floats = np.zeros(0) if clock is None else np.diff(clock[order])[goes_on]
        columns = rows["state"][at - 1], rows["state"][at], rows["action"][at], rows["cost"][at], reached[at]
        self._account.note(n_unfinished, "last rows with nothing after them")
        self._account.dates = self._dates_in_words(timeline, episode, waits)
        unit = " days" if timeline and timeline.is_dated else ""
        found = Successions(states, actions, *columns, rows["action"][:-1][goes_on][: len(waits)], waits, unit)
        return found, self._account.text

    def _timeline(self) -> Timeline | None:
        """Of the sample, and then the log's last row. None unless it reads in one way."""
        if self._parts[0].times is None:
            return None
        with suppress(ValueError, pl.exceptions.PolarsError):
            parts: list[Any] = [*(part.times for part in self._parts), self._last_time]
            times = read_times(pl.concat(parts))
            if len(times.walls) == 1 and not times.cyclic:
                return Timeline.of(times.first, times.offsets)
        return None

    def _dates_in_words(self, timeline: Timeline | None, episode: Ints, waits: Floats) -> str:
        assert self._account
        if timeline is None:
            return f"times in {self._time_name!r}" if self._time_name else self._account.dates
        is_whole = self._account.rows == len(episode)
        ends = (timeline.ticks.argmin(), timeline.ticks.argmax()) if is_whole else (0, -1)
        span = ("from {} to {}" if is_whole else "first row {}, last row {}").format(
            *map(timeline.shown, map(int, ends))
        )
        step = f", usually {np.median(waits):g}{' days' * timeline.is_dated} apart" if len(waits) else ""
        return f"{span}{step}, by {self._time_name!r}"


def _places(table: Table, role: str) -> list[int]:
    with suppress(ValueError):
        return table.places(role) if role not in ("time", "probability") else []
    return []


def _as_clock(timeline: Timeline, episode: Ints) -> Floats | None:
    """Dates in days. Plain numbers may be durations, unless they run one way within each episode."""
    ticks = timeline.ticks[:-1]
    if timeline.is_dated:
        return np.asarray(ticks.astype(np.int64) / DAY)
    order = np.argsort(episode, kind="stable")
    moves = np.diff(ticks[order].astype(float))[np.diff(episode[order]) == 0]
    return np.asarray(ticks, float) if (moves >= 0).all() or (moves <= 0).all() else None
