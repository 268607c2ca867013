"""A sample of a log's first rows, which keeps the order and the times that its counts forget."""

from contextlib import suppress

import numpy as np
import polars as pl
from numpy.typing import NDArray

from risk_agents._types import Floats, Ints
from risk_agents.labels.labels import Labels, Numbering
from risk_agents.logs.assumptions import Successions
from risk_agents.logs.ordering import is_monotonic, time_places
from risk_agents.tables.dates.timeline import DAY, Timeline
from risk_agents.tables.dates.times import read_times
from risk_agents.tables.table import Table
from risk_agents.tables.whole_table import Account

_MOST_ROWS = 25_000


class LogSample:
    """Sees a log batch by batch, keeps a bounded part of it, and writes the account of the reading."""

    def __init__(self, first: Table) -> None:
        self._time_places = time_places(first)
        self._time_name = first.header[self._time_places[0]] if self._time_places else None
        self._account = Account(first.source, unused=_unused_columns(first))
        self._rows: list[NDArray[np.void]] = []
        self._episodes: list[Ints] = []
        self._episode_numbers = Numbering()
        self._times: list[pl.Series] = []  # only if the time is one column
        self._last_time = pl.Series()

    def add(self, table: Table, rows: NDArray[np.void]) -> None:
        """Take a batch, with the rows that the parser made of it."""
        head = table.head(max(_MOST_ROWS - self._account.rows, 0))
        self._account.rows += len(table)
        if len(head):
            self._rows.append(rows[: len(head)].copy())
            self._episodes.append(self._episode_of(head))
        if len(self._time_places) == 1:
            (place,) = self._time_places
            self._last_time = table.take(np.array([len(table) - 1]), [place]).series(place)
            if len(head):
                self._times.append(head.series(place))

    def _episode_of(self, table: Table) -> Ints:
        with suppress(ValueError):  # the parser reports any fault that matters
            if table.has("episode"):
                return self._episode_numbers.numbers(*table.labels("episode"))
        return np.zeros(len(table), np.int32)

    def finish(self, states: Labels, actions: Labels, n_unfinished: int) -> tuple[Successions, str]:
        """The rows that follow one another, and the account of the reading."""
        rows, episode, timeline = np.concatenate(self._rows), np.concatenate(self._episodes), self._timeline()
        clock = _as_clock(timeline, episode) if timeline else None
        order = np.lexsort((episode,) if clock is None else (clock, episode))
        rows, episode = rows[order], episode[order]
        goes_on = (episode[1:] == episode[:-1]) & ~(rows["done"] | rows["restarted"])[:-1]
        reached = np.where(rows["next"][:-1] < 0, rows["state"][1:], rows["next"][:-1])
        links = goes_on & (reached == rows["state"][1:])
        # Where most rows do not link, they stand in another order, and those that do link by chance.
        middle = np.flatnonzero(links[:-1] & links[1:]) + 1 if 2 * links.sum() > goes_on.sum() else np.zeros(0, int)
        waits: Floats = np.zeros(0) if clock is None else np.diff(clock[order])[goes_on]
        successions = Successions(
            states,
            actions,
            previous=rows["state"][middle - 1],
            state=rows["state"][middle],
            action=rows["action"][middle],
            cost=rows["cost"][middle],
            next_state=reached[middle],
            waiting_action=rows["action"][:-1][goes_on][: len(waits)],
            waits=waits,
            unit=" days" if timeline and timeline.is_dated else "",
        )
        self._account.note(n_unfinished, "last rows with nothing after them")
        if timeline:
            self._account.dates = self._times_in_words(timeline, successions)
        elif self._time_name:
            self._account.dates = f"times in {self._time_name!r}"
        return successions, self._account.text

    def _timeline(self) -> Timeline | None:
        """The times of the sample, followed by that of the log's last row. None unless they have one interpretation."""
        if not self._times:
            return None
        with suppress(ValueError, pl.exceptions.PolarsError):
            times = read_times(pl.concat([*self._times, self._last_time]))
            if len(times.walls) == 1 and not times.cyclic:
                return Timeline.of(times.first, times.offsets)
        return None

    def _times_in_words(self, timeline: Timeline, successions: Successions) -> str:
        if self._account.rows <= _MOST_ROWS:
            text = (
                f"from {timeline.shown(int(timeline.ticks.argmin()))} to {timeline.shown(int(timeline.ticks.argmax()))}"
            )
        else:
            text = f"first row {timeline.shown(0)}, last row {timeline.shown(-1)}"
        if len(successions.waits):
            text += f", usually {np.median(successions.waits):g}{successions.unit} apart"
        return f"{text}, by {self._time_name!r}"


def _unused_columns(table: Table) -> list[str]:
    used = set(time_places(table))
    for role in table.roles.usual.keys() - {"time", "probability"}:
        with suppress(ValueError):
            used.update(table.places(role))
    return [name for place, name in enumerate(table.header) if place not in used]


def _as_clock(timeline: Timeline, episode: Ints) -> Floats | None:
    """The sample's times as numbers, with dates in days. None for numbers that go up and down, as durations would."""
    ticks = timeline.ticks[:-1]
    if timeline.is_dated:
        return np.asarray(ticks.astype(np.int64) / DAY)
    numbers = np.asarray(ticks, float)
    return numbers if is_monotonic(numbers, episode) else None
