"""The wrappers that scale by running statistics: Stable-Baselines3's VecNormalize, and Gymnasium's two."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorObservationWrapper

from risk_agents._checks import warn
from risk_agents.interop.spaces import spaces_of
from risk_agents.interop.wrappers import (
    call_each,
    has_attribute,
    layers_of,
    n_sub_environments,
    replaced,
    set_each,
    sub_environments,
    wrapped_by,
    wrappers_of,
)

_OBSERVATION_NORMALISERS = gym.wrappers.NormalizeObservation, gym.wrappers.vector.NormalizeObservation
_REWARD_NORMALISERS = gym.wrappers.NormalizeReward, gym.wrappers.vector.NormalizeReward
_SCALING = ("norm_obs", "obs_rms", "norm_obs_keys", "clip_obs", "epsilon")  # of a VecNormalize


def normaliser_of(env: Any) -> Any:
    """Stable-Baselines3's VecNormalize, or None."""
    return next((each for each in wrappers_of(env) if hasattr(type(each), "get_original_reward")), None)


def reward_scale(normaliser: Any) -> float:
    """What a VecNormalize, if any, divides the rewards by."""
    is_scaling = normaliser is not None and normaliser.norm_reward
    return math.sqrt(normaliser.ret_rms.var + normaliser.epsilon) if is_scaling else 1.0


def unnormalised(normaliser: Any, rewards: Any) -> Any:
    """The latest step's rewards in the user's units: unclipped, and with what wrappers around the normaliser added."""
    if normaliser is None or not normaliser.norm_reward:
        return rewards
    inner = normaliser.get_original_reward()
    return inner + (rewards - normaliser.normalize_reward(inner)) * reward_scale(normaliser)


def warn_of_normalised_rewards(env: Any) -> None:
    """Unlike Stable-Baselines3's VecNormalize, Gymnasium's wrapper keeps no original to learn from."""
    if any(isinstance(each, _REWARD_NORMALISERS) for each in layers_of(env)):
        warn(
            "NormalizeReward rescales the rewards as it goes, so the average risk is not in your units and the drift "
            "counts as risk. The agent needs no normalising: remove the wrapper."
        )


def has_normaliser(env: Any) -> bool:
    """Of observations or of rewards, at any depth."""
    layers = layers_of(env)
    kinds = (*_OBSERVATION_NORMALISERS, *_REWARD_NORMALISERS)
    is_remote = not sub_environments(env) and any(has_attribute(env, name) for name in ("obs_rms", "return_rms"))
    return is_remote or normaliser_of(env) is not None or any(isinstance(each, kinds) for each in layers)


class Frozen:
    """Within `with`, no normaliser updates its statistics. They are looked up once, so it can wrap every step."""

    def __init__(self, env: Any) -> None:
        self._env, self._normaliser = env, normaliser_of(env)
        self._running = [layer for layer in layers_of(env) if "_update_running_mean" in vars(layer)]
        # In another process, the flag can be set only on the outermost wrapper that has one.
        names = () if sub_environments(env) else ("obs_rms", "return_rms")
        self._remote = [name for name in names if has_attribute(env, name)]

    def __enter__(self) -> None:
        with ExitStack() as stack:
            if self._normaliser is not None:
                stack.enter_context(replaced(self._normaliser, training=False))
            for layer in self._running:
                stack.enter_context(replaced(layer, _update_running_mean=False))
            for name in self._remote:
                own = call_each(self._env, "get_wrapper_attr", name)
                stack.callback(set_each, self._env, name, own)
                set_each(self._env, name, [_FixedMoments(each.mean, each.var) for each in own])
            self._undo = stack.pop_all()

    def __exit__(self, *error: object) -> None:
        self._undo.close()


class _FixedMoments(NamedTuple):
    """Stands in for Gymnasium's RunningMeanStd."""

    mean: Any
    var: Any

    def update(self, values: Any) -> None:
        pass


def observation_normalisers(env: Any) -> list[Any]:
    """For each sub-environment, the wrapper that scales its observations. Empty without one.

    Gymnasium's counts only where it has the last word. Under another observation wrapper it is part of the task.
    """
    if (normaliser := normaliser_of(env)) is not None and normaliser.norm_obs:
        return [normaliser] * n_sub_environments(env)
    outer = [] if isinstance(env, gym.Env) else list(wrappers_of(env))
    stacks = [[*outer, *wrappers_of(each)] for each in sub_environments(env)] or [outer] * env.num_envs
    lasts = [next(filter(_changes_observations, layers), None) for layers in stacks]
    return lasts if all(isinstance(each, _OBSERVATION_NORMALISERS) for each in lasts) else []


def first_observation_normaliser(env: Any) -> Any:
    """None if there is none, or no environment."""
    return None if env is None else next(iter(observation_normalisers(env)), None)


def _changes_observations(layer: Any) -> bool:
    is_declared = isinstance(layer, gym.ObservationWrapper | VectorObservationWrapper)
    return is_declared or bool(layer.observation_space != wrapped_by(layer).observation_space)


def scaled(normaliser: Any, observations: Any) -> Any:
    """One observation or a batch, by the statistics as they stand. Without a normaliser, it stays as it is."""
    if normaliser is None:
        return observations
    if not isinstance(normaliser, _OBSERVATION_NORMALISERS):
        return normaliser.normalize_obs(observations)
    moments = normaliser.obs_rms
    return np.float32((observations - moments.mean) / np.sqrt(moments.var + normaliser.epsilon))


class FixedScaling(NamedTuple):
    """A normaliser's present statistics, without its environment."""

    moments: dict[str | None, tuple[Any, Any]]  # the mean and standard deviation, by key of a `Dict` or under None
    clip: float

    @classmethod
    def of(cls, normaliser: Any) -> "FixedScaling | None":
        if normaliser is None:
            return None
        by_key = normaliser.obs_rms if isinstance(normaliser.obs_rms, dict) else {None: normaliser.obs_rms}
        moments = {key: (each.mean.copy(), np.sqrt(each.var + normaliser.epsilon)) for key, each in by_key.items()}
        return cls(moments, getattr(normaliser, "clip_obs", math.inf))

    def __call__(self, observations: Any, key: str | None = None) -> Any:
        if isinstance(observations, dict):
            return {key: self(part, key) for key, part in observations.items()}
        if key not in self.moments:
            return observations
        mean, deviation = self.moments[key]
        return np.clip((observations - mean) / deviation, -self.clip, self.clip).astype(np.float32)


def raw_space(env: Any) -> Any:
    """That of one sub-environment's observations before any normaliser."""
    normalisers = observation_normalisers(env)
    return spaces_of(wrapped_by(normalisers[0]) if normalisers else env)[0]


@contextmanager
def scaling_as(env: Any, wanted: list[Any]) -> Iterator[list[Any]]:
    """Make `env` scale its observations as the `wanted` normalisers do, or else give them raw.

    It yields those that the caller has yet to apply. A VecNormalize does the scaling itself, since wrappers around it
    may stack the frames. It leaves the rewards alone meanwhile.
    """
    with ExitStack() as stack:
        for each in set(observation_normalisers(env)):
            if isinstance(each, _OBSERVATION_NORMALISERS):
                stack.enter_context(replaced(each, observation=_as_it_is, observations=_as_it_is))
        if (own := normaliser_of(env)) is not None:
            settings = {name: vars(own).get(name) for name in ("returns", "old_obs", "old_reward")}  # to be put back
            settings |= {"norm_obs": False, "norm_reward": False}
            if wanted and not isinstance(wanted[0], _OBSERVATION_NORMALISERS):
                settings |= {name: getattr(wanted[0], name) for name in _SCALING}
                wanted = []
            stack.enter_context(replaced(own, **settings))
        yield wanted


def _as_it_is(observations: Any) -> Any:
    return observations
