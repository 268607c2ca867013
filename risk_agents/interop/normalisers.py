"""The wrappers that scale by running statistics: Stable-Baselines3's VecNormalize, and Gymnasium's two."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorObservationWrapper

from risk_agents._checks import warn
from risk_agents._types import Floats
from risk_agents.interop.protocols import Environment, Space
from risk_agents.interop.spaces import spaces_of
from risk_agents.interop.wrappers import (
    call_each,
    has_attribute,
    layers_of,
    n_sub_environments,
    replaced,
    set_each,
    sub_environments,
    vector_wrappers_of,
    wrapped_by,
    wrappers_of,
)

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecNormalize

Normaliser: TypeAlias = (
    "VecNormalize | gym.wrappers.NormalizeObservation[Any, Any, Any] | gym.wrappers.vector.NormalizeObservation"
)
_OBSERVATION_NORMALISERS = gym.wrappers.NormalizeObservation, gym.wrappers.vector.NormalizeObservation
_REWARD_NORMALISERS = gym.wrappers.NormalizeReward, gym.wrappers.vector.NormalizeReward
_STATISTICS = ("obs_rms", "return_rms")  # the attributes in which Gymnasium's two keep theirs
_SCALING = ("norm_obs", "obs_rms", "norm_obs_keys", "clip_obs", "epsilon")  # what a VecNormalize scales observations by


def vec_normalize_of(env: Environment) -> "VecNormalize | None":
    """Return the `VecNormalize` among the wrappers, or None."""
    return next((each for each in wrappers_of(env) if hasattr(type(each), "get_original_reward")), None)


def reward_scale(normaliser: "VecNormalize | None") -> float:
    """Return what a `VecNormalize` divides the rewards by: 1 without one, or if it leaves them alone."""
    if normaliser is None or not normaliser.norm_reward:
        return 1.0
    return math.sqrt(normaliser.ret_rms.var + normaliser.epsilon)


def unnormalised(normaliser: "VecNormalize | None", rewards: Floats) -> Floats:
    """Return the latest step's rewards in the user's units: unclipped, and with what outer wrappers have added."""
    if normaliser is None or not normaliser.norm_reward:
        return rewards
    original: Floats = normaliser.get_original_reward()
    added: Floats = rewards - normaliser.normalize_reward(original)
    return original + added * reward_scale(normaliser)


def warn_of_normalised_rewards(env: Environment) -> None:
    """Warn of Gymnasium's `NormalizeReward`, which unlike `VecNormalize` keeps no original reward to learn from."""
    if any(isinstance(each, _REWARD_NORMALISERS) for each in layers_of(env)):
        warn(
            "NormalizeReward rescales the rewards as it goes, so the average risk is not in your units and the drift "
            "counts as risk. The agent needs no normalising: remove the wrapper."
        )


def _remote_statistics(env: Environment) -> list[str]:
    """Return the names of the running statistics that sub-environments in other processes have."""
    return [] if sub_environments(env) else [name for name in _STATISTICS if has_attribute(env, name)]


def has_normaliser(env: Environment) -> bool:
    """Whether any wrapper, at any depth, normalises the observations or the rewards."""
    if _remote_statistics(env) or vec_normalize_of(env) is not None:
        return True
    return any(isinstance(each, _OBSERVATION_NORMALISERS + _REWARD_NORMALISERS) for each in layers_of(env))


class Frozen:
    """A context in which no normaliser updates its statistics. It finds them once, so it is cheap to enter often."""

    def __init__(self, env: Environment) -> None:
        self._env, self._normaliser = env, vec_normalize_of(env)
        self._running = [layer for layer in layers_of(env) if "_update_running_mean" in vars(layer)]
        # In another process, that flag can be set only on the outermost wrapper, so the statistics are swapped instead.
        self._remote = _remote_statistics(env)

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
    """Stands in for Gymnasium's `RunningMeanStd`, and ignores updates."""

    mean: Floats
    var: Floats

    def update(self, values: object) -> None:
        pass


def observation_normalisers(env: Environment) -> list[Normaliser]:
    """Return the wrapper that scales each sub-environment's observations, or an empty list if there is none.

    Gymnasium's counts only if no wrapper around it changes the observations again. Otherwise it is part of the task.
    """
    size, normaliser = n_sub_environments(env), vec_normalize_of(env)
    if normaliser is not None and normaliser.norm_obs:
        return [normaliser] * size
    outer = vector_wrappers_of(env)
    stacks = [[*outer, *wrappers_of(each)] for each in sub_environments(env)] or [outer] * size
    outermost = [next(filter(_changes_observations, layers), None) for layers in stacks]
    found = [each for each in outermost if isinstance(each, _OBSERVATION_NORMALISERS)]
    return found if len(found) == len(stacks) else []


def first_observation_normaliser(env: Environment | None) -> "Normaliser | None":
    """Return the first sub-environment's observation normaliser, or None without one or without an environment."""
    return None if env is None else next(iter(observation_normalisers(env)), None)


def _changes_observations(layer: Environment) -> bool:
    is_declared = isinstance(layer, gym.ObservationWrapper | VectorObservationWrapper)
    return is_declared or bool(layer.observation_space != wrapped_by(layer).observation_space)


def scaled(normaliser: "Normaliser | None", observations: Any) -> Any:
    """Scale one observation or a batch, without updating the statistics. Without a normaliser, nothing changes."""
    if normaliser is None:
        return observations
    if not isinstance(normaliser, _OBSERVATION_NORMALISERS):
        return normaliser.normalize_obs(observations)
    moments = normaliser.obs_rms
    return np.float32((observations - moments.mean) / np.sqrt(moments.var + normaliser.epsilon))


class FixedScaling(NamedTuple):
    """A snapshot of a normaliser's statistics, which scales observations without its environment."""

    moments: dict[str | None, tuple[Floats, Floats]]  # mean and standard deviation, by a `Dict`'s key or under None
    clip: float

    @classmethod
    def of(cls, normaliser: "Normaliser | None") -> "FixedScaling | None":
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


def raw_space(env: Environment) -> Space:
    """Return the space of one sub-environment's observations before any normaliser."""
    normalisers = observation_normalisers(env)
    return spaces_of(wrapped_by(normalisers[0]) if normalisers else env)[0]


@contextmanager
def scaling_as(env: Environment, wanted: list[Normaliser]) -> Iterator[list[Normaliser]]:
    """Within the block, `env` scales its observations as the `wanted` normalisers do, or else gives them raw.

    It yields the normalisers that the caller has yet to apply. A `VecNormalize` does the scaling itself, since wrappers
    around it may stack the frames. It leaves the rewards alone meanwhile.
    """
    with ExitStack() as stack:
        for each in set(observation_normalisers(env)):
            if isinstance(each, _OBSERVATION_NORMALISERS):
                stack.enter_context(replaced(each, observation=_unchanged, observations=_unchanged))
        if (own := vec_normalize_of(env)) is not None:
            settings = {name: vars(own).get(name) for name in ("returns", "old_obs", "old_reward")}  # to be put back
            settings |= {"norm_obs": False, "norm_reward": False}
            if wanted and not isinstance(wanted[0], _OBSERVATION_NORMALISERS):
                settings |= {name: getattr(wanted[0], name) for name in _SCALING}
                wanted = []
            stack.enter_context(replaced(own, **settings))
        yield wanted


def _unchanged(observations: object) -> object:
    return observations
