"""The finite Markov decision process."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risk_agents._types import Bools, ColumnNames, FilePath, Floats
from risk_agents.mdp import arrays, environments
from risk_agents.mdp.outcomes import Outcomes, Rows, build_outcomes
from risk_agents.mdp.sampling import Alias, build_alias
from risk_agents.tables.labels import Labels


class MDP:
    """For each allowed (state, action), a list of outcomes: next state, probability and cost.

    Build one with `read` or a `from_` method. `states` and `actions` hold the labels, sorted; every array
    is indexed by position in them.
    """

    def __init__(self, states: Labels, actions: Labels, outcomes: Outcomes) -> None:
        if not isinstance(outcomes, Outcomes):
            raise TypeError("Build an MDP with MDP.from_arrays, from_outcomes, from_toolbox, from_env or read.")
        self.states = states
        self.actions = actions
        self._outcomes = outcomes

    @classmethod
    def _from_rows(cls, states: Labels, actions: Labels, rows: Rows) -> "MDP":
        return cls(states, actions, build_outcomes(states, actions, rows))

    @classmethod
    def from_arrays(cls, transitions: ArrayLike, costs: ArrayLike, mask: ArrayLike | None = None) -> "MDP":
        """From (S, A, S) probabilities, (S, A) or (S, A, S) costs, and an (S, A) mask of allowed actions."""
        return cls._from_rows(*arrays.from_arrays(transitions, costs, mask))

    @classmethod
    def from_outcomes(cls, states: Any, actions: Any, next_states: Any, probs: ArrayLike, costs: ArrayLike) -> "MDP":
        """From five columns with one outcome a row. A pair without rows is not allowed."""
        return cls._from_rows(*arrays.from_columns(states, actions, next_states, probs, costs))

    @classmethod
    def from_toolbox(cls, P: Any, R: Any, mask: ArrayLike | None = None) -> "MDP":
        """From pymdptoolbox's (A, S, S) arrays or sparse matrices, its rewards, and an (S, A) mask."""
        return cls._from_rows(*arrays.from_toolbox(P, R, mask))

    @classmethod
    def from_env(cls, env: Any) -> "MDP":
        """The states that a `TabularEnv` or a toy-text environment can reach. Termination restarts it."""
        return cls._from_rows(*environments.from_env(env))

    @classmethod
    def read(
        cls,
        path: FilePath,
        *,
        columns: ColumnNames | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> "MDP":
        """From a table with the columns state, action, next_state, probability, and cost or reward."""
        from risk_agents.mdp.files import read_model

        (states, actions, rows), locate = read_model(path, columns, encoding=encoding, decimal=decimal, sheet=sheet)
        return cls(states, actions, build_outcomes(states, actions, rows, locate))

    def write(self, path: FilePath) -> None:
        """Write the outcomes as .csv, .tsv, .jsonl, .parquet or .xlsx."""
        from risk_agents.mdp.files import write_model

        write_model(path, self.states, self.actions, self._rows())

    @property
    def mask(self) -> Bools:
        """(S, A): True where the action is allowed."""
        allowed = np.zeros((len(self.states), len(self.actions)), bool)
        allowed[self._outcomes.state, self._outcomes.action] = True
        return allowed

    @cached_property
    def _cost_sizes(self) -> Floats:
        return self._outcomes.cost_sizes()

    @cached_property
    def _alias(self) -> Alias:
        return build_alias(self._outcomes.first_row, self._outcomes.prob)

    def _table(self, by_pair: Floats) -> Floats:
        """(S, A), with infinity where the action is not allowed."""
        table = np.full((len(self.states), len(self.actions)), np.inf)
        table[self._outcomes.state, self._outcomes.action] = by_pair
        return table

    def _rows(self) -> Rows:
        outcomes = self._outcomes
        pair = outcomes.pair_of_rows()
        return Rows(outcomes.state[pair], outcomes.action[pair], outcomes.next_state, outcomes.prob, outcomes.costs())

    def __repr__(self) -> str:
        return f"MDP({len(self.states):,} states, {len(self.actions):,} actions, {len(self._outcomes.prob):,} outcomes)"


def require_mdp(mdp: object) -> MDP:
    if not isinstance(mdp, MDP):
        raise TypeError(f"Expected an MDP, got {type(mdp).__name__}; build one with MDP.from_env or MDP.read.")
    return mdp


def model_if_known(env: Any) -> MDP | None:
    """For scoring, which is a bonus: a model that cannot be read must not spoil a finished run."""
    try:
        return MDP.from_env(env)
    except (ValueError, TypeError, LookupError):
        return None
