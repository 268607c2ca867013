"""A model of a task's episodes, from whatever an agent has at hand, on which to check what it has learned."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from risk_agents._checks import collecting_warnings
from risk_agents._types import Floats, Ints
from risk_agents.labels.labels import Labels
from risk_agents.mdp.episodes import with_end
from risk_agents.mdp.model import MDP, rows_of, starts_of
from risk_agents.mdp.outcomes import FORBIDDING, Rows, build_outcomes
from risk_agents.planning.episodes import discount_of, evaluate_episodes
from risk_agents.risk.base import RiskMeasure
from risk_agents.sampling.transitions import Transitions

MOST_KEPT = 500_000


class EpisodeModel(NamedTuple):
    """Outcomes whose `prob` is any weight. The position past the last state stands for the end.

    A policy is an action for each state. Where that has no outcomes, random actions stand in.
    """

    rows: Rows
    starts: Floats
    n_actions: int

    @classmethod
    def of_env(cls, env: Any) -> "EpisodeModel":
        mdp = MDP.from_env(env, episodic=True)
        rows = rows_of(mdp)
        return cls(rows.take(rows.state < len(mdp.states) - 1), starts_of(mdp), len(mdp.actions))

    @classmethod
    def of_records(cls, records: Transitions, starts: Floats, n_actions: int) -> "EpisodeModel":
        reached = records.ending_in(len(starts)).next_state
        rows = Rows(records.state, records.action, reached, np.ones(records.size), records.cost)
        return cls(rows.take(rows.cost < FORBIDDING), starts, n_actions)

    def episode_risk(self, policy: Ints, risk: RiskMeasure, gamma: float) -> float:
        rows, n = self.rows, len(self.starts)
        rows = rows._replace(action=np.zeros_like(rows.action), prob=self._probs(policy))
        rows = rows.take(rows.prob > 0)
        unseen = np.setdiff1d(np.arange(n), rows.state)  # which count as ends
        columns: Any = zip(
            rows, (unseen, 0 * unseen, np.full_like(unseen, n), np.ones(len(unseen)), 0.0 * unseen), strict=True
        )
        (states, rows), actions = with_end(Labels(range(n)), Rows(*map(np.concatenate, columns))), Labels([0])
        chain = MDP(states, actions, build_outcomes(states, actions, rows), self.starts)
        with collecting_warnings():  # a check needs no proof
            return evaluate_episodes(chain, risk, np.zeros(n, int), discount_of(gamma)).episode_risk

    def _probs(self, policy: Ints) -> Floats:
        """By row, given its state."""
        rows = self.rows
        pair = rows.state.astype(np.int64) * self.n_actions + rows.action
        prob = rows.prob / np.bincount(pair, rows.prob)[pair]
        chosen = prob * (rows.action == policy[rows.state])
        usual = prob / np.bincount(rows.state, prob)[rows.state]
        return np.asarray(np.where(np.bincount(rows.state, chosen)[rows.state] > 0, chosen, usual))


class LatestSteps:
    """For a learner that keeps no counts."""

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
