"""Which wrappers a shortcut may look through."""

import math
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from risk_agents._checks import warn

# By name, since Stable-Baselines3 is not imported. A subclass may change anything, so it does not match.
_INERT = {f"gymnasium.{name}" for name in ("OrderEnforcing", "PassiveEnvChecker", "TimeLimit")}
_INERT.add("risk_agents.GenerativeModel")
# These leave the dynamics alone too, but need to see every step.
_RECORDERS = ("HumanRendering", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection")
_RECORDING = {f"gymnasium.{name}" for name in _RECORDERS} | {"stable_baselines3.Monitor"}


def wrappers_of(env: Any) -> Iterator[Any]:
    """From the outermost in."""
    while True:
        if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
            inner = env.env
        elif hasattr(env, "step_wait") and "venv" in vars(env):
            inner = env.venv
        else:
            return
        yield env
        env = inner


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
    copies = getattr(env.unwrapped, "envs", ()) if hasattr(env, "num_envs") else ()
    layers = [*wrappers_of(env), *wrappers_of(next(iter(copies), None))]
    if any(_name(each) == "gymnasium.NormalizeReward" for each in layers):
        warn(
            "NormalizeReward rescales the rewards as it goes, so the average risk is not in your units and the drift "
            "counts as risk. The agent needs no normalising: remove the wrapper."
        )


def _name(wrapper: object) -> str:
    return f"{type(wrapper).__module__.partition('.')[0]}.{type(wrapper).__name__}"


def is_inert(wrapper: object) -> bool:
    return _name(wrapper) in _INERT


def keeps_dynamics(wrapper: object) -> bool:
    return _name(wrapper) in _INERT | _RECORDING


def time_limit(env: Any) -> int:
    """The steps after which an episode is truncated; 0 for never."""
    limits = [each._max_episode_steps for each in wrappers_of(env) if isinstance(each, gym.wrappers.TimeLimit)]
    return int(min(limits, default=0))


def step_owner(env: Any) -> type | None:
    """The class whose `step`, `reset` and masks the bare environment runs; None if they come from several."""
    bare = env.unwrapped
    methods = {name for name in ("step", "reset", "action_masks") if hasattr(bare, name)}
    if methods & vars(bare).keys():
        return None
    owners = {next(cls for cls in type(bare).__mro__ if name in vars(cls)) for name in methods}
    return owners.pop() if len(owners) == 1 else None
