"""From the rows of a table to transitions: labels, costs, and what follows each row."""

import math
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from risk_agents._checks import warn
from risk_agents._types import Bools, Floats, Ints, Label
from risk_agents.experience.transitions import Transitions
from risk_agents._limits import require_table_fits
from risk_agents.tables.labels import factorise, is_missing
from risk_agents.tables.table import Table, header_key

COLUMNS = {
    "state": ["state"],
    "action": ["action"],
    "next_state": ["next_state"],
    "cost": ["cost"],
    "reward": ["reward"],
    "episode": ["episode", "episode_id"],
    "terminated": ["terminated"],
    "truncated": ["truncated"],
}
_END_COLUMNS = {"done", "dones", "terminal", "terminals", "terminations", "truncations", "timeout", "timeouts"}
MOST_EPISODES = 5_000_000
CostFunction = Callable[[Label, Label], float]

_ROW = np.dtype(
    [
        ("row", "i8"),
        ("state", "i4"),
        ("action", "i4"),
        ("cost", "f8"),
        ("next", "i4"),
        ("terminated", "?"),
        ("done", "?"),
    ]
)


def restarts(terminated_rows: Ints, start_rows: Ints, start_states: Ints) -> Ints:
    """The state after each terminated row: the next start in the log, or else the first starts in turn."""
    following = np.searchsorted(start_rows, terminated_rows, "right")
    late = following == len(start_rows)
    following[late] = np.arange(late.sum()) % len(start_rows)
    return start_states[following]


class Linker:
    """Takes a log batch by batch. `states` and `actions` number the labels as they first appear."""

    def __init__(self, cost: CostFunction | None) -> None:
        if cost is not None and not callable(cost):
            raise TypeError(
                "cost must be a function (state, action) -> cost. To name a column, use columns={'cost': NAME}."
            )
        self.states: dict[Label, int] = {}
        self.actions: dict[Label, int] = {}
        self._cost, self._pair_costs = cost, dict[tuple[int, int], float]()
        self._episodes: dict[Label, int] = {}
        self._open = np.zeros(0, _ROW)  # each episode's latest row
        self._terminated: list[Any] = []
        self._starts: list[Any] = []
        self._n_rows = self._n_starts = self._unfinished = self._links = self._breaks = 0

    def link(self, tables: Iterable[Table]) -> Iterator[tuple[Ints, Transitions]]:
        """Transitions with their places in the log. They may come out of order."""
        source = ""
        for table in tables:
            if not source:
                _warn_of_unread_ends(table)
            source, rows = table.source, self._read(table)
            in_sequence = table.has("terminated") or not table.has("next_state")
            yield self._complete(self._follow(table, rows) if in_sequence else rows)
        yield self._complete(self._open)
        if self._terminated:
            if self._breaks > self._links / 2:
                raise ValueError(
                    f"{source}: most rows do not begin where the row before ended, so it is unknown where episodes "
                    "start after a terminated row. Sort the rows by time, and name the episode column."
                )
            ended, starts = np.concatenate(self._terminated), np.concatenate(self._starts)
            ended["next"] = restarts(ended["row"], starts["row"], starts["state"])
            yield _emitted(ended)
        if self._unfinished:
            warn(
                f"{source}: {self._unfinished:,} of {self._n_rows:,} rows are the last of their episode. Without a "
                "next_state column nothing says what followed, so they only end the transition before them."
                + (
                    " All rows count as one episode; if they are not, name its column."
                    if len(self._episodes) == 1
                    else ""
                )
            )
        for role, labels in (("states", self.states), ("actions", self.actions)):
            _warn_of_twins(source, role, labels)

    def _read(self, table: Table) -> Any:
        rows = np.zeros(len(table), _ROW)
        rows["row"] = self._n_rows + np.arange(len(table))
        self._n_rows += len(table)
        state, action = (
            _numbered(self.states, *table.labels("state")),
            _numbered(self.actions, *table.labels("action")),
        )
        terminated = table.flags("terminated")
        rows["state"], rows["action"], rows["next"] = state, action, -1
        rows["terminated"], rows["done"] = terminated, terminated | table.flags("truncated")
        if table.has("next_state"):
            codes, labels = table.labels("next_state", optional=terminated)
            used = np.bincount(codes[~terminated], minlength=len(labels)) > 0
            rows["next"] = _numbered(self.states, codes, labels, used)
        require_table_fits(len(self.states), len(self.actions))
        rows["cost"] = (
            self._logged_costs(table) if self._cost is None else self._computed_costs(self._cost, state, action)
        )
        return rows

    def _logged_costs(self, table: Table) -> Floats:
        if not table.has("cost") and not table.has("reward"):
            raise ValueError(
                f"{table.source} has no cost or reward column, only {', '.join(table.header)}. Name one with "
                "columns={'cost': NAME} (--column cost=NAME), or give cost=lambda state, action: ... (--costs TABLE)."
            )
        return table.costs()

    def _computed_costs(self, cost: CostFunction, state: Ints, action: Ints) -> Floats:
        states, actions = list(self.states), list(self.actions)
        codes, keys = factorise(state.astype(np.int64) * len(actions) + action)
        pairs = [divmod(key, len(actions)) for key in keys]
        for s, a in pairs:
            if (s, a) not in self._pair_costs:
                value = cost(states[s], actions[a])
                if not hasattr(value, "__float__") or not math.isfinite(value):
                    raise ValueError(
                        f"The cost of state {states[s]!r}, action {actions[a]!r} is {value!r}, not a finite number."
                    )
                self._pair_costs[s, a] = float(value)
        return np.array([self._pair_costs[pair] for pair in pairs])[codes]

    def _follow(self, table: Table, rows: Any) -> Any:
        """Give each row its successor in the episode. An episode's latest row waits for a later batch."""
        n_known = len(self._episodes)
        labels = table.labels("episode") if table.has("episode") else (np.zeros(len(rows), np.int32), [0])
        episode = _numbered(self._episodes, *labels)
        resumed = np.unique(episode[episode < n_known])
        episode = np.concatenate([resumed, episode])
        order = np.argsort(episode, kind="stable")
        rows, episode = np.concatenate([self._open[resumed], rows])[order], episode[order]
        is_last = np.append(episode[1:] != episode[:-1], True)
        continues = ~is_last & ~rows["done"]
        successor = np.roll(rows["state"], -1)
        if table.has("next_state"):
            self._links += int(continues.sum())
            self._breaks += int((continues & (rows["next"] != successor)).sum())
        else:
            rows["next"][continues] = successor[continues]
        starts = rows[~np.roll(continues, 1) & (order >= len(resumed))]
        self._starts.append(starts[np.argsort(starts["row"])])
        self._n_starts += len(starts)
        if self._n_starts > MOST_EPISODES:
            raise ValueError(f"{table.source} has more than {MOST_EPISODES:,} episodes, which is the limit.")
        self._open = np.concatenate([self._open, np.zeros(len(self._episodes) - n_known, _ROW)])
        self._open[episode[is_last]] = rows[is_last]
        return rows[~is_last]

    def _complete(self, rows: Any) -> tuple[Ints, Transitions]:
        terminated = rows["terminated"]
        if terminated.any():
            self._terminated.append(rows[terminated])
        whole = ~terminated & (rows["next"] >= 0)
        self._unfinished += int((~terminated & ~whole).sum())
        return _emitted(rows if whole.all() else rows[whole])


def _emitted(rows: Any) -> tuple[Ints, Transitions]:
    return rows["row"].copy(), Transitions.of(rows["state"], rows["action"], rows["cost"], rows["next"])


def _numbered(known: dict[Label, int], codes: Ints, labels: list[Label], used: Bools | None = None) -> Ints:
    numbers = [
        -1 if is_missing(label) or (used is not None and not used[code]) else known.setdefault(label, len(known))
        for code, label in enumerate(labels)
    ]
    return np.array(numbers, np.int32)[codes]


def _warn_of_unread_ends(table: Table) -> None:
    """Such a column may mark terminations or time-outs, so it is not guessed at."""
    names = [name for name in table.header if header_key(name) in _END_COLUMNS - table.roles.keys]
    if names and not table.has("terminated") and not table.has("truncated"):
        warn(
            f"{table.source}: the column {names[0]!r} is not read. If it marks the end of an episode, name it with "
            f"columns={{'terminated': {names[0]!r}}} (--column terminated={names[0]}), or as truncated for a time-out."
        )


def _warn_of_twins(source: str, role: str, labels: Iterable[Label]) -> None:
    seen: dict[str, Label] = {}
    for label in labels:
        if (twin := seen.setdefault(unicodedata.normalize("NFKC", str(label)).strip(" .").casefold(), label)) != label:
            warn(f"{source}: {twin!r} and {label!r} count as different {role}. If they are one, spell them alike.")
            return
