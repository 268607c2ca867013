"""Every step of a `learn`, checked and put as a step of one continuing task."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from risk_agents._checks import warn
from risk_agents._types import Bools, Floats, Ints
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


class Watcher(BaseCallback):
    """Hands each `Step` to `take`."""

    def __init__(self, take: Callable[[Step], None], space: Any, truncation: str, reads_masks: bool) -> None:
        super().__init__()
        self._take, self._space, self._truncation = take, space, truncation
        self._clock = Clock(n_readings(space))
        self._minds_masks = not reads_masks
        self.episodic = False  # whether an episode has ended
        self.ages: Any = 0

    def _on_rollout_start(self) -> None:
        self._minds_masks = self._minds_masks and self.training_env.has_attr("action_masks")
        self._normaliser = self.model.get_vec_normalize_env()
        self._check_masks()

    def _on_step(self) -> bool:
        reached, rewards, dones = self.locals["new_obs"], self.locals["rewards"], self.locals["dones"].astype(bool)
        rewards = self._normaliser.get_original_reward() if self._normaliser else rewards
        require_finite("reward", rewards)
        require_finite("observation", reached)
        if self._truncation == "auto":
            raw = self._normaliser.get_original_obs() if self._normaliser else reached
            self._clock.note_acted(as_readings(self._space, raw))
        cut, terminated, ages = np.zeros(len(dones), bool), dones, self.ages + np.zeros(len(dones), int)
        self.ages = ages + 1
        if np.count_nonzero(dones):
            self.episodic = True
            reached = self._with_last_observations(reached, cut)
            terminated = dones & [not info.get("TimeLimit.truncated") for info in self.locals["infos"]]
            self.ages[dones] = 0
        actions = self.locals.get("buffer_actions", self.locals["actions"])
        self._take(Step(self.model._last_obs, actions, rewards.astype(float), reached, cut, dones, terminated, ages))
        self._check_masks()
        return True

    def _with_last_observations(self, reached: Any, cut: Bools) -> Any:
        """An episode that ends leads to the fresh start, and a truncated one to its own last observation."""
        infos = self.locals["infos"]
        truncated = [i for i in np.flatnonzero(self.locals["dones"]) if infos[i].get("TimeLimit.truncated")]
        lasts = {i: infos[i]["terminal_observation"] for i in truncated if "terminal_observation" in infos[i]}
        for last in lasts.values():
            require_finite("observation", last)
            raw = self._normaliser.unnormalize_obs(last) if self._normaliser else last
            self._clock.note_truncated(as_readings(self._space, raw))
        if self._truncation == "end" or (self._truncation == "auto" and self._clock.is_observed):
            return reached
        reached = copy.deepcopy(reached)
        for i, last in lasts.items():
            cut[i] = True
            if isinstance(reached, dict):
                for key, part in reached.items():
                    part[i] = last[key]
            else:
                reached[i] = last
        return reached

    def _check_masks(self) -> None:
        if self._minds_masks and not all(map(np.all, self.training_env.env_method("action_masks"))):
            self._minds_masks = False
            name = type(self.model).__name__
            warn(f"The environment's action masks forbid an action, but {name} may pick any. Use RiskMaskablePPO.")
