"""`TransitionLog`, the data set for offline RL, and `simulate`. The readers are imported late, as they load Polars."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from risk_agents._checks import integer
from risk_agents._limits import require_samples_fit, require_table_fits
from risk_agents._types import Bools, ColumnNames, FilePath, Floats, Label
from risk_agents.interop.protocols import DataFrame, Environment
from risk_agents.interop.readings import Numbered
from risk_agents.interop.restart_cost import has_restart_cost
from risk_agents.interop.spaces import FiniteSpace, Spaces
from risk_agents.labels.bins import Binning, BinSpecs
from risk_agents.labels.labels import Labels
from risk_agents.logs.assumptions import Successions
from risk_agents.logs.counts import TransitionCounts
from risk_agents.planning.policies import PolicyLike
from risk_agents.sampling.recording import record
from risk_agents.sampling.transitions import Transitions

if TYPE_CHECKING:
    from risk_agents.logs.columns import LogTables

Columns = ColumnNames | None
Cost = Callable[[Label, Label], float] | None


class TransitionLog:
    """A data set for offline RL: records of (state, action, cost, next state), in order. `len` counts them.

    One that comes from a table prints what was read, and which columns went unused.

    Args:
        states: Each record's state. Labels are numbers, text or tuples; a row of a 2-D array is a tuple.
        actions: Each record's action.
        costs: Each record's cost.
        next_states: Each record's next state.
        terminated: Whether each record ends its episode. The records must then stand in order.

    Raises:
        ValueError: The columns are empty or differ in length, or a value is missing.
    """

    _spaces: Spaces | None = None
    _gymnasium_spaces: tuple[gym.Space[Any], gym.Space[Any]] | None = None  # where they are too large for `_spaces`
    _has_restart_cost = False  # whether its environment had one, which says that the task goes on after an end
    _binning: Binning | None = None
    _sample: Successions | None = None
    _account = ""

    def __init__(self, states: Any, actions: Any, costs: Any, next_states: Any, terminated: Any = None) -> None:
        columns = {"state": states, "action": actions, "cost": costs, "next_state": next_states}
        if terminated is not None:
            columns["terminated"] = terminated
        self._init_from_frame(columns, None, None)

    @classmethod
    def read(
        cls,
        path: FilePath,
        *,
        columns: Columns = None,
        cost: Cost = None,
        bins: BinSpecs | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> Self:
        """Read a table with the columns `state`, `action`, and `cost` or `reward`.

        Without a `next_state` column, the next row of the `episode` supplies it, in the order of `time`. A row that is
        `terminated` leads to the next episode's start; one that is `truncated` is an ordinary transition.

        Args:
            path: A CSV, TSV, JSON Lines, Parquet or xlsx file, compressed or not, or a Parquet folder.
            columns: Other names for the roles, as in `{"state": "age"}`. A list of names makes a tuple.
            cost: A function (state, action) -> cost, in place of a column.
            bins: For a column of readings, a number of equally wide bins as in `{"storage": 10}`, their edges, or
                "quantiles:10" for equal counts. The labels are the midpoints; an agent's `predict` takes raw readings.
            encoding: The code page, if the file is neither UTF nor Windows-1252.
            decimal: "." or ",", where the file leaves doubt.
            sheet: The sheet of a workbook, if several hold such a table.

        Raises:
            ValueError: A column is missing or a cell is faulty; the message gives the row.
        """
        from risk_agents.logs.files import log_tables

        options = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        return cls.__new__(cls)._init_from_tables(log_tables(path, columns, **options), cost, bins)

    @classmethod
    def from_frame(
        cls,
        frame: DataFrame | Mapping[str, Any],
        *,
        columns: Columns = None,
        cost: Cost = None,
        bins: BinSpecs | None = None,
    ) -> Self:
        """Read a pandas or Polars frame, or a dict of columns. The columns and keywords are those of `read`."""
        return cls.__new__(cls)._init_from_frame(frame, columns, cost, bins)

    @classmethod
    def from_minari(cls, dataset: Any) -> Self:
        """Read what `minari.load_dataset` returns, oldest record first. The dataset's environment is not needed."""
        from risk_agents.logs.datasets import from_minari

        return cls._from_spaces(*from_minari(dataset))

    @classmethod
    def from_replay_buffer(cls, buffer: Any) -> Self:
        """Read a Stable-Baselines3 `model.replay_buffer`: oldest record first, one sub-environment after the other.

        Raises:
            TypeError: The actions are continuous.
        """
        from risk_agents.logs.datasets import from_replay_buffer

        return cls._from_spaces(*from_replay_buffer(buffer))

    @classmethod
    def collect(cls, env: Environment, n: int, policy: PolicyLike | None = None, seed: int | None = None) -> Self:
        """Gather transitions from an environment, restarting where an episode ends.

        The log has the raw observations and the true rewards, and no normaliser is updated.

        Args:
            env: A Gymnasium environment or a vector of them.
            n: The number of transitions; at most 500 million.
            policy: The behaviour policy, in any form that `evaluate` takes. An agent may explore. By default uniform
                among the allowed actions.
            seed: The same seed gives the same log.

        Raises:
            ValueError: The policy picks an action that is not allowed.
        """
        return cls._rolled_out(env, integer("n", n), policy, seed, deterministic=False)

    @property
    def states(self) -> NDArray[Any]:
        """Each record's state."""
        return self._state_labels.to_array()[self._records.state]

    @property
    def actions(self) -> NDArray[Any]:
        """Each record's action."""
        return self._action_labels.to_array()[self._records.action]

    @property
    def costs(self) -> Floats:
        """Each record's cost."""
        return self._records.cost.copy()

    @property
    def next_states(self) -> NDArray[Any]:
        """Each record's next state."""
        return self._state_labels.to_array()[self._records.next_state]

    @property
    def terminated(self) -> Bools:
        """Whether each record ends its episode. Its next state is then a fresh start."""
        return self._records.terminated

    @property
    def bins(self) -> dict[str, list[float]]:
        """The edges of each binned column. Pass them as `bins` to read another log alike."""
        return self._binning.edges if self._binning else {}

    def coverage(self) -> Counter[tuple[Label, Label]]:
        """A `Counter` of how often each (state, action) was seen."""
        return self._count().coverage()

    def write(self, path: FilePath) -> None:
        """Write the records as a .csv, .tsv, .jsonl, .parquet or .xlsx table that `read` takes.

        A log of episodes also gets the columns `starts_episode` and `ends_episode`.
        """
        from risk_agents.logs.columns import WRITTEN_FLAGS
        from risk_agents.tables.writing import Column, write_table

        state, action, cost, next_state, _ = records = self._records
        states, actions = self._state_labels, self._action_labels
        labelled = {"state": (state, states), "action": (action, actions)}
        columns: dict[str, Column] = {**labelled, "cost": cost, "next_state": (next_state, states)}
        if records.terminated.any() or records.starts[1:].any():
            columns |= zip(WRITTEN_FLAGS, (records.starts.astype(int), records.terminated.astype(int)), strict=True)
        write_table(path, columns)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._records = Transitions.of(*state["_records"])  # older pickles have no flags
        self._spaces = self._spaces and Spaces(*self._spaces)  # a plain tuple in pickles from release 0.1

    def __len__(self) -> int:
        return self._records.size

    def __repr__(self) -> str:
        states, actions = len(self._state_labels), len(self._action_labels)
        return f"TransitionLog({len(self):,} records, {states:,} states, {actions:,} actions)"

    def __str__(self) -> str:
        return f"{self!r}\n{self._account}".strip()

    def _count(self, most: int | None = None) -> TransitionCounts:
        """The counts of the first `most` records, or of all."""
        require_table_fits(len(self._state_labels), len(self._action_labels))
        counts = TransitionCounts.of(self._state_labels, self._action_labels, self._records.take(slice(most)))
        return replace(counts, sample=self._sample)

    @classmethod
    def _rolled_out(
        cls, env: Environment, n: int, policy: PolicyLike | None, seed: int | None, deterministic: bool
    ) -> Self:
        recorded = record(env, policy, require_samples_fit(n), np.random.default_rng(seed), deterministic)
        return cls._from_spaces(*recorded, has_restart_cost(env))

    @classmethod
    def _from_spaces(
        cls, observations: Numbered, actions: Numbered, records: Transitions, restarts: bool = False
    ) -> Self:
        """Make a log of records whose states and actions are positions in these spaces."""
        is_valid = records.cost > -np.inf
        if not is_valid.all():
            raise ValueError(f"The reward of record {is_valid.argmin()} is not finite.")
        seen, records = records.among_seen_states()
        log = cls.__new__(cls)._init_records(observations.labels_at(seen), actions.labels, records)
        return log._init_spaces(observations, actions, restarts)

    def _init_spaces(self, observations: Numbered, actions: Numbered, restarts: bool) -> Self:
        self._has_restart_cost = restarts
        if isinstance(observations, FiniteSpace) and isinstance(actions, FiniteSpace):
            self._spaces = Spaces(observations, actions)
        else:
            self._gymnasium_spaces = observations.to_gymnasium(), actions.to_gymnasium()
        return self

    def _init_from_frame(self, frame: object, columns: Columns, cost: Cost, bins: BinSpecs | None = None) -> Self:
        from risk_agents.logs.columns import LogTables

        return self._init_from_tables(LogTables.of_frame(frame, columns), cost, bins)

    def _init_from_tables(self, tables: "LogTables", cost: Cost, bins: BinSpecs | None) -> Self:
        from risk_agents.logs.parser import LogParser

        parser = LogParser(cost, bins)
        places, parts = zip(*parser.parse(tables, needs_order=True), strict=True)
        place, records = np.concatenate(places), Transitions.joined(parts)
        if (place[1:] < place[:-1]).any():
            records = records.take(np.argsort(place))
        self._binning = parser.binning
        self._sample, self._account = parser.summary()
        states, actions = Labels.sorted(parser.states.labels), Labels.sorted(parser.actions.labels)
        records = records.renumbered(states.find_all(parser.states.labels), actions.find_all(parser.actions.labels))
        return self._init_records(states, actions, records)

    def _init_records(self, states: Labels, actions: Labels, records: Transitions) -> Self:
        if not records.size:
            raise ValueError("The log is empty: it has no complete transition.")
        self._state_labels, self._action_labels, self._records = states, actions, records
        return self


def simulate(env: Environment, policy: PolicyLike | None, n_steps: int, *, seed: int | None = None) -> TransitionLog:
    """Roll out a policy in an environment with any spaces, restarting where an episode ends.

    The log has the raw observations and the true rewards, and no normaliser is updated.

    Args:
        env: A Gymnasium environment or a vector of them.
        policy: Action positions, a dict {state: action}, (S, A) probabilities, a function of the state, a
            `Solution`, or anything with `predict`. An agent acts greedily. None is uniform.
        n_steps: The number of transitions.
        seed: The same seed gives the same run.

    Returns:
        A `TransitionLog` of exactly that many steps. Where no table fits the spaces, a state is its readings.

    Raises:
        ValueError: The policy picks an action that is not allowed.
    """
    return TransitionLog._rolled_out(env, integer("n_steps", n_steps), policy, seed, deterministic=True)
