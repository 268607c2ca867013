"""Checks each step that an agent takes in its environment, and decides whether a time limit ended the task."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.preprocessing import get_obs_shape
from stable_baselines3.common.type_aliases import PyTorchObs
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from risk_agents._types import Bools, Floats, Ints
from risk_agents.interop.normalisers import unnormalised
from risk_agents.interop.readings import as_readings, n_readings

TRUNCATIONS = ("auto", "end", "continue")
_LEAST_EPISODES = 3  # that must be truncated before the observations count as time-aware
_ROUNDING = 1e-5  # the relative error of a reading that VecNormalize has scaled and scaled back


class Step(NamedTuple):
    """One step of all sub-environments, or several such steps concatenated.

    Observations and actions are as the networks see them, and the rewards are in the user's units.
    """

    observations: VecEnvObs
    actions: NDArray[Any]
    rewards: Floats
    next_observations: VecEnvObs
    truncated: Bools  # by a time limit that is no part of the task, so the reset that follows is no transition
    done: Bools
    terminated: Bools
    episode_steps: Ints  # how many steps the episode had before this one

    @property
    def ends(self) -> Bools:
        """Where the task ends: by termination, or at a time limit that is part of it."""
        return self.done & ~self.truncated

    @classmethod
    def concatenate(cls, steps: Sequence["Step"]) -> "Step":
        return cls(*map(concatenate, zip(*steps, strict=True)))


class StepTracker:
    """Turns what `env.step` returns into a `Step`, and keeps count of each episode's steps.

    It holds neither the agent nor the environment, so that it can be copied and pickled.
    """

    def __init__(self, agent: BaseAlgorithm, reads_masks: bool) -> None:
        self._space: spaces.Space[Any] = agent.observation_space
        self._time_awareness = TimeAwareness(n_readings(self._space))
        self._checks_masks = not reads_masks and agent.env.has_attr("action_masks")
        self.reset()

    def reset(self) -> None:
        """Note that every sub-environment has begun a new episode."""
        self._episode_steps: Ints | int = 0

    def step(self, agent: BaseAlgorithm, actions: NDArray[Any], outcome: VecEnvStepReturn) -> Step:
        """Check the `outcome` that `env.step` has just returned, and return it as a `Step`."""
        next_observations, rewards, dones, infos = outcome
        rewards, dones = unnormalised(agent.get_vec_normalize_env(), rewards), dones.astype(bool)
        require_finite("reward", rewards)
        require_finite("observation", next_observations)
        if agent.truncation == "auto":
            self._time_awareness.add_visited(self._readings(agent, next_observations))

        episode_steps = self._episode_steps + np.zeros(len(dones), int)
        self._episode_steps = episode_steps + 1
        truncated, terminated = np.zeros(len(dones), bool), dones
        if np.count_nonzero(dones):
            self._episode_steps[dones] = 0
            terminated = dones & [not info.get("TimeLimit.truncated") for info in infos]
            final = self._observations_to_bootstrap_from(agent, dones & ~terminated, infos)
            next_observations = _with_rows(next_observations, final)
            truncated[list(final)] = True
        if self._checks_masks:
            _require_all_actions_allowed(agent)

        observations = agent._last_obs
        if isinstance(observations, dict):  # a replay buffer reshapes the parts of a `Dict` in place
            observations, next_observations = dict(observations), dict(next_observations)
        return Step(
            observations, actions, rewards.astype(float), next_observations, truncated, dones, terminated, episode_steps
        )

    def _observations_to_bootstrap_from(
        self, agent: BaseAlgorithm, at_time_limit: Bools, infos: Sequence[dict[str, Any]]
    ) -> dict[int, VecEnvObs]:
        """The final observation of each sub-environment at its time limit, or none if that limit ends the task."""
        final = {}
        for i in np.flatnonzero(at_time_limit).tolist():
            if "terminal_observation" in infos[i]:
                final[i] = infos[i]["terminal_observation"]
                require_finite("observation", final[i])
                self._time_awareness.add_final(self._readings(agent, final[i]))
        return {} if self._time_awareness.ends_task(agent.truncation) else final

    def _readings(self, agent: BaseAlgorithm, observations: VecEnvObs) -> Floats:
        """The observations as rows. They are unscaled, unless a wrapper around the normaliser changed their shape."""
        normaliser = agent.get_vec_normalize_env()
        if normaliser and get_obs_shape(normaliser.observation_space) == get_obs_shape(self._space):
            observations = normaliser.unnormalize_obs(observations)
        return as_readings(self._space, observations)


class TimeAwareness:
    """Detects whether the observations include the time, in which case a time limit is part of the task.

    They do if, in some reading, every truncated episode ends outside the range of the states that were acted in.
    Bootstrapping from those final states would rest on values that nothing trains.
    """

    def __init__(self, n_readings: int) -> None:
        # Each has two rows: the least and the greatest value of every reading.
        self._visited = np.repeat([[np.inf], [-np.inf]], n_readings, axis=1)
        self._final = self._visited.copy()
        self._n_episodes = 0

    def add_visited(self, rows: Floats) -> None:
        """Record states that were acted in."""
        _widen(self._visited, rows)

    def add_final(self, rows: Floats) -> None:
        """Record the final states of truncated episodes."""
        _widen(self._final, rows)
        self._n_episodes += len(rows)

    def ends_task(self, truncation: str) -> bool:
        """Whether a time limit counts as a termination, under an agent's setting `truncation`."""
        if truncation != "auto":
            return truncation == "end"
        (low, high), (final_low, final_high) = self._visited, self._final
        slack = _ROUNDING * np.abs(self._visited).max(axis=0)
        is_outside = (final_low > high + slack) | (final_high < low - slack)
        return self._n_episodes >= _LEAST_EPISODES and bool(is_outside.any())


def _widen(bounds: Floats, rows: Floats) -> None:
    if len(rows):
        np.minimum(bounds[0], rows.min(axis=0), out=bounds[0])
        np.maximum(bounds[1], rows.max(axis=0), out=bounds[1])


def require_finite(name: str, values: VecEnvObs) -> None:
    if isinstance(values, tuple):  # Stable-Baselines3 has its own advice for these
        return
    for part in values.values() if isinstance(values, dict) else [values]:
        finite = np.isfinite(part)
        if np.count_nonzero(finite) < finite.size:  # quicker than `all`, and this runs at every step
            raise ValueError(f"A neural agent needs a finite {name}, within single precision; got {part}.")


def _require_all_actions_allowed(agent: BaseAlgorithm) -> None:
    if not all(map(np.all, agent.env.env_method("action_masks"))):
        raise ValueError(
            f"The environment's action masks forbid an action, but {type(agent).__name__} may pick any. Use "
            "RiskMaskablePPO (--agent ppo). If the environment copes with any action, allow them all with "
            "sb3-contrib's ActionMasker(env, lambda _: True)."
        )


# A batch is an array or a tensor with a row for each observation, or a dict of those.


def concatenate(batches: Sequence[VecEnvObs]) -> VecEnvObs:
    if isinstance(batches[0], dict):
        return {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}
    return np.concatenate(batches)


def take_rows(batch: VecEnvObs | PyTorchObs, rows: slice | Bools) -> VecEnvObs | PyTorchObs:
    return {key: part[rows] for key, part in batch.items()} if isinstance(batch, dict) else batch[rows]


def first_part(batch: PyTorchObs) -> PyTorchObs:
    """The batch, or one part of a dict, from which to read its length or its device."""
    return next(iter(batch.values())) if isinstance(batch, dict) else batch


def _with_rows(batch: VecEnvObs, rows: dict[int, VecEnvObs]) -> VecEnvObs:
    """A copy of the batch with these rows replaced."""
    if isinstance(batch, dict):
        return {key: _with_rows(part, {i: row[key] for i, row in rows.items()}) for key, part in batch.items()}
    batch = batch.copy()
    for i, row in rows.items():
        batch[i] = row
    return batch
