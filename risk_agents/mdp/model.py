"""The finite Markov decision process."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risk_agents._types import Bools, ColumnNames, FilePath, Floats
from risk_agents.interop.protocols import Environment
from risk_agents.interop.wrappers import sub_environments
from risk_agents.labels.labels import Labels
from risk_agents.mdp import arrays, environments
from risk_agents.mdp.episodes import n_own_states, own_states, restarting
from risk_agents.mdp.outcomes import Outcomes, Rows, build_outcomes
from risk_agents.mdp.sampling import Alias, build_alias


class MDP:
    """A finite Markov decision process: for each allowed (state, action), its next states, probabilities and costs.

    Build one with `read` or a `from_` method. An infinite cost forbids its action. They raise `ValueError` if
    probabilities do not sum to 1, a value is missing, a state has no action, or the model is past a size limit.

    Attributes:
        states: The labels of the states, as a sorted tuple. Every array goes by position in them.
        actions: The labels of the actions, likewise.
    """

    _starts: Floats | None = None  # known for an environment

    def __init__(self, states: Labels, actions: Labels, outcomes: Outcomes, _starts: Floats | None = None) -> None:
        if not isinstance(outcomes, Outcomes):
            raise TypeError("Build an MDP with MDP.from_arrays, from_outcomes, from_toolbox, from_env or read.")
        self.states = states
        self.actions = actions
        self._outcomes, self._starts = outcomes, _starts

    @classmethod
    def _from_parts(cls, parts: arrays.Parts, starts: Floats | None = None) -> "MDP":
        states, actions, rows = parts
        return cls(states, actions, build_outcomes(states, actions, rows), starts)

    @classmethod
    def from_arrays(cls, transitions: ArrayLike, costs: ArrayLike, mask: ArrayLike | None = None) -> "MDP":
        """From dense arrays. The labels are 0, 1, ...

        Args:
            transitions: (S, A, S) probabilities, by state, action and next state.
            costs: (S, A), or (S, A, S) if they depend on the next state.
            mask: (S, A), True where the action is allowed.
        """
        return cls._from_parts(arrays.from_arrays(transitions, costs, mask))

    @classmethod
    def from_outcomes(cls, states: Any, actions: Any, next_states: Any, probs: ArrayLike, costs: ArrayLike) -> "MDP":
        """From five columns with one outcome a row, never made dense. A pair without rows is not allowed.

        Args:
            states: Each row's state. Labels are numbers, text or tuples.
            actions: Each row's action.
            next_states: Each row's next state.
            probs: Each row's probability, given its state and action.
            costs: Each row's cost.
        """
        return cls._from_parts(arrays.from_columns(states, actions, next_states, probs, costs))

    @classmethod
    def from_toolbox(cls, P: Any, R: Any, mask: ArrayLike | None = None) -> "MDP":
        """From pymdptoolbox's arrays. The costs are minus the rewards.

        Args:
            P: (A, S, S) probabilities, or one sparse matrix for each action.
            R: Rewards, of shape (S,), (S, A) or (A, S, S).
            mask: (S, A), True where the action is allowed.
        """
        return cls._from_parts(arrays.from_toolbox(P, R, mask))

    @classmethod
    def from_env(cls, env: Environment, *, episodic: bool | None = None) -> "MDP":
        """An environment's model, over the states reachable from a start.

        Args:
            env: A `TabularEnv`, or a toy-text environment with its table `P`. `RestartCost` may wrap it.
            episodic: Whether termination leads to one free, absorbing state, and not to a fresh start. That state
                comes last, as "(end)", and a policy needs no action for it. By default a model is episodic if the
                environment can terminate and has no `RestartCost`.

        Raises:
            ValueError: The environment has no model, or a wrapper or subclass may change it.
        """
        parts, starts = environments.from_env(env, rows_of, episodic)
        return cls._from_parts(parts, starts)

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
        """From a table with the columns state, action, next_state, probability, and cost or reward.

        Args:
            path: A CSV, TSV, JSON Lines, Parquet or xlsx file, compressed or not, or a Parquet folder.
            columns: Other names for those roles, as in `{"state": "age"}`. A list of names makes a tuple.
            encoding: The code page, if the file is neither UTF nor Windows-1252.
            decimal: "." or ",", where the file leaves doubt.
            sheet: The sheet of a workbook, if several hold such a table.

        Raises:
            ValueError: A cell or the model is faulty; the message gives the row.
        """
        from risk_agents.mdp.files import read_model

        (states, actions, rows), locate = read_model(path, columns, encoding=encoding, decimal=decimal, sheet=sheet)
        return cls(states, actions, build_outcomes(states, actions, rows, locate))

    def write(self, path: FilePath) -> None:
        """Write the outcomes as a .csv, .tsv, .jsonl, .parquet or .xlsx table that `read` takes."""
        from risk_agents.mdp.files import write_model

        write_model(path, self.states, self.actions, rows_of(self))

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

    def __repr__(self) -> str:
        return f"MDP({len(self.states):,} states, {len(self.actions):,} actions, {len(self._outcomes.prob):,} outcomes)"


# The rest of the package reads a model through these functions, which keeps them out of the public class.


def from_rows(states: Labels, actions: Labels, rows: Rows) -> MDP:
    """A checked model from rows that give states and actions by position."""
    return MDP._from_parts((states, actions, rows))


def outcomes_of(mdp: MDP) -> Outcomes:
    return mdp._outcomes


def rows_of(mdp: MDP) -> Rows:
    """The model with one row for each outcome."""
    outcomes = mdp._outcomes
    pair = outcomes.pair_of_rows()
    return Rows(outcomes.state[pair], outcomes.action[pair], outcomes.next_state, outcomes.prob, outcomes.costs())


def starts_of(mdp: MDP) -> Floats:
    """The chance of starting in each of the user's states.

    Only a model from an environment knows it. In any other, all states are equally likely but the free, absorbing ones.
    """
    if mdp._starts is not None:
        return mdp._starts
    rows, n = rows_of(mdp), n_own_states(mdp.states)
    goes_on = np.bincount(rows.state, (rows.next_state != rows.state) | (rows.cost != 0))[:n] > 0
    if not goes_on.any():
        return np.full(n, 1 / n)
    return np.asarray(goes_on / goes_on.sum())


def is_episodic(mdp: MDP) -> bool:
    """Whether the model has the state END."""
    return n_own_states(mdp.states) < len(mdp.states)


def never_ends(env: Any) -> bool:
    """Whether the environment is known, without taking a step, never to terminate."""
    built_in = filter(environments.steps_by_model, sub_environments(env))
    return any(not is_episodic(each.unwrapped.mdp) for each in built_in)


def continuing(mdp: MDP) -> MDP:
    """The same task, with a fresh start after the end of each episode."""
    if not is_episodic(mdp):
        return mdp
    starts = starts_of(mdp)
    rows = restarting(rows_of(mdp), starts)
    return MDP._from_parts((own_states(mdp.states), mdp.actions, rows), starts)


def cost_sizes_of(mdp: MDP) -> Floats:
    """The largest absolute cost of each pair."""
    return mdp._cost_sizes


def alias_of(mdp: MDP) -> Alias:
    """The alias table for sampling its outcomes."""
    return mdp._alias


def pair_table(mdp: MDP, by_pair: Floats) -> Floats:
    """The values `by_pair` as an (S, A) table, with infinity where the action is not allowed."""
    table = np.full((len(mdp.states), len(mdp.actions)), np.inf)
    table[mdp._outcomes.state, mdp._outcomes.action] = by_pair
    return table


def require_mdp(mdp: object) -> MDP:
    if not isinstance(mdp, MDP):
        raise TypeError(f"Expected an MDP, got {type(mdp).__name__}; build one with MDP.from_env or MDP.read.")
    return mdp


def model_if_known(env: Any, episodic: bool | None = None) -> MDP | None:
    """The environment's model, or None if it cannot be read. It serves optional scores, which must not fail a run."""
    try:
        return MDP.from_env(env, episodic=episodic)
    except (ValueError, TypeError, LookupError):
        return None
