"""Which of a log's columns plays which role. A column that may mark the ends of episodes is never ignored."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any

import numpy as np
import polars as pl

from risk_agents._checks import collecting_warnings
from risk_agents._types import ColumnNames
from risk_agents.tables.dates.times import TIME_NAMES
from risk_agents.tables.roles import Roles, header_key
from risk_agents.tables.table import Table

OpenTables = Callable[[Roles], Iterable[Table]]

COLUMNS = {role: [role] for role in ("state", "action", "next_state", "cost", "reward", "terminated", "truncated")}
COLUMNS |= {"episode": ["episode", "episode_id"], "time": TIME_NAMES, "probability": ["probability"]}
# What `TransitionLog.write` adds. Its rows lead to the next start already, and so may stand in any order.
WRITTEN_FLAGS = ("starts_episode", "ends_episode")
COLUMNS |= {role: [role] for role in WRITTEN_FLAGS}


def _variants(*words: str) -> set[str]:
    """The keys of the column names that are built on these words, such as `is_terminal` or `done_flag`."""
    prefixes, suffixes = ("", "is", "has", "ep", "episode", "isepisode", "next"), ("", "s", "flag", "step", "state")
    return set(map("".join, itertools.product(prefixes, words, suffixes)))


_FLAG_NAMES = {
    "terminated": _variants("terminal", "terminated", "termination", "terminate", "absorbing", "gameover"),
    "truncated": _variants("truncated", "truncation", "truncate", "trunc", "timeout", "timedout", "timelimittruncated"),
}
# These could mark a termination or a time-out, so the user must say which.
_END_NAMES = _variants("done", "term", "finished", "end", "ended", "last", "final", "over", "reset", "eoe")
_END_NAMES |= _variants("endofepisode", "endepisode")


class LogTables:
    """A log's batches, which can be read any number of times.

    They hold only the columns with a role. `first` is the first batch with all its columns.
    """

    def __init__(self, open_tables: OpenTables, columns: ColumnNames | None) -> None:
        self._open, self.roles = open_tables, Roles(COLUMNS, columns, watched=None)
        if (first := next(iter(open_tables(self.roles)), None)) is None:
            raise ValueError("The log is empty: it has no complete transition.")
        self.first, self._columns = first, columns
        self.roles.usual = COLUMNS | {role: [role, *self._flags_named(names)] for role, names in _FLAG_NAMES.items()}
        self._unclear = self._unclear_ends()
        _refuse_a_model(first)

    @classmethod
    def of_frame(cls, frame: Any, columns: ColumnNames | None) -> "LogTables":
        """From a frame or a dict of columns. A pandas index of dates serves as the time, unless a column does."""
        if isinstance(frame, pl.LazyFrame):
            frame = frame.collect()
        if isinstance(frame, Mapping):  # it may also hold notes, which are no columns
            n = len(Table.from_frame(frame, Roles(COLUMNS, columns), "The log"))
            frame = {name: each for name, each in frame.items() if isinstance(each, Sized) and len(each) == n}
        is_dated = type(getattr(frame, "index", None)).__name__ in ("DatetimeIndex", "PeriodIndex")
        if is_dated and "time" not in (columns or {}) and set(TIME_NAMES).isdisjoint(map(header_key, frame)):
            frame = frame.rename_axis("timestamp")
        return cls(lambda roles: filter(len, [Table.from_frame(frame, roles, "The log")]), columns)

    def __iter__(self) -> Iterator[Table]:
        with collecting_warnings():  # opening the file has warned already
            tables = iter(self._open(Roles(self.roles.usual, self._columns, self._unclear)))
            first = next(tables)
        for table in itertools.chain([first], tables):
            self._refuse_unclear_ends(table)
            yield table

    def _flags_named(self, names: set[str]) -> list[str]:
        """The columns that have one of these names and hold flags."""
        return [self.first.header[place] for place in self.first.unclaimed(names) if self.first.holds_flags(place)]

    def _unclear_ends(self) -> list[str]:
        """The columns of flags that may mark the ends of episodes, unless the log has a clear one."""
        table = self.first
        if table.has("terminated") or self.roles.chosen.keys() & {"terminated", "truncated"}:
            return []
        lone_flags = set() if all(map(table.has, WRITTEN_FLAGS)) else set(WRITTEN_FLAGS)
        return self._flags_named(_END_NAMES | lone_flags)

    def _refuse_unclear_ends(self, table: Table) -> None:
        for place in table.unclaimed(self._unclear):
            if table.holds_flags(place) and (table.flags_or_gaps(place, {"x": True}) == 1).any():
                name = table.header[place]
                raise ValueError(
                    f"{table.source}: the column {name!r} may mark where episodes end. If so, name it with "
                    f"columns={{'terminated': {name!r}}} (--column terminated={name}), or as truncated for a time-out. "
                    "If not, pass columns={'terminated': []} (--column terminated=)."
                )


def _refuse_a_model(table: Table) -> None:
    """Raise if the table's probabilities sum to 1 for each pair. Those of a behaviour policy would not."""
    if (places := table.places("probability")) and all(map(table.has, ("state", "action", "next_state"))):
        (state, _), (action, actions) = table.labels("state"), table.labels("action")
        pair = np.unique(state.astype(np.int64) * len(actions) + action, return_inverse=True)[1]
        try:
            probs = table.numbers_at(places[0])
        except ValueError:
            return
        if (probs < 1).any() and np.allclose(np.bincount(pair, probs), 1, atol=1e-3):
            raise ValueError(
                f"{table.source} has probabilities, which a log would ignore. If it is a model, use MDP.read or "
                "`solve`; if not, pass columns={'probability': []} (--column probability=)."
            )
