"""Every step in the environment, checked and put as a step of one continuing task."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.preprocessing import get_obs_shape

from risk_agents._types import Bools, Floats, Ints
from risk_agents.interop.normalisers import unnormalised
from risk_agents.interop.readings import as_readings, n_readings
from risk_agents.neural.checks import require_finite
from risk_agents.neural.clock import Clock


class Step(NamedTuple):
    """Of all copies. Observations and actions are as the networks see them, and the rewards in the user's units."""

    observations: Any
    actions: Any
    rewards: Floats
    next_observations: Any
    cut: Bools  # where the reset that follows is no transition
    done: Bools
    terminated: Bools
    ages: Ints  # the episode's steps before this one

    @property
    def ends(self) -> Bools:
        """Where the task ends: by termination, or at a time limit that is part of it."""
        return self.done & ~self.cut


def joined(batches: Sequence[Any]) -> Any:
    if isinstance(batches[0], dict):
        return {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}
    return np.concatenate(batches)


def taken(batch: Any, rows: Any) -> Any:
    return {key: part[rows] for key, part in batch.items()} if isinstance(batch, dict) else batch[rows]


class Watcher:
    """What an agent remembers of its environment. It holds neither, so that it can be copied and pickled."""

    def __init__(self, space: Any, reads_masks: bool) -> None:
        self._space, self._clock = space, Clock(n_readings(space))
        self._minds_masks: bool | None = False if reads_masks else None  # None until the environment is asked
        self.ages: Any = 0

    def step(self, agent: Any, actions: Any, reached: Any, rewards: Any, dones: Any, infos: Sequence[Any]) -> Step:
        """From what `env.step` has just returned."""
        rewards, dones = unnormalised(agent.get_vec_normalize_env(), rewards), dones.astype(bool)
        require_finite("reward", rewards)
        require_finite("observation", reached)
        if agent.truncation == "auto":
            self._clock.note_acted(self._readings(agent, reached))
        cut, terminated, ages = np.zeros(len(dones), bool), dones, self.ages + np.zeros(len(dones), int)
        self.ages = ages + 1
        if np.count_nonzero(dones):
            terminated = dones & [not info.get("TimeLimit.truncated") for info in infos]
            truncated = [i for i in np.flatnonzero(dones & ~terminated).tolist() if "terminal_observation" in infos[i]]
            lasts = self._where_it_continues(agent, {i: infos[i]["terminal_observation"] for i in truncated})
            reached, cut[list(lasts)], self.ages[dones] = _with_rows(reached, lasts), True, 0
        self._check_masks(agent)
        # A replay buffer reshapes the parts of a `Dict` in place.
        before, reached = (dict(each) if isinstance(each, dict) else each for each in (agent._last_obs, reached))
        return Step(before, actions, rewards.astype(float), reached, cut, dones, terminated, ages)

    def _readings(self, agent: Any, observations: Any) -> Floats:
        """Unscaled, unless a wrapper around the normaliser has changed their form, as by stacking frames."""
        normaliser = agent.get_vec_normalize_env()
        if normaliser and get_obs_shape(normaliser.observation_space) == get_obs_shape(self._space):
            observations = normaliser.unnormalize_obs(observations)
        return as_readings(self._space, observations)

    def _where_it_continues(self, agent: Any, lasts: dict[int, Any]) -> dict[int, Any]:
        """Of the last observations of truncated episodes: all, or none if the time limit is an end."""
        for last in lasts.values():
            require_finite("observation", last)
            self._clock.note_truncated(self._readings(agent, last))
        return {} if agent.truncation == "end" or (agent.truncation == "auto" and self._clock.is_observed) else lasts

    def _check_masks(self, agent: Any) -> None:
        if self._minds_masks is None:
            self._minds_masks = agent.env.has_attr("action_masks")
        if self._minds_masks and not all(map(np.all, agent.env.env_method("action_masks"))):
            raise ValueError(
                f"The environment's action masks forbid an action, but {type(agent).__name__} may pick any. Use "
                "RiskMaskablePPO (--agent ppo). If the environment copes with any action, allow them all with "
                "sb3-contrib's ActionMasker(env, lambda _: True)."
            )


def _with_rows(batch: Any, rows: dict[int, Any]) -> Any:
    if isinstance(batch, dict):
        return {key: _with_rows(part, {i: row[key] for i, row in rows.items()}) for key, part in batch.items()}
    batch = batch.copy()
    for i, row in rows.items():
        batch[i] = row
    return batch
