"""A model of a task's episodes, built from an environment or from an agent's latest steps, to check its policy on."""

from collections import deque
from typing import NamedTuple

import numpy as np

from risk_agents._checks import collecting_warnings
from risk_agents._types import Bools, Floats, Ints
from risk_agents.interop.protocols import Environment
from risk_agents.labels.labels import Labels
from risk_agents.mdp.episodes import with_end
from risk_agents.mdp.model import MDP, rows_of, starts_of
from risk_agents.mdp.outcomes import FORBIDDING, Rows, build_outcomes
from risk_agents.planning.episodes import bounded_risk, never_ends_from
from risk_agents.risk.base import RiskMeasure
from risk_agents.sampling.transitions import Transitions

MOST_KEPT = 500_000  # latest steps


class EpisodeModel(NamedTuple):
    """The outcomes of a task with episodes. `rows.prob` holds weights, and the position past the last state is the end.

    A policy is an action for each state. Where that action has no outcomes, the state's other actions stand in for it.
    """

    rows: Rows
    starts: Floats
    n_actions: int

    @classmethod
    def of_env(cls, env: Environment) -> "EpisodeModel":
        mdp = MDP.from_env(env, episodic=True)
        rows = rows_of(mdp)
        return cls(rows.take(rows.state < len(mdp.states) - 1), starts_of(mdp), len(mdp.actions))

    @classmethod
    def of_records(cls, records: Transitions, starts: Floats, n_actions: int) -> "EpisodeModel":
        reached = records.ending_in(len(starts)).next_state
        rows = Rows(records.state, records.action, reached, np.ones(records.size), records.cost)
        return cls(rows.take(rows.cost < FORBIDDING), starts, n_actions)

    def episode_risk(self, policy: Ints, risk: RiskMeasure, gamma: float) -> float:
        """Return the policy's risk of an episode, which is infinite where it has no bound."""
        with collecting_warnings():  # an unproved value is good enough for a check
            found = bounded_risk(self._chain(policy), risk, np.zeros(len(policy), int), gamma)
        return np.inf if found is None else found

    def never_ends(self, policy: Ints) -> bool:
        """Whether the policy can get stuck where no episode ends."""
        return bool(never_ends_from(self._chain(policy), np.zeros(len(policy), int)).any())

    def as_mdp(self, states: Labels, unsure: Bools) -> MDP:
        """Return the model. An `unsure` pair ends the episode for free, so that thin data cannot look hopeless."""
        return self._mdp(states, self.rows.take(~unsure[self.rows.state, self.rows.action]), unsure)

    def _chain(self, policy: Ints) -> MDP:
        """Return the policy's Markov chain, as a model with one action."""
        rows = self.rows._replace(action=np.zeros_like(self.rows.action), prob=self._probs(policy))
        return self._mdp(Labels(range(len(policy))), rows.take(rows.prob > 0), np.zeros((len(policy), 1), bool))

    def _mdp(self, states: Labels, rows: Rows, ending: Bools) -> MDP:
        """Build a model in which the `ending` pairs, and the states without rows, lead to the end at no cost."""
        n, ending = len(states), ending.copy()
        ending[np.bincount(rows.state, minlength=n) == 0, 0] = True
        state, action = np.nonzero(ending)
        rows = rows._replace(prob=_probs_by_pair(rows, self.n_actions))
        ends = Rows(state, action, np.full_like(state, n), np.ones(len(state)), np.zeros(len(state)))
        states, rows = with_end(states, Rows.concatenate([rows, ends]))
        actions = Labels(range(ending.shape[1]))
        return MDP(states, actions, build_outcomes(states, actions, rows), self.starts)

    def _probs(self, policy: Ints) -> Floats:
        """Return each row's probability under the policy, given its state."""
        rows, prob = self.rows, _probs_by_pair(self.rows, self.n_actions)
        chosen = prob * (rows.action == policy[rows.state])
        usual = prob / np.bincount(rows.state, prob)[rows.state]
        return np.asarray(np.where(np.bincount(rows.state, chosen)[rows.state] > 0, chosen, usual))


def _probs_by_pair(rows: Rows, n_actions: int) -> Floats:
    """Return each row's probability, given its state and action."""
    pair = rows.state.astype(np.int64) * n_actions + rows.action
    return np.asarray(rows.prob / np.bincount(pair, rows.prob)[pair])


class LatestSteps:
    """Keeps at least the latest `MOST_KEPT` transitions, for a learner that keeps no counts."""

    def __init__(self) -> None:
        self._merged: deque[Transitions] = deque()
        self._waiting: list[Transitions] = []
        self.size = 0

    def add(self, batch: Transitions) -> None:
        self._waiting.append(batch)
        self.size += batch.size
        if len(self._waiting) == 16:
            self._merged.append(Transitions.joined(self._waiting))
            self._waiting = []
            while self.size - self._merged[0].size >= MOST_KEPT:
                self.size -= self._merged.popleft().size

    def records(self) -> Transitions:
        return Transitions.joined([*self._merged, *self._waiting])
