"""Whether the average per step was the wrong aim: the evaluation's episodes against the first, exploring ones."""

import math

import numpy as np

from risk_agents.neural.watcher import Step
from risk_agents.training.wrong_aim import Episodes, wrong_aim

_MOST_KEPT = 10_000
_HORIZON = 1000  # steps after which an episode that still runs counts as unfinished


class EpisodeStatistics:
    """Of one stretch of steps. An episode that was under way at its start is left out."""

    def __init__(self, n_envs: int) -> None:
        self._costs, self._lengths = np.zeros(n_envs), np.zeros(n_envs)
        self._done: list[Episodes] = []
        self.cheapest_end = math.inf

    def add(self, step: Step) -> None:
        self._costs -= step.rewards
        self._lengths += 1
        for i in step.done.nonzero()[0]:
            if step.terminated[i]:
                self.cheapest_end = min(self.cheapest_end, -step.rewards[i])
            if self._lengths[i] > step.ages[i] and len(self._done) < _MOST_KEPT:
                self._done.append(Episodes(self._costs[i], self._lengths[i], step.terminated[i]))
            self._costs[i] = self._lengths[i] = 0

    @property
    def episodes(self) -> list[Episodes]:
        horizon = (
            _HORIZON if self.cheapest_end < math.inf else _HORIZON / len(self._costs)
        )  # with no end, copies add up
        running = zip(self._costs, self._lengths, strict=True)
        return self._done + [Episodes(cost, length, False) for cost, length in running if length >= horizon]


def check_aim(evaluated: EpisodeStatistics, exploring: EpisodeStatistics) -> dict[str, str]:
    ours, theirs = np.array(evaluated.episodes), np.array(exploring.episodes)
    if not (len(ours) and len(theirs)):
        return {}
    first = theirs[: math.ceil(len(theirs) / 10)]
    policy, baseline = Episodes(*ours.mean(0)), Episodes(*first.mean(0))._replace(finished=theirs[:, 2].mean())
    error = math.sqrt(ours[:, 0].var() / len(ours) + first[:, 0].var() / len(first))
    if min(len(ours), len(first)) < 5 or policy.cost - baseline.cost < 3 * error:  # the loss may be chance
        baseline = baseline._replace(cost=policy.cost)
    return wrong_aim(policy, baseline, min(evaluated.cheapest_end, exploring.cheapest_end), "its early exploration")
