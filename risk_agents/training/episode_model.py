"""A model of a task's episodes, from whatever an agent has at hand, on which to check what it has learned."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from risk_agents._checks import collecting_warnings
from risk_agents._types import Floats, Ints
from risk_agents.interop.wrappers import time_limit
from risk_agents.labels.labels import Labels
from risk_agents.logs.counts import TransitionCounts
from risk_agents.mdp.episodes import with_end
from risk_agents.mdp.model import MDP, rows_of, starts_of
from risk_agents.mdp.outcomes import FORBIDDING, Rows, build_outcomes
from risk_agents.planning.episodes import discount_of, evaluate_episodes
from risk_agents.planning.greedy_policy import GreedyPolicy
from risk_agents.risk.base import RiskMeasure
from risk_agents.sampling.transitions import Transitions
from risk_agents.training.wrong_aim import Episodes, wrong_aim

MOST_KEPT = 500_000
_HORIZON = 1000  # steps of an episode that count, where there is no time limit


class EpisodeModel(NamedTuple):
    """Outcomes whose `prob` is any weight. The position past the last state stands for the end.

    A policy is an action for each state. Where that has no outcomes, a log's behaviour or random actions stand in.
    """

    rows: Rows
    starts: Floats
    n_actions: int
    is_log: bool = False

    @classmethod
    def of_env(cls, env: Any) -> "EpisodeModel":
        mdp = MDP.from_env(env, episodic=True)
        rows = rows_of(mdp)
        return cls(rows.take(rows.state < len(mdp.states) - 1), starts_of(mdp), len(mdp.actions))

    @classmethod
    def of_records(cls, records: Transitions, shape: tuple[int, ...], counts: Ints | None = None) -> "EpisodeModel":
        weights = np.ones(records.size) if counts is None else counts.astype(float)
        rows = Rows(records.state, records.action, records.ending_in(shape[0]).next_state, weights, records.cost)
        starts = np.bincount(records.state, weights * records.starts, shape[0])
        return cls(rows.take(rows.cost < FORBIDDING), np.asarray(starts, float), shape[1])

    def check_aim(self, policy: Ints, env: Any) -> dict[str, str]:
        if not (ends := self.rows.next_state == len(self.starts)).any() or not self.starts.any():
            return {}
        horizon = time_limit(env) or _HORIZON
        ours, theirs = (self._episodes(each, horizon) for each in (policy, np.full_like(policy, -1)))
        whose = "the logged behaviour" if self.is_log else "random actions"
        return wrong_aim(ours, theirs, float(self.rows.cost[ends].min()), whose)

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
        usual, chosen = rows.prob if self.is_log else prob, prob * (rows.action == policy[rows.state])
        usual = usual / np.bincount(rows.state, usual)[rows.state]
        return np.where(np.bincount(rows.state, chosen)[rows.state] > 0, chosen, usual)

    def _episodes(self, policy: Ints, horizon: int) -> Episodes:
        rows, n, prob = self.rows, len(self.starts), self._probs(policy)
        moves = sparse.csr_array((prob, (rows.next_state, rows.state)), shape=(n + 1, n))
        moves.eliminate_zeros()
        share, visits, finished = self.starts / self.starts.sum(), np.zeros(n), 0.0
        for _ in range(horizon):
            visits += share
            reached = moves @ share
            share, finished = reached[:n], finished + reached[n]
            if share.sum() < 1e-4:
                break
        return Episodes(float(visits[rows.state] @ (prob * rows.cost)), float(visits.sum()), float(finished))


def check_aim_on_counts(counts: TransitionCounts, greedy: GreedyPolicy, env: Any) -> dict[str, str]:
    """`env` is None for a log."""
    policy = np.full(len(counts.states), -1)
    policy[counts.states.find_all(greedy.states)] = greedy.policy
    model = EpisodeModel.of_records(counts.records, counts.by_pair.shape, counts.by_record)
    return model._replace(is_log=env is None).check_aim(policy, env)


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
