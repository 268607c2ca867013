"""From the rows of a table to transitions: their labels, their costs, and what follows each row."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from risk_agents._types import Floats, Ints, Label
from risk_agents.labels.bins import Binning, BinSpecs
from risk_agents.labels.labels import Labels, Numbering, factorise, warn_of_similar_spellings
from risk_agents.logs.assumptions import Successions
from risk_agents.logs.binning import fit_bins
from risk_agents.logs.columns import WRITTEN_FLAGS, LogTables
from risk_agents.logs.ordering import find_time, time_order, time_places
from risk_agents.logs.sample import LogSample
from risk_agents.sampling.transitions import Transitions, flags_of, restarts
from risk_agents.tables.table import Table

MOST_EPISODES = 5_000_000
CostFunction = Callable[[Label, Label], float]

_Rows = NDArray[np.void]  # with the fields of `_ROW`
_ROW = np.dtype(
    [
        ("row", "i8"),  # the position in the log
        ("state", "i4"),
        ("action", "i4"),
        ("cost", "f8"),
        ("next", "i4"),  # -1 while it is unknown
        ("terminated", "?"),
        ("done", "?"),  # terminated or truncated
        ("starts", "?"),  # the first row of an episode
        ("restarted", "?"),  # terminated, and `next` is the next start already
    ]
)


class LogParser:
    """Parses one log, batch by batch. `states` and `actions` number the labels as they first appear."""

    def __init__(self, cost: CostFunction | None, bins: BinSpecs | None = None) -> None:
        if cost is not None and not callable(cost):
            raise TypeError(
                "cost must be a function (state, action) -> cost. To name a column, use columns={'cost': NAME}."
            )
        self.states, self.actions, self._episodes = Numbering(), Numbering(), Numbering()
        self.binning: Binning | None = None
        self._cost, self._bins = cost, bins
        self._pair_costs: dict[tuple[int, int], float] = {}
        self._is_over = np.zeros(0, bool)  # by episode: whether its next row is a start
        self._terminated: list[_Rows] = []  # these wait until all starts are known
        self._n_rows = self._n_unfinished = 0

    def parse(self, tables: LogTables, needs_order: bool) -> Iterator[tuple[Ints, Transitions]]:
        """Yield transitions with their positions in the log. They may come out of order.

        A log with a time column is read twice, so that one which is in order need not be held in memory. Without
        `needs_order`, the time and the episodes are only looked at where they decide what follows a row.
        """
        first = tables.first
        is_chained = first.has("terminated") or not first.has("next_state")  # a row then depends on those after it
        if is_chained:
            find_time(tables)
        if self._bins:
            self.binning = fit_bins(self._bins, tables)
        order = time_order(tables, is_chained) if time_places(first) and (is_chained or needs_order) else None
        self._finds_starts, self._sample = needs_order, LogSample(first)
        batches: Iterable[tuple[_Rows, Ints]] = (self._read(table, is_chained) for table in tables)
        if order is not None:
            rows, episode = (np.concatenate(parts)[order] for parts in zip(*batches, strict=True))
            rows["row"] = np.arange(len(rows))
            batches = [(rows, episode)]
        if is_chained:
            yield from self._chain(batches, first)
        else:
            yield from (self._completed(self._mark_starts(rows, episode)) for rows, episode in batches)
        warn_of_similar_spellings(first.source, "states", self.states.labels)
        warn_of_similar_spellings(first.source, "actions", self.actions.labels)

    def summary(self) -> tuple[Successions, str]:
        """A sample of successive rows, and the account of the reading. Call it after `parse`."""
        return self._sample.finish(Labels(self.states.labels), Labels(self.actions.labels), self._n_unfinished)

    def _read(self, table: Table, is_chained: bool) -> tuple[_Rows, Ints]:
        """A batch's rows, and the number of each one's episode."""
        rows = np.zeros(len(table), _ROW)
        rows["row"] = self._n_rows + np.arange(len(table))
        self._n_rows += len(table)
        binning = self.binning or Binning((), ())
        state = self.states.numbers(*table.labels("state", bins=binning.state))
        action = self.actions.numbers(*table.labels("action", bins=binning.action))
        terminated = table.flags("terminated")
        rows["state"], rows["action"], rows["next"] = state, action, -1
        rows["terminated"], rows["done"] = terminated, terminated | table.flags("truncated")
        if table.has("next_state"):
            codes, labels = table.labels("next_state", terminated, binning.state)
            used = np.bincount(codes[~terminated], minlength=len(labels)) > 0
            rows["next"] = self.states.numbers(codes, labels, used)
        rows["cost"] = self._computed_costs(self._cost, state, action) if self._cost else self._logged_costs(table)
        if not is_chained and all(map(table.has, WRITTEN_FLAGS)):
            rows["starts"], rows["restarted"] = map(table.flags, WRITTEN_FLAGS)
            self._finds_starts = False
        self._sample.add(table, rows)
        return rows, self._episode_of(table, is_chained)

    def _episode_of(self, table: Table, is_chained: bool) -> Ints:
        if table.has("episode") and (is_chained or self._finds_starts):
            try:
                return self._episodes.numbers(*table.labels("episode"))
            except ValueError:
                if is_chained:
                    raise
                self._finds_starts = False  # only a criterion with gamma needs the starts, and it raises its own error
        return np.full(len(table), self._episodes.number(0), np.int32)

    def _logged_costs(self, table: Table) -> Floats:
        if not table.has("cost") and not table.has("reward"):
            raise ValueError(
                f"{table.source} has no cost or reward column, only {', '.join(table.header)}. Name one with "
                "columns={'cost': NAME} (--column cost=NAME), or give cost=lambda state, action: ... (--costs TABLE)."
            )
        return table.costs()

    def _computed_costs(self, cost: CostFunction, state: Ints, action: Ints) -> Floats:
        """Each row's cost by the user's function, which is called once for each pair."""
        states, actions = self.states.labels, self.actions.labels
        codes, keys = factorise(state.astype(np.int64) * len(actions) + action)
        pairs = [divmod(key, len(actions)) for key in keys]
        for s, a in pairs:
            if (s, a) not in self._pair_costs:
                value = cost(states[s], actions[a])
                if not hasattr(value, "__float__") or not float(value) > -math.inf:
                    raise ValueError(
                        f"The cost of state {states[s]!r}, action {actions[a]!r} is {value!r}, not a finite number "
                        "(or +inf, to forbid the action)."
                    )
                self._pair_costs[s, a] = float(value)
        return np.array([self._pair_costs[pair] for pair in pairs])[codes]

    def _chain(self, batches: Iterable[tuple[_Rows, Ints]], first: Table) -> Iterator[tuple[Ints, Transitions]]:
        """Yield the transitions of chained rows. Terminated rows lead to the next start, and come last."""
        chain = _Chain(first)
        for rows, episode in batches:
            yield self._completed(chain.link(rows, episode, len(self._episodes)))
        yield self._completed(chain.latest)
        if self._terminated:
            chain.require_clear_starts(self._n_rows)
            ended, starts = np.concatenate(self._terminated), np.concatenate(chain.starts)
            ended["next"] = restarts(ended["row"], starts["row"], starts["state"])
            yield _as_transitions(ended)

    def _mark_starts(self, rows: _Rows, episode: Ints) -> _Rows:
        """For rows that are not chained: mark each episode's first row, and each row after a time-out."""
        if self._finds_starts:
            order = np.argsort(episode, kind="stable")
            episode, done = episode[order], rows["done"][order]
            self._is_over = np.append(self._is_over, np.ones(len(self._episodes) - len(self._is_over), bool))
            is_last = np.append(episode[1:] != episode[:-1], True)
            rows["starts"][order] = np.where(np.roll(is_last, 1), self._is_over[episode], np.roll(done, 1))
            self._is_over[episode[is_last]] = done[is_last]
        return rows

    def _completed(self, rows: _Rows) -> tuple[Ints, Transitions]:
        """The rows that have their next state. Terminated rows are set aside, and the rest are counted and dropped."""
        terminated = rows["terminated"]
        if terminated.any():
            self._terminated.append(rows[terminated])
        is_complete = ~terminated & (rows["next"] >= 0)
        self._n_unfinished += int((~terminated & ~is_complete).sum())
        return _as_transitions(rows if is_complete.all() else rows[is_complete])


class _Chain:
    """Links each row to the next of its episode, across batches, and collects the rows that start an episode."""

    def __init__(self, first: Table) -> None:
        self._source, self._has_next, self._has_episodes = first.source, first.has("next_state"), first.has("episode")
        self.latest: _Rows = np.zeros(0, _ROW)  # each episode's latest row, which waits for a later batch
        self.starts: list[_Rows] = []
        self._n_starts = 0
        self._n_links = self._n_broken_links = 0  # a link is broken if the next row's state is not the next state
        self._n_after_ends = self._n_ending_again = 0  # rows after their episode's end, and the terminated among them

    def link(self, rows: _Rows, episode: Ints, n_episodes: int) -> _Rows:
        """Take a batch, and return all rows whose successor has now been seen."""
        n_known = len(self.latest)
        resumed = np.unique(episode[episode < n_known])
        episode = np.concatenate([resumed, episode])
        order = np.argsort(episode, kind="stable")
        rows, episode = np.concatenate([self.latest[resumed], rows])[order], episode[order]
        is_last = np.append(episode[1:] != episode[:-1], True)

        has_ended = ~is_last & rows["terminated"]
        self._n_after_ends += int(has_ended.sum())
        self._n_ending_again += int((has_ended & np.roll(rows["terminated"], -1)).sum())

        continues, successor = ~is_last & ~rows["done"], np.roll(rows["state"], -1)
        if self._has_next:
            self._n_links += int(continues.sum())
            self._n_broken_links += int((continues & (rows["next"] != successor)).sum())
        else:
            rows["next"][continues] = successor[continues]

        is_start = ~np.roll(continues, 1) & (order >= len(resumed))
        rows["starts"] |= is_start
        self._add_starts(rows[is_start])

        self.latest = np.concatenate([self.latest, np.zeros(n_episodes - n_known, _ROW)])
        self.latest[episode[is_last]] = rows[is_last]
        return np.asarray(rows[~is_last])

    def _add_starts(self, starts: _Rows) -> None:
        self.starts.append(starts[np.argsort(starts["row"])])
        self._n_starts += len(starts)
        if self._n_starts > MOST_EPISODES:
            raise ValueError(f"{self._source} has more than {MOST_EPISODES:,} episodes, which is the limit.")

    def require_clear_starts(self, n_rows: int) -> None:
        """Raise if the row after a terminated one is evidently no start: it is padding, or the rows are shuffled."""
        if self._has_episodes and 0 < self._n_after_ends == self._n_ending_again < n_rows - len(self.latest):
            raise ValueError(
                f"{self._source}: every row after the end of its episode is terminated too, as where episodes are "
                "padded to one length. Remove those rows; or if each is an episode of its own, name it so."
            )
        if self._n_broken_links > self._n_links / 2:
            raise ValueError(
                f"{self._source}: most rows do not begin where the row before ended, so it is unknown where episodes "
                "start after a terminated row. Sort the rows by time, and name the episode column."
            )


def _as_transitions(rows: _Rows) -> tuple[Ints, Transitions]:
    flags = flags_of(rows["starts"], rows["terminated"] | rows["restarted"])
    return rows["row"].copy(), Transitions.of(rows["state"], rows["action"], rows["cost"], rows["next"], flags)
