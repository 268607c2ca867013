"""Logged transitions."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from risk_agents._checks import integer
from risk_agents._limits import require_samples_fit
from risk_agents._types import ColumnNames, FilePath, Floats, Label
from risk_agents.experience.exploration import as_exploration, is_greedy
from risk_agents.experience.rollouts import open_rollout
from risk_agents.experience.tally import Tally
from risk_agents.experience.transitions import Transitions
from risk_agents.experience.walker import new_place
from risk_agents.interop.spaces import FiniteSpace
from risk_agents.tables.labels import Labels

if TYPE_CHECKING:
    from risk_agents.tables.table import Table

Columns = ColumnNames | None
Cost = Callable[[Label, Label], float] | None


class TransitionLog:
    """Records of (state, action, cost, next state), in order. States and actions are any labels.

    Tables have the columns `state`, `action`, `next_state`, and `cost` or `reward`; optionally `episode`, `time`,
    `terminated` and `truncated`. Without `next_state` the next row of the episode supplies it. A terminated
    row leads to the next episode's start. `columns` maps these roles to other names, or to several columns
    that make one label; `cost(state, action)` takes the place of a cost column.
    """

    _spaces: tuple[FiniteSpace, FiniteSpace] | None = None
    _episodic = False

    def __init__(self, states: Any, actions: Any, costs: Any, next_states: Any) -> None:
        self._take_frame({"state": states, "action": actions, "cost": costs, "next_state": next_states}, None, None)

    @classmethod
    def read(
        cls,
        path: FilePath,
        *,
        columns: Columns = None,
        cost: Cost = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> Self:
        """From a CSV, TSV, Parquet, JSON Lines or xlsx file."""
        from risk_agents.experience.log_files import log_tables

        return cls.__new__(cls)._take_tables(
            lambda: log_tables(path, columns, encoding=encoding, decimal=decimal, sheet=sheet), cost
        )

    @classmethod
    def from_frame(cls, frame: Any, *, columns: Columns = None, cost: Cost = None) -> Self:
        """From a pandas or Polars frame, or a dict of columns."""
        return cls.__new__(cls)._take_frame(frame, columns, cost)

    @classmethod
    def from_minari(cls, dataset: Any) -> Self:
        """From a Minari dataset with finite spaces. Its environment is not needed."""
        from risk_agents.experience.libraries import from_minari

        return cls._from_spaces(*from_minari(dataset))

    @classmethod
    def from_replay_buffer(cls, buffer: Any) -> Self:
        """From a Stable-Baselines3 replay buffer, oldest first, one environment after the other."""
        from risk_agents.experience.libraries import from_replay_buffer

        return cls._from_spaces(*from_replay_buffer(buffer))

    @classmethod
    def collect(cls, env: Any, n: int, policy: Any = None, seed: int | None = None) -> Self:
        """`n` transitions under `policy`, which may explore; by default, uniform among the allowed actions."""
        return cls._rolled_out(env, integer("n", n), as_exploration(policy), seed, deterministic=False)

    @property
    def states(self) -> np.ndarray[Any, Any]:
        return self._state_labels.to_array()[self._records.state]

    @property
    def actions(self) -> np.ndarray[Any, Any]:
        return self._action_labels.to_array()[self._records.action]

    @property
    def costs(self) -> Floats:
        return self._records.cost.copy()

    @property
    def next_states(self) -> np.ndarray[Any, Any]:
        return self._state_labels.to_array()[self._records.next_state]

    def coverage(self) -> Counter[tuple[Label, Label]]:
        """How often each (state, action) was seen."""
        return self._tally().coverage()

    def write(self, path: FilePath) -> None:
        """Write the records as .csv, .tsv, .jsonl, .parquet or .xlsx."""
        from risk_agents.tables.writing import write_table

        state, action, cost, next_state = self._records
        states, actions = self._state_labels, self._action_labels
        write_table(
            path,
            {"state": (state, states), "action": (action, actions), "cost": cost, "next_state": (next_state, states)},
        )

    def __len__(self) -> int:
        return self._records.size

    def __repr__(self) -> str:
        states, actions = len(self._state_labels), len(self._action_labels)
        return f"TransitionLog({len(self):,} records, {states:,} states, {actions:,} actions)"

    def _tally(self, most: int | None = None) -> Tally:
        tally = Tally.of(self._state_labels, self._action_labels, self._records.take(slice(most)))
        return replace(tally, episodic=self._episodic)

    @classmethod
    def _rolled_out(cls, env: Any, n: int, policy: Any, seed: int | None, deterministic: bool) -> Self:
        if is_greedy(policy):
            raise ValueError("A greedy choice needs an agent; give a policy, or None for uniform actions.")
        require_samples_fit(n)
        rollout = open_rollout(env, np.random.default_rng(seed), new_place(), policy, deterministic=deterministic)
        parts, size = [], 0
        while size < n:
            parts.append(rollout.gather(max(min(n - size, rollout.most_at_once), rollout.n_envs)))
            size += parts[-1].size
        records = Transitions.joined(parts).take(slice(n))
        return cls._from_spaces(rollout.observations, rollout.actions, records, rollout.episodic)

    @classmethod
    def _from_spaces(
        cls, observations: FiniteSpace, actions: FiniteSpace, records: Transitions, episodic: bool
    ) -> Self:
        if not (sound := records.cost > -np.inf).all():
            raise ValueError(f"The reward of record {sound.argmin()} is not finite.")
        seen, records = records.among_seen_states()
        log = cls.__new__(cls)._take(observations.labels_at(seen), actions.labels, records)
        log._spaces, log._episodic = (observations, actions), episodic
        return log

    def _take_frame(self, frame: Any, columns: Columns, cost: Cost) -> Self:
        from risk_agents.experience.linking import COLUMNS, WATCHED
        from risk_agents.tables.roles import Roles
        from risk_agents.tables.table import Table

        table = Table.from_frame(frame, Roles(COLUMNS, columns, WATCHED), "The log")
        return self._take_tables(lambda: filter(len, [table]), cost)

    def _take_tables(self, open_tables: Callable[[], Iterable["Table"]], cost: Cost) -> Self:
        from risk_agents.experience.linking import Linker

        linker = Linker(cost)
        places, parts = zip(*linker.link(open_tables, keeps_order=True), strict=True)
        place, records = np.concatenate(places), Transitions.joined(parts)
        if (place[1:] < place[:-1]).any():
            records = records.take(np.argsort(place))
        self._episodic = linker.episodic
        states, actions = Labels.sorted(linker.states.labels), Labels.sorted(linker.actions.labels)
        records = records.renumbered(states.find_all(linker.states.labels), actions.find_all(linker.actions.labels))
        return self._take(states, actions, records)

    def _take(self, states: Labels, actions: Labels, records: Transitions) -> Self:
        if not records.size:
            raise ValueError("The log is empty: it has no complete transition.")
        self._state_labels, self._action_labels, self._records = states, actions, records
        return self


def simulate(env: Any, policy: Any, n_steps: int, *, seed: int | None = None) -> TransitionLog:
    """Exactly `n_steps` transitions under a policy, restarting where an episode ends. A model acts greedily."""
    return TransitionLog._rolled_out(env, integer("n_steps", n_steps), as_exploration(policy), seed, deterministic=True)
