"""Whether the average per step was the wrong aim in a task with episodes. It is judged under the mean."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from risk_agents._types import Floats, Ints
from risk_agents.interop.wrappers import time_limit
from risk_agents.logs.counts import TransitionCounts
from risk_agents.mdp.model import MDP, rows_of, starts_of
from risk_agents.mdp.outcomes import FORBIDDING, Rows
from risk_agents.planning.greedy_policy import GreedyPolicy
from risk_agents.sampling.transitions import Transitions

_HORIZON = 1000  # steps of an episode that count, where there is no time limit
_MOST_KEPT = 500_000
_MARGIN = 0.05
_REMEDY = "If episodes are what you count, pass gamma (--gamma), such as 0.99."


class Episodes(NamedTuple):
    """What a policy does in the mean episode."""

    cost: float
    length: float
    finished: float  # the share that terminates

    @property
    def cost_per_step(self) -> float:
        return self.cost / self.length


def wrong_aim(policy: Episodes, baseline: Episodes, cheapest_end: float, whose: str) -> dict[str, str]:
    """`whose` names the baseline, and `cheapest_end` is the least cost of a step that terminates."""
    per_step = policy.cost_per_step
    if cheapest_end > per_step + _MARGIN * abs(per_step):
        return {}  # every end is a failure, which the policy does well to put off
    if policy.finished < 0.9 and per_step >= 0 and baseline.finished > 0:
        return {
            "aim": f"The policy finishes only {policy.finished:.0%} of its episodes: an average per step sees no gain "
            f"in finishing. {_REMEDY} Or pay for finishing, with RestartCost(env, cost) and a cost below 0."
        }
    loss = policy.cost - baseline.cost
    if per_step < baseline.cost_per_step and loss > _MARGIN * max(abs(policy.cost), abs(baseline.cost)):
        return {
            "aim": f"The policy gains per step, but loses per episode: an episode costs {policy.cost:.4g}, against "
            f"{baseline.cost:.4g} under {whose}. {_REMEDY}"
        }
    return {}


class EpisodeModel(NamedTuple):
    """Outcomes whose `prob` is any weight. The position past the last state stands for the end."""

    rows: Rows
    starts: Floats
    n_actions: int

    @classmethod
    def of_records(cls, records: Transitions, shape: tuple[int, ...], counts: Ints | None = None) -> "EpisodeModel":
        weights = np.ones(records.size) if counts is None else counts.astype(float)
        rows = Rows(records.state, records.action, records.ending_in(shape[0]).next_state, weights, records.cost)
        starts = np.bincount(records.state, weights * records.starts, shape[0])
        return cls(rows.take(rows.cost < FORBIDDING), np.asarray(starts, float), shape[1])

    def check(self, policy: Ints, time_limit: int = 0, is_log: bool = False) -> dict[str, str]:
        """The baseline is a log's own behaviour, or else random actions. It also stands in where `policy` is -1."""
        rows, n = self.rows, len(self.starts)
        if not (ends := rows.next_state == n).any() or not self.starts.any():
            return {}
        pair = rows.state.astype(np.int64) * self.n_actions + rows.action
        prob = rows.prob / np.bincount(pair, rows.prob)[pair]
        usual, chosen = rows.prob if is_log else prob, prob * (rows.action == policy[rows.state])
        usual = usual / np.bincount(rows.state, usual)[rows.state]
        chosen = np.where(np.bincount(rows.state, chosen)[rows.state] > 0, chosen, usual)
        ours, theirs = (self._episodes(each, time_limit or _HORIZON) for each in (chosen, usual))
        whose = "the logged behaviour" if is_log else "random actions"
        return wrong_aim(ours, theirs, float(rows.cost[ends].min()), whose)

    def _episodes(self, prob: Floats, horizon: int) -> Episodes:
        rows, n = self.rows, len(self.starts)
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


def check_on_model(env: Any, policy: Ints) -> dict[str, str]:
    """For an environment whose model can be read."""
    mdp = MDP.from_env(env, episodic=True)
    rows = rows_of(mdp)
    model = EpisodeModel(rows.take(rows.state < len(policy)), starts_of(mdp), len(mdp.actions))
    return model.check(policy, time_limit(env))


def check_on_counts(counts: TransitionCounts, greedy: GreedyPolicy, env: Any) -> dict[str, str]:
    """`env` is None for a log."""
    policy = np.full(len(counts.states), -1)
    policy[counts.states.find_all(greedy.states)] = greedy.policy
    model = EpisodeModel.of_records(counts.records, counts.by_pair.shape, counts.by_record)
    return model.check(policy, time_limit(env), is_log=env is None)


class LatestSteps:
    """For a learner that keeps no counts."""

    def __init__(self) -> None:
        self._merged: deque[Transitions] = deque()
        self._waiting: list[Transitions] = []
        self._size = 0

    def add(self, batch: Transitions) -> None:
        self._waiting.append(batch)
        self._size += batch.size
        if len(self._waiting) == 64:
            self._merged.append(Transitions.joined(self._waiting))
            self._waiting = []
            while self._size - self._merged[0].size >= _MOST_KEPT:
                self._size -= self._merged.popleft().size

    def model(self, shape: tuple[int, ...]) -> EpisodeModel:
        return EpisodeModel.of_records(Transitions.joined([*self._merged, *self._waiting]), shape)
